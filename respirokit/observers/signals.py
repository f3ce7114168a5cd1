"""Measurements and inputs by name, each on its own times, from files, experiments or data frames."""

from __future__ import annotations

import os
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
    from respirokit.data.reader import Columns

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
    items = list(data) if isinstance(data, list | tuple) else [data]
    known = {
        name: entry.unit
        for table in (model.states, model.outputs, model.inputs)
        for name, entry in table.items()
    }
    columns, warnings = dict(columns or {}), list[str]()
    for name in columns:
        if name not in known:
            raise unknown_name("state, output or input", name, known, "--column")
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    found = [
        _from_memory(item, known, columns, warnings)
        for item in items
        if not isinstance(item, str | os.PathLike)
    ]
    if paths:
        from respirokit.data.reader import read_columns

        tables = [read_columns(path, wanted=[columns.get(n, n) for n in known], **reading) for path in paths]
        model, clocks = _one_clock(model, tables, convert and not found, reading.get("time_unit"), warnings)
        found += [
            _from_file(model, table, t, columns, warnings) for table, t in zip(tables, clocks, strict=True)
        ]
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


def _from_memory(
    item: Any, known: Collection[str], columns: Mapping[str, str], warnings: list[str]
) -> dict[str, Series]:
    if isinstance(item, Experiment):
        if item.doses or item.values:
            raise InputError(
                "An observer takes no doses or values. Write a dose as an input flow of the model."
            )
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
    if not hasattr(item, "keys"):
        raise InputError(
            "data must be a file, an Experiment, a DataFrame or a mapping such as {'t': t, 'S': S}."
        )
    table = {str(key): item[key] for key in item}
    clock = next((key for key in table if key == "t" or key.casefold() == "time"), None)
    if clock is None:
        raise InputError(f"The data need a column named t or time. They have {listed(table)}.")
    times = np.asarray(table.pop(clock))
    if times.dtype.kind in "mM":
        raise InputError(f"{clock} holds dates or durations. Give it as numbers, in the model's time unit.")
    names = {name: columns.get(name, name) for name in known if columns.get(name, name) in table}
    if unused := [key for key in table if key not in names.values()]:
        warnings.append(f"Not used, as no state, output or input has the name: {listed(unused)}.")
    return {
        name: Series(times, table[key] if np.ndim(table[key]) else np.full(times.size, table[key]))
        for name, key in names.items()
    }


def _one_clock(
    model: Model, tables: Sequence[Columns], convert: bool, asked: str | None, warnings: list[str]
) -> tuple[Model, list[Array]]:
    """The model and each file's times in one unit. Dates count from the earliest row of all files."""
    dated = [table for table in tables if table.origin is not None]
    kinds = {table.origin is not None and any("a date" in note for note in table.notes) for table in tables}
    if 0 < len(dated) < len(tables) or len(kinds) > 1:
        raise InputError(
            f"{dated[0].source} has dates or clock times, which cannot be lined up with the other files' "
            "times. Give all files the same kind of time column, or put the columns in one file."
        )
    unit = next((table.time_unit for table in tables if table.time_unit), None)
    unstated = [table.source for table in tables if not table.time_unit]
    if unit and unstated:
        raise InputError(f"{unstated[0]} gives no time unit, but another file is in {unit}. Add --time-unit.")
    if unit and (not model.time_unit or (convert and (asked or not dated))):
        try:
            model = model.in_time_unit(unit)
        except InputError as error:
            warnings.append(f"Times and values are in the model's time unit, {model.time_unit}. {error}")
    elif not unit and model.time_unit:
        warnings.append(f"{unstated[0]} gives no time unit, so the model's is assumed: {model.time_unit}.")
    if not unit:
        return model, [table.t for table in tables]
    seconds = units.SECONDS[str(model.time_unit)]
    starts = np.array([table.origin or 0.0 for table in tables])
    return model, [
        (table.t * units.SECONDS[str(table.time_unit)] + start) / seconds
        if start or table.time_unit != model.time_unit
        else table.t
        for table, start in zip(tables, starts - starts.min(), strict=True)
    ]


def _from_file(
    model: Model, table: Columns, times: Array, columns: Mapping[str, str], warnings: list[str]
) -> dict[str, Series]:
    warnings += table.warnings
    declared = {
        name: e.unit for entries in (model.states, model.outputs, model.inputs) for name, e in entries.items()
    }
    found, used = {}, set()
    for name, unit in declared.items():
        column = columns.get(name, name)
        if column not in table.values:
            continue
        given = table.units.get(column, "")
        factor = units.conversion_factor(given, unit) if given and unit else 1.0
        if factor is None:
            warnings.append(
                f"{table.source}: {name} is in {given}, the model's in {unit}. It was not converted."
            )
        spread = table.values.get(f"{column}_sd")
        try:
            values, sigma = (
                None if v is None else v * (factor or 1.0) for v in (table.values[column], spread)
            )
            found[name] = Series(times, np.asarray(values), sigma)
        except InputError as error:
            raise InputError(f"{table.source}, column {column}: {error}") from None
        used |= {column, f"{column}_sd"}
    if not found:
        raise InputError(
            f"{table.source}: no column is named as a state, output or input of {model.name} "
            f"({listed(declared, 20)}). It has {listed([table.time_name, *table.values], 20)}. "
            "Rename a column, or match them with --column NAME=COLUMN."
        )
    if unused := [column for column in table.values if column not in used]:
        warnings.append(f"{table.source}: not used, as the model has no such name: {listed(unused)}.")
    return found
