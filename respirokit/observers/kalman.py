"""The extended Kalman observer: continuous in its model, discrete in its measurements."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import symengine as se
from symengine import Expr

from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.equations import AMOUNT
from respirokit.model.expressions import TIME
from respirokit.model.model import Model, load_model
from respirokit.model.rate_laws import choose
from respirokit.observers.balances import ONE, ZERO
from respirokit.observers.extended import ExtendedObserver
from respirokit.observers.flow import Flow, SymbolicCovariance
from respirokit.observers.observation import Observation
from respirokit.observers.observer import by_name, positive
from respirokit.observers.parameters import about_parameters
from respirokit.observers.sensor import SAME_STAMP, Sigma
from respirokit.results import Array, show

_DEVIANCE = se.Symbol("deviance so far")
_FEWEST_JUDGED = 20
_OUTLIER = 5.0
_SETTLING = 20


@suggesting
class KalmanObserver(ExtendedObserver):
    """Between samples dx/dt = f(x) and dP/dt = A P + P A' + Q. Each measurement y = h(x) + noise then gives

        s = C P C' + sigma^2,    x += P C' (y - h) / s,    P -= P C' C P / s

    with A and C the exact derivatives at the estimate. `parameters` are estimated as further states.
    `process_noise` is how far a state or parameter wanders from the model in one unit of time, as a standard
    deviation. `outlier_limit` caps a sample's pull at that of one so many standard deviations off.

    Correlated noise, given as a `SensorNoise` in `sigma`, is one more state. If the reactor is not
    `disturbed`, the process noise only keeps the gains up, and the bands leave it out.
    """

    method = "kalman"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        sigma: Sigma,
        process_noise: Mapping[str, float] | None = None,
        parameters: str | Sequence[str] = (),
        initial_sd: Mapping[str, float] | None = None,
        outlier_limit: float | None = None,
        hold: str | Sequence[str] = (),
        disturbed: bool = True,
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        self._require_sigma()
        self._prepare(parameters, initial_sd)
        self.settings["outlier limit"] = (
            None if outlier_limit is None else positive(outlier_limit, "outlier_limit")
        )
        self._slow = {name: se.Symbol(f"slow noise of {name}") for name in self._correlated}
        self._stamps = {name: se.Symbol(f"last sample of {name}") for name in self._correlated}
        # A slow noise changes only at its own samples, where the step is exact and never stiff.
        changes = self._changes | dict.fromkeys(self._slow.values(), ZERO)
        self._covariance = covariance = SymbolicCovariance(list(changes))
        self._errors = None if disturbed else SymbolicCovariance(list(changes), "error covariance")
        self._wandering = dict.fromkeys(self.model.states, 1.0) | {
            p.name: p.unit_shift for p in self._parameters
        }
        intensities = [se.Symbol(f"intensity {name}") for name in self._wandering]
        noises = [(q, {x: ONE}) for q, x in zip(intensities, self._changes, strict=True)]
        records = [*(se.Symbol(f"innovation {name}") for name in self.measured), _DEVIANCE]
        system = changes | covariance.changes(changes, noises)
        system |= self._errors.changes(changes, []) if self._errors else {}
        system |= dict.fromkeys([*self._stamps.values(), *records], ZERO)
        variances = map((self._errors or covariance).variance, self._quantities.values())
        outputs = [*self._quantities.values(), *variances, *records]
        constants = self.model.values | {q.name: 0.0 for q in intensities}
        jumps = [self._correction(name, record) for name, record in zip(self.measured, records, strict=False)]
        self._flow = Flow(system, outputs, self._inputs, constants, jumps)
        self._extras, self._width, self._shown = len(records), self._flow.width, len(outputs)
        self.set_process_noise(process_noise or {})
        self.settings["disturbed"] = disturbed

    def set_process_noise(self, process_noise: Mapping[str, float]) -> None:
        """Retune from the next sample on."""
        self.settings["process noise"] = given = by_name(process_noise, self._wandering, "process_noise")
        for name, unit in self._wandering.items():
            self._flow.set(f"intensity {name}", (given.get(name, 0.0) / unit) ** 2)

    def _correction(self, name: str, record: Expr) -> dict[Expr, Expr]:
        covariance, predicted = self._covariance, self._quantities[name] + self._slow.get(name, ZERO)
        white = self.noise[name].white_variance
        gradient, miss = covariance.gradient(predicted), AMOUNT - predicted
        reach = {x: covariance.times(gradient, x) for x in covariance.variables}
        expected = covariance.variance(predicted)
        variance = weight = choose(se.Le(0, expected), expected, ZERO) + white
        squared = cost = miss**2 / variance
        if limit := self.settings["outlier limit"]:
            ordinary = se.Le(squared, limit**2)
            weight = choose(ordinary, variance, variance * se.sqrt(squared) / limit)
            cost = choose(ordinary, squared, 2 * limit * se.sqrt(squared) - limit**2)
        jump = {record: miss / se.sqrt(variance), _DEVIANCE: _DEVIANCE + cost + se.log(variance)}
        bounds = [*self._bounds, *[(-math.inf, math.inf)] * len(self._slow)]
        for x, (low, high) in zip(covariance.variables, bounds, strict=True):
            new = x + reach[x] * miss / weight
            new = choose(se.Le(low, new), new, se.Float(low)) if math.isfinite(low) else new
            jump[x] = choose(se.Le(new, high), new, se.Float(high)) if math.isfinite(high) else new
        for a, b in covariance.pairs:
            jump[covariance.entry[a, b]] = covariance.entry[a, b] - reach[a] * reach[b] / weight
        if errors := self._errors:
            # Joseph's form, which holds for any gain.
            along = {x: errors.times(gradient, x) for x in errors.variables}
            seen, gain = errors.variance(predicted) + white, {x: e / weight for x, e in reach.items()}
            for a, b in errors.pairs:
                change = gain[a] * (gain[b] * seen - along[b]) - along[a] * gain[b]
                jump[errors.entry[a, b]] = errors.entry[a, b] + change
        if name not in self._slow:
            return jump
        aged = self._aged(name)
        return {x: new.xreplace(aged) for x, new in jump.items()} | {self._stamps[name]: TIME}

    def _aged(self, name: str) -> dict[Expr, Expr]:
        """A slow noise and its covariances, brought forward from its last sample."""
        slow, noise, elapsed = self._slow[name], self.noise[name], TIME - self._stamps[name]
        kept = se.exp(-choose(se.Le(elapsed, 0), se.Float(SAME_STAMP), elapsed / noise.correlation_time))
        aged = {slow: kept * slow}
        for covariance in filter(None, (self._covariance, self._errors)):
            aged |= {
                covariance.entry[slow, x]: kept * covariance.entry[slow, x] for x in covariance.variables
            }
            own = covariance.entry[slow, slow]
            aged[own] = noise.slow_variance + kept**2 * (own - noise.slow_variance)
        return aged

    def _start(self, time: float, row: Array) -> Array:
        values, spread = self._guess(time, row)
        slow = [noise.slow_variance for noise in self._correlated.values()]
        packed = [self._covariance.packed(np.diag([*spread**2, *slow]))] * (2 if self._errors else 1)
        return np.concatenate([values, [0.0] * len(slow), *packed, [time] * len(slow), [0.0] * self._extras])

    def _advance(self, state: Array, breaks: Array, raw: Array) -> tuple[Array, Array]:
        present = ~np.isnan(raw)
        rows, which = np.nonzero(present)
        samples = np.empty((rows.size, 2))
        samples[:, 0], samples[:, 1] = breaks[1 + rows, 0], raw[present]
        out = self._flow.run(state, breaks, (which, samples))
        out[:, self._shown - self._extras : self._shown - 1][~present] = np.nan
        return out[-1, self._shown :].copy(), out[:, : self._shown]

    def deviance(self, times: Array, raw: Array) -> float:
        """-2 log likelihood of a table of the inputs and measurements, less its constant."""
        return float(self._through(None, times, self._filled(None, times, raw), raw)[1][-1, -1])

    def _review(self, found: Observation, extras: Array) -> Observation:
        innovations = dict(zip(self.measured, extras.T, strict=False))
        texts, remarks = about_parameters(self._parameters, found), []
        for name, values in innovations.items():
            values = values[np.isfinite(values)]
            # The first samples correct the first guess, by steps too large for a linearisation.
            values = values[min(values.size // 10, _SETTLING) :]
            if values.size < _FEWEST_JUDGED:
                continue
            remarks.append(f"{show(np.mean(values**2), 3)} for {name}")
            texts += _about_innovations(name, values, self.settings["outlier limit"] is not None)
        remark = f"The normalised innovations should have variance 1, and have {', '.join(remarks)}."
        return found.noting(*texts, innovations=innovations, remarks=(remark,) * bool(remarks))


def _about_innovations(name: str, values: Array, capped: bool) -> list[str]:
    texts, wild = [], np.abs(values) > _OUTLIER
    if 0 < wild.mean() < 0.05:
        values = values[~wild]
        fix = "" if capped else " If they are spikes, add --outlier-limit 3."
        texts.append(
            f"{wild.sum()} samples of {name} lie over {_OUTLIER:g} standard deviations from their "
            f"prediction.{fix}"
        )
    variance, chance = float(np.mean(values**2)), 4 / math.sqrt(values.size)
    correlation = float(values[1:] @ values[:-1]) / float(values @ values or 1.0)
    if variance > 1.3 + 1.5 * chance or (variance > 0.2 and correlation > 0.15 + chance):
        texts.append(
            f"The model predicts {name} worse than the observer assumes (innovations: variance "
            f"{variance:.3g}, lag-1 correlation {correlation:.2f}), so the bands are too narrow and the "
            "estimates may be biased. Raise the process noise or sigma, or estimate the doubtful parameters."
        )
    elif variance < 1 / (1.5 + 3 * chance):
        texts.append(
            f"The innovations of {name} have variance {variance:.3g}, so the bands are too wide. Lower sigma "
            "or the process noise."
        )
    return texts
