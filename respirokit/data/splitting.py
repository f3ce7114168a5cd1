"""Cutting lines into cells."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from respirokit.data.numbers import bare, is_missing, is_number, unit_suffix
from respirokit.data.stamps import match_stamp

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas", " ": "spaces"}
NUMBER, STAMP, TEXT, EMPTY = "n", "s", "t", " "

_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV|[A-Z/0]+[!?])|//|%(?= \w)|!)')
# Between spaces, a quoted text, a date with its clock time, or a name with its unit is one cell.
_SPACED_CELL = re.compile(
    r'"[^"]*"|(?:\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} )?\d+:[\d:.,]+(?: [AaPp][Mm])?(?!\S)'
    r"|[(\[][^()\[\]]*[)\]]|(?:[^\s(\[]|[(\[][^()\[\]]*[)\]]|[(\[])+(?: [(\[][^()\[\]]*[)\]])?"
)
_CLOSING_REMARK = re.compile(r'(?<=\d) +# [^\t"#]*$')
_QUOTED_LINES = 20
# Cells that differ only in such digits are of one type, which makes the cache effective.
_ONES = str.maketrans("23456789", "1" * 8)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split(line: str, separator: str) -> list[str]:
    if " # " in line and line.lstrip()[:1].isdigit():
        line = _CLOSING_REMARK.sub("", line)
    if separator == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def spans(line: str) -> list[tuple[int, int]]:
    """Where the space-separated cells of a line start and end."""
    return [cell.span() for cell in _SPACED_CELL.finditer(line)]


def cell_type(cell: str) -> str:
    return _shape_type(bare(cell)[:200].translate(_ONES))


@lru_cache(maxsize=4096)
def _shape_type(shape: str) -> str:
    if is_number(shape):
        return NUMBER
    if is_missing(shape):
        return EMPTY
    if match_stamp(shape):
        return STAMP
    return NUMBER if unit_suffix(shape.replace("O1", "O2").replace("m1", "m3")) else TEXT


def row_types(cells: Sequence[str]) -> str:
    """One letter per cell."""
    return "".join(map(cell_type, cells))


def value_count(types: str) -> int:
    return types.count(NUMBER) + types.count(STAMP)


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator that cuts the most lines into two or more values."""
    rows, purity = {}, {}
    for separator in SEPARATORS:
        cut = (row_types(split(line, separator)) for line in lines if separator in line)
        valued = [
            types for types in cut if value_count(types) + types.count(EMPTY) >= 2 and value_count(types)
        ]
        rows[separator] = sum(1 if value_count(types) >= 2 else 0.01 for types in valued)
        purity[separator] = sum(
            value_count(t) / len(t.replace(EMPTY, "")) for t in valued if value_count(t) >= 2
        )
    if not any(rows.values()):
        return None
    # Commas and spaces also occur inside cells, so the others win whenever they fit.
    strong = max("\t;|", key=rows.__getitem__)
    if rows[strong] > max(rows.values()) / 2:
        return strong
    # A comma before a space is no decimal mark, and the spaces may then be those of a label.
    spaced = sum(bool(re.search(r"\d, -?\d", line)) for line in lines)
    if spaced >= rows[","] > 0.9 * rows[" "]:
        return ","
    return max(", ", key=lambda separator: (purity[separator], rows[separator]))


def join_quoted(lines: list[str]) -> None:
    """Put a quoted cell that spans lines on its first line. The others stay, empty, for the numbering."""
    odd = [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    for first, last in pairwise(odd):
        opens = re.search(r'(?:^|[\t;,|]) ?"(?:[^"]|"")*$', lines[first]) and lines[first].count('"') % 2
        if (
            opens
            and last - first < _QUOTED_LINES
            and re.match(r'(?:[^"]|"")*(?<![\t;,|])"(?:[\t;,|]|$)', lines[last])
        ):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
