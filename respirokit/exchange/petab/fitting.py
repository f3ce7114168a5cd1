"""Scoring and fitting a PEtab problem, with the minimiser and the intervals of ordinary fits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.exchange.evaluation import unfitted
from respirokit.exchange.petab.likelihood import Terms
from respirokit.exchange.petab.parameters import scaled, unscaled
from respirokit.exchange.petab.problem import PetabProblem
from respirokit.exchange.petab.result import PetabFit
from respirokit.identify import intervals
from respirokit.identify.covariance import Covariance, from_jacobian
from respirokit.identify.intervals import Estimate, Profiler
from respirokit.identify.minimise import Optimum, descend
from respirokit.model.format import Parameter
from respirokit.parallel import Executor, spread
from respirokit.parallel.task import one_blas_thread
from respirokit.results import Array

# Up to this many unknowns, further starts and profiles are cheap enough to be the default.
_FEW = 6
_STARTS = 8
_SCREENED_PER_START = 5
_PRECISION = 1e-7
# In -2 log L: what a step must gain to go on, and what may be left to gain at an optimum.
_LEAST_GAIN, _NEGLIGIBLE_GAIN = 1e-5, 0.05
_MOST_ROUNDS, _STEPS_PER_ROUND = 40, 20
_Z = 1.959963984540054


class _Posterior:
    """What `descend` and `Profiler` take: both their objective and its problem."""

    rtol = _PRECISION
    incidental = unprofiled = ()

    def __init__(self, petab: PetabProblem) -> None:
        self.petab, self.problem, self.names = petab, self, petab.names
        self.rows = [petab.parameters[name] for name in self.names]
        bounds = [row.bounds(name) for name, row in zip(self.names, self.rows, strict=True)]
        self.lower, self.upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        self.start = np.clip(petab.nominal, self.lower, self.upper)
        self.unknowns = {
            name: Parameter(
                value=value if math.isfinite(value) else min(max(0, low), high), min=low, max=high
            )
            for name, value, (low, high) in zip(self.names, self.start, bounds, strict=True)
        }

    @property
    def model(self) -> Any:
        return self.petab.likelihood.dynamics.model

    def linearise(self, x: Array) -> Array:
        return self.petab.likelihood.linearise(x)

    def value(self, x: Array) -> float:
        return self.petab.likelihood.value(x)


class _Shifted:
    """`descend` takes logarithms where a lower bound is positive. If `linear`, such bounds move to zero."""

    incidental = ()

    def __init__(self, posterior: _Posterior, linear: bool) -> None:
        self.posterior, self.problem, self.model, self.rtol = posterior, self, posterior.model, posterior.rtol
        self.shift = np.maximum(posterior.lower, 0) * linear
        self.lower, self.upper = posterior.lower - self.shift, posterior.upper - self.shift

    def original(self, x: Array) -> Array:
        return np.minimum(x + self.shift, self.posterior.upper)

    def linearise(self, x: Array) -> Array:
        return self.posterior.linearise(self.original(x))


def evaluate(problem: PetabProblem) -> PetabFit:
    _require_values(problem, list(problem.parameters))
    values = dict(zip(problem.names, problem.nominal.tolist(), strict=True))
    notes = (*problem.notes, *_outside_bounds(problem, ""))
    return PetabFit(problem, unfitted(values), problem.likelihood.simulate(problem.nominal), warnings=notes)


def _require_values(problem: PetabProblem, names: list[str]) -> None:
    for name in names:
        if math.isnan((row := problem.parameters[name]).value):
            raise InputError(f"{row.place}: {name} has no nominalValue. Add it, or give --set {name}=VALUE.")


def _outside_bounds(problem: PetabProblem, consequence: str) -> Iterator[str]:
    rows = problem.parameters
    if names := [n for n in problem.names if rows[n].value < rows[n].low or rows[n].value > rows[n].high]:
        yield f"The nominal value lies outside its bounds for {', '.join(names)}{consequence}."


def fit(problem: PetabProblem, starts: int | None, kind: str, seed: int, executor: Executor) -> PetabFit:
    if kind not in ("auto", "profile", "quadratic"):
        raise unknown_name("kind of interval", kind, ("auto", "profile", "quadratic"))
    if starts is not None and starts < 1:
        raise InputError(f"starts must be at least 1, not {starts}.")
    _require_values(problem, [name for name in problem.parameters if name not in problem.names])
    if not problem.names:
        scored = evaluate(problem)
        return replace(scored, warnings=(*scored.warnings, "No parameter is marked to be estimated."))
    posterior, likelihood, few = _Posterior(problem), problem.likelihood, len(problem.names) <= _FEW
    notes = [*problem.notes, *_outside_bounds(problem, ", so the fit starts on the bound")]
    with one_blas_thread():
        count = starts or (_STARTS if few or np.isnan(posterior.start).any() else 1)
        optima = _search(posterior, count, seed, executor)
        x = optima[0].x
        out = likelihood.simulate(x, slopes=True)
        parts = [likelihood.data_terms(out).information(True), likelihood.prior_terms(x).information(False)]
        covariance = from_jacobian(np.vstack(parts), _PRECISION)
        converged = _gain_left(posterior, x) <= _NEGLIGIBLE_GAIN * (20 if optima[0].finished else 1)
        if kind == "profile" or (kind == "auto" and few):
            profiler = Profiler(posterior, x, covariance)  # type: ignore[arg-type]
            found = intervals.estimates(profiler, kind)
            converged &= profiler.lowest_deviance > -1
        else:
            found = {name: _quadratic(posterior, x, covariance, j) for j, name in enumerate(problem.names)}
            if kind == "auto":
                notes.append(
                    "The intervals come from the curvature on each parameter's scale, and wide ones are "
                    "rough. --intervals profile follows the likelihood, and takes longer."
                )
    if not converged:
        notes.insert(0, "The fit has not converged, so neither values nor intervals can be trusted. "
                     "Try more --starts, other nominal values or narrower bounds.")  # fmt: skip
    if count == 1 and starts is None:
        notes.append("This is the optimum nearest the nominal values. --starts N looks for others.")
    if len(problem.measurements) <= len(problem.names) and not likelihood.has_priors:
        notes.append(f"There are only {len(problem.measurements)} measurements for {x.size} unknowns.")
    offset = (
        likelihood.negative_log_likelihood(out)
        + (likelihood.negative_log_prior(x) or 0)
        - optima[0].value / 2
    )
    optima = [replace(optimum, value=optimum.value / 2 + offset) for optimum in optima]
    warnings = (*notes, *_about_noise(likelihood.data_terms(out)), *_about(found))
    search = {"starts": count, "intervals": kind, "seed": seed}
    return PetabFit(problem, found, out, converged, covariance.matrix, tuple(optima), warnings, search)


def _search(posterior: _Posterior, count: int, seed: int, executor: Executor) -> list[Optimum]:
    """The distinct optima, the best first."""
    points = [] if np.isnan(posterior.start).any() else [posterior.start]
    if missing := count - len(points):
        drawn = _draw(posterior, _SCREENED_PER_START * missing, np.random.default_rng(seed))
        values = list(spread(partial(_score, posterior), drawn, "Screening starts", executor))
        points += list(drawn[np.argsort(values, kind="stable")[:missing]])
    ends = list(spread(partial(_descend, posterior), points, f"Fitting {posterior.petab.name}", executor))
    optima: list[Optimum] = []
    for new in (end for end in ends if isinstance(end, Optimum)):
        same = next((i for i, old in enumerate(optima) if abs(old.value - new.value) < 2e-3), None)
        if same is None:
            optima.append(new)
        else:
            optima[same] = replace(optima[same], hits=optima[same].hits + 1)
    if not optima:
        raise SimulationError(f"No starting values work. {ends[0]}")
    return sorted(optima, key=lambda optimum: optimum.value)


def _draw(posterior: _Posterior, count: int, rng: np.random.Generator) -> Array:
    """From the initialization priors, else uniformly on each parameter's scale."""
    columns = []
    for row, value, low, high in zip(
        posterior.rows, posterior.start, posterior.lower, posterior.upper, strict=True
    ):
        ends = scaled(np.array([low, high]), row.scale)
        if row.start_prior:
            drawn = row.start_prior.draw(rng, 20 * count)
            columns.append(drawn[np.argsort((drawn < low) | (drawn > high), kind="stable")[:count]])
        elif np.isfinite(ends).all():
            columns.append(unscaled(rng.uniform(ends[0], ends[1], count), row.scale))
        else:
            columns.append((value if abs(value) > 0 else 1.0) * 10 ** rng.uniform(-1, 1, count))
    return np.clip(np.column_stack(columns), posterior.lower, posterior.upper)


def _score(posterior: _Posterior, x: Array) -> float:
    try:
        return posterior.value(x)
    except SimulationError:
        return math.inf


def _descend(posterior: _Posterior, x: Array) -> Optimum | str:
    """The optimum, or why there is none.

    Rounds on the logarithmic and the linear scale take turns, since a valley that is curved on one is often
    straight on the other. They end when a pair of them gains nothing that matters.
    """
    try:
        with one_blas_thread():
            values = [posterior.value(x)]
            for turn in range(_MOST_ROUNDS):
                view: Any = _Shifted(posterior, linear=turn % 2 == 1)
                tolerance = min(max(_LEAST_GAIN / values[-1], 1e-14), 1e-7)
                found = descend(view, x - view.shift, tolerance=tolerance, budget=_STEPS_PER_ROUND)
                x = view.original(found.x)
                values.append(found.value)
                if turn and values[-3] - values[-1] < _NEGLIGIBLE_GAIN:
                    return Optimum(x, found.value)
    except SimulationError as error:
        return str(error)
    return Optimum(x, values[-1], finished=False)


def _gain_left(posterior: _Posterior, x: Array) -> float:
    """What a Gauss-Newton step of at most a tenth of each value, within the bounds, expects to gain."""
    from scipy.optimize import lsq_linear

    matrix = posterior.linearise(x)
    reach = 0.1 * np.where(x == 0, np.minimum(posterior.upper - posterior.lower, 1.0), np.abs(x))
    low, high = np.maximum((posterior.lower - x) / reach, -1), np.minimum((posterior.upper - x) / reach, 1)
    reduced: Any = np.linalg.qr(np.column_stack([matrix[:, 1:] * reach, matrix[:, 0]]), mode="r")
    found = lsq_linear(reduced[:, :-1], -reduced[:, -1], (low, np.maximum(high, low + 1e-12)), method="bvls")
    return float(reduced[:, -1] @ reduced[:, -1] - 2 * found.cost)


def _quadratic(posterior: _Posterior, x: Array, covariance: Covariance, j: int) -> Estimate:
    """Symmetric on the parameter's scale. An end beyond a bound is open."""
    value, stderr = float(x[j]), covariance.stderr(np.eye(1, x.size, j)[0])
    low, high = posterior.lower[j], posterior.upper[j]
    if math.isinf(stderr):
        idle = np.linalg.norm(covariance.blind[:, j]) > 1 - 1e-9
        status = intervals.NO_EFFECT if idle else intervals.NOT_IDENTIFIABLE
        return Estimate(value, stderr, (-math.inf, math.inf), status=status)
    sides = np.array([-_Z, _Z]) * stderr
    log = posterior.rows[j].scale != "lin" and value > 0
    ends = value * unscaled(sides / value, "log") if log else value + sides
    interval = (
        float(ends[0]) if ends[0] > low else -math.inf,
        float(ends[1]) if ends[1] < high else math.inf,
    )
    on_bound = any(abs(end - value) <= min(1e-3 * stderr, 1e-2 * abs(end) or math.inf) for end in (low, high))
    return Estimate(
        value,
        stderr,
        interval,
        status=intervals.ON_BOUND if on_bound else intervals.grade(*interval, low >= 0),
    )


def _about_noise(terms: Terms) -> Iterator[str]:
    from scipy.special import chdtrc

    z = terms.z[~terms.laplace, 0]
    if z.size and chdtrc(z.size, z @ z) < 1e-3:
        yield (
            f"The residuals are {math.sqrt(z @ z / z.size):.2g} times the stated noise. Either that is too "
            "small, and so are the intervals, or the model does not fit."
        )


def _about(found: dict[str, Estimate]) -> Iterator[str]:
    for status, text in (
        (intervals.NO_EFFECT, "No effect on the measurements at this estimate"),
        (
            intervals.NOT_IDENTIFIABLE,
            "The data determine only combinations of these, so their values are arbitrary",
        ),
        (intervals.ON_BOUND, "On a bound, which is a limit and not an estimate"),
        (intervals.POORLY_DETERMINED, "Poorly determined by these data"),
    ):
        if names := [name for name, estimate in found.items() if estimate.status == status]:
            yield f"{text}: {', '.join(names)}."
