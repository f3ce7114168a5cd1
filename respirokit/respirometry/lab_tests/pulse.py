"""A dose of one substrate on sludge at rest."""

from collections.abc import Iterator, Mapping

from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.lab_tests.base import Clues, Finding, LabTest
from respirokit.respirometry.quantities import Answer


class Pulse(LabTest):
    name = "pulse"
    description = "a pulse of substrate"
    answers = ("BOD", "OUR_max", "OUR_end", "SOUR", "SOUR_20", "Y_H", "Y_STO", "mu_H", "k_STO", "K_S")
    rank = 100

    def recognise(self, clues: Clues) -> Finding:
        return Finding("a dose raises the uptake for a while")

    def counts_dose(self, bench: Bench) -> bool:
        return bench.substrate in ("cod", "wastewater")

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        if stretch.bench.biomass and not stretch.bench.doses and "Y_H" not in stretch.bench.known:
            yield "The biomass gives mu_max only together with the dose. Add --dose."
