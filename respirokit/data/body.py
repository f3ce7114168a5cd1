"""From the lines under the header to columns, with checks that every cell is under its own name."""

import csv
import re
from contextlib import suppress
from itertools import repeat, zip_longest

import numpy as np

from respirokit.data import limits
from respirokit.data.column import Column
from respirokit.data.headings import Heading, parse_heading
from respirokit.data.layout import Layout, is_units_row
from respirokit.data.log import Log, counted, quote
from respirokit.data.numbers import is_number
from respirokit.data.sections import is_other_header, offer, repeats_header
from respirokit.data.splitting import (
    NUMBER,
    STAMP,
    cell_type,
    is_comment,
    row_types,
    spans,
    split,
    value_count,
)

_CHUNK = 2048
_MOST_LINES_CHECKED = 1000


def read_body(lines: list[str], layout: Layout, log: Log) -> tuple[list[Column], np.ndarray]:
    """The columns, and the line that each row came from. Working in chunks keeps few cells alive at once."""
    end = len(lines) - (not lines[-1].strip())
    pieces: list[list[str]] = [[] for _ in layout.headings]
    chunks: list[np.ndarray] = []
    for start in range(layout.body_index, end, _CHUNK):
        chunk = lines[start : min(start + _CHUNK, end)]
        numbers = np.arange(len(chunk)) + start + 1
        texts = _transpose_regular(chunk, layout.separator)
        if texts is None:
            kept = [
                i
                for i, line in enumerate(chunk)
                if line[:1].isdigit() or (line.strip() and not is_comment(line))
            ]
            if not kept:
                continue
            numbers = numbers[kept]
            texts = _transpose([chunk[offset] for offset in kept], numbers, layout, log)
        while len(texts) > 2 and not texts[-1].strip():
            texts.pop()
        while len(pieces) < len(texts):
            pieces.append(["\n" * (earlier.size - 1) for earlier in chunks])
        limits.check(len(pieces) * (end - layout.body_index), limits.MAX_CELLS, "cells", log)
        texts += ["\n" * (numbers.size - 1)] * (len(pieces) - len(texts))
        for piece, text in zip(pieces, texts, strict=True):
            piece.append(text)
        chunks.append(numbers)
    headings = layout.headings + [Heading("", "")] * (len(pieces) - len(layout.headings))
    columns = [Column(i + 1, heading, "\n".join(pieces.pop(0))) for i, heading in enumerate(headings)]
    numbers = np.concatenate(chunks)
    _check_unnamed(columns, lines, numbers, layout, log)
    _check_later_headers(columns, lines, numbers, layout, log)
    return columns, numbers


def is_data(cells: list[str]) -> bool:
    """Whether a row opens with a value and has a number after it."""
    types = row_types(cells).lstrip()
    return types[:1] in (NUMBER, STAMP) and NUMBER in types[1:]


def _transpose_regular(chunk: list[str], separator: str) -> list[str] | None:
    """The quick way, for lines of equal width with no quotes or comments."""
    joined = separator.join(chunk)
    if any(mark in joined for mark in '"#!%') or "//" in joined:
        return None
    if separator != " ":
        widths = {count + 1 for count in set(map(str.count, chunk, repeat(separator)))}
    elif any(mark in joined for mark in ":(["):
        return None
    else:
        widths = set(map(len, map(str.split, chunk)))
    if len(widths) != 1 or not 2 <= (width := widths.pop()) <= limits.MAX_COLUMNS:
        return None
    cells = joined.split(None if separator == " " else separator)
    return ["\n".join(cells[column::width]) for column in range(width)]


def _transpose(chunk: list[str], numbers: np.ndarray, layout: Layout, log: Log) -> list[str]:
    separator = layout.separator
    rows: list[list[str]] = []
    if separator != " " and " # " not in "".join(chunk):
        with suppress(csv.Error):
            rows = list(csv.reader(chunk, delimiter=separator, skipinitialspace=True))
    # An unclosed quote would swallow the lines after it.
    if len(rows) != len(chunk):
        rows = [split(line, separator) for line in chunk]
    if max(map(len, rows)) > limits.MAX_COLUMNS:
        for row, number in zip(rows, numbers.tolist(), strict=True):
            if any(map(str.strip, row[limits.MAX_COLUMNS :])):
                limits.check(len(row), limits.MAX_COLUMNS, "columns", log, number)
            del row[limits.MAX_COLUMNS :]
    if separator == " ":
        _align_short_rows(rows, chunk, numbers, len(layout.headings), log)
    return ["\n".join(column) for column in zip_longest(*rows, fillvalue="")]


def _align_short_rows(
    rows: list[list[str]], chunk: list[str], numbers: np.ndarray, named: int, log: Log
) -> None:
    """Between spaces an empty cell leaves no trace, so a short row's cells are placed by where they stand."""
    if len(set(map(len, rows))) == 1:
        return
    valued = [i for i, row in enumerate(rows) if len(row) > 1 and cell_type(row[0]) in (NUMBER, STAMP)]
    widths = [len(rows[i]) for i in valued]
    width = named if named in widths else max(set(widths), key=widths.count, default=0)
    full = next((spans(chunk[i]) for i in valued if len(rows[i]) == width), [])
    unsure = []
    for i in valued:
        if len(rows[i]) >= width:
            continue
        under = [
            [c for c, (a, b) in enumerate(full) if a < end and start < b] for start, end in spans(chunk[i])
        ]
        places = [found[0] for found in under if len(found) == 1]
        if "  " in chunk[i] and len(set(places)) == len(under) == len(rows[i]):
            placed = dict(zip(places, rows[i], strict=True))
            rows[i] = [placed.get(column, "") for column in range(width)]
        else:
            unsure.append(int(numbers[i]))
    if unsure:
        log.warnings.append(
            f"Cells are missing on {log.lines(unsure)}, and spaces do not show which: they were taken to be "
            "the last ones. Write NaN in empty cells."
        )


def _check_unnamed(
    columns: list[Column], lines: list[str], numbers: np.ndarray, layout: Layout, log: Log
) -> None:
    """Numbers beyond the last heading may mean that the cells are not under their names."""
    named = len(layout.headings) or (lines[numbers[0] - 1].count(",") + 1 if layout.separator == "," else 0)
    extra = (
        [column for column in columns[named:] if re.search(r"(?m)^ *[-+]?\d", column.text)] if named else []
    )
    if not extra:
        return
    wide = [int(numbers[row]) for row, cell in enumerate(extra[0].cells()) if is_number(cell.strip())]
    for number in wide[:_MOST_LINES_CHECKED] if layout.separator == "," else ():
        line = lines[number - 1]
        split_decimals = "." not in line and re.search(r"(?:^|,) ?-?\d+,\d+(?:,|$)", line)
        split_thousands = len(wide) < numbers.size and re.search(r"(?:^|,)-?\d{1,3},\d{3}(?:[.,]|$)", line)
        if '"' not in line and (split_decimals or split_thousands):
            raise log.error(
                f"{quote(line)} has more cells than there are columns, so commas may be both between cells "
                "and inside numbers. Export the file with semicolons or tabs, or name every column.",
                number,
            )
    if wide and layout.headings:
        log.warnings.append(
            f"The header has {counted(named, 'name')}, but rows have up to {extra[-1].number} values "
            f"(first on {log.row_word} {wide[0]}). Names were matched from the left."
        )


def _check_later_headers(
    columns: list[Column], lines: list[str], numbers: np.ndarray, layout: Layout, log: Log
) -> None:
    """A header may come again, but one with other names or units starts another table."""
    anchor = columns[layout.anchor].text
    seen: dict[str, bool] = {}
    repeats = []
    row = position = 0
    for found in re.finditer(r"\n *[^\W\d]", anchor):
        row, position = row + anchor.count("\n", position, found.end()), found.end()
        line = lines[numbers[row] - 1]
        if len(seen) > _MOST_LINES_CHECKED:
            break
        if line not in seen:
            cells = split(line, layout.separator)
            seen[line] = repeats_header(cells, layout)
            following = (split(lines[n - 1], layout.separator) for n in numbers[row + 1 : row + 3])
            if is_other_header(cells, layout) and any(value_count(row_types(c)) >= 2 for c in following):
                raise log.error(
                    f"another table starts here. The file holds {offer(lines, 0, layout, log)}. Choose one "
                    f"with --table, or read from here with --skip {numbers[row] - 1}.",
                    numbers[row],
                )
        if seen[line]:
            _check_units_below(lines, int(numbers[row]), layout, log)
            repeats.append(int(numbers[row]))
    if repeats:
        log.notes.append(
            f"The header comes again on {log.lines(repeats)}, so the tables were joined. --table chooses one."
        )


def _check_units_below(lines: list[str], index: int, layout: Layout, log: Log) -> None:
    """The same names over another row of units are another table."""
    cells = split(lines[index], layout.separator) if index < len(lines) else []
    if is_units_row(cells) and any(
        parse_heading(heading.name, cell).unit not in ("", heading.unit)
        for heading, cell in zip(layout.headings, cells, strict=False)
    ):
        raise log.error(
            f"a table in other units starts here. The file holds {offer(lines, 0, layout, log)}. "
            "Choose one with --table.",
            index,
        )
