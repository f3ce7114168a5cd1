"""The kinds of file, each a test on an instrument, and how close an answer has to be."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from numpy.random import Generator

from .experiments import (
    Plan,
    Unusable,
    acetate,
    activity,
    ammonium,
    decay,
    growth,
    small_acetate,
    storage,
    wastewater,
)
from .instruments import Record, aerated, bod_bottle, closed, cumulative, on_off, rates
from .logger import log

# An answer is right within this share of the truth. These were fixed before any analysis was scored.
TOLERANCES = {
    # Amounts and rates: about what duplicates agree to. Oxygen limitation alone takes up to 3% off a rate.
    **dict.fromkeys(("BOD", "BOD5", "S_S", "S_NH", "X_H"), 0.05),
    **dict.fromkeys(("OUR_end", "OUR_max", "SOUR", "mu_H", "k_STO", "r_NH", "r_NO2"), 0.05),
    # A yield is one less a ratio of about a third, which halves the relative error.
    **dict.fromkeys(("Y_H", "Y_STO"), 0.03),
    # Read from a slow tail, which trades off against the baseline or the final value.
    **dict.fromkeys(("b_H", "k"), 0.10),
    **dict.fromkeys(("X_S", "k_h"), 0.15),
    # Read from one short bend of the curve.
    **dict.fromkeys(("K_S", "K_NH", "K_X"), 0.30),
}


@dataclass(frozen=True)
class Kind:
    make: Callable[[Generator], Record]
    looser: dict[str, float] = field(default_factory=dict)
    unasked: tuple[str, ...] = ()  # what such a file does not determine


def _on(instrument: Callable[[Generator, Plan], Record], experiment: Callable[..., Plan], **how: Any) -> Any:
    return lambda rng: instrument(rng, experiment(rng, **how))


_limits, _timer = partial(on_off, timer=False), partial(on_off, timer=True)
_short_table, _by_hand = partial(rates, rows=(15, 40)), partial(rates, rows=(12, 35))
_LARGE = (0.3, 0.65)  # a sample's share where the drop in DO does not matter
# The first peak lasts minutes: a few rows of a table, or the time in which DO recovers from the sample.
# With the true model, the standard error of S_S is 8 to 10% in the poorest tenth of these files.
_BRIEF_PEAK = {"S_S": 0.15}

KINDS: dict[str, Kind] = {
    "acetate_aerated": Kind(_on(aerated, acetate)),
    # The end of the pulse falls between two of a few rows, and mu_H inherits the yield's error.
    "acetate_few_rates": Kind(
        _on(_short_table, acetate, minutes=(20, 60)), {"BOD": 0.10, "Y_H": 0.05, "mu_H": 0.10}, ("K_S",)
    ),
    "acetate_limits": Kind(_on(_limits, acetate, minutes=(20, 70))),
    "acetate_timer": Kind(_on(_timer, acetate, minutes=(20, 70))),
    # The dose is only a few times K_S, so the highest rate is an extrapolation.
    "acetate_closed": Kind(_on(closed, small_acetate), {"mu_H": 0.10}),
    "acetate_cumulative": Kind(_on(cumulative, acetate, minutes=(40, 150)), unasked=("K_S",)),
    "storage_aerated": Kind(_on(aerated, storage)),
    # The plateau has few rows, and the store's own uptake rises beneath it.
    "storage_rates": Kind(_on(rates, storage, minutes=(20, 50)), {"k_STO": 0.10}, ("K_S",)),
    "ammonium_aerated": Kind(_on(aerated, ammonium)),
    "ammonium_nitrite": Kind(_on(aerated, ammonium, nitrite=True)),
    "ammonium_on_off": Kind(_on(on_off, ammonium, minutes=(30, 90))),
    "ammonium_cumulative": Kind(_on(cumulative, ammonium, minutes=(60, 180)), unasked=("K_NH",)),
    "wastewater_aerated": Kind(_on(aerated, wastewater), _BRIEF_PEAK),
    "saturating_aerated": Kind(_on(aerated, wastewater, saturating=True, biomass_known=1), _BRIEF_PEAK),
    "saturating_rates": Kind(_on(rates, wastewater, shares=_LARGE, saturating=True), _BRIEF_PEAK),
    "nitrifying_rates": Kind(_on(rates, wastewater, shares=_LARGE, nitrifying=True), _BRIEF_PEAK),
    "wastewater_on_off": Kind(_on(on_off, wastewater)),
    # The first peak is only a bend in a running total.
    "wastewater_cumulative": Kind(_on(cumulative, wastewater, shares=_LARGE), {"S_S": 0.10}),
    "activity_addition": Kind(_on(closed, activity)),
    "activity_endogenous": Kind(_on(closed, activity, addition=False)),
    "growth_rates": Kind(_on(rates, growth)),
    "growth_on_off": Kind(_on(on_off, growth)),
    # X_H is the first rate over b_H, and inherits its error.
    "decay_rates": Kind(_on(_by_hand, decay), {"X_H": 0.10}),
    "bod_first_order": Kind(bod_bottle),
    "bod_lag": Kind(partial(bod_bottle, lag=True)),
}


@dataclass(frozen=True)
class Run:
    """One simulated file. `right` holds the lowest and highest value of each answer that counts as right."""

    kind: str
    seed: int
    instrument: str
    test: str
    given: dict[str, Any]
    truth: dict[str, float]
    right: dict[str, tuple[float, float]]
    content: bytes = field(repr=False)
    record: Record = field(repr=False, compare=False)  # the sludge, the vessel and the exact signal

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.seed}.csv"

    @property
    def keywords(self) -> dict[str, Any]:
        """What the bench knows, for `respirokit.analyse`."""
        return {name: dict(value) if name == "known" else value for name, value in self.given.items()}

    @property
    def options(self) -> list[str]:
        """The same for the command line."""
        words = []
        for name, value in self.given.items():
            if name == "known":
                words += [word for item in value.items() for word in ("--fix", "{}={}".format(*item))]
            else:
                words += ["--" + name.replace("_", "-"), value if isinstance(value, str) else f"{value:g}"]
        return words

    def write(self, path: str | Path) -> None:
        Path(path).write_bytes(self.content)


def _right(kind: Kind, plan: Plan, name: str) -> tuple[float, float]:
    truth = float(plan.truth[name])
    # Both constants of saturating hydrolysis are per unit of biomass, which the record gives only roughly.
    if name in ("k_h", "K_X") and "K_X" in plan.truth and "biomass" not in plan.given:
        return truth / 2, truth * 2
    tolerance = kind.looser.get(name, TOLERANCES[name])
    return truth * (1 - tolerance), truth * (1 + tolerance)


def simulate(kind: str, seed: int) -> Run:
    """The file of that kind and seed, the same whatever else is simulated."""
    recipe = KINDS[kind]
    rng = np.random.default_rng([crc32(kind.encode()), seed])
    while True:
        try:
            record = recipe.make(rng)
            break
        except Unusable:
            continue
    plan = record.plan
    truth = {name: float(value) for name, value in plan.truth.items() if name not in recipe.unasked}
    right = {name: _right(recipe, plan, name) for name in truth}
    return Run(kind, seed, record.instrument, plan.test, plan.given, truth, right, log(rng, record), record)
