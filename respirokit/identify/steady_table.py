"""A table of steady states: one row for each operating point, and no time column."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.binding import Binder
from respirokit.data.columns import ROW_DEFAULTS, Columns, in_memory, read_rows
from respirokit.data.experiment import Experiment, Series
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import unused
from respirokit.model.model import Model
from respirokit.results import Array
from respirokit.simulate.tables import binder_for

Table = PathLike | Mapping[str, ArrayLike]


def rows_for(binder: Binder, data: Table, reading: Mapping[str, Any]) -> Columns:
    """The columns of a file, DataFrame or mapping that has no time."""
    if isinstance(data, str | os.PathLike):
        table = read_rows(data, wanted=binder.wanted, **reading)
    else:
        table = in_memory(data, binder.wanted, timed=False)
        binder.warnings += unused(reading, ROW_DEFAULTS, "the data are not read from a file")
    binder.require_given([table])
    return table


def steady_binder(model: Model, columns: Mapping[str, str]) -> Binder:
    known = [*model.outputs, *model.inputs, *model.parameters]
    return binder_for(model, known, "output, input or parameter", columns, model.outputs)


def load_rows(
    model: Model, data: Table, columns: Mapping[str, str], binder: Binder | None = None, **reading: Any
) -> tuple[Experiment, list[str]]:
    """Columns named as inputs or parameters are conditions; those named as outputs, measurements.

    Tables that share a `binder` get the same units.
    """
    binder = binder or steady_binder(model, columns)
    bound = binder.bind(rows_for(binder, data, reading))
    table, source, warnings = bound.values, bound.table.source, binder.warnings
    measured = [name for name in model.outputs if name in table and np.isfinite(table[name]).any()]
    if not measured:
        raise binder.unmatched(bound.table, f"an output of {model.name}", model.outputs, "OUTPUT")
    binder.report_spare(bound)
    conditions = [name for name in (*model.inputs, *model.parameters) if name in table]
    if not conditions:
        warnings.append(f"{source}: no column is named as an input, so all rows are the same steady state.")
    rows = np.any([np.isfinite(table[name]) for name in measured], axis=0)
    complete = rows & np.all([np.isfinite(table[name]) for name in conditions], axis=0)
    if not complete.any():
        raise InputError(
            f"{source}: no row has a measurement and all of {', '.join(conditions)}. Fill them in."
        )
    if lacking := int(rows.sum() - complete.sum()):
        warnings.append(f"{source}: left out {lacking} row{'s' * (lacking > 1)} without all of the inputs.")
    numbers, table = np.arange(1.0, complete.sum() + 1), {name: x[complete] for name, x in table.items()}
    sigmas = {name: x[complete] for name, x in bound.sigmas.items()}
    try:
        series = {name: Series(numbers, table[name], sigmas.get(name)) for name in measured}
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    inputs = {name: table[name] for name in conditions}
    return Experiment(numbers, data=series, inputs=inputs, name=Path(source).stem), warnings


def conditions_of(model: Model, data: Table) -> dict[str, Array]:
    """A table of inputs and parameters alone, all of whose columns must be known."""
    binder = binder_for(model, [*model.inputs, *model.parameters], "input or parameter", {})
    bound = binder.bind(rows_for(binder, data, {}))
    for name in bound.spare:
        raise unknown_name(binder.what, name, binder.quantities, model.name)
    return bound.values
