"""The least-squares family: maximum likelihood, ordinary, weighted, and with priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from respirokit.errors import InputError, unknown_name
from respirokit.identify import covariance
from respirokit.identify.covariance import Covariance
from respirokit.identify.dose_timing import timing_effects
from respirokit.identify.minimise import Optimum, Search
from respirokit.identify.noise import Noise
from respirokit.identify.noise_fit import FEWEST_SAMPLES, NoiseFit, estimate_noise
from respirokit.identify.objective import Objective, Weighting
from respirokit.identify.priors import PosteriorObjective
from respirokit.identify.problem import Problem
from respirokit.results import Array

_MOST_ROUNDS = 8
# A generalised fit whose plain misfit grows by more than this visibly leaves the data.
_VISIBLE_MISS = 1.25
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Solution:
    """What an estimator found. `efficient` says that the objective's weights are those of the noise."""

    objective: Objective
    optimum: Optimum
    optima: list[Optimum]
    noise: NoiseFit
    efficient: bool = True
    notes: tuple[str, ...] = ()
    own_covariance: Covariance | None = None
    negative_log_likelihood: float | None = None

    @cached_property
    def covariance(self) -> Covariance:
        if self.own_covariance is not None:
            return self.own_covariance
        objective, x = self.objective, self.optimum.x
        jacobian, whitened = objective.errors(x)[:, 1:], self._whitened_jacobian
        # Rows beyond the measurements are priors.
        prior = whitened[objective.weighting.size :]

        def variants(directions: Array) -> tuple[Array, list[Array]]:
            slopes = jacobian @ directions

            def inner(weighting: Weighting) -> Array:
                if self.efficient:
                    rows = np.vstack([weighting.whiten(slopes), prior @ directions])
                    return np.asarray(np.linalg.inv(rows.T @ rows), dtype=float)
                # The sandwich: the estimate is a weighted sum of the measurements.
                return weighting.covariance_of_sums(
                    slopes / objective.weighting.standard_deviations()[:, None] ** 2
                )

            centre = inner(self.noise.weighting)
            return centre, [(inner(other) - centre) / _STEP for other in self.noise.plausible_changes(_STEP)]

        found = covariance.from_noise(whitened, precision(objective.problem), variants)
        for effect in timing_effects(objective.problem, x):
            shift = self.shift(effect, found)
            found = replace(found, matrix=found.matrix + np.outer(shift, shift))
        return found

    @cached_property
    def _whitened_jacobian(self) -> Array:
        return self.objective.linearise(self.optimum.x)[:, 1:]

    def shift(self, change: Array, covariance: Covariance) -> Array:
        """How far the estimates move, to first order, if the measurements move by `change`."""
        rows = self.objective.weighting.whiten(change[:, None])[:, 0]
        return covariance.curvature @ (self._whitened_jacobian[: rows.size].T @ rows)


def precision(problem: Problem) -> float:
    """The relative singular value below which a direction is lost in the error of the Jacobian."""
    return 10 * problem.rtol if problem.model.states else 1e-11


def first_weighting(problem: Problem) -> Weighting:
    """Before any residuals exist: outputs that will get their own variance are scaled by their spread."""
    noise = dict.fromkeys(problem.outputs, Noise())
    if len(problem.outputs) > 1 and problem.noise != "white":
        sizes = {}
        for output in problem.outputs:
            blocks = [block for block in problem.blocks if block.output == output]
            values = np.concatenate([problem.observed[block.rows] for block in blocks])
            if blocks[0].sigma is None:
                sizes[output] = float(values.std() or np.abs(values).max() or 1.0)
        known = len(sizes) < len(problem.outputs)
        noise |= {output: Noise(size * (0.1 if known else 1.0)) for output, size in sizes.items()}
    return Weighting(problem, noise)


def maximum_likelihood(problem: Problem, search: Search, build: type[Objective] = Objective) -> Solution:
    """Generalised least squares, alternating with the restricted likelihood of the noise."""
    objective = Objective(problem, first_weighting(problem))
    optima = search(objective)
    best, noise = optima[0], None
    if len(problem.outputs) > 1 and problem.noise == "auto":
        # The residuals mean little until each output is weighted by its own variance.
        white = problem.replace(noise=dict.fromkeys(problem.outputs, "white"))
        if problem.observed.size >= FEWEST_SAMPLES * len(problem.outputs):
            weighting = estimate_noise(white, objective.errors(best.x)).weighting
            best = search.refine(Objective(problem, weighting), best.x)
    first = best
    for _ in range(_MOST_ROUNDS):
        noise = estimate_noise(problem, objective.errors(best.x), noise)
        objective = build(problem, noise.weighting)
        kinds = set(noise.weighting.noise.values())
        if (
            build is Objective
            and len(problem.outputs) == 1
            and {replace(n, sigma=None) for n in kinds} == {Noise()}
        ):
            return Solution(objective, best, optima, noise)
        before = objective.value(best.x)
        best = search.refine(objective, best.x)
        shared_white = len(kinds) == 1 and next(iter(kinds)).kind == "white"
        if before - best.value < (1e-6 if shared_white or len(kinds) > 1 else 0.1) or search.budget:
            break
    assert noise is not None
    if build is Objective and any(n.correlated for n in noise.weighting.noise.values()):
        uncorrelated = {o: Noise(n.sigma, floor=n.floor) for o, n in noise.weighting.noise.items()}
        plain = Objective(problem, Weighting(problem, uncorrelated, noise.weighting.prediction))
        if plain.value(best.x) > _VISIBLE_MISS**2 * plain.value(first.x):
            note = (
                "The residuals are so smooth that weighting by their correlation would pull the curve off "
                "the data. The estimates ignore the correlation; the intervals allow for it."
            )
            return replace(with_fixed_weights(plain, search.refine(plain, first.x), optima), notes=(note,))
    return Solution(objective, best, optima, noise)


def with_fixed_weights(objective: Objective, best: Optimum, optima: list[Optimum]) -> Solution:
    """A solution whose weights are not the noise's, so that its covariance is a sandwich."""
    return Solution(
        objective, best, optima, estimate_noise(objective.problem, objective.errors(best.x)), False
    )


def ordinary(problem: Problem, search: Search) -> Solution:
    if any(block.sigma is not None for block in problem.blocks):
        raise InputError("ols weights all measurements alike, but sigmas are given. Use wls, or drop them.")
    objective = Objective(problem, Weighting.plain(problem))
    optima = search(objective)
    return with_fixed_weights(objective, optima[0], optima)


def weighted(problem: Problem, search: Search, weights: Mapping[str, float] | None = None) -> Solution:
    """Squares times `weights` by output, over the given sigma^2; by default, over each output's variance."""
    if weights is None:
        white = maximum_likelihood(problem.replace(noise=dict.fromkeys(problem.outputs, "white")), search)
        objective = Objective(problem, Weighting(problem, white.noise.weighting.noise))
        return with_fixed_weights(objective, white.optimum, white.optima)
    for output, weight in weights.items():
        if output not in problem.outputs:
            raise unknown_name("measured output", output, problem.outputs, "weights")
        if not 0 < weight < math.inf:
            raise InputError(f"The weight of {output} must be a positive number, not {weight}.")
    noise = {output: Noise(weights.get(output, 1.0) ** -0.5) for output in problem.outputs}
    objective = Objective(problem, Weighting(problem, noise))
    optima = search(objective)
    return with_fixed_weights(objective, optima[0], optima)


def maximum_a_posteriori(problem: Problem, search: Search) -> Solution:
    if not any(parameter.prior for parameter in problem.unknowns.values()):
        raise InputError(
            f"map needs a prior, but {problem.model.name} has none. Add one to a parameter, as in "
            'prior = { distribution = "normal", mean = 4, sd = 1 }.'
        )
    return maximum_likelihood(problem, search, PosteriorObjective)
