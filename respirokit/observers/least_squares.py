"""Recursive least squares with forgetting: on regressors of one's own, or on a model's balances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import symengine as se
from numpy.typing import ArrayLike
from symengine import Expr

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.observers.adaptive import kinetic_balance
from respirokit.observers.asymptotic import InvariantObserver
from respirokit.observers.balances import ZERO, depends_on, derivative, listed
from respirokit.observers.observation import Observation
from respirokit.observers.observer import Reading, as_names, positive
from respirokit.observers.reduction import Reduction
from respirokit.observers.sensor import Sigma
from respirokit.results import Array


class _Sums(NamedTuple):
    factors: Array
    weight: float = 0.0
    time: float | None = None

    def after(self, times: Array, rows: Array, memory: float, forgetting: float = 1.0) -> tuple[_Sums, Array]:
        """The sums with further rows of (regressors, value), and the estimates and variances after each."""
        from respirokit.observers.givens import recurse

        out, factors = np.empty((len(rows), 2 * (rows.shape[1] - 1))), self.factors.copy()
        if not len(rows):
            return self, out
        steps = times - np.append(times[0] if self.time is None else self.time, times[:-1])
        weight = recurse(
            factors, self.weight, np.ascontiguousarray(rows), forgetting * np.exp(-steps / memory), out
        )
        return _Sums(factors, weight, float(times[-1])), out


@suggesting
class RecursiveLeastSquares:
    """Minimises the sum of w (value - regressors . coefficients)^2 as the samples come.

    A sample's weight w falls as exp(-age / memory), or by the factor `forgetting` at each later sample. With
    neither, the estimates and standard deviations are those of ordinary least squares on all samples so far.
    There is no prior: they are NaN until the regressors determine them. Samples with a NaN are passed over.
    """

    def __init__(self, names: Sequence[str], *, memory: float | None = None, forgetting: float = 1.0) -> None:
        self.names = as_names(names)
        self.memory = math.inf if memory is None else positive(memory, "memory")
        self.forgetting = positive(forgetting, "forgetting")
        if forgetting > 1 or not self.names:
            raise InputError("Name at least one coefficient, and keep forgetting between 0 and 1.")
        self.reset()

    def reset(self) -> None:
        size = len(self.names) + 1
        self._sums, self._latest = _Sums(np.zeros((2, size, size))), np.full(2 * size - 2, np.nan)

    def update(self, time: float, regressors: ArrayLike, value: float) -> Reading:
        """Take one sample."""
        found = self.feed([time], np.array([regressors], dtype=object), [value])
        return Reading(
            time, *({name: float(x[0]) for name, x in part.items()} for part in (found.values, found.sd))
        )

    def feed(self, times: ArrayLike, regressors: ArrayLike, values: ArrayLike) -> Reading:
        """Take a block or a whole table: one row of `regressors` for each time and value."""
        size = len(self.names)
        try:
            moments = np.array(times, dtype=float).reshape(-1)
            rows = np.empty((moments.size, size + 1))
            given = np.asarray(regressors, dtype=float)
            rows[:, :size], rows[:, size] = (
                given.reshape(-1, 1) if size == 1 else given,
                np.reshape(values, moments.size),
            )
        except (TypeError, ValueError):
            raise InputError(
                f"Each time needs one value and a row of {size} regressors, all numbers."
            ) from None
        before = -math.inf if self._sums.time is None else self._sums.time
        if np.isinf(rows).any() or not (
            np.isfinite(moments).all() and (np.diff(moments, prepend=before) >= 0).all()
        ):
            raise InputError("Times must be finite and in order, and samples finite or NaN.")
        usable = ~np.isnan(rows).any(axis=1)
        self._sums, found = self._sums.after(moments[usable], rows[usable], self.memory, self.forgetting)
        out = np.vstack([self._latest, found])[np.cumsum(usable)]
        self._latest = found[-1].copy() if len(found) else self._latest
        return Reading(
            moments,
            dict(zip(self.names, out.T, strict=False)),
            dict(zip(self.names, np.sqrt(out.T[size:]), strict=True)),
        )


class _State(NamedTuple):
    flow: Array
    sums: _Sums
    latest: Array
    open_rows: Array
    """For each balance, its integrals and then its value at its last sample."""


@suggesting
class LeastSquaresObserver(InvariantObserver):
    """Tracks the `parameters` p that enter the balances of the measured quantities linearly.

    Between two samples, dy/dt = f + F p gives the equation: change of y - integral of f = (integral of F) p.
    Unmeasured states in f and F come from the asymptotic observer. The bands of p take the equations' errors
    as independent, which mostly overstates the effect of noise; `observe` replaces them by simulated ones.
    `sigma` weighs several balances.
    """

    method = "least-squares"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        parameters: str | Sequence[str],
        memory: float | None = None,
        sigma: Sigma | None = None,
        initial_sd: Mapping[str, float] | None = None,
        hold: str | Sequence[str] = (),
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        self._names = names = as_names(parameters)
        if not names:
            raise InputError("The least-squares method needs parameters to track. Name them with --estimate.")
        self._memory = math.inf if memory is None else positive(memory, "memory")
        self.settings["memory"] = memory
        self._prepare(Reduction(self.model, self.measured), initial_sd)
        terms = self._linear_terms([se.Symbol(name) for name in names])
        if len(terms) > 1:
            self._require_sigma()
        self._equations_of = [
            (self.measured.index(name), bool(self.reduction.balances.of_signal[name].weights))
            for name in terms
        ]
        self._weights = [1 / (self.sigma.get(name) or 1.0) for name in terms]
        # These restart from zero in every block, so that their precision does not wear off in a long stream.
        self._integrals = slice(len(self._changes), len(self._changes) + len(terms) * (len(names) + 1))
        for name, row in terms.items():
            for j, term in enumerate(row):
                self._add(se.Symbol(f"integral {j} of {name}"), ZERO, term, sd=None)
        integrals = list(self._changes)[self._integrals]
        self._compile(extras=integrals, estimated=names)
        self._states = len(self.units)
        self.units = {name: self._unit(name) for name in names} | self.units

    def _linear_terms(self, symbols: Sequence[Expr]) -> dict[str, list[Expr]]:
        """F and then f, for each measured balance that holds one of the parameters."""
        balances = self.reduction.balances
        usable = [b for b in balances.of_signal.values() if not balances.is_open(b)]
        wholes = {b.name: kinetic_balance(self, b, self._names) for b in usable}
        terms = {}
        for name, whole in wholes.items():
            row = [derivative(whole, p) for p in symbols]
            if curved := {p.name for term in row for p in depends_on(term, symbols)}:
                raise InputError(
                    f"{self.model.name}: the balance of {name} is not linear in "
                    f"{listed(sorted(curved))}. Estimate fewer parameters, or use the adaptive or "
                    "kalman method."
                )
            if any(term != 0 for term in row):
                terms[name] = [*row, whole.xreplace(dict.fromkeys(symbols, ZERO))]
        if idle := [p.name for j, p in enumerate(symbols) if all(row[j] == 0 for row in terms.values())]:
            raise InputError(
                f"{self.model.name}: {listed(idle)} has no part in the balances of "
                f"{listed(self.measured)}. Leave it out."
            )
        return terms

    def _start(self, time: float, row: Array) -> _State:  # type: ignore[override]
        size = len(self._names) + 1
        open_rows = np.full((len(self._weights), size + 1), np.nan)
        return _State(
            super()._start(time, row),
            _Sums(np.zeros((2, size, size))),
            np.full(2 * size - 2, np.nan),
            open_rows,
        )

    def _other_starts(self, time: float, row: Array) -> Iterator[_State]:
        """Starts with one guess, or one uncertain parameter, off by its standard deviation."""
        start, places = self._start(time, row), {x: i for i, x in enumerate(self._initial)}
        for i, z in enumerate(self._invariants):
            yield start._replace(
                flow=start.flow + start.flow[len(places) + i] * (np.arange(start.flow.size) == places[z])
            )
        for name, sd in self._spread.items():
            if name in self.model.parameters and (place := places.get(se.Symbol(name))) is not None:
                yield start._replace(flow=start.flow + sd * (np.arange(start.flow.size) == place))

    def _advance(self, state: _State, breaks: Array, raw: Array) -> tuple[_State, Array]:  # type: ignore[override]
        flow, rows = super()._advance(state.flow, breaks, raw)
        flow[self._integrals] = 0.0
        size, shown = len(self._names), 2 * self._states + self._extras
        integrals = rows[:, shown:].reshape(len(rows), len(self._weights), size + 1)
        open_rows, places, equations = state.open_rows.copy(), [], []
        for i, (column, is_level) in enumerate(self._equations_of):
            at = np.flatnonzero(~np.isnan(raw[:, column]))
            marks = np.empty((at.size + 1, size + 2))
            marks[0], marks[1:, :-1], marks[1:, -1] = (
                open_rows[i],
                integrals[at, i],
                raw[at, column] * is_level,
            )
            changes = marks[1:] - marks[:-1]
            changes[:, size] = changes[:, -1] - changes[:, size]
            complete = ~np.isnan(changes[:, -1])
            places.append(at[complete])
            equations.append(changes[complete, :-1] * self._weights[i])
            open_rows[i] = marks[-1]
            open_rows[i, :-1] -= integrals[-1, i]
        at = np.concatenate(places)
        order = np.argsort(at, kind="stable")
        sums, found = state.sums.after(
            breaks[1 + at[order], 0], np.concatenate(equations)[order], self._memory
        )
        found = np.vstack([state.latest, found])[np.searchsorted(at[order], np.arange(len(rows)), "right")]
        out = np.hstack(
            [found[:, :size], rows[:, : self._states], found[:, size:], rows[:, self._states : shown]]
        )
        return _State(flow, sums, found[-1].copy(), open_rows), out

    def _review(self, found: Observation, extras: Array) -> Observation:
        return super()._review(found, extras).noting(*self._about_bands(found))

    def _about_bands(self, found: Observation) -> list[str]:
        vague = [name for name in self._names if not found.sd[name][-1] < 0.5 * abs(found[name][-1])]
        text = (
            f"The data hardly determine {listed(vague)} at the end. Vary the inputs, or lengthen the memory."
        )
        return [text] * bool(vague)
