"""Results that are a cloud of parameter sets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from respirokit.identify.arguments import percent
from respirokit.identify.derived import evaluate
from respirokit.identify.dose_timing import timing_effects
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import Estimate
from respirokit.results import Array, Grid, Result


@dataclass(frozen=True, repr=False, eq=False)
class Draws(Result):
    """`draws` has an array for each parameter; the same position in each is one parameter set."""

    draws: Mapping[str, Array]
    parameters: Mapping[str, Estimate]
    level: float

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.draws)

    @property
    def count(self) -> int:
        return len(self.draws[self.names[0]])

    @property
    def mean(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in self.draws.items()}

    @property
    def covariance(self) -> Array:
        """In the order of `names`; NaN for a parameter that is not identifiable."""
        known = np.array([math.isfinite(self.parameters[name].stderr) for name in self.names])
        return np.where(np.outer(known, known), np.cov(list(self.draws.values())), np.nan)

    @property
    def correlation(self) -> Array:
        covariance = self.covariance
        with np.errstate(all="ignore"):
            return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def columns(self) -> Mapping[str, Any]:
        return self.draws

    def _grid(self, centre: str, spread: str, further: Mapping[str, Mapping[str, object]]) -> Grid:
        header = ["parameter", centre, spread, f"{percent(self.level)} interval", *further, "unit", "note"]
        rows = [
            [name, *e._cells()[:3], *(column.get(name) for column in further.values()), *e._cells()[3:]]
            for name, e in self.parameters.items()
        ]
        return Grid(header, rows)

    def _content(self, further: Mapping[str, Mapping[str, object]]) -> dict[str, Any]:
        keys = ("value", "stderr", "interval", "unit", "status")
        parameters = {
            name: {key: getattr(e, key) for key in keys}
            | {k: column.get(name) for k, column in further.items()}
            for name, e in self.parameters.items()
        }
        correlation = {"names": self.names, "matrix": self.correlation}
        return {
            "level": self.level,
            "draws": self.count,
            "parameters": parameters,
            "correlation": correlation,
        }


def with_dose_time_errors(fit: Fit, points: Array, rng: np.random.Generator) -> Array:
    """Parameter sets, one a row, scattered further by the dose times that are only roughly known."""
    problem, objective = fit.problem, fit._solution.objective
    for effect in timing_effects(problem, fit._x):
        rows = objective.weighting.whiten(effect[:, None])[:, 0]
        shift = fit._solution.covariance.curvature @ (objective.linearise(fit._x)[: rows.size, 1:].T @ rows)
        moved = points + rng.standard_normal((len(points), 1)) * shift
        points = np.where((moved > problem.lower) & (moved < problem.upper), moved, points)
    return points


def derived_estimates(fit: Fit, draws: Mapping[str, Array], level: float) -> dict[str, Estimate]:
    """The fit's derived quantities over the draws. They are no better determined than in the fit."""
    points, found = np.column_stack([draws[name] for name in fit.names]), {}
    for name, (text, unit) in fit.derived.items():
        values = evaluate(fit.problem, text, points)
        low, high, median = np.quantile(values, [*tails(level), 0.5]).tolist()
        found[name] = Estimate(
            median, float(values.std(ddof=1)), (low, high), unit, fit.parameters[name].status
        )
    return found


def tails(level: float) -> list[float]:
    return [0.5 - level / 2, 0.5 + level / 2]
