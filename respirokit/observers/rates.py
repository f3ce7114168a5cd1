"""The observer-based estimator of reaction rates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import symengine as se
from symengine import Expr

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.model.rate_laws import choose
from respirokit.observers.asymptotic import InvariantObserver
from respirokit.observers.balances import ONE, ZERO, Row, listed
from respirokit.observers.choices import refusal
from respirokit.observers.observation import Observation
from respirokit.observers.observer import positive
from respirokit.observers.reduction import Reduction, flux_name
from respirokit.observers.sensor import Sigma
from respirokit.observers.signals import usual_step
from respirokit.results import Array, show

DAMPING = math.sqrt(0.5)


@suggesting
class RateEstimator(InvariantObserver):
    """Tracks each process's rate as an unknown that drifts, without any rate law.

    With w = K1^-1 y, which obeys dw/dt = r + K1^-1 T1, every rate has its own pair of equations:

        dw^/dt = H a + K1^-1 T1 + 2 damping (w - w^) / response_time
        da/dt  = (w - w^) / (H response_time^2)

    H is 1, or the state that `per` names for a process, as in {"growth": "X"}, which gives a specific rate.
    The estimate is the true rate through a second-order filter, so it lags by 2 damping response_time.
    Bastin and Dochain (1990), with the decoupled tuning of Oliveira, Ferreira and Feyo de Azevedo (2002).
    """

    method = "rates"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        response_time: float,
        damping: float = DAMPING,
        per: Mapping[str, str] | None = None,
        sigma: Sigma | None = None,
        initial_sd: Mapping[str, float] | None = None,
        partial: bool = False,
        hold: str | Sequence[str] = (),
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        self.response_time, self.damping = (
            positive(response_time, "response_time"),
            positive(damping, "damping"),
        )
        self.settings |= {"response time": self.response_time, "lag": 2 * self.damping * self.response_time}
        reduction, per = Reduction(self.model, self.measured), dict(per or {})
        gains = self._separable(reduction, partial)
        for process, state in per.items():
            if process not in gains:
                raise unknown_name("estimated process", process, gains, "per")
            if state not in reduction.known:
                raise unknown_name("measured or estimated state", state, reduction.known, "per")
        self._prepare(reduction, initial_sd)
        rates: dict[str, tuple[Expr, str]] = {}
        for process, combination in gains.items():
            rates |= self._track(process, combination, per.get(process))
        self._put_first(rates)
        self._compile()

    def _separable(self, reduction: Reduction, partial: bool) -> dict[str, Row]:
        """Each rate that the measurements give alone, as a combination of their balances."""
        found = {}
        for process in self.model.processes:
            gains = reduction.express({process: ONE})
            shown = reduction.spans({process: ONE}) and gains.keys() <= reduction.pivots.keys()
            if shown and all(reduction.knows(reduction.pivots[name].flux) for name in gains):
                found[process] = gains
        lost = [process for process in self.model.processes if process not in found]
        if lost and reduction.stand_ins and not (partial and found):
            raise refusal(reduction, [f"the rate of {process}" for process in lost], list(found))
        if lost:
            text = (
                f"The rate of {listed(lost)} cannot be told from the others by any of these concentrations. "
                "Measure a flow that it makes, or merge the processes."
            )
            if not found:
                raise InputError(f"{self.model.name}: {text}")
            self._notes += (text,)
        return found

    def _track(self, process: str, gains: Row, per: str | None) -> dict[str, tuple[Expr, str]]:
        scope, pivots, speed = self._equations.scope, self.reduction.pivots, 1 / self.response_time
        extent = se.Add(*(gain * pivots[name].value for name, gain in gains.items()))
        flux = se.Add(*(gain * scope[flux_name(name)] for name, gain in gains.items()))
        factor = scope[per] if per else ONE
        inverse = choose(se.Eq(factor, 0), ZERO, 1 / factor)
        predicted, rate = se.Symbol(f"extent of {process}"), se.Symbol(f"rate of {process}")
        error = extent - predicted
        self._add(predicted, extent, factor * rate + flux + 2 * self.damping * speed * error)
        # The first guess is that the reactor is at rest.
        self._add(rate, -flux * inverse, speed**2 * error * inverse, sd=flux * inverse)
        found = {process: (factor * rate, self._rate_unit(process))}
        per_time = f"1/{self.model.time_unit}" if self.model.time_unit else ""
        same = per and found[process][1] == f"{self.model.states[per].unit}/{self.model.time_unit}"
        return found | ({f"{process}_per_{per}": (rate, per_time if same else "")} if per else {})

    def _rate_unit(self, process: str) -> str:
        """That of the state which the process makes or uses one for one, over time."""
        row, model = self.model.equations().stoichiometry[process], self.model
        unit = next((model.states[state].unit for state, entry in row.items() if entry in (ONE, -ONE)), "")
        return f"{unit}/{model.time_unit}" if unit and model.time_unit else ""

    def _review(self, found: Observation, extras: Array) -> Observation:
        lag = f"{show(self.settings['lag'], 3)} {self.model.time_unit or ''}".rstrip()
        step = max(usual_step(found.data[name].times) for name in self.measured)
        hasty = (
            f"The response time is shorter than the usual step between samples, {show(step)}, so the rates "
            "are bare differences and their bands are too wide. Lengthen it."
        )
        remarks = (f"Rates lag by about {lag}, which the bands leave out.",)
        return super()._review(found, extras).noting(*[hasty] * (self.response_time < step), remarks=remarks)
