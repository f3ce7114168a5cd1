"""Reading a logger export or a spreadsheet: one signal with `read`, every column with `read_columns`."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from respirokit.data import units
from respirokit.data.choosing import choose_signal, choose_time, column_names, time_candidates
from respirokit.data.column import Column
from respirokit.data.headings import Heading
from respirokit.data.log import Log, counted, quote
from respirokit.data.numbers import error_codes, is_missing
from respirokit.data.record import KINDS, Record
from respirokit.data.saturation import saturation_concentration
from respirokit.data.splitting import NUMBER
from respirokit.data.switches import switch_columns
from respirokit.data.table import Table, read_table
from respirokit.data.timeline import Timeline, TimeOptions, chronological
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.results import Array, Grid, Mask, Result

# Water under pure oxygen holds about 45 mg/L.
_HIGHEST_DO = 50.0


@dataclass(frozen=True, repr=False, eq=False)
class Columns(Result):
    """The numeric columns of a table against `t`, in the order of the file. NaN marks a missing value."""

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


def read(
    path: PathLike,
    *,
    time: str | int | None = None,
    signal: str | int | None = None,
    time_unit: str | None = None,
    unit: str | None = None,
    kind: str | None = None,
    temperature: float | str | None = None,
    salinity: float | str | None = None,
    pressure: float | str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int = 0,
) -> Record:
    """Read one signal against time from a text file or an Excel workbook.

    Options are needed only where the file is ambiguous, and the error then names the one that settles it.

    time, signal: a column's name (any case, with or without its unit) or its number, from 1.
    time_unit: s, min, h or d. The unit of a time column of plain numbers, which are kept as they are.
        Dates, clock times and Unix time become time since the first row in this unit, by default s.
    unit: the signal's unit, if the file gives none.
    kind: "do", "our", "our-ex" or "cumulative", to single out the signal among several.
    temperature, salinity, pressure: °C, g/kg and hPa, each a number or a column's name.
        With a temperature, % air saturation is converted to mg/L.
    date_order: "dmy", "mdy" or "ymd".
    clock: "hh:mm" or "mm:ss", for times such as 12:30.
    decimal: "." or ",", for numbers such as 1,234.
    encoding, sheet, skip: the text's encoding; the sheet's name or number; lines to ignore at the top.
    """
    options = {key: value for key, value in locals().items() if key not in ("path", "signal")}
    file = SignalFile(path, **options)
    column = None if signal is None else file.table.find(signal, "--signal", file.log)
    timeline = file.timeline(column, file.log)
    column = column or choose_signal(file.table, timeline.columns, kind, file.log)
    return file.record(column, timeline, file.log)


class SignalFile:
    """A file's table with the options of `read`, from which one or more records are taken."""

    def __init__(self, path: PathLike, **options: Any) -> None:
        self.options = options = READING_DEFAULTS | options
        self.log = Log(os.fspath(path))
        if options["kind"] is not None and options["kind"] not in KINDS:
            raise unknown_name("kind", options["kind"], KINDS)
        self._clock = TimeOptions(options["time_unit"], options["date_order"], options["clock"])
        layout = {key: options[key] for key in ("sheet", "encoding", "decimal", "skip")}
        self.table = read_table(path, self.log, **layout)

    def timeline(self, signal: Column | None, log: Log) -> Timeline:
        among = time_candidates(self.table, signal)
        timeline = choose_time(self.table, self.options["time"], among, self._clock, True, log)
        if signal in timeline.columns:
            raise log.error(
                f"{timeline.columns[0].label} cannot be both time and signal. Change --time or --signal."
            )
        return timeline

    def record(self, column: Column, timeline: Timeline, log: Log, among: Mask | None = None) -> Record:
        """One column, in all rows or `among` some."""
        table, kind = self.table, self.options["kind"]
        if timeline.unit is None:
            raise log.error(
                f"the file does not give the unit of time in {timeline.columns[0].label}, which runs from "
                f"{np.nanmin(timeline.values):g} to {np.nanmax(timeline.values):g}. "
                "State it with --time-unit: s, min, h or d."
            )
        own = (
            timeline if among is None else replace(timeline, values=np.where(among, timeline.values, np.nan))
        )
        values = _measurements(table, column, own, log)
        _report_timeless(table, timeline, [values], log)
        table.report_cut([column, *timeline.columns], log)
        rows = _complete_rows(table, column, own, values, log)
        rows = rows[chronological(timeline.values[rows], table.lines[rows], timeline.unit, log)]
        time, values = timeline.values[rows], values[rows]
        if values.min() == values.max():
            log.warnings.append(
                f"The signal is flat: every value is {values[0]:g}. Check the probe and --signal."
            )
        unit = _signal_unit(column, values, self.options["unit"], kind, log)
        heading = Heading(column.heading.text, column.heading.name, unit)
        kind = heading.kind or kind or ("cumulative" if heading.is_total else None)
        values, unit = self._without_saturation(values, unit, kind, rows, log)
        switches = switch_columns(table, [column, *timeline.columns], rows, time) if kind == "do" else {}
        notes, warnings = tuple(log.notes), tuple(log.warnings)
        return Record(
            time, values, timeline.unit, unit, column.name, log.source, kind, notes, warnings, "", switches
        )

    def _without_saturation(
        self, values: Array, unit: str, kind: str | None, rows: np.ndarray, log: Log
    ) -> tuple[Array, str]:
        temperature, salinity, pressure = (self.options[k] for k in ("temperature", "salinity", "pressure"))
        if unit == units.AIR_SATURATION and values.max() <= 2:
            log.warnings.append(
                "The air saturation stays below 2%. If these are fractions, multiply them by 100."
            )
        if unit == units.AIR_SATURATION and temperature is not None:
            saturated = saturation_concentration(self.table, rows, temperature, salinity, pressure, log)
            return values / 100 * saturated, "mg/L"
        if unit == units.AIR_SATURATION:
            log.notes.append("The signal is kept as % air saturation; --temperature converts it to mg/L.")
        elif kind == "do" and unit in ("", "mg/L") and np.median(values) > _HIGHEST_DO:
            log.warnings.append(
                f"Dissolved oxygen around {np.median(values):.0f} is too high for mg/L. "
                "If it is % air saturation, use --unit %sat with --temperature."
            )
        elif temperature is not None and not unit:
            log.warnings.append(
                "--temperature was not used. If the signal is % air saturation, add --unit %sat."
            )
        return values, unit


READING_DEFAULTS: dict[str, Any] = dict(read.__kwdefaults__ or {})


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
) -> Columns:
    """Read every numeric column of a table, for fitting a model. The options are those of `read`.

    `t` is the column given as `time`, else one that is named or written as time, else the first. It need not
    be sorted. `wanted` names the model's outputs and inputs: they are never taken for `t`, and a column that
    differs from one of them only in case gets the model's spelling.
    """
    log = Log(os.fspath(path))
    options = TimeOptions(time_unit, date_order, clock)
    table = read_table(path, log, sheet=sheet, encoding=encoding, decimal=decimal, skip=skip)
    wanted = set(wanted)
    names = column_names(table, wanted, log)
    timeline = choose_time(
        table, time, [c for c in table.columns if names[c] not in wanted], options, False, log
    )
    found: dict[Column, Array] = {}
    for column in table.columns:
        if column in timeline.columns or (column.type != NUMBER and names[column] not in wanted):
            continue
        matters = names[column] in wanted or not wanted or not table.has_header
        try:
            values = _measurements(table, column, timeline, log if matters else log.scratch())
        except InputError:
            if matters:
                raise
            continue
        if np.isfinite(values[np.isfinite(timeline.values)]).any():
            found[column] = values
        elif names[column] in wanted:
            log.warnings.append(f"There are no numbers in {column.label}.")
    if not found:
        raise log.error(
            f"has no column of numbers besides {timeline.columns[0].label}. Add the measurements."
        )
    _report_timeless(table, timeline, list(found.values()), log)
    table.report_cut([*found, *timeline.columns], log)
    rows = np.isfinite(timeline.values)
    return Columns(
        t=timeline.values[rows],
        time_name=timeline.columns[-1].name,
        time_unit=timeline.unit,
        values={names[column]: values[rows] for column, values in found.items()},
        units={names[column]: column.unit for column in found},
        has_header=table.has_header,
        origin=timeline.origin,
        source=log.source,
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
    )


def _measurements(table: Table, column: Column, timeline: Timeline, log: Log) -> Array:
    """The numbers in a column, with a word on every cell that is neither a number nor plainly empty."""
    values = table.numbers(column, log)
    timed = np.isfinite(timeline.values)
    gaps = np.flatnonzero(timed & np.isnan(values)).tolist()
    cells = column.cells() if gaps else []
    if worded := [row for row in gaps if cells[row] and not is_missing(cells[row])]:
        examples = ", ".join(list(dict.fromkeys(quote(cells[row]) for row in worded[:100]))[:3])
        where = log.lines(table.lines[worded].tolist())
        log.warnings.append(f"In {column.label}, {examples} was taken as missing ({where}).")
    is_oxygen = column.heading.kind not in (None, "cumulative")
    coded = np.flatnonzero(error_codes(np.where(timed, values, np.nan), is_oxygen))
    if coded.size:
        examples = ", ".join(f"{code:g}" for code in np.unique(values[coded])[:3])
        where = log.lines(table.lines[coded].tolist())
        log.warnings.append(
            f"In {column.label}, {examples} was taken as an error code, not a value ({where})."
        )
        values[coded] = np.nan
    return values


def _report_timeless(table: Table, timeline: Timeline, measured: list[Array], log: Log) -> None:
    """Say which rows were passed over: remarks in a note, and rows with measurements in a warning."""
    timeless = np.flatnonzero(np.isnan(timeline.values))
    if not timeless.size:
        return
    cells = timeline.columns[-1].cells()
    first = timeline.columns[0].cells()
    has_value = np.isfinite([values[timeless] for values in measured]).any(axis=0)
    if lost := timeless[has_value].tolist():
        example = quote(" ".join(dict.fromkeys([first[lost[0]], cells[lost[0]]])))
        where = log.lines(table.lines[lost].tolist())
        if len(lost) > max(10, len(cells) - timeless.size):
            raise log.error(
                f"most rows have no readable time in {timeline.columns[-1].label}, such as {example}. "
                "Choose another column with --time, or write the times as 2024-05-31 14:30:00.",
                table.lines[lost[0]],
            )
        log.warnings.append(
            f"Dropped {counted(len(lost), 'row')} with a value but no time, such as {example} ({where})."
        )
    remarks = [row for row in timeless[~has_value].tolist() if first[row].strip()]
    garbled = {row for row in remarks if re.match(r"[-+]?\d[\d.,:/-]*[\s;,|]+[-+]?\d", first[row].strip())}
    for rows, said, what in (
        (sorted(garbled), log.warnings, "rows that could not be cut into cells,"),
        ([row for row in remarks if row not in garbled], log.notes, "text"),
    ):
        if rows:
            said.append(
                f"Skipped {what} such as {quote(first[rows[0]])} ({log.lines(table.lines[rows].tolist())})."
            )


def _complete_rows(table: Table, column: Column, timeline: Timeline, values: Array, log: Log) -> np.ndarray:
    timed = np.isfinite(timeline.values)
    rows = np.flatnonzero(timed & np.isfinite(values))
    if rows.size < 2:
        held = ", ".join(list(dict.fromkeys(map(quote, column.sample)))[:3]) or "nothing"
        raise log.error(
            f"{column.label} has {counted(rows.size, 'usable value')} in {counted(int(timed.sum()), 'row')} "
            f"(it holds {held}). The probe may have failed or the file may be cut short: check it, "
            "or choose another column with --signal."
        )
    if missing := table.lines[timed & np.isnan(values)].tolist():
        log.warnings.append(
            f"Dropped {len(missing)} of {timed.sum()} rows with a missing value ({log.lines(missing)})."
        )
    return rows


def _signal_unit(column: Column, values: Array, stated: str | None, kind: str | None, log: Log) -> str:
    unit = column.unit
    if stated:
        stated = units.canonical(stated)
        if units.is_oxygen_unit(unit) and stated != unit and (stated, unit) != ("%", units.AIR_SATURATION):
            raise log.error(
                f"--unit {stated} contradicts {column.label}. Leave it out, or correct the header."
            )
        return units.AIR_SATURATION if stated == "%" else stated
    # DO_sat may also be the saturation concentration, so the size of the values has to agree.
    if not unit and re.search(r"\b(?:air ?)?sat|pct|percent", column.heading.words):
        unit = "%" if np.median(values) > _HIGHEST_DO else ""
    if unit == "%" and (column.heading.kind or kind) == "do":
        if "sat" not in column.heading.words:
            log.warnings.append("% was taken as % air saturation, not as % oxygen by volume.")
        return units.AIR_SATURATION
    return unit
