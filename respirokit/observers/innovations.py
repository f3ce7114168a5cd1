"""The likelihood of a stretch of data from its innovations, with and without errors in the kinetics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from respirokit.observers.linear_filter import innovate, smoothed
from respirokit.observers.persistence import SLOWEST_SHARE
from respirokit.observers.sensor import SAME_STAMP, SensorNoise
from respirokit.observers.tangent import Tangent
from respirokit.results import Array

# The least and most that a state or parameter wanders over the record, as a share of its size. No model is
# held to less than the first: interpolated inputs and rounded constants already err by that much.
LEAST_WANDER, MOST_WANDER = 1e-3, 30.0
# The relative errors of the kinetics that are thought equally likely, if there are any.
ERROR_SIZES = np.array([0.01, 0.03, 0.1, 0.3, 1.0])
_MOST_WHITE = 0.95
_SHORTEST = 0.25


class Trial(NamedTuple):
    """`point` has the logarithms of the two wanders, and then for each sensor those of the noise from one
    sample to the next and of the correlation time in steps, and the root of the white share.
    """

    deviance: float
    point: Array


class Innovations:
    """`errors` are the pushes and shifts of the errors in the kinetics, one column each.

    `wanders` has the variance that each state gains in a unit of time at a share of 1: a row for the states,
    and one for the parameters. `start` is the first guess less the path, and `prior` its variance.
    """

    def __init__(
        self,
        tangent: Tangent,
        times: Array,
        samples: Array,
        steps: Array,
        wanders: Array,
        start: Array,
        prior: Array,
    ) -> None:
        self.tangent, self.steps, self._prior = tangent, steps, prior
        self._elapsed, present = np.diff(times, prepend=times[0]), ~np.isnan(samples)
        self._repeated = np.zeros(samples.shape, dtype=bool)
        for j, rows in enumerate(map(np.flatnonzero, present.T)):
            self._repeated[rows[1:], j] = np.diff(times[rows]) == 0
        spread = tangent.forcings / np.sqrt(np.where(self._elapsed > 0, self._elapsed, 1.0))[:, None, None]
        self._kicks = np.stack([(spread * row) @ spread.swapaxes(1, 2) for row in wanders], axis=1)
        self._pushes = tangent.defects[:, :, None].copy()
        self._pushes[0, :, 0] = start
        self._misses = np.where(present, samples - tangent.predicted, np.inf)[:, :, None].copy()
        self._gains = np.zeros((*samples.shape, sum(tangent.gradients.shape[1:]) + 1))
        self._longest = np.log(np.maximum(SLOWEST_SHARE * np.ptp(times) / steps, 2 * _SHORTEST))
        self._parameters = bool(wanders[1].any())
        self.held = np.full(steps.size, np.nan)
        """The standard deviations that count in place of those in a point."""

    def point(self, noises: Sequence[SensorNoise], wanders: Sequence[float]) -> Array:
        lags = np.clip([n.correlation_time for n in noises] / self.steps, _SHORTEST, np.exp(self._longest))
        white = np.array([n.white_share for n in noises])
        sizes = [n.sigma for n in noises] * np.sqrt(white + (1 - white) * -np.expm1(-2 / lags))
        return np.concatenate([np.log(wanders), np.log(sizes), np.log(lags), np.sqrt(white)])

    def with_lags(self, point: Array) -> list[Array]:
        """Further starts, since the likelihood is flat at white noise and may have a second peak."""
        count, points = self.steps.size, [point.copy() for _ in range(4)]
        for share, other in zip((0.25, 0.5, 0.75, 1.0), points, strict=True):
            other[2 + count : 2 + 2 * count] = share * self._longest
        return points

    def whitened(self, point: Array) -> Array:
        """With white noise of the same size from one sample to the next."""
        count = self.steps.size
        return np.concatenate([point[: 2 + count], [math.log(_SHORTEST)] * count, [0.0] * count])

    def too_slow(self, point: Array) -> bool:
        """Whether some noise would be slower still, if it could."""
        return bool((point[2:].reshape(3, -1)[1] > self._longest - 0.01).any())

    def noises(self, point: Array) -> list[SensorNoise]:
        variances, lags, white = self._noise(point)
        return [
            SensorNoise(math.sqrt(v), float(lag * step), float(w))
            if lag > 1.001 * _SHORTEST
            else SensorNoise(math.sqrt(v))
            for v, lag, w, step in zip(variances, lags, white, self.steps, strict=True)
        ]

    def _noise(self, point: Array) -> tuple[Array, Array, Array]:
        # The noise between samples is well determined whatever the correlation, which eases the search.
        sizes, lags, roots = point[2:].reshape(3, -1)
        lags, white = np.exp(lags), roots**2
        variances = np.exp(2 * sizes) / (white - (1 - white) * np.expm1(-2 / lags))
        return np.where(np.isnan(self.held), variances, self.held**2), lags, white

    def bounds(self, least_noise: Array) -> Array:
        count, wander = self.steps.size, np.log([LEAST_WANDER, MOST_WANDER])
        low = [wander[0], wander[0], *np.log(least_noise), *[math.log(_SHORTEST)] * count, *[0.0] * count]
        high = [wander[1], wander[int(self._parameters)], *np.log(least_noise) + 20, *self._longest]
        return np.column_stack([low, [*high, *[_MOST_WHITE**0.5] * count]])

    def columns(self, pushes: Array, shifts: Array) -> tuple[Array, Array]:
        """The data, and then these errors in the kinetics."""
        stacks = np.dstack([self._pushes, -pushes]), np.dstack([self._misses, shifts])
        return np.ascontiguousarray(stacks[0]), np.ascontiguousarray(stacks[1])

    def _decays(self, lags: Array) -> Array:
        return np.exp(-self._elapsed[:, None] / (lags * self.steps) - SAME_STAMP * self._repeated)

    def filtered(self, point: Array, columns: tuple[Array, Array] | None = None) -> tuple[float, Array]:
        """The sum of the log variances, and the normalised innovations with a row for each sample."""
        pushes, misses = columns or (self._pushes, self._misses)
        variances, lags, white = self._noise(point)
        # A trace of white noise keeps the variance of a repeated sample above zero.
        noise, found = variances * np.array([1 - white, white + 1e-9]), np.zeros(misses.shape)
        logs = innovate(
            self.tangent.transitions, self._kicks, pushes, self.tangent.gradients, misses, self._decays(lags),
            noise, self._prior, np.exp(2 * point[:2]), found, self._gains,
        )  # fmt: skip
        return logs, found.reshape(-1, misses.shape[2])

    def deviance(self, point: Array, columns: tuple[Array, Array] | None = None) -> float:
        """-2 log likelihood. The errors in `columns` are integrated out, as Gaussian of ERROR_SIZES."""
        logs, found = self.filtered(point, columns)
        products = found.T @ found
        if not np.isfinite(logs + products.sum()):
            return 1e100
        if found.shape[1] == 1:
            return logs + products.item()
        strengths, directions = np.linalg.eigh(products[1:, 1:])
        seen = 1 + ERROR_SIZES[:, None] ** 2 * np.maximum(strengths, 0.0)
        gains = (ERROR_SIZES[:, None] ** 2 * (products[0, 1:] @ directions) ** 2 / seen - np.log(seen)).sum(1)
        return logs + products[0, 0] - gains.max() - 2 * math.log(np.exp((gains - gains.max()) / 2).mean())

    def fitted(
        self, starts: Sequence[Array], bounds: Array, columns: tuple[Array, Array] | None = None
    ) -> Trial:
        """The likeliest noises and wanders within `bounds`, searched from the best of `starts`."""
        from scipy.optimize import minimize

        points, free = [np.clip(start, *bounds.T) for start in starts], bounds[:, 0] < bounds[:, 1]
        least, point = min(((self.deviance(p, columns), p) for p in points), key=lambda trial: trial[0])

        def excess(values: Array) -> float:
            point[free] = values
            return (self.deviance(point, columns) - least) / len(self._elapsed)

        # Stop when a step gains under 0.02 in deviance.
        options = {"ftol": 0.02 / len(self._elapsed), "gtol": 1e-7, "eps": 1e-5, "maxiter": 60}
        found = minimize(excess, point[free], method="L-BFGS-B", bounds=bounds[free], options=options)
        return Trial(least + excess(found.x) * len(self._elapsed), point)

    def smoothed(self, point: Array) -> Array:
        """The likeliest states, less the path."""
        found = self.filtered(point)[1].reshape(self._misses.shape[:2])
        kicks = np.tensordot(np.exp(2 * point[:2]), self._kicks, (0, 1))
        return smoothed(
            self.tangent.transitions, kicks, self._pushes[:, :, 0], self.tangent.gradients,
            self._decays(self._noise(point)[1]), self._prior, found, self._gains,
        )  # fmt: skip
