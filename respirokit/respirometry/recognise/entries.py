"""From a run's records to its entries: the windows to fit, each with its test, its dose and its blank."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from respirokit.data.record import Record
from respirokit.errors import InputError
from respirokit.respirometry.bench import Given
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.curves.switching import switching
from respirokit.respirometry.instruments import Instrument
from respirokit.respirometry.read.lookalikes import lookalike, refusal
from respirokit.respirometry.read.runs import Run, Vessel
from respirokit.respirometry.read.trace import Trace, kind_of, prepare
from respirokit.respirometry.recognise.recognition import Recognition, recognise, recognise_instrument
from respirokit.results import Array


@dataclass(frozen=True)
class Asked:
    """What the user overrules. `served` are the tests of the models that were named."""

    kind: str | None = None
    instrument: str | None = None
    test: str | None = None
    pulses: Sequence[float] | None = None
    window: tuple[float, float] | None = None
    joint: bool = False
    served: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class Entry:
    """`blanks` has a row for each blank: how far it lies from their mean, at each time of the trace."""

    recognition: Recognition
    window: Window
    blanks: Array | None = None
    vessel: str = ""
    group: str = ""
    remarks: tuple[str, ...] = ()
    own_dose: float | None = None

    @property
    def dose_count(self) -> int:
        """How many of the user's doses belong to it."""
        test = self.recognition.test
        return 0 if test.slow or test.phased or self.own_dose else len(self.window.onsets)

    def with_doses(self, doses: Sequence[float]) -> "Entry":
        clues = self.recognition.clues
        own = (self.own_dose,) * len(self.window.onsets) if self.own_dose else tuple(doses)
        clues = replace(clues, bench=replace(clues.bench, doses=own))
        return replace(self, recognition=replace(self.recognition, clues=clues))


def within(record: Record, window: tuple[float, float] | None) -> Record:
    if window is None:
        return record
    inside = (record.time >= window[0]) & (record.time <= window[1])
    if inside.sum() < 2:
        raise InputError(
            f"{record.source or 'the record'}: --window {window[0]:g} {window[1]:g} holds no data. "
            f"The record runs from {record.time[0]:g} to {record.time[-1]:g} {record.time_unit}."
        )
    return replace(record, time=record.time[inside], values=record.values[inside])


def entries_of(run: Run, given: Given, asked: Asked, doses: Sequence[float]) -> tuple[list[Entry], list[str]]:
    """The entries and warnings. `doses` are those that no earlier run has taken, or the one for all."""
    leader, notes = within(run.liveliest.record, asked.window), list(run.notes)
    declared = asked.instrument or asked.pulses or given.bench.sample_share
    if not declared and (what := lookalike(replace(leader, kind=asked.kind or leader.kind))):
        raise refusal(leader.source or "the record", what)
    # All vessels of a run log the same, though a blank hardly shows it.
    kind = asked.kind or (kind_of(leader, notes) if leader.vessel else None)

    def trace_of(vessel: Vessel) -> Trace:
        row = run.liveliest.row.bench | vessel.row.bench if vessel.row.blank else vessel.row.bench
        return prepare(within(vessel.record, asked.window), kind, given.for_record(leader.time_unit, row))

    first = trace_of(run.liveliest)
    instrument = recognise_instrument(first, given.for_record(leader.time_unit, {}), asked.instrument)
    general = replace(given.for_record(leader.time_unit, run.liveliest.row.bench), doses=tuple(doses))
    lead = recognise(first, general, instrument, asked.test, asked.served, asked.pulses)
    blanks = [(vessel, _flat_or(vessel, first, trace_of)) for vessel in run.blanks]
    entries: list[Entry] = []
    said: dict[str, list[str]] = {}
    for vessel in run.vessels:
        own_dose, taken = vessel.row.bench.get("dose"), sum(entry.dose_count for entry in entries)
        bench = given.for_record(leader.time_unit, vessel.row.bench)
        bench = replace(bench, doses=(own_dose,) if own_dose else tuple(doses[taken:] or doses))
        try:
            trace = first if vessel is run.liveliest else trace_of(vessel)
            # The kind of run is the same for all, but a pulse in one vessel may be of another substrate.
            same = (
                lead
                if lead.test.phased or lead.test.slow or (vessel is run.liveliest and bench == general)
                else None
            )
            found = recognise(trace, bench, instrument, asked.test, asked.served, asked.pulses, same)
            windows = found.test.windows(found.clues, asked.joint)
            found, deviations = _less_blanks(found, blanks)
        except InputError as error:
            if vessel is run.liveliest:
                raise
            notes.append(f"Vessel {vessel.record.vessel} was left out. {error}")
            continue
        for text in found.clues.trace.warnings:
            said.setdefault(text, []).append(vessel.record.vessel)
        repeated = found.test.phased and len(windows) > 1 and (vessel.record.vessel or "all stretches")
        group = vessel.row.group or repeated or ""
        entries += [
            Entry(found, w, deviations, vessel.record.vessel, group, run.remarks, own_dose) for w in windows
        ]
    notes += [
        text if len(names) == len(run.vessels) else f"Vessel {', '.join(names)}: {text}"
        for text, names in said.items()
    ]
    return entries, notes


def _flat_or(vessel: Vessel, like: Trace, trace_of: Callable[[Vessel], Trace]) -> Trace:
    """A blank may well be flat, which no other record may."""
    record = vessel.record
    if np.ptp(record.values):
        return trace_of(vessel)
    return replace(
        like,
        time=record.time,
        values=np.zeros(record.time.size),
        suspect=np.zeros(record.time.size, dtype=bool),
    )


def _less_blanks(
    found: Recognition, blanks: Sequence[tuple[Vessel, Trace]]
) -> tuple[Recognition, Array | None]:
    if not blanks:
        return found, None
    trace, inoculum = found.clues.trace, found.clues.bench.inoculum
    instrument: Instrument = found.instrument
    switched = trace.kind == "do" and instrument.sees_endogenous and switching(trace).times
    if trace.kind != blanks[0][1].kind or (switched and not found.test.phased):
        raise InputError(
            f"{trace.source}: a blank's air is switched at other times, so its record cannot be taken off. "
            "Analyse the blank as a vessel of its own, or use --test activity."
        )
    for vessel, blank in blanks:
        if blank.time[-1] < trace.time[-1] - 0.02 * np.ptp(trace.time):
            raise InputError(
                f"{trace.source}: the blank {vessel.record.vessel} ends at {blank.time[-1]:g} "
                f"{trace.time_unit}, before the other vessels. End all there with --window, or name other "
                "blanks with --blank."
            )
    scales = [
        inoculum / vessel.row.bench.get("inoculum", inoculum) if inoculum else 1.0 for vessel, _ in blanks
    ]
    curves = np.array([instrument.background(blank, trace.time) for _, blank in blanks]) * np.c_[scales]
    net = replace(trace, values=trace.values - curves.mean(axis=0))
    return replace(found, clues=replace(found.clues, trace=net)), curves - curves.mean(axis=0)
