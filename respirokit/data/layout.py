"""Where in a file the header and the data are."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, islice, zip_longest

from respirokit.data import limits, units
from respirokit.data.headings import Heading, is_unit_cell, parse_heading
from respirokit.data.log import Log
from respirokit.data.numbers import is_missing
from respirokit.data.splitting import (
    EMPTY,
    NUMBER,
    STAMP,
    TEXT,
    find_separator,
    is_comment,
    row_types,
    split,
    value_count,
)

# A short look is enough for most files; the long one gets past the longest preamble allowed.
_SAMPLES = (150, limits.MAX_PREAMBLE_LINES + 150)
_SURE_RUN = 100
_HEADER_REACH = 8
_MOST_STRAY_ROWS = 30
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Layout:
    separator: str
    headings: list[Heading]
    header_index: int | None
    body_index: int
    anchor: int
    """The first column with a value in nearly every row of data."""


@dataclass(frozen=True)
class _Row:
    index: int
    line: str
    cells: list[str]
    types: str
    is_comment: bool


@dataclass(frozen=True)
class _Header:
    names: _Row
    units: _Row | None
    names_time: bool


def find_layout(lines: list[str], skip: int, log: Log) -> Layout | None:
    """The layout of the table in `lines`, or None if they hold none."""
    for size in _SAMPLES:
        filled = (index for index in range(skip, len(lines)) if lines[index].strip())
        sample = list(islice(filled, size))
        for index in sample:
            widest = max(map(lines[index].rstrip("\t;, ").count, "\t;"))
            limits.check(widest + 1, limits.MAX_COLUMNS, "columns", log, index + 1)
        tail = [lines[index][:2000] for index in sample if not is_comment(lines[index])]
        separator = find_separator(tail[-60:]) if len(sample) == size else None
        separator = separator or find_separator(tail)
        rows = [_row(index, lines[index], separator, log) for index in sample] if separator else []
        rows = [row for row in rows if any(map(str.strip, row.cells))]
        run = _main_run(rows)
        if len(run) >= _SURE_RUN or len(sample) < size:
            break
    if not (separator and run):
        return None
    counts = [sum(cell in (NUMBER, STAMP) for cell in column) for column in _by_column(run)]
    anchor = next(column for column, count in enumerate(counts) if count >= 0.8 * max(counts))
    anchor_type = max((NUMBER, STAMP), key=_by_column(run)[anchor].count)
    valued = [column for column, count in enumerate(counts) if count]
    if separator == " ":
        valued = valued[: max(2, sorted(len(row.types) for row in run)[len(run) // 2])]

    start, header = _find_start(rows, anchor, anchor_type, valued, separator, log)
    if header is None:
        return Layout(separator, [], None, start.index, anchor)
    names, below = list(header.names.cells), list(header.units.cells) if header.units else []
    if separator == " ":
        width = sorted(len(row.types) for row in run)[-1 - len(run) // 10]
        names = _spaced_names(header.names, width)
        below = _spaced_names(header.units, width) if header.units else []
        if len(names) > max(len(row.types) for row in run):
            log.warnings.append(
                "The header has more words than the rows have values, so names may be over the wrong "
                "columns. Separate the cells by tabs, or put names that hold a space in quotes."
            )
        below = below if len(below) == len(names) else []
    if len(names) == len(start.cells) - 1 and start.line.startswith('"1"') and start.line.count('"') == 2:
        names.insert(0, "")  # R writes row numbers without a heading.
    headings = [parse_heading(name, unit) for name, unit in zip_longest(names, below, fillvalue="")]
    return Layout(separator, headings, header.names.index, (header.units or header.names).index + 1, anchor)


def _row(index: int, line: str, separator: str, log: Log) -> _Row:
    comment = is_comment(line)
    # NumPy and gnuplot write the header as a comment, but a lone # heads a column of row numbers.
    if comment and (separator == " " or not line.startswith("#" + separator)):
        line = re.sub(r'^\s*("?)[#/%!]+ ?', r"\1", line)
    cells = split(line, separator)
    while len(cells) > limits.MAX_COLUMNS and not cells[-1].strip():
        cells.pop()
    limits.check(0 if comment else len(cells), limits.MAX_COLUMNS, "columns", log, index + 1)
    return _Row(index, line, cells, row_types(cells), comment)


def _by_column(rows: list[_Row]) -> list[tuple[str, ...]]:
    return list(zip_longest(*(row.types for row in rows), fillvalue=EMPTY))


def _main_run(rows: list[_Row]) -> list[_Row]:
    """The longest stretch of rows with values. Those that open with a label, as settings do, count less."""

    def opening(row: _Row) -> str:
        return row.types.lstrip()[0] if value_count(row.types) >= 2 or row.types.lstrip()[0] != TEXT else ""

    def weight(run: list[_Row]) -> float:
        full = sum(1 if value_count(row.types) >= 2 else 0.1 for row in run)
        return full / 4 if opening(run[0]) == TEXT else full

    cut = [
        row
        for row in rows
        if not row.is_comment and len(row.types) > 1 and row.types.strip() not in ("", TEXT)
    ]
    runs = [list(run) for key, run in groupby(cut, opening) if key]
    return max(reversed(runs), key=weight, default=[])


def _find_start(
    rows: list[_Row], anchor: int, anchor_type: str, valued: list[int], separator: str, log: Log
) -> tuple[_Row, _Header | None]:
    """The first row of data and its header. A few values above a better header belong to the preamble."""

    def is_data(row: _Row) -> bool:
        return row.types[anchor : anchor + 1] == anchor_type and not row.is_comment

    blocks: list[tuple[_Header | None, list[_Row]]] = []
    above: list[_Row] = []
    for data, group in groupby(rows, is_data):
        if not data:
            above = list(group)
            continue
        header = _find_header(above[-_HEADER_REACH:], valued, separator)
        if not blocks or (header and _outranks(header, *blocks[-1])):
            blocks.append((header, []))
        blocks[-1][1].extend(group)
    chosen = 0
    while chosen + 1 < len(blocks) and len(blocks[chosen][1]) <= _MOST_STRAY_ROWS:
        if len(blocks[chosen][1]) >= max(len(block) for _, block in blocks[chosen + 1 :]):
            break
        chosen += 1
    stray = [row.index + 1 for _, block in blocks[:chosen] for row in block if value_count(row.types) >= 2]
    if stray:
        log.warnings.append(
            f"Values above the header were taken as part of the preamble ({log.lines(stray)})."
        )
    return blocks[chosen][1][0], blocks[chosen][0]


def _outranks(header: _Header, earlier: _Header | None, data: list[_Row]) -> bool:
    """Whether `header` starts a new table and is not a remark or a repeat inside the earlier one."""
    if earlier and header.names.cells == earlier.names.cells:
        return False
    filled = len(header.names.types.replace(EMPTY, ""))
    same_width = any(value_count(row.types) >= filled for row in data)
    if earlier and earlier.names_time:
        return header.names_time and not same_width
    return header.names_time or not same_width or (earlier is None and len(data) == 1)


def _find_header(above: list[_Row], valued: list[int], separator: str) -> _Header | None:
    """The row that best names the columns with values, and the row of units under it."""
    best, best_score = None, (False, 0.0)
    for position, row in enumerate(above):
        cells = _spaced_names(row, len(valued)) if separator == " " else row.cells
        types = row_types(cells)
        named = {cells[c].strip() for c in valued if types[c : c + 1] == TEXT}
        if best and row is best.units:
            continue
        names_time = any(parse_heading(cell).names_time for cell in cells if cell.strip())
        is_prose = separator == " " and len(cells) > valued[-1] + 2
        is_setting = any(cell.rstrip().endswith((":", "=")) for cell in cells[:1]) or STAMP in types
        # Channels may be numbered, as in "time,1,2,3", but "Time,5" is a setting.
        numbered = names_time and types.count(NUMBER) >= 2
        covered = sum(types[c : c + 1] == TEXT for c in valued)
        enough = covered >= min(2, len(valued)) and (names_time or 2 * covered >= len(valued))
        if is_prose or is_setting or not (enough or numbered):
            continue
        score = (names_time, len(named) - 0.5 * row.is_comment)
        if score >= best_score:
            below = next(
                (other for other in above[position + 1 : position + 3] if is_units_row(other.cells)), None
            )
            best, best_score = _Header(row, below, names_time), score
    return best


def is_units_row(row: list[str]) -> bool:
    types = row_types(row)
    cells = [cell for cell, kind in zip(row, types, strict=True) if kind != EMPTY]
    known = sum(map(is_unit_cell, cells))
    if len(row) < 2 or value_count(types) > known:
        return False
    return known >= max(1, len(cells) / 3)


def named_layout(lines: list[str], is_heading: Callable[[str], bool]) -> Layout | None:
    """The layout of a table that may hold mostly text, under the first row with a cell that `is_heading`."""
    for index, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        readings = {mark: split(line, mark) for mark in ",;\t|"}
        fitting = [mark for mark, cells in readings.items() if any(map(is_heading, cells))]
        if not fitting:
            continue
        separator = max(fitting, key=lambda mark: len(readings[mark]))
        names = readings[separator]
        while not names[-1].strip():
            names.pop()
        anchor = next(column for column, name in enumerate(names) if is_heading(name))
        below = split(lines[index + 1], separator) if index + 1 < len(lines) else []
        # A row of units names no file or vessel, and holds no number.
        nameless = all(
            is_missing(cell)
            or cell.strip()[0] in "(["
            or cell.strip().casefold() in ("unit", "units", "name", "text")
            for cell in below[anchor : anchor + 1]
        )
        below = below if nameless and is_units_row(below) and not value_count(row_types(below)) else []
        units_below = ["" if i == anchor else cell for i, cell in enumerate(below[: len(names)])]
        headings = [parse_heading(name, unit) for name, unit in zip_longest(names, units_below, fillvalue="")]
        return Layout(separator, headings, index, index + 1 + bool(below), anchor)
    return None


def _spaced_names(row: _Row, width: int) -> list[str]:
    """Headings between spaces, where a heading may itself hold a space."""
    names = list(row.cells)
    if len(names) < width:
        names = re.findall(r"[(\[][^)\]]*[)\]]|\S+", row.line)
    if len(names) <= width:
        return names if len(names) == width else list(row.cells)
    for gap in (r"\s{2,}", r"(?<=[)\]])\s+"):
        if len(longer := re.split(gap, row.line.strip())) == width:
            return longer
    if names[0].endswith(":"):
        names.pop(0)
    merged = names[:1]
    for position, name in enumerate(names[1:], 1):
        spare = len(merged) + len(names) - position > width
        if spare and (units.is_unit(name) or (merged[-1].casefold(), name.casefold()) == ("date", "time")):
            merged[-1] += " " + name
        else:
            merged.append(name)
    return merged
