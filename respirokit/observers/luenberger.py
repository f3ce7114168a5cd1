"""The extended Luenberger observer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.observers.extended import ExtendedObserver
from respirokit.observers.flow import Flow
from respirokit.observers.observation import Observation
from respirokit.observers.observer import positive
from respirokit.observers.parameters import about_parameters
from respirokit.observers.placement import place, speed_up
from respirokit.observers.sensor import SensorNoise, Sigma
from respirokit.results import Array, show


class _State(NamedTuple):
    x: Array
    covariance: Array
    scale: Array
    corrected_at: float
    transition: Array
    """How an error at the last correction, when `covariance` held, has grown since."""
    shared: Array
    """The covariance of that error with each sensor's slow noise."""


@suggesting
class LuenbergerObserver(ExtendedObserver):
    """Corrects the model's prediction by x += L (y - h(x)), with L chosen anew at every sample.

    L gives the linearised error over the step h the eigenvalues exp(pole * h). `response_time` moves every
    slower mode to -1 / response_time; `poles` sets one negative number for each state and each of the
    `parameters`, which are estimated as further states. Modes that the measurements do not show are left
    alone. The bands carry `initial_sd` and `sigma` through the gains, and take the model to be exact.
    """

    method = "luenberger"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        response_time: float | None = None,
        poles: Sequence[float] | None = None,
        parameters: str | Sequence[str] = (),
        sigma: Sigma | None = None,
        initial_sd: Mapping[str, float] | None = None,
        hold: str | Sequence[str] = (),
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        self._prepare(parameters, initial_sd)
        count = len(self._changes)
        if (response_time is None) == (poles is None):
            raise InputError("The luenberger method needs a response_time or poles, but not both.")
        self._poles = None if poles is None else np.array(poles, dtype=float, ndmin=1)
        if self._poles is None:
            self.settings["response time"] = positive(response_time or 0.0, "response_time")
            self._speed = 1 / self.settings["response time"]
        elif self._poles.shape == (count,) and ((self._poles < 0) & np.isfinite(self._poles)).all():
            self.settings["poles"], self._speed = self._poles.tolist(), -float(self._poles.mean())
        else:
            raise InputError(
                f"poles must be {count} negative numbers, one for each state and estimated parameter."
            )
        self._flow = Flow(
            self._changes, list(self._quantities.values()), self._inputs, self.model.values, transition=True
        )
        self._seen = np.array([list(self._quantities).index(name) for name in self.measured])
        self._noise = np.array([self.sigma.get(name, 0.0) for name in self.measured])
        noises = [self.noise.get(name, SensorNoise(0.0)) for name in self.measured]
        self._slow = np.array([noise.slow_variance for noise in noises])
        self._fading = np.array([1 / (noise.correlation_time or 1.0) for noise in noises])
        self._lowest, self._highest = np.array(self._bounds).T
        self._identity, self._extras, self._width = np.eye(count), 1 + len(self.measured), 100

    def _start(self, time: float, row: Array) -> _State:
        values, spread = self._guess(time, row)
        scale = np.where(spread > 0, spread, np.where(values, np.abs(values), 1.0))
        return _State(
            values, np.diag(spread**2), scale, time, self._identity, np.zeros((values.size, self._slow.size))
        )

    def _linearised(self, x: Array, breaks: Array) -> tuple[Array, Array]:
        """The quantities and then the states at the second break, and their derivatives by x at the first."""
        row, count = self._flow.run(x, breaks)[0], len(self.units) + x.size
        return row[:count], row[count:].reshape(count, x.size)

    def _advance(self, state: _State, breaks: Array, raw: Array) -> tuple[_State, Array]:
        count = len(self.units)
        out = np.full((len(raw), 2 * count + self._extras), np.nan)
        x, covariance, scale, corrected_at, transition, shared = state
        for k, (samples, present) in enumerate(zip(raw, ~np.isnan(raw), strict=True)):
            values, slopes = self._linearised(x, breaks[k : k + 2])
            slopes, time = slopes @ transition, breaks[k + 1, 0]
            x, transition, seen = values[count:], slopes[count:], self._seen[present]
            if seen.size and time > corrected_at:
                gain, out[k, 2 * count] = self._gain(
                    transition, slopes[seen], time - corrected_at, np.maximum(np.abs(x), scale)
                )
                out[k, 2 * count + 1 :][present] = miss = samples[present] - values[seen]
                x = np.minimum(np.maximum(x + gain @ miss, self._lowest), self._highest)
                shrink, noise = transition - gain @ slopes[seen], gain * self._noise[present]
                covariance = shrink @ covariance @ shrink.T + noise @ noise.T
                if self._correlated:
                    shared = shrink @ shared * np.exp((corrected_at - time) * self._fading)
                    both = shared[:, present] @ gain.T
                    covariance += both + both.T
                    shared[:, present] += gain * self._slow[present]
                corrected_at, transition = time, self._identity
                values, slopes = self._linearised(x, breaks[[k + 1, k + 1]])
            out[k, :count] = values[:count]
            out[k, count : 2 * count] = (slopes[:count] @ covariance * slopes[:count]).sum(axis=1)
        return _State(x, covariance, scale, corrected_at, transition, shared), out

    def _gain(self, transition: Array, outputs: Array, step: float, scale: Array) -> tuple[Array, int]:
        """Placed on (transition - I) / pace, which stays well conditioned however short the step is."""
        pace = -np.expm1(-self._speed * step)
        a = (transition - self._identity) * scale / (pace * scale[:, None])
        c = outputs * scale
        lengths = np.sqrt((c * c).sum(axis=1)) + 1e-300
        if self._poles is None:
            gain, missed = speed_up(a, c / lengths[:, None])
        else:
            gain, rank = place(a, c / lengths[:, None], np.expm1(self._poles * step) / pace)
            missed = scale.size - rank
        return pace * scale[:, None] * gain / lengths, missed

    def _review(self, found: Observation, extras: Array) -> Observation:
        texts, missed = about_parameters(self._parameters, found), extras[np.isfinite(extras[:, 0]), 0]
        if missed.size and np.mean(missed > 0) > 0.2:
            texts.append(
                f"At {np.mean(missed > 0):.0%} of the samples the measurements did not show up to "
                f"{missed.max():.0f} slow mode(s), whose error then decays only as the model lets it. "
                "Measure more, lengthen the response time, or use the kalman method."
            )
        for name, misses in zip(self.measured, extras.T[1:], strict=True):
            late = misses[np.isfinite(misses)]
            late, sigma = late[late.size // 2 :], self.sigma.get(name)
            if sigma and late.size >= 10 and (rmse := np.sqrt(np.mean(late**2))) > 3 * sigma:
                texts.append(
                    f"In the second half the predictions of {name} still miss by {show(rmse)}, "
                    f"against noise of {show(sigma)}. The observer has not converged or the model is wrong: "
                    "the bands do not hold."
                )
        return found.noting(*texts)
