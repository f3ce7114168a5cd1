"""Sludge without feed, whose endogenous rate falls over days."""

import math

import numpy as np

from respirokit.errors import InputError
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.read.trace import FEWEST_READINGS, only_rises

# In hours. Biomass takes more than a day to halve, and a substrate is mostly gone in less than half a day.
_LEAST_HOURS, _HALF_LIFE_OF_BIOMASS, _HALF_LIFE_OF_SUBSTRATE = 20.0, 16.0, 6.0


class Decay(LabTest):
    name = "decay"
    description = "a decay test"
    answers = ("b_H", "X_H", "OUR_end", "SOUR", "SOUR_20")
    aim = "b_H"
    rank = 10
    slow = True
    fewest_rows = FEWEST_READINGS

    def recognise(self, clues: Clues) -> Finding | None:
        bench, trace = clues.bench, clues.trace
        if (
            trace.hours < _LEAST_HOURS
            or bench.doses
            or bench.sample_share
            or bench.sample_cod
            or trace.kind == "our-ex"
        ):
            return None
        if not clues.instrument.sees_endogenous:
            return (
                Finding("DO creeps up for days under constant aeration") if only_rises(trace.values) else None
            )
        if trace.kind != "our" and clues.instrument.name != "on-off" and not (bench.biomass or bench.vss):
            return None
        thirds = [float(np.mean(part)) for part in np.array_split(clues.rates.values, 3)]
        if not thirds[0] > 1.05 * thirds[2] > 0 or thirds[1] > 1.05 * thirds[0]:
            return None
        if clues.rates.values.argmax() > clues.rates.values.size / 4:
            return None
        half_life = trace.hours / 3 * math.log(2) / math.log(thirds[0] / max(thirds[1], 1e-300) + 1e-9)
        tail_falls = thirds[1] > 1.05 * thirds[2]
        if not 0 < half_life < _HALF_LIFE_OF_BIOMASS or (tail_falls and trace.hours > 72):
            return Finding(f"the rate falls slowly for {trace.hours / 24:.1f} days, and nothing was added")
        if half_life > _HALF_LIFE_OF_SUBSTRATE:
            raise InputError(
                f"{trace.source}: the rate halves in about {half_life:.0f} hours, which is slow for a "
                "substrate and fast for decay. Say which it is: --test decay, --test wastewater or "
                "--test pulse."
            )
        return None
