"""The parametric bootstrap: refit data that are simulated from the fit."""

import copy
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from respirokit.errors import EstimationError, InputError, RespirokitError
from respirokit.identify import diagnosis, intervals
from respirokit.identify.arguments import require_count, require_fit, require_level
from respirokit.identify.draws import Draws, derived_estimates, tails, with_dose_time_errors
from respirokit.identify.fit import Fit
from respirokit.identify.fitting import solve
from respirokit.identify.intervals import Estimate
from respirokit.identify.minimise import descend
from respirokit.identify.noise import Noise
from respirokit.identify.problem import NoiseChoice
from respirokit.identify.robust import LOSSES
from respirokit.keywords import suggesting
from respirokit.parallel import Executor, spread
from respirokit.results import Array, Grid

FEWEST_SAMPLES = 50


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Draws):
    """`draws` holds the refits that succeeded, of `samples` tried; `failures` counts the rest by cause."""

    bias: Mapping[str, float]
    samples: int
    failures: Mapping[str, int]
    warnings: tuple[str, ...] = ()

    @property
    def failed(self) -> int:
        return self.samples - self.count

    def summary(self) -> list[str | Grid]:
        return [
            f"Parametric bootstrap of {self.samples} simulated records; {self.failed or 'no'} refits failed.",
            self._grid("value", "std. error", {"bias": self.bias}),
        ]

    def to_dict(self) -> dict[str, Any]:
        counts = {"samples": self.samples, "failed": self.failed, "failures": self.failures}
        return self._content({"bias": self.bias}) | counts


@suggesting
def bootstrap(
    fit: Fit, samples: int = 1000, *, level: float = 0.95, seed: int = 0, executor: Executor = None
) -> Bootstrap:
    """Add fresh noise of the fitted kind to the fitted curve, and refit with the fit's estimator.

    Intervals are percentile intervals (Efron and Tibshirani, 1993), stretched about the estimate by the
    ratio of Student's t to the normal quantile, because the noise was itself estimated. Each refit keeps
    the noise's correlation and starts at the estimate. An end that the fit leaves open stays open.
    """
    warnings = list(require_fit(fit, "bootstrap"))
    require_count("samples", samples, FEWEST_SAMPLES)
    require_count("seed", seed, 0)
    require_level(level)
    if samples * (1 - level) < 2:
        raise InputError(f"A level of {level} needs at least {math.ceil(2 / (1 - level))} samples.")
    outcomes = list(
        spread(_Replicator(fit), np.random.SeedSequence(seed).spawn(samples), "Bootstrap", executor)
    )
    refits = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    causes = ", ".join(f"{count} {cause}" for cause, count in failures.items())
    if len(refits) < samples / 2:
        raise EstimationError(
            f"Most of the {samples} bootstrap refits failed ({causes}). Bound or fix the parameters that the "
            "data determine poorly, or use profiles."
        )
    if failures:
        warnings.append(
            f"Of {samples} bootstrap refits, {causes}. They are left out, and as they are probably the "
            "extreme ones, the intervals may be too narrow."
        )
    if fit.estimator == "map":
        warnings.append(
            "The bootstrap varies the data but not the prior, so it understates what is unknown where the "
            "prior matters. Sample the posterior instead."
        )
    points = with_dose_time_errors(fit, np.array(refits), np.random.default_rng(seed))
    draws = dict(zip(fit.names, points.T.copy(), strict=True))
    found = {name: _estimate(fit, name, values, level) for name, values in draws.items()}
    bias = {
        name: float(draws[name].mean() - e.value) if math.isfinite(e.stderr) else math.nan
        for name, e in found.items()
    }
    warnings += diagnosis.about_parameters(found, fit._solution)
    return Bootstrap(
        draws,
        found | derived_estimates(fit, draws, level),
        level,
        bias,
        samples,
        dict(failures),
        tuple(warnings),
    )


def _estimate(fit: Fit, name: str, values: Array, level: float) -> Estimate:
    own, parameter = fit.parameters[name], fit.problem.unknowns[name]
    if math.isinf(own.stderr):  # Refits never move along a direction that the data cannot see.
        return own
    axis = np.eye(1, len(fit.names), fit.names.index(name))[0]
    stretch = fit._solution.covariance.quantile(axis, level) / ndtri(tails(level)[1])
    ends = []
    for side, end, limit in zip((-1, 1), np.quantile(values, tails(level)), own.interval, strict=True):
        end = own.value + stretch * (end - own.value)
        margin = 1e-4 * abs(end - own.value)
        closed = math.isfinite(limit) and parameter.min + margin < end < parameter.max - margin
        ends.append(float(end) if closed else side * math.inf)
    low, high = ends
    status = (
        own.status if own.status == intervals.ON_BOUND else intervals.grade(low, high, parameter.min >= 0)
    )
    return replace(own, stderr=float(values.std(ddof=1)), interval=(low, high), status=status)


class _Replicator:
    """Simulates one record and returns its estimates, or why there are none."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.solution = fit, fit._solution
        self.objective: Any = self.solution.objective
        groups = self.solution.noise.groups
        # Where a refit could not change the relative weights, the minimisation alone is the estimator.
        self.same_weights = {
            "ml": not self.solution.efficient or (len(groups) == 1 and groups[0].noise.floor is None),
            "ols": True,
            "wls": fit._options.get("weights") is not None or len(fit.problem.outputs) == 1,
            "errors-in-variables": True,
            # Simulated responses have no rounding by which to find their dependencies again.
            "determinant": bool(self.solution.notes),
        }.get(fit.estimator, False)
        noise: NoiseChoice = "white"
        if all(len(group.outputs) == 1 for group in groups):
            noise = {
                g.outputs[0]: g.choice if isinstance(g.choice, Noise) else replace(g.noise, sigma=None)
                for g in groups
            }
        self.problem = fit.problem.replace(noise=noise)
        self.shrink = math.sqrt(_gaussian_efficiency(fit.estimator))

    def _errors(self, rng: np.random.Generator) -> Array:
        if self.fit.estimator != "determinant":
            return self.shrink * self.solution.noise.weighting.draw(rng)
        # Random sums of the residual vectors have the covariance between responses that the fit found.
        rows, errors = self.objective.rows, np.empty(self.fit.n)
        factor = np.linalg.qr(self.fit.residuals[rows]).R / math.sqrt(len(rows) - len(self.fit.names))
        errors[rows] = rng.standard_normal((len(rows), len(factor))) @ factor
        return errors

    def __call__(self, seed: np.random.SeedSequence) -> Array | str:
        try:
            return self._refit(np.random.default_rng(seed))
        except RespirokitError as error:
            return "did not converge" if isinstance(error, EstimationError) else "could not be fitted"

    def _refit(self, rng: np.random.Generator) -> Array:
        fit, observed = self.fit, self.fit.fitted + self._errors(rng)
        if self.same_weights:
            objective = copy.copy(self.objective)
            objective.observed = observed
            if fit.estimator == "errors-in-variables":
                objective.measured = rng.normal(objective.measured, objective.sigmas)
            solution = replace(self.solution, objective=objective, optimum=descend(objective, fit._x))
        else:
            solution = solve(self.problem.with_observed(observed), fit._x, fit.estimator, fit._options)
        if not (solution.optimum.finished or diagnosis.has_converged(solution)):
            raise EstimationError("A refit did not converge.")
        return solution.optimum.x


def _gaussian_efficiency(estimator: str) -> float:
    """A robust fit's noise already includes its loss of efficiency, which a refit would add once more."""
    if estimator not in LOSSES:
        return 1.0
    z = ndtri((np.arange(4000) + 0.5) / 4000)
    psi = LOSSES[estimator][-1](z)[1]
    return float(np.mean(z * psi) ** 2 / np.mean(psi**2))
