"""What a user must be told about a fit."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc

from respirokit.errors import SimulationError
from respirokit.identify import intervals
from respirokit.identify.covariance import determined_directions
from respirokit.identify.estimators import Solution, precision
from respirokit.identify.intervals import Estimate
from respirokit.identify.problem import Problem
from respirokit.results import Array, show, show_interval
from respirokit.simulate.simulator import Simulator

# Converged means that a full Gauss-Newton step would gain less than this much of -2 log L.
_NEGLIGIBLE_GAIN = 0.05
_SAME_LIKELIHOOD = 3.84


def has_converged(solution: Solution) -> bool:
    """Whether the estimate is a minimum, whatever the minimiser said (Bates and Watts' relative offset)."""
    objective, x = solution.objective, solution.optimum.x
    problem, matrix = objective.problem, objective.linearise(x)
    residuals, jacobian = matrix[:, 0], matrix[:, 1:]
    size = math.sqrt(np.sum(objective.weighting.whiten(objective.observed[:, None]) ** 2))
    variance = float(residuals @ residuals) / max(residuals.size - x.size, 1)
    enough = max(_NEGLIGIBLE_GAIN * variance, (precision(problem) * size) ** 2)
    if not x.size or residuals @ residuals <= enough:
        return True
    from scipy.optimize import lsq_linear

    # The gain within the bounds and within the reach of the linearisation.
    reach = 0.1 * np.maximum(np.abs(x), np.where(problem.lower >= 0, 0.0, np.abs(problem.start))) + 1e-300
    reach = np.where(x == 0, np.inf, reach)
    scale = determined_directions(jacobian, precision(problem))[2] * math.sqrt(variance)
    low, high = np.maximum(problem.lower - x, -reach) / scale, np.minimum(problem.upper - x, reach) / scale
    reduced: Any = np.linalg.qr(
        np.column_stack([jacobian * scale, residuals]) / math.sqrt(variance), mode="r"
    )
    found = lsq_linear(reduced[:, :-1], -reduced[:, -1], (low, np.maximum(high, low + 1e-300)), method="bvls")
    gain = (float(reduced[:, -1] @ reduced[:, -1]) - 2 * found.cost) * variance
    return gain <= enough * (20 if solution.optimum.finished else 1)


def about_parameters(found: Mapping[str, Estimate], solution: Solution) -> Iterator[str]:
    def having(status: str) -> list[str]:
        return [name for name, estimate in found.items() if estimate.status == status]

    if names := having(intervals.NO_EFFECT):
        yield f"No effect on the measured outputs at this estimate: {', '.join(names)}. Fix or remove it."
    if names := having(intervals.NOT_IDENTIFIABLE):
        yield (
            f"The Fisher matrix is singular: the data determine only combinations of {', '.join(names)}, so "
            "their separate values are arbitrary. Fix some of them, or measure another output."
        )
    unknowns = solution.objective.problem.unknowns
    for name in having(intervals.ON_BOUND):
        estimate, parameter = found[name], unknowns[name]
        bound = min(parameter.min, parameter.max, key=lambda end: abs(end - estimate.value))
        yield f"{name} is on its bound, {show(bound)}: that is a limit, not an estimate."
    if names := having(intervals.POORLY_DETERMINED):
        ranges = ", ".join(f"{name} ({show_interval(*found[name].interval)})" for name in names)
        yield f"Poorly determined by these data: {ranges}."


def about_checks(problem: Problem, x: Array) -> list[str]:
    """The model's own [checks] that fail at the estimates, and concentrations that go below zero."""
    if not (problem.model.checks or problem.model.states):
        return []
    runs = (
        Simulator(problem.model, experiment).run({name: x[j] for name, j in columns.items()})
        for experiment, columns in zip(problem.experiments, problem.columns, strict=True)
    )
    try:
        return list(dict.fromkeys(text for run in runs for text in run.warnings))
    except SimulationError as error:
        return [f"The fitted model could not be checked for impossible values. {error}"]


def about_noise(solution: Solution) -> Iterator[str]:
    problem = solution.objective.problem
    matrix = solution.objective.errors(solution.optimum.x)[:, :1]
    whitened = solution.noise.weighting.by_block(matrix)
    for block, residuals in zip(problem.blocks, (w[:, 0] for w in whitened), strict=True):
        spread = float(residuals @ residuals)
        if (
            residuals.size >= 20
            and spread > 0
            and np.abs(matrix[block.rows]).max() > 1e-5 * np.abs(problem.observed).max()
        ):
            correlation = float(residuals[1:] @ residuals[:-1]) / spread
            if correlation > max(0.3, 3.5 / math.sqrt(residuals.size)) and problem.noise != "auto":
                yield (
                    f"The residuals of {problem.label(block)} are correlated (lag 1: {correlation:.2f}) "
                    "beyond the chosen noise model, so the intervals are too narrow. Use --noise auto."
                )
    if solution.noise.scale_known and solution.efficient:
        count = max(solution.objective.weighting.size - solution.optimum.x.size, 1)
        misfit = solution.objective.value(solution.optimum.x)
        if chdtrc(count, misfit) < 1e-3:
            yield (
                f"The residuals are {math.sqrt(misfit / count):.2g} times the given sigma. Either sigma is "
                "too small, and so are the intervals, or the model does not fit."
            )


def about_optima(solution: Solution, found: Mapping[str, Estimate]) -> Iterator[str]:
    best, *others = solution.optima
    count = solution.objective.problem.observed.size
    for other in others:
        if (
            other.finished
            and count * math.log(max(other.value, 1e-300) / max(best.value, 1e-300)) < _SAME_LIKELIHOOD
        ):
            outside = [
                f"{name} = {show(value)}"
                for name, value, first in zip(solution.objective.problem.names, other.x, best.x, strict=True)
                if name in found
                and not found[name].interval[0] <= value <= found[name].interval[1]
                and not math.isclose(value, first, rel_tol=0.02)
            ]
            if outside:
                yield (
                    f"Another optimum fits as well, with {', '.join(outside)}. The intervals describe only "
                    "the reported one; bounds can rule the other out."
                )
                return
