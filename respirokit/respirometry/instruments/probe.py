"""What the instruments that log DO have in common: a probe that lags, and a sample that dilutes."""

import math

import numpy as np

from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.instruments.base import Instrument, Starts
from respirokit.respirometry.read.trace import HIGHEST_SATURATION
from respirokit.results import Array

# Time constants of probes in seconds: the fastest, a usual one, a slow one and the slowest. A lag near
# 1 / kLa can hardly be told from the aeration, so one beyond the slow needs evidence.
_FASTEST, _USUAL, _SLOW, _SLOWEST = 1.5, 12.0, 40.0, 150.0
# A lag shorter than this share of the record changes no answer, and would make the equations stiff.
_SHORTEST_SHARE = 1 / 6000
# In seconds. Block averages longer than this blur a switch of the air or a sample's drop.
_SHARP_SECONDS, _MOST_SHARP_ROWS = 5.0, 3000


class OxygenProbe(Instrument):
    kinds = ("do",)
    output = "DO"
    sign = -1.0

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        seen = max(self._shortest_lag(stretch), stretch.step / 4) < _USUAL / 60 * stretch.trace.minute * 2
        if kinetic and not stretch.bench.probe_tau and (seen or "tau_probe" in stretch.bench.known):
            stretch.terms.add("probe")

    def _shortest_lag(self, stretch: Stretch) -> float:
        return max(_FASTEST / 60 * stretch.trace.minute, _SHORTEST_SHARE * stretch.span)

    def starts(self, stretch: Stretch) -> Starts:
        second, shortest = stretch.trace.minute / 60, self._shortest_lag(stretch)
        usual = max(_USUAL * second, 1.5 * shortest)
        level = float(np.median(stretch.values[stretch.time <= stretch.first_dose + stretch.step][-3:]))
        return super().starts(stretch) | {
            "tau_probe": {
                "value": usual,
                "min": shortest,
                "max": max((_SLOWEST if "slow_probe" in stretch.terms else _SLOW) * second, 2 * usual),
            },
            "DO_drop": {"value": 0.15 * level, "min": -level, "max": level},
            "DO_sample": {"min": 0.0, "max": HIGHEST_SATURATION},
        }

    def coarse_rows(self, stretch: Stretch) -> int:
        sharp = "drop" in stretch.terms or stretch.switching.times
        rows = math.ceil(stretch.span / (_SHARP_SECONDS / 60 * stretch.trace.minute)) if sharp else 0
        return max(super().coarse_rows(stretch), min(rows, _MOST_SHARP_ROWS))


def shown_of_a_jump(elapsed: Array, kLa: float, probe_tau: float) -> Array:
    """What a probe shows of a unit jump of DO, which aeration then takes away."""
    if not probe_tau:
        return np.exp(-kLa * elapsed)
    gap = (1 - kLa * probe_tau) or 1e-9
    return (np.exp(-kLa * elapsed) - np.exp(-(kLa + gap / probe_tau) * elapsed)) / gap
