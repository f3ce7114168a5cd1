"""A sensor's noise: its size, and how long it persists."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from respirokit.errors import InputError
from respirokit.keywords import suggesting
from respirokit.results import Array

# Two samples with one time stamp are taken to be this many correlation times apart, since they can differ.
SAME_STAMP = 0.1
# In a mapping of noises, this name stands for every measurement that is not named.
OTHERS = "*"

T = TypeVar("T")


@suggesting
@dataclass(frozen=True)
class SensorNoise:
    """Noise of standard deviation `sigma`. Samples h apart have the correlation

        (1 - white_share) exp(-h / correlation_time)

    which at even steps is AR(1) noise, with white noise on top.
    """

    sigma: float
    correlation_time: float = 0.0
    white_share: float = 0.0

    def __post_init__(self) -> None:
        for what, most in (("sigma", math.inf), ("correlation_time", math.inf), ("white_share", 1.0)):
            value = getattr(self, what)
            if not isinstance(value, int | float | np.number) or not 0 <= value < most:
                limit = " below 1" * (most == 1)
                raise InputError(f"{what} must be zero or a positive number{limit}, not {value!r}.")

    @property
    def slow_variance(self) -> float:
        return self.sigma**2 * (1 - self.white_share) if self.correlation_time else 0.0

    @property
    def white_variance(self) -> float:
        return self.sigma**2 * (self.white_share if self.correlation_time else 1.0)

    def draws(self, times: Array, count: int, random: np.random.Generator) -> Array:
        """Simulated noise, with a row for each of `times` and `count` columns."""
        slow, white = random.standard_normal((2, times.size, count))
        if self.slow_variance:
            steps = np.diff(times) / self.correlation_time
            kept = np.exp(-np.where(steps > 0, steps, SAME_STAMP))
            slow[1:] *= np.sqrt(1 - kept**2)[:, None]
            for k, share in enumerate(kept.tolist()):
                slow[k + 1] += share * slow[k]
        return math.sqrt(self.slow_variance) * slow + math.sqrt(self.white_variance) * white


Sigma = float | SensorNoise | Mapping[str, float | SensorNoise | None]
"""One noise for all measurements, or one by name. The name "*" stands for the others."""


def for_each(given: T | Mapping[str, T | None] | None, names: Sequence[str]) -> dict[str, T]:
    """By name, from one value for all or from a mapping. None leaves a name open."""
    named = dict(given) if isinstance(given, Mapping) else {OTHERS: given}
    merged = dict.fromkeys(names, named.pop(OTHERS, None)) | named
    return {name: value for name, value in merged.items() if value is not None}
