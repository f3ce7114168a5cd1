"""A table of uptake rates, total or exogenous."""

from collections.abc import Mapping, Sequence

import numpy as np

from respirokit.identify.fit import Fit
from respirokit.identify.noise import usual_step
from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.features import Features, outline
from respirokit.respirometry.curves.pulses import Onset, find_onsets
from respirokit.respirometry.curves.rates import Rates
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.curves.wander import stands_out
from respirokit.respirometry.instruments.base import LARGEST_DRIFT, Instrument, Starts, around
from respirokit.respirometry.instruments.equations import BIOMASS, Measurement
from respirokit.respirometry.read.trace import Trace, binned
from respirokit.results import Array


class Rate(Instrument):
    """OUR = OUR_ex + OUR_end"""

    name = "rate"
    description = "a table of uptake rates"
    kinds = ("our", "our-ex")
    output = "OUR"

    def recognise(self, trace: Trace, bench: Bench) -> str:
        return "the signal is " + ("an exogenous rate" if trace.kind == "our-ex" else "an uptake rate")

    def rates(self, trace: Trace) -> Rates:
        time, values = binned(trace.time[~trace.suspect], trace.values[~trace.suspect], 200)
        return Rates.through(time, values, trace.time, usual_step(time))

    def onsets(self, trace: Trace, bench: Bench) -> list[Onset]:
        return find_onsets(trace)

    def beyond_noise(self, trace: Trace, onsets: Sequence[Onset]) -> bool:
        return stands_out(trace, onsets)

    def used(self, trace: Trace) -> tuple[Array, Array]:
        return trace.time, np.cumsum(trace.values * np.gradient(trace.time))

    def outlines(self, stretch: Stretch) -> list[Features]:
        total = stretch.trace.kind == "our" and "OUR_end" in stretch.terms
        return [outline(*stretch.clean(), "our" if total else "our-ex")]

    def optional_terms(self, stretch: Stretch) -> set[str]:
        return {"OUR_end"} if stretch.trace.kind == "our-ex" else super().optional_terms(stretch)

    def measure(self, measurement: Measurement) -> Model:
        unseen = "" if "OUR_end" in measurement.terms else measurement.new_biomass_uptake()
        return measurement.finished(
            self.output, measurement.total_uptake() + unseen, f"mg O2/L/{measurement.per}"
        )

    def starts(self, stretch: Stretch) -> Starts:
        reach = float(np.ptp(stretch.values))
        return {
            "OUR_end": around(stretch.features.baseline, reach),
            "OUR_step": around(0.0, reach),
            "drift": around(0.0, (2 if stretch.bench.drift else LARGEST_DRIFT) * reach / stretch.span),
        }

    def effect(self, term: str, time: Array, values: Mapping[str, float], stretch: Stretch) -> Array:
        if term == "step":
            return np.where(time < stretch.first_dose, -1.0, 0.0)
        return time if term == "drift" else np.ones(time.size)

    def exogenous(self, fit: Fit, time: Array, values: Array) -> tuple[Array, Array]:
        if fit.model.equations().scope.keys() & {BIOMASS, "sample_share", "OUR_step"}:
            return super().exogenous(fit, time, values)
        known = fit.model.values
        return time, values - known.get("OUR_end", 0.0) - known.get("drift", 0.0) * time

    def rate_of(self, fit: Fit, time: Array, change: Array) -> tuple[Array, Array]:
        return time, change
