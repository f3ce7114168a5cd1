"""A model linearised along a path, step by step, with the effects that errors in its kinetics would have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import symengine as se

from respirokit.model.model import Model
from respirokit.observers.balances import ZERO
from respirokit.observers.flow import Flow
from respirokit.results import Array

# For forward differences: the root of the integrator's tolerance.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Tangent:
    """Row k has the step that ends at it, and the measurements there. States are in units of their sizes."""

    defects: Array
    """Where each step ends, less where the path is."""
    predicted: Array
    outputs: Array
    """All of the model's, measured or not."""
    transitions: Array
    gradients: Array
    forcings: Array
    """What a constant rate of change, added to each state, does over the step."""
    pushes: Array
    """What a relative change of each suspect does to the states over the step."""
    shifts: Array
    """And what it does to the measurements at once."""


class Lineariser:
    """`names` are the states and then the estimated parameters. The `suspects` are the processes, each with a
    factor on its rate, and then the other parameters.
    """

    def __init__(self, model: Model, measured: Sequence[str], estimated: Sequence[str]) -> None:
        content, factors = model.to_dict(), {name: f"factor_on_{name}_" for name in model.processes}
        for name, factor in factors.items():
            content["processes"][name]["rate"] = f"{factor} * ({model.processes[name].rate})"
            content.setdefault("parameters", {})[factor] = {"value": 1.0}
        equations, self.names = Model(content).equations(guarded=True), [*model.states, *estimated]
        outputs = [equations.outputs.get(name, se.Symbol(name)) for name in measured]
        used = {x.name for e in (*equations.derivatives.values(), *outputs) for x in e.free_symbols}
        self._sensors = len(outputs)
        outputs += equations.outputs.values()
        others = {n: value for n, value in model.values.items() if n in used and n not in estimated and value}
        self.suspects = [*factors, *others]
        self._constants = dict.fromkeys(factors.values(), 1.0) | others
        self._forcings = [f"forcing of {name}" for name in self.names]
        changes = {
            se.Symbol(name): equations.derivatives.get(name, ZERO) + se.Symbol(forcing)
            for name, forcing in zip(self.names, self._forcings, strict=True)
        }
        # At each row the states are noted and put back on the path, which comes in as further inputs.
        ends, path = [se.Symbol(f"end of {x}") for x in changes], [f"path of {x}" for x in changes]
        restart = dict(zip([*ends, *changes], [*changes, *map(se.Symbol, path)], strict=True))
        constants = {n: value for n, value in model.values.items() if n not in estimated}
        constants |= self._constants | dict.fromkeys(self._forcings, 0.0)
        self._flow = Flow(
            dict.fromkeys(ends, ZERO) | changes, outputs, [*model.inputs, *path], constants, [restart]
        )

    def along(self, times: Array, inputs: Array, slopes: Array, path: Array, sizes: Array) -> Tangent:
        """`inputs` and their `slopes` hold from each of `times` on. Rows of one time share their states."""
        count, moved = len(self.names), np.append(False, np.diff(times) > 0)
        breaks = np.column_stack([times, inputs, path, slopes, np.zeros_like(path)])[np.r_[0, : times.size]]
        stops = np.unique(times)
        jumps = (np.zeros(stops.size, dtype=np.intp), np.column_stack([stops, stops]))

        def run(state: int = 0, nudge: float = 0.0) -> Array:
            nudged = breaks.copy()
            nudged[:, 1 + inputs.shape[1] + state] += nudge
            return self._flow.run(np.tile(path[0], 2), nudged, jumps)[:, :-count]

        def with_constant(name: str, usual: float, change: float) -> Array:
            self._flow.set(name, usual + change)
            try:
                return run()
            finally:
                self._flow.set(name, usual)

        def split(runs: list[Array]) -> tuple[Array, Array]:
            change = (np.reshape(runs, (-1, *centre.shape)) - centre).transpose(1, 2, 0) / _NUDGE
            return change[:, -count:] / sizes[:, None] * moved[:, None, None], change[
                :, : self._sensors
            ].copy()

        centre, pace = run(), (stops.size - 1) / np.ptp(times)
        transitions, gradients = split([run(j, _NUDGE * size) for j, size in enumerate(sizes)])
        transitions[~moved] = np.eye(count)
        forced = zip(self._forcings, _NUDGE * sizes * pace, strict=True)
        forcings = split([with_constant(name, 0.0, change) for name, change in forced])[0] / pace
        pushes, shifts = split([with_constant(n, v, _NUDGE * v) for n, v in self._constants.items()])
        defects = (centre[:, -count:] - path) / sizes * moved[:, None]
        return Tangent(
            defects,
            centre[:, : self._sensors],
            centre[:, self._sensors : -count],
            np.ascontiguousarray(transitions),
            gradients,
            forcings,
            pushes,
            shifts,
        )
