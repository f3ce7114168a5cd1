"""From one window to its fits and the verdict among them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from respirokit.errors import InputError
from respirokit.identify.fit import Fit
from respirokit.identify.fitting import solve
from respirokit.respirometry.fit.candidates import ALWAYS, BESIDE, Candidate, nested_pairs
from respirokit.respirometry.fit.derived import derived_quantities
from respirokit.respirometry.fit.setup import Setup, clipped
from respirokit.respirometry.fit.terms import Fits, starting_values
from respirokit.structure.adequacy import misfit
from respirokit.structure.verdict import MODERATE, STRONG, Verdict, compare, plain_residuals

_FRONT_RUNNERS = 2
# A model with idle parameters crawls along a flat valley for ever. Only the chosen one, and rivals that are
# as simple, are followed to the end and get profiles.
_ROUGH_BUDGET, _RICHER_BUDGET = 25, 60
_NO_LAG = (
    "The rate rises for longer than a start-up lag lasts, as under growth or inhibition. Offer such models "
    "with --models, or allow a longer lag with --lag."
)
_ALL_LAG = (
    "The rate is still rising when the substrate runs out, so the kinetics cannot be told from the start-up "
    "lag. Use a larger dose, fit all pulses together with --joint, or hold tau with --fix."
)


@dataclass(frozen=True, eq=False)
class Judgement:
    """`contenders` are the fits whose answers could be the right ones too. `doubts` are as in Outset.

    `outdone` names the models that were only fitted beside the test's own, and are clearly better.
    """

    candidates: Mapping[str, Candidate]
    fits: Mapping[str, Fit]
    verdict: Verdict
    contenders: Mapping[str, Fit]
    doubts: Sequence[tuple[Fits, Fits]]
    outdone: tuple[str, ...]


def judge(setup: Setup, candidates: Sequence[Candidate], fast: bool) -> Judgement:
    for candidate in candidates:
        if candidate.role == ALWAYS and not setup.can_fit(candidate):
            raise InputError(
                f"{setup.trace.source}: {candidate.name} needs {', '.join(candidate.table.needs)}. "
                "Give --biomass and --dose, or hold it with --fix."
            )
    candidates = [c for c in (_front_runners(setup, candidates) if fast else candidates) if setup.can_fit(c)]
    # Simple models first: the richer ones start from them.
    ordered = sorted(candidates, key=lambda c: (not c.table.start, c.role != ALWAYS, len(c.model.free)))
    outset = starting_values(setup, ordered)
    starts = outset.values
    named = {c.name: c for c in sorted(candidates, key=lambda c: c.role != ALWAYS) if c.name in starts}
    fits = {
        name: _final_fit(setup, candidate, starts[name], _ROUGH_BUDGET) for name, candidate in named.items()
    }
    verdict, unproven = _verdict(setup, fits, named)
    beside = {name: fit for name, fit in fits.items() if named[name].role == BESIDE}
    rivalry = compare(beside | {verdict.best: fits[verdict.best]}).scores if beside else {}
    outdone = tuple(
        name
        for name in sorted(beside, key=lambda n: rivalry[n].bic)
        if rivalry[name].bic < rivalry[verdict.best].bic - STRONG
    )
    size = len(fits[verdict.best].names)
    for name, fit in fits.items():
        richer = len(fit.names) > size
        finished = all(optimum.finished for optimum in (fit._solution.optimum, *fit._solution.optima))
        if name in (verdict.best, *verdict.rivals) and not finished:
            budget = _RICHER_BUDGET if richer else None
            fits[name] = _final_fit(setup, named[name], fit.values, budget)
        if name != verdict.best and (richer or name not in verdict.rivals):
            fits[name] = replace(fits[name], _intervals="quadratic")
    contenders = {name: fits[name] for name in (*verdict.rivals, *unproven)}
    shown = {name: fit for name, fit in fits.items() if name in verdict.scores or name in beside}
    return Judgement(
        named, shown, _with_misfit(setup, fits[verdict.best], verdict), contenders, outset.doubts, outdone
    )


def _verdict(
    setup: Setup, fits: Mapping[str, Fit], named: Mapping[str, Candidate]
) -> tuple[Verdict, list[str]]:
    """A further candidate has to beat the usual ones clearly. A known dose is of one substrate, so a model of
    more fractions is then no reason against it.

    Also returned are the models that were not trusted, though the record speaks no less for them.
    """
    size = {name: len(fit.names) for name, fit in fits.items()}
    nested = {pair for pair in nested_pairs(list(named.values())) if size[pair[0]] < size[pair[1]]}
    minor = [name for name, fit in fits.items() if named[name].is_minor(fit.values, setup.features)]
    first = compare(
        {name: fit for name, fit in fits.items() if named[name].role != BESIDE}, nested=nested, minor=minor
    )
    usual = [name for name in first.scores if named[name].role == ALWAYS]

    def proven(name: str) -> bool:
        simple = [other for other in usual if size[other] <= size[name]] or usual
        lead = {other: first.scores[other].bic - first.scores[name].bic for other in usual}
        richer = [] if setup.bench.doses else [other for other in usual if other not in simple]
        return all(lead[other] >= MODERATE for other in simple) and all(
            lead[other] >= STRONG for other in richer
        )

    kept = [name for name in first.scores if name in usual or proven(name)]
    verdict = (
        first
        if len(kept) == len(first.scores)
        else compare({name: fits[name] for name in kept}, nested=nested, minor=minor)
    )

    def contends(name: str) -> bool:
        """A model with a whole further fraction says nothing of this one's answers unless it is trusted."""
        extra = size[name] - size[verdict.best]
        reach = MODERATE if extra <= 0 and name not in kept else 0.0
        return extra <= 1 and first.scores[name].bic < first.scores[verdict.best].bic + reach

    return verdict, [name for name in first.scores if name not in verdict.rivals and contends(name)]


def _with_misfit(setup: Setup, fit: Fit, verdict: Verdict) -> Verdict:
    """Aeration and adding up smooth a misfit away, and drift hides it, so it is judged on the uptake rate."""
    if setup.test.phased:  # A mean rate holds whether or not the rate was constant.
        return replace(verdict, misfit=replace(verdict.misfit, rejected=False))
    indirect = setup.instrument.output != "OUR"
    if setup.test.slow or not (indirect or "drift" in fit.names):
        return verdict
    problem = fit.problem
    times, fitted = problem.blocks[0].times, problem.observed - plain_residuals(fit)
    curve, measured = (
        setup.instrument.exogenous(fit, times, values)[1] for values in (fitted, problem.observed)
    )
    return replace(verdict, misfit=misfit(measured - curve, curve, differenced=indirect))


def _front_runners(setup: Setup, candidates: Sequence[Candidate]) -> list[Candidate]:
    from respirokit.structure.a_priori import a_priori

    ranking = a_priori(setup.features.time, setup.features.our).ranking
    usual = [c for c in candidates if c.role == ALWAYS]
    ahead = [form for form in ranking if any(c.table.form == form for c in usual)][:_FRONT_RUNNERS]
    return [c for c in usual if c.table.form in ahead or c.table.form not in ranking]


def _final_fit(setup: Setup, candidate: Candidate, start: Mapping[str, float], budget: int | None) -> Fit:
    problem, order = setup.problem(candidate, coarse=False), candidate.table.order
    labelled = order and all(name in problem.names for pair in order.swap for name in pair)
    # A rate is by convention the plain slope. Its interval still allows for the noise's correlation.
    estimator, values = "ols" if setup.test.phased else "ml", problem.model.values | dict(start)
    for _ in range(2):
        values = candidate.relabelled(values) if labelled else values
        solution = solve(problem, clipped(problem, values), estimator, budget=budget)
        values |= dict(zip(problem.names, solution.optimum.x.tolist(), strict=True))
        if not labelled or candidate.relabelled(values) == values:
            break
    derived, notes = derived_quantities(setup, candidate, values)
    notes += setup.warnings.get(candidate.name, [])
    masked: tuple[str, ...] = ()
    if (
        candidate.table.start
        and "tau" in problem.names
        and values["tau"] > 0.98 * problem.unknowns["tau"].max
    ):
        short = values["tau"] > 0.6 * setup.features.BOD / setup.features.peak
        masked = tuple(
            name for name in candidate.model.free if name in problem.names and name not in candidate.amounts
        )
        notes.append(_ALL_LAG if short else _NO_LAG)
    return Fit(problem, estimator, solution, derived=derived, notes=tuple(notes), _open=masked)
