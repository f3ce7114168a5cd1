"""Tables as experiments of a model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np

from respirokit.data.experiment import Experiment, Input, Series
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import keywords_of, require_known, unused
from respirokit.model.model import Model, load_model
from respirokit.results import Array, Mask

if TYPE_CHECKING:
    from respirokit.data.binding import Binder, Bound
    from respirokit.data.columns import Columns

Data = Experiment | PathLike | Mapping[str, Any]
"""An Experiment, a file, or a DataFrame or mapping whose headings are those of a file."""


class Experiments(list[Experiment]):
    """Experiments from tables, and what to know about those."""

    warnings: tuple[str, ...] = ()


def read_experiments(
    model: Model | PathLike,
    data: Data | Sequence[Data],
    *,
    columns: Mapping[str, str] | None = None,
    group: str | bool = False,
    **reading: Any,
) -> Experiments:
    """Files, DataFrames or mappings as experiments for a Problem, in the units of `model`.

    `columns` gives the column of an output or input that has another name. `group` makes an experiment of
    each run in a table: it names the column of labels, or is True to have the runs found. `reading` takes
    the options of `read`.
    """
    from respirokit.data.columns import COLUMN_DEFAULTS

    require_known(reading, [*keywords_of(read_experiments), *COLUMN_DEFAULTS], "read_experiments")
    _, found, warnings = load_runs(load_model(model), data, columns, group, False, **reading)
    experiments = Experiments(experiment for own in found for experiment in own)
    experiments.warnings = warnings
    for text in warnings:  # A Problem takes only the experiments, so no result will repeat these.
        warn(text, stacklevel=2)
    return experiments


def load_experiments(
    model: Model, data: Data | Sequence[Data], columns: Mapping[str, str] | None = None, **reading: Any
) -> tuple[Model, list[Experiment], tuple[str, ...]]:
    """The model in the data's time unit, the experiments, and warnings about the tables."""
    model, by_table, warnings = load_runs(model, data, columns, **reading)
    return model, [experiment for own in by_table for experiment in own], warnings


def load_runs(
    model: Model,
    data: Data | Sequence[Data],
    columns: Mapping[str, str] | None = None,
    group: str | bool = False,
    convert: bool = True,
    **reading: Any,
) -> tuple[Model, list[list[Experiment]], tuple[str, ...]]:
    """The model, in the data's time unit if it may `convert`; the experiments of each table; warnings."""
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    others = [item for item in items if not isinstance(item, Experiment)]
    if not (others or columns or group or reading):
        return model, [[item] for item in items], ()
    from respirokit.simulate.tables import binder_for, on_one_clock, read_tables

    if not all(isinstance(item, str | os.PathLike) or hasattr(item, "keys") for item in others):
        raise InputError(
            "data must be file paths, DataFrames or Experiments, as in Experiment(times, data={'y': y})."
        )

    def binder_of(model: Model) -> Binder:
        return binder_for(model, [*model.outputs, *model.inputs], "output or input", columns, model.outputs)

    tables, warnings = read_tables(others, binder_of(model), reading)
    if not others:
        given = {"column": bool(columns), "group": group}
        warnings += unused(given, dict.fromkeys(given, False), "the data are Experiments already")
    model, clocks, said = on_one_clock(model, tables, convert and len(others) == len(items))
    binder, pending = binder_of(model), zip(tables, clocks, strict=True)
    experiments = [
        [item] if isinstance(item, Experiment) else _experiments(model, binder, *next(pending), group)
        for item in items
    ]
    return model, experiments, tuple(dict.fromkeys([*warnings, *said, *binder.warnings]))


def _match(model: Model, binder: Binder, table: Columns) -> dict[str, str]:
    """Where no column has an output's name, a table that leaves no choice is taken in order."""
    columns = binder.match(table)
    if columns.keys() & model.outputs.keys():
        return columns
    spare = [column for column in binder.spare(table, columns) if column in table.values]
    if len(spare) != len(model.outputs) or (table.has_header and len(spare) > 1):
        raise binder.unmatched(table, f"an output of {model.name}", model.outputs, "OUTPUT")
    pairs = dict(zip(model.outputs, spare, strict=True))
    binder.warnings.append(f"{table.source}: took {', '.join(f'{c} as {o}' for o, c in pairs.items())}.")
    return columns | pairs


def _experiments(
    model: Model, binder: Binder, table: Columns, times: Array, group: str | bool
) -> list[Experiment]:
    from respirokit.data.binding import describe_runs

    bound = binder.bind(table, _match(model, binder, table))
    outputs = [name for name in model.outputs if name in bound.values]
    inputs = [name for name in model.inputs if name in bound.values and name not in outputs]
    label, runs = bound.runs(outputs, group if isinstance(group, str) else None)
    # A regression repeats its t for each value of an input, and the inputs of two runs cannot be pooled.
    if inputs and not (model.states or label or group):
        runs = {}
    apart = bool(runs) and (bool(group) or bool(inputs and model.states))
    binder.report_spare(bound, [label])
    if runs and not group:
        binder.warnings.append(
            f"{table.source}: {describe_runs(label, runs)}. They were pooled: all share one set of "
            "parameters. To estimate one for each, add --per-experiment NAME (in Python, use "
            "read_experiments with group=True)."
        )
    # A regression needs each row's own inputs; a simulation interpolates over their gaps.
    rows = np.isfinite(times)
    for name in [] if model.states else inputs:
        rows &= ~np.isnan(bound.values[name])
    if not rows.all():
        binder.warnings.append(f"{table.source}: left out {np.sum(~rows)} rows that lack a time or an input.")
    stem = Path(table.source).stem
    parts = {f"{stem} {name}": rows & own for name, own in runs.items()} if apart else {stem: rows}
    return [_experiment(bound, outputs, inputs, times, own, name) for name, own in parts.items()]


def _experiment(
    bound: Bound, outputs: list[str], inputs: list[str], times: Array, rows: Mask, name: str
) -> Experiment:
    values, sigmas = ({key: x[rows] for key, x in table.items()} for table in (bound.values, bound.sigmas))
    times = times[rows]
    try:
        data = {key: Series(times, values[key], sigmas.get(key)) for key in outputs}
        signals = {
            key: Input(times[known], values[key][known])
            for key in inputs
            for known in [~np.isnan(values[key])]
        }
        return Experiment(times, data=data, inputs=signals, name=name)
    except InputError as error:
        raise InputError(f"{bound.table.source}: {error}") from None
