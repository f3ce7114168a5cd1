"""The result of running an observer through a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from respirokit.data.experiment import Series
from respirokit.errors import unknown_name
from respirokit.model.model import Model
from respirokit.observers.balances import listed
from respirokit.observers.sensor import SensorNoise
from respirokit.observers.verdict import KineticsCheck
from respirokit.results import Array, Grid, Result, show, show_interval

Z_95 = 1.959963984540054
_MOST_ROWS = 40
_TITLES = {
    "asymptotic": "Asymptotic observer",
    "kalman": "Extended Kalman observer",
    "luenberger": "Extended Luenberger observer",
    "adaptive": "Adaptive observer",
    "rates": "Estimator of reaction rates",
    "least-squares": "Recursive least squares",
    "our": "On-line OUR",
}


@dataclass(frozen=True, repr=False, eq=False)
class Observation(Result):
    """Estimates and their standard deviations at `time`. Each uses only the samples up to its own time,
    and, inside a gap, the one that ends it. `innovations` are a Kalman observer's, normalised.
    """

    method: str
    model: Model
    measured: tuple[str, ...]
    time: Array
    estimates: Mapping[str, Array]
    sd: Mapping[str, Array]
    units: Mapping[str, str]
    data: Mapping[str, Series]
    settings: Mapping[str, Any]
    innovations: Mapping[str, Array] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    noise: Mapping[str, SensorNoise] = field(default_factory=dict)
    """As the bands take it. It can be given as `sigma` to a stream."""
    kinetics: KineticsCheck | None = None
    """The test of the model's kinetics, by the methods that rest on them."""

    def __getitem__(self, name: str) -> Array:
        if name not in self.estimates:
            raise unknown_name("estimate", name, self.estimates)
        return self.estimates[name]

    def band(self, name: str) -> tuple[Array, Array]:
        """The 95% band."""
        return self[name] - Z_95 * self.sd[name], self[name] + Z_95 * self.sd[name]

    def noting(self, *warnings: str, **changes: Any) -> Observation:
        return replace(self, warnings=(*self.warnings, *warnings), **changes)

    def judged(self, kinetics: KineticsCheck) -> Observation:
        return self.noting(*kinetics.warnings(), kinetics=kinetics)

    def _misses(self) -> Iterator[tuple[str, Array, Array]]:
        """For each unused measurement, the estimate's errors and standard deviations."""
        for name, series in self.data.items():
            if name in self.estimates and name not in self.measured:
                rows = np.searchsorted(self.time, series.times, "right") - 1
                errors = self[name][rows] - series.values
                if (known := np.isfinite(errors)).any():
                    yield name, errors[known], self.sd[name][rows][known]

    @cached_property
    def off_line(self) -> dict[str, dict[str, float]]:
        """How the estimates miss the measurements that the observer did not use."""
        return {
            name: {
                "n": errors.size,
                "bias": float(errors.mean()),
                "rmse": float(np.sqrt(np.mean(errors**2))),
                "rmse_later_half": float(np.sqrt(np.mean(errors[errors.size // 2 :] ** 2))),
            }
            for name, errors, _ in self._misses()
        }

    def contradictions(self) -> Iterator[str]:
        """Warnings where the later off-line points lie to one side, beyond their scatter and the band."""
        for name, errors, sd in self._misses():
            late, band = errors[errors.size // 2 :], np.nan_to_num(sd[errors.size // 2 :]).mean()
            floor = max(Z_95 * band, 0.01 * np.abs(self.data[name].values).mean())
            if late.size >= 4 and abs(late.mean()) > floor + 4 * late.std(ddof=1) / np.sqrt(late.size):
                yield (
                    f"In the later half, the estimate of {name} is off its measurements by "
                    f"{show(late.mean(), 3)} on average, which its band does not cover. Check the yields "
                    "and the model."
                )

    def title(self) -> str:
        return _TITLES[self.method] + (f" of {self.model.name}" if self.method != "our" else "")

    def summary(self) -> list[str | Grid]:
        span = f"{show(self.time[0], 6)} to {show(self.time[-1], 6)} {self.model.time_unit or ''}".rstrip()
        rows = []
        for name in list(self.estimates)[:_MOST_ROWS]:
            values, (low, high) = self[name], self.band(name)
            known = values[np.isfinite(values)] if np.isfinite(values).any() else values
            band = show_interval(low[-1], high[-1]) if high[-1] > low[-1] else ""
            rows.append([name, values[-1], band, known.min(), known.max(), self.units[name]])
        more = f"The first {_MOST_ROWS} of {len(self.estimates)} estimates" * (
            len(self.estimates) > _MOST_ROWS
        )
        blocks: list[str | Grid] = [
            " ".join(
                [
                    f"{self.title()}, from {listed(self.measured)} at {self.time.size} times from {span}.",
                    *(self.kinetics.remarks() if self.kinetics else ()),
                    *self.remarks,
                ]
            ),
            Grid(["estimate", "at the end", "95% band", "lowest", "highest", "unit"], rows, more),
        ]
        if self.off_line:
            scores = [[name, *s.values()] for name, s in self.off_line.items()]
            blocks.append(
                Grid(
                    ["off-line", "points", "bias", "RMSE", "RMSE, later half"],
                    scores,
                    "Against the off-line data",
                )
            )
        settings = [f"{key} {_setting(value)}" for key, value in self.settings.items() if value]
        return [*blocks, *([f"Settings: {'; '.join(settings)}."] if settings else [])]

    def columns(self) -> Mapping[str, Any]:
        table = {"t": self.time}
        for name, values in self.estimates.items():
            table |= {name: values, f"{name}_sd": self.sd[name]}
        return table | {f"{name}_innovation": values for name, values in self.innovations.items()}

    def to_dict(self) -> dict[str, Any]:
        keys = ("method", "measured", "time", "estimates", "sd", "units", "off_line", "innovations")
        return {
            "model": self.model.name,
            "time_unit": self.model.time_unit,
            **{key: getattr(self, key) for key in keys},
            "settings": {key.replace(" ", "_"): value for key, value in self.settings.items()},
            "kinetics": self.kinetics and self.kinetics.to_dict(),
        }


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return listed(f"{name} = {show(number)}" for name, number in value.items())
    return listed(map(show, value)) if isinstance(value, list | tuple) else show(value)
