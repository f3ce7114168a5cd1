"""A Problem whose measurements are steady states, one a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.identify.problem import Problem
from respirokit.model.model import Model
from respirokit.results import Array
from respirokit.simulate.steady import stability
from respirokit.simulate.steady.balance import Balance, Mask
from respirokit.simulate.steady.response import response
from respirokit.simulate.steady.search import MOST_SEARCHED, settle
from respirokit.simulate.steady.system import constants_of, system_of


class OperatingPoints:
    """The stable steady state under each row of an experiment, whose inputs may also name parameters.

    Where there are several, it is the one found from the row's measured states, else from the initial values.
    """

    def __init__(self, model: Model, experiment: Experiment) -> None:
        self.model, self.system, self.count = model, system_of(model), experiment.times.size
        self._p = np.repeat(constants_of(model), self.count, axis=0)
        columns = {name: signal.at(experiment.times)[0] for name, signal in experiment.inputs.items()}
        for name, column in [*experiment.values.items(), *columns.items()]:
            if name not in self.system.constants:
                raise unknown_name("input or parameter", name, self.system.constants, model.name)
            self._p[:, self.system.constants.index(name)] = np.asarray(column)
        self._measured = np.full((self.count, len(model.states)), np.nan)
        for output, series in experiment.data.items():
            if (state := model.outputs[output].expression.strip()) in model.states:
                rows = np.searchsorted(experiment.times, series.times)
                self._measured[rows, self.system.states.index(state)] = series.values
        usual = Balance(self.system, self._p)
        if usual.size <= MOST_SEARCHED:
            usual.release_leaves()
        self._positive = usual.positive
        self._last: Array | None = None

    def solve(self, values: Mapping[str, float]) -> tuple[Balance, Array]:
        p = self._p.copy()
        for name, value in values.items():
            p[:, self.system.constants.index(name)] = value
        balance = Balance(self.system, p)
        if np.isnan(balance.laws).any():
            raise InputError(
                f"{self.model.name}: the vessel is closed in some rows and open in others. Fit them apart."
            )
        balance.positive &= self._positive
        guess = np.where((self._measured > 0) & balance.moving, self._measured, balance.start)
        with np.errstate(all="ignore"):
            if self._last is not None:
                x, good = balance.newton(self._last, confined=False, iterations=25)
            else:
                x, good = balance.newton(guess, confined=True, avoid_washout=True, iterations=30)
            good &= (x >= 0)[:, balance.positive].all(axis=1)
            good[good] = _attract(balance.of(good), x[good])
            for row in np.flatnonzero(~good).tolist():
                x[row] = self._settled(balance.of([row]), guess[row], row)
        # A plant takes long to settle, so it starts from its last solution.
        self._last = x if balance.size > MOST_SEARCHED else None
        return balance, x

    def _settled(self, balance: Balance, guess: Array, row: int) -> Array:
        # Washout is the usual reason to be here, and needs no simulation if it is all there is to find.
        x, good = balance.newton(guess[None], confined=True, iterations=30)
        if good[0] and _attract(balance, x)[0]:
            return np.asarray(x[0])
        start = np.where(balance.vanishing & (guess == 0), 1e-3 * balance.scale, guess)
        if (root := settle(balance, balance.start[0] if balance.held.size else start)) is None:
            raise SimulationError(
                f"{self.model.name} reaches no steady state in row {row + 1}. Check the values."
            )
        return root

    def outputs(self, values: Mapping[str, float], wanted: tuple[str, ...] = ()) -> tuple[Array, Array]:
        """By row and output; and their derivatives by `wanted`, in a third axis."""
        balance, x = self.solve(values)
        levels = self.system.outputs(x, balance.p)
        if balance.unknown.any():
            slopes = self.system.output_jacobian
            levels[:, slopes.rows[balance.unknown[slopes.columns]]] = np.nan
        return levels, response(balance, x, wanted)[1] if wanted else np.empty((*levels.shape, 0))


def _attract(balance: Balance, x: Array) -> Mask:
    if balance.size > MOST_SEARCHED or balance.held.size:
        verdicts = [stability.linear_verdict(balance.of([i]), point) for i, point in enumerate(x)]
        return np.array([verdict in (stability.STABLE, stability.KINK) for verdict in verdicts], dtype=bool)
    matrices = np.nan_to_num(balance.system.jacobian(balance.inside(x), balance.p))
    return np.asarray(np.linalg.eigvals(matrices).real.max(axis=1) < 0)


class SteadyProblem(Problem):
    """An experiment's times number its rows, and its inputs hold the conditions of each."""

    @cached_property
    def points(self) -> list[OperatingPoints]:
        return [OperatingPoints(self.model, experiment) for experiment in self._sampled]

    def values_in(self, experiment: int, x: Array) -> dict[str, float]:
        return {name: x[j] for name, j in self.columns[experiment].items()}

    def _stacked(self, x: Array, jacobian: bool) -> Array:
        result, outputs = np.zeros((self.observed.size, 1 + jacobian * x.size)), list(self.model.outputs)
        for i, (points, columns) in enumerate(zip(self.points, self.columns, strict=True)):
            wanted = columns if jacobian else {}
            levels, slopes = points.outputs(self.values_in(i, x), tuple(wanted))
            for block in (block for block in self.blocks if block.experiment == i):
                k = outputs.index(block.output)
                result[block.rows, 0] = levels[block.samples, k]
                result[block.rows, [1 + j for j in wanted.values()]] = slopes[block.samples, k]
                if not np.isfinite(result[block.rows]).all():
                    raise SimulationError(
                        f"{self.model.name}: {block.output} has no steady value. Check the values."
                    )
        return result

    def linearise(self, x: Array) -> Array:
        return self._stacked(x, jacobian=True)

    def predict(self, x: Array, threads: int | None = None) -> Array:
        if x.ndim == 1:
            return self._stacked(x, jacobian=False)[:, 0]
        return self._predicted_in_turn(x)

    def replace(self, **changes: Any) -> SteadyProblem:
        return SteadyProblem(**(self._arguments() | changes))


def without_effect(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """The estimated parameters on which the measured steady states cannot depend."""
    equations = model.equations()
    closed = not (balance := Balance(system_of(model), constants_of(model))).unknown[balance.held].all()
    frontier = [equations.outputs[output] for experiment in experiments for output in experiment.data]
    if closed:
        frontier += [*equations.initial.values(), *equations.derivatives.values()]
    reached: set[str] = set()
    while frontier:
        new = {symbol.name for symbol in frontier.pop().free_symbols} - reached
        reached |= new
        frontier += [equations.derivatives[name] for name in new if name in model.states]
    return [name for name in model.free if name not in reached]
