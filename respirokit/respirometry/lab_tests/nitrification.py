"""A dose of ammonium or nitrite."""

from collections.abc import Collection, Iterator, Mapping

from respirokit.identify.fit import Fit
from respirokit.identify.intervals import Estimate
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.quantities import Answer
from respirokit.results import show

# Organic matter demands less oxygen than its COD. Ammonium demands 4.3 times its nitrogen; the range
# allows for the roughness of an outline.
_OXYGEN_PER_NITROGEN = (3.0, 5.5)
# Growth takes up a little of the nitrogen. A larger gap to the dose has another cause.
_RECOVERED = (0.8, 1.15)
_IN_NITROGEN = ("r_NH", "r_NO2", "K_NH", "K_NO2")


class Nitrification(LabTest):
    name = "nitrification"
    description = "a test of nitrification"
    answers = ("r_NH", "r_NO2", "K_NH", "K_NO2", "S_NH", "BOD", "OUR_max", "OUR_end", "SOUR", "SOUR_20")
    rank = 40

    def recognise(self, clues: Clues) -> Finding | None:
        if clues.bench.substrate in ("ammonium", "nitrite"):
            return Finding(f"the substrate is {clues.bench.substrate}")
        if clues.bench.substrate == "cod" and clues.bench.dose and clues.pulse:
            ratio = clues.pulse.BOD / clues.bench.dose
            if _OXYGEN_PER_NITROGEN[0] < ratio < _OXYGEN_PER_NITROGEN[1]:
                return Finding(
                    f"the dose demands {ratio:.1f} times its mass in oxygen, as only ammonium does"
                )
        return None

    def dosed(self, bench: Bench) -> dict[str, float]:
        return {"S_NH": bench.dose} if bench.dose else {}

    def suits(self, answers: Collection[str], bench: Bench) -> bool:
        return ("r_NH" in answers) != (bench.substrate == "nitrite")

    def expressions(self, own: Mapping[str, str], stretch: Stretch, fit: Fit) -> dict[str, str]:
        """A known dose is a better scale for nitrogen than the oxygen, which rests on kLa and the yields."""
        found, dose = super().expressions(own, stretch, fit), stretch.bench.dose
        nitrogen = fit.parameters.get(own.get("S_NH", ""))
        if dose and nitrogen and _agrees(nitrogen, dose):
            found |= {
                name: f"({own[name]}) * {dose!r} / {own['S_NH']}" for name in _IN_NITROGEN if name in own
            }
        return found

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        bench = stretch.bench
        if bench.dose and bench.substrate == "cod":
            yield "The dose was taken for mg N/L of ammonium. Confirm that with --substrate ammonium."
        if bench.dose and "S_NH" in answers:
            share = bench.sample_share or 1.0
            found = answers["S_NH"].value * share
            if not _agrees(answers["S_NH"], bench.dose / share):
                yield (
                    f"The oxygen used stands for {show(found, 3)} mg N/L, not the {show(bench.dose)} dosed. "
                    "Check that the dose counts nitrogen, not NH4 or its salt, and holds no organic matter. "
                    "If nitrite was left unoxidised, r_NH and S_NH are a quarter too low."
                )


def _agrees(nitrogen: Estimate, dose: float) -> bool:
    low, high = nitrogen.interval
    return _RECOVERED[0] < nitrogen.value / dose < _RECOVERED[1] or low < dose < high
