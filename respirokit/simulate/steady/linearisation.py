"""The linear model around a point: dx/dt = A x + B u and y = C x + D u, in deviations from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from respirokit.errors import SimulationError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.results import Array, Grid, Result
from respirokit.simulate.steady import stability
from respirokit.simulate.steady.balance import Balance
from respirokit.simulate.steady.equilibria import steady
from respirokit.simulate.steady.result import show_complex
from respirokit.simulate.steady.system import constants_of, system_of

_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Linearisation(Result):
    """Rows and columns are in the order of `states`, `inputs` and `outputs`, which hold the point."""

    model: Model
    states: Mapping[str, float]
    inputs: Mapping[str, float]
    outputs: Mapping[str, float]
    A: Array
    B: Array
    C: Array
    D: Array
    eigenvalues: stability.Eigenvalues
    warnings: tuple[str, ...] = ()

    @property
    def time_constants(self) -> Array:
        """-1 / Re(eigenvalue), the slowest first; NaN for a mode that does not decay."""
        decay = -self.eigenvalues.real
        return np.asarray(1 / np.where(decay > 0, decay, np.nan))

    def title(self) -> str:
        return f"{self.model.name}, linearised"

    def columns(self) -> Mapping[str, Any]:
        parts = {"real": self.eigenvalues.real, "imaginary": self.eigenvalues.imag}
        return parts | {"time constant": self.time_constants}

    def to_dict(self) -> dict[str, Any]:
        keys = ("states", "inputs", "outputs", "A", "B", "C", "D", "time_constants")
        pairs = np.column_stack([self.eigenvalues.real, self.eigenvalues.imag])
        return {key: getattr(self, key) for key in keys} | {
            "eigenvalues": pairs,
            "time_unit": self.model.time_unit,
        }

    def summary(self) -> list[str | Grid]:
        blocks: list[str | Grid] = [f"{self.title()}: dx/dt = A x + B u and y = C x + D u, in deviations."]
        x, u, y = self.states, self.inputs, self.outputs
        for name, rows, columns in (("A", x, x), ("B", x, u), ("C", y, x), ("D", y, u)):
            if max(len(rows), len(columns)) > _MOST_SHOWN:
                blocks.append(f"{name} is {len(rows)} by {len(columns)}: see --json.")
            elif columns:
                cells = [[row, *values] for row, values in zip(rows, getattr(self, name), strict=True)]
                blocks.append(Grid([name, *columns], cells))
        modes = zip(self.eigenvalues, self.time_constants, strict=True)
        slowest = [[show_complex(value), time] for value, time in modes if value.imag >= 0][:_MOST_SHOWN]
        unit = f" ({self.model.time_unit})" if self.model.time_unit else ""
        return blocks + [Grid(["eigenvalue", f"time constant{unit}"], slowest, "Slowest modes")] * bool(
            slowest
        )


@suggesting
def linearise(model: Model | PathLike, at: Mapping[str, float] | None = None) -> Linearisation:
    """Around the states `at`, the others at their initial values; by default the steady state reached."""
    model = load_model(model)
    at = steady(model, every=False).reached.states if at is None else at
    for name in at:
        if name not in model.states:
            raise unknown_name("state", name, model.states, model.name)
    system = system_of(model)
    balance = Balance(system, constants_of(model))
    given = np.array([at.get(name, np.nan) for name in model.states], dtype=float)
    x, p = np.where(np.isnan(given), balance.start, given), balance.p
    with np.errstate(all="ignore"):
        inside = balance.inside(x)
        A, C = system.jacobian(inside, p)[0], system.output_jacobian(inside, p)[0]
        B, D = np.split(system.slopes(tuple(model.inputs))(inside, p)[0], [balance.size])
        if not np.isfinite(A).all():
            raise SimulationError(f"{model.name} has no finite slope at that point. Choose another.")
        rates, gross = np.split(system.rates_and_gross(x, p)[0], 2)
        moving = (np.abs(rates) > 1e-6 * (gross + np.abs(A) @ np.abs(x[0]))) & balance.moving
        warnings = ["This point is not a steady state, so the linear model lacks a constant term."] * bool(
            moving.any()
        )
        if stability.on_kink(balance, x[0]):
            warnings.append(
                "This point lies on a switch of min or max. The matrices hold on one side of it only."
            )
        # Each conserved sum and each total adds an eigenvalue of zero.
        spectrum = np.concatenate(
            [stability.eigenvalues(balance, x[0]), np.zeros(balance.held.size, complex)]
        )
    # What the step off zero has left behind.
    A, B, C, D = (np.where(np.abs(m) < 1e-30 * np.nanmax(np.abs(m), initial=0), 0.0, m) for m in (A, B, C, D))
    return Linearisation(
        model,
        dict(zip(model.states, x[0].tolist(), strict=True)),
        {name: entry.value for name, entry in model.inputs.items()},
        dict(zip(model.outputs, system.outputs(x, p)[0].tolist(), strict=True)),
        A, B, C, D, spectrum[np.argsort(-spectrum.real, kind="stable")], tuple(warnings),
    )  # fmt: skip
