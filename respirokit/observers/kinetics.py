"""Tests a model's kinetics on the innovations, and tells the sensors' noise from the model's errors.

Enough process noise makes any model's innovations small, and correlated noise makes a right model's
persistent. So neither their size nor their correlation decides. A wrong rate leaves a pattern of its own in
them, which the model gives. The data are weighed with and without such patterns, each time with the likeliest
sensor noise and process noise: the likelihood ratio test of Willsky and Jones, as a Bayes factor.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from respirokit.data.experiment import Series
from respirokit.errors import SimulationError
from respirokit.observers.observer import GUESS_ERROR
from respirokit.observers.persistence import REFUSED, WORTH_A_TERM, sensor_noise
from respirokit.observers.scatter import spikes, usual_step
from respirokit.observers.sensor import SensorNoise
from respirokit.observers.tangent import Lineariser, Tangent
from respirokit.observers.verdict import LOG10_DECISIVE, NOTABLE_ERROR, KineticsCheck
from respirokit.results import Array

if TYPE_CHECKING:
    from respirokit.observers.extended import ExtendedObserver
    from respirokit.observers.innovations import Innovations, Trial

FEWEST_SAMPLES, MOST_ROWS = 20, 3000
_MOST_STRETCHES, _MOST_PATTERNS, _MOST_ROUNDS = 4, 16, 12
# The work of a stretch grows as its rows, the unknown noises, and the cube of the states and sensors.
_MOST_WORK, _FEWEST_ROWS = 2e7, 100
# No sensor is held to less noise than this share of its signal: the linearisation errs by as much.
_LEAST_NOISE = 1e-4
# An error is found 19 times in 20 once it is this many standard deviations: 3.9 for the odds, and 1.6 more.
_SEEN = 5.5
# A suspect gains at least this share of the deviance that the best one, and all errors together, gain.
_AS_GOOD = 0.9
# A state that the user's process noise leaves out may still wander a tenth as far as the others.
_LEAST_PROPORTION = 0.01


class KineticsTest:
    """`stated` has the sensors' standard deviations, and `wandering` the process noise, as given."""

    def __init__(
        self, observer: ExtendedObserver, stated: Mapping[str, float], wandering: Mapping[str, float]
    ) -> None:
        self._observer, self._stated, self._wandering = observer, stated, wandering
        self._lineariser = Lineariser(
            observer.model, observer.measured, [p.name for p in observer._parameters]
        )
        self.names = self._lineariser.names
        sensors = len(observer.measured)
        self.rows = min(int(_MOST_WORK / (sensors * (len(self.names) + sensors) ** 3)), MOST_ROWS)

    def check(self, times: Array, raw: Array, path: Array, from_start: bool = True) -> KineticsCheck:
        """For a table of the inputs and measurements, and the observer's estimates of `names` through it.

        A long table is tested in stretches from its start to its end, and the noise is that of the first.
        """
        if self.rows < _FEWEST_ROWS:
            return KineticsCheck(reason="the model has too many states and measurements")
        table = self._observer._filled(None, times, raw)
        count = min(math.ceil(times.size / self.rows), _MOST_STRETCHES)
        length = min(math.ceil(times.size / count), self.rows)
        found = []
        for first in np.linspace(0, times.size - length, count).astype(int).tolist():
            rows = slice(first, first + length)
            found.append(self._checked(times[rows], table[rows], path[rows], from_start and not first))
        if not (made := [check for check in found if check.evidence is not None]):
            return found[0]
        worst = max(made, key=lambda check: check.evidence or 0.0)
        return replace(
            worst,
            # Each stretch is a further chance of a false alarm.
            evidence=(worst.evidence or 0.0) - math.log10(len(made)),
            unseen=tuple(name for name in worst.unseen if all(name in check.unseen for check in made)),
            disturbed=any(check.disturbed for check in made),
            noise=made[0].noise,
            best=found[0].best,
        )

    def _checked(self, times: Array, table: Array, path: Array, from_start: bool) -> KineticsCheck:
        samples = table[:, self._observer._signals]
        counts = [np.unique(times[~np.isnan(column)]).size for column in samples.T]
        if min(counts) < 2 or max(counts) < FEWEST_SAMPLES:
            return KineticsCheck(reason=f"it takes {FEWEST_SAMPLES} samples, and two of each measurement")
        try:
            return _Stretch(self, times, table, path, from_start).check()
        except SimulationError:
            return KineticsCheck(reason="the model cannot be simulated along the estimates")


def _gains(simple: Trial, richer: Trial) -> bool:
    return bool(simple.deviance - richer.deviance > WORTH_A_TERM)


class _Stretch:
    def __init__(self, test: KineticsTest, times: Array, table: Array, path: Array, from_start: bool) -> None:
        from respirokit.observers.observer import _Moment

        self.lineariser, self.observer, self.times = test._lineariser, test._observer, times
        observer, count = self.observer, len(test._observer.model.inputs)
        breaks = observer._breaks(_Moment(times[0], table[0], None), times, table)[1:]
        self.inputs = breaks[:, 1 : 1 + count], breaks[:, 1 + table.shape[1] :][:, :count]
        self.samples, self.stated = (
            table[:, observer._signals].copy(),
            list(map(test._stated.get, observer.measured)),
        )
        self.first_noises, steps, least = list[SensorNoise](), [], []
        for column, stated, name in zip(self.samples.T, self.stated, observer.measured, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            column[rows[spikes(times[rows], column[rows])]] = np.nan
            series = Series(times, column)
            least.append(_LEAST_NOISE * float(np.abs(series.values).mean() or 1.0))
            noise = sensor_noise(series) or SensorNoise(observer.sigma.get(name, 0.0))
            self.first_noises.append(replace(noise, sigma=max(noise.sigma, least[-1])))
            steps.append(usual_step(series.times))
            # A few samples cannot show their own noise.
            if series.times.size < FEWEST_SAMPLES and stated:
                least[-1] = stated
        self.steps, self.least_noise = np.array(steps), np.array(least)
        self.path = path[np.searchsorted(times, times, "right") - 1]
        guess, spread, self.limits = observer._natural_guess(times[0], table[0])
        self.sizes = np.maximum(np.median(np.abs(self.path), axis=0), 0.05 * np.abs(self.path).max(axis=0))
        self.sizes = np.where(self.sizes > 0, self.sizes, np.where(spread > 0, spread, 1.0))
        # Only a stated uncertainty ties the start to the guess, so that a bad guess is no error of kinetics.
        self.tied = np.array([from_start and name in observer._spread for name in test.names])
        self.guess, self.spread = guess, spread
        self.wandering = np.array([test._wandering.get(name, 0.0) for name in test.names])
        self.is_state = np.arange(guess.size) < len(observer.model.states)

    def _linearised(self) -> Innovations:
        from respirokit.observers.innovations import Innovations

        tangent, first = self.lineariser.along(self.times, *self.inputs, self.path, self.sizes), self.path[0]
        loose = np.maximum(self.spread, GUESS_ERROR * np.maximum(np.abs(first), self.sizes))
        start, spread = (
            np.where(self.tied, [self.guess - first, self.spread], [0 * first, loose]) / self.sizes
        )
        wanders = np.array([self.is_state, ~self.is_state]) / np.ptp(self.times)
        # A process noise of the user's own gives the proportions within each group.
        given = (self.wandering / self.sizes) ** 2 * (wanders > 0)
        for row, own in zip(wanders, given, strict=True):
            if own.any():
                row *= np.maximum(own / own.max(), _LEAST_PROPORTION)
        return Innovations(tangent, self.times, self.samples, self.steps, wanders, start, spread**2)

    def _settled(self, model: Innovations, point: Array) -> Innovations:
        """Linearised along the undisturbed model's best path.

        The observer's own path follows the noise, so that patterns made from it would seem to explain noise.
        """
        for _ in range(_MOST_ROUNDS):
            step = np.nan_to_num(model.smoothed(point))
            largest = np.abs(step * self.sizes / np.maximum(np.abs(self.path), self.sizes)).max()
            low, high = self.limits
            # A state approaches its bound by at most nine tenths a round, as rate laws bend sharply there.
            room = [0.9 * (low - self.path), 0.9 * (high - self.path)]
            self.path = self.path + np.clip(step * self.sizes / max(largest, 1.0), *room)
            model = self._linearised()
            if largest < 0.01:
                break
        return model

    def _errors(self, tangent: Tangent) -> tuple[Array, Array]:
        """Each suspect off by a constant share; then each rate by a share that follows time or a state."""
        model, names = self.observer.model, self.lineariser.names
        which, shapes = list(range(len(self.lineariser.suspects))), [np.ones(self.times.size)]
        shapes *= len(which)
        for i, rate in enumerate(model.equations().rates.values()):
            reads = {x.name for x in rate.free_symbols}
            states = [x for n, x in zip(model.states, self.path.T, strict=False) if n in reads]
            # An estimated parameter is meant to follow a drift of its rate.
            for values in states if reads & set(names[len(model.states) :]) else [self.times, *states]:
                # A state that hardly moves gives no new shape, and is not blown up into one.
                scale = values.std() + (values is not self.times) * 0.01 * abs(values.mean())
                shape = np.clip((values - values.mean()) / (2 * scale or 1.0), -2, 2)
                which += [i, i]
                shapes += [shape, shape**2 - np.mean(shape**2)]
        weights = np.reshape(shapes, (len(which), self.times.size)).T[:, None]
        # An offset on each sensor stands for what no rate of the model can do, such as a missing process.
        offsets = np.tile(np.diag(np.nanmean(np.abs(self.samples), axis=0)), (self.times.size, 1, 1))
        still = np.zeros((*tangent.pushes.shape[:2], len(self.stated)))
        return (
            np.dstack([tangent.pushes[..., which] * weights, still]),
            np.dstack([tangent.shifts[..., which] * weights, offsets]),
        )

    def _patterns(self, model: Innovations, point: Array) -> tuple[Array, Array]:
        """The combinations of the errors that would show best. Slow noise would hide the plainest ones."""
        pushes, shifts = self._errors(model.tangent)
        point = model.whitened(point)
        found = np.nan_to_num(model.filtered(point, model.columns(pushes, shifts))[1][:, 1:])
        best = np.linalg.eigh(found.T @ found)[1][:, -_MOST_PATTERNS:]
        return model.columns(pushes @ best, shifts @ best)

    def check(self) -> KineticsCheck:
        from respirokit.observers.innovations import LEAST_WANDER

        model = self._linearised()
        first = model.point(self.first_noises, [LEAST_WANDER] * 2)
        model = self._settled(model, first)
        bounds, columns = model.bounds(self.least_noise), None
        calm = bounds.copy()
        calm[:2, 1] = calm[:2, 0]

        def fits(*points: Array) -> tuple[Trial, Trial]:
            """Without disturbances, and with them: the two often have peaks of their own."""
            starts = [first, *model.with_lags(first), *points, *map(model.whitened, points)]
            steady = model.fitted(starts, calm, columns)
            wanders = np.log(LEAST_WANDER * np.logspace(1, 4, 7))
            starts = [np.append([w, w], p[2:]) for w in wanders for p in (first, steady.point)]
            free = model.fitted([*starts, *points[1:]], bounds, columns)
            return steady, min(steady, free, key=lambda trial: trial.deviance)

        steady, right = fits()
        # With the noise now known, the path is weighed properly.
        if not _gains(steady, right):
            model = self._settled(model, steady.point)
            steady = right = model.fitted([steady.point], calm)
        columns = self._patterns(model, steady.point)
        wrong_steady, wrong = fits(steady.point, right.point)
        if _gains(right, wrong):
            right = min(right, model.fitted([wrong.point], bounds), key=lambda trial: trial.deviance)
        evidence = float(right.deviance - wrong.deviance) / (2 * math.log(10))
        stretch = (float(self.times[0]), float(self.times[-1]))
        if evidence > LOG10_DECISIVE:
            # Where even the patterns leave much unexplained, the sensors' noise cannot be told from that.
            clean = not _gains(wrong_steady, wrong) and not model.too_slow(wrong_steady.point)
            noises = self._noises(model, wrong_steady, calm, columns) if clean else {}
            return KineticsCheck(evidence, stretch, *self._blame(model, wrong.point, True), True, noises)
        disturbed = _gains(steady, right)
        trial, limits = (right, bounds) if disturbed else (steady, calm)
        blame = self._blame(model, trial.point, False)
        best = dict(zip(self.observer.model.outputs, model.tangent.outputs.T, strict=True))
        best = {"t": self.times, **dict(zip(self.lineariser.names, self.path.T, strict=True)), **best}
        noises = self._noises(model, trial, limits, None)
        return KineticsCheck(evidence, stretch, *blame, disturbed, noises, best={} if disturbed else best)

    def _noises(
        self, model: Innovations, best: Trial, bounds: Array, columns: tuple[Array, Array] | None
    ) -> dict[str, SensorNoise]:
        """Each sensor's noise: of the stated size unless the data refuse it, and with no needless term."""
        count, found = len(self.stated), {}
        # The white share comes off first, and then the correlation.
        for term in (*range(2 + 2 * count, 2 + 3 * count), *range(2 + count, 2 + 2 * count)):
            if term < 2 + 2 * count and bounds[term + count, 1]:
                continue
            fewer = bounds.copy()
            fewer[term, 1] = fewer[term, 0]
            # Only this sensor's terms and the wanders are fitted again.
            own = np.column_stack([best.point, best.point])
            for rows in (slice(2), slice(2 + (term - 2) % count, None, count)):
                own[rows] = fewer[rows]
            simpler = model.fitted([best.point], own, columns) if best.point[term] > own[term, 0] else best
            if not _gains(simpler, best):
                best, bounds = simpler, fewer
        for j, (name, stated) in enumerate(zip(self.observer.measured, self.stated, strict=True)):
            found[name] = model.noises(best.point)[j]
            if stated and found[name].correlation_time:
                model.held[j], own = stated, np.column_stack([best.point, best.point])
                for rows in (slice(2), slice(2 + count + j, None, count)):
                    own[rows] = bounds[rows]
                held = model.fitted([best.point, *model.with_lags(best.point)], own, columns)
                if held.deviance - best.deviance < REFUSED:
                    found[name] = model.noises(held.point)[j]
                model.held[j] = np.nan
        return found

    def _blame(
        self, model: Innovations, point: Array, contradicted: bool
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The parameters that would explain the innovations, and those whose errors would not show."""
        found = model.filtered(point, model.columns(*self._errors(model.tangent)))[1]
        products, names = np.nan_to_num(found.T @ found), self.lineariser.suspects
        scores, information = products[0, 1:], products[1:, 1:]
        together = scores @ np.linalg.solve(information + np.eye(scores.size), scores)
        own = {
            name: (scores[j] ** 2 / (information[j, j] + 1), information[j, j])
            for j, name in enumerate(names)
            if name not in self.observer.model.processes
        }
        ranked = sorted(own, key=lambda name: -own[name][0])
        suspects = [name for name in ranked if contradicted and own[name][0] > _AS_GOOD * together]
        return tuple(suspects[:3]), tuple(n for n in own if NOTABLE_ERROR**2 * own[n][1] < _SEEN**2)
