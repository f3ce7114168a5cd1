"""Bands from running an observer again on simulated noise, where its own recursion leaves errors out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from respirokit.errors import SimulationError
from respirokit.observers.least_squares import LeastSquaresObserver
from respirokit.observers.observation import Observation
from respirokit.observers.observer import Observer, _Moment
from respirokit.observers.signals import Signals
from respirokit.results import Array

# This many give a standard deviation within 11%. A long table gets fewer, and the least within 22%.
_REPLICAS, _FEWEST_REPLICAS, _MOST_NUMBERS = 40, 10, 2_000_000
# Residuals up to this multiple of the variance that the noise gives may be chance.
_BEYOND_CHANCE = 2.0


def _noisy(observer: Observer, times: Array, raw: Array) -> Iterator[Array]:
    """Copies of a table with the sensors' noise added. The seed is fixed, so a table has one result."""
    random = np.random.default_rng(0)
    count = int(np.clip(_MOST_NUMBERS // times.size, _FEWEST_REPLICAS, _REPLICAS))
    rows = {name: ~np.isnan(raw[:, observer._columns[name]]) for name in observer.noise}
    draws = {name: noise.draws(times[rows[name]], count, random) for name, noise in observer.noise.items()}
    for k in range(count):
        noisy = raw.copy()
        for name, values in draws.items():
            noisy[rows[name], observer._columns[name]] += values[:, k]
        yield noisy


def _rerun(observer: Observer, times: Array, raw: Array) -> Array:
    return observer._through(None, times, observer._filled(None, times, raw), raw)[1]


def with_linearisation_errors(
    observer: Observer, found: Observation, best: Mapping[str, Array]
) -> Observation:
    """Widened to the errors that the observer makes on the likeliest course with fresh noise.

    A poor first guess is corrected by a poor linearisation, whose error the covariance knows nothing of.
    """
    if not best:
        return found
    times, raw = (part[: best["t"].size] for part in Signals(found.data).table(list(observer._columns)))
    for name in observer.measured:
        column = raw[:, observer._columns[name]]
        column[~np.isnan(column)] = best[name][~np.isnan(column)]
    truth = np.column_stack([best[name] for name in observer.units])
    try:
        runs = (_rerun(observer, times, noisy)[:, : truth.shape[1]] for noisy in _noisy(observer, times, raw))
        errors = np.sqrt(np.mean([(run - truth) ** 2 for run in runs], axis=0))
    except SimulationError:
        return found.noting("On simulated noise the observer broke down, so its bands may be too narrow.")
    sd, rows = {}, np.searchsorted(found.time, times, "right") - 1
    for name, error in zip(observer.units, errors.T, strict=True):
        own = found.sd[name][rows]
        factor = np.maximum(np.divide(error, own, out=np.ones(own.size), where=own > 0), 1.0)
        # Beyond these rows the last factor stays, as the error of a parameter fades no faster than its band.
        last = float(np.median(factor[-factor.size // 10 :]))
        sd[name] = found.sd[name] * np.interp(found.time, times, factor, right=last)
    return replace(found, sd=sd)


def with_added_noise(observer: LeastSquaresObserver, found: Observation) -> Observation:
    """The parameters' bands from how far they move with as much noise again, and with other first guesses.

    The equations' errors are differences and integrals of the noise, so they are far from independent.
    """
    if set(observer.measured) - set(observer.noise):
        return found
    times, raw = Signals(found.data).table(list(observer._columns), also=observer.units)
    ready = int(np.argmin(np.isnan(observer._filled(None, times, raw)).any(axis=1)))
    size, count = len(observer._names), len(observer.units)
    centre = np.column_stack([part[name] for part in (found.estimates, found.sd) for name in observer._names])
    columns = np.r_[:size, count : count + size]
    try:
        runs = [_rerun(observer, times, noisy)[:, columns] for noisy in _noisy(observer, times, raw)]
        variance = np.mean([(run - centre)[:, :size] ** 2 for run in runs], axis=0)
        table = observer._filled(None, times, raw)[ready:]
        for start in observer._other_starts(times[ready], table[0]):
            moved = observer._through(
                _Moment(times[ready], table[0], start), times[ready:], table, raw[ready:]
            )
            variance[ready:] += (moved[1][:, :size] - centre[ready:, :size]) ** 2
    except SimulationError:
        return found
    # Residuals beyond those of the noise are the model's, and count as independent errors.
    from_noise = np.mean([run[:, size:] ** 2 for run in runs], axis=0) - centre[:, size:] ** 2
    variance += np.maximum(centre[:, size:] ** 2 - _BEYOND_CHANCE * np.maximum(from_noise, 0.0), 0.0)
    sd = dict(found.sd) | dict(zip(observer._names, np.sqrt(variance).T, strict=True))
    kept = tuple(text for text in found.warnings if text not in observer._about_bands(found))
    found = replace(found, sd=sd, warnings=kept)
    return found.noting(*observer._about_bands(found))
