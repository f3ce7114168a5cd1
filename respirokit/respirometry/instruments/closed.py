"""DO in a closed vessel, perhaps flushed between phases."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from respirokit.data.experiment import Dose
from respirokit.identify.fit import Fit
from respirokit.identify.noise import usual_step
from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.airless import closed_rows, probe_lag, rough_aeration, rough_rates, slope_table
from respirokit.respirometry.curves.cycles import Cycles, cycles
from respirokit.respirometry.curves.features import uptake_from_do
from respirokit.respirometry.curves.pulses import Window
from respirokit.respirometry.curves.rates import Rates, slope
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.instruments.base import Starts, around
from respirokit.respirometry.instruments.equations import OXYGEN, Measurement
from respirokit.respirometry.instruments.probe import LIMITING_DO, OxygenProbe
from respirokit.respirometry.instruments.switched import AIR, AIR_AT_START, SwitchedProblem
from respirokit.respirometry.read.trace import FEWEST_READINGS, FEWEST_SAMPLES, Trace
from respirokit.results import Array, show

# With more switches than this, one slope for each fall shows the kinetics, as in a table of rates.
_MOST_SWITCHES = 110
# A rise by less than this share of the range is no recovery.
_NO_RECOVERY = 0.3
# At rest, DO changes by less than this share of its steepest fall.
_AT_REST = 0.025
# Under aeration DO recovers no faster than it fell. Falls that outlast the rises by this factor had no air.
_OUTLASTS = 1.2


class Closed(OxygenProbe):
    """dDO/dt = -OUR_ex - OUR_end, and kLa (DO_sat - DO) more while the vessel is flushed or aerated."""

    name = "closed"
    description = "DO in a closed vessel"
    rank = 30
    problem_type = SwitchedProblem

    def recognise(self, trace: Trace, bench: Bench) -> str | None:
        found = cycles(trace)
        if bench.known.get("kLa") == 0:
            return "kLa was given as zero"
        if in_cycles(found):
            return f"DO falls in {len(found.falls)} straight stretches, with flushes between them"
        regained = max((found.values[peak] - found.values[low] for low, peak in found.rises), default=0.0)
        if not found.falls or regained > _NO_RECOVERY * found.span:
            return None
        if found.values[-1] - found.values.min() > _NO_RECOVERY * found.span:
            return None
        eighths = np.array_split(np.arange(found.time.size), min(8, found.time.size // 2))
        falls = np.array([-slope(found.time[rows], found.values[rows]) for rows in eighths])
        levels_off = falls[-1] < _AT_REST * falls.max() and found.values[-1] > LIMITING_DO
        if trace.hours < 24 and (levels_off or abs(falls[0]) < _AT_REST * falls.max()):
            return None
        return "DO keeps falling and does not recover"

    def usable(self, trace: Trace) -> Trace:
        ample = trace.values >= LIMITING_DO
        if ample.all():
            return trace
        if ample.sum() < max(FEWEST_READINGS, 0.2 * ample.size) or cycles(trace).switching.times:
            return trace.warning(
                f"DO falls below {LIMITING_DO:g} mg/L, where oxygen limits the rate. The rates may be too low."
            )
        end = int(np.flatnonzero(ample)[-1]) + 1
        return trace.only(slice(end)) if end == ample.size else trace.only(slice(end)).warning(
            f"The rows after {show(trace.time[end - 1])} {trace.time_unit} were left out: DO is below "
            f"{LIMITING_DO:g} mg/L there, where oxygen limits the rate."
        )

    def as_fitted(self, trace: Trace, bench: Bench, slow: bool) -> Trace:
        switches = len(cycles(trace).switching.times)
        if switches <= (2 * FEWEST_READINGS if slow else _MOST_SWITCHES):
            return trace
        time, rate = slope_table(trace)
        if time.size < (FEWEST_READINGS if slow else FEWEST_SAMPLES):
            return trace
        return replace(trace, kind="our", time=time, values=rate, suspect=np.zeros(time.size, dtype=bool))

    def rates(self, trace: Trace) -> Rates:
        return rough_rates(trace) if cycles(trace).switching.times else super().rates(trace)

    def phases(self, trace: Trace) -> list[Window]:
        return [self.with_additions(trace, rows) for rows in closed_rows(trace, LIMITING_DO)]

    def background(self, blank: Trace, time: Array) -> Array:
        """A blank has flushes of its own, so it lends its mean slope."""
        if not cycles(blank).switching.times or not in_cycles(cycles(blank)):
            return super().background(blank, time)
        return -float(np.mean(slope_table(blank)[1])) * (time - time[0])

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        super().set_up(stretch, kinetic)
        switching = cycles(stretch.trace).switching
        start, end = stretch.origin + stretch.time[0], stretch.origin + stretch.span
        phases = switching.phases(start + stretch.step, end - 1.5 * stretch.step)
        if kinetic and (len(phases) > 1 or phases[0][2]):
            times = tuple(begins - stretch.origin for begins, _, _ in phases[1:])
            stretch.switching = replace(switching, times=times, on_at_first=phases[0][2])
            stretch.terms.add("air")

    def measure(self, measurement: Measurement) -> Model:
        add, change = measurement.parameter, f"-({measurement.total_uptake()})"
        start = add("DO_0", 8.0, "mg O2/L", "DO at the start")
        if "air" in measurement.terms:
            add("kLa", 1.0, f"1/{measurement.per}", "oxygen transfer coefficient with the air on", min=0)
            add("DO_sat", 9.0, "mg O2/L", "DO at saturation")
            measurement.state(AIR, add(AIR_AT_START, 0.0, "", "1 if the air is on at first", fixed=True), "0", "")
            change += f" + {AIR} * kLa * (DO_sat - {OXYGEN})"
        reading = add("DO_shown_0", 8.0, "mg O2/L", "reading at the start") if measurement.has_probe else ""
        return measurement.finished(self.output, measurement.oxygen(start, change, reading), "mg O2/L")

    def starts(self, stretch: Stretch) -> Starts:
        first = around(float(stretch.values[0]), 2 * float(np.ptp(stretch.values)))
        table = super().starts(stretch) | {"DO_0": first, "DO_shown_0": first}
        if "air" in stretch.terms:
            kLa, saturation = rough_aeration(stretch.trace)
            table["kLa"] = {"value": kLa, "min": kLa / 20, "max": kLa * 20}
            table["DO_sat"] = {"value": saturation, "min": float(np.median(stretch.values)), "max": 60.0}
            lag = table["tau_probe"]
            lag["value"] = float(np.clip(probe_lag(stretch.trace), 1.5 * lag["min"], lag["max"]))
            table[AIR_AT_START] = {"value": float(stretch.switching.on_at_first)}
        return table

    def events(self, stretch: Stretch) -> tuple[list[Dose], Starts]:
        switching, doses, table = stretch.switching, [], {}
        for i, time in enumerate(switching.times):
            name, on = f"t_air_{i + 1}", switching.on_at_first == bool(i % 2)
            table[name] = around(time, switching.room) | {"unit": stretch.trace.time_unit}
            table[name] |= {"min": max(time - switching.room, 0.0), "description": "time of a switch"}
            doses.append(Dose(AIR, 1.0 if on else -1.0, name))
        return doses, table

    def effect(self, term: str, time: Array, values: Mapping[str, float], stretch: Stretch) -> Array:
        unaerated = super().effect(term, time, values, stretch)
        if "air" not in stretch.terms:
            return unaerated
        from scipy.linalg import solve_banded

        # Each step adds its own uptake to what the air has left of the earlier ones.
        air = (np.searchsorted(stretch.switching.times, time[1:]) + stretch.switching.on_at_first) % 2
        kept = np.exp(-values["kLa"] * air * np.diff(time))
        bands = np.array([np.ones(time.size), np.append(-kept, 0.0)])
        return np.asarray(solve_banded((1, 0), bands, np.diff(unaerated, prepend=0.0)))

    def rate_of(self, fit: Fit, time: Array, change: Array) -> tuple[Array, Array]:
        values = fit.model.values
        at = np.sort([values[name] for name in fit.problem.incidental])
        air = (np.searchsorted(at, time) + values.get(AIR_AT_START, 0.0)) % 2
        supplied = np.cumsum(values.get("kLa", 0.0) * air * change) * usual_step(time)
        return uptake_from_do(time, -change - supplied, 0.0)


def in_cycles(found: Cycles) -> bool:
    """Whether DO falls without air and is then brought up again, rather than recovering by itself."""
    if not found.rises:
        return False
    rising = float(np.median([found.lasts(rise) for rise in found.rises]))
    airless = [fall for fall in found.falls if found.is_straight(fall) and found.lasts(fall) > _OUTLASTS * rising]
    whole = float(np.ptp(found.time))
    if sum(found.lasts(fall) for fall in airless) < 0.2 * whole:
        return False
    # One long fall and a recovery is also what growth gives under aeration, but DO then comes to rest.
    return len(airless) > 1 or found.time[-1] - found.passing(found.rises[-1], 0.9) < rising
