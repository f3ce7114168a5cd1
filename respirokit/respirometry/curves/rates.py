"""A rough table of the total uptake rate, for instruments that log something else, and the doses in it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.pulses import Onset, no_pulse, opening, rises_in
from respirokit.respirometry.read.trace import Trace, binned, white_noise
from respirokit.results import Array

_GRID = 1000
# A slope is taken over so long a piece that the highest rate moves the signal by this many times its noise.
_PIECE_IN_NOISE = 20.0
# Slopes are too rough to show a smaller dose: it has to raise the rate by this share of its range, and
# by this share of the rate before.
_SHARE_OF_RANGE, _SHARE_OF_BASELINE = 0.3, 0.4
# In minutes. Mixing and a probe are over by then, so what lasts longer is uptake.
TRANSIENT = 2.0


@dataclass(frozen=True, eq=False)
class Rates:
    """On even times. Each value stands for a piece of the record that is `resolution` long."""

    time: Array
    values: Array
    resolution: float

    @classmethod
    def through(cls, time: Array, values: Array, span: Array, resolution: float) -> "Rates":
        """Interpolated, from the first to the last of the times in `span`."""
        count = int(np.clip(2 * (span[-1] - span[0]) / resolution, 2 * time.size, None))
        even = np.linspace(span[0], span[-1], min(max(count, 50), _GRID))
        return cls(even, np.interp(even, time, values), resolution)

    def sustained(self, minute: float) -> Array:
        """Without peaks and dips that last no longer than a TRANSIENT, such as a sample's dilution of DO."""
        longest = min(max(TRANSIENT * minute, 1.5 * self.resolution), float(np.ptp(self.time)) / 15)
        half = round(longest / usual_step(self.time) / 2)
        values = self.values
        for extreme in (np.min, np.max, np.max, np.min):
            values = extreme(sliding_window_view(np.pad(values, half, mode="edge"), 2 * half + 1), axis=1)
        return values


def slope(time: Array, values: Array) -> float:
    centred = time - time.mean()
    return float(centred @ values / (centred @ centred)) if centred.any() else 0.0


def piece_length(time: Array, values: Array, highest_rate: float) -> float:
    noise = max(white_noise(values), white_noise(values, 4, 0.3))
    return max(_PIECE_IN_NOISE * noise / max(highest_rate, 1e-300), usual_step(time))


def slopes(time: Array, used: Array, piece: float) -> tuple[Array, Array]:
    """The times and slopes of consecutive pieces, each of at least two rows."""
    count = int(np.clip((time[-1] - time[0]) / piece + 1e-6, 1, min(time.size - 1, _GRID // 2)))
    edges = np.linspace(0, time.size - 1, count + 1).round().astype(int)
    parts = [slice(first, last + 1) for first, last in pairwise(edges)]
    return np.array([time[p].mean() for p in parts]), np.array([slope(time[p], used[p]) for p in parts])


def rates_of_total(time: Array, used: Array) -> Rates:
    coarse_time, coarse = binned(time, used, 30)
    highest = float(np.max(np.diff(coarse) / np.maximum(np.diff(coarse_time), 1e-300)))
    piece = min(piece_length(time, used, highest), float(np.ptp(time)) / min(12, time.size - 1))
    return Rates.through(*slopes(time, used, piece), time, piece)


def onsets_in(trace: Trace, rates: Rates, sample_share: float | None = None) -> list[Onset]:
    level = rates.sustained(trace.minute)
    rest, top = float(np.quantile(level, 0.05)), float(level.max())
    # A dip below the resting rate is a slip of the slopes, and the way back up is no dose.
    level = np.maximum(level, rest)
    if top - rest < _SHARE_OF_BASELINE * abs(rest):
        raise no_pulse(trace)
    threshold, room = _SHARE_OF_RANGE * (top - rest), max(2 * rates.resolution, TRANSIENT * trace.minute)
    rises, onsets = rises_in(level, threshold), []
    first = float(level[: max(level.size // 100, 2)].max())
    # Ahead of a sample, the undiluted sludge rests at a higher rate than the one that the record ends on.
    undiluted = rises and sample_share and (first - threshold) * (1 - sample_share) < rest
    waits = undiluted and np.median(level[: rises[0][0] + 1]) > first - threshold / 2
    if first > rest + threshold and not waits:
        onsets.append(Onset(opening(trace), True, False, rates.resolution))
        if rises and level[: rises[0][0] + 1].max() - level[rises[0][0]] < threshold:
            rises.pop(0)
    for trough, peak in rises:
        height = level[peak] - level[trough]
        reached = trough + int(np.argmax(level[trough:] > level[trough] + 0.5 * height))
        resting = np.flatnonzero(level[trough : reached + 1] <= level[trough] + 0.25 * height)
        time = float(rates.time[trough + resting[-1]])
        if time - trace.time[0] < rates.resolution:
            onsets.append(Onset(opening(trace), True, False, rates.resolution))
        elif trace.time[-1] - time > 2 * rates.resolution:
            onsets.append(Onset(time, False, False, max(room, float(rates.time[reached]) - time)))
    if not onsets:
        raise no_pulse(trace)
    return onsets
