"""The two ways to fill observation rows: evaluating a formula, and integrating states."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from respirokit.errors import SimulationError
from respirokit.results import Array
from respirokit.simulate.program import INPUTS_AT

if TYPE_CHECKING:
    from respirokit.simulate.simulator import Simulator


class Evaluator:
    """Runs a model without states, whose times are a regression's x and may repeat."""

    def __init__(self, simulator: Simulator) -> None:
        self.program, experiment = simulator._program, simulator.experiment
        self.z = np.zeros((experiment.times.size, self.program.y_at))
        self.z[:, 0] = experiment.times
        self.z[:, 2 : self.program.parameters_at] = simulator._inputs_at(experiment.times)
        for i, name in enumerate(simulator.model.inputs):
            signal = experiment.inputs.get(name)
            if signal and np.array_equal(signal.times, experiment.times):
                self.z[:, INPUTS_AT + i] = signal.values

    def fill(self, parameters: Array, out: Array) -> dict[int, str]:
        z, failures = self.z.copy(), {}
        for run, row in enumerate(parameters):
            z[:, self.program.parameters_at :] = row
            out[run] = self.program.observe.evaluate_rows(z)
            if not np.isfinite(out[run]).all():
                failures[run] = _undefined_output(out[run], z[:, 0])
        return failures

    def in_given_order(self, out: Array) -> Array:
        return out


class Integrator:
    """Runs the kernel, and the stiff solver on the stretches that the kernel gives up."""

    def __init__(self, simulator: Simulator) -> None:
        from respirokit.simulate import kernel

        self.kernel, self.tolerance = kernel, simulator._tolerance
        self.program = compiled = simulator._program
        experiment = simulator.experiment
        order = np.argsort(experiment.times, kind="stable")
        self.times = experiment.times[order]
        self.unsort = None if (np.diff(order) == 1).all() else np.argsort(order)
        knots = np.concatenate(
            [
                [experiment.start],
                *(signal.times for signal in experiment.inputs.values() if signal.times.size > 1),
            ]
        )
        self.breaks = simulator._inputs_at(
            np.unique(knots[(knots >= experiment.start) & (knots <= self.times[-1])])
        )
        functions = (*compiled.derivatives.address, *compiled.observe.address, *compiled.initial.address)
        code = np.array(
            [
                *functions,
                compiled.initial.size,
                len(compiled.states),
                compiled.parameters_at,
                compiled.forced,
            ],
            np.int64,
        )
        dose_code = np.empty((len(experiment.doses), 3), dtype=np.int64)
        doses = np.zeros((len(experiment.doses), 2))
        for i, (dose, kind) in enumerate(zip(experiment.doses, simulator._kinds, strict=True)):
            k = compiled.kinds.index(kind)
            dose_code[i] = *compiled.doses[k].address, len(compiled.y) + k if kind[2] else -1
            doses[i] = [0.0 if isinstance(q, str) else q for q in (dose.time, dose.amount)]
        self.fixed = (code, _layout(simulator), dose_code, doses, self.breaks, self.times, self.tolerance)
        self.progress_size = kernel.Y + 2 * len(compiled.y)

    def with_dose_times(self, times: Mapping[int, float]) -> Integrator:
        moved, doses = copy.copy(self), self.fixed[3].copy()
        doses[list(times), 0] = list(times.values())
        moved.fixed = (*self.fixed[:3], doses, *self.fixed[4:])
        return moved

    def fill(self, parameters: Array, out: Array) -> dict[int, str]:
        progress = np.zeros((parameters.shape[0], self.progress_size))
        failures = {}
        if self.kernel.integrate(*self.fixed, parameters, progress, out):
            for run in np.flatnonzero(progress[:, self.kernel.STATUS] != self.kernel.DONE).tolist():
                rows = slice(run, run + 1)
                try:
                    self._finish(parameters[rows], progress[rows], out[rows])
                except SimulationError as error:
                    failures[run] = str(error)
        if not np.isfinite(out.sum()):
            for run in np.flatnonzero(~np.isfinite(out).all(axis=(1, 2))).tolist():
                failures.setdefault(run, _undefined_output(out[run], self.times))
        return failures

    def _finish(self, parameters: Array, progress: Array, out: Array) -> None:
        kernel, state = self.kernel, progress[0]
        while state[kernel.STATUS] == kernel.STIFF:
            self._stiff_stretch(parameters[0], state, out[0])
            kernel.integrate(*self.fixed, parameters, progress, out)
        if state[kernel.STATUS] == kernel.EARLY_DOSE:
            raise SimulationError("a dose falls before the start")
        if state[kernel.STATUS] == kernel.NOT_FINITE:
            raise SimulationError(
                f"a state or its rate is infinite or undefined at t = {state[kernel.NOW]:.6g}"
            )

    def _stiff_stretch(self, parameters: Array, state: Array, out: Array) -> None:
        from respirokit.simulate.stiff import solve

        kernel, compiled = self.kernel, self.program
        y, peak = state[kernel.Y :].reshape(2, -1)
        now, stop, first = state[kernel.NOW], state[kernel.STOP], int(state[kernel.SAMPLE])
        samples = self.times[first : np.searchsorted(self.times, stop)]
        z = np.concatenate([[now, 0.0], self.breaks[int(state[kernel.BREAK]) - 1], parameters, y])
        rtol, floor = self.tolerance
        solution = solve(
            compiled, z.copy(), np.concatenate([[now], samples, [stop]]), rtol, rtol * floor * peak
        )
        if samples.size:
            rows = np.tile(z, (samples.size, 1))
            rows[:, 0], rows[:, compiled.y_at :] = samples, solution[1:-1]
            out[first : first + samples.size] = compiled.observe.evaluate_rows(rows)
        y[:], peak[:] = solution[-1], np.maximum(peak, np.abs(solution).max(axis=0))
        state[kernel.NOW], state[kernel.SAMPLE] = stop, first + samples.size

    def in_given_order(self, out: Array) -> Array:
        return out if self.unsort is None else out[:, self.unsort]


def _layout(simulator: Simulator) -> NDArray[np.int64]:
    """The program's layout, with each state that has a `scale_of` pointing to that state."""
    states, layout = simulator.model.states, simulator._program.layout.copy()
    index = {name: i for i, name in enumerate(states)}
    layout[: len(states), 0] = [index[state.scale_of or name] for name, state in states.items()]
    return layout


def _undefined_output(rows: Array, times: Array) -> str:
    first = np.argmin(np.isfinite(rows).all(axis=1))
    return f"an output or its sensitivity is infinite or undefined at t = {times[first]:.6g}"
