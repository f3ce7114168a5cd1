"""What the person at the bench knows: doses, sludge, sample and vessel, each perhaps with its unit."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from respirokit.data.units import SECONDS, conversion_factor, is_nitrogen
from respirokit.errors import InputError, unknown_name
from respirokit.identify.problem import NoiseChoice
from respirokit.keywords import flag
from respirokit.model.time_unit import retimed

Amount = float | str

# The oxygen that one unit of the substrate could demand, and what that unit counts.
SUBSTRATES = {
    "cod": (1.0, "COD"),
    "wastewater": (1.0, "COD"),
    "ammonium": (4.57, "N"),
    "nitrite": (1.14, "N"),
    "mixture": (math.nan, "COD"),
}
# The unit of a plain number.
UNITS = {
    "biomass": "mg COD/L",
    "sample_share": "",
    "sample_cod": "mg COD/L",
    "vss": "mg VSS/L",
    "volume": "L",
    "headspace": "L",
    "substrate_vs": "g",
    "inoculum": "g",
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_AMMONIUM = re.compile(r"am+oni\w*|nh[34](?:cl|hco3)?|\bn\b")
_NITRITE = re.compile(r"nitrite?\b|(?:na|k)?no2")
_WASTEWATER = re.compile(r"waste ?water|sewage|influent|effluent|leachate|abwasser")
_ORGANIC = re.compile(
    r"\b(?:cod|organic|carbon|mixture|n?a?ac|vfa|\w*(?:acet|propion|butyr|lact|citr|form|glutam|benzo)(?:ate?|ic)"
    r"|\w+(?:ose|nol)|glycerol|starch|peptone|yeast|milk)\b"
)
_INORGANIC = re.compile(
    r"\b(?:\w*(?:chlorid|sulfat|sulphat|carbonat|phosphat)e?|hydrogen|hydroxide|sodium|nitrogen"
    r"|cl|2?so4|salt|as|mg|l|n|solution|stock|dose|pulse|only|\d+)\b"
)


@dataclass(frozen=True)
class Bench:
    """What the user knows or asks for, in the UNITS above. `doses` are those of one window.

    `biomass` and `vss` are those of the sludge before a sample dilutes it. `known` holds parameters;
    those `with_units` came with one, and are already in the record's time unit.
    """

    doses: Sequence[float] = ()
    biomass: float | None = None
    substrate: str = "cod"
    sample_share: float | None = None
    sample_cod: float | None = None
    vss: float | None = None
    temperature: float | None = None
    volume: float | None = None
    headspace: float | None = None
    substrate_vs: float | None = None
    inoculum: float | None = None
    probe_tau: float | None = None
    known: Mapping[str, float] = field(default_factory=dict)
    with_units: Collection[str] = ()
    noise: NoiseChoice = "auto"
    nitrifying: bool | None = None
    lag: bool | None = None
    drift: bool | None = None
    seed: int = 0

    @property
    def dose(self) -> float | None:
        return self.doses[0] if self.doses else None

    @property
    def sludge_share(self) -> float:
        return 1 - (self.sample_share or 0.0)

    def as_shown(self) -> dict[str, float | str]:
        """What was given, besides the dose and the biomass."""
        given = {name: getattr(self, name) for name in (*UNITS, "temperature") if name != "biomass"}
        return {"substrate": self.substrate} | {
            name: value for name, value in given.items() if value is not None
        }

    def numbers(self, time_unit: str, with_dose: bool = True) -> dict[str, float]:
        """What a model file's expressions may use, for the vessel's mixed content. The unknown is absent."""
        found = {
            "dose": self.dose if with_dose else None,
            "biomass": self.biomass and self.biomass * self.sludge_share,
            "vss": self.vss and self.vss * self.sludge_share,
            "sample_cod": self.sample_cod,
            "substrate_vs": self.substrate_vs,
        }
        return {name: value for name, value in found.items() if value} | durations(time_unit)


def durations(time_unit: str) -> dict[str, float]:
    """A minute, an hour and a day in `time_unit`."""
    names = {"minute": "min", "hour": "h", "day": "d"}
    return {name: SECONDS[unit] / SECONDS[time_unit] for name, unit in names.items()}


def split_unit(given: Amount, place: str) -> tuple[float, str]:
    """A number, or text such as "2.1 g/L", as the number and its unit."""
    if not isinstance(given, str):
        return float(given), ""
    found = re.fullmatch(rf"\s*({NUMBER})(?![\d.,])\s*(.*?)\s*", given, re.DOTALL)
    if found is None or re.match(r"\d(?!/)", found[2]):
        raise InputError(f"{place}: {given!r} is not a number. Write it with a decimal point, as in 0.5.")
    return float(found[1]), re.sub(r"^(?=/)", "1", found[2])


def amount(given: Amount, name: str, unit: str | None = None) -> float:
    """A positive quantity in `unit`, by default the one of its name."""
    place, unit = flag(name), UNITS[name] if unit is None else unit
    value, own = split_unit(given, place)
    factor = 1.0 if not own else {"%": 0.01}.get(own) if not unit else conversion_factor(own, unit)
    if factor is None:
        solids = " Solids go in --vss; only a part of them is active." * (name == "biomass" and "SS" in own)
        raise InputError(f"{place}: {own!r} cannot be converted to {unit or 'a share'}.{solids}")
    if not 0 < value < math.inf:
        raise InputError(f"{place} must be a positive number, not {value:g}.")
    if name == "sample_share" and value * factor > 1:
        raise InputError(
            f"{place} is the sample's part of the final volume, from 0 to 1, not {value * factor:g}. "
            "For a percentage write it as in 20%."
        )
    return value * factor


def substrate_of(text: str, strict: bool = True) -> str:
    """Which of the SUBSTRATES a name stands for. Unless `strict`, an unknown one is organic."""
    words = " ".join(re.findall(r"[^\W_]+", str(text).casefold()))
    nitrogen = "nitrite" if _NITRITE.search(words) else "ammonium" if _AMMONIUM.search(words) else ""
    if _WASTEWATER.search(words):
        return "wastewater"
    if nitrogen:
        rest = _INORGANIC.sub("", _AMMONIUM.sub("", _NITRITE.sub("", words))).strip()
        return "mixture" if rest else nitrogen
    if words == "mixture":
        return words
    if strict and not _ORGANIC.search(words):
        raise unknown_name("substrate", text, SUBSTRATES)
    return "cod"


def in_time_unit(given: Amount, place: str, time_unit: str) -> tuple[float, bool]:
    """A value such as "15 1/h" or "20 s" in the record's time unit, and whether it came with a unit."""
    value, unit = split_unit(given, place)
    powers = {own: retimed(unit, own, own)[0] for own in SECONDS}
    if unit and (not any(powers.values()) or re.search(r"(?<!m)g\b|mol|m3", unit)):
        raise InputError(f"{place}: {unit!r} cannot be converted. Use mg/L, and s, min, h or d for time.")
    for own, power in powers.items():
        value *= (SECONDS[own] / SECONDS[time_unit]) ** power
    return value, bool(unit)


@dataclass(frozen=True)
class Given:
    """A Bench as the user gave it. Its times can be converted only once a record's time unit is known."""

    bench: Bench
    probe_tau: Amount | None
    known: Mapping[str, Amount]

    def for_record(self, time_unit: str, own: Mapping[str, Any]) -> Bench:
        """With a vessel's `own` values in place of the general ones."""
        known = {name: in_time_unit(value, f"--fix {name}", time_unit) for name, value in self.known.items()}
        probe_tau = (
            None if self.probe_tau is None else in_time_unit(self.probe_tau, "--probe-tau", time_unit)[0]
        )
        if probe_tau is not None:
            amount(probe_tau, "probe_tau", "")
        changes = {key: value for key, value in own.items() if key != "dose"}
        return replace(
            self.bench, probe_tau=probe_tau, known={name: value for name, (value, _) in known.items()},
            with_units=tuple(name for name, (_, with_unit) in known.items() if with_unit), **changes,
        )  # fmt: skip


def read_doses(dose: Amount | Sequence[Amount] | None, substrate: str) -> tuple[list[float], str]:
    """The doses in mg/L, and the substrate: one given in mg N/L is ammonium unless it is named."""
    given = (
        []
        if dose is None
        else [dose]
        if isinstance(dose, str)
        else np.atleast_1d(np.array(dose, dtype=object)).tolist()
    )
    substrate = substrate_of(substrate)
    if substrate == "cod" and any(is_nitrogen(split_unit(d, "--dose")[1]) for d in given):
        substrate = "ammonium"
    unit = "mg/L" if substrate == "mixture" else f"mg {SUBSTRATES[substrate][1]}/L"
    return [amount(one, "dose", unit) for one in given], substrate
