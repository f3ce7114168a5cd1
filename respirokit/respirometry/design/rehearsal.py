"""A fitted test run again in simulation, with another sample share, dose, duration or aeration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import symengine as se

from respirokit.data.experiment import Dose, Experiment, Input
from respirokit.identify.noise import usual_step
from respirokit.model.expressions import names_in, substituted
from respirokit.model.model import Model
from respirokit.respirometry.bench import durations
from respirokit.respirometry.fit.setup import GIVEN
from respirokit.respirometry.instruments.equations import DOSE, OXYGEN, SHARE, UPTAKE
from respirokit.respirometry.instruments.switched import AIR, AIR_AT_START
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import Array
from respirokit.simulate.simulator import simulate

_SLUDGE = "sludge_"
_EQUATIONS = ("states", "definitions", "derivatives", "processes", "doses", "outputs")
# A vessel that was aerated until the log begins lies this far below saturation, in mg/L.
_BELOW_SATURATION = 0.7
# A fall by this many mg/L shows the endogenous rate, and leaves oxygen for a sample to dilute.
_FALL_AT_REST = 1.5


@dataclass(frozen=True)
class Limits:
    """The air comes on at the `low` DO and goes off at the `high` one."""

    low: float
    high: float


@dataclass(frozen=True)
class Timer:
    """In each `period`, the air is on for the last `spell`."""

    period: float
    spell: float


@dataclass(frozen=True)
class Choice:
    """`amount` is the sample or dose as a multiple of the earlier one."""

    amount: float
    duration: float
    aeration: Limits | Timer | None


@dataclass(frozen=True, eq=False)
class Rehearsed:
    """`left` is the exogenous rate at the end, as a share of its peak."""

    experiment: Experiment
    lowest_do: float
    left: float


class Rehearsal:
    """`model` has the fitted values, the sample's share as a parameter, and the air as an input."""

    def __init__(self, entry: Respirogram) -> None:
        fit = entry.fit
        self.share: float | None = entry.bench.get("sample_share")
        self.times = fit.problem.blocks[0].times
        self.interval, self.duration = usual_step(self.times), float(self.times[-1])
        done = fit.problem.experiments[0]
        # Of the schedule, such as the time of the dose: a new experiment knows its own.
        self.timings = {
            n for d in done.doses for q in (d.time, d.amount) if isinstance(q, str) for n in names_in(q)
        }
        self.dose_time = max(entry.start - entry.origin, 0.0) if entry.dose_times else None
        self.delay = fit.model.values.get(entry.candidates[entry.verdict.best].delay or "", 0.0)
        self.is_switched, self.has_oxygen = AIR in fit.model.states, OXYGEN in fit.model.states
        self.is_airless = self.has_oxygen and "kLa" not in fit.model.parameters
        self.aeration = self._earlier_aeration(entry) if self.is_switched else None
        if self.is_switched and self.dose_time:
            self.dose_time = min(self.dose_time, _FALL_AT_REST / max(fit.model.values["OUR_end"], 1e-300))
        if self.dose_time:
            minute = durations(entry.time_unit)["minute"]
            self.dose_time = minute * math.ceil(self.dose_time / minute)
        self.model = self._model(entry)

    def _earlier_aeration(self, entry: Respirogram) -> Limits | Timer:
        values = entry.fit.model.values
        if "t_cycle" in values:
            first = values["t_air_2"] - values["t_air_1"]
            return Timer(values["t_cycle"], values["t_cycle"] - first if values[AIR_AT_START] else first)
        return Limits(*np.quantile(entry.fit.fitted, [0.03, 0.97]).tolist())

    def _model(self, entry: Respirogram) -> Model:
        content, table = entry.fit.model.to_dict(), entry.candidates[entry.verdict.best]
        parameters = content["parameters"]
        if self.share and self.share < 1:
            diluted = parameters.keys() & {*table.of_sludge, "OUR_end", GIVEN + "biomass"}
            for key in content.keys() & set(_EQUATIONS):
                content[key] = _rewritten(content[key], {name: f"{name} * {_SLUDGE}" for name in diluted})
            parameters[SHARE] = {"value": self.share, "fixed": True}
            content["definitions"][_SLUDGE] = f"(1 - {SHARE}) / {1 - self.share!r}"
        if self.is_switched:
            del content["states"][AIR], content["derivatives"][AIR]
            content["inputs"] = {AIR: {"value": 0.0, "description": "1 while the air is on"}}
            for name in parameters.keys() & {"DO_0", "DO_shown_0"}:
                parameters[name] = {
                    "value": parameters["DO_sat"]["value"] - _BELOW_SATURATION,
                    "unit": "mg O2/L",
                }
        for name in self.timings:
            parameters[name]["fixed"] = True
        return Model(content, entry.fit.model.source)

    def run(self, choice: Choice, lowest_do: float) -> Rehearsed:
        """A vessel without air is logged only until its DO reaches `lowest_do`."""
        times = np.arange(self.times[0], choice.duration * (1 + 1e-9), self.interval)
        doses = [] if self.dose_time is None else [Dose(DOSE, choice.amount, self.dose_time + self.delay)]
        values = {SHARE: choice.amount * self.share} if self.share and self.share < 1 else {}
        experiment = Experiment(times, doses=doses, values=values, start=0.0)
        if choice.aeration:
            experiment = experiment.replace(inputs={AIR: self._air(experiment, choice.aeration)})
        watched = {"uptake": UPTAKE} | ({"oxygen": OXYGEN} if self.has_oxygen else {})
        paths = self._simulated(experiment, watched)
        oxygen = paths.get("oxygen", np.full(times.size, math.inf))
        kept = (
            np.minimum.accumulate(oxygen) >= lowest_do if self.is_airless else np.ones(times.size, dtype=bool)
        )
        if kept.sum() < 2:
            return Rehearsed(experiment, -math.inf, 1.0)
        left = paths["uptake"][kept][-1] / max(paths["uptake"].max(), 1e-300)
        return Rehearsed(experiment.replace(times=times[kept]), float(oxygen[kept].min()), float(left))

    def _simulated(self, experiment: Experiment, outputs: Mapping[str, str]) -> Mapping[str, Array]:
        return simulate(Model(self.model.to_dict() | {"outputs": outputs}), experiment, rtol=1e-5).outputs

    def _air(self, experiment: Experiment, aeration: Limits | Timer) -> Input:
        if isinstance(aeration, Timer):
            ends = np.arange(1, math.ceil(experiment.times[-1] / aeration.period) + 1) * aeration.period
            switches = np.column_stack([ends - aeration.spell, ends]).ravel().tolist()
        else:
            switches = self._between(experiment, aeration)
        times = [0.0, *(time for time in switches if time < experiment.times[-1])]
        return Input(times, np.arange(len(times)) % 2, "step")

    def _between(self, experiment: Experiment, limits: Limits) -> list[float]:
        """The controller acts on the probe's reading. The uptake needs simulating once: it ignores DO."""
        time, values = experiment.times, self.model.values | dict(experiment.values)
        change = self._simulated(experiment, {"change": self.model.to_dict()["derivatives"][OXYGEN]})[
            "change"
        ]
        kLa, saturation, lag = values["kLa"], values["DO_sat"], values.get("tau_probe", 0.0)
        filled, followed = (
            -math.expm1(-kLa * self.interval),
            -math.expm1(-self.interval / lag) if lag else 1.0,
        )
        poured = int(np.searchsorted(time, self.dose_time or 0.0))
        level = reading = values["DO_0"]
        switches: list[float] = []
        for i, (now, rate) in enumerate(zip(time.tolist(), change.tolist(), strict=True)):
            level = self._diluted(level, values, experiment) if i == poured else level
            air = len(switches) % 2
            level += filled * (saturation + rate / kLa - level) if air else rate * self.interval
            reading += followed * (level - reading)
            if reading >= limits.high if air else reading <= limits.low:
                switches.append(now + self.interval)
        return switches

    def _diluted(self, level: float, values: Mapping[str, float], experiment: Experiment) -> float:
        after = self.model.equations().doses.get(DOSE, {}).get(OXYGEN)
        if after is None or not experiment.doses:
            return level
        known = {**values, OXYGEN: level, "amount": experiment.doses[0].amount}
        return float(after.subs({se.Symbol(name): value for name, value in known.items()}))

    def repeat(self) -> Choice:
        return Choice(1.0, self.duration, self.aeration)

    def with_share(self, share: float) -> Choice:
        return replace(self.repeat(), amount=share / (self.share or share))


def _rewritten(table: Any, replacements: Mapping[str, str]) -> Any:
    if isinstance(table, str):
        return substituted(table, replacements)
    if not isinstance(table, Mapping):
        return table
    return {k: v if k in ("unit", "description") else _rewritten(v, replacements) for k, v in table.items()}
