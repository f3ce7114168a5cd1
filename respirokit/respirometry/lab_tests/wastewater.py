"""A sample of wastewater on sludge: its readily and slowly biodegradable COD."""

from collections.abc import Collection, Iterator, Mapping
from typing import ClassVar

import numpy as np

from respirokit.identify.fit import Fit
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.pulses import Onset, after_rest
from respirokit.respirometry.curves.rates import slopes
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest, time_above
from respirokit.respirometry.quantities import Answer

# A second substrate is gone within an hour. Hydrolysis keeps the rate above this share of its peak for this
# many minutes after the peak has ended.
_SHOULDER, _SHOULDER_MINUTES = 0.2, 50.0
# In mg/(L min): no sludge uses oxygen this fast. Such a fall of DO, over within a minute, is dilution.
_FASTER_THAN_UPTAKE = 2.5


class Wastewater(LabTest):
    name = "wastewater"
    description = "a sample of wastewater"
    answers = (
        *("S_S", "X_S", "f_SS", "f_XS", "k_h", "K_X", "S_NH", "r_NH"),
        *("BOD", "OUR_max", "OUR_end", "SOUR", "SOUR_20", "K_S"),
    )
    aim = "S_S"
    rank = 60
    dilutes = True
    literature: ClassVar[Mapping[str, float]] = {"Y_H": 0.67}

    def recognise(self, clues: Clues) -> Finding | None:
        bench = clues.bench
        if bench.substrate == "mixture":
            return Finding("the dose holds both organic matter and nitrogen")
        if bench.substrate == "wastewater" or bench.sample_cod or (bench.sample_share and not bench.doses):
            return Finding("a sample was declared")
        if bench.doses or clues.pulse is None:
            return None
        if _is_diluted(clues):
            return Finding("DO drops faster than sludge can use it, as when a sample is poured in")
        shoulder = (time_above(clues.pulse, _SHOULDER) - time_above(clues.pulse, 0.7)) / clues.trace.minute
        peak_first = (
            clues.pulse.time[clues.pulse.our > 0.7 * clues.pulse.peak].max(initial=0)
            < clues.pulse.duration / 2
        )
        if shoulder > _SHOULDER_MINUTES and peak_first:
            return Finding(f"a first peak is followed by a shoulder of {shoulder:.0f} minutes", settled=False)
        return None

    def onsets(self, clues: Clues) -> list[Onset]:
        onsets = clues.found_onsets()
        if clues.given or len(onsets) == 1:
            return onsets
        if clues.instrument.sees_endogenous:
            return after_rest(clues.rates.time, clues.rates.sustained(clues.trace.minute), onsets)
        clean = clues.trace.only(~clues.trace.suspect)
        return after_rest(clean.time, clean.activity, onsets)

    def suits(self, answers: Collection[str], bench: Bench) -> bool:
        if bench.substrate == "mixture":
            return "S_NH" in answers
        return "X_S" in answers and bench.nitrifying in (None, "S_NH" in answers)

    def trusts(self, answers: Collection[str], bench: Bench) -> bool:
        """Two more steps fit any shoulder better, which proves little of an undeclared sample."""
        declared = bench.sample_share or bench.sample_cod or bench.nitrifying or bench.substrate == "mixture"
        return bool(declared) or "S_NH" not in answers

    def expressions(self, own: Mapping[str, str], stretch: Stretch, fit: Fit) -> dict[str, str]:
        found, bench = super().expressions(own, stretch, fit), stretch.bench
        if bench.sample_cod and bench.sample_share:
            shares = {f"f_{name.replace('_', '')}": name for name in ("S_S", "X_S") if name in own}
            found |= {key: f"{name} / (sample_cod * {bench.sample_share!r})" for key, name in shares.items()}
        return found

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        if not stretch.bench.sample_share and stretch.bench.substrate != "mixture":
            yield "The amounts are per litre of the vessel. For those of the sample, give --sample-share."


def _is_diluted(clues: Clues) -> bool:
    trace, minute = clues.trace, clues.trace.minute
    if clues.instrument.sees_endogenous:
        return False
    since = (trace.time - clues.onsets[0].time) / minute
    near = (since > -0.5) & (since < 2.5)
    if near.sum() < 8:
        return False
    time, fall = slopes(since[near], -np.maximum.accumulate(trace.values[near][::-1])[::-1], 0.12)
    later = fall[time > time[fall.argmax()] + 1]
    return bool(fall.max() > _FASTER_THAN_UPTAKE and later.size and later.max() < 0.25 * fall.max())
