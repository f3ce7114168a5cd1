"""What is put in the vessel, what the bench knows and what it wants to find out, whatever the instrument."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from .sludge import Sludge, spread
from .vessel import DAY, HOUR, MINUTE, Batch

Range = tuple[float, float]


class Unusable(Exception):
    """A competent technician would have set this test up otherwise, so it is drawn again."""


def require(*conditions: bool | np.bool) -> None:
    if not all(conditions):
        raise Unusable


@dataclass(frozen=True)
class Plan:
    test: str
    batch: Batch
    length: float  # seconds to log after the addition
    detail: float  # the shortest phase that the log has to resolve, in seconds
    given: dict[str, Any]
    truth: dict[str, float]


def _pulse(rng: Generator, sludge: Sludge, minutes: Range) -> tuple[float, float, float]:
    """A dose of acetate that lasts about that long, the length of its plateau, and that of its tail."""
    plateau = rng.uniform(*minutes) * MINUTE
    dose = float(f"{sludge.appetite * plateau / DAY:.2g}")
    # It must saturate the sludge and outlast the start-up, yet be too small to make a growth test.
    require(dose > 6 * sludge.K_S, plateau > 6 * sludge.start_up, dose < 0.3 * sludge.X_H)
    return dose, plateau, 8 * sludge.K_S / sludge.appetite * DAY + sludge.start_up


def acetate(rng: Generator, minutes: Range = (8, 35)) -> Plan:
    sludge = Sludge.draw(rng)
    dose, plateau, tail = _pulse(rng, sludge, minutes)
    given = {"dose": dose}
    truth = {"BOD": (1 - sludge.Y_H) * dose, "Y_H": sludge.Y_H, "K_S": sludge.K_S}
    if rng.random() < 0.8:
        given["biomass"], truth["mu_H"] = sludge.X_H, sludge.mu_H
    length = plateau * rng.uniform(1.5, 2.2) + tail
    return Plan("pulse", Batch(sludge, {"S_S": dose}), length, plateau, given, truth)


def small_acetate(rng: Generator) -> Plan:
    """A pulse that the oxygen in a closed bottle can pay for, which takes a thin sludge."""
    sludge = Sludge.draw(
        rng, X_H=round(spread(rng, 300, 900), -1), K_S=spread(rng, 0.5, 2), start_up=rng.uniform(0, 40)
    )
    dose, plateau, tail = _pulse(rng, sludge, (4, 12))
    demand = (1 - sludge.Y_H) * dose
    require(1.8 < demand < 4.5)
    truth = {"BOD": demand, "Y_H": sludge.Y_H, "mu_H": sludge.mu_H, "K_S": sludge.K_S}
    length = plateau + tail + rng.uniform(4, 8) * MINUTE
    return Plan(
        "pulse", Batch(sludge, {"S_S": dose}), length, plateau, {"dose": dose, "biomass": sludge.X_H}, truth
    )


def storage(rng: Generator, minutes: Range = (10, 30)) -> Plan:
    sludge = Sludge.draw(
        rng, k_STO=spread(rng, 3, 12), Y_STO=rng.uniform(0.75, 0.9), K_STO=rng.uniform(0.3, 1)
    )
    dose, plateau, tail = _pulse(rng, sludge, minutes)
    # The store is used up with this time constant. Were it much longer, the tail would pass for a baseline.
    famine = sludge.K_STO * sludge.Y_H / sludge.mu_H * DAY
    require(2 * plateau < famine < 3 * HOUR)
    truth = {"k_STO": sludge.appetite / sludge.X_H, "Y_STO": sludge.Y_STO, "K_S": sludge.K_S}
    length = plateau + tail + famine * rng.uniform(1, 2.5)
    return Plan(
        "pulse", Batch(sludge, {"S_S": dose}), length, plateau, {"dose": dose, "biomass": sludge.X_H}, truth
    )


def _nitrifying(rng: Generator, sludge: Sludge, r_NH: float, nitrite: bool) -> Sludge:
    return replace(
        sludge,
        r_NH=r_NH,
        K_NH=spread(rng, 0.15, 1),
        r_NO2=r_NH * (rng.uniform(0.35, 0.7) if nitrite else rng.uniform(3, 6)),
        K_NO2=spread(rng, 0.1, 0.6) if nitrite else spread(rng, 0.05, 0.2),
    )


def ammonium(rng: Generator, minutes: Range = (15, 50), nitrite: bool = False) -> Plan:
    sludge = _nitrifying(rng, Sludge.draw(rng), spread(rng, 3, 30), nitrite)
    plateau = rng.uniform(*minutes) * MINUTE
    dose = float(f"{sludge.r_NH * plateau / HOUR:.2g}")
    require(6 * sludge.K_NH < dose < 40)
    truth = {"r_NH": sludge.r_NH, "K_NH": sludge.K_NH} | ({"r_NO2": sludge.r_NO2} if nitrite else {})
    hours = max((dose + 8 * sludge.K_NH) / sludge.r_NH, (dose + 8 * sludge.K_NO2) / sludge.r_NO2)
    length = hours * HOUR + plateau * rng.uniform(0.4, 1)
    given = {"dose": dose, "substrate": "ammonium"}
    return Plan("nitrification", Batch(sludge, {"S_NH": dose}), length, plateau, given, truth)


def wastewater(
    rng: Generator,
    shares: Range = (0.1, 0.4),
    saturating: bool = False,
    nitrifying: bool = False,
    biomass_known: float = 0.5,
) -> Plan:
    sludge = Sludge.draw(rng, k_h=spread(rng, 15, 80))
    share, cod = round(rng.uniform(*shares), 2), round(spread(rng, 300, 1000))
    truth = {"S_S": cod * rng.uniform(0.08, 0.25), "X_S": cod * rng.uniform(0.2, 0.45)}
    ready, slow = share * truth["S_S"], share * truth["X_S"]
    X_H, appetite = (1 - share) * sludge.X_H, (1 - share) * sludge.appetite
    if saturating:
        k_h, K_X = spread(rng, 0.8, 4), spread(rng, 0.01, 0.1)
        require(0.08 < K_X * X_H / slow < 0.5)  # or there is no shoulder
        sludge, truth["K_X"] = replace(sludge, k_h=k_h, K_X=K_X), K_X
        supply = k_h * X_H * slow / (K_X * X_H + slow)
        length = (slow + 5 * K_X * X_H) / (k_h * X_H) * DAY * rng.uniform(1.2, 1.6)
    else:
        supply = sludge.k_h * slow
        length = rng.uniform(5, 8) / sludge.k_h * DAY
    truth["k_h"] = sludge.k_h
    # The two fractions mean something only if the first gives a peak that stands clear of the second.
    require(supply < 0.5 * appetite, ready > 4 * sludge.K_S)
    peak = ready / (appetite - supply) * DAY
    require(peak > max(5 * MINUTE, 5 * sludge.start_up), peak < 0.6 * slow / supply * DAY, length < 10 * HOUR)
    added = {"S_S": ready, "X_S": slow}
    if nitrifying:
        truth["S_NH"] = rng.uniform(15, 55)
        added["S_NH"] = share * truth["S_NH"]
        sludge = _nitrifying(rng, sludge, spread(rng, 4, 30), nitrite=False)
        lasts = added["S_NH"] / ((1 - share) * sludge.r_NH) * HOUR
        require(2.5 * peak < lasts < 0.6 * length, added["S_NH"] > 6 * sludge.K_NH)
    given: dict[str, Any] = {"sample_share": share, "sample_cod": cod, "known": {"Y_H": sludge.Y_H}}
    if rng.random() < biomass_known:
        given["biomass"] = sludge.X_H
    batch = Batch(sludge, added, share=share, sample_oxygen=rng.uniform(0, 4))
    return Plan("wastewater", batch, length, peak, given, truth)


def activity(rng: Generator, addition: bool = True) -> Plan:
    """The truth is left to the bottle, since it is the mean rate over what was logged."""
    sludge = Sludge.draw(rng, start_up=rng.uniform(0, 25))
    vss = round(sludge.X_H / 1.42 / rng.uniform(0.25, 0.6), -1)
    batch = Batch(sludge, {"S_S": rng.uniform(150, 500)} if addition else {})
    return Plan("activity", batch, HOUR, HOUR, {"vss": vss}, {})


def growth(rng: Generator) -> Plan:
    """A small inoculum, far below the usual range of biomass."""
    sludge = Sludge.draw(rng, X_H=spread(rng, 20, 150), mu_H=spread(rng, 2.5, 8))
    dose = round(sludge.X_H * rng.uniform(2.5, 10), -1)
    require(40 * sludge.K_S < dose <= 800)
    rise = np.log1p(sludge.Y_H * dose / sludge.X_H) / (sludge.mu_H - sludge.b_H) * DAY
    given: dict[str, Any] = {"known": {"Y_H": sludge.Y_H, "b_H": sludge.b_H}}
    truth = {"mu_H": sludge.mu_H, "X_H": sludge.X_H, "S_S": dose}
    length = rise * rng.uniform(1.2, 1.5)
    return Plan("growth", Batch(sludge, {"S_S": dose}), length, rise / 8, given, truth)


def decay(rng: Generator) -> Plan:
    sludge = Sludge.draw(rng, X_H=spread(rng, 800, 3000))
    days = rng.uniform(5, 14)
    require(1 < sludge.b_H * days < 3.5)
    return Plan("decay", Batch(sludge), days * DAY, days * DAY, {}, {"b_H": sludge.b_H, "X_H": sludge.X_H})
