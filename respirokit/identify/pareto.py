"""The trade-off between outputs that ask for different parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from respirokit.errors import InputError
from respirokit.identify.arguments import problem_of, require_count
from respirokit.identify.estimators import first_weighting
from respirokit.identify.fit import Fit
from respirokit.identify.minimise import descend, search
from respirokit.identify.noise import Noise
from respirokit.identify.objective import Objective, Weighting
from respirokit.identify.problem import Problem
from respirokit.keywords import suggesting
from respirokit.parallel.task import one_blas_thread
from respirokit.progress import track
from respirokit.results import Array, Grid, Result, show

# The most that one output's weight is raised above the compromise, as a power of ten.
_MOST_FAVOUR = 4.0
_NOTABLE_LOSS = 1.1


@dataclass(frozen=True, repr=False, eq=False)
class Pareto(Result):
    """Fits of which none is better than another in every output. All arrays have an entry for each.

    Entry 0 is the compromise; `favours` names the output whose weight was raised in each of the others.
    A point's `weights` reproduce it, with intervals, in fit(problem, estimator="wls", weights=...).
    """

    rmse: Mapping[str, Array]
    weights: Mapping[str, Array]
    values: Mapping[str, Array]
    favours: tuple[str, ...]
    units: Mapping[str, str]
    conflict: bool
    warnings: tuple[str, ...] = ()

    @property
    def loss(self) -> dict[str, float]:
        """Each output's error at the compromise, over the lowest that it can reach."""
        return {output: float(errors[0] / errors.min()) for output, errors in self.rmse.items()}

    def summary(self) -> list[str | Grid]:
        worst = max(self.loss, key=self.loss.__getitem__)
        verdict = "ask for different parameters" if self.conflict else "agree on the parameters"
        shown = {"compromise": 0} | {f"best for {o}": int(errors.argmin()) for o, errors in self.rmse.items()}
        table = {**{f"RMSE of {o}": errors for o, errors in self.rmse.items()}, **self.values}
        rows = [[name, *(column[i] for i in shown.values())] for name, column in table.items()]
        return [
            f"The outputs {verdict}: the compromise costs {worst} the most, with {show(self.loss[worst], 3)} "
            "times the error that it has when it is favoured.",
            Grid(["", *shown], rows),
        ]

    def columns(self) -> Mapping[str, Any]:
        return {
            "favoured output": self.favours,
            **{f"weight of {output}": weights for output, weights in self.weights.items()},
            **{f"RMSE of {output}": errors for output, errors in self.rmse.items()},
            **self.values,
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in ("conflict", "loss", "favours", "weights", "rmse", "values")
        }


@dataclass(frozen=True, eq=False)
class _Point:
    favour: float
    weights: Array
    x: Array
    rmse: Array


@suggesting
def pareto(subject: Problem | Fit, *, points: int = 12, seed: int = 0) -> Pareto:
    """Minimise the sum over outputs of weight * SSR, for a range of weights.

    The compromise divides each output's squares by the lowest mean that they can reach. From there each
    output's weight is raised up to 10,000-fold, in `points` fits spaced evenly along the front. For two
    outputs that is the whole front, except where it bends inwards: weighted sums jump over such parts.
    Given sigmas divide the errors.
    """
    problem = problem_of(subject, "pareto")
    require_count("points", points, 2)
    require_count("seed", seed, 0)
    outputs = problem.outputs
    if len(outputs) < 2:
        raise InputError(
            f"pareto weighs measured outputs against each other, but {outputs[0]} is the only one."
        )
    with one_blas_thread():
        start = subject._x if isinstance(subject, Fit) else problem.start
        objective = Objective(problem, first_weighting(problem))
        x = search(objective, start, method="trust-region", starts=None, seed=seed)[0].x
        middle = _compromise(problem, x)
        found = [("", middle)]
        for k in track(range(len(outputs)), "Weighing the outputs"):
            found += [(outputs[k], point) for point in _branch(problem, middle, k, points)]
    errors = np.array([point.rmse for _, point in found])
    dominated = [(row > (1 + 1e-4) * errors).all(axis=1).any() for row in errors]
    warnings = []
    if dominated[0]:
        warnings.append("Another weighting beat the compromise in every output, so that is a local optimum.")
    kept = [(name, point) for i, (name, point) in enumerate(found) if i == 0 or not dominated[i]]

    def by_name(names: tuple[str, ...], key: str) -> dict[str, Array]:
        return dict(zip(names, np.transpose([getattr(point, key) for _, point in kept]), strict=True))

    units = {
        block.output: "sigmas" if block.sigma is not None else problem.model.outputs[block.output].unit
        for block in problem.blocks
    }
    return Pareto(
        by_name(outputs, "rmse"), by_name(outputs, "weights"), by_name(problem.names, "x"),
        tuple(name for name, _ in kept), units, _conflict(problem, errors), tuple(warnings),
    )  # fmt: skip


def _conflict(problem: Problem, errors: Array) -> bool:
    """Whether an output gains notably from being favoured, and more than fitting its noise would give."""
    from scipy.special import fdtri

    for output, column in zip(problem.outputs, errors.T, strict=True):
        count = len(problem.names)
        left = sum(block.times.size for block in problem.blocks if block.output == output) - count
        by_chance = math.sqrt(1 + count / left * fdtri(count, left, 0.99)) if left > 0 else math.inf
        if column[0] > max(_NOTABLE_LOSS, by_chance) * column.min():
            return True
    return False


def _rmse(problem: Problem, x: Array) -> Array:
    scaled = Objective(problem, Weighting.plain(problem)).linearise(x)[:, 0]
    # Below this an error is the integrator's, and would get an absurd weight.
    sizes = np.abs(Weighting.plain(problem).whiten(problem.observed[:, None])[:, 0]) * problem.rtol
    found = []
    for output in problem.outputs:
        rows = np.r_[tuple(block.rows for block in problem.blocks if block.output == output)]
        found.append(max(math.sqrt(np.mean(scaled[rows] ** 2)), sizes[rows].max(), 1e-100))
    return np.array(found)


def _solve(problem: Problem, favour: float, weights: Array, starts: list[Array]) -> _Point:
    noise = {output: Noise(weight**-0.5) for output, weight in zip(problem.outputs, weights, strict=True)}
    objective = Objective(problem, Weighting(problem, noise))
    x = min((descend(objective, start) for start in starts), key=lambda optimum: optimum.value).x
    return _Point(favour, weights, x, _rmse(problem, x))


def _compromise(problem: Problem, x: Array) -> _Point:
    """Weights from the errors of the joint fit would let one output win a conflict outright."""
    lowest = _rmse(problem, x)
    for _ in range(10):
        before = lowest
        favoured = lowest**-2.0 * 10 ** (_MOST_FAVOUR * np.eye(lowest.size))
        lowest = np.min([lowest, *(_solve(problem, 0.0, weights, [x]).rmse for weights in favoured)], axis=0)
        if np.allclose(before, lowest, rtol=1e-2, atol=0):
            break
    return _solve(problem, 0.0, lowest**-2.0, [x])


def _branch(problem: Problem, middle: _Point, k: int, count: int) -> list[_Point]:
    def at(favour: float, *near: _Point) -> _Point:
        weights = middle.weights.copy()
        weights[k] *= 10**favour
        return _solve(problem, favour, weights, [point.x for point in near])

    branch = [middle]
    for favour in (_MOST_FAVOUR / 4, _MOST_FAVOUR):
        branch.append(at(favour, branch[-1]))
    while len(branch) <= count:
        logs = np.log([point.rmse for point in branch])
        gaps = np.linalg.norm(np.diff(logs, axis=0) / np.maximum(np.ptp(logs, axis=0), 1e-3), axis=1)
        # A jump of the front cannot be filled, however close the weights.
        i = int(np.argmax((gaps + 1e-9) * [min(b.favour - a.favour, 0.05) for a, b in pairwise(branch)]))
        branch.insert(i + 1, at((branch[i].favour + branch[i + 1].favour) / 2, branch[i], branch[i + 1]))
    return branch[1:]
