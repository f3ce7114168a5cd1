"""One experiment ready to carry out, and many variants of one as arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from respirokit.data.experiment import Dose, Experiment
from respirokit.model.model import Model
from respirokit.results import Array


@dataclass(frozen=True, eq=False)
class Plans:
    """`size` variants, a row each. `settings` are values of the parameters that stand for design choices.

    `times` replace the template's. `weights` count the samples at each time, and `measured` marks outputs.
    `excess` says by how much, as a share, each limit is broken.
    """

    size: int
    settings: Mapping[str, Array] = field(default_factory=dict)
    times: Array | None = None
    weights: Array | None = None
    measured: Array | None = None
    ends: Array | None = None
    excess: Mapping[str, Array] = field(default_factory=dict)

    def take(self, rows: NDArray[np.intp]) -> Plans:
        arrays = (self.times, self.weights, self.measured, self.ends)
        times, weights, measured, ends = (None if array is None else array[rows] for array in arrays)
        settings = {name: column[rows] for name, column in self.settings.items()}
        return Plans(rows.size, settings, times, weights, measured, ends)


class Layout(Protocol):
    """How Plans are simulated: through `template`, on a model that has their settings as parameters."""

    @property
    def template(self) -> Experiment: ...

    @property
    def outputs(self) -> tuple[str, ...]: ...

    @property
    def end(self) -> float: ...

    @property
    def stride(self) -> int:
        """How many real samples each of the template's stands for."""

    @property
    def time_sds(self) -> Sequence[float]:
        """Of the times of the template's first doses."""

    def prepare(self, model: Model) -> Model: ...


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment with the outputs to measure.

    `shares` spread an `effort`, counted in samples, unevenly over its times. `unused` doses came out as zero.
    """

    template: Experiment
    outputs: tuple[str, ...]
    end: float
    shares: Array | None = None
    effort: int = 0
    unused: tuple[Dose, ...] = ()
    stride: ClassVar[int] = 1

    def prepare(self, model: Model) -> Model:
        return model

    @property
    def time_sds(self) -> list[float]:
        return [dose.time_sd for dose in self.template.doses]

    @property
    def weights(self) -> Array:
        """The samples at each time."""
        return np.ones(self.template.times.size) if self.shares is None else self.shares * self.effort

    def as_plans(self) -> Plans:
        settings = {name: np.array([value]) for name, value in self.template.values.items()}
        return Plans(1, settings, weights=None if self.shares is None else self.weights[None])

    def to_dict(self) -> dict[str, Any]:
        experiment = self.template
        return {
            "sampling_times": experiment.times,
            **({} if self.shares is None else {"sampling_weights": self.shares}),
            "start": experiment.start,
            "duration": self.end - min(experiment.start, experiment.times[0]),
            "outputs": self.outputs,
            "initial_values": dict(experiment.values),
            "feeds": {
                name: {"times": signal.times, "levels": signal.values}
                for name, signal in experiment.inputs.items()
            },
        }
