"""From % air saturation to mg/L, with the conditions given as numbers or as columns."""

import re
from typing import NamedTuple

import numpy as np

from respirokit.data.log import Log
from respirokit.data.numbers import error_codes, is_number
from respirokit.data.record import Record
from respirokit.data.solubility import STANDARD_PRESSURE, oxygen_solubility
from respirokit.data.table import Table
from respirokit.data.units import hectopascals
from respirokit.results import Array

Condition = float | str | None


class _Quantity(NamedTuple):
    name: str
    unit: str
    low: float
    high: float


_TEMPERATURE = _Quantity("temperature", "°C", -2, 60)
_SALINITY = _Quantity("salinity", "g/kg", 0, 70)
_PRESSURE = _Quantity("pressure", "hPa", 400, 2000)
_CONVERTED = "% air saturation was converted to mg/L"


def read_as_saturation(record: Record) -> bool:
    return any(note.startswith(_CONVERTED) for note in record.notes)


def saturation_concentration(
    table: Table,
    rows: np.ndarray,
    temperature: float | str,
    salinity: Condition,
    pressure: Condition,
    log: Log,
) -> Array:
    """The mg/L that 100% stands for in each of `rows`."""
    given = {
        _TEMPERATURE: temperature,
        _SALINITY: 0.0 if salinity is None else salinity,
        _PRESSURE: STANDARD_PRESSURE if pressure is None else pressure,
    }
    values, words = zip(*(_condition(table, rows, q, value, log) for q, value in given.items()), strict=True)
    log.notes.append(f"{_CONVERTED} with {', '.join(words)}.")
    if np.max(values[0]) > 40 or np.max(values[1]) > 40:
        log.warnings.append("The solubility of oxygen is extrapolated above 40 °C or 40 g/kg of salt.")
    return oxygen_solubility(*values)


def _condition(
    table: Table, rows: np.ndarray, quantity: _Quantity, given: float | str, log: Log
) -> tuple[Array, str]:
    option = f"--{quantity.name}"
    if isinstance(given, str) and not is_number(given.strip()):
        column = table.find(given, option, log)
        values = table.numbers(column, log)[rows]
        values[error_codes(values)] = np.nan
        known = np.flatnonzero(np.isfinite(values))
        if not known.size:
            raise log.error(f"{option}: {column.label} holds no numbers. Give a number in {quantity.unit}.")
        if known.size < rows.size:
            log.warnings.append(
                f"The {quantity.name} was interpolated in {rows.size - known.size} rows that lack it."
            )
        values = _converted(np.interp(np.arange(rows.size), known, values[known]), column.unit, quantity)
        words = f"the {quantity.name} in {column.label}"
    else:
        try:
            values = np.array([float(given.replace(",", ".") if isinstance(given, str) else given)])
        except ValueError:
            raise log.error(f"{option} {given}: write a plain number, in {quantity.unit}.") from None
        words = f"a {quantity.name} of {values[0]:g} {quantity.unit}"
    outside = np.flatnonzero(~((values >= quantity.low) & (values <= quantity.high)))
    if outside.size:
        raise log.error(
            f"a {quantity.name} of {values[outside[0]]:g} is not between {quantity.low:g} and "
            f"{quantity.high:g} {quantity.unit}. Give {option} in {quantity.unit}, "
            "or name a column that has its unit in the header.",
            table.lines[rows[outside[0]]] if values.size > 1 else None,
        )
    return values, words


def _converted(values: Array, unit: str, quantity: _Quantity) -> Array:
    if quantity is _PRESSURE:
        return values * (hectopascals(unit) or 1.0)
    unit = re.sub(r"deg(?:rees?)?|[^a-z]", "", unit.casefold())
    if quantity is _TEMPERATURE and unit in ("f", "fahrenheit"):
        return (values - 32) / 1.8
    if quantity is _TEMPERATURE and unit in ("k", "kelvin"):
        return values - 273.15
    return values
