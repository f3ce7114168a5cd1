"""The vessel sheet: a row for each vessel of a run, with its group and what was put in it."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from respirokit.data.cells import Numbers, read_cells
from respirokit.data.headings import parse_heading
from respirokit.data.log import Log, quote
from respirokit.data.numbers import bare
from respirokit.data.stacking import VESSEL_WORDS
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.respirometry.bench import UNITS, amount, substrate_of

# A sheet of one of these names beside the record is used without being named.
_USUAL_NAMES = re.compile(r"(?:vessels|bottles|setup)\.(?:csv|tsv|txt|xlsx?)", re.IGNORECASE)
# Each key, and the words of a heading that stand for it.
_HEADINGS = {
    "vessel": rf"(?:(?:{VESSEL_WORDS}|column) ?)?(?:id|no|nr|number|name)?",
    "group": r"group|descr\w*|sample|treatment|content|label",
    "blank": r"(?:is )?blank",
    "substrate": r"substrate",
    "dose": r"dose",
    "biomass": r"(?:active )?biomass",
    "vss": r"(?:ml)?vss",
    "sample_share": r"(?:sample )?share",
    "sample_cod": r"(?:sample )?cod",
    "volume": r"(?:liquid )?volume",
    "headspace": r"head ?space(?: volume)?",
    "substrate_vs": r"(?:(?:m|mass) )?(?:(?:sub|substrate) )?vs(?: (?:sub|substrate|added))?",
    "inoculum": r"(?:(?:m|mass) )?inoc\w*(?: mass)?",
}
_YES = ("1", "x", "yes", "y", "true")


@dataclass(frozen=True)
class Row:
    """`bench` holds fields of a Bench."""

    group: str = ""
    blank: bool = False
    bench: dict[str, Any] = field(default_factory=dict)


def _key(heading: str) -> str | None:
    words = parse_heading(heading).words
    return next((key for key, pattern in _HEADINGS.items() if words and re.fullmatch(pattern, words)), None)


def read_vessel_sheet(path: PathLike) -> tuple[dict[str, Row], list[str]]:
    """The rows by vessel, and warnings."""
    log = Log(os.fspath(path))
    table = read_cells(path, lambda cell: _key(cell) == "vessel", log)
    if table is None:
        raise log.error(
            "is no vessel sheet: no column is headed `vessel` or `id`. Head them vessel, group, ..."
        )
    columns: dict[str, int] = {}
    for i, heading in enumerate(heading.text for heading in table.headings):
        if (key := _key(heading)) is None or key in columns:
            log.warnings += [f"{log.source}: the column {quote(heading)} was not used."] * bool(heading)
        else:
            columns[key] = i
    numeric = [key for key in columns if key in UNITS or key == "dose"]
    numbers = Numbers(
        [row[columns[key]] for row in table.rows.values() for key in numeric], table.separator, log
    )
    rows = {}
    for line, cells in table.rows.items():
        text = {key: bare(cells[i]) for key, i in columns.items()}
        if text["vessel"] in rows or not text["vessel"]:
            raise log.error(f"the vessel {quote(text['vessel'])} needs one row, under its own name.", line)
        bench: dict[str, Any] = (
            {"substrate": substrate_of(text["substrate"], False)} if text.get("substrate") else {}
        )
        empty = False
        for key in numeric:
            heading = table.headings[columns[key]].text
            for value in numbers.one(text[key], heading, line):
                empty |= value == 0 and key in ("substrate_vs", "sample_share", "dose")
                try:
                    given, unit = f"{value!r} {table.headings[columns[key]].unit}", UNITS.get(key, "mg/L")
                    bench |= {key: amount(given, key, unit)} if value else {}
                except InputError as error:
                    raise log.error(f"{quote(heading)}: {str(error).partition(' ')[2]}", line) from None
        group = text.get("group") or text.get("substrate", "")
        rows[text["vessel"]] = Row(group, empty or text.get("blank", "").casefold() in _YES, bench)
    return rows, log.warnings


def has_usual_name(name: str) -> bool:
    return bool(_USUAL_NAMES.fullmatch(name))


def is_vessel_sheet(path: Path) -> bool:
    """Whether it has a usual name, and is no record of that name."""
    try:
        return has_usual_name(path.name) and bool(read_vessel_sheet(path)[0])
    except InputError:
        return False


def sheet_beside(record: str, vessels: Collection[str]) -> Path | None:
    """A vessel sheet in the record's folder, if it has a usual name and lists every one of these vessels."""
    with suppress(OSError):
        for path in sorted(Path(record).parent.iterdir()) if os.path.isfile(record) else ():
            if is_vessel_sheet(path) and read_vessel_sheet(path)[0].keys() >= set(vessels):
                return path
    return None
