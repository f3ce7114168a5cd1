"""How readings become a file: noise, spikes, rounding, and the habits of a logger and its country."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from .instruments import Noise, Record
from .vessel import DAY, HOUR, MINUTE

T = TypeVar("T")

# A signal's heading comes with the factor from mg/L or mg/(L h) to its unit.
Headings = dict[str, list[tuple[str, float]]]

ENGLISH: Headings = {
    "DO": [("O2 [mg/l]", 1), ("Oxygen, mg/L", 1), ("Dissolved oxygen (mg/L)", 1), ("DO [ppm]", 1)],
    "OUR": [("rO2 (g/m3/h)", 1), ("OUR [mg/L/min]", 1 / 60), ("OUR (mg O2/L/h)", 1), ("OUR (g/m3/d)", 24)],
    "exogenous": [("Exogenous OUR (mg/L/h)", 1), ("OURex [mg/L/min]", 1 / 60)],
    "used": [("O2 consumed (mg/L)", 1), ("Cumulative oxygen uptake [mg/l]", 1), ("Oxygen used, mg/L", 1)],
    "BOD": [("BOD (mg/L)", 1), ("BOD [mg O2/l]", 1), ("O2 consumed (mg/L)", 1)],
}
GERMAN: Headings = {
    "DO": [("Sauerstoff (mg/L)", 1), ("O2 [mg/l]", 1)],
    "OUR": [("Atmungsrate (mg/l/h)", 1), ("OUR [mg/(l*h)]", 1)],
    "exogenous": [("OUR exogen (mg/l/h)", 1)],
    "used": [("Sauerstoffverbrauch (mg/l)", 1)],
    "BOD": [("BSB (mg/l)", 1)],
}
FRENCH: Headings = {
    "DO": [("Oxygène dissous (mg/L)", 1), ("O2 (mg/L)", 1)],
    "OUR": [("rO2 (mg/L/h)", 1)],
    "exogenous": [("rO2 exogène (mg/L/h)", 1)],
    "used": [("O2 consommé (mg/L)", 1)],
    "BOD": [("DBO (mg/L)", 1)],
}
SPANISH: Headings = {
    "DO": [("Oxígeno disuelto (mg/L)", 1)],
    "OUR": [("OUR (mg/L/h)", 1)],
    "exogenous": [("OUR exógena (mg/L/h)", 1)],
    "used": [("Oxígeno consumido (mg/L)", 1)],
    "BOD": [("DBO (mg/L)", 1)],
}


@dataclass(frozen=True)
class Country:
    signals: Headings
    time: list[str]
    stamp: list[str]
    temperature: list[str]
    air: list[str]
    decimal_commas: float  # their share of the files


COUNTRIES = 4 * [
    Country(
        ENGLISH,
        ["Time", "t", "Elapsed time"],
        ["Timestamp", "Time"],
        ["Temp (°C)", "T [degC]", "Temperature, C"],
        ["Aerator", "air valve", "Blower", "Pump", "relay"],
        0.0,
    )
] + [
    Country(GERMAN, ["Zeit", "Messzeit"], ["Zeitstempel", "Zeit"], ["Temperatur (°C)"], ["Belüftung"], 0.8),
    Country(FRENCH, ["Temps"], ["Horodatage"], ["Température (°C)"], ["Aération"], 0.7),
    Country(SPANISH, ["Tiempo"], ["Hora"], ["Temperatura (°C)"], ["Aireación"], 0.5),
]
# Seconds in the unit, and decimals.
UNITS = {"s": (1, 0), "min": (MINUTE, 3), "h": (HOUR, 5), "d": (DAY, 6)}


def _pick(rng: Generator, choices: list[T]) -> T:
    return choices[rng.integers(len(choices))]


def _readings(rng: Generator, record: Record) -> np.ndarray:
    values = record.exact + record.noise.draw(rng, record.times)
    if values.size >= 60 and rng.random() < 0.3:
        # A bubble on the probe or a knock on the bench: one reading is off by many times the noise.
        rows = rng.choice(values.size, rng.integers(1, 3 + values.size // 1000), replace=False)
        size = np.broadcast_to(record.noise.white, values.shape)[rows] * rng.uniform(6, 12, rows.size)
        values[rows] += size * rng.choice([-1, 1, 1], rows.size) * (4 if record.quantity == "DO" else 1)
    if record.instrument == "cumulative":
        values[0] = 0  # the counter is reset at the start
    return values if record.quantity == "exogenous" else np.maximum(values, 0)


def _decimals(rng: Generator, record: Record, factor: float) -> int:
    """Rounding that is coarse in some files, yet never much above the noise."""
    return max(0, int(np.ceil(-np.log10(3 * factor * np.min(record.noise.white)))) + (rng.random() < 0.3))


def _numbers(values: np.ndarray, decimals: int, mark: str) -> list[str]:
    return [f"{value:z.{decimals}f}".replace(".", mark) for value in values]


def _time_column(rng: Generator, times: np.ndarray, country: Country, mark: str) -> tuple[str, list[str]]:
    span = times[-1]
    styles = ["h", "d", "d"] if span > 2 * DAY else ["s", "min", "min", "h"] + ["d"] * int(span > 4 * HOUR)
    # Only elapsed time can say how long before the first row the test began.
    if times[0] == 0:
        styles += ["iso"] + ["hh:mm:ss"] * int(span < 8 * HOUR)
    style = _pick(rng, styles)
    if style in UNITS:
        seconds, decimals = UNITS[style]
        heading = _pick(rng, ["{} ({})", "{} [{}]"]).format(_pick(rng, country.time), style)
        return heading, _numbers(times / seconds, decimals, mark)
    start = datetime(2024, 1, 1) + timedelta(int(rng.integers(700)), int(rng.integers(8 * HOUR, 15 * HOUR)))
    if style == "iso":
        pattern = _pick(rng, ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S"])
    else:
        pattern, start = "%H:%M:%S", _pick(rng, [start, datetime(2024, 1, 1)])
    return _pick(rng, country.stamp), [(start + timedelta(seconds=t)).strftime(pattern) for t in times]


def log(rng: Generator, record: Record) -> bytes:
    country = _pick(rng, COUNTRIES)
    mark = "," if rng.random() < country.decimal_commas else "."
    separator = _pick(rng, [";", ";", "\t"] if mark == "," else [",", ",", ";", "\t"])
    heading, factor = _pick(rng, country.signals[record.quantity])
    columns = [(heading, _numbers(factor * _readings(rng, record), _decimals(rng, record, factor), mark))]
    if rng.random() < 0.35:
        # In fresh water at sea level, saturation is about 468 / (31.6 + T). BOD bottles are kept at 20 C.
        level = 20 if record.quantity == "BOD" else 468 / record.vessel.saturation - 31.6
        temperature = level + Noise(0.02, 0.06, record.times[-1] / 4).draw(rng, record.times)
        columns.insert(rng.integers(2), (_pick(rng, country.temperature), _numbers(temperature, 1, mark)))
    if record.air is not None and rng.random() < 0.5:
        off, on = _pick(rng, [("0", "1"), ("0", "1"), ("off", "on"), ("OFF", "ON")])
        columns.append((_pick(rng, country.air), [on if air else off for air in record.air]))
    columns.insert(0, _time_column(rng, record.times, country, mark))
    header = [f'"{name}"' if separator in name else name for name, _ in columns]
    rows = [header, *zip(*(cells for _, cells in columns), strict=True)]
    ending, encoding = _pick(
        rng, [("\n", "utf-8"), ("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "cp1252")]
    )
    return "".join(separator.join(row) + ending for row in rows).encode(encoding)
