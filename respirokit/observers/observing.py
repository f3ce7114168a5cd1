"""`observe`: one entry point for every observer."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.model.model import Model, load_model
from respirokit.observers.adaptive import AdaptiveObserver
from respirokit.observers.asymptotic import AsymptoticObserver
from respirokit.observers.balances import Balances, listed
from respirokit.observers.extended import ExtendedObserver
from respirokit.observers.idle import idle_settings
from respirokit.observers.kalman import KalmanObserver
from respirokit.observers.least_squares import LeastSquaresObserver
from respirokit.observers.luenberger import LuenbergerObserver
from respirokit.observers.observation import Observation
from respirokit.observers.observer import Observer, as_names
from respirokit.observers.rates import RateEstimator
from respirokit.observers.replicas import with_added_noise, with_linearisation_errors
from respirokit.observers.sensor import SensorNoise, Sigma
from respirokit.observers.signals import Data, Signals, load_signals
from respirokit.observers.stated import StatedNoise
from respirokit.observers.tuning import noise_by_model, tune_process_noise, tuned_rates

_KINDS = (
    AsymptoticObserver,
    KalmanObserver,
    LuenbergerObserver,
    AdaptiveObserver,
    RateEstimator,
    LeastSquaresObserver,
)
METHODS: dict[str, Any] = {kind.method: kind for kind in _KINDS}


def _takes(method: str) -> Mapping[str, inspect.Parameter]:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return inspect.signature(METHODS[method]).parameters


def _option(setting: str) -> str:
    return f"{setting} (--{'estimate' if setting == 'parameters' else setting.replace('_', '-')})"


def build(method: str, model: Model, measured: Sequence[str], **settings: Any) -> Observer:
    """The observer of a method, with plain words for a setting that it lacks or does not take."""
    takes = _takes(method)
    for name in settings.keys() - takes.keys():
        if owners := [other for other in METHODS if name in _takes(other)]:
            raise InputError(
                f"{_option(name)} is for the method {listed(owners)}, not {method}. Leave it out, or "
                "change --method."
            )
        raise unknown_name("setting", name, [*list(takes)[2:], "measured", "correlation_time"], method)
    if lacking := [n for n, p in list(takes.items())[2:] if p.default is p.empty and n not in settings]:
        raise InputError(f"The {method} method needs {listed(map(_option, lacking))}.")
    return METHODS[method](model, measured, **settings)


def default_measured(model: Model, signals: Signals, from_matrix: bool) -> list[str]:
    names = signals.on_line(model)
    useless = Balances(model, names).useless if from_matrix else []
    return [name for name in names if name not in useless] or names


def observe(
    model: Model | PathLike,
    data: Data,
    method: str = "asymptotic",
    *,
    measured: str | Sequence[str] | None = None,
    sigma: Sigma | None = None,
    correlation_time: float | Mapping[str, float | None] | None = None,
    **settings: Any,
) -> Observation:
    """Estimate a model's states, rates or parameters through a table, as an observer would have on line.

    `method` is asymptotic, kalman, luenberger, adaptive, rates or least-squares, and `settings` are the
    keywords of its class in `respirokit.observers`. `measured` drives the observer: by default the frequently
    sampled columns. The others are compared with the estimates. `sigma`, the noise's `correlation_time`,
    `response_time` and `process_noise` are chosen from the data where they are not given; the result's
    `settings` say how they came out. The first two are one number or go by name, with "*" for the others.
    """
    _takes(method)
    model = load_model(model)
    model, signals = (model, data) if isinstance(data, Signals) else load_signals(model, data)
    return observe_signals(model, signals, method, measured, (), sigma, correlation_time, **settings)


def observe_signals(
    model: Model,
    signals: Signals,
    method: str,
    measured: str | Sequence[str] | None,
    changed: Collection[str],
    /,
    sigma: Sigma | None = None,
    correlation_time: float | Mapping[str, float | None] | None = None,
    **settings: Any,
) -> Observation:
    """As `observe`. `changed` names the model's values that were set for this run."""
    takes = _takes(method)
    names = as_names(
        default_measured(model, signals, METHODS[method].continuous) if measured is None else measured
    )
    for name in names:
        if name not in model.states and name not in model.outputs:
            raise unknown_name(
                "state or output", name, dict.fromkeys([*model.states, *model.outputs]), "measured"
            )
    signals.require(names)
    stated = StatedNoise(names, sigma, correlation_time, signals)
    noises, notes = stated.completed(signals), []
    if unknown := [name for name in names if name not in noises]:
        notes.append(
            f"The bands leave out the noise of {listed(unknown)}: there are too few samples. Give --sigma."
        )
    notes += stated.idle(noises)
    if (
        names
        and method != "rates"
        and "response_time" in takes
        and not settings.keys() & {"response_time", "poles"}
    ):
        share = 20 if method == "luenberger" else 50
        settings["response_time"] = max(5 * signals.step(names), signals.span(names) / share)
    how = _on_kinetics if issubclass(METHODS[method], ExtendedObserver) else _on_balances
    observer, found = how(method, model, signals, stated, noises, settings)
    return found.noting(*notes, *idle_settings(observer, signals.series, settings, changed))


def _on_balances(
    method: str,
    model: Model,
    signals: Signals,
    stated: StatedNoise,
    noises: Mapping[str, SensorNoise],
    settings: Mapping[str, Any],
) -> tuple[Observer, Observation]:
    def made(noise: Mapping[str, SensorNoise], **more: Any) -> Observer:
        return build(method, model, stated.names, sigma=noise, **{**settings, **more})

    if stated.open:
        stated.known = noise_by_model(model, signals, stated, noises)
    if stated.names and method == "rates":
        observer, found = tuned_rates(
            lambda time, noise: made(noise, response_time=time),
            signals,
            stated,
            settings.get("response_time"),
        )
    else:
        observer = made(stated.applied({**noises, **stated.known}))
        found = observer.run(signals)
    if isinstance(observer, LeastSquaresObserver):
        found = with_added_noise(observer, found)
    return observer, found.noting(*stated.too_small(stated.known))


def _on_kinetics(
    method: str,
    model: Model,
    signals: Signals,
    stated: StatedNoise,
    noises: Mapping[str, SensorNoise],
    settings: Mapping[str, Any],
) -> tuple[Observer, Observation]:
    """A first run gives the path along which the kinetics are tested. That test also gives the noise."""

    def run(noise: Mapping[str, SensorNoise], **more: Any) -> tuple[ExtendedObserver, Observation]:
        observer: Any = build(method, model, stated.names, sigma=noise, **{**more, **settings})
        if tuned:
            tune_process_noise(observer, signals)
        return observer, Observer.run(observer, signals)

    tuned = method == "kalman" and "process_noise" not in settings
    observer, found = run({name: SensorNoise(noise.sigma) for name, noise in noises.items()})
    check = observer._test_kinetics(found, stated.sizes, settings.get("process_noise") or {})
    noises, exact = stated.applied({**noises, **check.noise}), tuned and not check.disturbed
    if exact or noises != observer.noise:
        observer, found = run(noises, **({"disturbed": False} if exact else {}))
    if exact:
        found = with_linearisation_errors(observer, found, check.best)
    return observer, found.judged(check).noting(*stated.too_small({} if check.disturbed else check.noise))
