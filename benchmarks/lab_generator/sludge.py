"""The biology: a Gujer matrix and its process rates. Concentrations are in mg/L and rate constants in 1/d."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

COMPONENTS = ("S_S", "X_S", "X_STO", "X_H", "X_P", "S_NH", "S_NO2", "S_NO3", "X_AOB", "X_NOB", "S_O")
F_P = 0.2
Y_AOB, Y_NOB = 0.18, 0.06
B_NITRIFIERS = 0.1


def spread(rng: Generator, low: float, high: float) -> float:
    """A log-uniform draw, so that the low end of a wide range gets its share."""
    return float(low * (high / low) ** rng.random())


@dataclass(frozen=True)
class Sludge:
    """Biomass is that at the moment of the addition, before a sample dilutes it.

    Growth takes up no nitrogen, so `S_NH` is the nitrogen that gets nitrified.
    """

    X_H: float
    mu_H: float
    Y_H: float
    K_S: float
    b_H: float
    K_O: float
    start_up: float  # seconds
    k_h: float = 0.0
    K_X: float | None = None  # None for first-order hydrolysis
    k_STO: float | None = None  # None for direct growth; otherwise all substrate is stored first, as in ASM3
    Y_STO: float = 0.8
    K_STO: float = 1.0
    r_NH: float = 0.0  # mg N/(L h)
    r_NO2: float = 0.0
    K_NH: float = 0.5
    K_NO2: float = 0.5
    mu_nitrifiers: float = 0.8

    @classmethod
    def draw(cls, rng: Generator, **chosen: float) -> "Sludge":
        # What may be passed on the command line is rounded, so that the bench knows it exactly.
        usual = cls(
            X_H=round(spread(rng, 300, 3000), -1),
            mu_H=spread(rng, 1.5, 8),
            Y_H=round(rng.uniform(0.6, 0.75), 2),
            K_S=spread(rng, 0.5, 6),
            b_H=round(rng.uniform(0.1, 0.4), 2),
            K_O=rng.uniform(0.02, 0.1),
            start_up=rng.uniform(0, 120),
            mu_nitrifiers=rng.uniform(0.5, 1.0),
        )
        return replace(usual, **chosen)

    @property
    def appetite(self) -> float:
        """The highest rate of substrate uptake, in mg COD/(L d)."""
        return self.X_H * (self.mu_H / self.Y_H if self.k_STO is None else self.k_STO)

    def biomass(self, days_before: float) -> dict[str, float]:
        """What decays to the stated biomass in that time."""
        per_rate = 24 / self.mu_nitrifiers * np.exp(B_NITRIFIERS * days_before)
        return {
            "X_H": self.X_H * np.exp(self.b_H * days_before),
            "X_AOB": self.r_NH * Y_AOB * per_rate,
            "X_NOB": self.r_NO2 * Y_NOB * per_rate,
        }

    @cached_property
    def matrix(self) -> np.ndarray:
        """One row for each of `rates`, one column for each component."""
        Y = self.Y_H
        processes: list[dict[str, float]] = [
            {"X_S": -1, "S_S": 1},
            {"S_S": -1, "X_H": Y, "S_O": Y - 1}
            if self.k_STO is None
            else {"S_S": -1, "X_STO": self.Y_STO, "S_O": self.Y_STO - 1},
            {"X_STO": -1, "X_H": Y, "S_O": Y - 1},
            {"S_NH": -1, "S_NO2": 1, "X_AOB": Y_AOB, "S_O": Y_AOB - 3.43},
            {"S_NO2": -1, "S_NO3": 1, "X_NOB": Y_NOB, "S_O": Y_NOB - 1.14},
            {"X_STO": -1, "S_O": -1},
            *({name: -1, "X_P": F_P, "S_O": F_P - 1} for name in ("X_H", "X_AOB", "X_NOB")),
        ]
        return np.array([[process.get(name, 0.0) for name in COMPONENTS] for process in processes])

    def rates(self, state: list[float], awake: float, endogenous: float) -> list[float]:
        """Process rates per day. `awake` is the start-up, from 0 to 1, and `endogenous` scales all decay."""
        S_S, X_S, X_STO, X_H, _, S_NH, S_NO2, _, X_AOB, X_NOB, S_O = state
        air = _monod(S_O, self.K_O)
        decay = air * endogenous
        return [
            self.k_h * (X_S if self.K_X is None else X_H * _monod(X_S / X_H, self.K_X)),
            air * awake * self.appetite * X_H / self.X_H * _monod(S_S, self.K_S),
            air * self.mu_H / self.Y_H * X_H * _monod(X_STO / X_H, self.K_STO),
            air * awake * self.mu_nitrifiers / Y_AOB * X_AOB * _monod(S_NH, self.K_NH),
            air * self.mu_nitrifiers / Y_NOB * X_NOB * _monod(S_NO2, self.K_NO2),
            decay * self.b_H * X_STO,
            decay * self.b_H * X_H,
            decay * B_NITRIFIERS * X_AOB,
            decay * B_NITRIFIERS * X_NOB,
        ]


def _monod(amount: float, half: float) -> float:
    # Smooth through zero, so that a solver's overshoot is drawn back.
    return amount / (half + abs(amount))
