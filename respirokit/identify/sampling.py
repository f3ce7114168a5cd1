"""Bayesian sampling of a fit's posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from respirokit.data.experiment import Experiment
from respirokit.errors import EstimationError, InputError, unknown_name
from respirokit.identify import chains, diagnosis, intervals
from respirokit.identify.arguments import require_count, require_fit, require_level
from respirokit.identify.density import Density
from respirokit.identify.draws import Draws, derived_estimates, tails, with_dose_time_errors
from respirokit.identify.estimators import precision
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import Estimate
from respirokit.identify.prediction import Prediction, _noise_variance
from respirokit.identify.robust import LOSSES
from respirokit.keywords import suggesting
from respirokit.parallel.task import one_blas_thread
from respirokit.results import Array, Grid
from respirokit.simulate.simulator import Simulator

LIMITED_BY_PRIOR = "limited by its prior or bounds"

_CURVES = 1000
_FOLLOWS = 0.4
_FAILURES_WORTH_A_WARNING = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from a converged chain. `parameters` has medians and equal-tailed intervals, of the noise too.

    `chains` holds the same draws, and those of the noise, as arrays of shape (walkers, draws).
    `autocorrelation_time` is in steps of the sampler; the draws are thinned to about two in such a time.
    """

    fit: Fit
    chains: Mapping[str, Array]
    effective: Mapping[str, float]
    r_hat: Mapping[str, float]
    autocorrelation_time: Mapping[str, float]
    steps: int
    acceptance: float
    _log_density: Array
    warnings: tuple[str, ...] = ()

    @property
    def noise_draws(self) -> dict[str, Array]:
        """The noise's unknowns, such as "noise sigma[OUR]", in step with `draws`."""
        return {name: chain.T.ravel() for name, chain in self.chains.items() if name not in self.draws}

    def thinned(self, count: int, seed: int = 0) -> dict[str, Array]:
        """`count` parameter sets picked at random, in the form that Simulator.run_batch takes."""
        require_count("count", count, 1)
        picked = np.random.default_rng(seed).choice(self.count, count, replace=count > self.count)
        return {name: values[picked] for name, values in self.draws.items()}

    def predict(self, experiment: Experiment | ArrayLike | None = None, *, level: float = 0.95) -> Prediction:
        """The median of each output with pointwise credible bands. The arguments are those of Fit.predict."""
        require_level(level)
        problem = self.fit.problem
        if not isinstance(experiment, Experiment):
            first = problem.experiments[0]
            experiment = first if experiment is None else first.replace(times=experiment, data={})
        known = zip(problem.experiments, problem.labels, strict=True)
        own = next((i for i, (e, name) in enumerate(known) if experiment is e or experiment.name == name), 0)
        picked = np.linspace(0, self.count - 1, min(_CURVES, self.count)).astype(int)
        values = {name: np.full(picked.size, value) for name, value in problem.model.values.items()}
        values |= {name: self.draws[problem.names[j]][picked] for name, j in problem.columns[own].items()}
        batch = Simulator(problem.model, experiment, states=False, rtol=problem.rtol).run_batch(
            values | dict(experiment.values)
        )
        failed, picked = int(batch.failed.sum()), picked[~batch.failed]
        if failed > picked.size:
            raise EstimationError(
                f"Most posterior draws cannot be simulated through this experiment ({failed})."
            )
        # One evenly spread error for each curve keeps the edges of the band smooth.
        errors = np.random.default_rng(0).permutation(ndtri((np.arange(picked.size) + 0.5) / picked.size))
        medians, confidence, measurement = {}, {}, {}
        for output, curves in batch.outputs.items():
            curves = curves[~batch.failed]
            low, high, medians[output] = np.quantile(curves, [*tails(level), 0.5], axis=0)
            confidence[output] = low, high
            if output in problem.outputs:
                spread = np.sqrt(_noise_variance(self.fit._solution, output, medians[output]))
                noisy = curves + (errors * self._sigma_ratio(output)[picked])[:, None] * spread
                measurement[output] = tuple(np.quantile(noisy, tails(level), axis=0))
        units = {name: output.unit for name, output in problem.model.outputs.items()}
        warnings = (f"{failed} posterior draws could not be simulated and are left out.",) if failed else ()
        return Prediction(
            batch.time, problem.model.time_unit, level, medians, units, confidence, measurement, warnings
        )

    def _sigma_ratio(self, output: str) -> Array:
        group = next(group for group in self.fit._solution.noise.groups if output in group.outputs)
        drawn = self.noise_draws.get(f"noise sigma[{','.join(group.outputs)}]")
        return np.ones(self.count) if drawn is None else drawn / (group.noise.sigma or 1.0)

    def to_arviz(self) -> Any:
        """An InferenceData (ArviZ 0.x) or a DataTree (1.x), with each walker as a chain."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        problem = self.fit.problem
        # A slash separates groups in a DataTree and in netCDF.
        groups: dict[str, Any] = {
            "posterior": {name.replace("/", "_"): chain for name, chain in self.chains.items()},
            "sample_stats": {"lp": self._log_density},
            "observed_data": {
                problem.label(block).replace("/", "_"): problem.observed[block.rows]
                for block in problem.blocks
            },
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def columns(self) -> Mapping[str, Any]:
        return {**self.draws, **self.noise_draws}

    def summary(self) -> list[str | Grid]:
        walkers = len(self._log_density)
        further: dict[str, Mapping[str, object]] = {
            "effective draws": {name: round(size) for name, size in self.effective.items()},
            "R-hat": {name: f"{value:.3f}" for name, value in self.r_hat.items()},
        }
        priors = ", ".join(
            f"{name} {p.prior.distribution}" for name, p in self.fit.problem.unknowns.items() if p.prior
        )
        return [
            f"The posterior converged: {walkers} walkers, {self.steps} steps, at least "
            f"{min(self.effective[name] for name in self.names):.0f} effective draws of each parameter.",
            self._grid("median", "sd", further),
            f"Priors: {priors}; any other is flat between its bounds."
            if priors
            else "Priors: flat between the bounds.",
        ]

    def to_dict(self) -> dict[str, Any]:
        means = {name: chain.mean() for name, chain in self.chains.items()}
        content = self._content({"mean": means, "effective": self.effective, "r_hat": self.r_hat})
        content["noise"] = {name: content["parameters"].pop(name) for name in self.noise_draws}
        sampler = {key: getattr(self, key) for key in ("steps", "acceptance", "autocorrelation_time")}
        return content | {"walkers": len(self._log_density), **sampler}


@suggesting
def sample(
    fit: Fit,
    *,
    priors: Mapping[str, str | Mapping[str, Any]] | None = None,
    effective: int = 2000,
    walkers: int | None = None,
    max_steps: int = 20_000,
    vary_correlation: bool = True,
    level: float = 0.95,
    threads: int | None = None,
    seed: int = 0,
) -> Posterior:
    """Draw from prior times likelihood with emcee (Foreman-Mackey et al., 2013), starting at the fit.

    Priors are those of the model file, and flat between the bounds otherwise. `priors` replaces some, as in
    {"K": {"distribution": "lognormal", "mean": 0.5, "sd": 0.3}, "tau": {"max": 5}}. The likelihood is
    Gaussian with the fit's kind of noise. Each unknown sigma has the prior 1 / sigma, and the noise's
    correlation is sampled too unless `vary_correlation` is off.

    Runs until every parameter has `effective` effective draws, 50 autocorrelation times and a split R-hat
    below 1.05, with no drift and no stuck walker. Raises EstimationError if `max_steps` are not enough or
    the posterior is improper.
    """
    warnings = list(require_fit(fit, "sample"))
    if fit.estimator == "errors-in-variables":
        raise InputError("sample has no likelihood for errors in the variables. Use bootstrap or profile.")
    require_level(level)
    require_count("effective", effective, 100)
    require_count("max_steps", max_steps, 3 * chains.WARM_UP)
    require_count("seed", seed, 0)
    rounding = precision(fit.problem) * np.abs(fit.problem.observed).max()
    if np.abs(fit.residuals).max() <= rounding and not fit._solution.noise.scale_known:
        raise EstimationError("The model fits without any noise, so the posterior has no width. Give sigma.")
    rng = np.random.default_rng(seed)
    fit = _with_priors(fit, priors) if priors else fit
    with one_blas_thread():
        density = Density(fit, vary_correlation, threads)
        walkers = max(64, 6 * density.centre.size) if walkers is None else walkers
        require_count("walkers", walkers, 2 * density.centre.size + 6)
        run = chains.run(density, walkers, effective, max_steps, rng)
    found, count = run.diagnostics, len(fit.names)
    # ArviZ takes an array with more chains than draws for a mistake.
    kept = slice(None, None, max(min(int(found.tau[:count].min() / 2), found.rows // (2 * walkers)), 1))
    x = run.chain[kept].reshape(-1, density.centre.size)
    draws = dict(zip(fit.names, with_dose_time_errors(fit, x[:, :count], rng).T.copy(), strict=True))
    noise = density.noise_draws(x, run.squares[kept].reshape(len(x), len(density.groups)), rng)
    by_walker = {name: values.reshape(-1, walkers).T for name, values in (draws | noise).items()}
    of_noise = chains.diagnose(np.stack([by_walker[name].T for name in noise], axis=2)) if noise else found
    sizes, r_hat = (
        dict(zip(by_walker, [*getattr(found, key)[:count], *getattr(of_noise, key)], strict=False))
        for key in ("effective", "r_hat")
    )
    parameters = {name: _estimate(fit, name, values, level) for name, values in (draws | noise).items()}
    parameters = (
        {name: parameters[name] for name in draws} | derived_estimates(fit, draws, level) | parameters
    )
    warnings += _cautions(fit, parameters, draws, density)
    times = dict(zip(fit.names, (run.thin * found.tau).tolist(), strict=False))
    return Posterior(
        draws, parameters, level, fit, by_walker, sizes, r_hat, times, run.steps, run.acceptance,
        run.log_density[kept].T, tuple(warnings),
    )  # fmt: skip


def _with_priors(fit: Fit, priors: Mapping[str, str | Mapping[str, Any]]) -> Fit:
    model, changes = fit.problem.model, {}
    for name, given in priors.items():
        if name not in model.free:
            raise unknown_name("estimated parameter", name, model.free, "priors")
        if not isinstance(given, str | Mapping):
            raise InputError(
                f"The prior of {name} must be a table, as in {{'min': 0, 'max': 5}}, not {given}."
            )
        prior = {"distribution": given} if isinstance(given, str) else dict(given)
        old = model.parameters[name]
        low, high = prior.pop("min", old.min), prior.pop("max", old.max)
        if not (isinstance(low, Real) and isinstance(high, Real)):
            raise InputError(f"The min and max in the prior of {name} must be numbers.")
        value = float(np.clip(old.value, float(low), float(high)))
        changes[name] = {"min": low, "max": high, "value": value, "prior": prior or "uniform"}
    return replace(fit, problem=fit.problem.replace(model=model.with_parameters(changes)))


def _estimate(fit: Fit, name: str, values: Array, level: float) -> Estimate:
    low, high, median = np.quantile(values, [*tails(level), 0.5]).tolist()
    unit, status = "", intervals.DETERMINED
    if parameter := fit.problem.unknowns.get(name):
        unit, status = parameter.unit, intervals.grade(low, high, parameter.min >= 0)
        if not np.isfinite(fit.parameters[name].interval).all():
            status = LIMITED_BY_PRIOR
    elif name.startswith(("noise tau", "noise period", "noise coherence")):
        unit = fit.problem.model.time_unit or ""
    return Estimate(median, float(values.std(ddof=1)), (low, high), unit, status)


def _cautions(
    fit: Fit, found: Mapping[str, Estimate], draws: Mapping[str, Array], density: Density
) -> Iterator[str]:
    if limited := [name for name, e in found.items() if e.status == LIMITED_BY_PRIOR]:
        followers = [
            name
            for name, values in draws.items()
            if name not in limited
            and any(abs(np.corrcoef(values, draws[other])[0, 1]) > _FOLLOWS for other in limited)
        ]
        yield (
            f"The data leave an end of {', '.join(limited)} open, so the posterior interval there comes from "
            "the priors and bounds, and changes with them."
        ) + (f" So do those of the correlated {', '.join(followers)}." if followers else "")
    own = {name: fit.parameters[name] for name in fit.names}
    moved = [
        name
        for name, e in own.items()
        if not e.interval[0] <= found[name].value <= e.interval[1] and math.isfinite(e.stderr)
    ]
    if moved:
        cause = "the priors disagree with the data" if density.has_priors and fit.estimator != "map" else (
            "the posterior is far from Gaussian" if fit._solution.efficient
            else "the posterior weights by the noise's correlation, and the fit does not"
        )  # fmt: skip
        yield f"The posterior median of {', '.join(moved)} is outside the fit's interval. Probably {cause}."
    if not fit._solution.efficient and any(noise.correlated for noise in fit.noise.values()):
        yield (
            "The posterior takes all misfit for correlated noise and weights by it; the fit does not. If the "
            "model is only roughly right, believe the wider of their intervals."
        )
    if fit.estimator in LOSSES:
        yield "The posterior of a robust fit is approximate: it takes the outliers as that fit weighted them."
    if density.failures > _FAILURES_WORTH_A_WARNING * density.evaluations:
        yield (
            f"{density.failures / density.evaluations:.0%} of the proposals could not be simulated and were "
            "taken as impossible. Bounds that exclude them would make that explicit."
        )
    yield from diagnosis.about_optima(fit._solution, own)
