"""The adaptive observer, for kinetics whose parameters are badly known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import symengine as se
from symengine import Expr

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.observers.asymptotic import InvariantObserver
from respirokit.observers.balances import ZERO, Balance, derivative, listed
from respirokit.observers.choices import checked, refusal
from respirokit.observers.flow import SymbolicCovariance
from respirokit.observers.observation import Observation
from respirokit.observers.observer import as_names, positive
from respirokit.observers.parameters import about_parameters, tracked
from respirokit.observers.reduction import flux_name
from respirokit.observers.sensor import Sigma
from respirokit.results import Array

_CAUTION = 8.0
_MISFIT = 2.0


@suggesting
class AdaptiveObserver(InvariantObserver):
    """Estimates the states without the kinetics, and adapts the kinetic `parameters` p to the measurements y.

        dy^/dt = K1 r(x, p) + T1 + (y - y^) / response_time + U dp/dt
        dU/dt  = K1 dr/dp - U / response_time
        dp/dt  = G (U' W (y - y^) - G0^-1 (p - p0)) / memory
        dG/dt  = (G - G (U' W U + G0^-1) G) / memory

    x is the asymptotic observer's, so a wrong rate law cannot bias the states. p forgets with the time
    constant `memory`. W holds the inverse variance of y - y^, from sigma and from what is left of the error
    of the initial states. The first guess p0, of variance G0, holds p and the gain G in place along
    directions that a steady reactor does not show. Bastin and Dochain (1990); U is the filter of Zhang
    (2002).
    """

    method = "adaptive"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        parameters: str | Sequence[str],
        response_time: float,
        sigma: Sigma,
        memory: float | None = None,
        initial_sd: Mapping[str, float] | None = None,
        hold: str | Sequence[str] = (),
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        self._require_sigma()
        names, response = as_names(parameters), positive(response_time, "response_time")
        memory = positive(10 * response if memory is None else memory, "memory")
        if not names:
            raise InputError(
                "The adaptive method needs the badly known parameters. Name them with --estimate."
            )
        self.settings |= {"response time": response, "memory": memory}
        reduction, self._notes = checked(self.model, self.measured, partial=False)
        self._prepare(reduction, initial_sd)
        balances = {name: kinetic_balance(self, b, names) for name, b in reduction.pivots.items()}
        self._parameters = tracked(self.model, names, self._spread, balances.values())
        current = {se.Symbol(p.name): p.value for p in self._parameters}
        errors = self._adapt({name: e.xreplace(current) for name, e in balances.items()}, response, memory)
        self._put_first({p.name: (p.value, self._unit(p.name)) for p in self._parameters})
        self._compile(extras=errors, estimated=names)
        self._extras += len(errors)

    def _adapt(self, balances: Mapping[str, Expr], response: float, memory: float) -> list[Expr]:
        """Add the equations, and return the prediction errors in standard deviations."""
        pivots, shifts = self.reduction.pivots, [p.shift for p in self._parameters]
        gain, prior = SymbolicCovariance(shifts, "gain"), {p.shift: p.sd**2 for p in self._parameters}
        predicted = {name: se.Symbol(f"predicted {name}") for name in balances}
        filtered = {name: {p: se.Symbol(f"effect of {p} on {name}") for p in shifts} for name in balances}
        errors = {name: pivots[name].value - predicted[name] for name in balances}
        # The noise of a flow reaches the error through the filter.
        noises = {n: self.sigma[n] * (1.0 if pivots[n].weights else response) for n in balances}
        # The error of the states persists, unlike noise, so it is not allowed to average out.
        doubts = {n: _CAUTION * response * self._remembered(b) for n, b in balances.items()}
        variances = {n: noises[n] ** 2 + doubts[n] ** 2 for n in balances}
        # The filter gives about one independent error in each response time.
        weights = {n: memory / response / variances[n] for n in balances}
        reach = {name: {p: gain.times(filtered[name], p) for p in shifts} for name in balances}
        back = {q: q / prior[q] for q in shifts}
        moves = {
            p: (se.Add(*(reach[n][p] * weights[n] * errors[n] for n in balances)) - gain.times(back, p))
            / memory
            for p in shifts
        }
        for entry in self._parameters:
            pulled = se.Add(*(gain.entry[entry.shift, q] ** 2 / prior[q] for q in shifts))
            self._further_variance[entry.name] = entry.value.diff(entry.shift) ** 2 * pulled
        for p in shifts:
            self._add(p, ZERO, moves[p], sd=se.Float(math.sqrt(prior[p])))
        for name, balance in balances.items():
            carried = se.Add(*(filtered[name][p] * moves[p] for p in shifts))
            self._add(predicted[name], pivots[name].value, balance + errors[name] / response + carried)
            for p, effect in filtered[name].items():
                self._add(effect, ZERO, derivative(balance, p) - effect / response, sd=None)
        for a, b in gain.pairs:
            learned = (reach[name][a] * weights[name] * reach[name][b] for name in balances)
            capped = (gain.entry[a, p] * gain.entry[p, b] / prior[p] for p in shifts)
            change = (gain.entry[a, b] - se.Add(*learned, *capped)) / memory
            self._add(gain.entry[a, b], se.Float(prior[a] if a == b else 0.0), change, sd=None)
        return [errors[name] / se.sqrt(variances[name]) for name in balances]

    def _review(self, found: Observation, extras: Array) -> Observation:
        late = extras[len(extras) // 2 :, len(self._invariants) :]
        misses = zip(self.reduction.pivots, np.sqrt(np.mean(np.nan_to_num(late) ** 2, axis=0)), strict=True)
        texts = [
            f"The adapted rate laws still miss {name} by {miss:.2g} times its noise, so the "
            "parameters only stand in for kinetics of another form, and their bands do not hold. The states "
            "do not depend on them."
            for name, miss in misses
            if miss > _MISFIT
        ]
        return super()._review(found, extras).noting(*about_parameters(self._parameters, found), *texts)


def kinetic_balance(observer: InvariantObserver, balance: Balance, estimated: Sequence[str]) -> Expr:
    """The change of a measured quantity by the model's own rate laws, at the estimated states."""
    model, reduction, equations = observer.model, observer.reduction, observer._equations
    model.require_parameters(estimated)
    laws = model.equations(guarded=True).rates
    reacted = se.Add(*(k * laws[process] for process, k in balance.row.items()))
    needed = {x.name for x in (*reacted.free_symbols, *balance.flux.free_symbols)}
    if lost := [name for name in reduction.unknown if name in needed]:
        raise refusal(reduction, lost, ())
    used = {x.name for change in equations.derivatives.values() for x in change.free_symbols}
    if entangled := [name for name in estimated if name in used]:
        raise InputError(
            f"{model.name}: the estimates of the unmeasured states rest on {listed(entangled)}, "
            "so this method needs it to be known. Estimate it with the kalman method, or with "
            "`respirokit schemes`."
        )
    states = {se.Symbol(name): equations.scope[name] for name in reduction.known}
    return reacted.xreplace(states) + equations.scope[flux_name(balance.name)]
