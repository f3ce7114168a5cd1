"""What a model predicts for many plans at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from respirokit.data.experiment import Experiment
from respirokit.identify.dose_timing import mistimed
from respirokit.model.model import Model
from respirokit.oed.plans import Layout, Plans
from respirokit.results import Array
from respirokit.simulate.simulator import Simulator

Values = Mapping[str, Array | float]

_FLOOR = 1e-3
# Plans with their own times are simulated together, on all their times, in groups of this many samples.
_SAMPLES_A_GROUP = 400


def _rows(simulator: Simulator, values: Values, size: int) -> Array:
    """The observation rows of `size` runs; one run serves where the values are single numbers."""
    parameters = np.repeat(simulator._defaults, size if any(map(np.ndim, values.values())) else 1, axis=0)
    for name, column in values.items():
        parameters[:, simulator._index[name]] = column
    rows = simulator._many(parameters)
    return rows if len(rows) == size else np.broadcast_to(rows, (size, *rows.shape[1:]))


class Predictor:
    """One model through one layout, with its derivatives by `names`. `late` moves doses, by their places."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        names: Sequence[str],
        rtol: float,
        late: Mapping[int, float] | None = None,
    ) -> None:
        self.template = mistimed(layout.template, late) if late else layout.template
        self.model, self.layout, self.names, self.rtol = layout.prepare(model), layout, tuple(names), rtol
        count, order = len(self.names), list(model.outputs)
        self._columns = [
            [k, *range(len(order) + k * count, len(order) + (k + 1) * count)]
            for k in map(order.index, layout.outputs)
        ]

    def _simulator(self, experiment: Experiment) -> Simulator:
        return Simulator(
            self.model, experiment, sensitivities=self.names, states=False, rtol=self.rtol, floor=_FLOOR
        )

    @cached_property
    def simulator(self) -> Simulator:
        return self._simulator(self.template)

    def predict(self, plans: Plans, values: Values) -> list[Array]:
        """By output, [plan, sample, the prediction and then its derivatives]; NaN where a run fails."""
        values = {**plans.settings, **values}
        if plans.times is None:
            rows = _rows(self.simulator, values, plans.size)
        else:
            rows = self._at_own_times(plans.times, values)
        return [rows] if len(self.model.outputs) == 1 else [rows[:, :, columns] for columns in self._columns]

    def _at_own_times(self, times: Array, values: Values) -> Array:
        size, count = times.shape
        varied = any(map(np.ndim, values.values()))
        group = max(_SAMPLES_A_GROUP // count, 1) if varied else size
        if size <= group:
            # With the end among the times, the integrator takes the same steps whatever the others are.
            together = np.append(times, [self.layout.end] if self.model.states else [])
            rows = _rows(self._simulator(self.template.replace(times=together)), values, size)
            rows = rows[np.arange(size)[:, None], np.arange(times.size).reshape(times.shape)]
            # A formula that is undefined at one plan's time must not fail the others.
            if size == 1 or self.model.states or not np.isnan(rows[:, 0, 0]).all():
                return rows
            group = (size + 1) // 2
        parts = [
            self._at_own_times(
                times[i : i + group],
                {name: x[i : i + group] if isinstance(x, np.ndarray) else x for name, x in values.items()},
            )
            for i in range(0, size, group)
        ]
        return np.concatenate(parts)


class Watcher:
    """The lowest and highest value of some quantities along the whole trajectory, seen at `count` times."""

    def __init__(self, model: Model, layout: Layout, names: Sequence[str], count: int) -> None:
        prepared, template = layout.prepare(model), layout.template
        content = prepared.to_dict()
        content["outputs"] |= {f"watched {name}": name for name in names if name not in prepared.outputs}
        order = list(content["outputs"])
        self._columns = [order.index(name if name in order else f"watched {name}") for name in names]
        self.times = np.linspace(template.start, layout.end, count)
        self.times = np.union1d(self.times, [d.time for d in template.doses if not isinstance(d.time, str)])
        watched = Model(content, model.source)
        self._simulator = Simulator(
            watched, template.replace(times=self.times), states=False, rtol=1e-6, floor=_FLOOR
        )

    def extremes(self, plans: Plans, values: Values) -> tuple[Array, Array]:
        """Each is [plan, quantity]."""
        rows = _rows(self._simulator, {**plans.settings, **values}, plans.size)[:, :, self._columns]
        if plans.ends is not None and plans.ends.min() < self.times[-1]:
            rows = np.where((self.times <= plans.ends[:, None])[:, :, None], rows, rows[:, :1])
        return rows.min(axis=1), rows.max(axis=1)
