"""`analyse`: read, recognise, fit, choose, answer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from respirokit.data.reader import READING_DEFAULTS
from respirokit.data.record import Record
from respirokit.data.saturation import read_as_saturation
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.identify.noise_families import check_name
from respirokit.identify.problem import NoiseChoice
from respirokit.keywords import flag, not_used, require_known, unused
from respirokit.model.model import Model
from respirokit.parallel import spread
from respirokit.parallel.task import one_blas_thread
from respirokit.respirometry.answer.answers import answer
from respirokit.respirometry.answer.plausibility import implausible
from respirokit.respirometry.answer.stretches import against_the_first
from respirokit.respirometry.answer.unused import unused_options
from respirokit.respirometry.bench import UNITS, Amount, Bench, Given, amount, read_doses
from respirokit.respirometry.choose.cautions import cautions
from respirokit.respirometry.choose.judging import Judgement, judge
from respirokit.respirometry.fit.candidates import Candidate, Offer
from respirokit.respirometry.fit.setup import Setup
from respirokit.respirometry.lab_tests import TESTS, Finding
from respirokit.respirometry.read.runs import Run, read_runs
from respirokit.respirometry.recognise.entries import Asked, Entry, entries_of, within
from respirokit.respirometry.recognise.recognition import check_names
from respirokit.respirometry.respirogram import Respirogram
from respirokit.respirometry.result import Analysis

__all__ = ["Analysis", "analyse", "within"]


def analyse(
    records: Record | Run | PathLike | Sequence[Record | Run | PathLike],
    *,
    kind: str | None = None,
    instrument: str | None = None,
    test: str | None = None,
    dose: Amount | Sequence[Amount] | None = None,
    biomass: Amount | None = None,
    substrate: str = "cod",
    sample_share: Amount | None = None,
    sample_cod: Amount | None = None,
    nitrifying: bool | None = None,
    vss: Amount | None = None,
    volume: Amount | None = None,
    headspace: Amount | None = None,
    substrate_vs: Amount | None = None,
    blank: str | Sequence[str] = (),
    vessels: PathLike | None = None,
    models: Sequence[Model | PathLike] | None = None,
    noise: NoiseChoice = "auto",
    pulses: Sequence[float] | None = None,
    window: tuple[float, float] | None = None,
    joint: bool = False,
    lag: bool | None = None,
    drift: bool | None = None,
    probe_tau: Amount | None = None,
    known: Mapping[str, Amount] | None = None,
    fast: bool = False,
    recommend: bool = True,
    seed: int = 0,
    **reading: Any,
) -> Analysis:
    """Recognise each record's instrument and test, fit that test's models, choose one, and give the answers.

    A quantity is a number in the unit named here, or text with its own unit, as in "2.1 g/L".

    kind: "do", "our", "our-ex" or "cumulative", where the record does not say.
    instrument: aerated, closed, on-off, cumulative or rate, in place of the recognised one.
    test: pulse, wastewater, nitrification, activity, growth, decay or demand, likewise.
    dose: in mg COD/L (mg N/L for `substrate="ammonium"` or "nitrite"); one dose, or one per pulse.
    biomass, vss: the active biomass in mg COD/L and the solids in mg/L, before any sample dilutes them.
    sample_share, sample_cod: a sample's part of the final volume, and its own COD in mg/L.
    nitrifying: whether a wastewater test had nitrification; False if it was inhibited.
    volume, headspace: in L, for a log of pressure or of oxygen in mg or mL.
    substrate_vs: the volatile solids in a methane bottle, in g.
    blank, vessels: the vessels to subtract, and a sheet with a row for each vessel.
    models: library names, files or Models in place of the test's own; "auto" among them keeps those.
    pulses, window: the dose times, if they are not to be found, and the span to use; on the record's clock.
    joint: fit all pulses of a record together, with shared kinetics.
    lag, drift: force the start-up lag, or a linear drift of the baseline, on or off.
    probe_tau: a DO probe's time constant, if it is not to be estimated.
    known: parameters to hold, such as {"kLa": 0.25, "Y_H": 0.67}.
    fast: fit only the two models that the a priori selectors rank first.
    recommend: end the report with the design of the next experiment.
    Further keywords go to `read_vessels`.
    """
    options = {
        key: value for key, value in locals().items() if key not in ("records", "models", "noise", "reading")
    }
    items: list[Any] = list(records) if isinstance(records, list | tuple) else [records]
    _check(items, noise, instrument, test, bool(joint and sample_share))
    doses, substrate = read_doses(dose, substrate)
    amounts: dict[str, Any] = {
        name: amount(options[name], name) for name in UNITS if options.get(name) is not None
    }
    bench = Bench(
        substrate=substrate, nitrifying=nitrifying, noise=noise, lag=lag, drift=drift, seed=seed, **amounts
    )
    given = Given(
        replace(bench, temperature=_degrees(reading.get("temperature"))), probe_tau, dict(known or {})
    )
    offer = Offer.of(models, plain=not (test or instrument or sample_share or sample_cod))
    asked = Asked(kind, instrument, test, pulses, window, joint, offer.served)
    entries: list[Entry] = []
    notes = _unused_reading(items, reading, list(options))
    runs = read_runs(items, blank, vessels, kind=kind, **reading)
    for run in runs:
        own, said = entries_of(
            run, given, asked, doses[sum(entry.dose_count for entry in entries) :] or doses
        )
        source = run.source or "the record"
        notes += [text if len(runs) == 1 or source in text else f"{source}: {text}" for text in said]
        entries += own
        if probe_tau and own[0].recognition.instrument.output != "DO":
            raise InputError(f"{source}: --probe-tau applies to DO, but this signal is not. Drop it.")

    jobs = _with_doses(entries, doses, notes)
    fitted = list(spread(partial(_respirogram, offer, fast), jobs, "Fitting", None if jobs[1:] else 1))
    notes += _check_known(given.known, fitted, jobs, offer)
    # The reader knows only one use of the temperature, and says so where that does not apply.
    unread = f"{flag('temperature')} was not used"
    converted = any(read_as_saturation(run.liveliest.record) for run in runs)
    notes = [text for text in notes if unread not in text]
    notes += unused_options(options | {"substrate": substrate} | ({} if converted else reading), jobs, fitted)
    named = {"models": _as_written(models), "noise": noise if isinstance(noise, str) else None}
    return Analysis(tuple(against_the_first(fitted)), tuple(notes), options | named | reading)


def _as_written(models: Sequence[Model | PathLike] | None) -> list[str] | None:
    """As --models takes them. A Model that came from no file goes by its name."""
    listed = [models] if isinstance(models, str | os.PathLike | Model) else models or []
    return [
        (one.source if os.path.isfile(one.source) else one.name) if isinstance(one, Model) else os.fspath(one)
        for one in listed
    ] or None


def _respirogram(offer: Offer, fast: bool, entry: Entry) -> Respirogram:
    found = entry.recognition
    setup = Setup(found.clues, found.test, entry.window, entry.blanks)
    trace, bench = setup.trace, setup.bench
    with one_blas_thread():
        offered = offer.candidates(setup.test, setup.instrument, bench, trace.time_unit)
        judgement = judge(setup, offered, fast)
        if not found.finding.settled and any(
            "pulse" in judgement.candidates[n].table.tests for n in judgement.outdone[:1]
        ):
            finding = Finding("the models of a pulse fit it better than those of any other test")
            return _respirogram(
                offer, fast, replace(entry, recognition=replace(found, test=TESTS["pulse"], finding=finding))
            )
        return _answered(entry, setup, judgement, () if fast else offered)


def _answered(entry: Entry, setup: Setup, judgement: Judgement, offered: Sequence[Candidate]) -> Respirogram:
    found, trace, bench = entry.recognition, setup.trace, setup.bench
    fitted = {name: judgement.candidates[name] for name in judgement.fits}
    answers, left_out, doubts = answer(setup, judgement)
    tried = [
        candidate.name for candidate in offered if candidate.name not in fitted and setup.can_fit(candidate)
    ]
    dropped = f"Also tried, but not borne out by this record: {', '.join(tried)}." * bool(tried)
    remarks = [str(found), *entry.remarks, fitted[judgement.verdict.best].table.note, dropped]
    result = Respirogram(
        trace.source, trace.kind, trace.time_unit, setup.origin, trace.time[entry.window.rows], setup.values,
        setup.spikes, judgement.fits, judgement.verdict, {name: c.model.free for name, c in fitted.items()},
        bench.dose, bench.biomass, instrument=found.instrument.name, test=found.test.name, answers=answers,
        left_out=left_out, remarks=tuple(filter(None, remarks)), vessel=entry.vessel, group=entry.group,
        bench=bench.as_shown(), candidates={name: c.table for name, c in fitted.items()},
    )  # fmt: skip
    return replace(result, notes=(*implausible(answers, bench), *cautions(result, setup, judgement), *doubts))


def _check(
    items: Sequence[Any],
    noise: NoiseChoice,
    instrument: str | None,
    test: str | None,
    diluted_jointly: bool,
) -> None:
    if not items or not all(
        isinstance(item, Record | Run | str) or hasattr(item, "__fspath__") for item in items
    ):
        raise InputError("analyse takes file paths or Records, as in Record(time, values, 'min', kind='do').")
    for folder in (item for item in items if not isinstance(item, Record | Run) and os.path.isdir(item)):
        raise InputError(f"{folder} is a folder. Analyse its files with campaign().")
    if isinstance(noise, str):
        check_name(noise)
    if diluted_jointly:
        raise InputError(
            "Each sample dilutes the sludge further, so samples cannot share their rates. Drop --joint."
        )
    check_names(instrument, test)


def _unused_reading(items: Sequence[Any], reading: Mapping[str, Any], own: list[str]) -> list[str]:
    """A Record was read already, and a Run with these very options."""
    known, own = READING_DEFAULTS | {"vessel_column": None}, [*own, "models", "noise"]
    if not all(isinstance(item, Record | Run) for item in items):
        require_known(reading, [*own, *known], "analyse")
        return []
    applied = known if any(isinstance(item, Run) for item in items) else ["temperature"]
    left = {name: value for name, value in reading.items() if name not in applied}
    return unused(left, known, "a Record is read already. Give it to `read`", own)


def _degrees(temperature: float | str | None) -> float | None:
    """None where it names a column."""
    try:
        return None if temperature is None else float(str(temperature).replace(",", "."))
    except ValueError:
        return None


def _with_doses(entries: Sequence[Entry], doses: list[float], notes: list[str]) -> list[Entry]:
    starts = [onset.time for entry in entries if entry.dose_count for onset in entry.window.onsets]
    if doses and not starts:
        notes.append(not_used("dose", "the answers of this test do not depend on it"))
        doses = []
    if len(doses) == 1 < len(starts):
        notes.append(
            f"The one dose was applied to all {len(starts)} pulses. Give one per pulse if they differ."
        )
        doses = doses * len(starts)
    if doses and len(doses) != len(starts):
        raise InputError(
            f"{len(doses)} doses were given, but there are {len(starts)} pulses (at "
            f"{', '.join(f'{time:.4g}' for time in starts)}). "
            "Give one dose per pulse, or their times with --pulse."
        )
    dosed = []
    for entry in entries:
        dosed.append(entry.with_doses(doses[: entry.dose_count]))
        doses = doses[entry.dose_count :]
    return dosed


def _check_known(
    known: Mapping[str, Amount], fitted: Sequence[Respirogram], entries: Sequence[Entry], offer: Offer
) -> list[str]:
    """A held value has to be a parameter of something that was offered. Warnings if that was not fitted."""
    names = {name for r in fitted for fit in r.fits.values() for name in fit.problem.model.parameters}
    idle = [name for name in known if name not in {*names, "kLa", "Y_H"}]
    for found in (entry.recognition for entry in entries if known):
        clues = found.clues
        names |= {"kLa", "DO_eq"} if found.instrument.output == "DO" else set()
        for candidate in offer.candidates(found.test, clues.instrument, clues.bench, clues.trace.time_unit):
            names |= {*candidate.model.parameters, *({"Y_H"} & candidate.table.answers.keys())}
    for name in (name for name in known if name not in names):
        raise unknown_name("parameter", name, sorted(names), "--fix")
    return [f"--fix {name} was not used: no fitted model has it." for name in idle]
