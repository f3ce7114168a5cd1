"""A Problem joins a model, measured experiments and a noise model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from respirokit.data.experiment import Experiment, Series
from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.files import PathLike
from respirokit.identify.noise import Noise
from respirokit.keywords import suggesting
from respirokit.model.format import Parameter
from respirokit.model.model import Model, load_model
from respirokit.results import Array
from respirokit.simulate.simulator import Simulator

NoiseChoice = str | Noise | Mapping[str, str | Noise]

FIT_RTOL = 1e-7
FIT_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Block:
    """One output of one experiment, sorted by time: its `rows` in the problem's stacked vectors."""

    experiment: int
    output: str
    rows: slice
    times: Array
    sigma: Array | None
    samples: NDArray[np.intp]


@suggesting
class Problem:
    """What to estimate from which measurements.

    The model's parameters that are not fixed are shared by all experiments, except those in
    `per_experiment`, which become K[name of the experiment], and those that an experiment's `values` set.
    `noise` is "auto", "white", "proportional", "ar1", "ar2", ..., "oscillation" or a Noise, for all outputs
    or by output. `sigma` gives known standard deviations. `validation` experiments are scored, not fitted.

    The estimators see the unknowns as a vector x in the order of `names`, and all measurements as the
    vector `observed`.
    """

    def __init__(
        self,
        model: Model | PathLike,
        experiments: Experiment | Sequence[Experiment],
        *,
        noise: NoiseChoice = "auto",
        sigma: float | Mapping[str, float] | None = None,
        per_experiment: Sequence[str] = (),
        validation: Experiment | Sequence[Experiment] = (),
        rtol: float = FIT_RTOL,
    ) -> None:
        self.model = load_model(model)
        self.experiments, self.validation = _as_tuple(experiments), _as_tuple(validation)
        self.noise, self.sigma, self.rtol = noise, sigma, rtol
        self.per_experiment = (per_experiment,) if isinstance(per_experiment, str) else tuple(per_experiment)
        self._check()
        names = [experiment.name for experiment in self.experiments]
        distinct = all(names) and len(set(names)) == len(names)
        self.labels = tuple(names if distinct else map(str, range(1, len(names) + 1)))
        self._lay_out_unknowns()
        self._lay_out_measurements()

    def _check(self) -> None:
        if not self.experiments:
            raise InputError("A problem needs at least one experiment.")
        for name in self.per_experiment:
            if name not in self.model.free:
                raise unknown_name("estimated parameter", name, self.model.free, "per_experiment")
        by_output = [table for table in (self.noise, self.sigma) if isinstance(table, Mapping)]
        for table in (*by_output, *(experiment.data for experiment in (*self.experiments, *self.validation))):
            for output in table:
                if output not in self.model.outputs:
                    raise unknown_name("output", output, self.model.outputs, self.model.name)
        for experiment in (*self.experiments, *self.validation):
            if not any(series.values.size for series in experiment.data.values()):
                raise InputError(
                    f"{experiment.name or 'An experiment'} has no measurements. Pass it data=..."
                )

    def _lay_out_unknowns(self) -> None:
        self.unknowns: dict[str, Parameter] = {}
        # For each experiment, the model's parameter -> its position in x.
        self.columns: list[dict[str, int]] = [{} for _ in self.experiments]
        for name in self.model.free:
            for label, experiment, columns in zip(self.labels, self.experiments, self.columns, strict=True):
                if name not in experiment.values:
                    unknown = f"{name}[{label}]" if name in self.per_experiment else name
                    self.unknowns.setdefault(unknown, self.model.parameters[name])
                    columns[name] = len(self.unknowns) - 1
        self.names = tuple(self.unknowns)
        self.start = np.array([p.value for p in self.unknowns.values()])
        self.lower = np.array([p.min for p in self.unknowns.values()])
        self.upper = np.array([p.max for p in self.unknowns.values()])

    def _lay_out_measurements(self) -> None:
        blocks, observed, count = [], [], 0
        self._sampled: list[Experiment] = []
        for i, experiment in enumerate(self.experiments):
            measured = {name: series for name, series in experiment.data.items() if series.values.size}
            aligned = all(_is_on(series, experiment.times) for series in measured.values())
            if not aligned:
                times = np.unique(np.concatenate([series.times for series in measured.values()]))
                experiment = experiment.replace(times=times)
            self._sampled.append(experiment)
            for output, series in measured.items():
                order = np.argsort(series.times, kind="stable")
                samples = np.flatnonzero(series.kept) if aligned else np.searchsorted(times, series.times)
                sigma = self._known_sigma(output, series)
                rows = slice(count, count + order.size)
                sorted_sigma = None if sigma is None else sigma[order]
                blocks.append(Block(i, output, rows, series.times[order], sorted_sigma, samples[order]))
                observed.append(series.values[order])
                count = rows.stop
        self.blocks, self.observed = tuple(blocks), np.concatenate(observed)
        self.outputs = tuple(dict.fromkeys(block.output for block in blocks))
        for output in self.outputs:
            if len({block.sigma is None for block in blocks if block.output == output}) > 1:
                raise InputError(
                    f"sigma of {output} is given in some experiments only. Give it in all or none."
                )

    def _known_sigma(self, output: str, series: Series) -> Array | None:
        given = self.sigma.get(output) if isinstance(self.sigma, Mapping) else self.sigma
        if given is not None and not 0 < given < math.inf:
            raise InputError(f"sigma of {output} must be a positive number, not {given}.")
        return series.sigma if given is None else np.full(series.values.size, float(given))

    @property
    def incidental(self) -> tuple[str, ...]:
        """Unknowns that have to be estimated but interest no one. Tables and warnings leave them out."""
        return ()

    @property
    def unprofiled(self) -> tuple[str, ...]:
        """Unknowns whose profile would cost more than its interval is worth."""
        return self.incidental

    def _simulators(self, jacobian: bool) -> list[Simulator]:
        return [
            Simulator(
                self.model, experiment, sensitivities=list(columns) if jacobian else (), states=False,
                rtol=self.rtol, floor=FIT_FLOOR,
            )
            for experiment, columns in zip(self._sampled, self.columns, strict=True)
        ]  # fmt: skip

    @cached_property
    def _plain(self) -> list[Simulator]:
        return self._simulators(jacobian=False)

    @cached_property
    def _differentiated(self) -> list[Simulator]:
        return self._simulators(jacobian=True)

    @cached_property
    def _places(self) -> list[tuple[NDArray[np.intp], NDArray[np.intp], list[tuple[Block, int]]]]:
        """Per experiment: where its unknowns sit among the model's parameters and in x, and its blocks."""
        parameters, outputs = list(self.model.parameters), list(self.model.outputs)
        return [
            (
                np.array([parameters.index(name) for name in columns], dtype=np.intp),
                np.array(list(columns.values()), dtype=np.intp),
                [(block, outputs.index(block.output)) for block in self.blocks if block.experiment == i],
            )
            for i, columns in enumerate(self.columns)
        ]

    def linearise(self, x: Array) -> Array:
        """The prediction at x in column 0, then its derivative by each unknown."""
        result = np.zeros((self.observed.size, 1 + x.size))
        outputs = len(self.model.outputs)
        for simulator, (slots, columns, blocks) in zip(self._differentiated, self._places, strict=True):
            parameters = simulator._defaults.copy()
            parameters[0, slots] = x[columns]
            rows = simulator._one(parameters)
            for block, k in blocks:
                taken = rows.take(block.samples, axis=0)
                first = outputs + k * columns.size
                result[block.rows, 0] = taken[:, k]
                target = slice(1, None) if columns.size == x.size else 1 + columns
                result[block.rows, target] = taken[:, first : first + columns.size]
        return result

    def predict(self, x: Array, threads: int | None = None) -> Array:
        """The prediction at x. For a matrix with one x a row, a row each, of NaN where the run failed."""
        many = np.atleast_2d(x)
        result = np.empty((many.shape[0], self.observed.size))
        for simulator, (slots, columns, blocks) in zip(self._plain, self._places, strict=True):
            parameters = np.repeat(simulator._defaults, many.shape[0], axis=0)
            parameters[:, slots] = many[:, columns]
            rows = simulator._many(parameters, threads) if x.ndim == 2 else simulator._one(parameters)[None]
            for block, k in blocks:
                result[:, block.rows] = rows[:, block.samples, k]
        return result if x.ndim == 2 else result[0]

    def _predicted_in_turn(self, points: Array) -> Array:
        """For a subclass that predicts one x at a time."""
        result = np.full((len(points), self.observed.size), np.nan)
        for row, point in zip(result, points, strict=True):
            with suppress(SimulationError):
                row[:] = self.predict(point)
        return result

    def vector(self, values: Mapping[str, float]) -> Array:
        """x with the named values, and the model's own for the rest. K stands for every K[...]."""
        x = self.start.copy()
        # K[name] comes last, so that K does not overwrite it.
        for name, value in sorted(values.items(), key=lambda item: item[0] in self.unknowns):
            if name in self.unknowns:
                x[self.names.index(name)] = value
            elif name in self.per_experiment:
                x[[columns[name] for columns in self.columns if name in columns]] = value
            else:
                raise unknown_name("estimated parameter", name, self.names, self.model.name)
        for name, value, low, high in zip(self.names, x, self.lower, self.upper, strict=True):
            if not (low <= value <= high and math.isfinite(value)):
                raise InputError(f"{name} = {value:g} is outside its bounds, {low:g} to {high:g}.")
        return x

    def label(self, block: Block) -> str:
        return (
            block.output
            if len(self.experiments) == 1
            else f"{block.output} [{self.labels[block.experiment]}]"
        )

    def _arguments(self) -> dict[str, Any]:
        keys = ("model", "experiments", "noise", "sigma", "per_experiment", "validation", "rtol")
        return {key: getattr(self, key) for key in keys}

    def replace(self, **changes: Any) -> Problem:
        """A copy with some of the constructor's arguments changed."""
        return Problem(**(self._arguments() | changes))

    def with_observed(self, observed: Array) -> Problem:
        """The same problem on other measured values, stacked as in `observed`."""
        experiments = []
        for i, experiment in enumerate(self.experiments):
            data = dict(experiment.data)
            for block in (block for block in self.blocks if block.experiment == i):
                series = data[block.output]
                values = np.empty(block.times.size)
                values[np.argsort(series.times, kind="stable")] = observed[block.rows]
                data[block.output] = series.with_values(values)
            experiments.append(experiment.replace(data=data))
        return self.replace(experiments=experiments)

    def within(self, start: float, end: float) -> Problem:
        """With only the measurements from `start` to `end`."""
        experiments = []
        for label, experiment in zip(self.labels, self.experiments, strict=True):
            data = {k: s.where((s.times >= start) & (s.times <= end)) for k, s in experiment.data.items()}
            if not any(series.values.size for series in data.values()):
                raise InputError(
                    f"The window {start:g} to {end:g} holds no data of experiment {label}, which runs from "
                    f"{experiment.times.min():g} to {experiment.times.max():g}. Use the data's time unit."
                )
            experiments.append(experiment.replace(data=data))
        return self.replace(experiments=experiments)

    def split(self, at: float) -> Problem:
        """Calibrate on the measurements up to the time `at`, and validate on the later ones."""

        def part(experiment: Experiment, late: bool) -> Experiment:
            return experiment.replace(
                data={k: s.where((s.times > at) == late) for k, s in experiment.data.items()}
            )

        times = np.concatenate([block.times for block in self.blocks])
        if not times.min() <= at < times.max():
            raise InputError(f"The split at {at:g} is outside the data, {times.min():g} to {times.max():g}.")
        later = [
            part(experiment, True).replace(name=label)
            for experiment, label in zip(self.experiments, self.labels, strict=True)
        ]
        later = [e for e in later if any(series.values.size for series in e.data.values())]
        earlier = [part(experiment, False) for experiment in self.experiments]
        return self.replace(experiments=earlier, validation=[*self.validation, *later])

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Problem.__init__(self, **arguments)

    def __repr__(self) -> str:
        return (
            f"<Problem: {', '.join(self.names)} of {self.model.name} from {self.observed.size} measurements>"
        )


def _is_on(series: Series, times: Array) -> bool:
    return series.kept.size == times.size and np.array_equal(times[series.kept], series.times)


def _as_tuple(experiments: Experiment | Sequence[Experiment]) -> tuple[Experiment, ...]:
    found = (experiments,) if isinstance(experiments, Experiment) else tuple(experiments)
    if not all(isinstance(experiment, Experiment) for experiment in found):
        raise InputError(
            "Expected an Experiment or a list of them, as in Experiment(times, data={'y': values})."
        )
    return found
