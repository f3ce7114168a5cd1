"""Joint confidence regions of pairs of parameters, with the correlations and t-tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri

from respirokit.errors import InputError, SimulationError
from respirokit.identify.arguments import percent, positions, require_fit, require_level
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import Estimate, Profiler
from respirokit.identify.minimise import descend
from respirokit.identify.tracing import Ray, crossing, follow, refit, spread_of
from respirokit.keywords import suggesting
from respirokit.parallel.task import one_blas_thread
from respirokit.progress import track
from respirokit.results import Array, Grid, Result, show, show_interval

_MOST_PAIRS = 15
_SLICES_A_SIDE = 8
_TOLERANCE = 2e-3
# The ellipse misleads once the exact region's extent differs from it by this share of its half-width.
_DISTORTED = 0.25
_STRONG_CORRELATION = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class Region(Result):
    """`exact` and `ellipse` are closed outlines, one point a row, in the order of `names`.

    `extent` is the exact region's range in each parameter. Where an end is open, the outline is cut off.
    There is no ellipse (no rows) if the Fisher matrix is singular in these parameters.
    """

    names: tuple[str, str]
    units: tuple[str, str]
    estimate: Array
    correlation: float
    level: float
    dimensions: int
    exact: Array
    ellipse: Array
    extent: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...] = ()

    @property
    def closed(self) -> bool:
        return bool(np.isfinite(list(self.extent.values())).all())

    @property
    def verdict(self) -> str:
        if not self.closed:
            return "open"
        if not self.ellipse.size:
            return "a ridge, cut off by the bounds"
        ends = [edge(self.exact, axis=0) - edge(self.ellipse, axis=0) for edge in (np.min, np.max)]
        distorted = (np.abs(ends) > _DISTORTED * np.ptp(self.ellipse, axis=0) / 2).any()
        return "not elliptical" if distorted else "close to the ellipse"

    def _row(self) -> list[object]:
        ranges = [show_interval(*ends) for ends in self.extent.values()]
        return [", ".join(self.names), _rounded(self.correlation), *ranges, self.verdict]

    def summary(self) -> list[str | Grid]:
        return [
            f"The {percent(self.level)} region of {' and '.join(self.names)} is {self.verdict}.",
            _region_grid([self]),
        ]

    def columns(self) -> Mapping[str, Any]:
        outline = ["exact"] * len(self.exact) + ["ellipse"] * len(self.ellipse)
        points = np.vstack([self.exact, self.ellipse])
        return {"outline of": outline, **dict(zip(self.names, points.T, strict=True))}

    def to_dict(self) -> dict[str, Any]:
        content = {key: value for key, value in vars(self).items() if key != "warnings"}
        return content | {"closed": self.closed, "verdict": self.verdict}


def _rounded(correlation: float) -> str:
    return "" if math.isnan(correlation) else f"{correlation:.3f}"


def _region_grid(pairs: Sequence[Region]) -> Grid:
    first = pairs[0]
    title = f"{percent(first.level)} regions, joint in {first.dimensions} parameters"
    header = ["pair", "correlation", "range of the first", "range of the second", "shape"]
    return Grid(header, [pair._row() for pair in pairs], title)


@dataclass(frozen=True, repr=False, eq=False)
class Regions(Result):
    """The regions of pairs, the correlation matrix in the order of `parameters`, and t-tests against zero."""

    parameters: Mapping[str, Estimate]
    correlation: Array
    pairs: Mapping[tuple[str, str], Region]
    level: float
    warnings: tuple[str, ...] = ()

    def summary(self) -> list[str | Grid]:
        names = list(self.parameters)
        strong = [
            f"{names[i]} and {names[j]} ({_rounded(self.correlation[i, j])})"
            for i, j in combinations(range(len(names)), 2)
            if abs(self.correlation[i, j]) > _STRONG_CORRELATION
        ]
        lead = f"Strongly correlated: {'; '.join(strong)}." if strong else ""
        if blind := [name for name, e in self.parameters.items() if math.isinf(e.stderr)]:
            lead = f"Not identifiable, so without a correlation: {', '.join(blind)}. {lead}".rstrip()
        tests = [
            [name, e.value, e.t, show(e.p_value, 2) if e.p_value > 1e-4 else "below 0.0001",
             "yes" if e.p_value < 1 - self.level else "no"]
            for name, e in self.parameters.items()
        ]  # fmt: skip
        matrix = [
            [name, *map(_rounded, self.correlation[i, : i + 1])] + [""] * (len(names) - i - 1)
            for i, name in enumerate(names)
        ]
        return [
            lead or f"No two estimates are correlated beyond {_STRONG_CORRELATION}.",
            Grid(["", *names], matrix, "Correlation of the estimates"),
            Grid(["parameter", "value", "t", "p", "differs from zero"], tests, "t-tests"),
            *([_region_grid(list(self.pairs.values()))] if self.pairs else []),
        ]

    def columns(self) -> Mapping[str, Any]:
        found = self.parameters.values()
        return {
            "parameter": list(self.parameters),
            **{key: [getattr(e, key) for e in found] for key in ("value", "stderr", "t", "p_value")},
            **{
                f"correlation with {n}": row for n, row in zip(self.parameters, self.correlation, strict=True)
            },
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "correlation": {"names": list(self.parameters), "matrix": self.correlation},
            "t_tests": {name: {"t": e.t, "p_value": e.p_value} for name, e in self.parameters.items()},
            "pairs": [pair.to_dict() for pair in self.pairs.values()],
        }


def region(fit: Fit, a: str, b: str, *, level: float = 0.95, joint: bool = True) -> Region:
    """The confidence region of two parameters: the ellipse of the covariance, and the exact contour.

    The exact region is SSR <= SSR_min (1 + p / (N - p) F(p, N - p)), in whitened residuals and with the
    other parameters refitted: the shadow that the joint region of all p parameters casts on this pair.
    With `joint=False` it is the smaller region of the pair alone, with 2 F(2, N - p) in place of
    p F(p, N - p). A known sigma turns F into chi-square. "Exact" describes the shape; the level is exact
    in a linear model only (Beale, 1960).
    """
    pair = positions(fit.problem, [a, b]) if isinstance(fit, Fit) else []
    warnings = require_fit(fit, "region")
    if len(pair) != 2:
        raise InputError(f"region needs two different parameters among {', '.join(fit.names)}.")
    with one_blas_thread():
        return _Slicer(fit, level, joint).region(pair[0], pair[1], warnings)


@suggesting
def regions(
    fit: Fit, parameters: Sequence[str] | None = None, *, level: float = 0.95, joint: bool = True
) -> Regions:
    """`region` for each pair of `parameters`. By default for all, or the 15 most correlated pairs."""
    warnings = require_fit(fit, "regions")
    chosen, slicer = positions(fit.problem, parameters), _Slicer(fit, level, joint)
    pairs, correlation = list(combinations(chosen, 2)), fit.correlation
    if parameters is None and len(pairs) > _MOST_PAIRS:
        warnings += (f"Regions were traced for the {_MOST_PAIRS} most correlated of {len(pairs)} pairs.",)
        strength = np.nan_to_num(np.abs(correlation), nan=0.0)
        pairs = sorted(sorted(pairs, key=lambda pair: -strength[pair])[:_MOST_PAIRS])
    with one_blas_thread():
        found = [slicer.region(a, b, ()) for a, b in track(pairs, "Tracing regions")]
    return Regions(
        {fit.names[j]: fit.parameters[fit.names[j]] for j in chosen}, correlation[np.ix_(chosen, chosen)],
        {pair.names: pair for pair in found}, level, warnings,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Spine:
    """Points along a profile within the region, the deviation at each, and which of its ends are closed."""

    points: list[Array]
    deviations: list[float]
    closed: list[bool]


class _Slicer:
    """Cuts a region across the profile of its first parameter, so that a bent one is traced whole."""

    def __init__(self, fit: Fit, level: float, joint: bool) -> None:
        require_level(level)
        self.fit, self.level = fit, level
        self.covariance = covariance = fit._solution.covariance
        self.profiler = Profiler(fit._solution.objective, fit._x, covariance)
        self.dimensions = count = max(len(fit.names) - len(covariance.blind), 1) if joint else 2
        freedom = min(covariance.degrees_of_freedom(axis) for axis in np.eye(len(fit.names)))
        self.radius = math.sqrt(
            chdtri(count, 1 - level) if math.isinf(freedom) else count * fdtri(count, freedom, level)
        )
        self._spines: dict[int, _Spine] = {}

    def _spine(self, a: int) -> _Spine:
        if a not in self._spines:
            spine = self._spines[a] = _Spine([], [], [])
            for side in (-1, 1):
                path = follow(self.profiler, a, side, self.radius, steps=4, beyond=1.0, tolerance=1e-4)
                last = path.distances[-1] if path.end is None else path.end
                # Equal angles on an ellipse; an open side is drawn on the steps that found it open.
                even = last * np.sin(np.linspace(0, math.pi / 2, _SLICES_A_SIDE + 1))
                distances = path.distances if path.end is None else even
                for distance in distances[:0:-1] if side < 0 else distances:
                    between = np.array([np.interp(distance, path.distances, x) for x in path.points.T])
                    nearest = path.points[np.abs(path.distances - distance).argmin()]
                    deviation, point = refit(self.profiler, a, path.ray.at(distance), [between, nearest])
                    tip = distance == path.end
                    spine.points.append(point)
                    spine.deviations.append(self.radius if tip else min(deviation, self.radius))
                spine.closed.append(path.end is not None)
        return self._spines[a]

    def _extent(self, a: int) -> tuple[float, float]:
        spine = self._spine(a)
        low, high = (float(spine.points[tip][a]) for tip in (0, -1))
        return low if spine.closed[0] else -math.inf, high if spine.closed[1] else math.inf

    def _inflation(self, a: int) -> float:
        curvature = self.covariance.curvature[a, a]
        return max(self.covariance.matrix[a, a] / curvature, 1e-300) if curvature > 0 else 1.0

    def _edge(
        self, a: int, b: int, centre: Array, deviation: float, side: int, guess: float
    ) -> tuple[float, float]:
        """One end of a slice: b there, and its distance per unit of deviation."""
        room = math.sqrt(max(self.radius**2 - deviation**2, 0.0))
        if room < 1e-2 * self.radius:
            return centre[b], guess
        profiler, problem, inflation = self.profiler, self.fit.problem, self._inflation(a)
        curvature = self.covariance.curvature
        # How the others follow b while a is held, by the quadratic approximation.
        given_a = curvature[:, b] - curvature[:, a] * curvature[a, b] / max(curvature[a, a], 1e-300)
        along = given_a / given_a[b] if given_a[b] > 1e-12 * curvature[b, b] else np.zeros(centre.size)
        ray, near = Ray(problem, b, centre[b], spread_of(profiler, b), side), centre

        def measure(distance: float) -> float:
            nonlocal near
            value = ray.at(distance)
            starts = np.clip([near + along * (value - near[b]), near, centre], problem.lower, problem.upper)
            starts[:, a], starts[:, b] = centre[a], value
            tolerance = min(max(1e-3 * inflation / max(profiler.minimum, 1e-300), 1e-15), 1e-3)
            try:
                start = min(starts, key=profiler._value)
                found = descend(profiler.objective, start, hold=[a, b], tolerance=tolerance, budget=40)
            except SimulationError:
                return math.inf
            near = found.x
            return math.sqrt(max((found.value - profiler.minimum) / inflation - deviation**2, 0.0))

        inside, distance = (0.0, 0.0), guess * room
        while inside[0] < ray.farthest:
            distance = min(distance, ray.farthest)
            reached = measure(distance)
            if abs(reached - room) < 0.01 * room:
                distance *= room / reached
            elif reached > room:
                distance = crossing(measure, inside, (distance, reached), room, _TOLERANCE)
            else:
                inside = (distance, reached)
                distance *= min(room / max(reached, 1e-9), 4.0)
                continue
            return ray.at(distance), max(distance / room, 1e-9)
        return ray.at(ray.farthest), guess

    def region(self, a: int, b: int, warnings: tuple[str, ...]) -> Region:
        fit, spine, pair = self.fit, self._spine(a), [a, b]
        correlation = float(fit.correlation[a, b])
        branches = []
        for side in (-1, 1):
            guess = 1.0 if math.isnan(correlation) else math.sqrt(max(1 - correlation**2, 1e-12))
            branch = []
            for centre, deviation in zip(spine.points, spine.deviations, strict=True):
                value, guess = self._edge(a, b, centre, deviation, side, guess)
                branch.append([centre[a], value])
            branches.append(branch)
        exact = np.array([*branches[0], *branches[1][::-1], branches[0][0]])
        ellipse = np.empty((0, 2))
        if not math.isnan(correlation):
            factor = _factor(self.covariance.matrix[np.ix_(pair, pair)])
            angles = np.linspace(0, 2 * math.pi, 121)
            ellipse = (
                fit._x[pair] + self.radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ factor.T
            )
            exact = self._adjusted(exact, pair, factor)
        extent = {fit.names[j]: self._extent(j) for j in pair}
        names = fit.names[a], fit.names[b]
        units = fit.problem.unknowns[names[0]].unit, fit.problem.unknowns[names[1]].unit
        return Region(
            names, units, fit._x[pair], correlation, self.level, self.dimensions, exact, ellipse, extent,
            warnings,
        )  # fmt: skip

    def _adjusted(self, outline: Array, pair: list[int], factor: Array) -> Array:
        """Weights that are not the noise's give contours of another shape than the estimates' scatter.

        The contour is sheared to agree with the covariance near the estimate (Chandler and Bate, 2007).
        """
        own = _factor(self._inflation(pair[0]) * self.covariance.curvature[np.ix_(pair, pair)])
        if np.allclose(own, factor, rtol=0, atol=1e-3 * factor[1, 1]) or not own[1, 1] > 0:
            return outline
        x, problem = self.fit._x[pair], self.fit.problem
        sheared = x + (outline - x) @ (factor @ np.linalg.inv(own)).T
        return np.clip(sheared, problem.lower[pair], problem.upper[pair])


def _factor(matrix: Array) -> Array:
    """The Cholesky factor of a 2 by 2 covariance, which may be singular to rounding."""
    first = math.sqrt(max(matrix[0, 0], 1e-300))
    shared = matrix[0, 1] / first
    return np.array([[first, 0.0], [shared, math.sqrt(max(matrix[1, 1] - shared**2, 0.0))]])
