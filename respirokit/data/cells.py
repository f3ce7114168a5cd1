"""The cells of a sample sheet: finding its table, and reading numbers and dates as people type them."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from respirokit.data import limits, stamps
from respirokit.data.headings import Heading
from respirokit.data.layout import Layout, named_layout
from respirokit.data.log import Log, quote
from respirokit.data.numbers import bare, decimal_marks, is_missing, is_number
from respirokit.data.splitting import split
from respirokit.data.table import pages
from respirokit.data.timeline import EXCEL_DAY_OF_1970, EXCEL_DAYS
from respirokit.files import PathLike

_MOST_ROWS = 200_000
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUP_SPACE = re.compile(r"(?<=\d)['’\xa0\u202f\u2009](?=\d{3})")


@dataclass(frozen=True)
class Cells:
    """`rows` are by their line in the file, and as long as the header."""

    headings: list[Heading]
    rows: dict[int, list[str]]
    separator: str


def read_cells(path: PathLike, is_heading: Callable[[str], bool], log: Log) -> Cells | None:
    """The table under the first row that has a cell which `is_heading`."""
    for _, lines in pages(path, log):
        limits.check(len(lines), _MOST_ROWS, "rows", log)
        if layout := named_layout(lines, is_heading):
            return Cells(layout.headings, dict(_rows(lines, layout, log)), layout.separator)
    return None


def _rows(lines: list[str], layout: Layout, log: Log) -> Iterator[tuple[int, list[str]]]:
    width, top = len(layout.headings), lines[layout.header_index : layout.body_index]
    for number, line in enumerate(lines[layout.body_index :], layout.body_index + 1):
        cells = [cell.strip() for cell in split(line, layout.separator)]
        if any(cells[width:]):
            raise log.error(
                f"has more cells than the {width} headings. Give each column a heading, and put "
                "quotes around a cell with a comma.",
                number,
            )
        if not all(map(is_missing, cells)) and line not in top:
            yield number, [*cells, *[""] * width][:width]


def _has_lone_comma(text: str) -> bool:
    """Whether there is a comma that no point explains, as it does in 1,250.5."""
    return "," in text and not re.fullmatch(r"\d{1,3},\d{3}\.\d+", text)


class Numbers:
    """Reads the numeric cells of one sheet, which together show what its decimal mark is."""

    def __init__(self, cells: Sequence[str], separator: str, log: Log) -> None:
        self.marks = decimal_marks(word for cell in cells for word in self._words(cell))
        self.separator, self.log, self._has_warned = separator, log, False

    @staticmethod
    def _words(cell: str) -> list[str]:
        cell = _GROUP_SPACE.sub("", bare(cell))
        return [] if is_missing(cell) else [word for word in re.split(r",\s+|[\s;]+", cell) if word]

    def several(self, cell: str, heading: str, line: int) -> list[float]:
        found = self._all(cell, heading, line)
        # Only semicolons between the cells show that a comma is no separator.
        if self.separator != ";" and any(map(_has_lone_comma, self._words(cell))) and not self._has_warned:
            self._has_warned = True
            self.log.warnings.append(
                f"{self.log.source}: in {heading}, {quote(cell)} was read with a decimal comma. "
                "Several numbers need spaces between them."
            )
        return found

    def _all(self, cell: str, heading: str, line: int) -> list[float]:
        words = self._words(cell)
        if any(re.fullmatch(r"0\d\d([.,]\d*)?", word) for word in words):
            raise self.log.error(f"{heading}: write {quote(cell)} without a space in the number.", line)
        if self.separator != ";" and self.marks != {","} and any(map(_has_lone_comma, words)):
            raise self.log.error(
                f"{heading}: the comma in {quote(cell)} is unclear. Use a decimal point, no thousands "
                "separator, and spaces between several numbers.",
                line,
            )
        return [self._number(word, cell, heading, line) for word in words]

    def one(self, cell: str, heading: str, line: int) -> list[float]:
        """At most one number, so that a space in it can only group thousands."""
        joined = re.sub(r"^(\d{1,3}) (?=\d{3}\b)", r"\1", bare(cell))
        found = self._all(joined, heading, line)
        if len(found) > 1:
            raise self.log.error(f"{heading}: {quote(cell)} is more than one number. Give one.", line)
        return found

    def _number(self, word: str, cell: str, heading: str, line: int) -> float:
        if not is_number(word) or word.count(",") > 1 or word.count(".") > 1:
            raise self.log.error(
                f"{heading}: {quote(cell)} is not a number. Write numbers alone, as in 12.5 or 10 20 40, "
                "and put the unit in the heading.",
                line,
            )
        if _EITHER.fullmatch(word):
            mark = word[-4]
            usual = self.marks or (set() if self.separator == ";" else {"."})
            if usual != {mark}:
                raise self.log.error(
                    f"{heading}: {quote(word)} can be {word.replace(mark, '.')} or {word.replace(mark, '')}. "
                    f"Write {word}0 or {word.replace(mark, '')}.",
                    line,
                )
        decimal = max(".,", key=word.rfind)
        plain = word.replace(".,".replace(decimal, ""), "").replace(",", ".")
        value = float(plain.translate(str.maketrans("−–dD", "--ee")))
        if not math.isfinite(value):
            raise self.log.error(f"{heading}: {quote(cell)} is too large. Correct it.", line)
        return value


def _as_stamp(cell: str) -> str:
    """20240531, or a spreadsheet's day number, written as a date."""
    day = float(cell.replace(",", ".")) if re.fullmatch(r"\d{5}(?:[.,]\d+)?", cell) else 0
    if EXCEL_DAYS[0] < day < EXCEL_DAYS[1]:
        return str(
            dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round((day - EXCEL_DAY_OF_1970) * stamps.DAY))
        )
    return re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", cell)


def read_dates(cells: dict[int, str], heading: str, order: str | None, log: Log) -> dict[int, dt.datetime]:
    """The date in each cell that is not empty, by line. Day and month must be certain, or `order` given."""
    cells = {line: bare(cell) for line, cell in cells.items() if not is_missing(bare(cell))}
    if not cells:
        return {}
    texts = list(map(_as_stamp, cells.values()))
    parts = stamps.split_stamps("\n".join(text.replace("\n", " ") for text in texts))
    readings = {name: stamps._days(parts, name) for name in sorted(parts.orders)}
    complete = {name: days for name, days in readings.items() if np.isfinite(days).all()}
    if not complete:
        best = min(readings.values(), key=lambda days: np.isnan(days).sum(), default=np.array([np.nan]))
        line = list(cells)[int(np.argmax(np.isnan(best)))]
        raise log.error(f"{heading}: {quote(cells[line])} is not a date. Write it as 2024-05-31.", line)
    days = complete.get(order or "", next(iter(complete.values())))
    unclear = np.flatnonzero(np.any([other != days for other in complete.values()], axis=0))
    if order not in complete and unclear.size:
        line = list(cells)[unclear[0]]
        raise log.error(
            f"{heading}: {quote(cells[line])} does not show which is the day and which the month. "
            f"Write dates as 2024-05-31, or give --date-order ({' or '.join(complete)}).",
            line,
        )
    seconds = np.nan_to_num(stamps._clock_seconds(parts, False))
    try:
        return {
            line: dt.datetime(1970, 1, 1) + dt.timedelta(days=day, seconds=round(second))
            for line, day, second in zip(cells, days.tolist(), seconds.tolist(), strict=True)
        }
    except OverflowError:
        raise log.error(f"{heading}: a year is out of range. Write dates as 2024-05-31.") from None
