"""What a user states about the sensors' noise, and how the data fill in the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from respirokit.observers.balances import listed
from respirokit.observers.observer import by_name
from respirokit.observers.persistence import sensor_noise
from respirokit.observers.sensor import SensorNoise, Sigma, for_each
from respirokit.observers.signals import Signals
from respirokit.results import show

# With noise this much larger than stated, a 95% band holds in only 80%.
_UNDERSTATED = 1.5


class StatedNoise:
    """A size comes from `sigma` or from a column NAME_sd. A correlation time of 0 states white noise."""

    def __init__(
        self,
        names: Sequence[str],
        sigma: Sigma | None,
        correlation_time: float | Mapping[str, float | None] | None,
        signals: Signals | None = None,
    ) -> None:
        given: dict[str, Any] = for_each(sigma, names)
        self.names, self._whole = names, {n: x for n, x in given.items() if isinstance(x, SensorNoise)}
        columns = [name for name in names if signals and signals.series[name].sigma is not None]
        self.sizes = {name: signals.noise(name) or 0.0 for name in columns if signals}
        self.sizes |= by_name(given | {name: x.sigma for name, x in self._whole.items()}, names, "sigma")
        self._times = by_name(for_each(correlation_time, names), names, "correlation_time")
        self.open = [n for n in names if n not in self._whole and not (n in self.sizes and n in self._times)]
        self.open = [name for name in self.open if self.sizes.get(name) != 0]
        self.known: dict[str, SensorNoise] = {}
        """Estimates that are better than a signal alone can give."""

    def applied(self, estimated: Mapping[str, SensorNoise]) -> dict[str, SensorNoise]:
        """The estimated noises, with whatever is stated in its place."""
        noises = {}
        for name in self.names:
            if name in estimated or name in self.sizes:
                noise = self._whole.get(name) or estimated.get(name) or SensorNoise(0.0)
                noise = replace(noise, sigma=self.sizes.get(name, noise.sigma))
                if name in self._times:
                    share = noise.white_share * (name in self._whole)
                    noise = SensorNoise(noise.sigma, self._times[name], share)
                noises[name] = noise
        return noises

    def completed(self, signals: Signals, over: float = 0.0) -> dict[str, SensorNoise]:
        """From each signal alone. One with too few samples and no stated size is left out."""
        found = {name: sensor_noise(signals.series[name], self.sizes.get(name), over) for name in self.names}
        return self.applied({name: noise for name, noise in found.items() if noise} | self.known)

    def idle(self, noises: Mapping[str, SensorNoise]) -> list[str]:
        names = [name for name in self._times if name not in noises or not noises[name].sigma]
        text = f"The correlation time of {listed(names)} has no effect without its noise. Give --sigma."
        return [text] * bool(names)

    def too_small(self, estimated: Mapping[str, SensorNoise]) -> list[str]:
        return [
            f"The noise of {name} is stated as {show(sigma, 3)}, but the data show "
            f"{show(estimated[name].sigma, 3)}, so the bands are too narrow. Raise sigma or leave it out."
            for name, sigma in self.sizes.items()
            if name in estimated and 0 < _UNDERSTATED * sigma < estimated[name].sigma
        ]
