"""From one window to its Respirogram: the final fits, the verdict and the cautions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from respirokit.identify.fit import Fit
from respirokit.identify.fitting import solve
from respirokit.parallel.task import one_blas_thread
from respirokit.respirometry.answer.biology import derived_quantities
from respirokit.respirometry.choose.cautions import cautions
from respirokit.respirometry.fit.candidates import NESTED, Candidate, relabelled
from respirokit.respirometry.fit.setup import PulseSetup, clipped
from respirokit.respirometry.fit.terms import starting_values
from respirokit.respirometry.respirogram import Respirogram
from respirokit.structure.adequacy import misfit
from respirokit.structure.verdict import compare, plain_residuals

_FRONT_RUNNERS = 2
# A model with idle parameters crawls along a flat valley for ever. Only those still in the running are
# followed to the end, and get profiles.
_ROUGH_BUDGET = 25
_NO_LAG = (
    "The rate rises for longer than a start-up lag lasts, as under growth or inhibition. Offer such models "
    "with --models, or allow a longer lag with --lag."
)
_ALL_LAG = (
    "The rate is still rising when the substrate runs out, so the kinetics cannot be told from the start-up "
    "lag. Use a larger dose, fit all pulses together with --joint, or hold tau with --fix."
)


def fit_pulse(fast: bool, job: tuple[PulseSetup, list[Candidate]]) -> Respirogram:
    setup, candidates = job
    with one_blas_thread():
        return _respirogram(setup, _front_runners(setup, candidates) if fast else candidates)


def _front_runners(setup: PulseSetup, candidates: list[Candidate]) -> list[Candidate]:
    from respirokit.structure.a_priori import a_priori

    offered = [candidate.name for candidate in candidates if candidate.from_book]
    ranking = [name for name in a_priori(setup.features.time, setup.features.our).ranking if name in offered]
    return [c for c in candidates if not c.from_book or c.name in ranking[:_FRONT_RUNNERS]]


def _final_fit(setup: PulseSetup, candidate: Candidate, start: Mapping[str, float], rough: bool) -> Fit:
    problem, settings = setup.problem(candidate, coarse=False), setup.settings
    labelled = candidate.from_book and not settings.known.keys() & candidate.model.parameters.keys()
    values = problem.model.values | dict(start)
    for _ in range(2):
        values = relabelled(candidate.name, values) if labelled else values
        solution = solve(problem, clipped(problem, values), budget=_ROUGH_BUDGET if rough else None)
        values |= dict(zip(problem.names, solution.optimum.x.tolist(), strict=True))
        if not labelled or relabelled(candidate.name, values) == values:
            break
    derived: dict[str, tuple[str, str]] = {}
    notes = setup.warnings.get(candidate.name, [])
    if candidate.from_book:
        dose = settings.doses[0] if settings.doses else None
        derived, notes = derived_quantities(
            values, dose, settings.biomass, settings.substrate, setup.trace.time_unit
        )
    masked: tuple[str, ...] = ()
    if candidate.from_book and "tau" in problem.names and values["tau"] > 0.98 * problem.unknowns["tau"].max:
        short = values["tau"] > 0.6 * setup.features.BOD / setup.features.peak
        masked = tuple(name for name in candidate.model.free if name in problem.names and "BOD" not in name)
        notes = [*notes, _ALL_LAG if short else _NO_LAG]
    return Fit(problem, "ml", solution, derived=derived, notes=tuple(notes), _open=masked)


def _respirogram(setup: PulseSetup, candidates: list[Candidate]) -> Respirogram:
    trace, settings = setup.trace, setup.settings
    # Simple models first: the richer ones start from them.
    starts = starting_values(setup, sorted(candidates, key=lambda c: (not c.from_book, len(c.model.free))))
    fits = {c.name: _final_fit(setup, c, starts[c.name], rough=True) for c in candidates}
    known = {candidate.name for candidate in candidates if candidate.from_library}
    verdict = compare(fits, nested={pair for pair in NESTED if known.issuperset(pair)})
    for candidate in candidates:
        fit = fits[candidate.name]
        if candidate.name not in (verdict.best, *verdict.rivals):
            fits[candidate.name] = replace(fit, _intervals="quadratic")
        elif not all(optimum.finished for optimum in (fit._solution.optimum, *fit._solution.optima)):
            fits[candidate.name] = _final_fit(setup, candidate, fit.values, rough=False)
    found = Respirogram(
        trace.source, trace.kind, trace.time_unit, setup.origin, trace.time[setup.window.rows],
        setup.values, setup.spikes, fits, verdict, {c.name: c.model.free for c in candidates},
        settings.doses[0] if settings.doses else None, settings.biomass,
    )  # fmt: skip
    if trace.kind == "do" or "drift" in found.fit.names:
        # Aeration smooths a misfit away and drift hides the rest, so it is judged on the uptake rate.
        problem = found.fit.problem
        times, fitted = problem.blocks[0].times, problem.observed - plain_residuals(found.fit)
        curve, measured = (found.exogenous(times, values)[1] for values in (fitted, problem.observed))
        found = replace(
            found,
            verdict=replace(verdict, misfit=misfit(measured - curve, curve, differenced=trace.kind == "do")),
        )
    followed = setup.window.rows.stop < trace.time.size
    return replace(found, notes=tuple(cautions(found, followed, settings.drift is None)))
