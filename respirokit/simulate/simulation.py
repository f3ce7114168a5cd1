"""The trajectories of one run, or of a batch of runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from respirokit.model.model import Model
from respirokit.results import Array, Grid, Result

if TYPE_CHECKING:
    from respirokit.simulate.simulator import Simulator

MOST_STATES_SHOWN = 40


@dataclass(frozen=True, repr=False, eq=False)
class _Trajectories:
    _simulator: Simulator
    _parameters: Array
    _rows: Array

    @property
    def model(self) -> Model:
        return self._simulator.model

    @property
    def time(self) -> Array:
        return self._simulator.experiment.times

    @cached_property
    def outputs(self) -> dict[str, Array]:
        return {name: self._rows[..., i] for i, name in enumerate(self.model.outputs)}

    @cached_property
    def states(self) -> dict[str, Array]:
        names = self.model.states if self._simulator.states else ()
        return {name: self._rows[..., i] for i, name in enumerate(names, len(self.model.outputs))}

    @cached_property
    def sensitivities(self) -> dict[str, dict[str, Array]]:
        """sensitivities[quantity][parameter]; an output hides a state of the same name."""
        wanted, names = self._simulator.sensitivities, [*self.outputs, *self.states]
        found: dict[str, dict[str, Array]] = {}
        for i, name in enumerate(names if wanted else ()):
            first = len(names) + i * len(wanted)
            found.setdefault(name, {p: self._rows[..., first + j] for j, p in enumerate(wanted)})
        return found


@dataclass(frozen=True, repr=False, eq=False)
class Batch(_Trajectories):
    """Trajectories with one row per run."""

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.isnan(self._rows[:, 0, 0])

    def __repr__(self) -> str:
        return f"<Batch of {self.failed.size} runs of {self.model.name}, {self.failed.sum()} failed>"


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(_Trajectories, Result):
    """Simulated states, outputs and sensitivities at `time`."""

    notes: tuple[str, ...] = ()

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        from respirokit.simulate.checks import concentrations, failed_checks, negative_concentrations

        if not (self.model.checks or concentrations(self.model)):
            return self.notes
        run = self if self._simulator.states else self._simulator._recording_states().run(self.values)
        failed = failed_checks(self.model, self._simulator.experiment, self.values, run.states)
        return (
            *self.notes,
            *failed,
            *negative_concentrations(self.model, self.values, self.time, run.states),
        )

    def continued(self) -> Model:
        """The model with this run's parameter values, starting from its last states."""
        run = self if self._simulator.states else self._simulator._recording_states().run(self.values)
        content, last = self.model.to_dict(), self.time.argmax()
        for name, value in self.values.items():
            content["parameters"][name]["value"] = value
        for name, values in run.states.items():
            content["states"][name]["initial"] = values[last]
        return Model(content, self.model.source)

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.parameters, self._parameters.tolist(), strict=True))

    def columns(self) -> Mapping[str, Any]:
        slopes = {f"d{y}/d{p}": s for y, row in self.sensitivities.items() for p, s in row.items()}
        return {"t": self.time, **self.states, **self.outputs, **slopes}

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {
            "model": self.model.name,
            "time_unit": self.model.time_unit,
            "time": self.time,
        }
        content |= {"values": self.values, "states": self.states, "outputs": self.outputs}
        return content | ({"sensitivities": self.sensitivities} if self.sensitivities else {})

    def summary(self) -> list[str | Grid]:
        first, last = self.time.argmin(), self.time.argmax()
        from respirokit.simulate.quantities import quantity_units

        units = quantity_units(self.model)[0]
        many = len(self.states) > MOST_STATES_SHOWN
        rows = [
            [name, y[first], y[last], y.min(), y.max(), units[name]]
            for name, y in (self.outputs if many else self.states | self.outputs).items()
        ]
        rest = [f"The {len(self.states)} states are in the JSON and CSV output (--json, --out)."] * many
        span = f"{self.time[first]:g} to {self.time[last]:g} {self.model.time_unit or ''}".rstrip()
        return [
            f"Simulated {self.model.name} at {self.time.size} times from {span}.",
            Grid(["quantity", "first", "last", "lowest", "highest", "unit"], rows),
            *rest,
        ]
