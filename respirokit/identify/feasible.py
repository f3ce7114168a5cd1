"""Set-membership estimation: the parameters that keep every error within a known bound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.identify.arguments import problem_of, require_count
from respirokit.identify.covariance import determined_directions
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import _FARTHEST
from respirokit.identify.minimise import search
from respirokit.identify.objective import Objective, Weighting
from respirokit.identify.problem import Problem
from respirokit.keywords import suggesting
from respirokit.parallel.task import one_blas_thread
from respirokit.progress import track
from respirokit.results import Array, Grid, Result, show, show_interval

# Errors over their bounds count as within them up to this, which is above the solver's tolerance.
_WITHIN = 1 + 1e-6
_WORKING_SET = 150
_MOST_OPTIMA = 4


@dataclass(frozen=True, repr=False, eq=False)
class FeasibleSet(Result):
    """`ranges` spans each parameter over the set, and `draws` are points inside it. Both are empty if it is.

    `centre` makes the largest error smallest; that error is `smallest_factor` times the bound.
    An infinite end is open, and `limits` says whether the set runs on or meets the parameter's own bound.
    """

    bound: Mapping[str, float]
    centre: Mapping[str, float]
    smallest_factor: float
    ranges: Mapping[str, tuple[float, float]]
    limits: Mapping[str, str]
    unbounded: tuple[str, ...]
    units: Mapping[str, str]
    draws: Mapping[str, Array]
    warnings: tuple[str, ...] = ()

    @property
    def empty(self) -> bool:
        return not self.ranges

    def _bounds(self, factor: float) -> str:
        return ", ".join(f"{show(factor * bound)} in {output}" for output, bound in self.bound.items())

    def summary(self) -> list[str | Grid]:
        needed = self._bounds(self.smallest_factor)
        if self.empty:
            return [
                f"The feasible set is empty: no parameters were found that keep every error within "
                f"{self._bounds(1)}. The best need {needed}. Raise the bound, remove outliers or change "
                "the model.",
                Grid(
                    ["parameter", "closest", "unit"], [[n, v, self.units[n]] for n, v in self.centre.items()]
                ),
            ]
        shape = f"unbounded in {', '.join(self.unbounded)}" if self.unbounded else "bounded"
        rows = [
            [name, value, show_interval(*self.ranges[name]), self.units[name], self.limits[name]]
            for name, value in self.centre.items()
        ]
        return [
            f"The feasible set for errors within {self._bounds(1)} is {shape}. "
            f"It would be empty below {needed}.",
            Grid(["parameter", "minimax value", "range", "unit", "note"], rows),
        ]

    def columns(self) -> Mapping[str, Any]:
        return self.draws

    def to_dict(self) -> dict[str, Any]:
        keys = ("bound", "empty", "unbounded", "smallest_factor", "centre", "ranges", "limits", "units")
        return {key: getattr(self, key) for key in keys}


@suggesting
def feasible_set(
    subject: Problem | Fit, bound: float | Mapping[str, float], *, samples: int = 2000, seed: int = 0
) -> FeasibleSet:
    """The parameters for which |measured - predicted| <= `bound` at every sample (Walter and Pronzato, 1997).

    `bound` is in the output's unit, for all outputs or by output. Nothing else is assumed of the errors.
    Each range comes from minimising and maximising that parameter under those constraints. That is exact
    in a linear model; in others the search is local, from every optimum that the multi-start found.
    """
    problem = problem_of(subject, "feasible_set")
    bounds = _by_output(problem, bound)
    require_count("samples", samples, 100)
    require_count("seed", seed, 0)
    widths = np.concatenate([np.full(block.times.size, bounds[block.output]) for block in problem.blocks])
    units = {name: parameter.unit for name, parameter in problem.unknowns.items()}
    with one_blas_thread():
        if isinstance(subject, Fit):
            starts = [subject._x, *(optimum.x for optimum in subject._solution.optima[1:_MOST_OPTIMA])]
        else:
            objective = Objective(problem, Weighting.plain(problem))
            found = search(objective, problem.start, method="trust-region", starts=None, seed=seed)
            starts = [optimum.x for optimum in found[:_MOST_OPTIMA]]
        searches = [_Search(problem, widths, start) for start in starts]
        for each in searches:
            each.minimax()
        pieces = [each for each in searches if each.lowest <= _WITHIN]
        best = pieces[0] if pieces else min(searches, key=lambda each: each.lowest)
        centre = dict(zip(problem.names, best.outward(best.centre).tolist(), strict=True))
        if not pieces:
            warning = "The feasible set is empty: the error bound is too small for these data and this model."
            nothing = {name: np.empty(0) for name in problem.names}
            return FeasibleSet(bounds, centre, best.lowest, {}, {}, (), units, nothing, (warning,))
        points = best.explore(samples, np.random.default_rng(seed))
    ranges, limits, unbounded = best.ranges()
    warnings = [f"The feasible set is unbounded in {', '.join(unbounded)}."] if unbounded else []
    low, high = np.transpose(list(ranges.values()))
    for other in (piece.outward(piece.centre) for piece in pieces[1:]):
        if ((other < low) | (other > high)).any():
            place = ", ".join(f"{n} = {show(v)}" for n, v in zip(problem.names, other, strict=True))
            warnings.append(f"The feasible set has another piece, not in these ranges, around {place}.")
            break
    draws = dict(zip(problem.names, points.T, strict=True))
    return FeasibleSet(bounds, centre, best.lowest, ranges, limits, unbounded, units, draws, tuple(warnings))


def _by_output(problem: Problem, bound: float | Mapping[str, float]) -> dict[str, float]:
    given = dict(bound) if isinstance(bound, Mapping) else dict.fromkeys(problem.outputs, bound)
    for output, value in given.items():
        if output not in problem.outputs:
            raise unknown_name("measured output", output, problem.outputs, "the error bound")
        if not 0 < value < math.inf:
            raise InputError(f"The error bound of {output} must be a positive number, not {value}.")
    if missing := [output for output in problem.outputs if output not in given]:
        raise InputError(f"No error bound for {', '.join(missing)}. Give one for each measured output.")
    return {output: float(given[output]) for output in problem.outputs}


class _Search:
    """Constrained searches in coordinates u, in which the set is about 1 wide and the start is at 0.

    Every point that is evaluated counts: `centre` has the lowest largest error so far, and `extremes` are
    the feasible points that went farthest down and up in each coordinate.
    """

    def __init__(self, problem: Problem, widths: Array, start: Array) -> None:
        self.problem, self.widths, self.start = problem, widths, start
        directions, blind, _ = determined_directions(problem.linearise(start)[:, 1:] / widths[:, None], 1e-6)
        size = np.maximum(np.abs(start), np.abs(problem.start))
        size[size == 0] = 1.0
        spread = np.where(np.linalg.norm(blind, axis=0) > 1e-3, size, np.linalg.norm(directions, axis=1))
        self.log = (problem.lower >= 0) & (start > 1e-3 * np.minimum(spread, size))
        with np.errstate(all="ignore"):
            self.unit = np.where(self.log, np.minimum(spread / start, 1.0), spread)
            edges = np.array([problem.lower, problem.upper])
            reach = np.where(self.log, math.log(_FARTHEST), _FARTHEST * np.maximum(spread, size))
            room = np.where(self.log, np.log(edges / start), edges - start)
        self.box = np.clip(room, -reach, reach) / self.unit
        self.centre, self.lowest = np.zeros(start.size), math.inf
        self.extremes = np.empty((0, start.size, start.size))
        self._last: tuple[Array, Array] | None = None

    def outward(self, u: Array) -> Array:
        change = u * self.unit
        x = np.where(self.log, self.start * np.exp(change * self.log), self.start + change)
        return np.clip(x, self.problem.lower, self.problem.upper)

    def _note(self, u: Array, largest: float) -> None:
        if largest < self.lowest:
            self.centre, self.lowest = u.copy(), largest
        if largest <= _WITHIN and self.extremes.size:
            self.extremes[0, u < self.extremes[0].diagonal()] = u
            self.extremes[1, u > self.extremes[1].diagonal()] = u

    def _errors(self, u: Array) -> Array:
        """Errors over their bounds in column 0, then their derivatives by u."""
        u = np.clip(u, *self.box)
        if self._last is None or not np.array_equal(self._last[0], u):
            x = self.outward(u)
            try:
                matrix = self.problem.linearise(x)
            except SimulationError:
                matrix = np.zeros((self.widths.size, 1 + u.size))
                matrix[:, 0] = self.problem.observed + 1e3 * max(self.lowest, 1.0) * self.widths
            matrix[:, 0] -= self.problem.observed
            matrix[:, 1:] *= self.unit * np.where(self.log, x, 1.0)
            self._last = u, matrix / self.widths[:, None]
            self._note(u, float(np.abs(self._last[1][:, 0]).max()))
        return self._last[1]

    def _solve(self, cost: Array, start: Array, allowance: tuple[float, float]) -> None:
        """Minimise cost' (u, t) with |errors| <= t, on a growing set of the samples that come closest."""
        from scipy.optimize import minimize

        def slack(v: Array) -> Array:
            errors = self._errors(v[:-1])[rows, 0]
            return v[-1] - np.concatenate([errors, -errors])

        def slopes(v: Array) -> Array:
            jacobian = self._errors(v[:-1])[rows, 1:]
            return np.column_stack([np.vstack([-jacobian, jacobian]), np.ones(2 * rows.size)])

        sizes = np.abs(self._errors(start)[:, 0])
        first = np.append(start, np.clip(sizes.max(), *allowance))
        rows = np.arange(0, sizes.size, -(-sizes.size // _WORKING_SET))
        for _ in range(12):
            rows = np.union1d(rows, np.argsort(sizes)[-_WORKING_SET // 3 :])
            found = minimize(
                lambda v: (cost @ v, cost), first, jac=True, method="SLSQP", bounds=[*self.box.T, allowance],
                constraints={"type": "ineq", "fun": slack, "jac": slopes},
                options={"maxiter": 100, "ftol": 1e-8},
            )  # fmt: skip
            if not np.isfinite(found.x).all():
                return
            sizes = np.abs(self._errors(found.x[:-1])[:, 0])
            if sizes.argmax() in rows:
                return

    def minimax(self) -> None:
        count = self.start.size
        self._solve(np.eye(1, count + 1, count)[0], self.centre, (0.0, math.inf))

    def _push(self) -> None:
        count = self.start.size
        for side, j in track(list(np.ndindex(2, count)), "Finding the limits"):
            for _ in range(4):
                before = self.extremes[side, j].copy()
                self._solve((1 - 2 * side) * np.eye(1, count + 1, j)[0], before, (1.0, 1.0))
                if abs(self.extremes[side, j, j] - before[j]) < 1e-3:
                    break

    def _inside(self, u: Array) -> Array:
        """0 inside the set and -inf outside: the log density that spreads points evenly in u."""
        inside = ((u >= self.box[0]) & (u <= self.box[1])).all(axis=1)
        if inside.any():
            errors = (self.problem.predict(self.outward(u[inside])) - self.problem.observed) / self.widths
            inside[inside] = np.abs(errors).max(axis=1) <= _WITHIN
        return np.where(inside, 0.0, -math.inf)

    def explore(self, samples: int, rng: np.random.Generator) -> Array:
        """Find the extremes, scatter points between them, and try again from any that went farther."""
        import emcee

        count, centre = self.start.size, self.centre.copy()
        self.extremes = np.tile(centre, (2, count, 1))
        self._push()
        walkers = max(100, 4 * count)
        corners = self.extremes.reshape(-1, count) - centre
        offsets = rng.dirichlet(np.full(len(corners), 0.5), walkers) @ corners
        offsets += 1e-3 * rng.standard_normal(offsets.shape) * np.ptp(corners, axis=0)
        for _ in range(40):
            offsets[np.isinf(self._inside(centre + offsets))] /= 2
        sampler = emcee.EnsembleSampler(
            walkers, count, self._inside, moves=emcee.moves.DEMove(sigma=0.5), vectorize=True
        )
        state = emcee.State(
            centre + offsets, random_state=np.random.RandomState(rng.integers(2**32)).get_state()
        )
        rows = -(-samples // walkers)
        with np.errstate(invalid="ignore"):
            sampler.run_mcmc(state, 10 + rows, thin_by=10, skip_initial_state_check=True)
        points = sampler.get_chain(discard=10, flat=True)[
            np.isfinite(sampler.get_log_prob(discard=10, flat=True))
        ]
        before = self.extremes.copy()
        for point in points:
            self._note(point, _WITHIN)
        if not np.array_equal(before, self.extremes):
            self._push()
        return self.outward(points[:samples])

    def ranges(self) -> tuple[dict[str, tuple[float, float]], dict[str, str], tuple[str, ...]]:
        """The ranges, a note on each open end, and the parameters in which the set runs on."""
        problem, farthest = self.problem, self.extremes.diagonal(axis1=1, axis2=2)
        is_open = np.abs(farthest - self.box) <= 1e-4 * np.abs(self.box) + 1e-9
        ends = self.outward(farthest)
        # Along a ridge, one parameter reaches the edge of the search first and takes the others with it.
        for side, j in np.argwhere(is_open & np.isinf([problem.lower, problem.upper])):
            along = self.extremes[side, j]
            carried = np.abs(along) > 0.3 * np.abs(np.where(along < 0, *self.box))
            at_extreme = np.abs(along - farthest) <= 0.05 * np.abs(farthest)
            is_open |= carried & at_extreme & (np.isinf([problem.lower, problem.upper]) | self.log)
        ranges, limits, unbounded = {}, {}, []
        for j, name in enumerate(problem.names):
            sides = (("below", problem.lower[j]), ("above", problem.upper[j]))
            notes = [
                f"unbounded {word}" if math.isinf(edge) else f"reaches its bound, {show(edge)}"
                for (word, edge), reached in zip(sides, is_open[:, j], strict=True)
                if reached
            ]
            low, high = np.where(is_open[:, j], [-math.inf, math.inf], ends[:, j]).tolist()
            ranges[name], limits[name] = (low, high), "; ".join(notes)
            unbounded += [name] if "unbounded" in limits[name] else []
        return ranges, limits, tuple(unbounded)
