"""Much substrate on little biomass, so that the uptake grows with it."""

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.pulses import Onset, opening, smoothed
from respirokit.respirometry.curves.rates import Rates
from respirokit.respirometry.curves.wander import are_regular
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.read.trace import binned

# The rate has to climb for this many minutes, and by this factor from the first fifth of the climb to the
# last. A start-up lag is over sooner, and an ordinary pulse grows less.
_LEAST_MINUTES, _LEAST_GROWTH = 60.0, 1.45
# Growth cannot raise the rate by this factor in a quarter of an hour, so such a jump is the dose.
_JUMP, _JUMP_MINUTES = 2.0, 15.0
_CLIMB_POINTS = 40


class Growth(LabTest):
    name = "growth"
    description = "a growth test"
    answers = ("mu_H", "X_H", "S_S", "Y_H", "K_S", "BOD", "OUR_max", "OUR_end")
    aim = "mu_H"
    rank = 50

    def recognise(self, clues: Clues) -> Finding | None:
        if clues.trace.hours * 60 < _LEAST_MINUTES or len(clues.given) > 1:
            return None
        rates, minute = clues.rates, clues.trace.minute
        start = self.onsets(clues)[0].time if clues.instrument.sees_endogenous or clues.onsets else np.inf
        level = rates.sustained(minute)
        climb = level[(rates.time >= start) & (rates.time <= rates.time[level.argmax()])]
        minutes = (rates.time[level.argmax()] - start) / minute
        if minutes < _LEAST_MINUTES or climb.size < 5:
            return None
        fifths = np.array([np.median(part) for part in np.array_split(climb, 5)])
        steady = (np.diff(fifths) > 0).all() and fifths[4] - fifths[2] > 0.7 * (fifths[2] - fifths[0])
        # Slopes over long pieces smear the step of an ordinary dose over two of them.
        share = (climb - climb.min()) / (np.ptp(climb) or 1.0)
        gradual = np.sum(abs(share - 0.5) < 0.4) * usual_step(rates.time) > 2 * rates.resolution
        if steady and gradual and fifths[4] > _LEAST_GROWTH * fifths[0] > 0:
            return Finding(f"the uptake keeps climbing for {minutes / 60:.1f} hours", settled=False)
        return None

    def onsets(self, clues: Clues) -> list[Onset]:
        if clues.given or not clues.instrument.sees_endogenous:
            return clues.found_onsets()[:1]
        return [_jump(clues.rates, clues.trace.minute) or Onset(opening(clues.trace), True, True, 0.0)]

    def beyond_noise(self, clues: Clues) -> bool:
        """A record may end before the substrate does, and then shows only its climb."""
        trace = clues.trace.only(~clues.trace.suspect)
        # Noise does not raise a total rate by half, as it does a rate that is counted from zero.
        if clues.given or trace.kind == "our" or clues.instrument.beyond_noise(clues.trace, ()):
            return True
        time, level = binned(trace.time, trace.activity, _CLIMB_POINTS)
        top = int(level.argmax())
        return top > _CLIMB_POINTS / 2 and are_regular([(time[:top], level[:top])], 3)

    def counts_dose(self, bench: Bench) -> bool:
        return bench.substrate == "cod"


def _jump(rates: Rates, minute: float) -> Onset | None:
    """The dose, if the sludge was logged at rest before it."""
    level = rates.sustained(minute)
    reach = max(_JUMP_MINUTES * minute, 2 * rates.resolution)
    rows = np.flatnonzero(
        rates.time[rates.time < rates.time[level.argmax()] - reach]
        > rates.time[0] + max(reach / 2, 3 * rates.resolution)
    )
    before = np.interp(
        rates.time[rows] - reach / 3,
        rates.time,
        smoothed(level, 2 * int(reach / usual_step(rates.time) / 3) + 1),
    )
    after = np.minimum(*(np.interp(rates.time[rows] + n * reach, rates.time, level) for n in (1, 1.5)))
    jumps = after > _JUMP * np.maximum(before, 0.02 * level.max())
    if not jumps.any():
        return None
    first = int(jumps.argmax())
    target = (before[first] + float(np.interp(rates.time[rows[first]] + 1.5 * reach, rates.time, level))) / 2
    crossing = rows[first] + int(np.argmax(level[rows[first] :] > target))
    return Onset(float(rates.time[crossing - 1]), False, False, max(2 * rates.resolution, 3 * minute))
