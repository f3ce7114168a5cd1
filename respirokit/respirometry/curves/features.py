"""A rough uptake rate and its outline, for starting values, a priori selectors and pictures. Never fitted."""

from dataclasses import dataclass

import numpy as np

from respirokit.respirometry.read.trace import binned
from respirokit.results import Array

_MOST_POINTS = 400


@dataclass(frozen=True, eq=False)
class Features:
    """`time` counts from the first dose; `duration` is when 95% of `BOD` has been taken up."""

    time: Array
    our: Array
    baseline: float
    kLa: float
    peak: float
    BOD: float
    duration: float

    def mean_rate(self, start: float, end: float) -> float:
        inside = (self.time >= start) & (self.time <= end)
        return (
            float(self.our[inside].mean()) if inside.any() else float(np.interp(start, self.time, self.our))
        )


def uptake_from_do(time: Array, deficit: Array, kLa: float) -> tuple[Array, Array]:
    """OUR_ex = d deficit / dt + kLa deficit, between block averages."""
    time, deficit = binned(time, deficit, _MOST_POINTS // 2)
    steps = np.diff(time)
    moving = steps > 0
    rate = np.diff(deficit)[moving] / steps[moving] + kLa * (deficit[1:] + deficit[:-1])[moving] / 2
    return (time[1:] - steps / 2)[moving], rate


def _recovery_rate(time: Array, deficit: Array) -> float:
    """kLa, from how fast the deficit falls once the substrate is gone."""
    time, deficit = binned(time, deficit, 150)
    deepest = int(deficit.argmax())
    after, depth = deficit[deepest:], deficit[deepest]
    rates = []
    for high, low in ((0.8, 0.45), (0.6, 0.3), (0.4, 0.2), (0.25, 0.1)):
        first, second = np.argmax(after < high * depth), np.argmax(after < low * depth)
        if second > first and after[second] > 0 and time[deepest + second] > time[deepest + first]:
            rates.append(
                np.log(after[first] / after[second]) / (time[deepest + second] - time[deepest + first])
            )
    return float(max(rates, default=3 / max(time[deepest], 0.1 * time[-1])))


def outline(time: Array, values: Array, kind: str, kLa: float | None = None) -> Features:
    """`time` counts from the first dose, and is negative before it."""
    before, (_, coarse) = values[time < 0], binned(time, values, 40)
    end = float(np.median(values[-max(values.size // 15, 3) :]))
    if kind == "do":
        baseline = max(end, float(np.median(before)) if before.size > 4 else float(np.median(values[:3])))
        time, deficit = time[time >= 0], baseline - values[time >= 0]
        kLa = kLa or _recovery_rate(time, deficit)
        time, our = uptake_from_do(time, deficit, kLa)
    else:
        lowest = min(end, float(np.median(before))) if before.size > 4 else min(end, float(coarse.min()))
        baseline = lowest if kind == "our" else 0.0
        time, our = binned(time[time >= 0], values[time >= 0] - baseline, _MOST_POINTS)
    taken_up = np.cumsum(our * np.gradient(time))
    peak = float(np.max(np.convolve(our, np.ones(3) / 3, mode="same")))
    peak = max(peak, 1e-3 * float(np.abs(our).max()), 1e-300)
    total = max(float(taken_up.max()), 0.003 * peak * float(time[-1]))
    reached = np.flatnonzero(taken_up >= 0.95 * total)
    duration = max(float(time[reached[0] if reached.size else -1]), total / peak)
    return Features(time, our, baseline, kLa or 0.0, peak, total, duration)
