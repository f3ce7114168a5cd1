"""The falls and rises of DO, and the times at which the air was switched."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.pulses import rises_in, smoothed
from respirokit.respirometry.read.trace import Trace, binned, white_noise

_MOST_POINTS = 50_000
# A rise counts if it passes this many standard deviations of the noise, and this share of the range.
_NOISE_MULTIPLE, _SMALLEST_SHARE = 9.0, 0.04
# Under aeration DO falls ever more slowly: the last third takes 3.7 times as long as the first. Without
# air they take equally long.
_STRAIGHT = 2.0
# How well an on/off column has to go with the rises of DO to be the aerator's.
_AGREEMENT = 0.4
_CORNER_SECONDS = 8.0


@dataclass(frozen=True)
class Switching:
    """The air changes at each of `times`, to within `room`. `column` names the column that says so."""

    times: tuple[float, ...] = ()
    on_at_first: bool = False
    room: float = 0.0
    column: str = ""

    def phases(self, start: float, end: float) -> list[tuple[float, float, bool]]:
        """The start, end and air of each phase within a span."""
        inside = [time for time in self.times if start < time < end]
        first = self.on_at_first ^ bool(sum(time <= start for time in self.times) % 2)
        return [(a, b, first ^ bool(i % 2)) for i, (a, b) in enumerate(pairwise([start, *inside, end]))]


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

    @cached_property
    def switching(self) -> Switching:
        return self._from_column() or self._from_corners()

    def _from_column(self) -> Switching | None:
        climbing, best, found = np.sign(np.gradient(self.values)), _AGREEMENT, None
        for name, signal in self.trace.switches.items():
            state = signal.at(self.time)[0]
            if signal.times.size < 3 or not np.ptp(state) or not np.ptp(climbing):
                continue
            # A slow probe shows the air late, so the slope's size counts as well as its sign.
            agreement = max(
                (float(np.corrcoef(state, shown)[0, 1]) for shown in (climbing, np.gradient(self.values))),
                key=abs,
            )
            if abs(agreement) > best:
                step = usual_step(self.trace.time)
                times = tuple((signal.times[1:] - step / 2).tolist())
                on = bool(signal.values[0]) == (agreement > 0)
                best, found = abs(agreement), Switching(times, on, step + self.trace.minute / 4, name)
        return found

    def _from_corners(self) -> Switching:
        """The curve bends most just after a switch, however slowly the probe then follows."""
        time, values, step = self.time, self.values, usual_step(self.time)
        width = max(_CORNER_SECONDS / 60 * self.trace.minute, step)
        bend = np.interp(time - width, time, values) + np.interp(time + width, time, values) - 2 * values
        times, on_at_first = [], False
        for trough, peak in self.rises:
            begun = self.passing((trough, peak), 0.3)
            if trough == 0 and not times:
                on_at_first = True
            else:
                near = (time >= min(time[trough], begun) - 2 * width) & (time <= begun)
                times.append(float(time[near][bend[near].argmax()]))
            later = next((fall for fall in self.falls if fall[0] == peak), None)
            if later:
                near = (time >= begun) & (time <= max(self.passing(later, 0.2), time[peak]))
                times.append(float(time[near][bend[near].argmin()]) if near.any() else float(time[peak]))
        return Switching(tuple(times), on_at_first, max(1.5 * self.trace.minute, 3 * step))


@lru_cache(maxsize=4)
def cycles(trace: Trace) -> Cycles:
    return Cycles(trace)
