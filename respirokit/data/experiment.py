"""What is done in an experiment, when it is sampled, and what was measured."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from respirokit.errors import InputError
from respirokit.keywords import suggesting
from respirokit.results import Array


def _vector(content: ArrayLike, what: str, size: int | None = None, missing: bool = False) -> Array:
    try:
        array = np.array(content, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers.") from None
    if array.ndim != 1 or (size is not None and array.size != size):
        wanted = "a flat list" if size is None else f"a flat list of {size} numbers, one per time"
        raise InputError(f"{what} must be {wanted}, but the shape is {array.shape}.")
    if np.isinf(array).any() or not (missing or np.isfinite(array).all()):
        raise InputError(f"{what} must be finite numbers. Remove the others.")
    array.flags.writeable = False
    return array


@suggesting
@dataclass(frozen=True)
class Dose:
    """At `time`, add `amount` to a state, or apply one of the model's [doses] by its name.

    The time and the amount are numbers or expressions in the parameters. A sample taken at the
    time of a dose sees the dose. `time_sd` is the standard deviation of a time that is only roughly
    known: a fit keeps the time, and widens its intervals by what that error would do.
    """

    state: str
    amount: float | str
    time: float | str = 0.0
    time_sd: float = 0.0

    def __post_init__(self) -> None:
        for quantity in (self.amount, self.time):
            if not isinstance(quantity, str) and not math.isfinite(quantity):
                raise InputError(f"The dose of {self.state} needs a finite time and amount, not {quantity}.")
        if not 0 <= self.time_sd < math.inf or (self.time_sd and isinstance(self.time, str)):
            raise InputError(f"The dose of {self.state}: time_sd must be zero or more, for a fixed time.")


@suggesting
class Input:
    """A known signal: joined by straight lines or held in steps, and constant beyond its ends."""

    def __init__(
        self, times: ArrayLike, values: ArrayLike, interpolation: Literal["linear", "step"] = "linear"
    ) -> None:
        self.times = _vector(times, "An input's times")
        self.values = _vector(values, "An input's values", self.times.size)
        self.interpolation = interpolation
        if interpolation not in ("linear", "step") or not self.times.size:
            raise InputError('An input needs at least one value, and interpolation "linear" or "step".')

    def at(self, times: Array) -> tuple[Array, Array]:
        """The value and the slope just after each of `times`. A repeated time stamp is a jump."""
        order = np.argsort(self.times, kind="stable")
        knots, values = self.times[order], self.values[order]
        last = np.searchsorted(knots, times, side="right") - 1
        left = np.maximum(last, 0)
        slopes = np.zeros(knots.size)
        if self.interpolation == "linear":
            gaps = np.diff(knots)
            np.divide(np.diff(values), gaps, out=slopes[:-1], where=gaps > 0)
        slope = np.where(last < 0, 0.0, slopes[left])
        return values[left] + slope * (times - knots[left]), slope


@suggesting
class Series:
    """Measurements of one output on its own times, with their standard deviations if those are known.

    Missing values (NaN) are left out.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, sigma: ArrayLike | None = None) -> None:
        all_times = _vector(times, "The times of a series")
        all_values = _vector(values, "The values of a series", all_times.size, missing=True)
        self.kept = ~np.isnan(all_values)
        self.times, self.values = all_times[self.kept], all_values[self.kept]
        self.sigma: Array | None = None
        if sigma is not None:
            given = np.full(all_times.size, sigma) if np.ndim(sigma) == 0 else sigma
            self.sigma = _vector(given, "sigma", all_times.size, missing=True)[self.kept]
            if not (self.sigma > 0).all():
                raise InputError("sigma must be positive wherever there is a measurement.")

    def with_values(self, values: Array) -> Series:
        """Other values at the same times."""
        other = copy.copy(self)
        other.values = _vector(values, "The values of a series", self.times.size)
        return other

    def where(self, mask: NDArray[np.bool_]) -> Series:
        """Only the measurements that `mask` marks."""
        other = copy.copy(self)
        other.kept = self.kept.copy()
        other.kept[self.kept] = mask
        other.times, other.values = self.times[mask], self.values[mask]
        other.sigma = None if self.sigma is None else self.sigma[mask]
        return other


@suggesting
class Experiment:
    """Doses, inputs and sampling times, and the measurements if it has been carried out.

    `data` maps outputs to values at `times`, or to a Series on its own times. `values` sets parameters
    that are known for this experiment. The model's initial values hold at `start`.
    """

    def __init__(
        self,
        times: ArrayLike | None = None,
        *,
        data: Mapping[str, ArrayLike | Series] | None = None,
        doses: Sequence[Dose] = (),
        inputs: Mapping[str, float | Input | ArrayLike] | None = None,
        values: Mapping[str, float] | None = None,
        start: float = 0.0,
        name: str = "",
    ) -> None:
        data = data or {}
        own_times = [series.times for series in data.values() if isinstance(series, Series)]
        if times is None and (not own_times or len(own_times) < len(data)):
            raise InputError("An experiment needs its sampling times. Pass times, or data as Series.")
        self.times = _vector(np.unique(np.concatenate(own_times)) if times is None else times, "The times")
        if not self.times.size:
            raise InputError(f"{name or 'The experiment'} has no sampling times.")
        self.data: Mapping[str, Series] = MappingProxyType(
            {key: d if isinstance(d, Series) else Series(self.times, d) for key, d in data.items()}
        )
        self.doses = tuple(doses)
        self.inputs: Mapping[str, Input] = MappingProxyType(
            {key: self._as_input(signal) for key, signal in (inputs or {}).items()}
        )
        self.values: Mapping[str, float] = MappingProxyType(dict(values or {}))
        self.start = float(_vector(start, "start")[0])
        self.name = name

    def _as_input(self, signal: float | Input | ArrayLike) -> Input:
        if isinstance(signal, Input):
            return signal
        return Input([0.0], signal) if np.ndim(signal) == 0 else Input(self.times, signal)

    def _arguments(self) -> dict[str, Any]:
        tables = {key: dict(getattr(self, key)) for key in ("data", "inputs", "values")}
        return {"times": self.times, "doses": self.doses, "start": self.start, "name": self.name, **tables}

    def replace(self, **changes: Any) -> Experiment:
        """A copy with some of the constructor's arguments changed."""
        return Experiment(**(self._arguments() | changes))

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Experiment.__init__(self, **arguments)

    def __repr__(self) -> str:
        measured = f", measured {', '.join(self.data)}" if self.data else ""
        span = f"{self.times.size} times from {self.times.min():g} to {self.times.max():g}"
        return (
            f"<Experiment {self.name + ': ' if self.name else ''}{span}, {len(self.doses)} doses{measured}>"
        )
