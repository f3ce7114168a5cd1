"""A Fit: a problem with its estimates and their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError, SimulationError
from respirokit.identify import diagnosis, intervals
from respirokit.identify.estimators import Solution
from respirokit.identify.intervals import Estimate, Profiler
from respirokit.identify.noise import Noise
from respirokit.identify.prediction import Prediction, predict
from respirokit.identify.problem import Problem
from respirokit.model.expressions import substituted
from respirokit.model.model import Model
from respirokit.parallel.task import one_blas_thread
from respirokit.results import Array, Grid, Result, show

if TYPE_CHECKING:
    import lmfit


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """Estimates with 95% intervals. Matrices are in the order of `names`.

    `derived` adds quantities to `parameters`: name -> (expression in the parameters, unit).
    """

    problem: Problem
    estimator: str
    _solution: Solution
    _intervals: str = "auto"
    _options: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _search: Mapping[str, Any] = field(default_factory=dict)
    # Parameters that only an arbitrary bound on another one holds in place.
    _open: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.names

    @property
    def _x(self) -> Array:
        return self._solution.optimum.x

    @property
    def values(self) -> dict[str, float]:
        """The estimates of the unknowns."""
        return dict(zip(self.names, self._x.tolist(), strict=True))

    @cached_property
    def model(self) -> Model:
        """The model at the estimates; a parameter of one experiment takes its value in the first."""
        return self.problem.model.with_values(
            {name: self._x[j] for name, j in self.problem.columns[0].items()}
        )

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._solution.objective, self._x, self._solution.covariance)

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        with one_blas_thread():
            found = intervals.estimates(self._profiler, self._intervals)
        for name in self._open:
            found[name] = replace(
                found[name], interval=(-math.inf, math.inf), status=intervals.POORLY_DETERMINED
            )
        return found | {name: self._derive(text, unit, found) for name, (text, unit) in self.derived.items()}

    @cached_property
    def fitted(self) -> Array:
        """The prediction for each of `problem.observed`."""
        return self.problem.linearise(self._x)[:, 0].copy()

    @property
    def residuals(self) -> Array:
        """Observed less fitted."""
        return self.problem.observed - self.fitted

    @property
    def ssr(self) -> float:
        """The plain sum of squared residuals, whatever the weights."""
        return float(self.residuals @ self.residuals)

    @property
    def n(self) -> int:
        return self.problem.observed.size

    @cached_property
    def noise(self) -> dict[str, Noise]:
        """By output. Where the data bring sigmas, a Noise's sigma is the factor on them."""
        return dict(self._solution.noise.weighting.noise)

    @cached_property
    def negative_log_likelihood(self) -> float:
        """With all constants. NaN for an estimator without a Gaussian likelihood."""
        solution = self._solution
        if solution.negative_log_likelihood is not None:
            return solution.negative_log_likelihood
        return solution.noise.weighting.negative_log_likelihood(
            self.residuals, not solution.noise.scale_known
        )

    @cached_property
    def converged(self) -> bool:
        return diagnosis.has_converged(self._solution)

    @property
    def optima(self) -> list[dict[str, Any]]:
        """The distinct ends of the multi-start, the best first."""
        return [
            {
                "values": dict(zip(self.names, o.x.tolist(), strict=True)),
                "objective": o.value,
                "starts": o.hits,
                "finished": o.finished,
            }
            for o in self._solution.optima
        ]

    @cached_property
    def fisher(self) -> Array:
        """J' C^-1 J, with C the covariance of the noise."""
        whitened = self._solution.noise.weighting.whiten(self.problem.linearise(self._x)[:, 1:])
        return whitened.T @ whitened

    @cached_property
    def covariance(self) -> Array:
        """NaN in the rows and columns of parameters that the data do not determine."""
        covariance = self._solution.covariance
        known = np.array([covariance.determines(axis) for axis in np.eye(len(self.names))], dtype=bool)
        return np.where(np.outer(known, known), covariance.matrix, np.nan)

    @property
    def correlation(self) -> Array:
        stderr = np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):
            return self.covariance / np.outer(stderr, stderr)

    def derive(self, expression: str, unit: str = "") -> Estimate:
        """A function of the parameters, such as "OUR_max / K", with its interval."""
        written = {name: text for name, (text, _) in self.derived.items()}
        return self._derive(substituted(expression, written), unit, self.parameters)

    def _derive(self, text: str, unit: str, found: Mapping[str, Estimate]) -> Estimate:
        from respirokit.identify.derived import derive

        return derive(self._solution, text, unit, found)

    def shift(self, change: Array) -> Array:
        """How far the estimates move, to first order, if the measurements move by `change`."""
        return self._solution.shift(change, self._solution.covariance)

    def predict(self, experiment: Experiment | ArrayLike | None = None, *, level: float = 0.95) -> Prediction:
        """The outputs with bands, through an experiment, or at other times of the first fitted one."""
        return predict(self._solution, experiment, level)

    @cached_property
    def validation(self) -> dict[str, float]:
        """The root mean squared error of each output on the problem's validation data."""
        errors: dict[str, list[Array]] = {}
        for experiment in self.problem.validation:
            held_out = Problem(self.problem.model, experiment)
            own = (
                self.problem.labels.index(experiment.name) if experiment.name in self.problem.labels else None
            )
            unknown = set(self.problem.per_experiment) - set(experiment.values)
            if own is None and unknown:
                raise InputError(
                    f"A validation experiment needs its own value of {min(unknown)}. Set it in values."
                )
            columns = self.problem.columns[own or 0]
            x = held_out.vector({name: self._x[columns[name]] for name in held_out.names if name in columns})
            try:
                residuals = held_out.observed - held_out.predict(x)
            except SimulationError:
                residuals = np.full(held_out.observed.size, math.inf)
            for block in held_out.blocks:
                errors.setdefault(block.output, []).append(residuals[block.rows])
        return {
            output: float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) for output, parts in errors.items()
        }

    def to_lmfit(self) -> lmfit.Parameters:
        from respirokit.identify.lmfit_bridge import to_lmfit

        return to_lmfit(self)

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        solution = self._solution
        found = {name: self.parameters[name] for name in self.names if name not in self.problem.incidental}
        texts = [*self.notes, *solution.notes]
        if not self.converged or self._profiler.lowest_deviance < -1:
            texts.insert(0, (
                "The fit has not converged to the best optimum, so neither values nor intervals can be "
                "trusted. Try other starting values, more starts, bounds or a simpler model."
            ))  # fmt: skip
        texts += diagnosis.about_parameters(found, solution)
        texts += diagnosis.about_checks(self.problem, self._x)
        return (*texts, *diagnosis.about_noise(solution), *diagnosis.about_optima(solution, found))

    def describe_noise(self) -> str:
        unit, chosen = self.problem.model.time_unit or "", self.problem.noise == "auto"
        given = {block.output for block in self.problem.blocks if block.sigma is not None}
        texts = {
            output: f"{noise.kind}, sd as given" if output in given else noise.describe(unit)
            for output, noise in self.noise.items()
        }
        text = (
            next(iter(texts.values()))
            if len(set(texts.values())) == 1
            else "; ".join(f"{o}: {t}" for o, t in texts.items())
        )
        return f"Noise{' (chosen automatically)' if chosen else ''}: {text}."

    def parameter_grid(self, title: str = "") -> Grid:
        hidden = self.problem.incidental
        rows = [
            [name, *estimate._cells()] for name, estimate in self.parameters.items() if name not in hidden
        ]
        return Grid(["parameter", "value", "std. error", "95% interval", "unit", "note"], rows, title)

    def summary(self) -> list[str | Grid]:
        model = self.problem.model
        unit = f" Time is in {model.time_unit}." if model.time_unit else ""
        blocks: list[str | Grid] = [
            f"{model.name} {'fitted' if self.converged else 'NOT CONVERGED'} on {self.n} measurements "
            f"({self.estimator}): RMSE {show(math.sqrt(self.ssr / self.n))}, SSR {show(self.ssr, 6)}.{unit}",
            self.parameter_grid(),
            self.describe_noise(),
        ]
        if self.validation:
            errors = ", ".join(f"{output} {show(error)}" for output, error in self.validation.items())
            blocks.append(f"RMSE on the validation data: {errors}.")
        distinct = [o for o in self._solution.optima if o.finished][:5]
        if len(distinct) > 1:
            rows = [[o.hits, o.value, *o.x] for o in distinct]
            blocks.append(Grid(["starts", "objective", *self.names], rows, "Distinct optima"))
        return blocks

    def columns(self) -> Mapping[str, Any]:
        return estimate_columns(self.parameters)

    def title(self) -> str:
        return f"Fit of {self.problem.model.name}"

    def to_stored(self) -> dict[str, Any]:
        from respirokit.identify.stored import Arrays, store_fit

        if type(self.problem) is not Problem:
            return {}
        arrays = Arrays()
        content = store_fit(self, arrays)
        return {"stored": arrays.header("fit") | content}

    def to_dict(self) -> dict[str, Any]:
        model = self.problem.model
        return {
            "model": model.name,
            "parameters": {name: estimate.to_dict() for name, estimate in self.parameters.items()},
            "ssr": self.ssr,
            "n": self.n,
            "negative_log_likelihood": self.negative_log_likelihood,
            "time_unit": model.time_unit,
            "converged": self.converged,
            "estimator": self.estimator,
            "noise": {output: noise.to_dict() for output, noise in self.noise.items()},
            "fixed": {name: p.value for name, p in model.parameters.items() if p.fixed},
            "correlation": {"names": self.names, "matrix": self.correlation},
            "optima": self.optima,
            **({"validation_rmse": self.validation} if self.validation else {}),
        }


def estimate_columns(estimates: Mapping[str, Estimate]) -> dict[str, list[Any]]:
    found = estimates.values()
    return {
        "parameter": list(estimates),
        "value": [e.value for e in found],
        "stderr": [e.stderr for e in found],
        "low": [e.interval[0] for e in found],
        "high": [e.interval[1] for e in found],
        "unit": [e.unit for e in found],
        "status": [e.status for e in found],
    }
