"""`fit`: one entry point for every estimator and minimiser."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.identify import estimators, idle_options
from respirokit.identify.determinant import determinant
from respirokit.identify.errors_in_variables import errors_in_variables
from respirokit.identify.estimators import Solution
from respirokit.identify.fit import Fit
from respirokit.identify.lmfit_bridge import LmfitStart
from respirokit.identify.minimise import Search
from respirokit.identify.noise_families import check_name
from respirokit.identify.problem import NoiseChoice, Problem
from respirokit.identify.robust import LOSSES, robust
from respirokit.identify.structural.screen import screen
from respirokit.identify.tables import load_experiments
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.parallel import Executor, using
from respirokit.parallel.task import one_blas_thread
from respirokit.results import Array

if TYPE_CHECKING:
    import lmfit

ESTIMATORS: dict[str, Callable[..., Solution]] = {
    "ml": estimators.maximum_likelihood,
    "ols": estimators.ordinary,
    "wls": estimators.weighted,
    **{name: partial(robust, name=name) for name in LOSSES},
    "determinant": determinant,
    "errors-in-variables": errors_in_variables,
    "map": estimators.maximum_a_posteriori,
}
INTERVALS = ("auto", "profile", "quadratic")


@suggesting
def fit(
    model: Problem | Model | PathLike,
    data: Experiment | PathLike | Sequence[Experiment | PathLike] | None = None,
    *,
    noise: NoiseChoice | None = None,
    sigma: float | Mapping[str, float] | None = None,
    estimator: str = "ml",
    start: Mapping[str, float] | lmfit.Parameters | None = None,
    method: str = "trust-region",
    starts: int | None = None,
    intervals: str = "auto",
    weights: Mapping[str, float] | None = None,
    x_sigma: Mapping[str, ArrayLike] | None = None,
    derive: Mapping[str, str] | None = None,
    seed: int = 0,
    executor: Executor = None,
) -> Fit:
    """Estimate a model's parameters from experiments or data files, or those of a Problem.

    `noise` (default "auto") and `sigma` are as in Problem. `estimator` is ml, ols, wls (with `weights` by
    output), huber, least-absolute, student-t, determinant, errors-in-variables (with `x_sigma`) or map.
    `start` gives starting values; lmfit Parameters also bring their bounds, `vary` and `expr`. `method` is
    trust-region, simplex, powell, differential-evolution, dual-annealing or basin-hopping. By default up
    to 8 `starts` are tried, until three agree. `intervals` is auto, profile or quadratic. `derive`
    names expressions in the parameters to report beside them. `executor` says where the starts run.
    """
    for kind, name, known in (
        ("estimator", estimator, ESTIMATORS),
        ("kind of interval", intervals, INTERVALS),
    ):
        if name not in known:
            raise unknown_name(kind, name, known)
    if isinstance(noise, str):
        check_name(noise)
    if weights is not None and estimator != "wls":
        raise InputError("weights belong to weighted least squares. Add estimator='wls' (--estimator wls).")
    if x_sigma is not None and estimator != "errors-in-variables":
        raise InputError("x_sigma needs estimator='errors-in-variables' (--estimator errors-in-variables).")
    if isinstance(model, Problem) == (data is not None):
        raise InputError("Pass a model and its data, or a Problem alone.")
    notes: tuple[str, ...] = ()
    if isinstance(model, Problem):
        problem = model
    else:
        assert data is not None
        converted, experiments, notes = load_experiments(load_model(model), data)
        problem = Problem(converted, experiments)
    changes = {key: value for key, value in (("noise", noise), ("sigma", sigma)) if value is not None}
    if changes:
        problem = problem.replace(**changes)
    bridge = LmfitStart(problem, start) if hasattr(start, "valuesdict") else None
    if bridge:
        problem, start = bridge.problem, bridge.values
    options: dict[str, Any] = {"weights": weights} if estimator == "wls" else {}
    options |= {"x_sigma": x_sigma} if estimator == "errors-in-variables" else {}
    derived = {name: (text, "") for name, text in (derive or {}).items()}
    if taken := derived.keys() & problem.unknowns.keys():
        raise InputError(f"{min(taken)} is a parameter already. Give the derived quantity another name.")
    notes += screen(problem)
    search: dict[str, Any] = {"method": method, "starts": starts, "seed": seed}
    with using(executor):
        solution = solve(problem, problem.vector(start or {}), estimator, options, **search)
    notes += (
        *(bridge.warnings(solution.optimum.x) if bridge else ()),
        *idle_options.about_weighting(problem, estimator, options),
        *idle_options.about_search(problem, intervals, executor, **search),
    )
    return Fit(problem, estimator, solution, intervals, options, derived, notes, search)


def solve(
    problem: Problem,
    start: Array,
    estimator: str = "ml",
    options: Mapping[str, Any] | None = None,
    *,
    method: str = "trust-region",
    starts: int | None = 1,
    seed: int = 0,
    budget: int | None = None,
) -> Solution:
    count, unknowns = problem.observed.size, len(problem.names)
    sigma_known = all(block.sigma is not None for block in problem.blocks) or getattr(
        problem.noise, "sigma", None
    )
    if count < unknowns + (not sigma_known) and estimator != "map":
        raise InputError(
            f"{count} measurements cannot determine {unknowns} parameters and the noise. "
            "Add data, or fix parameters."
        )
    with one_blas_thread():
        minimiser = Search(start, method, starts, seed, budget)
        return ESTIMATORS[estimator](problem, minimiser, **(options or {}))
