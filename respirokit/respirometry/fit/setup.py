"""One window as a Problem: the measurement's terms, with starting values and bounds from its outline."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data.experiment import Dose, Experiment
from respirokit.identify.problem import NoiseChoice, Problem
from respirokit.model.expressions import names_in, substituted
from respirokit.model.model import Model
from respirokit.respirometry.bench import durations
from respirokit.respirometry.curves.features import Features
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.fit.candidates import Candidate, scaled_to_pulse
from respirokit.respirometry.instruments.base import Starts, around
from respirokit.respirometry.instruments.equations import DOSE, Measurement
from respirokit.respirometry.lab_tests import Clues, LabTest
from respirokit.respirometry.read.totals import GAS
from respirokit.respirometry.read.trace import binned
from respirokit.results import Array

# Further back, a lag that began before the record could pass for growth.
_EARLIEST_DOSE = 0.06
# Unless the user asks for it, a longer lag is left to the kinetics, for the same reason. Sludge starts up
# within a few minutes.
_LONGEST_LAG_MINUTES, _UNSEEN_LAG_MINUTES = 4.0, 1.5
# A baseline below this share of the peak is too low to be the endogenous rate of the sludge that gave it.
_LEAST_ENDOGENOUS = 0.02
# Terms by the parameter that asks for them when it is held.
_ASKS_FOR = {"tau": "lag", "drift": "drift", "DO_0": "DO_0", "OUR_end": "OUR_end"}
USUAL_LAG_MINUTES = 0.5
_FEW_READINGS = (8, 40)
GIVEN = "given_"
# Terms that set free a parameter which is otherwise held at its usual value.
SETS_FREE = {"sample_DO": "DO_sample", "growth": "f_biomass"}
# A biomass that was guessed from literature values is off by no more than this factor.
_GUESSED_BIOMASS = 5.0


class Setup(Stretch):
    """A window of a record, on its instrument and as its test.

    Besides those of a Measurement, `terms` may hold "t_dose": the times of the doses are estimated.
    """

    def __init__(self, clues: Clues, test: LabTest, window: Window, blanks: Array | None = None) -> None:
        super().__init__(clues.trace, window, clues.bench, blanks)
        self.instrument, self.test, self.times_given = clues.instrument, test, bool(clues.given)
        self.kinetic = not (test.slow or test.phased)
        self.numbers = self.bench.numbers(self.trace.time_unit, test.counts_dose(self.bench))
        self.warnings: dict[str, list[str]] = {}
        self._problems: dict[tuple[Any, ...], Problem] = {}
        self._choose_terms()
        self.features, *self.other_outlines = self.instrument.outlines(self)
        self._size_doses()

    def _choose_terms(self) -> None:
        bench, onsets, smoothed = self.bench, self.window.onsets, self.instrument.output != "OUR"
        lag = self.kinetic and (
            (not onsets[0].sudden or self._climbs_at_first()) if bench.lag is None else bench.lag
        )
        wanted = {
            "lag": lag,
            "t_dose": not all(onset.exact for onset in onsets) and (lag or smoothed or self.test.phased),
            "OUR_end": self.trace.kind != "our-ex" and not self.test.slow,
            "drift": bench.drift,
            "drop": self.trace.kind == "do"
            and self.opens_at_rest
            and (bench.sample_share or self._is_sample()),
            "steady": "OUR_end" in bench.known,
        }
        wanted["sample_DO"] = wanted["drop"] and bench.sample_share and "DO_sample" not in bench.known
        wanted["growth"] = self.test.dilutes and not bench.biomass and self.instrument.sees_endogenous
        self.terms = {term for term, present in wanted.items() if present}
        self.terms |= {term for name, term in _ASKS_FOR.items() if name in bench.known}
        self.instrument.set_up(self, not self.test.phased)

    @property
    def opens_late(self) -> bool:
        """Whether a sample or a growth test was mixed at time zero, and the first row came later."""
        return bool(self.kinetic and self.test.name != "pulse" and self.time[0] > self.first_dose)

    def _climbs_at_first(self) -> bool:
        """Whether a table of rates that opens after its sample visibly opens on the way up."""
        early = self.values[
            self.time < self.first_dose + max(2 * _LONGEST_LAG_MINUTES * self.trace.minute, 3 * self.step)
        ]
        opens = self.test.dilutes and self.instrument.output == "OUR" and not self.opens_at_rest
        return bool(opens and early.size > 2 and early[0] < 0.85 * np.median(early[1:]))

    def _is_sample(self) -> bool:
        return self.test.dilutes and self.bench.substrate != "mixture"

    def absent_terms(self) -> set[str]:
        """Those that may join on evidence."""
        if not self.kinetic:
            return set()
        terms = self.instrument.optional_terms(self) | ({"drift"} if self.bench.drift is None else set())
        if not self.times_given and ("lag" in self.terms or self.instrument.output != "OUR"):
            terms.add("t_dose")
        return terms - self.terms

    def _size_doses(self) -> None:
        """Each dose as a multiple of the first, and the outline of the first alone."""
        whole, onsets = self.features, self.window.onsets
        if self.test.phased:
            steps = np.array([whole.peak if onset.step is None else onset.step for onset in onsets])
            self.sizes = steps / abs(steps[0]) if onsets else steps
            self.features = replace(whole, peak=abs(float(steps[0])) if onsets else whole.peak)
            return
        edges = [time - self.first_dose for time in (*self.dose_times, math.inf)]
        areas = np.diff(np.interp(edges, whole.time, np.cumsum(whole.our * np.gradient(whole.time))))
        doses = np.array(self.bench.doses or np.maximum(areas, 0.01 * whole.BOD))
        self.sizes = doses / doses[0]
        if len(onsets) > 1:
            total = whole.BOD / self.sizes.sum()
            duration = min(edges[1], 1.5 * total / whole.peak + 2 * onsets[0].rise)
            own = np.where(whole.time < edges[1], whole.our, 0.0)
            self.features = replace(whole, BOD=total, duration=duration, our=own)

    def _lag(self, f: Features) -> dict[str, float]:
        rise = self.window.onsets[0].rise * (1.2 if self.trace.kind in ("our", "our-ex") else 0.15)
        # Seen through DO, a lag that starts near zero has too little effect to be led away from there.
        rise = max(rise, USUAL_LAG_MINUTES * self.trace.minute * ("probe" in self.terms))
        longest = min(f.duration, 1.5 * f.BOD / f.peak)
        if not self.bench.lag:
            usual = _LONGEST_LAG_MINUTES * self.trace.minute
            longest = min(longest, max(usual, min(0.3 * f.BOD / f.peak, 3 * usual)))
        longest = max(longest, 2 * self.step)
        return {"value": min(max(rise, self.step), longest / 2), "min": self.step / 20, "max": longest}

    def _doses(self) -> tuple[list[Dose], Starts]:
        doses, table = [], {}
        for i, (time, onset) in enumerate(zip(self.dose_times, self.window.onsets, strict=True)):
            suffix, size = f"_{i + 1}" if i else "", float(self.sizes[i])
            # A start-up lag that was over by the first row acts as a later dose.
            unseen = (
                min(self.time[0], _UNSEEN_LAG_MINUTES * self.trace.minute) / 3 if self.opens_late else 0.0
            )
            when: tuple[Any, ...] = (time, onset.time_sd or (0.0 if i or "lag" in self.terms else unseen))
            if "t_dose" in self.terms:
                room, when = max(onset.rise, 2 * self.step), (f"t_dose{suffix}",)
                low = max(time - room, -_EARLIEST_DOSE * self.features.duration)
                table[when[0]] = {"value": time, "min": low, "max": time + room, "unit": self.trace.time_unit}
            if i and self.test.phased:
                table[f"size{suffix}"] = around(size, 100 * abs(size))
            elif i and not self.bench.doses:
                table[f"size{suffix}"] = {"value": size, "min": size / 100, "max": size * 100}
            doses.append(Dose(DOSE, f"size{suffix}" if f"size{suffix}" in table else size, *when))
        return doses, table

    def known(self, candidate: Candidate) -> dict[str, float]:
        """The held values, in the record's time unit."""
        day = durations(self.trace.time_unit)["day"]
        per_day = set(candidate.table.per_day) - set(self.bench.with_units)
        # A kLa of zero only says that the vessel is closed.
        known = {name: value for name, value in self.bench.known.items() if (name, value) != ("kLa", 0)}
        return {name: value / day if name in per_day else value for name, value in known.items()}

    def _givens(self, candidate: Candidate) -> dict[str, str]:
        """For each parameter under [candidate.given], the first expression whose quantities are known."""
        sees = "OUR_end" in self.terms and self.features.baseline > _LEAST_ENDOGENOUS * self.features.peak
        usable = {*candidate.model.parameters, *self.numbers, *["OUR_end"] * sees}
        found = {}
        for name, texts in candidate.table.given.items():
            fitting = [text for text in texts if usable.issuperset(names_in(text))]
            if fitting and name not in self.bench.known:
                found[name] = fitting[0]
        return found

    def can_fit(self, candidate: Candidate) -> bool:
        return {*self._givens(candidate), *self.bench.known}.issuperset(candidate.table.needs)

    def _model(self, candidate: Candidate, of_events: Starts) -> Model:
        bench, kinetic = self.bench, candidate.model
        changes: Starts = {}
        if not self.dose_times:
            changes = {name: {"fixed": True} for name in kinetic.free}
        elif candidate.table.start:
            for name in kinetic.free:
                low, high = candidate.bounds(name, self.features)
                value = (
                    math.sqrt(low * high) if low > 0 and high < math.inf else kinetic.parameters[name].value
                )
                changes[name] = {"value": value, "min": low, "max": high}
        else:
            dose = bench.dose or (bench.sample_cod or 0) * (bench.sample_share or 0) or None
            kinetic, self.warnings[candidate.name] = scaled_to_pulse(
                kinetic, self.features, dose, self.numbers.get("biomass")
            )
        share = bench.sample_share if self.opens_at_rest and bench.sample_share != 1 else None
        model = self.instrument.measure(Measurement(kinetic, self.terms, bench.probe_tau, share))
        own = self.instrument.starts(self) | (
            {"tau": self._lag(self.features)} if "lag" in self.terms else {}
        )
        added = (
            model.parameters.keys()
            - kinetic.parameters.keys()
            - ({"tau_probe"} if bench.probe_tau else set())
        )
        changes |= {name: keys for name, keys in own.items() if name in added} | of_events
        givens = self._givens(candidate)
        if any("OUR_end" in names_in(text) for text in givens.values()):
            changes["OUR_end"] = changes["OUR_end"] | {"min": self.features.baseline / 10}
        for name, text in givens.items():
            if candidate.table.uncertain.keys() & set(names_in(text)):
                givens[name] = f"f_biomass * ({text})"
                changes["f_biomass"] = {"value": 1.0, "min": 1 / _GUESSED_BIOMASS, "max": _GUESSED_BIOMASS}
                changes["f_biomass"] |= {"description": "biomass by its growth, over the guessed one"}
        for term, name in SETS_FREE.items():
            changes |= {name: changes[name] | {"fixed": term not in self.terms}} if name in changes else {}
        if "sample_DO" in self.terms:
            changes["DO_sample"]["value"] = 0.5
        for name, value in self.known(candidate).items():
            if name in model.parameters:
                changes[name] = {"value": value, "min": -math.inf, "max": math.inf, "fixed": True}
        # As parameters, the numbers leave the equations, and so their machine code, the same for all records.
        used = {name for text in givens.values() for name in names_in(text)} & self.numbers.keys()
        changes |= {GIVEN + name: {"value": self.numbers[name], "fixed": True} for name in sorted(used)}
        ties = {name: substituted(text, {key: GIVEN + key for key in used}) for name, text in givens.items()}
        model = model.with_parameters(changes)
        model = model.tying(ties) if ties else model
        return _in_millilitres(model) if self.trace.unit == GAS else model

    def problem(self, candidate: Candidate, coarse: bool) -> Problem:
        key = (candidate.name, coarse, frozenset(self.terms), self.spikes.tobytes())
        if key not in self._problems:
            self._problems[key] = self._problem(candidate, coarse)
        return self._problems[key]

    def _noise(self) -> NoiseChoice:
        """A few rates that span a wide range cannot show that their errors are relative, but they are."""
        few = (
            self.test.slow
            and self.instrument.output == "OUR"
            and _FEW_READINGS[0] <= self.time.size <= _FEW_READINGS[1]
        )
        return "proportional" if few and self.bench.noise == "auto" else self.bench.noise

    def _problem(self, candidate: Candidate, coarse: bool) -> Problem:
        (doses, of_doses), (events, of_events) = self._doses(), self.instrument.events(self)
        if delay := candidate.table.delay:
            doses = [Dose(DOSE, dose.amount, f"{dose.time} + {delay}") for dose in doses]
        time, values = self.time[~self.spikes], self.values[~self.spikes]
        if coarse:
            time, values = binned(time, values, self.instrument.coarse_rows(self))
        start = min(of_doses["t_dose"]["min"], 0.0) if "t_dose" in of_doses else 0.0
        experiment = Experiment(
            time, data={self.instrument.output: values}, doses=[*doses, *events], start=start
        )
        model = self._model(candidate, of_doses | of_events)
        return self.instrument.problem_type(model, experiment, noise=self._noise())


def _in_millilitres(model: Model) -> Model:
    """The models of a demand are written for oxygen, and serve for gas as they are."""
    content = model.to_dict()
    for table in ("parameters", "states", "outputs"):
        for entry in content[table].values():
            entry["unit"] = entry.get("unit", "").replace("mg O2/L", GAS)
    return Model(content, model.source)


def clipped(problem: Problem, values: Mapping[str, float]) -> Array:
    x = np.array([values.get(name, start) for name, start in zip(problem.names, problem.start, strict=True)])
    return np.clip(x, problem.lower, problem.upper)
