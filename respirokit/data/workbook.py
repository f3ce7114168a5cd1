"""Excel workbooks, turned into tab-separated lines so that one reader serves both."""

import datetime as dt
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from respirokit.data import limits
from respirokit.data.decoding import plain_characters
from respirokit.data.log import Log
from respirokit.errors import InputError, unknown_name

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]{0,200}?\br=["']([A-Za-z]+)(\d{1,12})["'][^<>]{0,200}(?<!/)>""")
_CHUNK = 1 << 20
# Day 0 of the two date systems. No lab's date lies within the years after them.
_DAY_ZERO, _MAC_DAY_ZERO, _NO_DATE_BEFORE = dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1), 1908
_DAY = dt.timedelta(days=1)
# The 1900 system counts a 29 February, which the library gives as a second 28th.
_LEAP_DAY = 60 * _DAY


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLE))


def sheets(raw: bytes, wanted: str | int | None, log: Log) -> Iterator[tuple[str, list[str]]]:
    """The name and lines of the wanted sheet, or else of every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _damage_reported(log):
        if raw.startswith(_ZIP):
            _check_archive(raw, log)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if wanted is None:
        usual = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
        names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == usual]
    else:
        numbered = {str(number): name for number, name in enumerate(book.sheet_names, 1)}
        known = numbered | {name.casefold(): name for name in book.sheet_names}
        if str(wanted).casefold() not in known:
            raise unknown_name("sheet", wanted, book.sheet_names, log.source)
        names = [known[str(wanted).casefold()]]
    for name in names:
        with _damage_reported(log):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            _check_extent(last_row + 1, last_column + 1, log)
            rows = sheet.to_python(skip_empty_area=False)
        _restore_durations(rows)
        yield name, [*("\t".join(map(_text, row)) for row in rows), ""]


@contextmanager
def _damage_reported(log: Log) -> Iterator[None]:
    from python_calamine import CalamineError

    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        expected = (
            CalamineError,
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            ValueError,
        )
        # A panic in the Rust library arrives as a BaseException that cannot be imported.
        if not isinstance(error, expected) and type(error).__name__ != "PanicException":
            raise
        raise log.error(
            f"is a truncated, damaged or password-protected workbook ({error}). "
            "Copy it again, or open it and save it as xlsx or CSV."
        ) from None


def _check_archive(raw: bytes, log: Log) -> None:
    """Refuse what would exhaust memory: the library unpacks a sheet and fills its whole rectangle."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        limits.check(sum(part.file_size for part in parts), limits.MAX_UNPACKED_BYTES, "unpacked bytes", log)
        if not any(part.filename.lower().endswith("workbook.xml") for part in parts):
            raise log.error("is an archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        for part in parts:
            rows = columns = 0
            with archive.open(part) as stream:
                chunk = b""
                while more := stream.read(_CHUNK):
                    chunk = chunk[-500:] + more
                    if cells := _FILLED_CELL.findall(chunk):
                        letters, numbers = zip(*cells, strict=True)
                        columns = max(columns, *map(_column_number, set(letters)))
                        rows = max(rows, *map(int, set(numbers)))
                        _check_extent(rows, columns, log)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[:8][::-1]))


def _check_extent(rows: int, columns: int, log: Log) -> None:
    limits.check(columns, limits.MAX_COLUMNS, "columns", log)
    limits.check(rows, limits.MAX_ROWS, "rows", log)
    limits.check(rows * columns, limits.MAX_SHEET_CELLS, "cells in a sheet", log)


def _restore_durations(rows: list[list[Any]]) -> None:
    """A time beyond 24 hours arrives as a date in 1900 or 1904, and one a hair short of it as midnight."""
    for column in {j for row in rows for j, cell in enumerate(row) if _is_early(cell)}:
        before = step = dt.timedelta(0)
        for row in rows:
            if readings := _durations(row[column], before):
                row[column] = min(readings, key=lambda elapsed: abs(elapsed - before - step))
                before, step = row[column], row[column] - before


def _durations(cell: Any, before: dt.timedelta) -> list[dt.timedelta]:
    """What the cell may have held."""
    if isinstance(cell, dt.time):
        elapsed = dt.datetime.combine(_DAY_ZERO, cell) - _DAY_ZERO
        return [elapsed, _DAY] if not elapsed and before < _DAY else [elapsed]
    if not _is_early(cell):
        return []
    moment = dt.datetime.fromisoformat(cell.isoformat())
    if moment >= _MAC_DAY_ZERO:
        return [moment - _MAC_DAY_ZERO]
    elapsed = moment - _DAY_ZERO
    return [elapsed] * (elapsed <= _LEAP_DAY) + [elapsed + _DAY] * (elapsed >= _LEAP_DAY - _DAY)


def _is_early(cell: Any) -> bool:
    return isinstance(cell, dt.date) and cell.year < _NO_DATE_BEFORE


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps 1.234 from looking like a number with a thousands separator.
        return text + "0" if text[-4:-3] == "." else text
    if isinstance(cell, str):
        return " ".join(plain_characters(cell).replace('"', "").split())
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        return f"{'-' if cell.days < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
