"""Noise models: what the errors of one output look like, and how to whiten or simulate them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.errors import InputError
from respirokit.keywords import suggesting
from respirokit.results import Array, show

# AR(p) counts samples, not time, so it starts afresh after a step this many times the usual one.
_GAP = 1.75


@suggesting
@dataclass(frozen=True)
class Noise:
    """Gaussian noise of standard deviation `sigma` (None: estimate it). Build one with the class methods.

    Of its variance, `ar1_share` decays as exp(-lag / tau), `wave_share` as
    exp(-lag / coherence) cos(2 pi lag / period), and the rest is white. With `partial`, it is instead the
    AR(p) process with those partial autocorrelations. With `floor`, the standard deviation is
    sigma * sqrt(prediction^2 + floor^2). With `window`, all this describes averages over that span of time,
    and only those averages are fitted.
    """

    sigma: float | None = None
    ar1_share: float = 0.0
    tau: float = 0.0
    wave_share: float = 0.0
    period: float = 0.0
    coherence: float = 0.0
    partial: tuple[float, ...] = ()
    floor: float | None = None
    window: float = 0.0

    def __post_init__(self) -> None:
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma must be a positive number, not {self.sigma}.")
        if not (min(self.ar1_share, self.wave_share) >= 0 and self.ar1_share + self.wave_share <= 1 + 1e-12):
            raise InputError("The shares of a noise's variance must lie between 0 and 1.")
        if (self.ar1_share and not self.tau > 0) or (
            self.wave_share and not min(self.period, self.coherence) > 0
        ):
            raise InputError("A noise's correlation time, period and coherence time must be positive.")

    @classmethod
    def white(cls, sigma: float | None = None) -> Noise:
        return cls(sigma)

    @classmethod
    def proportional(cls, sigma: float | None = None, *, floor: float = 0.0) -> Noise:
        """Independent errors of relative size `sigma`, which stop shrinking at predictions below `floor`."""
        return cls(sigma, floor=floor)

    @classmethod
    def ar1(cls, sigma: float | None = None, *, tau: float, white_share: float = 0.0) -> Noise:
        """AR(1) in continuous time: samples a time h apart have the correlation exp(-h / tau)."""
        return cls(sigma, ar1_share=1 - white_share, tau=tau)

    @classmethod
    def oscillation(
        cls, sigma: float | None = None, *, period: float, coherence: float, white_share: float
    ) -> Noise:
        """A wave whose phase wanders over the time `coherence`, as from an aerator, over white noise."""
        return cls(sigma, wave_share=1 - white_share, period=period, coherence=coherence)

    @classmethod
    def autoregressive(cls, sigma: float | None = None, *, coefficients: Sequence[float]) -> Noise:
        """e[i] = sum of coefficients[k] * e[i - 1 - k] + innovation; `sigma` is that of e itself."""
        weights, partial = np.array(coefficients, dtype=float), []
        while weights.size:
            last = float(weights[-1])
            if not abs(last) < 1:
                raise InputError(f"The AR coefficients {list(coefficients)} do not give a stationary noise.")
            partial.append(last)
            weights = (weights[:-1] + last * weights[-2::-1]) / (1 - last**2)
        return cls(sigma, partial=tuple(reversed(partial)))

    @property
    def correlated(self) -> bool:
        return bool(self.ar1_share or self.wave_share or self.partial)

    @property
    def kind(self) -> str:
        parts = {
            "proportional": self.floor is not None,
            f"ar{len(self.partial)}": self.partial,
            "ar1 ": self.ar1_share,
            "oscillation": self.wave_share,
            "white": 0 < self.ar1_share + self.wave_share < 1,
        }
        return "+".join(name.strip() for name, present in parts.items() if present) or "white"

    def describe(self, time_unit: str = "") -> str:
        def span(value: float) -> str:
            return f"{show(value, 3)} {time_unit}".rstrip()

        parts = [self.kind]
        if self.sigma is not None:
            parts.append(
                f"sd {show(self.sigma, 3)}" if self.floor is None else f"sd {self.sigma:.1%} of the value"
            )
        if self.ar1_share:
            parts.append(f"correlation time {span(self.tau)}")
        if self.wave_share:
            parts.append(f"period {span(self.period)}")
        if self.window:
            parts.append(f"on averages over {span(self.window)}")
        return ", ".join(parts)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    def whiten(self, times: ArrayLike, matrix: ArrayLike, prediction: ArrayLike | None = None) -> Array:
        """W @ matrix, where W'W is the inverse covariance at the sorted `times` (sigma 1 if unknown)."""
        columns = np.array(matrix, dtype=float)
        whitened, _ = Sampling(times, self.window).whiten(self, columns.reshape(len(columns), -1), prediction)
        return whitened[:, 0] if columns.ndim == 1 else whitened

    def sample(
        self, times: ArrayLike, seed: int | np.random.Generator, prediction: ArrayLike | None = None
    ) -> Array:
        """Simulated errors at the sorted `times`."""
        return Sampling(times, self.window).draw(self, np.random.default_rng(seed), prediction)


class Sampling:
    """The sorted times of one series, gathered into the blocks that a noise's window averages."""

    def __init__(self, times: ArrayLike, window: float = 0.0) -> None:
        self.times = np.asarray(times, dtype=float)
        count = self.times.size
        per_block = round(window / usual_step(self.times)) if window else 1
        self.size = max(count // max(per_block, 1), 1)
        self.averaged = self.size < count
        if self.averaged:
            self.edges = np.linspace(0, count, self.size + 1).round().astype(int)
            self.counts = np.diff(self.edges)
            self.times = self.average(self.times[:, None])[:, 0]

    @cached_property
    def steps(self) -> Array:
        """Time since the previous sample. A repeated stamp is a coarse clock, not the same instant."""
        steps = np.diff(self.times, prepend=self.times[0])
        if (steps < 0).any():
            raise InputError("Correlated noise needs times in increasing order. Sort them.")
        return np.where(steps > 0, steps, usual_step(self.times))

    @cached_property
    def since_gap(self) -> Array:
        index = np.arange(self.size, dtype=float)
        return index - np.maximum.accumulate(np.where(self.steps > _GAP * usual_step(self.times), index, 0))

    def average(self, matrix: Array) -> Array:
        return np.add.reduceat(matrix, self.edges[:-1]) / self.counts[:, None] if self.averaged else matrix

    def scale(self, noise: Noise, prediction: ArrayLike | None) -> Array:
        """Each block's standard deviation."""
        sigma = noise.sigma or 1.0
        if noise.floor is None:
            return np.full(self.size, sigma)
        if prediction is None:
            raise InputError("Proportional noise needs the prediction.")
        level = self.average(np.abs(np.asarray(prediction, dtype=float))[:, None])[:, 0]
        # A prediction of exactly zero must not get infinite weight.
        return sigma * np.hypot(level, max(noise.floor, 1e-6 * level.max(), 1e-300))

    def decorrelate(self, noise: Noise, blocks: Array, colour: bool = False) -> tuple[Array, float]:
        """L^-1 blocks (L blocks if `colour`) and log det C, for the noise's correlation C = L L'."""
        if not noise.correlated:
            return blocks, 0.0
        from respirokit.identify.recursions import kalman, levinson

        blocks = np.ascontiguousarray(blocks)
        if noise.partial:
            return levinson(np.array(noise.partial), self.since_gap, blocks, colour)
        return kalman(self.steps, _shape(noise), blocks, colour)

    def whiten(self, noise: Noise, matrix: Array, prediction: ArrayLike | None) -> tuple[Array, float]:
        """The whitened matrix, and the log determinant of the covariance."""
        scale = self.scale(noise, prediction)
        whitened, log_det = self.decorrelate(noise, self.average(matrix) / scale[:, None])
        return whitened, log_det + 2 * float(np.log(scale).sum())

    def draw(self, noise: Noise, rng: np.random.Generator, prediction: ArrayLike | None) -> Array:
        if noise.sigma is None:
            raise InputError("Simulating noise needs its sigma.")
        errors = self.decorrelate(noise, rng.standard_normal((self.size, 1)), colour=True)[0][:, 0]
        errors = errors * self.scale(noise, prediction)
        return np.repeat(errors, self.counts) if self.averaged else errors

    def covariance_of_sums(self, noise: Noise, weights: Array, prediction: ArrayLike | None) -> Array:
        """weights' C weights: the covariance of weighted sums of the errors."""
        sums = np.add.reduceat(weights, self.edges[:-1]) if self.averaged else weights
        sums = np.ascontiguousarray(sums * self.scale(noise, prediction)[:, None])
        if noise.partial:
            from scipy.linalg import matmul_toeplitz

            # The first column of L is the autocorrelation function.
            impulse = np.eye(self.size, 1)
            from respirokit.identify.recursions import levinson

            correlation = levinson(np.array(noise.partial), np.arange(self.size, dtype=float), impulse, True)[
                0
            ]
            return sums.T @ matmul_toeplitz(correlation[:, 0], sums)
        if not noise.correlated:
            return sums.T @ sums
        from respirokit.identify.recursions import kalman_form

        lower = sums.T @ kalman_form(self.steps, _shape(noise), sums)
        return sums.T @ sums + lower + lower.T


def _shape(noise: Noise) -> Array:
    ar1 = [noise.ar1_share, 1 / noise.tau] if noise.ar1_share else [0.0, 0.0]
    wave = (
        [noise.wave_share, 1 / noise.coherence, 2 * math.pi / noise.period] if noise.wave_share else [0.0] * 3
    )
    return np.array(ar1 + wave)


def usual_step(times: Array) -> float:
    steps = np.diff(times)
    positive = steps[steps > 0]
    return float(np.median(positive)) * positive.size / steps.size if positive.size else 1.0
