"""`analyse`: from records to fitted, compared models."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from respirokit.data.reader import read
from respirokit.data.record import Record
from respirokit.errors import InputError, RespirokitError, unknown_name
from respirokit.files import PathLike
from respirokit.identify.noise_families import check_name
from respirokit.identify.problem import NoiseChoice
from respirokit.model.model import Model
from respirokit.parallel import spread
from respirokit.respirometry.answer.biology import SUBSTRATES
from respirokit.respirometry.choose.judging import fit_pulse
from respirokit.respirometry.curves.pulses import find_onsets, given_onsets, windows
from respirokit.respirometry.fit.candidates import BOOK_MODELS, load_candidates
from respirokit.respirometry.fit.setup import PulseSetup, Settings
from respirokit.respirometry.read.trace import prepare
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import Grid, Result


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """One Respirogram per record and pulse. `options` are those of the call."""

    respirograms: tuple[Respirogram, ...]
    notes: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        files = {r.file for r in self.respirograms}
        if len(set(map(os.path.basename, files))) == len(files):
            labelled = (
                r if r.label else replace(r, label=os.path.basename(r.file)) for r in self.respirograms
            )
            object.__setattr__(self, "respirograms", tuple(labelled))

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        if len(self.respirograms) == 1:
            return (*self.notes, *self.respirograms[0].warnings)
        return (*self.notes, *(f"{r.title()}: {text}" for r in self.respirograms for text in r.warnings))

    def _overview(self) -> Grid:
        rows = [
            [
                r.label or r.file,
                r.start,
                r.selected or "none fits",
                r.verdict.evidence,
                "yes" if r.own_warnings() else "",
            ]
            for r in self.respirograms
        ]
        return Grid(["file", "dose at", "model", "evidence", "warnings"], rows, "Overview")

    def title(self) -> str:
        files = list(dict.fromkeys(r.label or r.file for r in self.respirograms))
        if len(self.respirograms) == 1:
            return self.respirograms[0].title()
        return files[0] if len(files) == 1 else f"{len(files)} records"

    def summary(self) -> list[str | Grid]:
        blocks = [block for r in self.respirograms for block in r.summary()]
        return blocks if len(self.respirograms) == 1 else [*blocks, self._overview()]

    def own_summary(self) -> list[str | Grid]:
        if len(self.respirograms) == 1:
            return self.respirograms[0].own_summary()
        chosen = [r.selected or "no model" for r in self.respirograms]
        tally = ", ".join(f"{name} for {chosen.count(name)}" for name in dict.fromkeys(chosen))
        return [f"{len(chosen)} pulses. Chosen: {tally}.", self._overview()]

    def own_warnings(self) -> tuple[str, ...]:
        return (*self.notes, *(self.respirograms[0].own_warnings() if len(self.respirograms) == 1 else ()))

    def parts(self) -> Sequence[tuple[str, Result]]:
        alone = len(self.respirograms) == 1
        own = self.respirograms[0].parts() if alone else [(r.title(), r) for r in self.respirograms]
        return [*own, *(self._recommendations if self.options.get("recommend", True) else ())]

    @cached_property
    def _recommendations(self) -> list[tuple[str, Result]]:
        """For each record, the next experiment after its largest pulse."""
        from respirokit.identify.refusal import Refusal
        from respirokit.respirometry.design.next_experiment import next_experiment

        found: list[tuple[str, Result]] = []
        for file in dict.fromkeys(r.file for r in self.respirograms):
            pulse = max((r for r in self.respirograms if r.file == file), key=lambda r: r.oxygen_used)
            title = "The next experiment" + f", after {pulse.title()}" * (len(self.respirograms) > 1)
            try:
                found.append((title, next_experiment(pulse, seed=self.options.get("seed", 0))))
            except RespirokitError as error:
                found.append((title, Refusal("the next experiment", str(error))))
        return found

    def columns(self) -> Mapping[str, Any]:
        tables = [r.columns() for r in self.respirograms]
        return {key: [cell for table in tables for cell in table[key]] for key in tables[0]}

    def to_dict(self) -> dict[str, Any]:
        units = {r.time_unit for r in self.respirograms}
        return {
            "respirograms": [r.to_dict() for r in self.respirograms],
            "time_unit": units.pop() if len(units) == 1 else None,
        }

    def to_stored(self) -> dict[str, Any]:
        from respirokit.respirometry.stored import store_analysis

        return store_analysis(self)


def analyse(
    records: Record | PathLike | Sequence[Record | PathLike],
    *,
    kind: str | None = None,
    dose: float | Sequence[float] | None = None,
    biomass: float | None = None,
    substrate: str = "cod",
    models: Sequence[Model | PathLike] = BOOK_MODELS,
    noise: NoiseChoice = "auto",
    pulses: Sequence[float] | None = None,
    window: tuple[float, float] | None = None,
    joint: bool = False,
    lag: bool | None = None,
    drift: bool | None = None,
    probe_tau: float | None = None,
    known: Mapping[str, float] | None = None,
    fast: bool = False,
    recommend: bool = True,
    seed: int = 0,
    **reading: Any,
) -> Analysis:
    """Find the pulses of each record, fit the candidate `models` to each, and choose one.

    kind: "do", "our" or "our-ex", where the record does not say.
    dose, biomass: in mg COD/L (mg N/L for `substrate="ammonium"`); one dose, or one per pulse.
    pulses, window: the dose times, if they are not to be found, and the span to use; on the record's clock.
    joint: fit all pulses of a record together, with shared kinetics.
    lag, drift: force the start-up lag, or a linear drift of the baseline, on or off.
    probe_tau: a DO probe's time constant.
    known: parameters to hold, such as {"kLa": 0.25}.
    fast: fit only the two models that the a priori selectors rank first.
    recommend: end the report with the design of the next experiment.
    Further keywords go to `read`.
    """
    items = list(records) if isinstance(records, list | tuple) else [records]
    doses = [] if dose is None else [float(d) for d in np.atleast_1d(dose)]
    _check(items, doses, biomass, probe_tau, substrate, noise)
    settings = Settings(noise, (), biomass, substrate, lag, probe_tau, dict(known or {}), seed, drift)
    notes, work = [], []
    for item in items:
        record = item if isinstance(item, Record) else read(item, kind=kind, **reading)  # type: ignore[arg-type]
        trace = prepare(within(record, window), kind)
        notes += [
            text if len(items) == 1 or trace.source in text else f"{trace.source}: {text}"
            for text in trace.warnings
        ]
        if probe_tau and trace.kind != "do":
            raise InputError(
                f"{trace.source}: --probe-tau applies to DO, but this signal is a rate. Drop it."
            )
        onsets = given_onsets(trace, pulses) if pulses else find_onsets(trace)
        candidates = load_candidates([models] if isinstance(models, str | Model) else models, trace.time_unit)
        work += [(trace, part, candidates) for part in windows(trace, onsets, joint)]

    starts = [onset.time for _, part, _ in work for onset in part.onsets]
    if len(doses) == 1 < len(starts):
        notes.append(
            f"The one dose was applied to all {len(starts)} pulses. Give one per pulse if they differ."
        )
        doses *= len(starts)
    if doses and len(doses) != len(starts):
        raise InputError(
            f"{len(doses)} doses were given, but there are {len(starts)} pulses (at "
            f"{', '.join(f'{time:.4g}' for time in starts)}). "
            "Give one dose per pulse, or their times with --pulse."
        )
    if biomass and not doses:
        notes.append("The biomass gives mu_max only together with the dose. Add --dose.")
    jobs = []
    for trace, part, candidates in work:
        own, doses = doses[: len(part.onsets)], doses[len(part.onsets) :]
        jobs.append((PulseSetup(trace, part, replace(settings, doses=tuple(own)), bool(pulses)), candidates))
    respirograms = list(spread(partial(fit_pulse, fast), jobs, "Fitting pulses", None if jobs[1:] else 1))
    for name in settings.known:
        names = {p for r in respirograms for fit in r.fits.values() for p in fit.problem.model.parameters}
        if name not in names:
            raise unknown_name("parameter", name, sorted(names), "--fix")
    options = {
        "kind": kind, "dose": dose, "biomass": biomass, "substrate": substrate, "pulses": pulses,
        "window": window, "joint": joint, "lag": lag, "drift": drift, "probe_tau": probe_tau, "known": known,
        "fast": fast, "recommend": recommend, "seed": seed, **reading,
    }  # fmt: skip
    return Analysis(tuple(respirograms), tuple(notes), options)


def _check(
    items: Sequence[object],
    doses: Sequence[float],
    biomass: float | None,
    probe_tau: float | None,
    substrate: str,
    noise: NoiseChoice,
) -> None:
    if not items or not all(isinstance(item, Record | str) or hasattr(item, "__fspath__") for item in items):
        raise InputError("analyse takes file paths or Records, as in Record(time, values, 'min', kind='do').")
    for folder in (item for item in items if not isinstance(item, Record) and os.path.isdir(item)):  # type: ignore[arg-type]
        raise InputError(f"{folder} is a folder. Analyse its files with campaign().")
    for name, value in (*(("dose", d) for d in doses), ("biomass", biomass), ("probe-tau", probe_tau)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} must be a positive number, not {value:g}.")
    if substrate not in SUBSTRATES:
        raise unknown_name("substrate", substrate, SUBSTRATES)
    if isinstance(noise, str):
        check_name(noise)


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
