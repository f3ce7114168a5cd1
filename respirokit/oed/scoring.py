"""The score of many designs at once, under every criterion of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from respirokit.identify.dose_timing import STEP
from respirokit.oed import criteria
from respirokit.oed.candidate import scale_of, with_errors
from respirokit.oed.criteria import RIDGE, transposed
from respirokit.oed.format import FOR_PARAMETERS
from respirokit.oed.inflection import reliabilities
from respirokit.oed.plans import Layout, Plans
from respirokit.oed.refit import Refitter
from respirokit.oed.response import Predictor, Values, Watcher
from respirokit.oed.study import Study
from respirokit.oed.whitening import Whitener
from respirokit.results import Array

Pair = tuple[int, int]

_SCATTERED_STARTS = 16
_WATCHED_IN_FULL = 12_000
# The integrator's tolerance, and the last three arguments of Refitter.minimise.
_EXACT, _CLOSE = (1e-8, (1e-7, 40, False)), (1e-7, (1e-4, 25, False))
_USUAL, _ROUGH = (1e-5, (1e-2, 12, False)), (1e-4, (2e-2, 8, True))
_LEAST = 1e-30


class Memory:
    """What the scorers of one study share: where rivals fit best, and how many inflection points can show."""

    def __init__(self) -> None:
        self.starts: dict[Pair, list[Array]] = {}
        self.inflections: dict[int, int] = {}


class Scorer:
    """Scores plans for `layouts`, the experiments that are analysed together.

    A `thorough` scorer refits rivals from many starts, the others only from those in `memory`.
    """

    def __init__(
        self, study: Study, layouts: Sequence[Layout], memory: Memory, *, thorough: bool = False
    ) -> None:
        self.study, self.layouts, self.memory, self.thorough = study, layouts, memory, thorough
        self.ridge, self.counts_earlier = RIDGE, study.counts_earlier
        if study.space.only_sampling or (thorough and study.file.effort >= 1):
            self.rtol, self.patience = _EXACT
        elif thorough:
            self.rtol, self.patience = _CLOSE
        else:
            self.rtol, self.patience = _ROUGH if study.file.effort < 1 and study.discriminates else _USUAL
        self.whiteners = [Whitener(layout, study.noise) for layout in layouts]
        self._predictors: dict[tuple[int, bool], list[Predictor]] = {}

    def predictors(self, i: int, slopes: bool) -> list[Predictor]:
        slopes = slopes or (i, True) in self._predictors
        if (i, slopes) not in self._predictors:
            candidate, rtol = self.study.candidates[i], self.rtol
            names = candidate.names if slopes else ()
            made = {id(x): Predictor(candidate.model, x, names, rtol) for x in dict.fromkeys(self.layouts)}
            self._predictors[i, slopes] = [made[id(layout)] for layout in self.layouts]
        return self._predictors[i, slopes]

    @cached_property
    def mistimed(self) -> list[list[tuple[int, Predictor]]]:
        """By candidate and dose of uncertain time: its experiment, and the prediction with it a step off."""
        return [
            [
                (k, Predictor(candidate.model, layout, (), self.rtol, {j: STEP * sd}))
                for k, layout in enumerate(self.layouts)
                for j, sd in enumerate(layout.time_sds)
                if sd
            ]
            for candidate in self.study.candidates
        ]

    @cached_property
    def columns(self) -> list[list[NDArray[np.intp]]]:
        """By candidate and experiment, where its parameters sit: later experiments append their nuisance."""
        found = []
        for candidate in self.study.candidates:
            count, own = len(candidate.names), np.isin(candidate.names, candidate.nuisance)
            places = [np.arange(count) for _ in self.layouts]
            for k, later in enumerate(places[1:]):
                later[own] = count + k * own.sum() + np.arange(own.sum())
            found.append(places)
        return found

    def origins(self, i: int) -> NDArray[np.intp]:
        """For each column, which of the candidate's parameters it is."""
        origins = np.empty(
            max((places.max(initial=-1) for places in self.columns[i]), default=-1) + 1, np.intp
        )
        for places in self.columns[i]:
            origins[places] = np.arange(places.size)
        return origins

    def padded(self, i: int, matrix: Array) -> Array:
        extra = self.origins(i).size - len(matrix)
        return np.pad(matrix, (0, extra)) if extra else matrix

    def earlier(self, i: int) -> Array:
        return self.padded(i, self.study.candidates[i].information * self.counts_earlier)

    def cases(self) -> list[list[dict[str, float]]]:
        """The parameter values to score at, by candidate: the draws of a robust design, else the model's."""
        file, candidates = self.study.file, self.study.candidates
        return [
            [{name: x[k] for name, x in c.draws.items() if name not in file.values} for c in candidates]
            if file.robust
            else [{} for _ in candidates]
            for k in range(file.draws if file.robust else 1)
        ]

    def scores(self, plans: Sequence[Plans]) -> dict[str, Array]:
        """By criterion, the logarithm of a quantity to maximise; NaN where a simulation fails."""
        names = list(self.study.file.criterion)
        with np.errstate(all="ignore"):
            table = np.array([Trial(self, plans, case).scores(names) for case in self.cases()])
        combined = table.min(axis=0) if self.study.file.robust == "worst" else table.mean(axis=0)
        return dict(zip(names, combined, strict=True))

    @cached_property
    def _watchers(self) -> list[list[Watcher]]:
        names = list(self.study.file.limits.trajectory)
        count = _WATCHED_IN_FULL if self.thorough else int(np.clip(600 * self.study.file.effort, 200, 3000))
        return [[Watcher(c.model, x, names, count) for x in self.layouts] for c in self.study.candidates]

    def extremes(self, plans: Sequence[Plans]) -> tuple[Array, Array]:
        """The lowest and highest of each limited quantity, over the models, draws and experiments."""
        cases = self.cases() + [[{}] * len(self.study.candidates)] * bool(self.study.file.robust)
        found = np.array([
            watcher.extremes(own, values)
            for case in cases
            for watchers, values in zip(self._watchers, case, strict=True)
            for watcher, own in zip(watchers, plans, strict=True)
        ])  # fmt: skip
        return found[:, 0].min(axis=0), found[:, 1].max(axis=0)


class Trial:
    """Some plans at one set of parameter values for each candidate."""

    def __init__(
        self, scorer: Scorer, plans: Sequence[Plans], case: Sequence[Mapping[str, float]] = ()
    ) -> None:
        self.scorer, self.plans, self.study = scorer, plans, scorer.study
        self.case = case or [{} for _ in self.study.candidates]
        self.size = plans[0].size
        self.failed = np.zeros(self.size, dtype=bool)
        self._predictions: dict[tuple[int, bool], list[list[Array]]] = {}
        # For a single plan under the T criterion, the rival's best values by pair; and the same as a start.
        self.refitted: dict[Pair, dict[str, float]] = {}
        self.optima: dict[Pair, Array] = {}
        self._misfits: dict[Pair, Array] = {}
        self._information: dict[int, Array] = {}

    def scores(self, names: Sequence[str]) -> Array:
        table = np.array([self._score(name) for name in names])
        return np.where(self.failed, np.nan, table)

    def _predicted(self, i: int, slopes: bool) -> list[list[Array]]:
        """By experiment and output; zero where a run fails."""
        slopes = slopes or (i, True) in self._predictions
        if (i, slopes) not in self._predictions:
            runs = zip(self.scorer.predictors(i, slopes), self.plans, strict=True)
            found = [predictor.predict(plans, self.case[i]) for predictor, plans in runs]
            failed = np.any([np.isnan(blocks[0][:, 0, 0]) for blocks in found], axis=0)
            self.failed |= failed
            self._predictions[i, slopes] = (
                [list(map(np.nan_to_num, b)) for b in found] if failed.any() else found
            )
        return self._predictions[i, slopes]

    def _levels(self, i: int) -> list[list[Array]]:
        return [[block[:, :, 0] for block in blocks] for blocks in self._predicted(i, False)]

    def signal(self, i: int) -> Array:
        """The chi-square of a candidate's prediction about its own mean."""
        levels = self._levels(i)
        centred = [[(y - y.mean(axis=1, keepdims=True))[:, :, None] for y in own] for own in levels]
        return criteria.hunter_reiner(self._whitened(i, self.plans, centred, levels)[:, :, 0])

    def _whitened(
        self,
        i: int,
        plans: Sequence[Plans],
        predicted: Sequence[Sequence[Array]],
        levels: Sequence[Sequence[Array]],
    ) -> Array:
        """All experiments one below the other: the prediction, then a column for each unknown."""
        runs = zip(self.scorer.whiteners, plans, predicted, levels, strict=True)
        parts = [whitener.whiten(*arguments) for whitener, *arguments in runs]  # type: ignore[arg-type]
        if len(parts) == 1 or parts[0].shape[2] == 1:
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        edges = np.cumsum([0, *(part.shape[1] for part in parts)])
        stacked = np.zeros((len(parts[0]), edges[-1], 1 + self.scorer.origins(i).size))
        for k, (part, places) in enumerate(zip(parts, self.scorer.columns[i], strict=True)):
            stacked[:, edges[k] : edges[k + 1], np.append(0, 1 + places)] = part
        return stacked

    def _matrix(self, i: int, slopes: bool, sized_by: int) -> Array:
        predicted = self._predicted(i, slopes)
        return self._whitened(i, self.plans, predicted, self._levels(sized_by))

    def _scales(self, i: int) -> Array:
        """[plan, unknown]: the size of each, which turns its derivative into one by its logarithm."""
        candidate, scales = self.study.candidates[i], np.empty((self.size, self.scorer.origins(i).size))
        for plans, places in zip(self.plans, self.scorer.columns[i], strict=True):
            values: Values = {**self.case[i], **plans.settings}
            for name, nominal, place in zip(candidate.names, candidate.values, places, strict=True):
                scales[:, place] = values.get(name, nominal)
        return scale_of(scales)

    def information(self, i: int) -> Array:
        """J' C^-1 J for the logarithms of a candidate's unknowns, plus that of the earlier experiments."""
        if i not in self._information:
            matrix, scales = self._matrix(i, True, i), self._scales(i)[:, :, None]
            gram = (transposed(matrix) @ matrix)[:, 1:, 1:] * scales * transposed(scales)
            found = self._finite(gram) + self.scorer.earlier(i)
            if self.scorer.mistimed[i]:
                pulls = (transposed(matrix) @ self._timing_effects(i))[:, 1:] * scales
                found = with_errors(found, self._finite(pulls))
            self._information[i] = found
        return self._information[i]

    def _timing_effects(self, i: int) -> Array:
        """[plan, sample, dose]: the whitened change for one standard deviation of each uncertain time."""
        levels, columns = self._levels(i), []
        for k, predictor in self.scorer.mistimed[i]:
            moved = predictor.predict(self.plans[k], self.case[i])
            changes = [[np.zeros((*level.shape, 1)) for level in own] for own in levels]
            changes[k] = [(y - level[:, :, None]) / STEP for y, level in zip(moved, levels[k], strict=True)]
            columns.append(self._whitened(i, self.plans, changes, levels))
        return np.concatenate(columns, axis=2)

    def _finite(self, gram: Array) -> Array:
        overflowed = ~np.isfinite(gram).all(axis=(1, 2))
        self.failed |= overflowed
        gram[overflowed] = 0
        return gram

    def _score(self, name: str) -> Array:
        if name in FOR_PARAMETERS:
            return self._precision(name)
        if name == "inflection":
            return np.log(self._inflection() + _LEAST)
        terms = self.pair_terms(name)
        chances = [candidate.probability for candidate in self.study.candidates]
        weights, table = np.array([chances[i] * chances[j] for i, j in terms]), np.array(list(terms.values()))
        if name == "T":  # Concave, so that a pair that is easy to tell apart does not crowd out a hard one.
            return np.log(np.expm1(weights @ np.log1p(table) / weights.sum()) + _LEAST)
        return np.log(weights @ table / (1 if name == "box-hill" else weights.sum()) + _LEAST)

    def _precision(self, name: str) -> Array:
        scores, weights = [], []
        for i, candidate in enumerate(self.study.candidates):
            if aims := [candidate.names.index(p) for p in self.study.aims(candidate, name)]:
                gradient = self.study.functions[candidate.name](self.case[i])[1] if name == "c" else None
                scores.append(
                    criteria.log_precision(name, self.information(i), aims, gradient, self.scorer.ridge)
                )
                weights.append(candidate.probability)
        return np.average(scores, axis=0, weights=weights)

    def pair_terms(self, name: str) -> dict[Pair, Array]:
        """A criterion for models, by pair of candidates. For T, the first of a pair is true."""
        candidates = self.study.candidates
        everyone = range(len(candidates))
        if name == "T":
            return {(i, j): self.lack_of_fit(i, j) for i in self.study.truths for j in everyone if i != j}
        matrices = [self._matrix(i, name != "hunter-reiner", 0) for i in everyone]
        differences = {
            (i, j): matrices[i][:, :, 0] - matrices[j][:, :, 0] for i, j in combinations(everyone, 2)
        }
        if name == "hunter-reiner":
            return {pair: criteria.hunter_reiner(difference) for pair, difference in differences.items()}
        slopes, precisions = [], []
        for i, candidate in enumerate(candidates):
            columns = matrices[i][:, :, 1:] * self._scales(i)[:, None, :]
            shared = [candidate.names.index(p) for p in candidate.shared]
            precision = np.zeros((columns.shape[2],) * 2)
            precision[np.ix_(shared, shared)] = candidate.precision
            # Box and Hill's traces are infinite for a parameter that is free anew, so it holds the nuisance.
            slopes.append(columns[:, :, shared] if name == "box-hill" else columns)
            precisions.append(candidate.precision if name == "box-hill" else precision)
        term = criteria.box_hill if name == "box-hill" else criteria.buzzi_ferraris
        return {
            (i, j): term(difference, [slopes[i], slopes[j]], [precisions[i], precisions[j]])
            for (i, j), difference in differences.items()
        }

    def lack_of_fit(self, truth: int, rival: int) -> Array:
        """Atkinson and Fedorov (1975): the rival's least chi-square on the truth's prediction."""
        if (truth, rival) not in self._misfits:
            self._misfits[truth, rival] = self._refit(truth, rival)
        return self._misfits[truth, rival]

    def _refit(self, truth: int, rival: int) -> Array:
        scorer, candidate, origins = self.scorer, self.study.candidates[rival], self.scorer.origins(rival)
        levels, known = self._levels(truth), scorer.memory.starts.get((truth, rival), [])
        refitter = Refitter(
            candidate.values[origins],
            candidate.bounds[:, origins],
            candidate.positive[origins],
            scorer.earlier(rival),
        )
        starts = np.array([start[origins] for start in known] or [np.zeros(origins.size)])
        if scorer.thorough:
            scattered = refitter.scattered(_SCATTERED_STARTS, np.random.default_rng(0))
            starts = np.vstack([starts, np.zeros(origins.size), scattered])

        def residuals(rows: NDArray[np.intp], x: Array) -> Array:
            plans = [own.take(rows % self.size) for own in self.plans]
            targets = [[level[rows % self.size] for level in own] for own in levels]
            errors = []
            for k, predictor in enumerate(scorer.predictors(rival, True)):
                values: Values = dict(zip(candidate.names, x[:, scorer.columns[rival][k]].T, strict=True))
                errors.append([np.require(b, requirements="W") for b in predictor.predict(plans[k], values)])
                for block, target in zip(errors[-1], targets[k], strict=True):
                    block[:, :, 0] -= target
            return self._whitened(rival, plans, errors, targets)

        costs, ends = refitter.minimise(residuals, np.repeat(starts, self.size, axis=0), *scorer.patience)
        if scorer.thorough and self.size == 1 and not self.case[truth]:
            best = ends[costs.argmin()]
            self.refitted[truth, rival] = dict(
                zip(candidate.names, refitter.values(best).tolist(), strict=False)
            )
            self.optima[truth, rival] = best[: len(candidate.names)]
        lowest = costs.reshape(len(starts), self.size).min(axis=0)
        self.failed |= ~np.isfinite(lowest)
        return lowest

    def inflection_points(self, i: int) -> list[list[float]]:
        """For each plan, the reliability of each inflection point of a candidate, the best first."""
        found: list[list[float]] = [[] for _ in range(self.size)]
        runs = zip(self.scorer.layouts, self.scorer.whiteners, self.plans, self._levels(i), strict=True)
        for layout, whitener, plans, levels in runs:
            times = layout.template.times
            for row, points in enumerate(found):
                kept = slice(None) if plans.weights is None else plans.weights[row] > 0
                jumps = [
                    plans.settings[dose.time][row] if isinstance(dose.time, str) else dose.time
                    for dose in layout.template.doses
                ]
                jumps += [
                    t for s in layout.template.inputs.values() if s.interpolation == "step" for t in s.times
                ]
                for k, noise in enumerate(whitener.noise):
                    if plans.measured is None or plans.measured[row, k]:
                        points += reliabilities(times[kept], levels[k][row, kept], jumps, noise)
        return [sorted(points, reverse=True) for points in found]

    def _inflection(self) -> Array:
        """A design that hides an inflection point which another shows scores zero."""
        weakest = [
            [points[count - 1] if len(points) >= count else 0.0 for points in self.inflection_points(i)]
            for i, count in self.scorer.memory.inflections.items()
            if count
        ]
        return np.min(weakest, axis=0)
