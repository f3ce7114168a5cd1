"""The numbers of a table's column, with a word on every cell and row that is left out."""

import re

import numpy as np

from respirokit.data.column import Column
from respirokit.data.log import Log, counted, quote
from respirokit.data.numbers import error_codes, is_missing
from respirokit.data.table import Table
from respirokit.data.timeline import Timeline
from respirokit.results import Array, Mask

_SUMMARY = re.compile(r"(?i)\s*(grand total|totals?|sum|mean|average|avg|median|sd|stdev)[\s:]*")


def measurements(table: Table, column: Column, timed: Mask, log: Log) -> Array:
    """The numbers in a column, with a word on every cell that is neither a number nor plainly empty."""
    values = table.numbers(column, log)
    log.warnings += text_cells(table, column, timed & np.isnan(values), log, plain=False)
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


def text_cells(table: Table, column: Column, gaps: Mask, log: Log, plain: bool) -> list[str]:
    """A warning for the `gaps` that hold text: the `plain` words for no value, such as n/a, or the others."""
    cells = column.cells() if gaps.any() else []
    worded = [
        row for row in np.flatnonzero(gaps).tolist() if cells[row].strip() and is_missing(cells[row]) == plain
    ]
    if not worded:
        return []
    examples = ", ".join(list(dict.fromkeys(quote(cells[row]) for row in worded[:100]))[:3])
    where = log.lines(table.lines[worded].tolist())
    return [f"In {column.label}, {examples} was taken as missing and left out ({where})."]


def report_timeless(table: Table, timeline: Timeline, measured: list[Array], log: Log) -> None:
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


def summary_rows(table: Table, log: Log) -> Mask:
    """The rows of totals and means, which no time tells from the others."""
    found = np.any([[bool(_SUMMARY.fullmatch(cell)) for cell in c.cells()] for c in table.columns], axis=0)
    if found.any():
        log.warnings.append(
            f"{log.source}: left out a total or mean ({log.lines(table.lines[found].tolist())})."
        )
    return found
