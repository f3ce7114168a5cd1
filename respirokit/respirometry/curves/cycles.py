"""The falls and rises of DO."""

from functools import lru_cache

import numpy as np

from respirokit.respirometry.curves.pulses import rises_in, smoothed
from respirokit.respirometry.read.trace import Trace, binned, white_noise

_MOST_POINTS = 50_000
# A rise counts if it passes this many standard deviations of the noise, and this share of the range.
_NOISE_MULTIPLE, _SMALLEST_SHARE = 9.0, 0.025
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
        fast, span = white_noise(raw), float(np.ptp(raw)) or 1.0
        width = 2 * int(min((100 * fast / span) ** 2, raw.size / 50) // 2) + 1
        self.values = smoothed(raw, width)
        self.span = float(np.ptp(self.values))
        self.noise = max(white_noise(self.values, 2 * width + 1, 0.2), fast / width**0.5)
        # Cycles of only a few rows pass for noise themselves.
        self.noise = min(self.noise, max(_USUAL_NOISE, white_noise(raw, 1, 0.2) / 1.5 / width**0.5))
        threshold = max(min(_NOISE_MULTIPLE * self.noise, 0.4 * self.span), _SMALLEST_SHARE * self.span)
        self.rises = rises_in(self.values, threshold)
        turns = [0, *(row for rise in self.rises for row in rise), raw.size - 1]
        falls = zip(turns[::2], turns[1::2], strict=True)
        self.falls = [(a, b) for a, b in falls if self.values[a] - self.values[b] > threshold]

    def passing(self, leg: tuple[int, int], share: float) -> float:
        """When a rise or a fall has come `share` of its way."""
        rows = slice(leg[0], leg[1] + 1)
        done = (self.values[rows] - self.values[leg[0]]) / (self.values[leg[1]] - self.values[leg[0]])
        return float(np.interp(share, np.maximum.accumulate(done), self.time[rows]))

    def lasts(self, leg: tuple[int, int], first: float = 0.1, last: float = 0.9) -> float:
        return self.passing(leg, last) - self.passing(leg, first)

    def is_straight(self, fall: tuple[int, int]) -> bool:
        return self.lasts(fall, 0.63, 0.9) < _STRAIGHT * self.lasts(fall, 0.1, 0.37)


@lru_cache(maxsize=4)
def cycles(trace: Trace) -> Cycles:
    return Cycles(trace)
