"""Reading one signal from a logger export or a spreadsheet."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data import units
from respirokit.data.choosing import choose_signal, choose_time, time_candidates
from respirokit.data.column import Column
from respirokit.data.columns import ROW_DEFAULTS, Columns, read_columns
from respirokit.data.headings import Heading
from respirokit.data.log import Log, counted, quote
from respirokit.data.measurements import measurements, report_timeless
from respirokit.data.record import KINDS, Record
from respirokit.data.saturation import saturation_concentration
from respirokit.data.switches import switch_columns
from respirokit.data.table import Table, read_table
from respirokit.data.timeline import Timeline, TimeOptions, chronological
from respirokit.errors import unknown_name
from respirokit.files import PathLike
from respirokit.keywords import not_used, require_known, suggesting
from respirokit.results import Array, Mask

__all__ = ["READING_DEFAULTS", "Columns", "SignalFile", "read", "read_columns"]

# Water under pure oxygen holds about 45 mg/L.
_HIGHEST_DO = 50.0


@suggesting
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
    table: int | None = None,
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
    table: which of several tables, one below the other, counted from 1.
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
        require_known(options, READING_DEFAULTS, os.fspath(path))
        self.options = options = READING_DEFAULTS | options
        self.log = Log(os.fspath(path))
        if options["kind"] is not None and options["kind"] not in KINDS:
            raise unknown_name("kind", options["kind"], KINDS)
        self._clock = TimeOptions(options["time_unit"], options["date_order"], options["clock"])
        layout = {key: options[key] for key in ROW_DEFAULTS}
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
            lacks = "gives no known" if timeline.columns[0].unit else "does not give the"
            raise log.error(
                f"the file {lacks} unit of time in {timeline.columns[0].label}, which runs from "
                f"{np.nanmin(timeline.values):g} to {np.nanmax(timeline.values):g}. "
                "State it with --time-unit: s, min, h or d."
            )
        own = (
            timeline if among is None else replace(timeline, values=np.where(among, timeline.values, np.nan))
        )
        values = measurements(table, column, np.isfinite(own.values), log)
        report_timeless(table, timeline, [values], log)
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
        reason = f"it converts % air saturation, and the signal is in {unit}"
        if unit in ("", units.AIR_SATURATION):
            reason = "add --temperature" if unit else "if the signal is % air saturation, add --unit %sat"
        conditions = {"temperature": temperature, "salinity": salinity, "pressure": pressure}
        log.warnings += [not_used(name, reason) for name, value in conditions.items() if value is not None]
        return values, unit


READING_DEFAULTS: dict[str, Any] = dict(read.__wrapped__.__kwdefaults__)  # type: ignore[attr-defined]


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
        clear = units.is_oxygen_unit(unit) or units.is_rate(unit) or units.is_per_solids(unit)
        agree = (
            units.conversion_factor(unit, stated) == 1
            if clear
            else units.per_time(unit) in (None, units.per_time(stated))
        )
        if not agree and (stated, unit) != ("%", units.AIR_SATURATION):
            raise log.error(
                f"--unit {stated} contradicts {column.label}. Leave it out, or correct the header."
            )
        return units.AIR_SATURATION if stated == "%" else stated
    if not unit and (column.heading.kind or kind) in ("our", "our-ex"):
        # As in OUR_h. In "OUR 5 min" it is the span of an average.
        before, last = ["", "", *column.heading.words.split()][-2:]
        if adverb := re.search(r"\b(?:hourly|daily)\b", column.heading.words):
            return adverb[0]
        if units.time_spelling(last) and before and not before.isdecimal():
            return f"1/{units.time_spelling(last)}"
    # DO_sat may also be the saturation concentration, so the size of the values has to agree.
    if not unit and re.search(r"\b(?:air ?)?sat|pct|percent", column.heading.words):
        unit = "%" if np.median(values) > _HIGHEST_DO else ""
    if unit == "%" and (column.heading.kind or kind) == "do":
        if "sat" not in column.heading.words:
            log.warnings.append("% was taken as % air saturation, not as % oxygen by volume.")
        return units.AIR_SATURATION
    return unit
