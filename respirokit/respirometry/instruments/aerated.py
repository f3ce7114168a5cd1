"""DO in a vessel under constant aeration."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from respirokit.errors import InputError
from respirokit.identify.fit import Fit
from respirokit.identify.noise import usual_step
from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.features import Features, outline, uptake_from_do
from respirokit.respirometry.curves.pulses import Onset, Window, find_onsets, opening
from respirokit.respirometry.curves.rates import TRANSIENT, Rates
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.curves.wander import stands_out
from respirokit.respirometry.instruments.base import LARGEST_DRIFT, Starts, around
from respirokit.respirometry.instruments.equations import BIOMASS, DOSED, OXYGEN, UPTAKE, Measurement
from respirokit.respirometry.instruments.probe import OxygenProbe
from respirokit.respirometry.read.trace import LIMITING_DO, Trace
from respirokit.results import Array, show

# A slow tail of uptake makes the recovery look slower than kLa, by factors such as these.
_FASTER, _MUCH_FASTER = 2.5, 7.0
# DO that opens this share of its range below where it ends was logged after the sample came in.
_OPENS_LOW = 0.25


class Aerated(OxygenProbe):
    """dDO/dt = kLa (DO_eq - DO) - OUR_ex, where DO_eq has the endogenous rate in it."""

    name = "aerated"
    description = "DO under constant aeration"
    rank = 100
    sees_endogenous = False

    def recognise(self, trace: Trace, bench: Bench) -> str:
        return "DO falls from a resting level and levels off or recovers in a curve"

    def usable(self, trace: Trace) -> Trace:
        if (lowest := float(trace.values[~trace.suspect].min())) >= LIMITING_DO:
            return trace
        return trace.warning(
            f"DO falls to {show(lowest, 2)} mg/L. Below about {LIMITING_DO:g} mg/L oxygen limits the "
            "rate, which the models do not allow for. Use a smaller dose or more air."
        )

    def as_fitted(self, trace: Trace, bench: Bench, slow: bool) -> Trace:
        if not slow:
            return trace
        if not bench.known.keys() >= {"kLa", "DO_eq"}:
            raise InputError(
                f"{trace.source}: over days, DO under aeration gives the rate only if the aeration is known. "
                f"Add --fix kLa=VALUE (1/{trace.time_unit}) and --fix DO_eq=VALUE, the DO at saturation."
            )
        rate = bench.known["kLa"] * (bench.known["DO_eq"] - trace.values)
        return replace(trace, kind="our", values=rate)

    def rates(self, trace: Trace) -> Rates:
        found = outline(trace.time[~trace.suspect] - trace.time[0], trace.values[~trace.suspect], "do")
        return Rates.through(found.time + trace.time[0], found.our, trace.time, usual_step(found.time))

    def onsets(self, trace: Trace, bench: Bench) -> list[Onset]:
        values = trace.values[~trace.suspect]
        low = np.median(values[-5:]) - np.median(values[:3]) > _OPENS_LOW * np.ptp(values)
        if bench.sample_share and low:
            return [Onset(opening(trace), True, False, trace.minute)]
        return find_onsets(trace)

    def beyond_noise(self, trace: Trace, onsets: Sequence[Onset]) -> bool:
        return stands_out(trace, onsets)

    def phases(self, trace: Trace) -> list[Window]:
        return [Window(slice(0, trace.time.size), tuple(find_onsets(trace)))]

    def outlines(self, stretch: Stretch) -> list[Features]:
        known = stretch.bench.known.get("kLa")
        first = self.outline_at(stretch, known)
        factors = () if known else (_FASTER, _MUCH_FASTER) if "step" in stretch.terms else (_FASTER,)
        return [first, *(self.outline_at(stretch, factor * first.kLa) for factor in factors)]

    def outline_at(self, stretch: Stretch, kLa: float | None) -> Features:
        found = outline(*stretch.clean(), "do", kLa)
        if "drop" not in stretch.terms:
            return found
        # The drop of DO looks like a burst of uptake.
        settled = found.time > min(TRANSIENT * stretch.trace.minute, found.duration / 4)
        our = np.where(settled, found.our, np.minimum(found.our, found.our[settled][:3].mean()))
        return replace(outline(found.time, our, "our-ex"), baseline=found.baseline, kLa=found.kLa)

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        super().set_up(stretch, kinetic)
        stretch.terms.discard("OUR_end")
        if "drop" in stretch.terms:
            # A sample changes the endogenous rate, the temperature and the salt, and so the resting DO.
            stretch.terms.add("step")
        elif stretch.bench.sample_share:
            stretch.terms.add("DO_0")

    def optional_terms(self, stretch: Stretch) -> set[str]:
        return {"DO_0"}

    def measure(self, measurement: Measurement) -> Model:
        add, per, terms = measurement.parameter, measurement.per, measurement.terms
        level = add("DO_eq", 8.5, "mg O2/L", "DO without substrate")
        start = add("DO_0", 8.5, "mg O2/L", "DO at the start") if "DO_0" in terms else level
        if "drift" in terms:
            level += f" + {add('drift', 0.0, f'mg O2/L/{per}', 'drift of DO_eq')} * t"
        if "step" in terms:
            level += f" + {add('DO_step', 0.0, 'mg O2/L', 'change of DO_eq with the sample')} * {DOSED}"
        add("kLa", 0.3, f"1/{per}", "oxygen transfer coefficient", min=0)
        uptake = f"({UPTAKE}{extra})" if (extra := measurement.new_biomass_uptake()) else UPTAKE
        shown = measurement.oxygen(start, f"kLa * ({level} - {OXYGEN}) - {uptake}")
        return measurement.finished(self.output, shown, "mg O2/L")

    def starts(self, stretch: Stretch) -> Starts:
        f, reach = stretch.features, float(np.ptp(stretch.values))
        before = stretch.values[stretch.time < stretch.first_dose]
        level = float(np.median(before)) if "step" in stretch.terms else f.baseline
        return super().starts(stretch) | {
            "kLa": {"value": f.kLa, "min": f.kLa / 100, "max": f.kLa * 100},
            "DO_eq": around(level, 2 * reach),
            "DO_0": around(float(np.median(stretch.values[:3])), 2 * reach),
            "DO_step": around(f.baseline - level, reach),
            "drift": around(0.0, (2 if stretch.bench.drift else LARGEST_DRIFT) * reach / stretch.span),
        }

    def effect(self, term: str, time: Array, values: Mapping[str, float], stretch: Stretch) -> Array:
        """DO follows its drifting equilibrium with a delay."""
        kLa = values["kLa"]
        return np.exp(-kLa * time) if term == "DO_0" else time + np.expm1(-kLa * time) / kLa

    def exogenous(self, fit: Fit, time: Array, values: Array) -> tuple[Array, Array]:
        if fit.model.equations().scope.keys() & {BIOMASS, "DO_drop", "DO_sample"}:
            return super().exogenous(fit, time, values)
        known = fit.model.values
        return uptake_from_do(time, known["DO_eq"] + known.get("drift", 0.0) * time - values, known["kLa"])

    def rate_of(self, fit: Fit, time: Array, change: Array) -> tuple[Array, Array]:
        return uptake_from_do(time, -change, fit.model.values["kLa"])
