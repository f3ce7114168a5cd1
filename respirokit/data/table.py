"""A file as named columns of text, which become numbers only when they are asked for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from respirokit.data import limits, workbook
from respirokit.data.body import is_data, read_body
from respirokit.data.column import Column, listed
from respirokit.data.decoding import load, text_lines
from respirokit.data.headings import parse_heading
from respirokit.data.layout import Layout, find_layout
from respirokit.data.log import Log, quote
from respirokit.data.numbers import MARK_NAMES, decimal_marks, parse_numbers
from respirokit.data.sections import offer, sections
from respirokit.data.splitting import (
    NUMBER,
    SEPARATORS,
    join_quoted,
    split,
)
from respirokit.data.truncation import ROWS_COMPARED, Cut, find_cut
from respirokit.errors import unknown_name
from respirokit.files import PathLike
from respirokit.keywords import not_used
from respirokit.results import Array

_NO_TABLE = (
    "holds no rows of data. At least two columns of numbers are needed, such as time and DO, separated by "
    f"tabs, semicolons, commas or spaces. If they start after line {limits.MAX_PREAMBLE_LINES:,}, use --skip."
)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: np.ndarray
    """The line of the file that each row came from."""
    has_header: bool
    separator: str
    decimal: str | None
    cut: Cut | None

    @cached_property
    def _marks(self) -> set[str]:
        marks = decimal_marks(cell for column in self.columns for cell in column.sample)
        if marks or self.separator not in ",;":
            return marks
        # Semicolons stand in for commas where the comma is the decimal mark.
        has_point = any("." in column.text for column in self.columns if column.type == NUMBER)
        return {","} if self.separator == ";" and not has_point else {"."} if self.separator == "," else set()

    def numbers(self, column: Column, log: Log) -> Array:
        text = (
            re.sub(rf"(?m){re.escape(column.suffix)} *$", "", column.text) if column.suffix else column.text
        )
        values = parse_numbers(text, self.lines, self._marks, self.decimal, column.heading.stays_small, log)
        if self.cut and self.cut.column == column.number and self.cut.drop:
            values[-1] = np.nan
        return values

    def report_cut(self, used: list[Column], log: Log) -> None:
        if self.cut and any(column.number >= self.cut.column for column in used):
            log.warnings.append(self.cut.message)

    def find(self, wanted: str | int, option: str, log: Log) -> Column:
        """The column with this heading, this name or this number, counted from 1."""
        text = " ".join(str(wanted).split())
        asked = parse_heading(text)
        tests = (
            lambda h: h.text == text,
            lambda h: h.text.casefold() == text.casefold(),
            lambda h: h.name == text,
            lambda h: h.name.casefold() == text.casefold(),
            lambda h: h.words == asked.words and (not asked.unit or h.unit == asked.unit),
            lambda h: f" {asked.words} " in f" {h.words} " and (not asked.unit or h.unit == asked.unit),
        )
        for rank, test in enumerate(tests if isinstance(wanted, str) and text else ()):
            if rank and text.isdecimal():
                break
            found = [column for column in self.columns if column.heading.text and test(column.heading)]
            if len(found) > 1:
                raise log.error(
                    f"{option} {text!r} fits {listed(found)}. Give the number of the one you mean."
                )
            if found:
                return found[0]
        if numbered := re.fullmatch(r"(?:column )?(-?\d{1,9})", text):
            if 1 <= int(numbered[1]) <= len(self.columns):
                return self.columns[int(numbered[1]) - 1]
            raise log.error(f"{option} {text}: columns are numbered from 1 to {len(self.columns)}.")
        if not self.has_header:
            raise log.error(f"has no header, so give {option} a column number from 1 to {len(self.columns)}.")
        known = [column.heading.text for column in self.columns if column.heading.text]
        raise unknown_name("column", text, known, f"{log.source}, {option}")


def read_table(
    path: PathLike,
    log: Log,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip: int = 0,
    table: int | None = None,
) -> Table:
    decimal = {name: mark for mark, name in MARK_NAMES.items()}.get(decimal or "", decimal)
    if decimal not in (None, ".", ","):
        raise log.error(f"--decimal {decimal!r} is not a decimal mark. Choose from: point, comma.")
    if skip < 0:
        raise log.error(f"--skip {skip}: the number of lines to skip cannot be negative.")
    lines, layout = _choose_page(pages(path, log, sheet, encoding), skip, log)
    if layout is None:
        raise log.error(_NO_TABLE)
    if table is not None:
        lines, layout = _one_section(lines, layout, skip, table, log)
    elif above := list(sections(lines[: layout.header_index or 0], skip, layout)):
        log.warnings.append(
            f"Read table {len(above) + 1} of the file's {offer(lines, skip, layout, log)}. "
            "--table chooses another."
        )
    if layout.header_index is None:
        log.notes.append(f"There is no header; the data start on {log.row_word} {layout.body_index + 1}.")
    else:
        log.notes.append(f"The header is on {log.row_word} {layout.header_index + 1}.")
    columns, numbers = read_body(lines, layout, log)
    cut = None
    if numbers[-1] == len(lines) and lines[-1].lstrip(' "+-')[:1].isdigit():
        *earlier, last = (split(lines[number - 1], layout.separator) for number in numbers[-ROWS_COMPARED:])
        cut = find_cut(last, list(filter(is_data, earlier)), len(lines))
    return Table(columns, numbers, layout.header_index is not None, layout.separator, decimal, cut)


def pages(
    path: PathLike, log: Log, sheet: str | int | None = None, encoding: str | None = None
) -> Iterator[tuple[str | None, list[str]]]:
    """The lines of a text file, which has no name, or those of each sheet of a workbook."""
    raw = load(path, log)
    if workbook.is_workbook(raw):
        log.row_word = "row"
        log.warnings += [not_used("encoding", f"{log.source} is a workbook")] * (encoding is not None)
        yield from workbook.sheets(raw, sheet, log)
    else:
        log.warnings += [not_used("sheet", f"{log.source} is text, not a workbook")] * (sheet is not None)
        lines = text_lines(raw, encoding, log)
        del raw
        join_quoted(lines)
        yield None, lines


def _one_section(
    lines: list[str], layout: Layout, skip: int, number: int, log: Log
) -> tuple[list[str], Layout]:
    found = list(sections(lines, skip, layout))
    if number == 1 and len(found) < 2:
        return lines, layout
    if number not in range(1, len(found) + 1):
        holds = offer(lines, skip, layout, log) if found else "one table"
        raise log.error(f"--table {number}: the file holds {holds}.")
    # What the search of the whole file said of rows above its header does not hold for one table.
    log.warnings[:] = [text for text in log.warnings if "preamble" not in text]
    own = [*lines[: found[number].start], ""] if number < len(found) else lines
    chosen = find_layout(own, found[number - 1].start, log)
    if chosen is None:
        raise log.error(f"table {number} {_NO_TABLE}")
    log.notes.append(f"This is table {number} of {len(found)}.")
    return own, chosen


def _with_layout(lines: list[str], skip: int, log: Log) -> tuple[list[str], Layout | None]:
    layout = find_layout(lines, skip, log)
    if layout is None and any(line.startswith('"') or line.endswith("\t") for line in lines[:100]):
        # A CSV file that a spreadsheet took for a single column.
        lines = [line.rstrip("\t;").removeprefix('"').removesuffix('"').replace('""', '"') for line in lines]
        layout = find_layout(lines, skip, log)
    if layout and _is_padded_with_tabs(lines, layout):
        lines = ["\t".join(filter(None, line.split("\t"))) for line in lines]
        layout = find_layout(lines, skip, log)
    return lines, layout


def _is_padded_with_tabs(lines: list[str], layout: Layout) -> bool:
    """Whether extra tabs only line the columns up: every row has one value per name, but not under it."""
    if layout.separator != "\t":
        return False
    named = [column for column, heading in enumerate(layout.headings) if heading.text]

    def filled(line: str) -> list[int]:
        return [column for column, cell in enumerate(line.split("\t")) if cell]

    def rows() -> Iterator[list[int]]:
        return filter(None, map(filled, islice(lines, layout.body_index, None)))

    return any(row != named for row in islice(rows(), 200)) and all(len(row) == len(named) for row in rows())


def _choose_page(
    found: Iterator[tuple[str | None, list[str]]], skip: int, log: Log
) -> tuple[list[str], Layout | None]:
    tables = {}
    for name, lines in found:
        trial = log if name is None else log.scratch()
        lines, layout = _with_layout(lines, skip, trial)
        if name is None:
            log.notes += [f"Cells are separated by {SEPARATORS[layout.separator]}."] if layout else []
            return lines, layout
        if layout:
            tables[name] = (lines, layout, trial)
    # A sheet of settings has numbers too, but no column of times.
    timed = [name for name, (_, layout, _) in tables.items() if any(h.names_time for h in layout.headings)]
    longest = max(tables, key=lambda name: len(tables[name][0]), default=None)
    if longest is None:
        return [], None
    if len(tables) > 1 and timed != [longest]:
        raise log.error(
            f"several sheets hold a table: {', '.join(map(quote, tables))}. Choose one with --sheet."
        )
    lines, layout, trial = tables.pop(longest)
    log.notes.append(f"The data are on sheet {quote(longest)}.")
    if tables:
        log.warnings.append(
            f"Read sheet {quote(longest)}, not {', '.join(map(quote, tables))}. --sheet chooses another."
        )
    log.adopt(trial)
    return lines, layout
