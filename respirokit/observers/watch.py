"""The checks of a whole table, made again and again on the latest rows of a stream."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from respirokit.data.experiment import Series
from respirokit.observers.extended import ExtendedObserver
from respirokit.observers.kinetics import MOST_ROWS, KineticsTest
from respirokit.observers.observer import Observer, Reading
from respirokit.observers.persistence import sensor_noise
from respirokit.observers.scatter import usual_step
from respirokit.observers.sensor import SensorNoise
from respirokit.results import show

_FIRST_LOOK = 100
# Noise that lasts one step averages out 1.5 times more slowly than white noise: a 95% band holds in 82%.
_LASTING_STEPS = 1.0


class Watch:
    """Looks whenever the rows have doubled, and later whenever its window has been renewed.

    The noise is checked for the measurements that are `assumed_white`.
    """

    def __init__(self, observer: Observer, assumed_white: Collection[str]) -> None:
        self._observer, self._white, self._test = observer, set(assumed_white), None
        if isinstance(observer, ExtendedObserver):
            self._test = KineticsTest(observer, observer.sigma, observer.settings.get("process noise", {}))
        self._window = max(self._test.rows, _FIRST_LOOK) if self._test else MOST_ROWS
        self._rows: deque[list[float]] = deque(maxlen=self._window)
        self._count, self._looked, self._contradicted = 0, 0, False

    def add(self, values: Mapping[str, float], found: Reading) -> list[str]:
        """Take a row, and return any new warnings."""
        estimates = [found[name] for name in self._test.names] if self._test else []
        self._rows.append(
            [found.time, *(values.get(n, math.nan) for n in self._observer._columns), *estimates]
        )
        self._count += 1
        due = self._looked + min(max(self._looked, _FIRST_LOOK), self._window)
        return self.look() if self._count >= due else []

    def look(self) -> list[str]:
        if self._count == self._looked:
            return []
        observer, rows, self._looked = self._observer, np.array(self._rows), self._count
        times, (raw, path) = rows[:, 0], np.hsplit(rows[:, 1:], [len(observer._columns)])
        series = {name: Series(times, raw[:, observer._columns[name]]) for name in self._white}
        texts, noises = list[str](), dict[str, SensorNoise]()
        if self._test:
            check = self._test.check(times, raw, path, from_start=self._count <= self._window)
            if check.evidence is not None:
                # Each window is a further chance of a false alarm.
                check = replace(
                    check, evidence=check.evidence - math.log10(math.ceil(self._count / self._window))
                )
                texts += [] if self._contradicted else check.warnings()
                self._contradicted = check.contradicted
            noises |= {} if check.disturbed else check.noise
        for name, own in series.items():
            noise = noises.get(name) if self._test else sensor_noise(own)
            if noise and noise.correlation_time * (1 - noise.white_share) > _LASTING_STEPS * usual_step(
                own.times
            ):
                self._white.remove(name)
                texts.append(
                    f"The noise of {name} seems to persist from sample to sample, so the bands are too "
                    f"narrow. Start again with --sigma {name}={show(noise.sigma, 2)} --correlation-time "
                    f"{name}={show(noise.correlation_time, 2)}."
                )
        return texts
