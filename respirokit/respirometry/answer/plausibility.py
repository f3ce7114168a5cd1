"""Answers that no sludge would give, and the slip that is likely behind each.

docs/lab-tests.md gives the published values behind these ranges. They are several times wider than those,
so that a warning means a slip and not an unusual sludge.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from respirokit.respirometry.bench import Bench
from respirokit.respirometry.quantities import Answer
from respirokit.results import show


class Range(NamedTuple):
    """In the answer's unit, with the likely slip below it and above it."""

    low: float
    high: float
    if_low: str
    if_high: str


_STOCK = "The dose may be the strength of the stock solution: give the concentration in the vessel."
_SMALL_DOSE = "The dose may be too low: give it as COD in the vessel, and name ammonium with --substrate."
_GRAMS = 'The biomass may be in g/L: write it in mg COD/L, or with its unit, as in "2.1 g/L".'
_ALL_SOLIDS = "The biomass may count all solids: only the active part belongs in --biomass."
_CLOCK = "Check the unit of time and of the signal."
_SHARE = "Check --sample-share, which is the sample's part of the final volume."
_SOLIDS = 'Check --vss: it is in mg/L, unless it has a unit, as in "2.1 g/L".'
_VS = "Check --substrate-vs (g) and the blank, and that the gas is methane alone, in mL."
_MODEL = "The model may be standing in for something else."

RANGES = {
    "Y_H": Range(0.3, 0.92, _SMALL_DOSE, _STOCK),
    "Y_STO": Range(0.5, 0.97, _SMALL_DOSE, _STOCK),
    "mu_H": Range(0.2, 30, _ALL_SOLIDS, _GRAMS),
    "k_STO": Range(0.3, 60, _ALL_SOLIDS, _GRAMS),
    "K_S": Range(0.01, 300, _MODEL, _STOCK),
    "b_H": Range(0.02, 1.5, _CLOCK, _CLOCK),
    "X_H": Range(1, 30_000, _CLOCK, _CLOCK),
    "k_h": Range(0.1, 300, _CLOCK, _CLOCK),
    "K_X": Range(0.001, 10, _MODEL, _MODEL),
    "S_S": Range(0.5, 20_000, _SHARE, _SHARE),
    "X_S": Range(0, 50_000, _SHARE, _SHARE),
    "S_NH": Range(0, 3000, _SHARE, _SHARE),
    "r_NH": Range(0.05, 200, _CLOCK, _CLOCK),
    "r_NO2": Range(0.05, 300, _CLOCK, _CLOCK),
    "K_NH": Range(0.005, 10, _MODEL, _MODEL),
    "K_NO2": Range(0.005, 10, _MODEL, _MODEL),
    "OUR_max": Range(0.05, 1000, _CLOCK, _CLOCK),
    "OUR_end": Range(0, 300, "A rate below zero means a leak, light, or too large a blank.", _CLOCK),
    "SOUR": Range(0.05, 100, _SOLIDS, _SOLIDS),
    "SOUR_20": Range(0.05, 100, _SOLIDS, _SOLIDS),
    "SOUR_max": Range(0.1, 500, _SOLIDS, _SOLIDS),
    "BOD": Range(0.02, 200_000, _CLOCK, _CLOCK),
    "BOD5": Range(0, 200_000, _CLOCK, _CLOCK),
    "k": Range(0.005, 20, _CLOCK, _CLOCK),
    "t_lag": Range(0, 60, _CLOCK, _CLOCK),
    "BMP": Range(5, 1050, _VS, _VS),
    "BMP_ultimate": Range(5, 1050, _VS, _VS),
}
# These go wrong with a wrong yield, which then is the one to name.
_FOLLOW_THE_YIELD = ("mu_H", "k_STO", "K_S")


def implausible(answers: Mapping[str, Answer], bench: Bench) -> Iterator[str]:
    """One warning for each likely slip, with the answers that point to it."""
    slips: dict[str, list[str]] = {}
    of_yield = None
    for name, found in sorted(answers.items(), key=lambda item: not item[0].startswith("Y_")):
        usual = RANGES.get(name)
        # An answer that may well be zero, or in range, is uncertain rather than wrong.
        if (
            usual is None
            or usual.low <= found.value <= usual.high
            or (found.value < usual.low < found.interval[1])
        ):
            continue
        slip = usual.if_low if found.value < usual.low else usual.if_high
        slip = _CLOCK if slip in (_GRAMS, _ALL_SOLIDS) and not bench.biomass else slip
        slip = of_yield if of_yield and name in _FOLLOW_THE_YIELD else slip
        of_yield = slip if name.startswith("Y_") else of_yield
        text = f"{name} = {show(found.value, 3)} {found.unit} (usual: {usual.low:g} to {usual.high:g})"
        slips.setdefault(slip, []).append(text)
    for slip, named in slips.items():
        yield f"Implausible: {', '.join(named)}. {slip}"
    degradable = sum(answers[name].value for name in ("S_S", "X_S") if name in answers)
    if bench.sample_cod and bench.sample_share and degradable > bench.sample_cod:
        yield (
            f"Implausible: S_S and X_S add up to {show(degradable, 3)} mg COD/L, more than the sample's COD. "
            f"Nitrification may be counted in, or Y_H be too high. {_SHARE}"
        )
