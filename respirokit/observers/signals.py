"""Measurements and inputs by name, each on its own times, from files, experiments or data frames."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from respirokit.data import units
from respirokit.data.experiment import Experiment, Series
from respirokit.errors import InputError, unknown_name
from respirokit.model.model import Model
from respirokit.observers.balances import listed
from respirokit.observers.scatter import noise_level, usual_step
from respirokit.results import Array, show

if TYPE_CHECKING:
    from respirokit.data.binding import Binder
    from respirokit.data.columns import Columns

Data = Any
"""A file, an Experiment, a DataFrame, a mapping of columns with a "t", or a list of those on one clock."""

# Squares of larger numbers overflow.
LARGEST = 1e100
_LONG_GAP = 10


@dataclass(frozen=True)
class Signals:
    """Each Series is sorted by time."""

    series: Mapping[str, Series]
    warnings: tuple[str, ...] = ()

    def require(self, names: Collection[str]) -> None:
        if lacking := [name for name in names if name not in self.series]:
            raise InputError(
                f"The data have no values of {listed(lacking)}, only of {listed(self.series, 20)}. "
                f"Rename a column, or match it with --column {lacking[0]}=COLUMN."
            )

    def table(self, names: Sequence[str], also: Collection[str] = ()) -> tuple[Array, Array]:
        """All times of `names` and `also`, and a column for each of `names`, with NaN where it has no value.

        A repeated time keeps a row for each of its values, so that an input can jump.
        """
        used = {name: self.series[name] for name in (*names, *also) if name in self.series}
        knots = np.unique(np.concatenate([series.times for series in used.values()]))
        places = {name: np.searchsorted(knots, series.times) for name, series in used.items()}
        repeats = np.ones(knots.size, dtype=np.intp)
        for name in used.keys() & set(names):
            repeats = np.maximum(repeats, np.bincount(places[name], minlength=knots.size))
        first_rows = np.cumsum(repeats) - repeats
        raw = np.full((repeats.sum(), len(names)), np.nan)
        for j, name in enumerate(names):
            if name in used:
                place = places[name]
                raw[first_rows[place] + np.arange(place.size) - np.searchsorted(place, place), j] = used[
                    name
                ].values
        return np.repeat(knots, repeats), raw

    def on_line(self, model: Model) -> list[str]:
        """The states and outputs with at least a third as many samples as the most frequent one."""
        counts = {name: s.times.size for name, s in self.series.items() if name not in model.inputs}
        if not counts:
            raise InputError(f"The data hold only inputs of {model.name}. Add a measured state or output.")
        return [name for name, count in counts.items() if 3 * count >= max(counts.values())]

    def step(self, names: Collection[str]) -> float:
        """The usual time between samples of the slowest of `names`."""
        return max(usual_step(self.series[name].times) for name in names)

    def span(self, names: Collection[str]) -> float:
        span = min(float(np.ptp(self.series[name].times)) for name in names)
        if not span:
            raise InputError(f"{listed(names)} must be measured at two or more times. Add samples.")
        return span

    def noise(self, name: str, over: float = 0.0) -> float | None:
        return noise_level(self.series[name], over)


def gap_warnings(signals: Signals, measured: Sequence[str], times: Array, bridged: bool) -> list[str]:
    texts = []
    for name in measured:
        own = signals.series[name].times
        steps, longest = np.diff(own), _LONG_GAP * usual_step(own)
        if bridged and (steps > longest).any():
            at = int(steps.argmax())
            texts.append(
                f"{name} has {np.sum(steps > longest)} long gap(s), the longest from {show(own[at], 6)} to "
                f"{show(own[at + 1], 6)}. A straight line bridges each, and the bands leave out its error."
            )
        if bridged and own[0] > times[0]:
            texts.append(f"There are no estimates before the first value of {name}, at {show(own[0], 6)}.")
        if bridged and times[-1] - own[-1] > min(longest, np.ptp(times) / 20):
            texts.append(
                f"{name} ends at {show(own[-1], 6)}. From there its last value is held, without bands."
            )
    return texts


def load_signals(
    model: Model, data: Data, columns: Mapping[str, str] | None = None, convert: bool = True, **reading: Any
) -> tuple[Model, Signals]:
    """The model, in the files' time unit if it may `convert`, and the columns that it has a name for."""
    from respirokit.simulate.tables import binder_for, on_one_clock, read_tables

    items = list(data) if isinstance(data, list | tuple) else [data]
    known = list(dict.fromkeys([*model.states, *model.outputs, *model.inputs]))
    others = [item for item in items if not isinstance(item, Experiment)]

    def binder_of(model: Model) -> Binder:
        return binder_for(model, known, "state, output or input", columns, known)

    tables, warnings = read_tables(others, binder_of(model), reading)
    starts = _starts(tables)
    dated = any(table.origin is not None for table in tables)
    convert = convert and len(others) == len(items) and (bool(reading.get("time_unit")) or not dated)
    model, clocks, said = on_one_clock(model, tables, convert)
    binder, seconds = binder_of(model), units.SECONDS[model.time_unit or "s"]
    found = [_from_experiment(item, known) for item in items if isinstance(item, Experiment)]
    found += [
        _from_table(model, binder, table, times + start / seconds)
        for table, times, start in zip(tables, clocks, starts, strict=True)
    ]
    warnings += [*said, *binder.warnings]
    series = {}
    for name in dict.fromkeys(name for part in found for name in part):
        parts = [part[name] for part in found if name in part]
        times, values = (np.concatenate([getattr(s, key) for s in parts]) for key in ("times", "values"))
        order = np.argsort(times, kind="stable")
        stated = [s.sigma for s in parts if s.sigma is not None]
        if any((np.diff(s.times) < 0).any() for s in parts):
            warnings.append("The rows were not in order of time, and were sorted.")
        if (np.abs(values) > LARGEST).any():
            raise InputError(f"{name} reaches {np.abs(values).max():g}, which is no measurement. Remove it.")
        if times.size:
            sigma = np.concatenate(stated)[order] if len(stated) == len(parts) else None
            series[name] = Series(times[order], values[order], sigma)
    if not series:
        raise InputError(
            f"The data have no values of a state, output or input of {model.name}: {listed(known, 20)}."
        )
    return model, Signals(series, tuple(dict.fromkeys(warnings)))


def _from_experiment(item: Experiment, known: Collection[str]) -> dict[str, Series]:
    if item.doses or item.values:
        raise InputError("An observer takes no doses or values. Write a dose as an input flow of the model.")
    found = dict(item.data)
    for name, signal in item.inputs.items():
        times, values = signal.times, signal.values
        if times.size == 1:
            times = item.times.min(keepdims=True)
        elif signal.interpolation == "step":
            times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
        found[name] = Series(times, values)
    for name in found.keys() - set(known):
        raise unknown_name("state, output or input", name, known)
    return found


def _starts(tables: Sequence[Columns]) -> list[float]:
    """In seconds, how long after the earliest date of all files each table starts."""
    files = [table for table in tables if table.is_file]
    dated = [table for table in files if table.origin is not None]
    kinds = {table.origin is not None and any("a date" in note for note in table.notes) for table in files}
    if 0 < len(dated) < len(files) or len(kinds) > 1:
        raise InputError(
            f"{dated[0].source} has dates or clock times, which cannot be lined up with the other files' "
            "times. Give all files the same kind of time column, or put the columns in one file."
        )
    first = min((table.origin or 0.0 for table in dated), default=0.0)
    return [0.0 if table.origin is None else table.origin - first for table in tables]


def _from_table(model: Model, binder: Binder, table: Columns, times: Array) -> dict[str, Series]:
    bound = binder.bind(table)
    if not bound.values:
        raise binder.unmatched(table, f"a state, output or input of {model.name}", binder.quantities)
    bound.require_one_run(bound.values)
    binder.report_spare(bound)
    found = {}
    for name, values in bound.values.items():
        try:
            found[name] = Series(times, values, bound.sigmas.get(name))
        except InputError as error:
            raise InputError(f"{table.source}, column {bound.columns[name]}: {error}") from None
    return found
