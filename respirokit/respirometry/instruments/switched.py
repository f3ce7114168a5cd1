"""A Problem in which the time of every switch of the air is estimated.

A second of air too many adds far more DO than the noise hides, so no logged time is exact enough. Left to
the engine, each time would cost its own sensitivities and its own compiled dose. But DO is linear in what
the air brings, so its derivative by a switch's time is the response to one jump, which has a closed form.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import symengine as se

from respirokit.identify.problem import FIT_FLOOR, Problem
from respirokit.model.expressions import names_in, parse
from respirokit.model.model import Model
from respirokit.respirometry.instruments.equations import OXYGEN
from respirokit.respirometry.instruments.probe import shown_of_a_jump
from respirokit.results import Array
from respirokit.simulate.simulator import Simulator

AIR, AIR_AT_START = "air_", "air_0"
_OF_THE_MEASUREMENT = (
    "DO_0",
    "DO_shown_0",
    "DO_sat",
    "DO_sample",
    "kLa",
    "tau",
    "t_dose",
    "drift",
    "drift_sat",
)


class SwitchedProblem(Problem):
    """One experiment, one output. A switch is a dose of +1 or -1 to AIR, at a time linear in parameters."""

    @cached_property
    def _switches(self) -> list[int]:
        return [i for i, dose in enumerate(self.experiments[0].doses) if dose.state == AIR]

    @cached_property
    def _timing(self) -> tuple[tuple[str, ...], Array]:
        """The parameters of the switches' times, and the matrix that gives those times."""
        texts = [str(self.experiments[0].doses[i].time) for i in self._switches]
        names = tuple(dict.fromkeys(name for text in texts for name in names_in(text)))
        scope, matrix = {name: se.Symbol(name) for name in names}, np.zeros((len(texts), len(names)))
        for row, text in zip(matrix, texts, strict=True):
            time = parse(text, scope, "a switch's time")
            for name in names_in(text):
                row[names.index(name)] = float(time.diff(scope[name]))
        return names, matrix

    @property
    def incidental(self) -> tuple[str, ...]:
        return self._timing[0]

    @property
    def unprofiled(self) -> tuple[str, ...]:
        return (
            *self.incidental,
            *(name for name in self.names if name in _OF_THE_MEASUREMENT and self._switches),
        )

    def switch_times(self, values: Mapping[str, float]) -> Array:
        return self._timing[1] @ np.array([values[name] for name in self.incidental])

    @cached_property
    def _held(self) -> dict[str, float]:
        return self.model.values

    @cached_property
    def _others(self) -> list[str]:
        return [name for name in self.names if name not in self.incidental]

    def _simulator(self, wanted: list[str]) -> Simulator:
        content, done = self.model.to_dict(), self.experiments[0]
        content["outputs"] = {"shown": content["outputs"][self.outputs[0]], "true": OXYGEN}
        for name in self.incidental:
            del content["parameters"][name]
        doses = [replace(dose, time=done.start) if dose.state == AIR else dose for dose in done.doses]
        experiment = done.replace(times=self.blocks[0].times, data={}, doses=doses)
        model = Model(content, self.model.source)
        return Simulator(
            model, experiment, sensitivities=wanted, states=False, rtol=self.rtol, floor=FIT_FLOOR
        )

    @cached_property
    def _with_slopes(self) -> Simulator:
        return self._simulator(self._others)

    @cached_property
    def _alone(self) -> Simulator:
        return self._simulator([])

    def _run(self, simulator: Simulator, values: dict[str, float]) -> Array:
        times = self.switch_times(values).tolist()
        return simulator.rows(
            {name: values[name] for name in self._others}, dict(zip(self._switches, times, strict=True))
        )

    def linearise(self, x: Array) -> Array:
        if not self._switches:
            return super().linearise(x)
        values = self._held | dict(zip(self.names, x.tolist(), strict=True))
        rows, result = self._run(self._with_slopes, values), np.empty((self.observed.size, 1 + x.size))
        result[:, 0] = rows[:, 0]
        result[:, [1 + self.names.index(name) for name in self._others]] = rows[:, 2 : 2 + len(self._others)]
        result[:, [1 + self.names.index(name) for name in self.incidental]] = self._by_time(
            values, rows[:, 1]
        )
        return result

    def _by_time(self, values: dict[str, float], oxygen: Array) -> Array:
        time, kLa, probe_tau = self.blocks[0].times, values["kLa"], values.get("tau_probe", 0.0)
        at = self.switch_times(values)
        turns = np.array([float(self.experiments[0].doses[i].amount) for i in self._switches])
        # DO at a switch, from the two nearest rows on the side where it changes slowly.
        after = np.searchsorted(time, at)
        near = np.clip(np.where(turns > 0, after - 2, after), 0, time.size - 2)
        pace = (oxygen[near + 1] - oxygen[near]) / np.maximum(time[near + 1] - time[near], 1e-300)
        level = oxygen[near] + pace * (at - time[near]) * (time[near + 1] > time[near])
        jumps = -turns * kLa * (values["DO_sat"] + values.get("drift_sat", 0.0) * at - level)

        pushes, order = jumps[:, None] * self._timing[1], np.argsort(at)
        columns = np.zeros((time.size, pushes.shape[1]))
        # How far each parameter has moved the true DO and the shown one, as a phase begins.
        state, air = np.zeros((2, pushes.shape[1])), values[AIR_AT_START]
        ends = np.append(at[order[1:]], max(time[-1], at.max()) + 1e-9)
        edges = np.searchsorted(time, np.append(at[order], ends[-1]))
        for k, end, first, last in zip(order, ends, edges, edges[1:], strict=False):
            state[0], air = state[0] + pushes[k], air + turns[k]
            elapsed = np.append(time[first:last], end) - at[k]
            fading = np.exp(-elapsed / probe_tau) if probe_tau else np.zeros(elapsed.size)
            shown = np.column_stack([shown_of_a_jump(elapsed, kLa * air, probe_tau), fading]) @ state
            columns[first:last], state[1] = shown[:-1], shown[-1]
            state[0] *= np.exp(-kLa * air * elapsed[-1])
        return columns

    def predict(self, x: Array, threads: int | None = None) -> Array:
        if not self._switches:
            return super().predict(x, threads)
        if x.ndim == 1:
            return self._run(self._alone, dict(zip(self.names, x.tolist(), strict=True)))[:, 0]
        return self._predicted_in_turn(x)

    def replace(self, **changes: Any) -> SwitchedProblem:
        return SwitchedProblem(**(self._arguments() | changes))
