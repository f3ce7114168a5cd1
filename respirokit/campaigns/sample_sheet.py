"""The sample sheet: for each file its doses, biomass, date and labels."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from respirokit.data.cells import Cells, Numbers, read_cells, read_dates
from respirokit.data.headings import Heading, parse_heading
from respirokit.data.log import Log, quote
from respirokit.data.numbers import bare, is_missing
from respirokit.data.units import conversion, is_nitrogen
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
# The unit that `analyse` takes. Times stay on the record's own clock.
_UNITS = {"dose": "mg COD/L", "biomass": "mg COD/L", "temperature": "°C"}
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


def _key(heading: Heading) -> str | None:
    return _KEYS.get(heading.words)


def _columns(headings: list[Heading], log: Log) -> dict[str, int]:
    columns: dict[str, int] = {}
    has_file = any(_key(heading) == "file" and heading.words != "record" for heading in headings)
    for i, heading in enumerate(headings):
        key = _key(heading)
        if heading.words == "record" and has_file:
            continue
        if key in columns or (heading.text and heading in headings[:i]):
            raise log.error(f"{quote(heading.text)} repeats an earlier column. Remove or rename one of them.")
        if key:
            columns[key] = i
    for heading in (heading for heading in headings if not _key(heading)):
        name = heading.words
        for key in ("dose", "biomass"):
            if key not in columns and (key in name or get_close_matches(name, [key], cutoff=0.65)):
                log.warnings.append(
                    f"{log.source}: the column {quote(heading.text)} is only a label. "
                    f"If it is the {key}, head it {key}."
                )
    return columns


def _in_usual_unit(values: list[float], key: str, heading: Heading, log: Log) -> list[float]:
    if not (heading.unit and values):
        return values
    target = "mg N/L" if key == "dose" and is_nitrogen(heading.unit) else _UNITS.get(key)
    if target and (found := conversion(heading.unit, target)):
        return [value * found.factor + found.offset for value in values]
    fix = f"Convert it to {target}." if target else "Use the record's time unit and name none."
    raise log.error(f"the unit of {quote(heading.text)} cannot be used. {fix}")


def _row_options(
    cells: list[str], line: int, table: Cells, columns: Mapping[str, int], numbers: Numbers, log: Log
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, i in columns.items():
        cell, heading = cells[i], table.headings[i]
        if key in _NUMBERS:
            values = (numbers.several if key in _LISTS else numbers.one)(cell, heading.text, line)
            if key in ("dose", "biomass", "probe_tau") and any(value <= 0 for value in values):
                raise log.error(
                    f"{heading.text}: {quote(cell)} must be above zero. Correct or empty it.", line
                )
            if values := _in_usual_unit(values, key, heading, log):
                options[key] = values if key in _LISTS else values[0]
        elif is_missing(cell):
            continue
        elif key in _WORDS:
            options[key] = cell.lower() if key == "kind" else cell
        elif key == "substrate":
            options[key] = substrate_of(cell, strict=False)
    if "dose" in options and is_nitrogen(table.headings[columns["dose"]].unit):
        options.setdefault("substrate", "ammonium")
    return options


def _from_labels(
    headings: list[Heading], rows: Mapping[int, list[str]], separator: str, log: Log
) -> dict[int, dict[str, Any]]:
    """By line, the options in columns that may as well be a lab's own labels."""
    found: dict[int, dict[str, Any]] = {line: {} for line in rows}
    for i, heading in enumerate(headings):
        name, cells = heading.words, {line: row[i] for line, row in rows.items() if not is_missing(row[i])}
        own: dict[int, Any] = {}
        if name in _NAMES and all(cell.lower() in _NAMES[name] for cell in cells.values()):
            own = {line: cell.lower() for line, cell in cells.items()}
        elif name in _AMOUNTS:
            numbers, name = Numbers(list(cells.values()), separator, log), _AMOUNTS[name]
            try:
                for line, cell in cells.items():
                    unit = "%" if cell.endswith("%") else heading.unit
                    for value in numbers.one(cell.removesuffix("%"), heading.text, line):
                        own[line] = amount(f"{value!r} {unit}", name)
            except InputError as error:
                own = {}
                log.warnings.append(
                    f"{log.source}: the column {quote(heading.text)} is only a label. {error}"
                )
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
    table = read_cells(path, lambda cell: _key(parse_heading(cell)) == "file", log)
    if table is None:
        raise log.error(
            "is no sample sheet: no column is headed `file`. Head them file, dose, biomass, date."
        )
    columns = _columns(table.headings, log)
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
        dates = read_dates(
            {line: row[at] for line, row in rows.items()}, table.headings[at].text, date_order, log
        )
    used = {i for key, i in columns.items() if key not in ("substrate", "temperature")}
    labelled = {heading.text: i for i, heading in enumerate(table.headings) if heading.text and i not in used}
    further = _from_labels(table.headings, rows, table.separator, log)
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
