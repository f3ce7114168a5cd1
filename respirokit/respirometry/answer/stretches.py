"""An addition that was made during a flush shows only against the stretches before it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from respirokit.respirometry.curves.phases import STEP_FACTOR
from respirokit.respirometry.quantities import QUANTITIES
from respirokit.respirometry.respirogram import Respirogram

_ADDED = (
    "A stretch that is more than 1.5 times as fast as the first was taken to follow an addition: its OUR_end "
    "is that of the first stretch, and its OUR_max the rise."
)


def against_the_first(entries: Sequence[Respirogram]) -> Iterator[Respirogram]:
    firsts: dict[tuple[str, str], Respirogram] = {}
    for entry in entries:
        steady = entry.test == "activity" and "OUR_end" in entry.answers
        first = firsts.setdefault((entry.file, entry.vessel), entry) if steady else entry
        if first is entry or entry.dose_times or entry.start <= first.start:
            yield entry
            continue
        rest, own = first.answers["OUR_end"], entry.answers["OUR_end"]
        if not own.interval[0] > STEP_FACTOR * rest.interval[1] > 0:
            yield entry
            continue
        rise, reach = (
            own.value - rest.value,
            math.hypot(own.interval[1] - own.value, rest.interval[1] - rest.value),
        )
        added = replace(
            own, value=rise, stderr=math.hypot(own.stderr, rest.stderr),
            interval=(rise - reach, rise + reach), meaning=QUANTITIES["OUR_max"].meaning,
        )  # fmt: skip
        at_rest = {name: first.answers[name] for name in entry.answers if name in first.answers}
        top = (
            {"SOUR_max": replace(entry.answers["SOUR"], meaning=QUANTITIES["SOUR_max"].meaning)}
            if "SOUR" in entry.answers
            else {}
        )
        yield replace(
            entry, answers=at_rest | {"OUR_max": added} | top, group="", remarks=(*entry.remarks, _ADDED)
        )
