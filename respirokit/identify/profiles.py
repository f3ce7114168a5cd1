"""Profile likelihoods, with a verdict on each parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from respirokit.identify import intervals
from respirokit.identify.arguments import percent, positions, require_fit, require_level
from respirokit.identify.covariance import determined_directions
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import Profiler
from respirokit.identify.tracing import Path, follow
from respirokit.keywords import suggesting
from respirokit.parallel import Executor, spread
from respirokit.results import Array, Grid, Result, show, show_interval

# A deviation that stays below this over the whole walk is rounding, not information.
_FLAT = 0.1
_BETTER_OPTIMUM = -0.5


@dataclass(frozen=True, eq=False)
class Profile:
    """`ratio` is -2 log of the likelihood ratio at each of `values`, and `path` holds every parameter there.

    `interval` spans the values whose ratio is below `threshold`; an infinite end is open.
    """

    estimate: float
    stderr: float
    unit: str
    values: Array
    ratio: Array
    path: Mapping[str, Array]
    threshold: float
    interval: tuple[float, float]
    status: str
    verdict: str


@dataclass(frozen=True, repr=False, eq=False)
class Profiles(Result):
    """A Profile for each parameter, by name."""

    parameters: Mapping[str, Profile]
    level: float
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Profile:
        return self.parameters[name]

    def summary(self) -> list[str | Grid]:
        weak = [name for name, p in self.parameters.items() if p.status != intervals.DETERMINED]
        rows = [
            [name, p.estimate, show_interval(*p.interval), p.unit, p.verdict]
            for name, p in self.parameters.items()
        ]
        verdict = f"do not pin down {', '.join(weak)}" if weak else f"determine {', '.join(self.parameters)}"
        return [
            f"By profile likelihood, the data {verdict}.",
            Grid(["parameter", "value", f"{percent(self.level)} interval", "unit", "verdict"], rows),
        ]

    def columns(self) -> Mapping[str, Any]:
        curves = self.parameters.values()
        return {
            "parameter": [name for name, p in self.parameters.items() for _ in p.values],
            "value": np.concatenate([p.values for p in curves]),
            "ratio": np.concatenate([p.ratio for p in curves]),
            "threshold": [p.threshold for p in curves for _ in p.values],
        }

    def to_dict(self) -> dict[str, Any]:
        return {"level": self.level, "parameters": {name: vars(p) for name, p in self.parameters.items()}}


@suggesting
def profile(
    fit: Fit, parameters: str | Sequence[str] | None = None, *, level: float = 0.95, executor: Executor = None
) -> Profiles:
    """Hold each parameter at a series of values and refit the others (Bates and Watts, 1988).

    The interval ends where -2 log(likelihood ratio) reaches chi-square(1), or t^2 on the fit's degrees of
    freedom if the noise was estimated, which is exact in a linear model. A flat profile marks a parameter
    that is not identifiable, and one that stays below the threshold on a side a parameter that these data
    do not bound there (Raue et al., 2009).
    """
    warnings = list(require_fit(fit, "profile"))
    require_level(level)
    chosen, found, lowest = positions(fit.problem, parameters), {}, 0.0
    profiler = Profiler(fit._solution.objective, fit._x, fit._solution.covariance)
    walks = spread(partial(_walk, profiler, level), chosen, "Profiling", executor)
    for j, (paths, quantile, deviance) in zip(chosen, walks, strict=True):
        name, lowest = fit.names[j], min(lowest, deviance)
        found[name] = _assemble(fit, j, paths, quantile)
        stops = [show(path.points[-1, j]) for path in paths if path.blocked]
        warnings += [f"The profile of {name} cannot be followed past {x}: that end is open." for x in stops]
    if lowest < _BETTER_OPTIMUM:
        warnings.append(
            f"A profile passed a better optimum (-2 log L lower by {-lowest:.3g}), so these "
            "intervals are about the wrong point. Fit again with more starts (--starts)."
        )
    return Profiles(found, level, tuple(warnings))


def _walk(profiler: Profiler, level: float, j: int) -> tuple[list[Path], float, float]:
    """Both sides of one parameter, the deviation that ends its interval, and the lowest deviance met."""
    quantile = profiler.covariance.quantile(np.eye(1, profiler.x.size, j)[0], level)
    paths = [follow(profiler, j, side, quantile, steps=8, beyond=1.3, tolerance=1e-5) for side in (-1, 1)]
    return paths, quantile, profiler.lowest_deviance


def _assemble(fit: Fit, j: int, paths: list[Path], quantile: float) -> Profile:
    below, above = paths
    points = np.vstack([below.points[:0:-1], above.points])
    deviations = np.concatenate([below.deviations[:0:-1], above.deviations])
    low, high = (p.ray.side * math.inf if p.end is None else float(p.ray.at(p.end)) for p in paths)
    name, stderr = fit.names[j], fit._solution.covariance.stderr(np.eye(1, len(fit.names), j)[0])
    path = dict(zip(fit.names, points.T, strict=True))
    status, verdict = _judge(fit, name, (low, high), path, deviations)
    for side, walked in zip(("lower", "upper"), paths, strict=True):
        if held := _held_by_bounds(fit, j, walked):
            verdict += f"; its {side} limit rests on the bound of {', '.join(held)}"
    if name in fit._open:
        low, high, status = -math.inf, math.inf, intervals.POORLY_DETERMINED
        verdict = f"{status}: only another parameter's bound holds it"
    return Profile(
        float(fit._x[j]), stderr, fit.problem.unknowns[name].unit, points[:, j], deviations**2, path,
        quantile**2, (low, high), status, verdict,
    )  # fmt: skip


def _held_by_bounds(fit: Fit, j: int, path: Path) -> list[str]:
    """The others that sit on a bound where this interval ends. A bound of zero is nature's, not a choice."""
    if path.end is None:
        return []
    point = path.points[np.searchsorted(path.distances, path.end).clip(max=len(path.points) - 1)]
    bounds = np.array([fit.problem.lower, fit.problem.upper])
    held = (np.isclose(point, bounds, rtol=1e-3, atol=0) & (bounds != 0)).any(axis=0)
    held[j] = False
    if not held.any() or _gain_without_bounds(fit, j, point) < _gain_without_bounds(fit, j, fit._x) + 1:
        return []
    return [fit.names[k] for k in np.flatnonzero(held)]


def _gain_without_bounds(fit: Fit, j: int, point: Array) -> float:
    """How much -2 log L would fall in one Gauss-Newton step of all parameters but j."""
    matrix, covariance = fit._solution.objective.linearise(point), fit._solution.covariance
    slopes = np.delete(matrix[:, 1:], j, axis=1)
    along = (slopes @ determined_directions(slopes, 1e-6)[0]).T @ matrix[:, 0]
    return float(along @ along * covariance.curvature[j, j] / max(covariance.matrix[j, j], 1e-300))


def _judge(
    fit: Fit, name: str, interval: tuple[float, float], path: Mapping[str, Array], deviations: Array
) -> tuple[str, str]:
    low, high = interval
    status = fit.parameters[name].status
    if status == intervals.NO_EFFECT:
        return status, "without effect at the estimate"
    if status == intervals.NOT_IDENTIFIABLE:
        flat = deviations < _FLAT
        partners = [
            other
            for other, values in path.items()
            if other != name
            and fit.parameters[other].status == status
            and np.ptp(values[flat]) > 1e-3 * abs(fit.values[other])
        ]
        return status, "not identifiable: flat" + (f", offset by {', '.join(partners)}" if partners else "")
    if status == intervals.ON_BOUND:
        return status, "on a bound: a limit, not an estimate"
    status = intervals.grade(low, high, fit.problem.unknowns[name].min >= 0)
    missing = [side for side, end in (("lower", low), ("upper", high)) if math.isinf(end)]
    if missing:
        return status, f"{status}: the data give no {' or '.join(missing)} limit"
    if status != intervals.DETERMINED:
        return status, f"{status}: the limits are a factor {show(high / low, 2)} apart"
    short, long = sorted([fit.values[name] - low, high - fit.values[name]])
    return status, "determined" + (", skewed: quote the interval" if long > 1.5 * short else "")
