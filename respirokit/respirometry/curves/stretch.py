"""The rows that are fitted together, with all that is known of them before a model is."""

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.features import Features
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.curves.switching import Switching
from respirokit.respirometry.read.trace import Trace
from respirokit.results import Array, Mask


class Stretch:
    """`time` counts from the first dose, unless rows precede it: then from the first of those.

    `terms` are what the measurement adds to the kinetics. `blanks` has a row for each blank: how far it
    lies from the mean of the blanks, which is already taken off `values`.
    """

    features: Features

    def __init__(self, trace: Trace, window: Window, bench: Bench, blanks: Array | None = None) -> None:
        self.trace, self.window, self.bench = trace, window, bench
        self.origin = min([float(trace.time[window.rows][0]), *(onset.time for onset in window.onsets[:1])])
        self.time, self.values = trace.time[window.rows] - self.origin, trace.values[window.rows]
        self.spikes: Mask = trace.suspect[window.rows].copy()
        self.blanks = np.empty((0, self.time.size)) if blanks is None else blanks[:, window.rows]
        self.dose_times = [onset.time - self.origin for onset in window.onsets]
        self.step, self.span = usual_step(self.time), float(self.time[-1])
        self.switching = Switching()
        self.terms: set[str] = set()

    @property
    def first_dose(self) -> float:
        return self.dose_times[0] if self.dose_times else 0.0

    @property
    def opens_at_rest(self) -> bool:
        """Whether the vessel was logged before anything was added."""
        return bool(np.sum(self.time < self.first_dose) > 2)

    def clean(self) -> tuple[Array, Array]:
        """Time since the first dose and the values, without the spikes."""
        return self.time[~self.spikes] - self.first_dose, self.values[~self.spikes]
