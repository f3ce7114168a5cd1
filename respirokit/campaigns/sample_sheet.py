"""The sample sheet: for each file its doses, biomass, date and labels."""

import datetime as dt
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from respirokit.data.cells import Cells, Numbers, read_cells, read_dates
from respirokit.data.headings import parse_heading
from respirokit.data.log import Log, quote
from respirokit.data.numbers import bare, is_missing
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.respirometry.bench import amount, substrate_of
from respirokit.respirometry.instruments import INSTRUMENTS
from respirokit.respirometry.lab_tests import TESTS

_SPELLINGS = {
    "file": "file|files|filename|file name|data file|path|record",
    "dose": "dose|doses",
    "biomass": "biomass|active biomass",
    "pulses": "pulses|pulse time|pulse times|dose time|dose times",
    "probe_tau": "probe tau",
    "temperature": "temperature",
    "date": "date|sampling date|sample date",
    "substrate": "substrate",
    "kind": "kind",
    "signal": "signal",
    "time_unit": "time unit",
    "sheet": "sheet",
}
_KEYS = {spelling: key for key, spellings in _SPELLINGS.items() for spelling in spellings.split("|")}
_LISTS = ("dose", "pulses")
_NUMBERS = (*_LISTS, "biomass", "probe_tau", "temperature")
_WORDS = ("kind", "signal", "time_unit", "sheet")
_CONCENTRATION = re.compile(r"(mg|g|kg)(?:cod|o2|n|nh4-?n)?(?:(?:/|per)?(l|m3|dm3)|(l|m)-[13])(?:cod|n)?")
_GRAMS = {"mg": 1e-3, "g": 1.0, "kg": 1e3}
# Columns that stay labels too, and are only that where their cells do not fit.
_AMOUNTS = {"sample share": "sample_share", "sample cod": "sample_cod", "vss": "vss", "mlvss": "vss"}
_NAMES: dict[str, Collection[str]] = {"test": TESTS, "instrument": INSTRUMENTS}


@dataclass
class Sample:
    """What the sheet says of one file: keywords for `analyse`, and the labels of each of its rows."""

    file: str
    place: str
    options: dict[str, Any] = field(default_factory=dict)
    date: dt.datetime | None = None
    labels: list[dict[str, str]] = field(default_factory=list)


def _parts(heading: str) -> tuple[str, str]:
    """The name in lower case, and the unit that follows it."""
    text = heading.casefold().replace("_", " ").strip("#' ")
    found = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]]|(?:,| in| /)? ([mk]?g\b.*))", text, re.DOTALL)
    name, unit = (found[1], found[2] or found[3] or "") if found else (text, "")
    return " ".join(name.replace("-", " ").split()), unit.strip()


def _key(heading: str) -> str | None:
    return _KEYS.get(_parts(heading)[0])


def _columns(header: list[str], log: Log) -> dict[str, int]:
    columns: dict[str, int] = {}
    has_file = any(_key(heading) == "file" and _parts(heading)[0] != "record" for heading in header)
    for i, heading in enumerate(header):
        key, name = _key(heading), _parts(heading)[0]
        if name == "record" and has_file:
            continue
        if key in columns or (heading and heading in header[:i]):
            raise log.error(f"{quote(heading)} repeats an earlier column. Remove or rename one of them.")
        if key:
            columns[key] = i
    for heading in (heading for heading in header if not _key(heading)):
        name = _parts(heading)[0]
        for key in ("dose", "biomass"):
            if key not in columns and (key in name or get_close_matches(name, [key], cutoff=0.65)):
                log.warnings.append(
                    f"{log.source}: the column {quote(heading)} is only a label. "
                    f"If it is the {key}, head it {key}."
                )
    return columns


def _factor(key: str, heading: str, log: Log) -> float:
    """From the unit in a heading to the one that `analyse` takes."""
    unit = _parts(heading)[1]
    spelling = re.sub(r"[\s.·*^]", "", unit).translate(str.maketrans("³¹⁻₂₄", "31-24"))
    if not unit or (key == "temperature" and spelling in ("°c", "c", "degc", "ºc", "℃")):
        return 1.0
    if key in ("dose", "biomass") and (found := _CONCENTRATION.fullmatch(spelling)):
        return _GRAMS[found[1]] * (1.0 if (found[2] or found[3]).startswith("m") else 1000.0)
    expected = {"dose": "mg COD/L (or mg N/L)", "biomass": "mg COD/L", "temperature": "°C"}
    fix = (
        f"Convert it to {expected[key]}." if key in expected else "Use the record's time unit and name none."
    )
    raise log.error(f"the unit of {quote(heading)} cannot be used. {fix}")


def _row_options(
    cells: list[str], line: int, table: Cells, columns: Mapping[str, int], numbers: Numbers, log: Log
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, i in columns.items():
        cell, heading = cells[i], table.header[i]
        if key in _NUMBERS:
            values = (numbers.several if key in _LISTS else numbers.one)(cell, heading, line)
            if key in ("dose", "biomass", "probe_tau") and any(value <= 0 for value in values):
                raise log.error(f"{heading}: {quote(cell)} must be above zero. Correct or empty it.", line)
            if values := [value * _factor(key, heading, log) for value in values]:
                options[key] = values if key in _LISTS else values[0]
        elif is_missing(cell):
            continue
        elif key in _WORDS:
            options[key] = cell.lower() if key == "kind" else cell
        elif key == "substrate":
            options[key] = substrate_of(cell, strict=False)
    if "dose" in options and re.search(r"g ?(nh4-?)?n\b", _parts(table.header[columns["dose"]])[1]):
        options.setdefault("substrate", "ammonium")
    return options


def _from_labels(
    header: list[str], rows: Mapping[int, list[str]], separator: str, log: Log
) -> dict[int, dict[str, Any]]:
    """By line, the options in columns that may as well be a lab's own labels."""
    found: dict[int, dict[str, Any]] = {line: {} for line in rows}
    for i, heading in enumerate(header):
        name, cells = (
            _parts(heading)[0],
            {line: row[i] for line, row in rows.items() if not is_missing(row[i])},
        )
        own: dict[int, Any] = {}
        if name in _NAMES and all(cell.lower() in _NAMES[name] for cell in cells.values()):
            own = {line: cell.lower() for line, cell in cells.items()}
        elif name in _AMOUNTS:
            numbers, name = Numbers(list(cells.values()), separator, log), _AMOUNTS[name]
            try:
                for line, cell in cells.items():
                    unit = "%" if cell.endswith("%") else parse_heading(heading).unit
                    for value in numbers.one(cell.removesuffix("%"), heading, line):
                        own[line] = amount(f"{value!r} {unit}", name)
            except InputError as error:
                own = {}
                log.warnings.append(f"{log.source}: the column {quote(heading)} is only a label. {error}")
        for line, value in own.items():
            found[line][name] = value
    return found


def _add(sample: Sample, options: dict[str, Any], line: int, log: Log) -> None:
    """A further row of a file is a further pulse."""
    for key in _LISTS:
        if sample.labels and (key in options) != (key in sample.options):
            raise log.error(f"{key} is given for only some pulses of {sample.file}. Give all or none.", line)
    for key, value in options.items():
        if key in _LISTS:
            sample.options[key] = [*sample.options.get(key, []), *value]
        elif sample.options.setdefault(key, value) != value:
            raise log.error(
                f"{sample.file} has {key} {value} here, but {sample.options[key]} in an earlier row. "
                "A file has one value: correct it, or split the file.",
                line,
            )


def _in_time_order(sample: Sample) -> Sample:
    """`analyse` numbers the pulses by time, so their doses and labels must follow that order."""
    times = sample.options.get("pulses", [])
    order = sorted(range(len(times)), key=times.__getitem__)
    for items in (sample.options.get("dose", []), sample.labels, times):
        if len(items) == len(order):
            items[:] = [items[i] for i in order]
    return sample


def read_samples(path: PathLike, date_order: str | None = None) -> tuple[list[Sample], list[str]]:
    """The samples in the order of the sheet, and warnings."""
    log = Log(os.fspath(path))
    table = read_cells(path, lambda cell: _key(cell) == "file", log)
    if table is None:
        raise log.error(
            "is no sample sheet: no column is headed `file`. Head them file, dose, biomass, date."
        )
    columns = _columns(table.header, log)
    rows = {
        line: cells
        for line, cells in table.rows.items()
        if not (cells[0].startswith("#") and not any(cells[1:]))
    }
    if not rows:
        raise log.error("has headings but no samples. Add a row for each file.")
    numeric = [row[i] for row in rows.values() for key, i in columns.items() if key in _NUMBERS]
    numbers, dates = Numbers(numeric, table.separator, log), {}
    if (at := columns.get("date")) is not None:
        dates = read_dates({line: row[at] for line, row in rows.items()}, table.header[at], date_order, log)
    used = {i for key, i in columns.items() if key not in ("substrate", "temperature")}
    labelled = {heading: i for i, heading in enumerate(table.header) if heading and i not in used}
    further = _from_labels(table.header, rows, table.separator, log)
    samples: dict[str, Sample] = {}
    for line, cells in rows.items():
        name = cells[columns["file"]]
        if not bare(name):
            raise log.error("names no file. Repeat the file's name in each of its rows.", line)
        sample = samples.setdefault(name, Sample(name, f"{log.source}, {log.row_word} {line}"))
        _add(sample, _row_options(cells, line, table, columns, numbers, log) | further[line], line, log)
        sample.date = sample.date or dates.get(line)
        sample.labels.append({heading: cells[i] for heading, i in labelled.items()})
    return list(map(_in_time_order, samples.values())), log.warnings
