"""Minimisers: a trust region on the exact Jacobian, lmfit's other methods, and multi-start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.identify.objective import Objective
from respirokit.identify.problem import Problem
from respirokit.parallel import spread
from respirokit.results import Array, Index

LMFIT_METHODS = {
    "simplex": "nelder",
    "powell": "powell",
    "differential-evolution": "differential_evolution",
    "dual-annealing": "dual_annealing",
    "basin-hopping": "basinhopping",
}
METHODS = ("trust-region", *LMFIT_METHODS)
_BETWEEN_BOUNDS = ("differential-evolution", "dual-annealing")
RANDOM_METHODS = (*_BETWEEN_BOUNDS, "basin-hopping")

_AUTOMATIC_STARTS = 8
_ENOUGH_AGREEMENT = 3
_MOST_STATES_FOR_AUTOMATIC_STARTS = 40
_SCREENED_PER_START = 12
# A descent resolves about eight orders of magnitude around its start, so these reach any likely unit.
_MOST_RESTARTS = 3
# In -2 log L: a point this much better lies a fifth of a standard error away.
_WORTH_A_RESTART = 0.05
# A guess misses by less than this factor, and is left as the user gave it. A unit misses by more.
_ANOTHER_UNIT = 300.0
# Differential evolution ends when its members agree on -2 log L to within this. Where nothing fits yet,
# such as a sine of the wrong frequency, they differ by little more, and a looser limit would end it there.
_POPULATION_SPREAD = 0.01


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a minimisation ended; `hits` counts the starts that ended there."""

    x: Array
    value: float
    finished: bool = True
    hits: int = 1


class _Coordinates:
    """Unit-free coordinates that are all 1 at the start: logarithmic where a lower bound is positive."""

    def __init__(self, start: Array, lower: Array, upper: Array, local: bool = False) -> None:
        self.start, self.lower, self.upper = start, lower, upper
        self.log = lower > 0
        width = upper - lower
        # A range around zero is the only guide to the size of an offset.
        self.offset = (lower < 0) & np.isfinite(width) & ~(local & (start != 0))
        self.size = np.where(
            self.offset, 0.1 * width, np.where(start != 0, np.abs(start), np.minimum(width, 1.0))
        )

    def inward(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return 1 + np.where(self.log, np.log(x / self.start), (x - self.start) / self.size)

    def outward(self, u: Array) -> Array:
        x = np.where(self.log, self.start * np.exp(np.minimum(u - 1, 600)), self.start + (u - 1) * self.size)
        return np.minimum(np.maximum(x, self.lower), self.upper)


def descend(
    objective: Objective,
    start: Array,
    *,
    hold: Sequence[int] = (),
    tolerance: float | None = None,
    budget: int | None = None,
) -> Optimum:
    """The local minimum from `start`, by SciPy's trust-region reflective method, with `hold` kept fixed.

    Raises SimulationError if the start cannot be simulated; a later failure only shortens the step.
    """
    free = np.array([i for i in range(start.size) if i not in hold], dtype=int)
    best, onward = _trust_region(objective, start, free, tolerance, budget)
    # Steps and tolerances are sized by the start. If that is wrong by many orders of magnitude, as under
    # data in another unit, the descent halts on a slope.
    for _ in range(_MOST_RESTARTS):
        if onward:
            ends = [_trust_region(objective, point, free, tolerance, budget, local=True) for point in onward]
            best, onward = min(ends, key=lambda end: end[0].value)
    return best


def _leap(objective: Objective, x: Array, free: Index, matrix: Array, goal: float) -> list[Array]:
    """x after the best Gauss-Newton step in a single parameter, if that takes the objective below `goal`.

    `matrix` holds the residuals at x, then their derivatives by the `free` parameters.
    """
    problem, residuals, jacobian = objective.problem, matrix[:, 0], matrix[:, 1:]
    with np.errstate(all="ignore"):
        slope, curvature = residuals @ jacobian, np.einsum("ij,ij->j", jacobian, jacobian)
        target = np.clip(x[free] - slope / curvature, problem.lower[free], problem.upper[free])
        step = target - x[free]
        gains = np.nan_to_num(-step * (2 * slope + step * curvature), posinf=0.0)
        j = int(gains.argmax())
        if residuals @ residuals - gains[j] >= goal or goal <= _resolution(objective):
            return []
        moved = x.copy()
        moved[free[j]] = target[j]
        try:
            # At a kink, or where a parameter runs off to infinity, the slope promises what no step gives.
            return [moved] if objective.value(moved) < goal else []
        except SimulationError:
            return []


def _trust_region(
    objective: Objective,
    start: Array,
    free: Index,
    tolerance: float | None,
    budget: int | None,
    local: bool = False,
) -> tuple[Optimum, list[Array]]:
    """Where one descent ends, and better points if it halted short. `local` sizes steps by `start` alone."""
    from scipy.optimize import least_squares

    problem, rough = objective.problem, tolerance is not None
    x = np.clip(start, problem.lower, problem.upper)
    matrix = objective.linearise(x)
    count = matrix.shape[0]
    with np.errstate(over="ignore"):
        size = float(np.linalg.norm(matrix[:, 0]))
    if not math.isfinite(size):
        raise SimulationError(
            f"{problem.model.name} is astronomically far from the data. Check the starting values."
        )
    if not free.size or size == 0:
        return Optimum(x, size**2), []
    space = _Coordinates(x[free], problem.lower[free], problem.upper[free], local)
    at, matrix = np.ones(free.size), _compressed(problem, matrix)
    origin, at_origin = x.copy(), matrix[:, [0, *(1 + free)]]

    def residuals(u: Array) -> Array:
        nonlocal matrix, at
        if not (u == at).all():
            x[free] = space.outward(u)
            try:
                matrix, at = _compressed(problem, objective.linearise(x)), u.copy()
            except SimulationError:
                return np.full(len(matrix), np.inf)
        return matrix[:, 0] / size

    def jacobian(u: Array) -> Array:
        residuals(u)
        return matrix[:, 1 + free] * (np.where(space.log, space.outward(u), space.size) / size)

    exact = not problem.model.states
    # With states, a step that gains under 1e-4 of -2 log L is lost in the error of the integration.
    tolerance = tolerance or (1e-15 if exact else min(1e-4 / count, problem.rtol))
    with np.errstate(all="ignore"):
        found = least_squares(
            residuals,
            at.copy(),
            jacobian,
            bounds=(space.inward(space.lower), space.inward(space.upper)),
            x_scale=1.0 if (space.log | space.offset).all() else "jac",
            ftol=tolerance,
            xtol=min(tolerance, 1e-8),
            gtol=1e-15,
            max_nfev=budget or (1000 if exact else 100) * (free.size + 1),
        )
    x[free] = space.outward(found.x)
    end = Optimum(x, 2 * found.cost * size**2, finished=found.status > 0)
    if rough:
        return end, []
    goal = end.value * (1 - _WORTH_A_RESTART / count)
    onward = _leap(objective, origin, free, at_origin, goal)
    if end.finished:
        with np.errstate(all="ignore"):
            at_end = size * np.column_stack([found.fun, found.jac / np.where(space.log, x[free], space.size)])
        onward += _leap(objective, x, free, at_end, goal)
    return end, onward


def _data_size(objective: Objective) -> float:
    """The weighted sum of squares of the measurements themselves."""
    return float(np.sum(objective.weighting.whiten(objective.observed[:, None]) ** 2))


def _resolution(objective: Objective) -> float:
    """Below this, two sums of squares differ by rounding or integration error alone."""
    precision = 10 * objective.problem.rtol if objective.problem.model.states else 1e-14
    return precision**2 * _data_size(objective)


def _compressed(problem: Problem, matrix: Array) -> Array:
    """A square matrix with the same sums of squares and products, where incidental unknowns make it large.

    Forming the products squares the condition number, which is why other problems go without.
    """
    if not problem.incidental or len(matrix) < 2 * matrix.shape[1]:
        return matrix
    scale = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if not np.isfinite(scale).all():
        return np.full((scale.size, scale.size), np.inf)
    scaled = matrix / scale
    values, axes = np.linalg.eigh(scaled.T @ scaled)
    return np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * scale


def scatter(problem: Problem, around: Array, count: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube over the bounds, or without them over a factor of ten each way from `around`."""
    cells = (np.argsort(rng.random((count, around.size)), axis=0) + rng.random((count, around.size))) / count
    points = np.empty_like(cells)
    for j, (centre, low, high) in enumerate(zip(around, problem.lower, problem.upper, strict=True)):
        if math.isfinite(high - low) and (low != 0 or centre == 0 or high < 100 * centre):
            share = cells[:, j]
            points[:, j] = low * (high / low) ** share if low > 0 else low + (high - low) * share
        else:
            points[:, j] = centre * 10 ** (2 * cells[:, j] - 1) if centre else 2 * cells[:, j] - 1
    return np.clip(points, problem.lower, problem.upper)


@dataclass(frozen=True, eq=False)
class Search:
    """How an estimator minimises. `budget` caps the evaluations of each descent, for a rough fit."""

    start: Array
    method: str = "trust-region"
    starts: int | None = 1
    seed: int = 0
    budget: int | None = None

    def __call__(self, objective: Objective) -> list[Optimum]:
        if self.budget:
            return [self.refine(objective, self.start)]
        return search(objective, self.start, method=self.method, starts=self.starts, seed=self.seed)

    def refine(self, objective: Objective, start: Array) -> Optimum:
        return descend(objective, start, budget=self.budget)


def most_starts(problem: Problem, method: str, starts: int | None) -> int:
    automatic = method == "trust-region" and len(problem.model.states) <= _MOST_STATES_FOR_AUTOMATIC_STARTS
    return starts or (_AUTOMATIC_STARTS if automatic else 1)


def search(
    objective: Objective, start: Array, *, method: str, starts: int | None, seed: int
) -> list[Optimum]:
    """The distinct optima from `start` and from further starts, the best first.

    Without a number of `starts`, it stops once three of them agree on the best.
    """
    if method not in METHODS:
        raise unknown_name("minimiser", method, METHODS)
    if starts is not None and starts < 1:
        raise InputError(f"starts must be at least 1, not {starts}.")
    problem, rng = objective.problem, np.random.default_rng(seed)
    count = most_starts(problem, method, starts)
    start = _in_unit_of_data(objective, start)
    points = [start]
    if count > 1 and start.size:
        candidates = scatter(problem, start, _SCREENED_PER_START * (count - 1), rng)
        points += list(candidates[np.argsort(objective.misfits(candidates))[: count - 1]])
    resolution = _resolution(objective)
    optima: list[Optimum] = []
    failure = None
    attempt, numbered = partial(_from_start, objective, method, seed), list(enumerate(points))
    # A lone start is not worth a journey to a cluster.
    for found in spread(attempt, numbered, f"Fitting {problem.model.name}", None if points[1:] else 1):
        if isinstance(found, SimulationError):
            failure = failure or found
            continue
        _merge(optima, found, resolution)
        if starts is None and optima[0].hits >= _ENOUGH_AGREEMENT:
            break
    if not optima:
        raise InputError(f"No starting values work: {failure}")
    if not optima[0].finished and len(points) > 1:
        polished = descend(objective, optima[0].x)
        optima[0] = Optimum(polished.x, polished.value, polished.finished, optima[0].hits)
    return optima


def _in_unit_of_data(objective: Objective, start: Array) -> Array:
    """`start` converted, if it predicts values of quite another size than the measured ones.

    Where multiplying each x by s^a multiplies the prediction y by s, sum(a x dy/dx) = y (Euler's theorem).
    That gives the powers a: 1 for a concentration and 0 for a rate constant.
    """
    problem = objective.problem
    try:
        matrix = problem.linearise(start)
    except SimulationError:
        return start
    with np.errstate(all="ignore"):
        size = np.linalg.norm(matrix[:, 0])
        factor = np.linalg.norm(objective.observed) / size
        if not (math.log(_ANOTHER_UNIT) < abs(np.log(factor)) < math.inf and np.isfinite(matrix).all()):
            return start
        effects, shape = matrix[:, 1:] * start / size, matrix[:, 0] / size
        converted = start * factor ** np.linalg.lstsq(effects, shape)[0].round(2)
        if not ((problem.lower <= converted) & (converted <= problem.upper)).all():
            return start
        # The theorem holds only if every quantity in the data's unit is estimated.
        predicted = problem.predict(converted[None], 1)[0]
        return converted if np.linalg.norm(predicted / (factor * size) - shape) < 0.1 else start


def _from_start(
    objective: Objective, method: str, seed: int, numbered: tuple[int, Array]
) -> Optimum | SimulationError:
    i, point = numbered
    points = [point]
    if method != "trust-region" and point.size:
        # A search between the bounds never looks at the start, which therefore competes with its result.
        points = [_with_lmfit(objective, point, method, seed + i), *points * (method in _BETWEEN_BOUNDS)]
    ends: list[Optimum] = []
    for x in points:
        try:
            _merge(ends, descend(objective, x, budget=40 * (x.size + 1) if i else None), 0.0)
        except SimulationError as error:
            failure = error
    return replace(ends[0], hits=1) if ends else failure


def _merge(optima: list[Optimum], new: Optimum, resolution: float) -> None:
    """Keep `optima` sorted. Of equally good ones the earliest leads, so no relabelled twin displaces it."""
    margin = 1e-5 * new.value + resolution
    for i, old in enumerate(optima):
        if abs(old.value - new.value) <= margin and np.allclose(old.x, new.x, rtol=0.02, atol=0):
            optima[i] = Optimum(old.x, old.value, old.finished, old.hits + 1)
            return
    optima.insert(sum(old.value <= new.value + margin for old in optima), new)


def _with_lmfit(objective: Objective, start: Array, method: str, seed: int) -> Array:
    import lmfit

    problem = objective.problem
    unbounded = [
        name
        for name, width in zip(problem.names, problem.upper - problem.lower, strict=True)
        if np.isinf(width)
    ]
    if method in _BETWEEN_BOUNDS and unbounded:
        raise InputError(f"{method} searches between bounds. Give {', '.join(unbounded)} a min and a max.")
    space = _Coordinates(start, problem.lower, problem.upper)
    # Under a start of zero, the range is the only size that changes with the unit.
    width = problem.upper - problem.lower
    space.size = np.where((start == 0) & np.isfinite(width), 0.1 * width, space.size)
    parameters = lmfit.Parameters()
    for i, (low, high) in enumerate(zip(space.inward(space.lower), space.inward(space.upper), strict=True)):
        parameters.add(f"u{i}", 1.0, min=low, max=high)

    unit, floor = _data_size(objective) or 1.0, _resolution(objective)
    lowest, best = math.inf, start

    def log_value(values: Any) -> Array:
        # The logarithm makes absolute tolerances relative ones. Some methods also scale theirs by the value,
        # so that must not depend on the data's unit.
        nonlocal lowest, best
        x = space.outward(np.array([parameter.value for parameter in values.values()]))
        try:
            value = (objective.value(x) + floor) / unit
        except SimulationError:
            value = math.inf
        # Out of evaluations, lmfit would return its last trial.
        if value < lowest:
            lowest, best = value, x
        return np.log([value + 1e-300 if value < 1e300 else 1e300])

    options: dict[str, Any] = {"seed": seed} if method in RANDOM_METHODS else {}
    if method == "differential-evolution":
        options |= {"tol": 0.0, "atol": _POPULATION_SPREAD / objective.weighting.size}
    with np.errstate(all="ignore"):
        lmfit.minimize(
            log_value, parameters, LMFIT_METHODS[method], calc_covar=False,
            reduce_fcn=lambda value: value[0], max_nfev=4000 * (start.size + 1), **options,
        )  # fmt: skip
    return best
