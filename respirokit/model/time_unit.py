"""Expressing a model in another time unit, by the units that its file declares."""

import math
import re
from typing import Any

import numpy as np
import symengine as se

from respirokit.errors import InputError
from respirokit.model.expressions import TIME
from respirokit.model.model import Model

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {"s": "s|sec", "min": "min", "h": "h|hr|hour", "d": "d|day"}


def convert(model: Model, unit: str) -> Model:
    """Rescale every quantity whose unit mentions the time unit, and check that the equations agree."""
    if unit not in SECONDS:
        raise InputError(f"{unit!r} is not a time unit. Choose from: {', '.join(SECONDS)}.")
    content: dict[str, Any] = model.to_dict() | {"time_unit": unit}
    if model.time_unit is None:
        return Model(content, model.source)
    stretch = SECONDS[model.time_unit] / SECONDS[unit]
    factors: dict[str, float] = {}
    for table in ("parameters", "inputs", "states", "outputs"):
        for name, entry in content.get(table, {}).items():
            power, entry["unit"] = retimed(entry.get("unit", ""), model.time_unit, unit)
            if table != "outputs":
                factors[name] = stretch**power
            if power and table in ("parameters", "inputs"):
                _scale(entry, stretch**power)
            elif power and table == "states" and not model.equations().initial[name].free_symbols:
                entry["initial"] = float(model.equations().initial[name]) * stretch**power
    culprit = _first_inconsistent(model, factors, stretch)
    if culprit:
        raise InputError(
            f"{model.source}: cannot be converted from {model.time_unit} to {unit}, because the declared "
            f"units do not balance in {culprit}. Give every rate and time constant a unit, as in "
            f'"1/{model.time_unit}".'
        )
    return Model(content, model.source)


def retimed(text: str, old: str, new: str) -> tuple[int, str]:
    """The power of time in a unit such as mg/(L d) or d^-1, and the unit's new spelling."""
    pattern = re.compile(rf"(?<![^\W\d])(?:{_SPELLINGS[old]})(?![^\W\d])(?=(?:\^|\*\*)?(-?\d)?)")
    power = sum(
        int(match[1] or 1) * (-1 if "/" in text[: match.start()] else 1) for match in pattern.finditer(text)
    )
    return power, pattern.sub(new, text)


def _scale(entry: dict[str, Any], factor: float) -> None:
    for table in (entry, entry.get("prior", {})):
        for key in ("value", "min", "max", "mean", "sd"):
            if key in table:
                table[key] *= factor


def _first_inconsistent(model: Model, factors: dict[str, float], stretch: float) -> str | None:
    equations = model.equations()
    draws = np.random.default_rng(0).uniform(0.3, 0.9, len(factors) + 1)
    before = dict(zip([TIME, *map(se.Symbol, factors)], draws, strict=True))
    after = {symbol: value * factors.get(symbol.name, stretch) for symbol, value in before.items()}

    def power(expression: se.Expr) -> float:
        symbols = expression.free_symbols
        old, new = (abs(complex(expression.subs({x: at[x] for x in symbols}).n())) for at in (before, after))
        return math.log(new / old) / math.log(stretch) if old and new else (math.nan if old == new else 0.5)

    for name, derivative in equations.derivatives.items():
        own = math.log(factors[name]) / math.log(stretch)
        initial = equations.initial[name]
        if abs(power(derivative) - own + 1) > 1e-7 or (
            initial.free_symbols and abs(power(initial) - own) > 1e-7
        ):
            return f"the equation of {name}"
    for name, output in equations.outputs.items():
        declared, found = model.outputs[name].unit, power(output)
        if not math.isnan(found):
            expected = retimed(declared, model.time_unit or "s", "s")[0] if declared else round(found)
            if abs(found - expected) > 1e-7 or (not equations.states and not declared and expected):
                return f"the output {name}"
    return None
