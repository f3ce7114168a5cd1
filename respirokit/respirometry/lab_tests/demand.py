"""A BOD or methane curve over days."""

from collections.abc import Iterator, Mapping

import numpy as np

from respirokit.identify.fit import Fit
from respirokit.respirometry.bench import durations
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.quantities import Answer
from respirokit.respirometry.read.totals import GAS
from respirokit.respirometry.read.trace import FEWEST_READINGS
from respirokit.results import Array

# A respirometric test of sludge is over within a day and a half.
_LEAST_HOURS = 36.0
# A methane test may end once it gains less than 1% a day for three days (Holliger et al., 2016).
_DAILY_GAIN, _QUIET_DAYS = 0.01, 3.0
# An ultimate demand that is this many times what was measured is mostly the model's guess.
_EXTRAPOLATED = 1.25


class Demand(LabTest):
    name = "demand"
    description = "a BOD or methane curve"
    answers = ("BMP", "BMP_ultimate", "gas", "BOD", "BOD5", "k", "t_lag")
    aim = "BOD"
    rank = 20
    slow = True
    fewest_rows = FEWEST_READINGS

    def recognise(self, clues: Clues) -> Finding | None:
        trace = clues.trace
        if trace.unit == GAS:
            return Finding("gas is made")
        if trace.hours < _LEAST_HOURS or clues.instrument.name not in ("cumulative", "closed"):
            return None
        otherwise = " (for sludge without feed, use --test decay)" * (not clues.bench.sample_share)
        return Finding(f"oxygen is used for {trace.hours / 24:.1f} days{otherwise}")

    def expressions(self, own: Mapping[str, str], stretch: Stretch, fit: Fit) -> dict[str, str]:
        if stretch.trace.unit != GAS:
            return dict(own)
        ultimate = {"BMP_ultimate": f"({own['BOD']}) / substrate_vs"} if "BOD" in own else {}
        return {name: text for name, text in own.items() if not name.startswith("BOD")} | ultimate

    def readings(self, stretch: Stretch, fits_data: bool) -> dict[str, Array]:
        """The BMP is by definition what was measured at the end."""
        day = durations(stretch.trace.time_unit)["day"]
        if stretch.trace.unit == GAS:
            weights = _gain_until(stretch, stretch.span)
            return (
                {"BMP": weights / stretch.bench.substrate_vs}
                if stretch.bench.substrate_vs
                else {"gas": weights}
            )
        if fits_data or stretch.span < 5 * day or stretch.trace.kind not in ("cumulative", "do"):
            return {}
        return {"BOD5": _gain_until(stretch, 5 * day) * (-1 if stretch.trace.kind == "do" else 1)}

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        day, total = (
            durations(stretch.trace.time_unit)["day"],
            float(_gain_until(stretch, stretch.span) @ stretch.values),
        )
        if stretch.trace.unit == GAS:
            earlier = float(_gain_until(stretch, stretch.span - _QUIET_DAYS * day) @ stretch.values)
            if total - earlier > _QUIET_DAYS * _DAILY_GAIN * total > 0:
                yield "The bottle still gains more than 1% a day, so the BMP is too low. Run it for longer."
            if not len(stretch.blanks):
                yield "No blank was taken off, so the BMP includes the inoculum's gas. Name it with --blank."
        elif "BOD" in answers and stretch.trace.kind in ("cumulative", "do"):
            seen = abs(total) / (stretch.bench.sample_share or 1.0) / answers["BOD"].value
            if seen * _EXTRAPOLATED < 1:
                yield f"The record reaches only {seen:.0%} of the ultimate BOD. The rest is extrapolated."


def _gain_until(stretch: Stretch, time: float) -> Array:
    """Weights that give the value at `time`, less that at time zero if the counter was not reset."""
    weights, rows = np.zeros(stretch.time.size), np.arange(stretch.time.size)
    place = float(np.interp(time, stretch.time, rows))
    weights += np.maximum(1 - np.abs(rows - place), 0.0)
    weights[0] -= "used_0" in stretch.terms or stretch.trace.kind == "do"
    return weights
