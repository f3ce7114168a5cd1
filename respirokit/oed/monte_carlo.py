"""The Monte Carlo check of a design: simulate it, refit, and see what comes out."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from respirokit.data.experiment import Series
from respirokit.errors import EstimationError, InputError, SimulationError
from respirokit.identify.dose_timing import mistimed
from respirokit.identify.fit import Fit
from respirokit.identify.fitting import solve
from respirokit.identify.noise_families import check_name
from respirokit.identify.objective import Weighting
from respirokit.identify.problem import Problem
from respirokit.oed.assessment import Assessment
from respirokit.oed.candidate import as_measured, unit_weighting
from respirokit.oed.check import DesignCheck, Outcome
from respirokit.parallel import Executor, spread
from respirokit.results import Array

Chooser = Callable[[Mapping[str, Fit]], str]

FEWEST_REPEATS = 10
_RIVAL_STARTS, _FIRST_RIVAL_STARTS = 3, 16


def whitened_bic(fits: Mapping[str, Fit]) -> str:
    """The model of the lowest BIC, all under the noise of the one that fits closest."""
    closest = min(fits.values(), key=lambda one: one.ssr)
    weighting = Weighting(closest.problem, closest.noise, closest.fitted)

    def bic(name: str) -> float:
        whitened = weighting.whiten(fits[name].residuals[:, None])
        return float(np.sum(whitened**2)) + len(fits[name].names) * math.log(len(whitened))

    return min(fits, key=bic)


class _Repeater:
    """One candidate on the designed experiments, after the earlier ones if those count."""

    def __init__(self, assessment: Assessment, i: int, noise: str | None) -> None:
        study = assessment.study
        self.candidate = candidate = study.candidates[i]
        held = {
            name: candidate.model.values[name] for name in candidate.model.free if name not in candidate.names
        }
        experiments = list(candidate.earlier) if study.counts_earlier else []
        first = len(experiments)
        for plan in assessment.plans:
            known = {
                name: x
                for name, x in (held | dict(plan.template.values)).items()
                if name not in candidate.names
            }
            experiments.append(
                as_measured(plan.template.replace(values=known), plan.outputs, study.noise, plan.weights)
            )
        self.problem = problem = candidate.problem(experiments)
        self.places = {name: problem.columns[first][name] for name in candidate.names}
        self.truth = problem.start.copy()
        for columns, plan in zip(problem.columns[first:], assessment.plans, strict=True):
            for name in columns.keys() & plan.template.values.keys():
                self.truth[columns[name]] = plan.template.values[name]
        self.clean = problem.predict(self.truth)
        self.weighting = unit_weighting(problem, self.clean)
        self.refitted = problem if noise is None else _without_sigmas(problem).replace(noise=noise)
        # Where the rivals fit this candidate's prediction best, as far as the design's own refits know.
        self.closest = {j: values for (k, j), values in assessment.trial.refitted.items() if k == i}

    def record(self, rng: np.random.Generator) -> Array:
        """With noise, and with each dose as far off its time as its `time_sd` allows."""
        clean, experiments = self.clean, self.problem.experiments
        if any(dose.time_sd for experiment in experiments for dose in experiment.doses):
            done = [
                mistimed(e, {j: rng.normal(0, d.time_sd) for j, d in enumerate(e.doses) if d.time_sd})
                for e in experiments
            ]
            clean = self.problem.replace(experiments=done).predict(self.truth)
        return clean + self.weighting.draw(rng)

    def start_as_rival(self, truth: _Repeater, known: Mapping[str, float] | None) -> Array:
        """Its best fit to another's noise-free record, which gives a rival every chance."""
        if truth.clean.size != self.clean.size:
            raise InputError(
                "The models were fitted to different earlier data. Use the same, or set alone = true."
            )
        problem = self.problem.with_observed(truth.clean)
        found = [solve(problem, self.truth, starts=_FIRST_RIVAL_STARTS).optimum]
        if known:
            start = self.truth.copy()
            start[list(self.places.values())] = [known[name] for name in self.places]
            found.append(solve(problem, np.clip(start, problem.lower, problem.upper)).optimum)
        return min(found, key=lambda optimum: optimum.value).x

    def refit(self, observed: Array, start: Array, starts: int, seed: int) -> Fit:
        problem = self.refitted.with_observed(observed)
        return Fit(problem, "ml", solve(problem, start, starts=starts, seed=seed), "quadratic")


def _without_sigmas(problem: Problem) -> Problem:
    """Where the standard deviations are all alike, estimating the noise includes its size."""
    for output in problem.outputs:
        if np.ptp(np.concatenate([b.sigma for b in problem.blocks if b.output == output])):
            return problem
    bare = [
        e.replace(data={k: Series(s.times, s.values) for k, s in e.data.items()}) for e in problem.experiments
    ]
    return problem.replace(experiments=bare)


def _repeat(
    truth: _Repeater, rivals: Sequence[tuple[_Repeater, Array]], choose: Chooser, seed: np.random.SeedSequence
) -> tuple[Array, str] | str:
    """The true model's estimates and the chosen model, or why a fit failed."""
    rng = np.random.default_rng(seed)
    try:
        observed = truth.record(rng)
        own = truth.refit(observed, truth.truth, 1, 0)
        fits = {truth.candidate.name: own} | {
            rival.candidate.name: rival.refit(observed, start, _RIVAL_STARTS, int(rng.integers(2**31)))
            for rival, start in rivals
        }
        # In the order of their names, so that a tie does not go to the truth.
        return own._x, choose(dict(sorted(fits.items()))) if rivals else ""
    except (EstimationError, SimulationError) as error:
        return str(error)


def _outcome(
    assessment: Assessment, repeats: int, noise: str | None, choose: Chooser, seed: int, executor: Executor
) -> Outcome:
    study = assessment.study
    compared = study.discriminates and len(study.candidates) > 1
    if "T" in study.file.criterion:
        assessment.pairs("T")
    repeaters = [_Repeater(assessment, i, noise) for i in range(len(study.candidates) if compared else 1)]
    named = compared and ("T" in study.file.criterion or study.file.truth)
    truths = study.truths if named else range(len(repeaters))
    estimates, choices, failures = [], {}, 0
    for i in truths:
        truth, name = repeaters[i], study.candidates[i].name
        rivals = [
            (r, r.start_as_rival(truth, truth.closest.get(j))) for j, r in enumerate(repeaters) if j != i
        ]
        seeds = np.random.SeedSequence([seed, i]).spawn(repeats)
        work = partial(_repeat, truth, rivals, choose)
        ends = list(spread(work, seeds, f"Simulating and refitting {name}", executor))
        fitted = [end for end in ends if not isinstance(end, str)]
        if len(fitted) < FEWEST_REPEATS / 2:
            cause = next(end for end in ends if isinstance(end, str))
            raise EstimationError(f"Hardly any simulated repeat of {name} could be fitted. {cause}")
        failures += repeats - len(fitted)
        estimates.append(np.array([x for x, _ in fitted]))
        choices[name] = dict(Counter(chosen for _, chosen in fitted).most_common())
    i, first = truths[0], repeaters[truths[0]]
    true = {name: float(first.truth[j]) for name, j in first.places.items()}
    found = {name: estimates[0][:, j] for name, j in first.places.items()}
    predicted = assessment.relative_sd(i)
    if (text := study.file.function) and text not in found:
        function, (true[text], sd) = study.functions[first.candidate.name], assessment.function(i)
        rows = np.column_stack(list(found.values())).tolist()
        found[text] = np.array([function(dict(zip(first.places, row, strict=True)))[0] for row in rows])
        predicted[text] = sd / abs(true[text]) if true[text] else math.inf
    return Outcome(true, predicted, found, choices if compared else {}, failures)


def monte_carlo(
    assessments: Mapping[str, Assessment], repeats: int, noise: str | None, choose: Chooser | None, seed: int,
    executor: Executor,
) -> DesignCheck:  # fmt: skip
    if not isinstance(repeats, int | np.integer) or repeats < FEWEST_REPEATS:
        raise InputError(f"A Monte Carlo check needs at least {FEWEST_REPEATS} repeats, not {repeats!r}.")
    if noise is not None:
        check_name(noise)
    outcomes = {
        name: _outcome(one, repeats, noise, choose or whitened_bic, seed, executor)
        for name, one in assessments.items()
    }
    return DesignCheck(outcomes, repeats, next(iter(assessments.values())).study.counts_earlier)
