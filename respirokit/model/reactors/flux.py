"""Solids flux analysis: a settler's capacity (Dochain and Vanrolleghem 2001, equations 2.167 to 2.181)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import symengine as se

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.algebra import default_point, value_at
from respirokit.model.expressions import parse
from respirokit.model.model import Model, load_model
from respirokit.model.reactors.kinetics import SOLIDS
from respirokit.model.reactors.settling import LAWS, check_law
from respirokit.results import Array, Grid, Result, show

_OPERATION = ("area", "overflow", "underflow", "solids")


@dataclass(frozen=True, repr=False, eq=False)
class FluxAnalysis(Result):
    """A settler's load against its capacity. Fluxes are per unit of surface, in the given values' units.

    `limiting_flux` is the lowest total flux X (v + u) at or above the feed's concentration, and
    `limiting_solids` is where it occurs. `gravity_flux` is X v at each of `concentrations`.
    """

    law: str
    area: float
    overflow: float
    underflow: float
    solids: float
    settling_velocity: float
    limiting_flux: float
    limiting_solids: float
    concentrations: Array
    gravity_flux: Array
    warnings: tuple[str, ...] = ()

    @property
    def applied_flux(self) -> float:
        return (self.overflow + self.underflow) * self.solids / self.area

    @property
    def total_flux(self) -> Array:
        return self.gravity_flux + self.underflow / self.area * self.concentrations

    @property
    def overloaded(self) -> bool:
        return self.applied_flux > self.limiting_flux

    @property
    def underflow_solids(self) -> float:
        return min(self.applied_flux, self.limiting_flux) * self.area / self.underflow

    @property
    def highest_overflow(self) -> float:
        return self.limiting_flux * self.area / self.solids - self.underflow

    def title(self) -> str:
        return "Solids flux analysis"

    def columns(self) -> Mapping[str, Any]:
        return {
            "solids": self.concentrations,
            "gravity_flux": self.gravity_flux,
            "total_flux": self.total_flux,
        }

    def to_dict(self) -> dict[str, Any]:
        found = (
            "settling_velocity applied_flux limiting_flux limiting_solids underflow_solids highest_overflow"
        )
        return {key: getattr(self, key) for key in ("law", *_OPERATION, *found.split(), "overloaded")}

    def summary(self) -> list[str | Grid]:
        verdict = (
            f"The settler copes: its load is {self.applied_flux / self.limiting_flux:.0%} of its capacity."
        )
        if self.overflow / self.area > self.settling_velocity:
            verdict = (
                "The settler fails at clarification: the water rises faster than the feed's solids settle."
            )
        elif self.overloaded:
            excess = show((self.applied_flux - self.limiting_flux) * self.area)
            verdict = (
                f"The settler fails at thickening: its blanket gains {excess} of solids per unit of time."
            )
        rows = [
            ["solids in the feed", self.solids],
            ["overflow rate", self.overflow / self.area],
            ["settling velocity of the feed", self.settling_velocity],
            ["applied flux", self.applied_flux],
            ["limiting flux", self.limiting_flux],
            ["solids at the limiting flux", self.limiting_solids],
            ["solids in the underflow", self.underflow_solids],
            ["overflow", self.overflow],
            ["highest overflow at this underflow", self.highest_overflow],
        ]
        return [verdict, Grid(["quantity", "value"], rows, f"With the {self.law} law")]


@suggesting
def flux_analysis(
    source: Model | PathLike, values: Mapping[str, float] | None = None, *, settler: str | None = None
) -> FluxAnalysis:
    """The flux analysis of a plant's settler at its initial values, or of a settling law.

    For a plant, `values` sets its parameters and inputs, and `solids` the settler's feed. For the name of a
    law, it holds the law's parameters and area, overflow, underflow and solids, in consistent units.
    """
    given = dict(values or {})
    if isinstance(source, str) and source in LAWS:
        law = source
    else:
        solids = {"solids": given.pop("solids")} if "solids" in given else {}
        law, given = _of_plant(load_model(source).with_values(given), settler)
        given |= solids
    if missing := [key for key in _OPERATION if key not in given]:
        raise InputError(
            f"Flux analysis needs {', '.join(missing)}. Give each, as in --set {missing[0]}=1000."
        )
    operation = [float(given.pop(key)) for key in _OPERATION]
    for key, value in zip(_OPERATION, operation, strict=True):
        if not (0 < value < np.inf or (value == 0 and key == "overflow")):
            raise InputError(f"Flux analysis needs {key} above zero, not {value:g}.")
    area, overflow, underflow, feed = operation
    velocity = _velocity(law, {**check_law(law, given).defaults, **given, "X_feed": feed})
    where, limit = _limit(velocity, underflow / area, feed)
    applied = (overflow + underflow) * feed / area
    grid = np.linspace(0, 1.1 * min(max(limit, applied), 4 * applied) * area / underflow, 400)
    own = float(velocity(np.array([feed]))[0])
    return FluxAnalysis(law, area, overflow, underflow, feed, own, limit, where, grid, grid * velocity(grid))


def _velocity(law: str, values: Mapping[str, float]) -> Callable[[Array], Array]:
    solids = se.Symbol("X")
    scope = {"X": solids} | {name: se.RealDouble(float(value)) for name, value in values.items()}
    compiled = se.Lambdify([solids], [parse(LAWS[law].velocity, scope, f"the {law} law")], backend="llvm")
    return lambda x: compiled(x[:, None]).ravel()


def _limit(velocity: Callable[[Array], Array], bulk: float, feed: float) -> tuple[float, float]:
    """Where the total flux is lowest from the feed's concentration on, and that flux."""
    # Further on, the bulk flow alone carries more than the total flux at the feed's concentration.
    low, high = feed, feed * (1 + velocity(np.array([feed]))[0] / bulk)
    for _ in range(3):
        grid = np.geomspace(low, high, 1000)
        flux = grid * (velocity(grid) + bulk)
        best = int(flux.argmin())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
    return float(grid[best]), float(flux[best])


def _of_plant(model: Model, settler: str | None) -> tuple[str, dict[str, float]]:
    """A settler is known by the names that a reactor gives to its quantities."""
    scope, point = model.equations().scope, default_point(model)
    names = [name.removeprefix("down_") for name in scope if name.startswith("down_")]
    names = [name for name in names if f"Q_{name}_under" in scope]
    if not names:
        raise InputError(
            f"{model.source} has no settler with a settling law. Name a plant with one, or one of the laws: "
            f"{', '.join(LAWS)}."
        )
    if settler is None and len(names) > 1:
        raise InputError(f"{model.source} has the settlers {', '.join(names)}. Choose one with --settler.")
    name = settler or names[0]
    if name not in names:
        raise unknown_name("settler", name, names, model.source)
    fitting = [law for law in LAWS if all(f"{key}_{name}" in scope for key in LAWS[law].units)]
    law = max(fitting, key=lambda law: len(LAWS[law].units))
    known = {key: f"{key}_{name}" for key in (*LAWS[law].units, "area")}
    known |= {"overflow": f"Q_{name}_out", "underflow": f"Q_{name}_under", "solids": f"{SOLIDS}_{name}_feed"}
    return law, {key: value_at(scope[text], point) for key, text in known.items()}
