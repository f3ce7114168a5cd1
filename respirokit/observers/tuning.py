"""Settings chosen from a whole table, for those that the user leaves open."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from respirokit.errors import RespirokitError, SimulationError
from respirokit.model.model import Model
from respirokit.observers.kalman import KalmanObserver
from respirokit.observers.kinetics import KineticsTest
from respirokit.observers.observation import Observation
from respirokit.observers.observer import Observer, positive
from respirokit.observers.sensor import SensorNoise
from respirokit.observers.signals import Signals
from respirokit.observers.stated import StatedNoise

_NOISE_SHARE = 0.02
_MOST_ROUNDS = 6
_MOST_ROWS = 3000
# A Kalman observer of more takes seconds to compile.
_MOST_STATES_FOR_NOISE = 12


def tuned_rates(
    build: Callable[[float, dict[str, SensorNoise]], Observer],
    signals: Signals,
    stated: StatedNoise,
    response_time: float | None,
) -> tuple[Observer, Observation]:
    """A run with the noise that the filter's own time scale shows, where it is not stated.

    Without a `response_time`, it has the shortest whose noise is about 2% of each rate's size.
    """

    def run(time: float) -> tuple[Observer, Observation]:
        observer = build(time, stated.completed(signals, over=2 * positive(time, "response_time")))
        return observer, observer.run(signals)

    if response_time is not None:
        return run(response_time)
    step, span = signals.step(stated.names), signals.span(stated.names)
    time = 2 * step
    for _ in range(_MOST_ROUNDS):
        observer, found = run(time)
        rates = [name for name in found.estimates if name in found.model.processes]
        shares = [np.nanmedian(found.sd[n]) / (np.nanquantile(np.abs(found[n]), 0.98) or 1.0) for n in rates]
        # The noise of a rate falls as the response time to the power 1.5.
        wanted = float(min(time * (max(shares) / _NOISE_SHARE) ** (2 / 3), span / 30))
        if not wanted > 1.1 * time:
            break
        time = wanted
    return observer, found


def noise_by_model(
    model: Model, signals: Signals, stated: StatedNoise, noises: Mapping[str, SensorNoise]
) -> dict[str, SensorNoise]:
    """The noise about the course that the model's kinetics give, if they describe the data. Else nothing.

    A signal alone cannot tell its slow noise from its own movements, so this serves the bands of the methods
    that need no kinetics too.
    """
    if len(model.states) > _MOST_STATES_FOR_NOISE:
        return {}
    try:
        observer = KalmanObserver(model, stated.names, sigma={n: noise.sigma for n, noise in noises.items()})
        tune_process_noise(observer, signals)
        test = KineticsTest(observer, stated.sizes, {})
        times, raw = (part[: test.rows] for part in signals.table(list(observer._columns)))
        found = observer.feed(times, dict(zip(observer._columns, raw.T, strict=True)))
    except RespirokitError:
        return {}
    check = test.check(times, raw, np.column_stack([found[name] for name in test.names]))
    return dict(check.noise) if check.contradicted or not check.disturbed else {}


def tune_process_noise(observer: KalmanObserver, signals: Signals) -> None:
    """Choose the likeliest noise on the first rows: one share of their size for states, one for parameters.

    Even a constant parameter gains from some, which lets the observer forget its first, poor linearisations.
    """
    times, raw = (part[:_MOST_ROWS] for part in signals.table(list(observer._columns)))
    model, span = observer.model, float(np.ptp(times)) or 1.0
    sizes = observer._sizes(observer._point(times[0], observer._filled(None, times, raw)[0], model.values))
    sizes |= {
        name: float(np.abs(signals.series[name].values).mean()) for name in observer.measured if name in sizes
    }

    parameters = {p.name: 2 * p.sd * p.unit_shift for p in observer._parameters}

    def deviance(shares: tuple[float, float]) -> float:
        groups = zip((sizes, parameters), shares, strict=True)
        observer.set_process_noise(
            {n: share * size / math.sqrt(span) for group, share in groups for n, size in group.items()}
        )
        try:
            return observer.deviance(times, raw)
        except SimulationError:
            return math.inf

    grid = np.logspace(-3, 1, 11).tolist()
    best = min(((share, share) for share in grid), key=deviance)
    if parameters:
        best = min(((share, best[1]) for share in grid), key=deviance)
        best = min(((best[0], share) for share in grid[2:]), key=deviance)
    deviance(best)
