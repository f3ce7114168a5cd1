"""A model and an experiment prepared once, then run for many parameter values."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment, Input
from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.results import Array
from respirokit.simulate.program import program
from respirokit.simulate.runners import Evaluator, Integrator
from respirokit.simulate.simulation import Batch, Simulation

DEFAULT_RTOL = 1e-8
DEFAULT_FLOOR = 1e-5
# Runs times samples below which starting threads costs more than it saves.
_LEAST_THREADED_WORK = 20_000


@suggesting
class Simulator:
    """Compiled code for one model and experiment.

    `sensitivities` is True (all estimated parameters) or names of parameters; a state's name stands for
    its initial value. Each step keeps the error of a quantity below rtol * (|value| + floor * its peak so
    far), so accuracy does not depend on units. `states=False` records the outputs alone, which is faster.
    """

    def __init__(
        self,
        model: Model | PathLike,
        experiment: Experiment | ArrayLike,
        *,
        sensitivities: bool | Sequence[str] = False,
        states: bool = True,
        rtol: float = DEFAULT_RTOL,
        floor: float = DEFAULT_FLOOR,
    ) -> None:
        self.model = model = load_model(model)
        self.experiment = experiment = (
            experiment if isinstance(experiment, Experiment) else Experiment(experiment)
        )
        if isinstance(sensitivities, bool):
            sensitivities = model.free if sensitivities else ()
        self.sensitivities = (sensitivities,) if isinstance(sensitivities, str) else tuple(sensitivities)
        self.states = states
        self._check(rtol, floor)
        self._tolerance = np.array([rtol, floor])
        self._index = {name: i for i, name in enumerate(model.parameters)}
        self._defaults = np.array([list((model.values | dict(experiment.values)).values())], dtype=float)
        self._kinds = [
            (dose.state, *(q if isinstance(q, str) else None for q in (dose.amount, dose.time)))
            for dose in experiment.doses
        ]
        kinds = sorted(set(self._kinds), key=str)
        self._program = program(model.equations(guarded=True), self.sensitivities, kinds, states)  # type: ignore[arg-type]
        self._shape = (experiment.times.size, self._program.observe.size)
        self._engine = Integrator(self) if model.states else Evaluator(self)

    def _check(self, rtol: float, floor: float) -> None:
        model, experiment = self.model, self.experiment
        model.require_parameters(name for name in self.sensitivities if name not in model.states)
        model.require_parameters(experiment.values)
        for name in experiment.inputs:
            if name not in model.inputs:
                raise unknown_name("input", name, model.inputs, model.name)
        if len(set(self.sensitivities)) < len(self.sensitivities):
            raise InputError("A name is repeated in sensitivities. List each once.")
        if not (1e-13 <= rtol <= 1e-2 and 0 < floor <= 1):
            raise InputError(
                f"rtol must be from 1e-13 to 0.01 and floor in (0, 1], not {rtol:g} and {floor:g}."
            )
        earliest = min(
            [experiment.times.min(), *(d.time for d in experiment.doses if not isinstance(d.time, str))]
        )
        if model.states and earliest < experiment.start:
            raise InputError(
                f"{experiment.name or 'The experiment'} has a sample or dose at t = {earliest:g}, before the "
                f"initial values hold (t = {experiment.start:g}). Remove it, or set an earlier start."
            )

    def run(self, values: Mapping[str, float] | None = None) -> Simulation:
        """One simulation, with `values` in place of the model's parameter values."""
        parameters = self._parameters(values)
        return Simulation(self, parameters[0], self._one(parameters))

    def rows(self, values: Mapping[str, float], dose_times: Mapping[int, float]) -> Array:
        """A row for each time: the recorded quantities, then the sensitivities of each in turn.

        `dose_times` moves doses, by their place in the experiment, whose times are plain numbers.
        """
        engine = self._engine
        moved = engine.with_dose_times(dose_times) if isinstance(engine, Integrator) else engine
        return self._one(self._parameters(values), moved)

    def _parameters(self, values: Mapping[str, float] | None) -> Array:
        parameters = self._defaults.copy()
        if values:
            row, index = parameters[0], self._index
            try:
                for name, value in values.items():
                    row[index[name]] = value
            except KeyError as error:
                raise unknown_name("parameter", error.args[0], index, self.model.name) from None
        return parameters

    def run_batch(self, values: Mapping[str, ArrayLike], *, threads: int | None = None) -> Batch:
        """One simulation per element of the arrays in `values`, in threads. A failed run gives NaN."""
        self.model.require_parameters(values)
        try:
            columns = np.broadcast_arrays(*(np.array(v, dtype=float, ndmin=1) for v in values.values()))
        except ValueError:
            columns = ()
        if not columns or columns[0].ndim != 1:
            raise InputError("A batch needs at least one parameter, and flat arrays of one length.")
        parameters = np.repeat(self._defaults, columns[0].size, axis=0)
        for name, column in zip(values, columns, strict=True):
            parameters[:, self._index[name]] = column
        return Batch(self, parameters, self._many(parameters, threads))

    def _one(self, parameters: Array, engine: Integrator | Evaluator | None = None) -> Array:
        """The observation rows for one row of all parameters."""
        out = np.empty((1, *self._shape))
        failures = (engine or self._engine).fill(parameters, out)
        if failures:
            raise SimulationError(f"{self.model.name} cannot be simulated: {failures[0]}. Check the values.")
        return self._engine.in_given_order(out)[0]

    def _many(self, parameters: Array, threads: int | None = None) -> Array:
        runs = parameters.shape[0]
        out = np.empty((runs, *self._shape))

        def fill(rows: slice) -> None:
            for run in self._engine.fill(parameters[rows], out[rows]):
                out[rows][run] = np.nan

        if threads is None:
            threads = _cores() if runs * self._shape[0] >= _LEAST_THREADED_WORK else 1
        if threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}.")
        if threads == 1 or runs < 2:
            fill(slice(None))
        else:
            # Several chunks a thread even out runs of unequal cost.
            chunk = -(-runs // (4 * threads))
            list(_pool(threads, os.getpid()).map(fill, [slice(i, i + chunk) for i in range(0, runs, chunk)]))
        return self._engine.in_given_order(out)

    def _inputs_at(self, times: Array) -> Array:
        """Rows of a time, the inputs' values and their slopes."""
        count = len(self.model.inputs)
        rows = np.zeros((times.size, 1 + 2 * count))
        rows[:, 0] = times
        for i, (name, default) in enumerate(self.model.inputs.items(), start=1):
            signal = self.experiment.inputs.get(name)
            rows[:, i], rows[:, count + i] = signal.at(times) if signal else (default.value, 0.0)
        return rows

    def _recording_states(self) -> "Simulator":
        return _rebuild(self.model, self.experiment, (), True, *self._tolerance)

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (self.model, self.experiment, self.sensitivities, self.states, *self._tolerance)


def _rebuild(
    model: Model, experiment: Experiment, wanted: tuple[str, ...], states: bool, rtol: float, floor: float
) -> Simulator:
    return Simulator(model, experiment, sensitivities=wanted, states=states, rtol=rtol, floor=floor)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept between batches; `process` is in the key because threads do not survive a fork."""
    return ThreadPoolExecutor(threads)


@suggesting
def simulate(
    model: Model | PathLike,
    experiment: Experiment | ArrayLike,
    values: Mapping[str, float] | None = None,
    *,
    inputs: PathLike | Mapping[str, float | Input] | None = None,
    warm_up: float = 0.0,
    sensitivities: bool | Sequence[str] = False,
    rtol: float = DEFAULT_RTOL,
) -> Simulation:
    """Simulate `model` at the given times or through an Experiment.

    `values` sets parameters, inputs and initial values. `inputs` is a table of those that vary, or signals by
    name. With `warm_up` the run starts from where that long a time at the default inputs leads. For many
    runs, build a Simulator once.
    """
    model = load_model(model)
    experiment = experiment if isinstance(experiment, Experiment) else Experiment(experiment)
    values = values or {}
    others = {name: value for name, value in values.items() if name not in model.parameters}
    model = model.with_values(others) if others else model
    parameters = {name: value for name, value in values.items() if name not in others}
    notes: list[str] = []
    if inputs is not None:
        from respirokit.simulate.inputs import InputTable, read_inputs

        signals = inputs if isinstance(inputs, Mapping) else read_inputs(model, inputs)
        experiment = experiment.replace(inputs={**experiment.inputs, **signals})
        if isinstance(signals, InputTable):
            notes += [*signals.warnings, *signals.gaps(experiment.start, experiment.times.max())]
    notes += [
        f"{name} is set, but follows its signal instead." for name in others if name in experiment.inputs
    ]
    end = experiment.times.max()
    late = [dose for dose in experiment.doses if not isinstance(dose.time, str) and dose.time > end]
    notes += [f"The dose of {dose.state} at {dose.time:g} comes after the last time." for dose in late]
    if warm_up:
        if not 0 < warm_up < np.inf:
            raise InputError(f"The warm-up must be a positive time, not {warm_up:g}.")
        before = Experiment([experiment.start], values=experiment.values, start=experiment.start - warm_up)
        model = Simulator(model, before, rtol=rtol).run(parameters).continued()
        if sensitivities:
            notes.append("The sensitivities take the state after the warm-up as given.")
    result = Simulator(model, experiment, sensitivities=sensitivities, rtol=rtol).run(parameters)
    return replace(result, notes=tuple(notes))
