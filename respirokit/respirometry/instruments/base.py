"""What an instrument has to say. The defaults are for one whose signal adds up the total uptake."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from respirokit.data.experiment import Dose
from respirokit.errors import unknown_name
from respirokit.identify.fit import Fit
from respirokit.identify.problem import Problem
from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.features import Features, outline, uptake_from_do
from respirokit.respirometry.curves.phases import find_phases
from respirokit.respirometry.curves.pulses import Onset, Window
from respirokit.respirometry.curves.rates import TRANSIENT, Rates, onsets_in, rates_of_total
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.instruments.equations import DOSE, UPTAKE, Measurement
from respirokit.respirometry.read.trace import Trace
from respirokit.results import Array
from respirokit.simulate.simulator import Simulator

# A parameter's name -> its value and bounds.
Starts = dict[str, dict[str, Any]]

INSTRUMENTS: dict[str, Instrument] = {}
# Unless the user asks for it, a drift by more than this share of the range is left to the kinetics.
LARGEST_DRIFT = 0.25


def instrument_for(name: str | None, kind: str) -> Instrument:
    """The instrument of that name; or, where it does not log this kind of signal, the plain one that does."""
    if name is not None and name not in INSTRUMENTS:
        raise unknown_name("instrument", name, INSTRUMENTS, "--instrument")
    if name is not None and kind in INSTRUMENTS[name].kinds:
        return INSTRUMENTS[name]
    return max((one for one in INSTRUMENTS.values() if kind in one.kinds), key=lambda one: one.rank)


def around(value: float, distance: float) -> dict[str, Any]:
    return {"value": value, "min": value - distance, "max": value + distance}


class Instrument(ABC):
    """A subclass with a `name` is an instrument. Those of a lower `rank` are asked first whether a record
    is theirs. `sign` is how the signal moves as oxygen is used.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    output: ClassVar[str]
    rank: ClassVar[int] = 50
    sign: ClassVar[float] = 1.0
    sees_endogenous: ClassVar[bool] = True
    problem_type: ClassVar[type[Problem]] = Problem

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            INSTRUMENTS[cls.name] = cls()

    # Reading the record.

    @abstractmethod
    def recognise(self, trace: Trace, bench: Bench) -> str | None:
        """Why the record is this instrument's, or None."""

    def usable(self, trace: Trace) -> Trace:
        """Without the rows that cannot be fitted, and with a warning about them."""
        return trace

    def as_fitted(self, trace: Trace, bench: Bench, slow: bool) -> Trace:
        """The record itself, or a table of rates where that serves better. A `slow` test lasts days."""
        return trace

    def rates(self, trace: Trace) -> Rates:
        """A rough uptake rate, for finding doses and starting values."""
        clean = trace.only(~trace.suspect)
        return rates_of_total(clean.time, self.sign * clean.values)

    def onsets(self, trace: Trace, bench: Bench) -> list[Onset]:
        return onsets_in(trace, self.rates(trace), bench.sample_share)

    def beyond_noise(self, trace: Trace, onsets: Sequence[Onset]) -> bool:
        """Whether slow noise could not have given these doses. It gives no total that keeps growing."""
        return True

    def phases(self, trace: Trace) -> list[Window]:
        """For a test of activity: each stretch that is measured without a break, with its additions."""
        return [self.with_additions(trace, slice(0, trace.time.size))]

    def with_additions(self, trace: Trace, rows: slice) -> Window:
        part = trace.only(rows)
        found = find_phases(*self.used(part.only(~part.suspect)))
        # A rate also falls by itself, so an inhibitor alone has to be declared.
        if len(found) > 1 and found[1].rate < found[0].rate:
            found = found[:1]
        room = max(TRANSIENT * trace.minute, float(np.ptp(part.time)) / 30)
        steps = zip(found[1:], np.diff([phase.rate for phase in found]).tolist(), strict=True)
        return Window(rows, tuple(Onset(phase.start, False, False, room, step=step) for phase, step in steps))

    def used(self, trace: Trace) -> tuple[Array, Array]:
        """The oxygen used so far, but for a constant."""
        return trace.time, self.sign * trace.values

    def background(self, blank: Trace, time: Array) -> Array:
        """What a blank's record adds to the signal of a vessel at `time`."""
        values = np.interp(time, blank.time[~blank.suspect], blank.values[~blank.suspect])
        return values - values[0] if blank.kind == "do" else values

    def outlines(self, stretch: Stretch) -> list[Features]:
        """The outline of the uptake, and any others that are worth starting a fit from."""
        rates = self.rates(stretch.trace.only(stretch.window.rows))
        values = rates.sustained(stretch.trace.minute) if "drop" in stretch.terms else rates.values
        kind = "our" if "OUR_end" in stretch.terms else "our-ex"
        return [outline(rates.time - stretch.origin - stretch.first_dose, values, kind)]

    # Setting up the fit.

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        """Add the instrument's own terms. Only a `kinetic` test is sharp enough to show a probe's lag."""
        return None

    def optional_terms(self, stretch: Stretch) -> set[str]:
        """Terms that join on evidence."""
        return {"step"} if stretch.bench.sample_share and stretch.opens_at_rest else set()

    @abstractmethod
    def measure(self, measurement: Measurement) -> Model:
        """The kinetic model with this instrument's equations, and `output` as its first output."""

    def starts(self, stretch: Stretch) -> Starts:
        """For the parameters that `measure` adds."""
        f = stretch.features
        # A vessel in which nothing happens still needs room for a rate as large as its noise.
        reach = f.peak + abs(f.baseline) + float(np.ptp(stretch.values)) / stretch.span
        return {
            "OUR_end": around(f.baseline, 2 * reach),
            "OUR_step": around(0.0, reach),
            "drift": around(0.0, (2 if stretch.bench.drift else LARGEST_DRIFT) * reach / stretch.span),
        }

    def events(self, stretch: Stretch) -> tuple[list[Dose], Starts]:
        """What else happens in the vessel, and the parameters of that."""
        return [], {}

    def coarse_rows(self, stretch: Stretch) -> int:
        """How many block averages still show the curve."""
        return 500 * max(len(stretch.dose_times), 1)

    def effect(self, term: str, time: Array, values: Mapping[str, float], stretch: Stretch) -> Array:
        """How the signal changes with an optional term's parameter."""
        if term == "step":
            return -self.sign * np.minimum(time, stretch.first_dose)
        return self.sign * time**2 / 2 if term == "drift" else np.ones(time.size)

    # Showing the fit.

    def exogenous(self, fit: Fit, time: Array, values: Array) -> tuple[Array, Array]:
        """The exogenous rate behind `values`: the model's own, and that of the difference from the fit."""
        missed = values - np.interp(time, fit.problem.blocks[0].times, fit.fitted)
        time, extra = self.rate_of(fit, time, missed)
        return time, modelled_uptake(fit, time) + extra

    def rate_of(self, fit: Fit, time: Array, change: Array) -> tuple[Array, Array]:
        """The uptake that would give this change of the signal."""
        return uptake_from_do(time, self.sign * change, 0.0)


def modelled_uptake(fit: Fit, time: Array) -> Array:
    """The fitted exogenous rate."""
    model = Model(fit.model.to_dict() | {"outputs": {"uptake": UPTAKE}}, fit.model.source)
    done = fit.problem.experiments[0]
    doses = [dose for dose in done.doses if dose.state == DOSE]
    experiment = done.replace(times=np.clip(time, done.start, math.inf), data={}, doses=doses)
    return Simulator(model, experiment, states=False, rtol=1e-6).run().outputs["uptake"]
