"""Sensitivity functions at one parameter set, and what follows from them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError, unknown_name
from respirokit.identify.objective import Weighting
from respirokit.identify.sensitivity.study import Names, Study, Subject
from respirokit.identify.sensitivity.subsets import Subset, best_subsets, collinearity_index, unit_gram
from respirokit.keywords import suggesting
from respirokit.results import Array, Grid, Result, show

# Without a noise level, a parameter with less than this share of the top importance is not estimated.
_NEGLIGIBLE = 0.01
_HIGHEST_SD = 0.5
_DOSE_TIME_SHARE = 0.02
# Below this share of its peak, an output is too near zero to divide by.
_NEAR_ZERO = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """`absolute[series][parameter]` is dy/dp at `times[series]`; a series is an output of one experiment.

    `importance` is in descending order. `subsets` has the best identifiable subset of each size, and
    `complete` says that none was skipped in the search.
    """

    values: Mapping[str, float]
    scales: Mapping[str, float]
    times: Mapping[str, Array]
    time_unit: str | None
    outputs: Mapping[str, Array]
    units: Mapping[str, str]
    absolute: Mapping[str, Mapping[str, Array]]
    importance: Mapping[str, float]
    noise_known: bool
    limit: float
    subsets: tuple[Subset, ...]
    complete: bool
    _scaled: Array
    warnings: tuple[str, ...] = ()

    @property
    def relative(self) -> dict[str, dict[str, Array]]:
        """(p / y) dy/dp: percent of change in y for one percent in p. NaN where y is all but zero."""
        found = {}
        for label, y in self.outputs.items():
            divisor = np.where(np.abs(y) > _NEAR_ZERO * np.abs(y).max(), y, np.nan)
            found[label] = {p: self.values[p] * slope / divisor for p, slope in self.absolute[label].items()}
        return found

    @property
    def identifiable(self) -> tuple[str, ...]:
        """The largest set of parameters that can be estimated together, with the others fixed."""
        return self.subsets[-1].names if self.subsets else ()

    @property
    def worst_sd(self) -> float:
        """The largest standard error over its scale, with all parameters estimated. NaN without a noise."""
        if not self.noise_known:
            return math.nan
        if math.isinf(self.collinearity()):
            return math.inf
        return float(np.linalg.norm(np.linalg.inv(self._scaled), axis=1).max())

    def collinearity(self, *parameters: str) -> float:
        """The index of these parameters, or of all: 1 for independent effects, critical from 10 to 15."""
        names = list(self.values)
        for name in parameters:
            if name not in names:
                raise unknown_name("parameter", name, names)
        columns = [names.index(name) for name in dict.fromkeys(parameters or names)]
        return collinearity_index(unit_gram(self._scaled[:, columns])[0])

    def summary(self) -> list[str | Grid]:
        top, rest = next(iter(self.importance)), [p for p in self.values if p not in self.identifiable]
        index = self.collinearity()
        together = f"collinearity index {show(index, 3) if math.isfinite(index) else 'infinite'}"
        if not self.identifiable:
            verdict = "No parameter has enough effect on these outputs to be estimated."
        elif rest and self.worst_sd <= _HIGHEST_SD:
            verdict = (
                f"{top} matters most. The effects are nearly collinear ({together}), but at this noise all "
                f"parameters can still be estimated (relative sd up to {100 * self.worst_sd:.2g}%). Knowing "
                f"{', '.join(rest)} would make the others less sensitive to errors of the model."
            )
        elif rest:
            verdict = (
                f"{top} matters most. {len(self.identifiable)} of the {len(self.values)} parameters can be "
                f"estimated together (all: {together}). Fix {', '.join(rest)}, or change the experiment."
            )
        else:
            verdict = f"{top} matters most. All parameters can be estimated together ({together})."
        unit = "standard deviations of the noise" if self.noise_known else "shares of the output's size"
        ranking = [[name, self.values[name], value] for name, value in self.importance.items()]
        header = ["size", "parameters", "collinearity", "determinant", "largest relative sd"]
        rows = [
            [len(s.names), self._listed(s.names), s.collinearity, s.determinant, f"{100 * s.worst_sd:.2g}%"]
            for s in self.subsets
        ]
        width = len(header) - (not self.noise_known)
        title = (
            f"Best subsets{'' if self.complete else ' found'} with a collinearity index up to {self.limit:g}"
        )
        return [
            verdict,
            Grid(["parameter", "value", "importance"], ranking, f"Importance, in {unit}"),
            *([Grid(header[:width], [row[:width] for row in rows], title)] if rows else []),
        ]

    def _listed(self, names: tuple[str, ...]) -> str:
        rest = [name for name in self.values if name not in names]
        if len(names) > max(6, len(rest)):
            return f"all but {', '.join(rest)}" if rest else "all"
        return ", ".join(names)

    def columns(self) -> Mapping[str, Any]:
        def stacked(functions: Mapping[str, Mapping[str, Array]], name: str) -> Array:
            return np.concatenate([series[name] for series in functions.values()])

        relative = self.relative
        return {
            "series": [label for label, times in self.times.items() for _ in times],
            "t": np.concatenate(list(self.times.values())),
            "y": np.concatenate(list(self.outputs.values())),
            **{f"dy/d{name}": stacked(self.absolute, name) for name in self.values},
            **{f"relative to {name}": stacked(relative, name) for name in self.values},
        }

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "values",
            "scales",
            "importance",
            "noise_known",
            "identifiable",
            "limit",
            "complete",
            "worst_sd",
        )
        curves = ("time_unit", "times", "outputs", "absolute", "relative")
        found = {"collinearity": self.collinearity(), "subsets": [asdict(subset) for subset in self.subsets]}
        return found | {key: getattr(self, key) for key in (*keys, *curves)}


@suggesting
def sensitivity(
    subject: Subject,
    experiment: Experiment | ArrayLike | None = None,
    *,
    parameters: Names = None,
    outputs: Names = None,
    sigma: float | Mapping[str, float] | None = None,
    scales: Mapping[str, float] | None = None,
    limit: float = 10.0,
) -> Sensitivity:
    """Local sensitivity of a model in an experiment, of a Problem, or of a Fit at its estimates.

    S holds dy/dp times each parameter's scale (its value, unless `scales` says otherwise), divided by
    `sigma`, or whitened by a fit's noise, or else divided by each output's root mean square. Importance is
    the root mean square of a column of S. The collinearity index is 1 / sqrt(smallest eigenvalue of S'S),
    with columns of length 1 (Brun, Reichert and Künsch, 2001). A subset is identifiable if its index is
    at most `limit` and, where the noise is known, no standard error exceeds half of its parameter's scale.

    `parameters` may name fixed parameters and, for their initial values, states. A model's `outputs` may
    name states too.
    """
    if not 1 < limit < math.inf:
        raise InputError(f"limit is a collinearity index and must be above 1, not {limit}.")
    study = Study(subject, experiment, parameters, outputs)
    matrix = study.problem.linearise(study.x)
    predicted, slopes = matrix[:, 0], matrix[:, 1:][:, study.columns]
    sizes, warnings = _scales(study, scales or {})
    scaled, noise_known = _weighted(study, predicted, slopes * sizes, sigma)
    importance = np.sqrt(np.mean(scaled**2, axis=0))
    least = importance.max() * (1e-9 if noise_known else _NEGLIGIBLE)
    subsets, complete = best_subsets(
        scaled, study.names, np.flatnonzero(importance > least).tolist(), limit,
        _HIGHEST_SD if noise_known else None,
    )  # fmt: skip
    if idle := [name for name, value in zip(study.names, importance, strict=True) if value == 0]:
        warnings.append(f"No effect on these outputs at these values: {', '.join(idle)}.")

    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(study.names, values, strict=True))

    return Sensitivity(
        by_name(study.values.tolist()),
        by_name(sizes.tolist()),
        {label: block.times for label, block in study.series.items()},
        study.problem.model.time_unit,
        {label: predicted[block.rows] for label, block in study.series.items()},
        study.units,
        {label: by_name(slopes[block.rows].T) for label, block in study.series.items()},
        dict(sorted(by_name(importance.tolist()).items(), key=lambda item: -item[1])),
        noise_known,
        limit,
        tuple(subsets),
        complete,
        np.linalg.qr(scaled).R,
        tuple(warnings),
    )


def _scales(study: Study, given: Mapping[str, float]) -> tuple[Array, list[str]]:
    for name, scale in given.items():
        if name not in study.names:
            raise unknown_name("varied parameter", name, study.names, "scales")
        if not 0 < scale < math.inf:
            raise InputError(f"The scale of {name} must be a positive number, not {scale}.")
    # The time of a dose counts from an arbitrary origin, so its value is no scale.
    spans = {
        dose.time: _DOSE_TIME_SHARE * float(experiment.times.max() - experiment.start)
        for experiment in study.problem.experiments
        for dose in experiment.doses
        if isinstance(dose.time, str)
    }
    sizes, warnings = [], []
    for name, value in zip(study.names, study.values, strict=True):
        parameter = study.problem.unknowns[name]
        size = given.get(name, spans.get(name.split("[")[0]) or abs(value))
        # An estimate that ended on a bound of zero is a tiny number, not a scale.
        if name not in given and size <= 1e-6 * abs(parameter.value):
            width = parameter.max - parameter.min
            size = abs(parameter.value) or (width / 2 if math.isfinite(width) else 1.0)
            warnings.append(f"{name} is zero, so its importance is for a change of {show(size)} (--scale).")
        sizes.append(size)
    return np.array(sizes, dtype=float), warnings


def _weighted(
    study: Study, predicted: Array, slopes: Array, sigma: float | Mapping[str, float] | None
) -> tuple[Array, bool]:
    """The rows of the chosen series in units of their noise, if that is known, or else of their size."""
    problem, chosen = study.problem, list(study.series.values())
    if sigma is not None:
        problem = problem.replace(sigma=sigma)
    blocks = [(i, block) for i, block in enumerate(problem.blocks) if study.problem.blocks[i] in chosen]
    missing = [block.output for _, block in blocks if block.sigma is None]
    if sigma is not None and missing:
        raise InputError(f"sigma lacks {missing[0]}. Give it for each output, or choose the outputs.")
    if study.fit and sigma is None:
        parts = study.fit._solution.noise.weighting.by_block(slopes)
    elif not missing:
        parts = Weighting.plain(problem).by_block(slopes)
    else:
        sizes = {
            output: math.sqrt(
                np.mean(np.concatenate([predicted[b.rows] for b in chosen if b.output == output]) ** 2)
            )
            for output in {block.output for block in chosen}
        }
        return np.vstack([slopes[block.rows] / (sizes[block.output] or 1.0) for block in chosen]), False
    return np.vstack([parts[i] for i, _ in blocks]), True
