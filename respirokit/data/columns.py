"""Every column of a table as numbers, from a file or from memory, ready to be bound to a model."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from respirokit.data.choosing import choose_time, column_names
from respirokit.data.column import Column
from respirokit.data.headings import Heading, parse_heading
from respirokit.data.log import Log
from respirokit.data.measurements import measurements, report_timeless, summary_rows, text_cells
from respirokit.data.splitting import EMPTY, NUMBER
from respirokit.data.table import Table, read_table
from respirokit.data.timeline import Timeline, TimeOptions
from respirokit.data.units import SECONDS
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.results import Array, Grid, Result


@dataclass(frozen=True, repr=False, eq=False)
class Columns(Result):
    """The numeric columns of a table against `t`, in the order of the file. NaN marks a missing value.

    `texts` are the columns of words. `unread_time_unit` is a unit of `t` that is no known unit of time.
    `gaps` has warnings about a column's cells such as n/a, which matter only if it is used.
    """

    t: Array
    time_name: str
    time_unit: str | None
    values: dict[str, Array]
    units: dict[str, str]
    has_header: bool
    source: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: float | None = None
    texts: dict[str, list[str]] = field(default_factory=dict)
    unread_time_unit: str = ""
    gaps: dict[str, list[str]] = field(default_factory=dict)
    is_file: bool = False

    def summary(self) -> list[str | Grid]:
        rows = [
            [name, self.units[name], int(np.isfinite(values).sum()), np.nanmin(values), np.nanmax(values)]
            for name, values in self.values.items()
        ]
        verdict = f"{self.source}: {self.t.size} rows against {self.time_name}."
        return [verdict, "\n".join(self.notes), Grid(["column", "unit", "values", "lowest", "highest"], rows)]

    def to_dict(self) -> dict[str, Any]:
        keys = ("t", "time_name", "time_unit", "values", "units", "has_header", "source", "notes")
        return {key: getattr(self, key) for key in keys}

    def columns(self) -> Mapping[str, Any]:
        return {self.time_name: self.t, **self.values}


@suggesting
def read_columns(
    path: PathLike,
    *,
    time: str | int | None = None,
    time_unit: str | None = None,
    wanted: Iterable[str] = (),
    date_order: str | None = None,
    clock: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int = 0,
    table: int | None = None,
) -> Columns:
    """Read every numeric column of a table, for fitting a model. The options are those of `read`.

    `t` is the column given as `time`, else one that is named or written as time, else the first. It need not
    be sorted. `wanted` names the model's outputs and inputs: they are never taken for `t`, and a column that
    differs from one of them only in case or spacing gets the model's spelling.
    """
    log = Log(os.fspath(path))
    options = TimeOptions(time_unit, date_order, clock)
    found = read_table(path, log, sheet=sheet, encoding=encoding, decimal=decimal, skip=skip, table=table)
    wanted = set(wanted)
    names = column_names(found.columns, wanted, log)
    timeline = choose_time(
        found, time, [c for c in found.columns if names[c] not in wanted], options, False, log
    )
    return _numbers(found, timeline, names, wanted, log)


@suggesting
def read_rows(
    path: PathLike,
    *,
    wanted: Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int = 0,
    table: int | None = None,
) -> Columns:
    """As `read_columns`, for a table without time, such as one of steady states. `t` numbers the rows."""
    log, wanted = Log(os.fspath(path)), set(wanted)
    found = read_table(path, log, sheet=sheet, encoding=encoding, decimal=decimal, skip=skip, table=table)
    numbers = np.where(summary_rows(found, log), np.nan, np.arange(1.0, found.lines.size + 1))
    return _numbers(found, Timeline(numbers, None, []), column_names(found.columns, wanted, log), wanted, log)


COLUMN_DEFAULTS: dict[str, Any] = dict(read_columns.__wrapped__.__kwdefaults__)  # type: ignore[attr-defined]
del COLUMN_DEFAULTS["wanted"]
ROW_DEFAULTS = {key: COLUMN_DEFAULTS[key] for key in ("decimal", "encoding", "sheet", "skip", "table")}


def _numbers(
    table: Table, timeline: Timeline, names: Mapping[Column, str], wanted: set[str], log: Log
) -> Columns:
    rows = np.isfinite(timeline.values)
    found: dict[Column, Array] = {}
    texts = {}
    for column in (column for column in table.columns if column not in timeline.columns):
        name = names[column]
        matters = name in wanted or (column.type == NUMBER and not (wanted and table.has_header))
        values = np.full(rows.size, np.nan)
        try:
            if name in wanted or column.type == NUMBER:
                alone = sum(c.type == NUMBER and c not in timeline.columns for c in table.columns) == 1
                values = measurements(table, column, rows, log if matters or alone else log.scratch())
        except InputError:
            if matters:
                raise
        if np.isfinite(values[rows]).any():
            found[column] = values
        elif name in wanted:
            log.warnings.append(f"There are no numbers in {column.label}.")
        elif column.type != EMPTY and column.heading.text:
            texts[name] = [cell.strip() for cell, kept in zip(column.cells(), rows, strict=True) if kept]
    clock = timeline.columns[-1] if timeline.columns else None
    if not found:
        raise log.error(
            f"has no column of numbers{f' besides {clock.label}' if clock else ''}. Add the measurements."
        )
    if clock:
        report_timeless(table, timeline, list(found.values()), log)
    table.report_cut([*found, *timeline.columns], log)
    return Columns(
        t=timeline.values[rows],
        time_name=clock.name if clock else "",
        time_unit=timeline.unit,
        values={names[column]: values[rows] for column, values in found.items()},
        units={names[column]: _unit(column, names[column]) for column in found},
        has_header=table.has_header,
        origin=timeline.origin,
        source=log.source,
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        texts=texts,
        gaps={names[c]: text_cells(table, c, rows & np.isnan(x), log, plain=True) for c, x in found.items()},
        is_file=True,
        unread_time_unit=clock.unit if clock and not timeline.unit else "",
    )


def _unit(column: Column, name: str) -> str:
    """A model's own name, such as Q_per_h, says nothing of the column's unit."""
    return "" if column.heading.text == name and name.isidentifier() and not column.suffix else column.unit


def in_memory(data: Any, wanted: Iterable[str] = (), *, timed: bool = True) -> Columns:
    """A DataFrame, or a mapping of headings to columns. A single number fills its column."""
    log, wanted = Log("the data"), set(wanted)
    try:
        keys = list(data.keys())
        arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(data[key])) for key in keys))
    except (AttributeError, TypeError, ValueError):
        arrays = ()
    if not arrays or arrays[0].ndim != 1:
        raise InputError(
            "The data must be a file, a DataFrame or a mapping of equally long columns, as in "
            "{'t': [0, 1], 'S': [3, 7]}. Give flat lists of numbers of one length."
        )
    columns = {
        Column(i, parse_heading(str(key)), ""): x
        for i, (key, x) in enumerate(zip(keys, arrays, strict=True), 1)
    }
    names = column_names(list(columns), wanted, log)
    clock = (
        next((c for c in columns if c.heading.names_time and names[c] not in wanted), None) if timed else None
    )
    if timed and clock is None:
        raise InputError(f"The data need a column named t or time. They have {', '.join(map(str, keys))}.")
    values, texts = {}, {}
    for column, array in columns.items():
        try:
            if array.dtype.kind in "mM":
                raise TypeError
            values[column] = np.array(np.where(_is_missing(array), np.nan, array), dtype=float)
        except (TypeError, ValueError):
            if column is clock or names[column] in wanted:
                raise InputError(
                    f"{column.heading.text} holds dates, durations or text. Give it as numbers, with NaN "
                    "for a gap."
                ) from None
            texts[names[column]] = list(map(str, array.tolist()))
    heading = clock.heading if clock else Heading("", "")
    t = values.pop(clock) if clock else np.arange(1.0, arrays[0].size + 1)
    unit = heading.time_unit if heading.time_unit in SECONDS else None
    return Columns(
        t, heading.name, unit, {names[c]: x for c, x in values.items()},
        {names[c]: _unit(c, names[c]) for c in values}, True, log.source, texts=texts,
        unread_time_unit="" if unit else heading.unit,
    )  # fmt: skip


def _is_missing(array: np.ndarray) -> Any:
    """None, and the NA of pandas."""
    return array.dtype.kind == "O" and [str(cell) in ("None", "<NA>") for cell in array]
