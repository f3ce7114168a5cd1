"""A first look at a file: its columns, its record and its pulses, as far as the entries allow."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from respirokit.app.fields import READING, RECOGNISING, WINDOW, EntryError, parsed
from respirokit.app.wording import explained
from respirokit.command_line import written
from respirokit.data.choosing import choose_time, time_candidates
from respirokit.data.column import Column
from respirokit.data.log import Log
from respirokit.data.record import Record
from respirokit.data.table import Table, read_table
from respirokit.data.timeline import TimeOptions
from respirokit.errors import InputError
from respirokit.identify.noise import usual_step
from respirokit.respirometry.bench import Bench, Given
from respirokit.respirometry.read.runs import Run, read_runs
from respirokit.respirometry.read.trace import prepare
from respirokit.respirometry.recognise.entries import Asked, entries_of, within
from respirokit.results import Grid

_ROWS_SHOWN, _COLUMNS_SHOWN, _LONGEST_CELL = 4, 30, 40
_RECOGNISED = ("kind", "instrument", "test")


@dataclass(eq=False)
class Preview:
    """`columns` maps the word that selects a column to its heading; `found` is by the key of a field."""

    columns: dict[str, str] = field(default_factory=dict)
    first_rows: Grid | None = None
    found: dict[str, str] = field(default_factory=dict)
    run: Run | None = None
    read_with: object = None
    warnings: tuple[str, ...] = ()
    window: tuple[float, float] | None = None
    pulses: list[float] | None = None
    error: InputError | None = None
    no_pulse: InputError | None = None
    recognised: str = ""
    takes_doses: bool = True

    @property
    def record(self) -> Record | None:
        """Of several vessels, the one that changes most."""
        return self.run.liveliest.record if self.run else None

    def rounded(self, time: float) -> str:
        """A time on the record, to a tenth of the sampling interval."""
        step = usual_step(self.record.time) if self.record else 0
        return written(round(time, 1 - math.floor(math.log10(step) + 1e-6)) if step > 0 else time)


def look(
    path: Path, name: str, entries: Mapping[str, str], earlier: Preview, sheet: Path | None = None
) -> Preview:
    """A new window does not read the file again: the `earlier` preview lends its record."""
    preview = Preview()
    try:
        reading = parsed(READING, entries)
        if earlier.run and earlier.read_with == (path, reading, sheet):
            run = earlier.run
            preview = Preview(
                earlier.columns, earlier.first_rows, earlier.found | dict.fromkeys(_RECOGNISED, "")
            )
        else:
            _list_columns(preview, path, name, reading)
            run = _read(path, reading, sheet).named(name)
        record = run.liveliest.record
        preview.run, preview.read_with, preview.warnings = run, (path, reading, sheet), record.warnings
        preview.found |= {
            "time_unit": record.time_unit,
            "signal": f"{len(run.vessels) + len(run.blanks)} vessels" if record.vessel else record.name,
            "unit": record.unit or "not given",
        }
        preview.window = _window(record, entries)
        _recognise(preview, run, entries, reading.get("kind"))
    except EntryError as error:
        preview.error = error
    except Exception as error:
        preview.error = InputError(explained(error).replace(str(path), name))
    return preview


def _read(path: Path, reading: Mapping[str, Any], sheet: Path | None) -> Run:
    """The vessel sheet applies only to a file of several vessels."""
    options = {key: value for key, value in reading.items() if key != "blank"}
    (run,) = read_runs([path], reading.get("blank", ()), None, **options)
    if sheet and run.liveliest.record.vessel:
        (run,) = read_runs([path], reading.get("blank", ()), sheet, **options)
    return run


def _recognise(preview: Preview, run: Run, entries: Mapping[str, str], kind: str | None) -> None:
    known: dict[str, Any] = {}
    for one in RECOGNISING:
        with suppress(EntryError):  # Its field says what is wrong.
            known |= parsed([one], entries)
    asked = Asked(kind, known.pop("instrument", None), known.pop("test", None), window=preview.window)
    given, record = Given(Bench(**known), None, {}), run.liveliest.record
    trace = prepare(
        within(record, preview.window), kind, given.for_record(record.time_unit, run.liveliest.row.bench)
    )
    preview.warnings, preview.found["kind"] = (*trace.warnings, *run.notes), trace.kind
    try:
        found = entries_of(replace(run, vessels=(run.liveliest,)), given, asked, ())[0]
    except InputError as error:
        preview.pulses, preview.no_pulse = [], error
        return
    recognition = found[0].recognition
    preview.found |= {"instrument": recognition.instrument.name, "test": recognition.test.name}
    preview.recognised = " ".join([str(recognition), *run.remarks])
    preview.takes_doses = any(entry.dose_count for entry in found)
    preview.pulses = [onset.time for entry in found if entry.dose_count for onset in entry.window.onsets]


def _window(record: Record, entries: Mapping[str, str]) -> tuple[float, float] | None:
    ends = parsed(WINDOW, entries)
    if not ends:
        return None
    start, end = ends.get("start", float(record.time[0])), ends.get("end", float(record.time[-1]))
    if start >= end:
        raise EntryError(dict.fromkeys(ends, "The start must come before the end."))
    return start, end


def _list_columns(preview: Preview, path: Path, name: str, reading: Mapping[str, Any]) -> None:
    """They are wanted most where `read` fails."""
    log = Log(name)
    layout = {key: reading.get(key) for key in ("sheet", "encoding", "decimal", "table")}
    table = read_table(path, log, skip=reading.get("skip", 0), **layout)
    preview.columns = {_word_for(column, table, log): _heading(column) for column in table.columns}
    shown = table.columns[:_COLUMNS_SHOWN]
    cells = [column.text.split("\n", _ROWS_SHOWN)[:_ROWS_SHOWN] for column in shown]
    rows = [list(map(_shortened, row)) for row in zip(*cells, strict=False)]
    preview.first_rows = Grid(list(map(_heading, shown)), rows)
    with suppress(InputError):  # `read` reports it.
        signal = table.find(reading["signal"], "--signal", log) if "signal" in reading else None
        options = TimeOptions(*(reading.get(key) for key in ("time_unit", "date_order", "clock")))
        timeline = choose_time(table, reading.get("time"), time_candidates(table, signal), options, True, log)
        names = " + ".join(column.name for column in timeline.columns)
        preview.found |= {"time": names, "time_unit": timeline.unit or ""}


def _shortened(cell: str) -> str:
    return re.sub(r"([.,]\d{6})\d{2,}$", r"\1…", cell)[:_LONGEST_CELL]


def _heading(column: Column) -> str:
    return column.heading.text or column.name


def _word_for(column: Column, table: Table, log: Log) -> str:
    """Its name, where that is plain and singles it out: the word also goes on the command line."""
    names = [column.name] if column.heading.name and re.fullmatch(r"[A-Za-z][\w .-]*", column.name) else []
    for word in (*names, str(column.number)):
        with suppress(InputError):
            if table.find(word, "", log) is column:
                return word
    return f"column {column.number}"
