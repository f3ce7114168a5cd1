"""A run: the vessels of one file, with their blanks and their groups."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from respirokit.data.choosing import SeveralSignals
from respirokit.data.reader import read
from respirokit.data.record import Record
from respirokit.data.stacking import VESSEL_WORDS
from respirokit.data.vessels import read_vessels
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.respirometry.read.lookalikes import lookalike, refusal
from respirokit.respirometry.read.uptake import is_turned, turned
from respirokit.respirometry.read.vessel_sheet import Row, read_vessel_sheet, sheet_beside

_BLANK = re.compile(r"(?i)(?<![a-z])(?:blanks?|blk|bk|blind\w*|blanco?|blindwert)(?![a-z])")
# A name that ends in a number, as in "cellulose 2". One letter before it is a well, not a group.
_NUMBERED = re.compile(r"(.*?[^\W\d_]{2}.*?|[^\W\d_][ _.-])[ _.#-]*\d{1,2}")
_NO_GROUP = re.compile(rf"(?i)(?:(?:{VESSEL_WORDS}|ch|do|o2?|our|bod|column|sensor|probe|oxygen)\W*)+")


@dataclass(frozen=True)
class Vessel:
    record: Record
    row: Row


@dataclass(frozen=True)
class Run:
    """`notes` are warnings, and `remarks` say what was understood."""

    vessels: tuple[Vessel, ...]
    blanks: tuple[Vessel, ...] = ()
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def source(self) -> str:
        return self.vessels[0].record.source

    @property
    def liveliest(self) -> Vessel:
        """The one that shows best what the instrument is."""
        return max(self.vessels, key=lambda vessel: float(np.ptp(vessel.record.values)))

    def named(self, source: str) -> "Run":
        """Under the name by which the user knows its file."""

        def renamed(record: Record) -> Record:
            warnings = tuple(text.replace(record.source, source) for text in record.warnings)
            return replace(record, source=source, warnings=warnings)

        return self._each(renamed)

    def upright(self, kind: str | None) -> "Run":
        """With uptake above zero. A blank hardly shows its sign, so the liveliest vessel decides for all."""
        return self._each(turned) if is_turned(self.liveliest.record, kind) else self

    def _each(self, change: Callable[[Record], Record]) -> "Run":
        vessels, blanks = (
            tuple(replace(one, record=change(one.record)) for one in own)
            for own in (self.vessels, self.blanks)
        )
        return replace(self, vessels=vessels, blanks=blanks)


def read_runs(
    items: Sequence[Run | Record | PathLike],
    blank: str | Sequence[str],
    vessels: PathLike | None,
    **reading: Any,
) -> list[Run]:
    blanks = [str(name) for name in (blank if isinstance(blank, list | tuple) else [blank])]
    runs: list[Run] = []
    for are_runs, group in groupby(items, lambda item: isinstance(item, Run)):
        if are_runs:
            runs += group  # type: ignore[arg-type]
        else:
            records = (_read_records(item, blanks, **reading) for item in group)  # type: ignore[arg-type]
            runs += _runs_of([record for own in records for record in own], blanks, vessels)
    return [run.upright(reading.get("kind")) for run in runs]


def _read_records(path: Record | PathLike, blanks: Sequence[str], **reading: Any) -> list[Record]:
    """The vessels of a file. Where its signal is in doubt, it may be no respirogram at all."""
    if isinstance(path, Record):
        return [path]
    try:
        return read_vessels(path, also=blanks, **reading)
    except SeveralSignals as error:
        reading.pop("vessel_column", None)
        raise _what_else(path, error, reading) from None


def _what_else(path: PathLike, error: SeveralSignals, reading: Mapping[str, Any]) -> InputError:
    records = []
    for number in error.columns[:6]:
        for assumed in ({}, {"time_unit": "s"}):
            with suppress(InputError):
                records.append(read(path, **{**reading, "signal": number, **assumed}))
                break
    looks = [lookalike(record) for record in records]
    oxygen = [look for look, record in zip(looks, records, strict=True) if record.kind]
    if what := (oxygen[0] if all(oxygen) else None) if oxygen else next(filter(None, looks), None):
        return refusal(os.fspath(path), what, "--signal and --instrument")
    if oxygen:
        return error
    return InputError(
        f"{error} None is named as oxygen and they do not move together as vessels would, so this looks "
        "like a table of different analyses, not a respirogram."
    )


def _runs_of(records: Sequence[Record], blanks: Sequence[str], sheet: PathLike | None) -> Iterator[Run]:
    """Neighbouring records of one source that name their vessels are one run."""
    for _, group in groupby(enumerate(records), lambda item: item[1].source if item[1].vessel else item[0]):
        own = [record for _, record in group]
        if own[0].vessel:
            yield _run(own, blanks, sheet)
        elif blanks or sheet:
            raise InputError(
                f"{own[0].source or 'the record'}: holds one vessel, so --{'blank' if blanks else 'vessels'} "
                "has nothing to name. Put the vessels in one file, side by side or with a column of labels."
            )
        else:
            yield Run((Vessel(own[0], Row()),))


def _run(records: Sequence[Record], blanks: Sequence[str], sheet: PathLike | None) -> Run:
    names, source = [record.vessel for record in records], records[0].source
    remarks: list[str] = []
    notes: list[str] = []
    rows: dict[str, Row] = {}
    if found := sheet or sheet_beside(source, names):
        rows, notes = read_vessel_sheet(found)
        remarks.append(f"The vessels' contents are from {os.path.basename(found)}.")
        for name in (name for name in names if name not in rows):
            raise unknown_name("vessel", name, rows, os.fspath(found))
        if lost := [name for name, row in rows.items() if row.blank and name not in names]:
            notes.append(
                f"{os.path.basename(found)} lists the blank {', '.join(lost)}, which the record lacks."
            )
    folded = {name.casefold(): name for name in names}
    asked = set()
    for name in blanks:
        members = {vessel for vessel, row in rows.items() if row.group == name}
        if not members and name.casefold() not in folded:
            raise unknown_name("vessel", name, names, f"{source}, --blank")
        asked |= members or {folded[name.casefold()]}
    vessels, groups = [], _groups(names)
    for record in records:
        row = rows.get(record.vessel, Row())
        named = bool(_BLANK.search(record.vessel) or _BLANK.search(row.group))
        blank = record.vessel in asked if asked else row.blank or named
        vessels.append(
            Vessel(record, replace(row, group=row.group or groups.get(record.vessel, ""), blank=blank))
        )
    if all(vessel.row.blank for vessel in vessels):
        raise InputError(f"{source}: every vessel is a blank. Name only the true ones with --blank.")
    taken_off = tuple(vessel for vessel in vessels if vessel.row.blank)
    if taken_off:
        listed = ", ".join(vessel.record.vessel for vessel in taken_off)
        remarks.append(f"The answers are net of the blank{'s' * (len(taken_off) > 1)} {listed}.")
    if len(taken_off) == 1:
        notes.append(
            "With one blank, the intervals leave out how much the background varies between vessels."
        )
    return Run(tuple(v for v in vessels if not v.row.blank), taken_off, tuple(notes), tuple(remarks))


def _groups(names: Sequence[str]) -> dict[str, str]:
    """Vessels whose names differ only in a final number are replicates, unless the name just says vessel."""
    stems = {name: found[1].strip(" _.-") for name in names if (found := _NUMBERED.fullmatch(name))}
    counts = Counter(stems.values())
    return {name: stem for name, stem in stems.items() if counts[stem] > 1 and not _NO_GROUP.fullmatch(stem)}
