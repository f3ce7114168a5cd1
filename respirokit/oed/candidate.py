"""A model in a design study, with what earlier experiments say about its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from respirokit.data.experiment import Experiment, Series
from respirokit.errors import InputError
from respirokit.identify.dose_timing import timing_effects
from respirokit.identify.noise import Noise
from respirokit.identify.objective import Weighting
from respirokit.identify.problem import Problem
from respirokit.model.model import Model
from respirokit.oed.format import Range
from respirokit.results import Array


def scale_of(values: ArrayLike) -> Array:
    """What makes a derivative one by the logarithm. A parameter at zero stays on its own scale."""
    return np.where(np.asarray(values) != 0, np.abs(values), 1.0)


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """The matrices divided by the products s s', and those, where s^2 is the diagonal."""
    sizes = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 1e-120))
    products = sizes[..., :, None] * sizes[..., None, :]
    return matrices / products, products


def with_errors(information: Array, pulls: Array) -> Array:
    """The information M once errors g of the prediction count, which a fit does not estimate.

    `pulls` are B = J'g, a column for each. The covariance gains M^-1 B B' M^-1, as it does in a fit.
    """
    scaled, products = unit_diagonal(information)
    moves = (np.linalg.pinv(scaled, 1e-12, hermitian=True) / products) @ pulls
    across = np.swapaxes(pulls, -1, -2)
    return information - pulls @ np.linalg.solve(np.eye(pulls.shape[-1]) + across @ moves, across)


@dataclass(frozen=True, eq=False)
class Candidate:
    """`names` are estimated; those in `nuisance` anew in each experiment.

    `earlier` experiments carry the standard deviation of each measurement, and in them the parameters in
    `separate` take a value each. `draws` are plausible values for a robust design. `spread` is the relative
    standard deviation of parameters where no earlier experiment gives one.
    """

    name: str
    model: Model
    names: tuple[str, ...]
    nuisance: tuple[str, ...]
    noise: Mapping[str, Noise]
    probability: float = 1.0
    earlier: tuple[Experiment, ...] = ()
    draws: Mapping[str, Array] = field(default_factory=dict)
    spread: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def values(self) -> Array:
        return np.array([self.model.parameters[name].value for name in self.names])

    @cached_property
    def bounds(self) -> Array:
        parameters = self.model.parameters
        return (
            np.array([[parameters[name].min, parameters[name].max] for name in self.names]).reshape(-1, 2).T
        )

    @cached_property
    def positive(self) -> Array:
        return (self.bounds[0] >= 0) & (self.values > 0)

    @property
    def shared(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.nuisance)

    def problem(self, experiments: Sequence[Experiment]) -> Problem:
        """For experiments whose series bring their sigmas, so that the noise gives only the correlation."""
        measured = {output for experiment in experiments for output in experiment.data}
        noise = {output: replace(self.noise.get(output, Noise()), sigma=None) for output in measured}
        named = [experiment.replace(name=str(i)) for i, experiment in enumerate(experiments, start=1)]
        return Problem(self.model, named, noise=noise, per_experiment=self.nuisance)

    def _earlier_information(self, wanted: Sequence[str]) -> Array:
        """On `wanted`, with every other unknown of the earlier experiments estimated too."""
        information = np.zeros((len(self.names),) * 2)
        if not self.earlier:
            return information
        problem = self.problem(self.earlier)
        matrix = problem.linearise(problem.start)
        weighting = unit_weighting(problem, matrix[:, 0])
        slopes = weighting.whiten(matrix[:, 1:] * scale_of(problem.start))
        columns = {name: j for name, j in problem.columns[0].items() if name in wanted}
        columns |= {name: problem.names.index(name) for name in wanted if name in problem.names}
        kept, others = slopes[:, list(columns.values())], np.delete(slopes, list(columns.values()), axis=1)
        if others.size:
            others = others / np.maximum(np.linalg.norm(others, axis=0), 1e-140)
            kept = kept - others @ np.linalg.lstsq(others, kept, rcond=1e-7)[0]
        places = [self.names.index(name) for name in columns]
        own = kept.T @ kept
        if places and (effects := list(timing_effects(problem, problem.start))):
            own = with_errors(own, kept.T @ weighting.whiten(np.column_stack(effects)))
        information[np.ix_(places, places)] = own
        return information

    @cached_property
    def information(self) -> Array:
        """Of the earlier experiments on the logarithms of `names`; zero for the nuisance."""
        return self._earlier_information(self.shared)

    def _capped(self, information: Array) -> Array:
        """A linearisation says nothing beyond a relative error of 100%."""
        eigenvalues, axes = np.linalg.eigh(information)
        return (axes * np.maximum(eigenvalues, 1.0)) @ axes.T

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance of the logarithms of `shared` before the new experiment."""
        if not self.earlier:
            return np.diag([self.spread.get(name, 1e-9) ** -2 for name in self.shared])
        places = [self.names.index(name) for name in self.shared]
        return self._capped(self.information[np.ix_(places, places)])

    def with_draws(self, count: int, spread: Mapping[str, Range], rng: np.random.Generator) -> Candidate:
        """Latin hypercube draws: from `spread`, else the earlier experiments, else the model's priors."""

        def levels() -> Array:
            return (rng.permutation(count) + 0.5) / count

        draws = {}
        if self.earlier and self.names:
            root = np.linalg.cholesky(np.linalg.inv(self._capped(self._earlier_information(self.names))))
            moves = ndtri(np.column_stack([levels() for _ in self.names])) @ root.T
            values = self.values
            moved = np.where(self.positive, values * np.exp(moves), values + scale_of(values) * moves)
            draws = dict(zip(self.names, moved.T, strict=True))
        for name, parameter in self.model.parameters.items():
            given, prior = spread.get(name), parameter.prior
            if given is not None and given.fixed:
                draws[name] = parameter.value * np.exp(math.sqrt(math.log1p(given.max**2)) * ndtri(levels()))  # type: ignore[operator]
            elif given is not None:
                # The ends themselves, where the worst case usually lies.
                draws[name] = _between(given.min, given.max, rng.permutation(count) / (count - 1), True)  # type: ignore[arg-type]
            elif prior is not None and name in self.names and name not in draws:
                if prior.mean is None or prior.sd is None:
                    if not math.isfinite(parameter.max - parameter.min):
                        raise InputError(f"The {prior.distribution} prior of {name} needs a min and a max.")
                    logarithmic = prior.distribution == "log-uniform"
                    draws[name] = _between(parameter.min, parameter.max, levels(), logarithmic)
                elif prior.distribution == "normal":
                    draws[name] = prior.mean + prior.sd * ndtri(levels())
                else:
                    variance = math.log1p((prior.sd / prior.mean) ** 2)
                    draws[name] = prior.mean * np.exp(math.sqrt(variance) * ndtri(levels()) - variance / 2)
        parameters = self.model.parameters
        inside = {name: np.clip(x, parameters[name].min, parameters[name].max) for name, x in draws.items()}
        return replace(self, draws=inside)


def unit_weighting(problem: Problem, prediction: Array) -> Weighting:
    """For a candidate's problem, in which the sizes of the errors are those that the series bring."""
    assert isinstance(problem.noise, Mapping)
    noise = {output: replace(n, sigma=1.0) for output, n in problem.noise.items() if isinstance(n, Noise)}
    return Weighting(problem, noise, prediction)


def _between(low: float, high: float, shares: Array, logarithmic: bool) -> Array:
    return low * (high / low) ** shares if logarithmic and low > 0 else low + (high - low) * shares


def as_measured(
    experiment: Experiment, outputs: Sequence[str], noise: Mapping[str, Noise], weights: Array | float = 1.0
) -> Experiment:
    """With a blank series for each output, which carries the standard deviation of its measurements."""
    times = experiment.times
    sigmas = {
        output: np.broadcast_to((noise[output].sigma or 1.0) / np.sqrt(weights), times.shape)
        for output in outputs
    }
    return experiment.replace(data={o: Series(times, np.zeros(times.size), s) for o, s in sigmas.items()})
