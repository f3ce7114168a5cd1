"""A running total in mg O2/L or in mL of gas, from the mass, volume or pressure that was logged."""

import re
from typing import NamedTuple

import numpy as np

from respirokit.data.headings import Heading
from respirokit.data.record import Record
from respirokit.data.solubility import STANDARD_PRESSURE, oxygen_solubility
from respirokit.data.units import (
    conversion_factor,
    hectopascals,
    is_concentration,
    is_oxygen_unit,
    is_rate,
    oxygen_factor,
)
from respirokit.errors import InputError
from respirokit.respirometry.bench import Bench
from respirokit.results import Array

OXYGEN, GAS = "mg/L", "mL"
_FREEZING = 273.15
# Of oxygen as an ideal gas at 0 °C and one atmosphere, and its share of dry air.
_MG_PER_ML, _SHARE_OF_AIR = 31.9988 / 22.414, 0.2095
_USUAL_TEMPERATURE = 20.0


class Converted(NamedTuple):
    """`unit` is OXYGEN used or GAS made; `used` names what of the bench it took."""

    values: Array
    unit: str
    used: tuple[str, ...] = ()


def running_total(record: Record, bench: Bench, warnings: list[str]) -> Converted:
    heading = Heading(record.name, record.name, record.unit)
    of_oxygen, of_gas = heading.names_oxygen, bool(bench.substrate_vs) or _names_gas(heading)
    unit = record.unit
    if is_rate(unit):
        raise InputError(f"{unit} is a rate, not a running total. Use --kind our.")
    if is_oxygen_unit(unit) or is_concentration(unit):
        return Converted(record.values * oxygen_factor(unit, "do", record.time_unit), OXYGEN)
    if not unit:
        if not (of_oxygen or of_gas):
            raise InputError(
                "this looks like a running total, but the file does not say of what. Add --unit mg/L for "
                "oxygen used, or --unit mL for gas made."
            )
        assumed = OXYGEN if of_oxygen else GAS
        warnings.append(f"The signal has no unit, so {assumed} is assumed. State another with --unit.")
        return Converted(record.values, assumed)
    if scale := hectopascals(unit):
        return _from_pressure(scale * (record.values - record.values[0]), of_gas, bench, warnings)
    if millilitres := conversion_factor(unit, "mL"):
        if not of_oxygen:
            return Converted(record.values * millilitres, GAS)
        warnings.append("The volume of oxygen is taken to be that at 0 °C and 1013 hPa.")
        return Converted(record.values * millilitres * _MG_PER_ML / _litres(bench, unit), OXYGEN, ("volume",))
    if milligrams := conversion_factor(unit, "mg O2"):
        return Converted(record.values * milligrams / _litres(bench, unit), OXYGEN, ("volume",))
    raise InputError(f"a running total in {unit!r} cannot be converted. Give it in mg/L, mg, mL or hPa.")


def _names_gas(heading: Heading) -> bool:
    return bool(re.search(r"\b(?:methane?|ch ?4|(?:bio)?gas|bmp)\b", heading.words)) and not heading.kind


def _litres(bench: Bench, unit: str) -> float:
    if bench.volume is None:
        raise InputError(f"the oxygen is in {unit}, for the whole vessel. Give the liquid's --volume in L.")
    return bench.volume


def _from_pressure(change: Array, of_gas: bool, bench: Bench, warnings: list[str]) -> Converted:
    """By the ideal gas law. Oxygen leaves the headspace and, by Henry's law, the liquid too."""
    if bench.headspace is None or (bench.volume is None and not of_gas):
        raise InputError(
            "this is a pressure. For a manometric respirometer give the liquid's --volume and the "
            "--headspace in L, and the --temperature; for gas made, --headspace and --substrate-vs."
        )
    celsius = _USUAL_TEMPERATURE if bench.temperature is None else bench.temperature
    if bench.temperature is None:
        warnings.append(f"The pressure was converted for {celsius:g} °C. State another with --temperature.")
    atmospheres = change / STANDARD_PRESSURE * np.sign(change[-1])
    millilitres = atmospheres * 1000 * bench.headspace * _FREEZING / (_FREEZING + celsius)
    if of_gas and change[-1] > 0:
        warnings.append("The pressure counts all gas. It is methane only if the CO2 was absorbed.")
        return Converted(millilitres, GAS, ("headspace", "temperature"))
    if change[-1] > 0:
        warnings.append("The pressure rises, so it was taken as the size of the drop that oxygen leaves.")
    dissolved = atmospheres * float(oxygen_solubility(celsius)) / _SHARE_OF_AIR
    oxygen = millilitres * _MG_PER_ML / _litres(bench, "hPa") + dissolved
    return Converted(oxygen, OXYGEN, ("volume", "headspace", "temperature"))
