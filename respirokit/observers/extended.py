"""What the observers that simulate the whole model share: its states, with parameters as further ones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import symengine as se

from respirokit.errors import InputError
from respirokit.model.algebra import value_at
from respirokit.observers.balances import ZERO, slopes
from respirokit.observers.kinetics import KineticsTest
from respirokit.observers.observation import Observation
from respirokit.observers.observer import GUESS_ERROR, Observer, as_names, by_name
from respirokit.observers.parameters import tracked
from respirokit.observers.signals import Data, Signals
from respirokit.observers.verdict import KineticsCheck
from respirokit.results import Array

MOST_STATES = 60


class ExtendedObserver(Observer):
    """Predicts with the model between samples, and corrects at each one. A gap is left to the model."""

    continuous = False

    def _prepare(self, parameters: str | Sequence[str], initial_sd: Mapping[str, float] | None) -> None:
        model, names = self.model, as_names(parameters)
        if not 0 < len(model.states) + len(names) <= MOST_STATES:
            raise InputError(
                f"{model.name} has {len(model.states) + len(names)} states and estimated parameters, but the "
                f"{self.method} method takes 1 to {MOST_STATES}. Use a smaller model or the "
                "asymptotic method."
            )
        equations = model.equations(guarded=True)
        self._spread = by_name(initial_sd, [*model.states, *names], "initial_sd")
        quantities = {name: se.Symbol(name) for name in model.states} | dict(equations.outputs)
        users = [*equations.derivatives.values(), *(quantities[name] for name in self.measured)]
        self._parameters = tracked(model, names, self._spread, users)
        current = {se.Symbol(p.name): p.value for p in self._parameters}
        self._quantities = {p.name: p.value for p in self._parameters}
        self._quantities |= {name: e.xreplace(current) for name, e in quantities.items()}
        self._changes = {se.Symbol(name): e.xreplace(current) for name, e in equations.derivatives.items()}
        self._changes |= {p.shift: ZERO for p in self._parameters}
        self.units = {name: self._unit(name) for name in self._quantities}
        # A rate law has no meaning below zero. A linear model needs no such care, and stays exact.
        states = set(map(se.Symbol, model.states))
        curved = {
            x
            for rate in model.equations().rates.values()
            for x, slope in slopes(rate, states).items()
            if slope.free_symbols & states
        }
        self._bounds = [(0.0 if se.Symbol(name) in curved else -math.inf, math.inf) for name in model.states]
        self._bounds += [p.bounds for p in self._parameters]
        self.settings["initial sd"] = self._spread

    def run(self, data: Data) -> Observation:
        """Estimate through a whole table, from a fresh start, and test the model's kinetics on it."""
        found = super().run(data)
        return found.judged(self._test_kinetics(found, self.sigma, self.settings.get("process noise", {})))

    def _test_kinetics(
        self, found: Observation, stated: Mapping[str, float], wandering: Mapping[str, float]
    ) -> KineticsCheck:
        test = KineticsTest(self, stated, wandering)
        times, raw = Signals(found.data).table(list(self._columns))
        rows = np.searchsorted(found.time, times, "right") - 1
        return test.check(times, raw, np.column_stack([found[name][rows] for name in test.names]))

    def _natural_guess(self, time: float, row: Array) -> tuple[Array, Array, Array]:
        """As `_guess`, with the parameters in their own units, and then the lower and upper bounds."""
        (values, spread), count = self._guess(time, row), len(self.model.states)
        entries = [self.model.parameters[p.name] for p in self._parameters]
        values[count:] = [entry.value for entry in entries]
        spread[count:] *= [p.unit_shift for p in self._parameters]
        return values, spread, np.array([*self._bounds[:count], *((e.min, e.max) for e in entries)]).T

    def _guess(self, time: float, row: Array) -> tuple[Array, Array]:
        """The first estimate and its standard deviations."""
        point = self._point(time, row, self.model.values)
        sizes, first = self._sizes(point), dict(zip(self.measured, row[self._signals], strict=True))
        values = {name: value_at(x, point) for name, x in self.model.equations().initial.items()}
        # A first sample far from the model's initial value shows how poor a guess that was.
        spread = [
            self._spread.get(name, np.fmax(GUESS_ERROR * sizes[name], abs(first.get(name, value) - value)))
            for name, value in values.items()
        ]
        shifts = [0.0] * len(self._parameters)
        return np.array([*values.values(), *shifts]), np.array([*spread, *(p.sd for p in self._parameters)])
