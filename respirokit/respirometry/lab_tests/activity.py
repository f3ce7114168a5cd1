"""A constant rate in each phase: at rest, and after each addition."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

import numpy as np

from respirokit.errors import InputError
from respirokit.identify.fit import Fit
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.curves.rates import slope
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.quantities import Answer
from respirokit.respirometry.read.trace import FEWEST_READINGS, white_noise
from respirokit.results import show

# A dose is used up once the rate has lost this share of its rise.
_USED_UP = 0.6
# Oxygen for each unit of nitrogen, less what the nitrifiers' growth takes.
_OXYGEN_PER_NITROGEN = {"ammonium": ("r_NH", 4.33), "nitrite": ("r_NO2", 1.08)}
# Halves of a phase whose slopes differ by more than this factor had no constant rate.
_CONSTANT = 1.35
# A departure from the line by this share of the whole fall is a disturbance.
_DISTURBED = 0.15


class Activity(LabTest):
    name = "activity"
    description = "a test of activity"
    answers = ("OUR_end", "OUR_max", "SOUR", "SOUR_max", "SOUR_20", "r_NH", "r_NO2")
    aim = "OUR_max"
    rank = 30
    phased = True
    fewest_rows = FEWEST_READINGS

    def recognise(self, clues: Clues) -> Finding | None:
        instrument, trace = clues.instrument, clues.trace
        if not instrument.sees_endogenous or trace.kind == "our-ex":
            return None
        if trace.kind == "our":
            asked = clues.bench.vss and not clues.onsets
            return Finding("the rate is constant, and the solids were given") if asked else None
        found = instrument.phases(trace)
        if (
            instrument.name == "closed"
            and len(found) > 1
            and not (clues.bench.doses or clues.bench.sample_share)
        ):
            return Finding("each stretch between two flushes has its own rate")
        level = clues.rates.sustained(trace.minute)
        if clues.onsets and (len(found) > 1 or any(window.onsets for window in found)):
            rest = level[: level.argmax() + 1].min() if not clues.onsets[0].exact else 0.0
            end = np.median(level[-max(level.size // 25, 2) :])
            if level.max() - end > _USED_UP * (level.max() - rest) or (len(found) > 1 and _climbs(level)):
                return None
        elif clues.onsets and trace.kind == "cumulative":
            return None
        steps = sum(len(window.onsets) for window in found)
        return Finding("the rate steps to a new level and stays there" if steps else "the rate is steady")

    def windows(self, clues: Clues, joint: bool) -> list[Window]:
        found = clues.instrument.phases(clues.trace)
        if not found:
            raise InputError(f"{clues.trace.source}: no stretch without air is long enough for a rate.")
        if not clues.given:
            return found
        spans = [clues.trace.time[window.rows][[0, -1]] for window in found]
        return [
            Window(window.rows, tuple(onset for onset in clues.given if first <= onset.time < last))
            for window, (first, last) in zip(found, spans, strict=True)
        ]

    def expressions(self, own: Mapping[str, str], stretch: Stretch, fit: Fit) -> dict[str, str]:
        found = super().expressions(own, stretch, fit)
        if not stretch.dose_times or own:
            return found
        first = "-1" if (stretch.window.onsets[0].step or 0) < 0 else "1"
        sizes = [first, *(f"size_{i}" for i in range(2, len(stretch.dose_times) + 1))]
        levels = list(accumulate(sizes, lambda total, size: f"{total} + {size}"))
        heights = list(accumulate(fit.model.values.get(size) or float(size) for size in sizes))
        if len(sizes) > 1 or heights[0] < 0:
            found |= {f"OUR_phase_{i}": f"OUR_end + OUR_max * ({level})" for i, level in enumerate(levels, 2)}
        if max(heights) > 0:
            above = found["OUR_max"] = f"OUR_max * ({levels[int(np.argmax(heights))]})"
            if stretch.bench.vss:
                found["SOUR_max"] = f"1000 * (OUR_end + {above}) / vss"
            if stretch.bench.substrate in _OXYGEN_PER_NITROGEN:
                name, oxygen = _OXYGEN_PER_NITROGEN[stretch.bench.substrate]
                found[name] = f"{above} / {oxygen}"
        return found

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        if stretch.dose_times or stretch.trace.kind not in ("do", "cumulative") or stretch.time.size < 10:
            return
        time, values = stretch.clean()
        early, late = (
            abs(slope(time[rows], values[rows])) for rows in np.array_split(np.arange(time.size), 2)
        )
        noise = white_noise(values, min(4, time.size // 4))
        off = np.abs(values - np.polyval(np.polyfit(time, values, 1), time))
        if abs(early - late) * np.ptp(time) / 2 > 8 * noise and max(early, late) > _CONSTANT * min(
            early, late
        ):
            yield (
                f"The rate is not constant: in the second half it is {late / max(early, 1e-300):.0%} of that "
                "in the first. OUR_end is their mean; choose a part with --window, or give an addition with "
                "--pulse."
            )
        elif off.max() > max(8 * noise, _DISTURBED * np.ptp(values)):
            yield (
                f"The record leaves its line near {show(stretch.origin + time[off.argmax()])} "
                f"{stretch.trace.time_unit}, which OUR_end includes. Leave that part out with --window."
            )


def _climbs(level: np.ndarray) -> bool:
    """Whether the second half of the rise is as large as the first, as under growth but not after a step."""
    middle = float(np.median(level[level.size * 2 // 3 : level.size * 5 // 6]))
    return bool(level[-max(level.size // 25, 2) :].mean() > 1.3 * middle > 0)
