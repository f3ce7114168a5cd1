"""The unit of each quantity of a model. An output that declares none has that of what it is made of."""

from collections import Counter
from dataclasses import dataclass, replace

from symengine import Expr

from respirokit.data.unit_grammar import terms_of
from respirokit.data.units import conversion_factor
from respirokit.model.model import Model

# A number beyond this, as in S / 1000 or 24 * r, may well change the unit.
_LARGEST_COEFFICIENT = 10.0
_KEEP_THE_UNIT = ("Abs", "Max", "Min")


@dataclass(frozen=True)
class _Unit:
    """`scaled` by a number, as TSS = 0.75 * X is, the quantity may be of another kind."""

    text: str
    scaled: bool = False


_PURE = _Unit("1")


def quantity_units(model: Model) -> tuple[dict[str, str], set[str]]:
    """Each name's unit or "", and the outputs whose parts have units that leave their own in doubt."""
    tables = (model.parameters, model.states, model.inputs)
    found = {name: entry.unit for table in tables for name, entry in table.items()}
    undeclared = [name for name, output in model.outputs.items() if not output.unit]
    equations, unsure = model.equations(), set()
    for name, initial in equations.initial.items():
        found[name] = found[name] or (found[initial.name] if initial.is_Symbol else "")
    known = {name: _Unit(unit) for name, unit in (found | {"t": model.time_unit}).items() if unit}
    for name in undeclared if known else ():
        expression = equations.outputs[name]
        # The first pass learns from sums: in K + S, K has the unit of S.
        unit = _unit_of(expression, known) or _unit_of(expression, known)
        found[name] = unit.text if unit and unit.text != _PURE.text else ""
        has_units = any(
            found.get(symbol.name) for symbol in expression.free_symbols if symbol.name in model.states
        )
        if unit.scaled if unit else has_units:
            unsure.add(name)
    declared = {name: output.unit for name, output in model.outputs.items() if output.unit}
    return dict.fromkeys(undeclared, "") | found | declared, unsure


def _unit_of(expression: Expr, known: dict[str, _Unit]) -> _Unit | None:
    kind = type(expression).__name__
    if expression.is_Symbol:
        return known.get(expression.name)
    if not expression.free_symbols:
        return _PURE
    if expression.is_Add or kind in _KEEP_THE_UNIT:
        return _of_sum(list(expression.args), known)
    if kind == "Piecewise":
        return _of_sum([piece for piece in expression.args[::2] if piece.free_symbols], known)
    if expression.is_Mul:
        return _of_product(expression, known)
    if expression.is_Pow:
        base, exponent = expression.args
        unit = _unit_of(base, known)
        if unit and exponent.is_Integer and abs(exponent) < 4:
            return _joined([(unit, int(exponent))])
        return _PURE if unit == _PURE else None
    return _PURE


def _of_sum(terms: list[Expr], known: dict[str, _Unit]) -> _Unit | None:
    units = [unit for term in terms if term.free_symbols and (unit := _unit_of(term, known))]
    if not units and 1 in terms:  # As in 1 - Y.
        units = [_PURE]
    if not units or any(
        conversion_factor(_joined([(unit, 1)]).text, _joined([(units[0], 1)]).text) != 1 for unit in units
    ):
        return None
    # A term without a number in front settles the unit of the others.
    plain = [unit for unit in units if not unit.scaled] or units
    unit = plain[0] if len({unit.text for unit in units}) == 1 else _joined([(plain[0], 1)])
    for term in terms:
        if (symbol := -term if (-term).is_Symbol else term).is_Symbol:
            known.setdefault(symbol.name, unit)
    return unit


def _of_product(expression: Expr, known: dict[str, _Unit]) -> _Unit | None:
    factors = [_unit_of(factor, known) for factor in expression.args if factor.free_symbols]
    number = 1.0
    for factor in expression.args:
        number *= 1.0 if factor.free_symbols else abs(complex(factor.n()))
    if not all(factors) or not 1 / _LARGEST_COEFFICIENT < number < _LARGEST_COEFFICIENT:
        return None
    unit = _joined([(factor, 1) for factor in factors if factor])
    return replace(unit, scaled=unit.scaled or number != 1)


def _joined(parts: list[tuple[_Unit, int]]) -> _Unit:
    """The product, without labels such as COD, which a yield may change."""
    powers = Counter[str]()
    for unit, power in parts:
        terms = terms_of(unit.text)
        if terms is None:
            powers[f"({unit.text})"] += power
        for term in terms or ():
            powers[term.word.symbol if term.word else term.text] += term.power * power
    above = [symbol for symbol, power in powers.items() for _ in range(power)]
    below = [symbol for symbol, power in powers.items() for _ in range(-power)]
    top = " ".join(f"{symbol}^1" for symbol in above) if len(above) > 1 else "".join(above) or "1"
    return _Unit("/".join([top, *below]), any(unit.scaled for unit, _ in parts))
