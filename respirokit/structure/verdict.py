"""The verdict: candidates compared by BIC under one shared noise model.

The noise is that of the candidate which plain least squares prefers. Every candidate is refitted under it,
so none can pass off its own misfit as correlated noise, and none gains by fitting the noise's waves.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from respirokit.errors import InputError, SimulationError
from respirokit.identify.fit import Fit
from respirokit.identify.minimise import descend
from respirokit.identify.objective import Objective, Weighting
from respirokit.keywords import suggesting
from respirokit.parallel.task import one_blas_thread
from respirokit.results import Array, Grid, Result
from respirokit.structure.adequacy import Misfit, misfit, moving

if TYPE_CHECKING:
    from respirokit.structure.a_posteriori import APosteriori

# Differences in BIC, after Kass and Raftery (1995).
MODERATE, STRONG = 6.0, 10.0
_FITS_AS_WELL = 4.0
# With fewer rows than this for each parameter, a rich model follows the noise more than BIC allows for, and
# the small-sample term of Hurvich and Tsai (1989) is added.
_ROWS_PER_PARAMETER = 8
# Smoothing and a probe's response bend a curve by at least, and at most, these shares of its range.
_SLIGHT_CHANGE = (0.005, 0.02)
# Any smoothing leaves less than this share of the noise white. A record that keeps it was not bent that way.
_WHITE_IF_UNSMOOTHED = 1 / 3
# From benchmarks/slight_change.py, whose records played no part in choosing those shares.
_RISK_OF_SETTING_ASIDE = (
    "On simulated smoothed records, that rule drops 2 in 5 of the real second substrates that hold "
    "under 5% of the demand, and 1 in 25 of the larger ones."
)


@dataclass(frozen=True)
class Score:
    """A candidate under the shared noise: -2 log L, and that plus the parameters' penalty."""

    parameters: int
    deviance: float
    bic: float
    rmse: float


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Result):
    """`best` has the lowest BIC; `rivals` cannot be told from it; `selected` is None if even it misfits.

    `set_aside` holds richer models that scored better by too slight a change of the curve, and that change
    as a share of the curve's range.
    """

    scores: Mapping[str, Score]
    rivals: tuple[str, ...]
    margin: float
    misfit: Misfit
    noise: str
    set_aside: Mapping[str, float]

    @property
    def best(self) -> str:
        return _lowest(self.scores, self.set_aside)

    @property
    def fits_data(self) -> bool:
        return not self.misfit.rejected

    @property
    def selected(self) -> str | None:
        return self.best if self.fits_data else None

    @property
    def evidence(self) -> str:
        """strong, moderate, ambiguous, uncontested (one candidate) or none fits."""
        if not self.fits_data:
            return "none fits"
        if len(self.scores) == 1:
            return "uncontested"
        return (
            "ambiguous"
            if self.rivals
            else "strong"
            if self.margin >= STRONG and not self.set_aside
            else "moderate"
        )

    @property
    def weights(self) -> dict[str, float]:
        lowest = self.scores[self.best].bic
        odds = {
            name: 0.0 if name in self.set_aside else math.exp((lowest - score.bic) / 2)
            for name, score in self.scores.items()
        }
        return {name: value / sum(odds.values()) for name, value in odds.items()}

    @property
    def reason(self) -> str:
        best, own = self.best, self.scores[self.best]
        if not self.fits_data:
            return (
                f"None fits. Even the closest candidate, {best}, misses the data by "
                f"{self.misfit.systematic:.0%} of the signal's range, where noise explains "
                f"{self.misfit.noise:.1%}. Do not use its parameters; try other models (--models)."
            )
        if self.rivals:
            return (
                f"{best} is preferred, but these data cannot tell it from {' or '.join(self.rivals)}. "
                "An experiment designed to discriminate can."
            )
        others = {name: score for name, score in self.scores.items() if name != best}
        if not others:
            return f"{best} describes the data. It was the only candidate."
        worse = [name for name, score in others.items() if score.deviance > own.deviance + _FITS_AS_WELL]
        idle = [name for name in others if name not in worse and name not in self.set_aside]
        causes = [f"{_listed(worse)} fit{'s' * (len(worse) == 1)} worse"] * bool(worse)
        causes += [f"the extra parameters of {_listed(idle)} gain too little"] * bool(idle)
        causes += [
            f"{name} scores better only by bending the curve {change:.1%}, "
            "too little to trust under correlated noise"
            for name, change in self.set_aside.items()
        ]
        text = f"{best} describes the data best, on {self.evidence} evidence: {'; '.join(causes)}."
        return f"{text} {_RISK_OF_SETTING_ASIDE}" if self.set_aside else text

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.reason,) if self.rivals or not self.fits_data else ()

    def columns(self) -> Mapping[str, Any]:
        names = sorted(self.scores, key=lambda name: (name != self.best, self.scores[name].bic))
        scores = [self.scores[name] for name in names]
        return {
            "model": names,
            "parameters": [score.parameters for score in scores],
            "RMSE": [score.rmse for score in scores],
            "BIC above best": [round(score.bic - scores[0].bic, 1) for score in scores],
            "weight": [round(self.weights[name], 3) for name in names],
        }

    def grid(self) -> Grid:
        columns = self.columns()
        rows = list(zip(*columns.values(), strict=True))
        return Grid(list(columns), rows, f"Candidates under one noise model ({self.noise})")

    def summary(self) -> list[str | Grid]:
        return [self.reason, self.grid()]

    def to_dict(self) -> dict[str, Any]:
        keys = ("selected", "best", "evidence", "reason", "rivals", "weights", "noise", "set_aside", "margin")
        scores = {name: vars(score) for name, score in self.scores.items()}
        return {key: getattr(self, key) for key in keys} | {"scores": scores, "misfit": vars(self.misfit)}


def _lowest(scores: Mapping[str, Score], set_aside: Collection[str]) -> str:
    return min((name for name in scores if name not in set_aside), key=lambda name: scores[name].bic)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _by_name(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    named = dict(fits) if isinstance(fits, Mapping) else {fit.problem.model.name: fit for fit in fits}
    if not named or len(named) < len(fits):
        raise InputError("Comparing needs fits with distinct model names. Pass a dict of name to fit.")
    (first, reference), *others = named.items()
    for name, fit in others:
        same_outputs = [b.output for b in fit.problem.blocks] == [b.output for b in reference.problem.blocks]
        if not (same_outputs and np.array_equal(fit.problem.observed, reference.problem.observed)):
            raise InputError(f"{name} and {first} were fitted to different data, so they cannot be compared.")
    return named


def plain_residuals(fit: Fit) -> Array:
    """At the estimate that ignores the correlation of the noise."""
    return fit.problem.observed - fit.problem.linearise(fit._solution.optima[0].x)[:, 0]


def _plain_bic(fit: Fit, residuals: Array) -> float:
    parts = fit._solution.noise.groups
    sizes = [np.concatenate([residuals[block.rows] for block in group.blocks]) for group in parts]
    return sum(r.size * math.log(np.mean(r**2) + 1e-300) for r in sizes) + len(fit.names) * math.log(fit.n)


def _score(fit: Fit, leader: Fit, few_rows: bool) -> Score:
    problem, noise = fit.problem, leader._solution.noise
    weighting = Weighting(problem, noise.weighting.noise, noise.weighting.prediction)
    objective, best = Objective(problem, weighting), fit._x
    if fit is not leader or not fit._solution.efficient:
        start = min((best, fit._solution.optima[0].x), key=objective.value)
        try:
            best = descend(objective, start, tolerance=1e-5, budget=25).x
        except SimulationError:
            best = start
    # Below the accuracy of the integration, a smaller residual is not a better fit.
    resolution = 30 * problem.rtol if problem.model.states else 1e-13
    floor = resolution**2 * float(np.sum(weighting.whiten(problem.observed[:, None]) ** 2))
    squares, count = objective.value(best), weighting.size
    if not noise.scale_known:
        squares = count * (1 + math.log(max(squares, floor, 1e-300) / count))
    deviance = count * math.log(2 * math.pi) + weighting.log_determinant() + squares
    size = len(fit.names)
    penalty = size * math.log(count) + few_rows * 2 * size * (size + 1) / max(count - size - 1, 0.5)
    return Score(size, deviance, deviance + penalty, math.sqrt(fit.ssr / fit.n))


def _slight_gains(
    leader: Fit,
    scores: Mapping[str, Score],
    residuals: Mapping[str, Array],
    nested: Collection[tuple[str, str]],
    minor: Collection[str],
) -> dict[str, float]:
    """Richer models that beat one they contain by less than they leave unexplained, under correlated noise.

    Such a gain rests on the fine detail of the noise model, which no real record can be trusted to follow.
    """
    found: dict[str, float] = {}
    if len(leader.problem.blocks) == 1 and all(noise.correlated for noise in leader.noise.values()):
        # White noise hides no misfit.
        (noise,) = leader.noise.values()
        slow_share = 1.0 if noise.partial else noise.ar1_share + noise.wave_share
        least, most = _SLIGHT_CHANGE
        limits = (least * (1 - slow_share < _WHITE_IF_UNSMOOTHED), most)
        for simple, rich in sorted(nested):
            curve, moves = leader.fitted, moving(leader.fitted)
            change = math.sqrt(np.mean((residuals[simple] - residuals[rich])[moves] ** 2))
            unexplained = math.sqrt(slow_share * np.mean(residuals[rich][moves] ** 2))
            slight = change < np.clip(
                math.inf if rich in minor else unexplained, *np.multiply(limits, np.ptp(curve))
            )
            if slight and scores[rich].bic < scores[simple].bic:
                found[rich] = change / float(np.ptp(curve))
    return found


@suggesting
def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    nested: Collection[tuple[str, str]] = (),
    minor: Collection[str] = (),
) -> Verdict:
    """Choose among fits of different models to the same data.

    `nested` lists (simpler, richer) pairs in which the richer model contains the simpler one. A richer model
    that fits no better has merely become the simpler one, and is not counted as its rival. `minor` names
    richer models whose further parts came out small; under correlated noise they have to bend the curve more.
    """
    named = _by_name(fits)
    with one_blas_thread():
        residuals = {name: plain_residuals(fit) for name, fit in named.items()}
        leader = named[min(named, key=lambda name: _plain_bic(named[name], residuals[name]))]
        few_rows = leader.n < _ROWS_PER_PARAMETER * max(len(fit.names) for fit in named.values())
        scores = {
            name: _score(fit, leader, few_rows and not leader._solution.noise.scale_known)
            for name, fit in named.items()
        }
    set_aside = _slight_gains(
        leader, scores, residuals, [pair for pair in nested if named.keys() >= set(pair)], minor
    )
    best = _lowest(scores, set_aside)
    set_aside = {name: change for name, change in set_aside.items() if scores[name].bic < scores[best].bic}
    own, margin, rivals = scores[best], math.inf, []
    for name, score in sorted(scores.items(), key=lambda item: item[1].bic):
        gain, gap = own.deviance - score.deviance, score.bic - own.bic
        contains = (best, name) in nested
        idle = contains and gain < chdtri(max(score.parameters - own.parameters, 1), 0.05)
        if name == best or name in set_aside or idle:
            continue
        margin = min(margin, gap)
        if gap < MODERATE or (not contains and gain > -_FITS_AS_WELL and gap < STRONG):
            rivals.append(name)
    problem, left = named[best].problem, residuals[best]
    misfits = [misfit(left[b.rows], (problem.observed - left)[b.rows]) for b in problem.blocks]
    worst = max(misfits, key=lambda found: (found.rejected, np.nan_to_num(found.systematic)))
    noise = "; ".join(dict.fromkeys(noise.kind for noise in leader.noise.values()))
    return Verdict(scores, tuple(rivals), margin, worst, noise, set_aside)


@suggesting
def criteria(fits: Mapping[str, Fit] | Sequence[Fit], *, tail: Array | None = None) -> APosteriori:
    """The book's a posteriori methods, on plain least-squares residuals. GIC needs the zero `tail`."""
    from respirokit.structure.a_posteriori import a_posteriori

    named = _by_name(fits)
    series = [block.rows for block in next(iter(named.values())).problem.blocks]
    residuals = {name: plain_residuals(fit) for name, fit in named.items()}
    return a_posteriori(
        residuals, {name: len(fit.names) for name, fit in named.items()}, tail=tail, series=series
    )
