"""Reaction invariants: sums of states that no process changes (Dochain and Vanrolleghem 2001, 2.8)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import symengine as se
from symengine import Expr

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.algebra import default_point, row_reduced, scaled, summed, value_at, written
from respirokit.model.model import Model, load_model
from respirokit.results import Grid, Result


@dataclass(frozen=True)
class Invariant:
    """`coefficients` and `values` are by state; `derivative` holds the transport terms that remain."""

    expression: str
    coefficients: Mapping[str, str]
    values: Mapping[str, float]
    derivative: str


@dataclass(frozen=True, repr=False, eq=False)
class Invariants(Result):
    """One invariant for each state outside the `basis`, under that state's name."""

    model: str
    basis: tuple[str, ...]
    invariants: Mapping[str, Invariant]
    warnings: tuple[str, ...] = ()

    def columns(self) -> Mapping[str, Any]:
        found = self.invariants.values()
        return {"invariant": [z.expression for z in found], "derivative": [z.derivative for z in found]}

    def to_dict(self) -> dict[str, Any]:
        found = {state: vars(z) for state, z in self.invariants.items()}
        return {"model": self.model, "basis": self.basis, "invariants": found}

    def summary(self) -> list[str | Grid]:
        count = len(self.invariants)
        verdict = (
            f"{self.model} has {count or 'no'} reaction invariant{'s' * (count != 1)}. Its stoichiometry has "
            f"rank {len(self.basis)}, and the basis is {', '.join(self.basis) or 'empty'}."
        )
        rows = list(zip(*self.columns().values(), strict=True))
        return [verdict, Grid(["invariant", "its rate of change"], rows)] if rows else [verdict]


@suggesting
def invariants(model: Model | PathLike, basis: Sequence[str] = ()) -> Invariants:
    """zeta = x_b - Y_b Y_a^-1 x_a, whose dynamics hold no reaction rate.

    `basis` names states to put in x_a, such as the measured ones; others are added until Y_a has full rank.
    """
    model = load_model(model)
    basis = [basis] if isinstance(basis, str) else list(dict.fromkeys(basis))
    states, matrix = list(model.states), _constant_stoichiometry(model)
    for name in basis:
        if name not in states:
            raise unknown_name("state", name, states, f"{model.name}, basis")

    def intricacy(j: int) -> float:
        """Plain, positive coefficients make plain invariants, as in S + X/Y."""
        return max(0.0 if row[j] in (0, 1) else len(str(row[j])) for row in matrix)

    order = dict.fromkeys([*map(states.index, basis), *sorted(range(len(states)), key=intricacy)])
    pivots = row_reduced(matrix, order)
    if dependent := [name for name in basis if states.index(name) not in pivots]:
        raise InputError(
            f"{model.name}, basis: what the processes do to {dependent[0]} follows from the states before "
            "it, or is nothing. Leave it out."
        )
    transport, point, found = model.to_dict().get("derivatives", {}), default_point(model), {}
    for j, state in enumerate(states):
        if j not in pivots:
            row = {state: se.Integer(1)} | {states[k]: -r[j] for k, r in sorted(pivots.items()) if r[j] != 0}
            found[state] = Invariant(
                summed(scaled(c, name) for name, c in row.items()),
                {name: written(c) for name, c in row.items()},
                {name: value_at(c, point) for name, c in row.items()},
                summed(scaled(c, f"({transport[name]})") for name, c in row.items() if name in transport),
            )
    return Invariants(model.name, tuple(states[j] for j in pivots), found)


def _constant_stoichiometry(model: Model) -> list[list[Expr]]:
    if not model.processes:
        raise InputError(
            f"{model.source}: reaction invariants need [processes]. Move the reactions there from "
            "[derivatives]."
        )
    table = model.equations().stoichiometry
    for process, row in table.items():
        for state, coefficient in row.items():
            if varying := {symbol.name for symbol in coefficient.free_symbols} - model.parameters.keys():
                raise InputError(
                    f"{model.source}, processes.{process}: the coefficient of {state} depends on "
                    f"{min(varying)}. Reaction invariants need constant coefficients: move that factor into "
                    "the rate."
                )
    return [[row.get(state, se.Integer(0)) for state in model.states] for row in table.values()]
