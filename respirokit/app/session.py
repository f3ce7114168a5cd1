"""What one browser tab holds: its files, entries and results."""

import asyncio
import itertools
import re
import shutil
import uuid
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from respirokit.app import commands, fields
from respirokit.app.fields import Entries, EntryError, Field, parsed
from respirokit.app.preview import Preview, look
from respirokit.app.wording import named_in
from respirokit.app.work import Analysed, Designed, OwnModel, Request, Source
from respirokit.command_line import written
from respirokit.datasets.simulated import DEMO_FILE, demo
from respirokit.errors import InputError
from respirokit.respirometry.bench import SUBSTRATES
from respirokit.respirometry.fit.candidates import BOOK_MODELS
from respirokit.respirometry.read.vessel_sheet import has_usual_name, is_vessel_sheet

MAX_UPLOAD_BYTES = 50_000_000
SIZE_LIMIT = f"{MAX_UPLOAD_BYTES // 10**6} MB"
MAX_FILES = 50

# A pulse that is found again within this share of the record is the same one.
_SAME_PULSE = 0.02
_serial = itertools.count()


@dataclass(eq=False)
class Pulse:
    """One row of the doses. Its entries stand among the file's, under keys of its own."""

    found_at: float | None = None
    serial: int = field(default_factory=lambda: next(_serial))

    @property
    def time(self) -> Field:
        return Field(f"time {self.serial}", "Added at", fields.number, "click the plot", "{time}")

    @property
    def amount(self) -> Field:
        return Field(f"amount {self.serial}", "Amount", fields.positive, "optional", "mg {basis}/L")


@dataclass(eq=False)
class Upload:
    """A record with the user's entries. `label` names its folders and downloads."""

    source: Source
    label: str
    entries: Entries = field(default_factory=dict)
    note: str = ""
    preview: Preview = field(default_factory=Preview)
    pulses: list[Pulse] = field(default_factory=list)
    own_times: bool = False
    failure: Exception | None = None
    analysed: Analysed | None = None
    shown_pulse: int = 0
    designed: Designed | None = None
    vessel_sheet: Source | None = None
    _ever_found: list[Pulse] = field(default_factory=list)
    _looked_with: object = None
    _looking: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def problem(self) -> Exception | None:
        """What stands in the way of an analysis, or stopped the last one."""
        return self.preview.error or (None if self.pulses else self.preview.no_pulse) or self.failure

    @property
    def needs_input(self) -> bool:
        """Whether an entry can settle the problem. A file without a table is only told to try --skip."""
        problem = self.problem
        return isinstance(problem, EntryError) or bool(set(named_in(str(problem))) - {"skip"})

    def units(self) -> dict[str, str]:
        basis = SUBSTRATES[self.entries.get("substrate") or "cod"][1]
        return {"time": self.preview.found.get("time_unit", ""), "basis": basis}

    async def refresh(self) -> None:
        """Read the file again, if an entry that bears on that has changed."""
        async with self._looking:
            bearing = (*fields.READING, *fields.WINDOW, *fields.RECOGNISING)
            entries = {one.key: self.entries.get(one.key, "") for one in bearing}
            if self._looked_with != (wanted := (self.source, entries, self.vessel_sheet)):
                sheet = self.vessel_sheet.path if self.vessel_sheet else None
                self.preview = await asyncio.to_thread(
                    look, self.source.path, self.name, entries, self.preview, sheet
                )
                self._looked_with = wanted
                if not self.own_times:
                    self.find_pulses()

    def find_pulses(self) -> None:
        """Take the preview's pulses. One that was there before keeps its amount."""
        times, record = self.preview.pulses, self.preview.record
        self.own_times = False
        if times is None or record is None:
            return
        reach = _SAME_PULSE * (record.time[-1] - record.time[0])
        earlier = [p for p in dict.fromkeys([*self.pulses, *self._ever_found]) if p.found_at is not None]
        self._ever_found, self.pulses = list(earlier), []
        for time in times:
            distances = {pulse: abs((pulse.found_at or 0.0) - time) for pulse in earlier}
            nearest = min(distances, key=distances.__getitem__, default=None)
            pulse = nearest if nearest and distances[nearest] <= reach else Pulse()
            earlier = [other for other in earlier if other is not pulse]
            pulse.found_at, self.entries[pulse.time.key] = time, self.preview.rounded(time)
            self.pulses.append(pulse)

    def move_pulse(self, pulse: Pulse, time: float) -> None:
        self.entries[pulse.time.key], self.own_times = self.preview.rounded(time), True

    def remove_pulse(self, pulse: Pulse) -> None:
        self.pulses.remove(pulse)
        # Taking back a row that never got a time changes nothing.
        self.own_times |= bool(self.entries.get(pulse.time.key))

    def pulse_times(self) -> Iterator[tuple[int, Pulse, float]]:
        """The number, row and time of each dose that has a usable one."""
        for number, pulse in enumerate(self.pulses, start=1):
            try:
                yield number, pulse, fields.number(self.entries.get(pulse.time.key, "").strip())
            except InputError:
                continue

    def dose_fields(self) -> list[Field]:
        return [one for pulse in self.pulses for one in (pulse.time, pulse.amount)]

    def keywords(self) -> dict[str, Any]:
        """Those of `analyse` that belong to this file."""
        if self.preview.error:
            raise self.preview.error
        own = (*fields.READING, *fields.TEST, *fields.SLUDGE, *fields.RESPIROMETER, fields.YIELD)
        values = parsed([*own, *self.dose_fields()], self.entries)
        keywords = {one.key: values[one.key] for one in own if one.key in values}
        if known := {name: keywords.pop(name) for name in ("kLa", "Y_H") if name in keywords}:
            keywords["known"] = known
        if self.preview.window:
            keywords["window"] = self.preview.window
        return keywords | self._doses(values)

    def _doses(self, values: dict[str, Any]) -> dict[str, Any]:
        if not (self.pulses or self.preview.takes_doses):
            return {}
        if not self.pulses:
            raise self.preview.no_pulse or InputError(f"{self.name}: has no dose. Mark one with --pulse.")
        missing = {p.time.key: "Enter the time." for p in self.pulses if p.time.key not in values}
        if has_amounts := any(p.amount.key in values for p in self.pulses):
            lacking = [p.amount.key for p in self.pulses if p.amount.key not in values]
            missing |= dict.fromkeys(lacking, "Give all amounts, or none.")
        if missing:
            raise EntryError(missing)
        pulses = sorted(self.pulses, key=lambda pulse: values[pulse.time.key])
        for first, second in itertools.pairwise(pulses):
            if values[first.time.key] == values[second.time.key]:
                raise EntryError({second.time.key: "Another dose has this time."})
        found = {"pulses": [values[p.time.key] for p in pulses]} if self.own_times else {}
        return found | ({"dose": [values[p.amount.key] for p in pulses]} if has_amounts else {})


class Session:
    """`entries` and `models` hold for every file."""

    def __init__(self, parent: Path) -> None:
        self.folder = parent / uuid.uuid4().hex
        self.folder.mkdir()
        self.uploads: list[Upload] = []
        self.current: Upload | None = None
        self.entries: Entries = {}
        self.models = set(BOOK_MODELS)
        self.own_models: dict[str, OwnModel] = {}
        self.vessel_sheet: Source | None = None

    def keep(self, name: str, content: bytes) -> Source:
        """Store a file. The user's name for it never becomes part of a path."""
        name = re.sub(r"[\x00-\x1f\x7f-\x9f/\\]", "_", name).strip() or "record"
        if len(content) > MAX_UPLOAD_BYTES:
            raise InputError(too_large(name))
        source = Source(name, self.folder / uuid.uuid4().hex)
        try:
            source.path.write_bytes(content)
        except OSError as error:
            raise InputError(f"{name}: cannot be stored ({error.strerror}). Free some disk space.") from None
        return source

    def add(self, name: str, content: bytes) -> Upload:
        """The same file again changes nothing, and a repaired one takes the place of the broken one."""
        source = self.keep(name, content)
        namesake = next((upload for upload in self.uploads if upload.name == source.name), None)
        if namesake and namesake.source.path.read_bytes() == content:
            source.path.unlink()
            return namesake
        if namesake and namesake.preview.error and not (namesake.needs_input or namesake.analysed):
            namesake.source = source
            return namesake
        if len(self.uploads) >= MAX_FILES:
            source.path.unlink()
            raise InputError(
                f"{source.name}: the page takes {MAX_FILES} files. Remove some, or analyse a whole folder "
                "with: respirokit analyse FOLDER"
            )
        path = PurePosixPath(source.name)
        name = _unused(path.stem, path.suffix, {upload.name.casefold() for upload in self.uploads})
        label = _unused(commands.stem(name), "", {upload.label.casefold() for upload in self.uploads})
        self.uploads.append(
            upload := Upload(Source(name, source.path), label, vessel_sheet=self.vessel_sheet)
        )
        if name != source.name:
            upload.note = f"Another file is already named {source.name}, so this one is {name} here."
        self.uploads.sort(key=lambda upload: re.sub(r"\d+", lambda m: m[0].zfill(20), upload.name.casefold()))
        return upload

    async def add_vessel_sheet(self, name: str, content: bytes) -> bool:
        """Whether the file is one. It then holds for every file of several vessels."""
        if not has_usual_name(name):
            return False
        stored = self.keep(name, content).path
        (folder := stored.with_suffix(".sheet")).mkdir()
        # Results name the sheet by its file, and a usual name is safe in a path.
        if not is_vessel_sheet(path := stored.rename(folder / name)):
            return False
        self.vessel_sheet = Source(name, path)
        for upload in list(self.uploads):
            upload.vessel_sheet = self.vessel_sheet
            await upload.refresh()
        return True

    async def add_example(self) -> Upload:
        example, upload = demo(), self.add(DEMO_FILE.name, DEMO_FILE.read_bytes())
        await upload.refresh()
        if not upload.entries.get("biomass"):
            upload.note = f"{example.credit} Its dose and biomass are filled in."
            upload.entries["biomass"] = written(example.biomass or 0)
            for pulse, dose in zip(upload.pulses, example.doses, strict=False):
                upload.entries[pulse.amount.key] = written(dose)
        return upload

    def remove(self, upload: Upload) -> None:
        self.uploads.remove(upload)
        upload.source.path.unlink(missing_ok=True)
        if self.current is upload:
            self.current = self.uploads[0] if self.uploads else None

    def request(self, upload: Upload) -> Request:
        keywords = upload.keywords() | parsed(fields.FITTING, self.entries)
        keywords["models"] = [name for name in (*fields.MODELS, *self.own_models) if name in self.models]
        own = tuple(model for name, model in self.own_models.items() if name in self.models)
        run = upload.preview.run
        assert run is not None
        sheet = upload.vessel_sheet if run.liveliest.record.vessel else None
        keywords |= {"vessels": sheet.name} if sheet else {}
        return Request(upload.source, upload.label, keywords, own, run, sheet)

    def is_up_to_date(self, upload: Upload) -> bool:
        """Whether the result is that of the present entries."""
        try:
            return upload.analysed is not None and upload.analysed.request == self.request(upload)
        except InputError:
            return False

    def limits(self, upload: Upload) -> dict[str, Any]:
        """The options of `respirokit design`. They are kept with the file, since they are in its units."""
        several = upload.analysed and len(upload.analysed.result.respirograms) > 1
        pulse = {"pulse": upload.shown_pulse + 1} if several else {}
        return pulse | parsed(fields.LIMITS, upload.entries) | parsed(fields.BENCH, self.entries)

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def too_large(name: str) -> str:
    return (
        f"{name}: larger than the limit of {SIZE_LIMIT}. Export only the period and the columns that you "
        "need, or use the command line: respirokit analyse FILE"
    )


def _unused(stem: str, suffix: str, taken: Container[str]) -> str:
    names = (f"{stem}{f'-{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
    return next(name for name in names if name.casefold() not in taken)
