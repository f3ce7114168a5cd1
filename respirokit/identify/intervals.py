"""Intervals of single parameters: from the curvature where that is enough, else along the profile."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from respirokit.errors import SimulationError
from respirokit.identify.covariance import Covariance
from respirokit.identify.minimise import descend
from respirokit.identify.objective import Objective
from respirokit.results import Array, show, show_interval

DETERMINED = "determined"
POORLY_DETERMINED = "poorly determined"
ON_BOUND = "on a bound"
NOT_IDENTIFIABLE = "not identifiable"
NO_EFFECT = "without effect"

# Up to this half-width, relative to the estimate, the likelihood is taken to be quadratic.
_QUADRATIC_WIDTH = 0.15
# A positive quantity whose interval spans more than this factor is poorly determined.
_POOR_RATIO = 3.0
# How far a profile is followed: a factor on a positive parameter, else a multiple of the quadratic interval.
_FARTHEST = 1e4
_MOST_STEPS = 14


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error and 95% interval. An infinite end is open."""

    value: float
    stderr: float
    interval: tuple[float, float]
    unit: str = ""
    status: str = DETERMINED
    degrees_of_freedom: float = math.inf

    @property
    def t(self) -> float:
        """The statistic of the t-test against zero."""
        return self.value / self.stderr if self.stderr else math.inf

    @property
    def p_value(self) -> float:
        from scipy.special import stdtr

        return float(2 * stdtr(min(self.degrees_of_freedom, 1e12), -abs(self.t)))

    def to_dict(self) -> dict[str, Any]:
        keys = ("value", "stderr", "interval", "unit", "status", "degrees_of_freedom", "t", "p_value")
        return {key: getattr(self, key) for key in keys}

    def _cells(self) -> list[object]:
        """For a table: the value, the standard error, the interval, the unit and a note."""
        stderr = self.stderr if math.isfinite(self.stderr) else None
        return [
            self.value,
            stderr,
            show_interval(*self.interval),
            self.unit,
            self.status * (self.status != DETERMINED),
        ]

    def __repr__(self) -> str:
        note = "" if self.status == DETERMINED else f", {self.status}"
        return f"{show(self.value)} {self.unit}".rstrip() + f" (95%: {show_interval(*self.interval)}{note})"


def grade(low: float, high: float, positive: bool) -> str:
    poor = math.isinf(high - low) or (positive and high > _POOR_RATIO * low)
    return POORLY_DETERMINED if poor else DETERMINED


class Profiler:
    """Follows one parameter away from the estimate, refitting the others.

    `deviation` is the signed root of the rise of the objective, scaled so that it equals
    (value - estimate) / stderr in a linear model. Its square is the likelihood ratio.
    """

    def __init__(self, objective: Objective, x: Array, covariance: Covariance) -> None:
        self.objective, self.x, self.covariance = objective, x, covariance
        self.minimum = objective.value(x)
        self.lowest_deviance = 0.0

    def deviation(self, j: int, value: float, start: Array) -> tuple[float, Array]:
        """|deviation| with x[j] held at `value`, and the other parameters there."""
        start = start.copy()
        start[j] = value
        matrix, curvature = self.covariance.matrix, self.covariance.curvature
        inflation = matrix[j, j] / curvature[j, j] if curvature[j, j] > 0 else 1.0
        tolerance = min(1e-3 * inflation / max(self.minimum, 1e-300), 1e-3)
        budget = 10 + 5 * (start.size - len(self.objective.problem.unprofiled))
        found = descend(self.objective, start, hold=[j], tolerance=max(tolerance, 1e-15), budget=budget)
        deviance = (found.value - self.minimum) / max(inflation, 1e-300)
        self.lowest_deviance = min(self.lowest_deviance, deviance)
        return math.sqrt(max(deviance, 0.0)), found.x

    def end(self, j: int, side: int, quantile: float) -> float:
        """Where the deviation reaches `quantile` below (side -1) or above (+1); infinite if it never does."""
        problem, x = self.objective.problem, self.x
        bound = (problem.lower if side < 0 else problem.upper)[j]
        half = quantile * math.sqrt(self.covariance.matrix[j, j])
        if half == 0:
            return x[j]
        # Distance runs in the logarithm of a positive parameter, unless the estimate is as good as zero.
        log = problem.lower[j] >= 0 and x[j] > (0.0 if side < 0 else 0.02 * half)

        def at(distance: float) -> float:
            return x[j] * math.exp(side * distance) if log else x[j] + side * distance

        if log:
            room = abs(math.log(bound / x[j])) if bound > 0 else math.inf
            farthest, distance = min(room, math.log(_FARTHEST)), min(math.log1p(half / x[j]), 1.0)
        else:
            farthest, distance = min(abs(bound - x[j]), _FARTHEST * half), half
        inside, outside = (0.0, 0.0, x), None
        for _ in range(_MOST_STEPS):
            distance = min(distance, farthest)
            deviation, point = self._from(inside[2], j, at(distance))
            if abs(deviation - quantile) < 0.004 * quantile:
                return at(min(distance * quantile / deviation, farthest))
            if deviation > quantile:
                outside = (distance, deviation)
            elif distance >= farthest:
                break
            else:
                slope = (deviation - inside[1]) / (distance - inside[0])
                inside = (distance, deviation, point)
            if outside is None:
                distance += min((quantile - deviation) / slope if slope > 0 else math.inf, 2 * distance)
            else:
                share = (quantile - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + np.clip(share, 0.1, 0.97) * (outside[0] - inside[0])
        return side * math.inf if outside is None else at(distance)

    def _from(self, near: Array, j: int, value: float) -> tuple[float, Array]:
        """The deviation at `value`, starting from `near` or from its move along the correlation."""
        problem, curvature = self.objective.problem, self.covariance.curvature
        step = curvature[:, j] / curvature[j, j] * (value - near[j])
        moved = np.where(problem.lower >= 0, np.clip(near + step, near / 3, near * 3), near + step)
        starts = np.clip([near, moved], problem.lower, problem.upper)
        starts[:, j] = value
        try:
            return self.deviation(j, value, min(starts, key=self._value))
        except SimulationError:
            return math.inf, near

    def _value(self, x: Array) -> float:
        try:
            return self.objective.value(x)
        except SimulationError:
            return math.inf


def estimates(profiler: Profiler, method: str, level: float = 0.95) -> dict[str, Estimate]:
    """Every unknown's Estimate. `method` is "auto", "profile" or "quadratic"."""
    problem, covariance = profiler.objective.problem, profiler.covariance
    found = {}
    for j, (name, parameter) in enumerate(problem.unknowns.items()):
        value, axis = float(profiler.x[j]), np.eye(1, len(problem.names), j)[0]
        stderr = covariance.stderr(axis)
        if math.isinf(stderr):
            idle = np.linalg.norm(covariance.blind[:, j]) > 1 - 1e-9
            status = NO_EFFECT if idle else NOT_IDENTIFIABLE
            found[name] = Estimate(value, stderr, (-math.inf, math.inf), parameter.unit, status)
            continue
        quantile = covariance.quantile(axis, level)
        half, positive = quantile * stderr, parameter.min >= 0
        ends, on_bound = [], False
        for side, bound in ((-1, parameter.min), (1, parameter.max)):
            gap = abs(bound - value)
            if gap <= min(
                1e-3 * stderr, 1e-2 * abs(bound) if bound else 1e-4 * abs(parameter.value) + 1e-6 * stderr
            ):
                end, on_bound = side * math.inf, True
            elif method == "quadratic" or name in problem.unprofiled:
                end = _quadratic_end(value, half, side, positive)
            elif method == "auto" and half <= min(_QUADRATIC_WIDTH * abs(value), gap):
                end = value + side * half
            else:
                end = profiler.end(j, side, quantile)
            ends.append(float(end) if parameter.min < end < parameter.max else side * math.inf)
        low, high = ends
        status = ON_BOUND if on_bound else grade(low, high, positive)
        found[name] = Estimate(
            value, stderr, (low, high), parameter.unit, status, covariance.degrees_of_freedom(axis)
        )
    return found


def _quadratic_end(value: float, half: float, side: int, positive: bool) -> float:
    """Without a profile to say otherwise, a positive parameter this uncertain is left open."""
    return side * math.inf if positive and half > value > 0 else value + side * half
