"""The falls and rises of DO."""

from functools import lru_cache

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.pulses import rises_in, smoothed
from respirokit.respirometry.read.trace import Trace, binned, white_noise

_MOST_POINTS = 50_000
# A rise counts if it passes this many standard deviations of the noise, and this share of the range.
_NOISE_MULTIPLE, _SMALLEST_SHARE = 9.0, 0.025
# Unless a timer or limits vouch for it, a rise by less than this share of the largest, or than this many
# mg/L, is a bump.
_BUMP, _LEAST_RISE = 0.25, 0.15
# A rhythm is at least this many rises whose spacing mostly varies by less than this share.
_RHYTHM, _STEADY = 8, 0.15
# Of a DO probe, in mg/L.
_USUAL_NOISE = 0.015
# Under aeration DO falls ever more slowly: the last third takes 3.7 times as long as the first. Without
# air they take equally long.
_STRAIGHT = 2.0


class Cycles:
    """A smoothed DO record with its `rises` and the `falls` around them, as pairs of rows."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.time, raw = binned(trace.time[~trace.suspect], trace.values[~trace.suspect], _MOST_POINTS)
        span, widest = float(np.ptp(raw)) or 1.0, min(raw.size / 50, trace.minute / 2 / usual_step(self.time))
        width = 2 * int(min((100 * white_noise(raw, 4, 0.3) / span) ** 2, widest) // 2) + 1
        self.values = smoothed(raw, width)
        self.span = float(np.ptp(self.values))
        fast = white_noise(raw, 1, 0.2) / width**0.5
        slow = [white_noise(self.values, lag * width, 0.2) for lag in (3, 12) if 10 * lag * width < raw.size]
        # Cycles of only a few rows pass for noise themselves, so at first the noise is taken to be low.
        self.noise = min(max(fast, *slow[:1], 0.0), max(_USUAL_NOISE, fast / 1.5))
        threshold = max(min(_NOISE_MULTIPLE * self.noise, 0.4 * self.span), _SMALLEST_SHARE * self.span)
        self.rises = rises_in(self.values, threshold)
        if self.rises and not (self._in_rhythm() or self._between_limits()):
            largest = max(self.values[peak] - self.values[low] for low, peak in self.rises)
            noisy = min(_NOISE_MULTIPLE * max(fast, *slow, 0.0), 0.4 * self.span)
            threshold = max(threshold, _BUMP * largest, noisy, _LEAST_RISE)
            self.rises = rises_in(self.values, threshold)
        turns = [0, *(row for rise in self.rises for row in rise), raw.size - 1]
        falls = zip(turns[::2], turns[1::2], strict=True)
        self.falls = [(a, b) for a, b in falls if self.values[a] - self.values[b] > threshold]

    def _in_rhythm(self) -> bool:
        gaps = np.diff([self.passing(rise, 0.3) for rise in self.rises])
        return gaps.size >= _RHYTHM - 1 and np.mean(np.abs(gaps / np.median(gaps) - 1) < _STEADY) > 0.6

    def _between_limits(self) -> bool:
        lows, peaks = self.values[np.transpose(self.rises)]
        swing = float(np.median(peaks - lows))
        alike = np.abs(lows - np.median(lows)) < _STEADY * swing
        return bool(lows.size >= _RHYTHM / 2 and swing > 2 * _LEAST_RISE and alike.mean() > 0.6)

    def passing(self, leg: tuple[int, int], share: float) -> float:
        """When a rise or a fall has come `share` of its way."""
        rows = slice(leg[0], leg[1] + 1)
        done = (self.values[rows] - self.values[leg[0]]) / (self.values[leg[1]] - self.values[leg[0]])
        return float(np.interp(share, np.maximum.accumulate(done), self.time[rows]))

    def lasts(self, leg: tuple[int, int], first: float = 0.1, last: float = 0.9) -> float:
        return self.passing(leg, last) - self.passing(leg, first)

    def undoes_a_dip(self, rise: tuple[int, int]) -> bool:
        """Whether DO only comes back to the line that it was following, as after a bubble on the sensor."""
        trough, peak = rise
        start = next((first for first, last in self.falls if last == trough), trough)
        before = np.arange(start, trough)[self.values[start:trough] > self.values[peak]]
        if before.size < max((trough - start) / 2, 3):
            return False
        line = np.polyval(np.polyfit(self.time[before], self.values[before], 1), self.time[peak])
        return bool(abs(self.values[peak] - line) < _BUMP * (self.values[peak] - self.values[trough]))

    def is_straight(self, fall: tuple[int, int]) -> bool:
        return self.lasts(fall, 0.63, 0.9) < _STRAIGHT * self.lasts(fall, 0.1, 0.37)


@lru_cache(maxsize=4)
def cycles(trace: Trace) -> Cycles:
    return Cycles(trace)
