"""One window as a Problem: the measurement's terms, with starting values and bounds from its outline."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from respirokit.data.experiment import Dose, Experiment
from respirokit.data.units import time_factor
from respirokit.identify.noise import usual_step
from respirokit.identify.problem import NoiseChoice, Problem
from respirokit.respirometry.curves.features import outline
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.fit import candidates as library
from respirokit.respirometry.fit.candidates import Candidate
from respirokit.respirometry.fit.measurement import DOSE, TERMS, measured_model
from respirokit.respirometry.read.trace import Mask, Trace, binned
from respirokit.results import Array

_COARSE_POINTS = 500
# Further back, a lag that began before the record could pass for growth.
_EARLIEST_DOSE = 0.06
# Unless the user asks for them, a longer lag or a larger drift (as a share of the range) is left to the
# kinetics, for the same reason. Sludge starts up within a few minutes.
_LONGEST_LAG_MINUTES, _LARGEST_DRIFT = 4.0, 0.25


@dataclass(frozen=True)
class Settings:
    """What the user knows or asks for. `doses` are those of this window."""

    noise: NoiseChoice = "auto"
    doses: Sequence[float] = ()
    biomass: float | None = None
    substrate: str = "cod"
    lag: bool | None = None
    probe_tau: float | None = None
    known: Mapping[str, float] = field(default_factory=dict)
    seed: int = 0
    drift: bool | None = None


class PulseSetup:
    """Time counts from the first dose, unless rows precede it: then from the first of those.

    Besides the measurement's TERMS, `terms` may hold "OUR_end" (a baseline under an exogenous rate) and
    "t_dose" (dose times are estimated).
    """

    def __init__(self, trace: Trace, window: Window, settings: Settings, times_given: bool) -> None:
        self.trace, self.window, self.settings, self.times_given = trace, window, settings, times_given
        first = window.onsets[0]
        self.origin = min(first.time, float(trace.time[window.rows][0]))
        self.time, self.values = trace.time[window.rows] - self.origin, trace.values[window.rows]
        self.spikes: Mask = trace.suspect[window.rows].copy()
        self.dose_times = [onset.time - self.origin for onset in window.onsets]
        self.output, self.step = "DO" if trace.kind == "do" else "OUR", usual_step(self.time)
        self.warnings: dict[str, list[str]] = {}
        lag = not first.sudden if settings.lag is None else settings.lag
        self.terms = {"lag"} if lag or "tau" in settings.known else set()
        if not all(onset.exact for onset in window.onsets) and (lag or trace.kind == "do"):
            self.terms.add("t_dose")
        # Holding a term's parameter asks for that term.
        self.terms |= settings.known.keys() & self.absent_terms() - {"t_dose"}
        if settings.drift or "drift" in settings.known:
            self.terms.add("drift")
        self._outline()

    def _outline(self) -> None:
        time, values = self.time[~self.spikes], self.values[~self.spikes]
        kind, kLa = self.trace.kind, self.settings.known.get("kLa")
        whole = outline(time - self.dose_times[0], values, kind, kLa)
        edges = [time - self.dose_times[0] for time in (*self.dose_times, math.inf)]
        areas = np.diff(np.interp(edges, whole.time, np.cumsum(whole.our * np.gradient(whole.time))))
        doses = np.array(self.settings.doses or np.maximum(areas, 0.01 * whole.BOD))
        self.sizes, self.features = doses / doses[0], whole
        if len(self.dose_times) > 1:
            own = whole.time < edges[1]
            total = whole.BOD / self.sizes.sum()
            duration = min(edges[1], 1.5 * total / whole.peak + 2 * self.window.onsets[0].rise)
            self.features = replace(whole, BOD=total, duration=duration, our=np.where(own, whole.our, 0.0))

    def _measurement_parameters(self) -> dict[str, dict[str, Any]]:
        f, span, reach = self.features, float(self.time[-1]), float(np.ptp(self.values))

        def around(value: float, distance: float) -> dict[str, Any]:
            return {"value": value, "min": value - distance, "max": value + distance}

        rise = self.window.onsets[0].rise * (0.15 if self.output == "DO" else 1.2)
        longest = min(f.duration, 1.5 * f.BOD / f.peak)
        if not self.settings.lag:
            usual = _LONGEST_LAG_MINUTES * time_factor("min", self.trace.time_unit)
            longest = min(longest, max(usual, 0.3 * f.BOD / f.peak))
        longest = max(longest, 2 * self.step)
        table = {
            "tau": {"value": min(max(rise, self.step), longest / 2), "min": self.step / 20, "max": longest},
            "kLa": {"value": f.kLa, "min": f.kLa / 100, "max": f.kLa * 100},
            "DO_eq": around(f.baseline, 2 * reach),
            "DO_0": around(float(np.median(self.values[:3])), 2 * reach),
            "OUR_end": around(f.baseline, reach),
            "drift": around(0.0, (2 if self.settings.drift else _LARGEST_DRIFT) * reach / span),
        }
        unit = self.trace.time_unit
        for i, (time, onset) in enumerate(zip(self.dose_times, self.window.onsets, strict=True)):
            suffix = f"_{i + 1}" if i else ""
            if "t_dose" in self.terms:
                room = max(onset.rise, 2 * self.step)
                low = max(time - room, -_EARLIEST_DOSE * f.duration)
                table[f"t_dose{suffix}"] = {"value": time, "min": low, "max": time + room, "unit": unit}
            if i and not self.settings.doses:
                size = float(self.sizes[i])
                table[f"size{suffix}"] = {"value": size, "min": size / 100, "max": size * 100}
        return table

    def problem(self, candidate: Candidate, coarse: bool) -> Problem:
        settings, kinetic = self.settings, candidate.model
        changes: dict[str, dict[str, Any]] = {}
        if candidate.from_book:
            for name in kinetic.parameters:
                low, high = library.bounds(name, self.features)
                changes[name] = {"value": math.sqrt(low * high), "min": low, "max": high}
        else:
            dose = settings.doses[0] if settings.doses else None
            kinetic, self.warnings[candidate.name] = library.scaled_to_pulse(
                kinetic, self.features, dose, settings.biomass
            )
        kind = "our" if "OUR_end" in self.terms else self.trace.kind
        model = measured_model(kinetic, kind, terms=self.terms & set(TERMS), probe_tau=settings.probe_tau)
        own = self._measurement_parameters()
        added = set(model.parameters) - set(kinetic.parameters)
        changes |= {
            name: keys for name, keys in own.items() if name in added or name.startswith(("t_dose", "size"))
        }
        for name, value in settings.known.items():
            if name in model.parameters:
                changes[name] = {"value": value, "min": -math.inf, "max": math.inf, "fixed": True}
        doses = []
        for i, (dosed, size) in enumerate(zip(self.dose_times, self.sizes.tolist(), strict=True)):
            suffix = f"_{i + 1}" if i else ""
            amount = f"size{suffix}" if f"size{suffix}" in own else size
            when = (f"t_dose{suffix}",) if "t_dose" in own else (dosed, self.window.onsets[i].time_sd)
            doses.append(Dose(DOSE, amount, *when))
        time, values = self.time[~self.spikes], self.values[~self.spikes]
        if coarse:
            time, values = binned(time, values, _COARSE_POINTS * len(doses))
        start = min(own["t_dose"]["min"], 0.0) if "t_dose" in own else 0.0
        experiment = Experiment(time, data={self.output: values}, doses=doses, start=start)
        return Problem(model.with_parameters(changes), experiment, noise=settings.noise)

    def absent_terms(self) -> set[str]:
        terms = {"drift"} if self.settings.drift is None else set()
        if self.output == "DO":
            terms.add("DO_0")
        if self.trace.kind == "our-ex":
            terms.add("OUR_end")
        if not self.times_given and ("lag" in self.terms or self.output == "DO"):
            terms.add("t_dose")
        return terms - self.terms


def clipped(problem: Problem, values: Mapping[str, float]) -> Array:
    x = np.array([values.get(name, start) for name, start in zip(problem.names, problem.start, strict=True)])
    return np.clip(x, problem.lower, problem.upper)
