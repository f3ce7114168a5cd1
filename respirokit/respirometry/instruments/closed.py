"""DO in a closed vessel, perhaps flushed between phases."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data.experiment import Dose
from respirokit.identify.fit import Fit
from respirokit.identify.noise import usual_step
from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.airless import (
    airless_parts,
    closed_rows,
    rough_aeration,
    rough_rates,
    slope_table,
)
from respirokit.respirometry.curves.cycles import Cycles, cycles
from respirokit.respirometry.curves.features import uptake_from_do
from respirokit.respirometry.curves.pulses import Onset, Window
from respirokit.respirometry.curves.rates import Rates, onsets_in, slope
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.curves.switching import switching
from respirokit.respirometry.curves.wander import are_regular, stands_out
from respirokit.respirometry.instruments.base import Starts, around
from respirokit.respirometry.instruments.equations import OXYGEN, Measurement
from respirokit.respirometry.instruments.probe import OxygenProbe
from respirokit.respirometry.instruments.switched import AIR, AIR_AT_START, SwitchedProblem
from respirokit.respirometry.read.trace import FEWEST_READINGS, FEWEST_SAMPLES, LIMITING_DO, Trace
from respirokit.results import Array, show

# With more switches than this, one slope for each fall shows the kinetics, as in a table of rates.
_MOST_SWITCHES, _MOST_TIMED_SWITCHES = 140, 300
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
        # Bubbles and knocks come and go, so the course is judged on block medians.
        level = np.array(
            [np.median(part) for part in np.array_split(found.values, min(40, found.values.size))]
        )
        if np.max(level - np.minimum.accumulate(level)) > _NO_RECOVERY * np.ptp(level):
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
        if ample.sum() < max(FEWEST_READINGS, 0.2 * ample.size) or self.is_interrupted(trace):
            return trace.warning(
                f"DO falls below {LIMITING_DO:g} mg/L, where oxygen limits the uptake, so rates may be low."
            )
        end = int(np.flatnonzero(ample)[-1]) + 1
        return (
            trace.only(slice(end))
            if end == ample.size
            else trace.only(slice(end)).warning(
                f"The rows after {show(trace.time[end - 1])} {trace.time_unit} were left out: DO is below "
                f"{LIMITING_DO:g} mg/L there, where oxygen limits the rate."
            )
        )

    def as_fitted(self, trace: Trace, bench: Bench, slow: bool) -> Trace:
        found = switching(trace)
        most = 2 * FEWEST_READINGS if slow else _MOST_TIMED_SWITCHES if found.period else _MOST_SWITCHES
        if len(found.times) <= most:
            return trace
        time, rate = slope_table(trace)
        if time.size < (FEWEST_READINGS if slow else FEWEST_SAMPLES):
            return trace
        return replace(trace, kind="our", time=time, values=rate, suspect=np.zeros(time.size, dtype=bool))

    def rates(self, trace: Trace) -> Rates:
        return rough_rates(trace) if self.is_interrupted(trace) else super().rates(trace)

    def onsets(self, trace: Trace, bench: Bench) -> list[Onset]:
        """A dose that came while the air was on may have come at any time during that."""
        found, phases = [], switching(trace).phases(trace.time[0], trace.time[-1])
        level = (rates := self.rates(trace)).sustained(trace.minute)
        for onset in onsets_in(trace, rates, bench.sample_share):
            near = (
                end - start
                for start, end, on in phases
                if on and start - onset.rise < onset.time < end + onset.rise
            )
            room = onset.rise + max(near, default=0.0)
            # A sample's drop of DO looks like a burst of uptake, and marks its time.
            around_it = np.abs(rates.time - onset.time) <= room
            burst = bench.sample_share and rates.values[around_it].max(initial=0.0) > 1.5 * level.max()
            time = (
                rates.time[around_it][rates.values[around_it].argmax()] - rates.resolution
                if burst
                else onset.time
            )
            found.append(onset if onset.exact else replace(onset, time=float(time), rise=room))
        return found

    def beyond_noise(self, trace: Trace, onsets: Sequence[Onset]) -> bool:
        """Noise goes up and down too, but not in straight lines, nor at slopes that trace out a pulse."""
        if not self.is_interrupted(trace) or switching(trace).column:
            return True
        if are_regular([(fall.time, fall.values) for fall in airless_parts(trace)], 1):
            return True
        time, rate = slope_table(trace)
        table = replace(trace, kind="our", time=time, values=rate, suspect=np.zeros(time.size, dtype=bool))
        return time.size >= FEWEST_SAMPLES and stands_out(table, onsets)

    def phases(self, trace: Trace) -> list[Window]:
        stretches = (
            closed_rows(trace, LIMITING_DO) if self.is_interrupted(trace) else [slice(0, trace.time.size)]
        )
        return [self.with_additions(trace, rows) for rows in stretches]

    def is_interrupted(self, trace: Trace) -> bool:
        """Whether the rises of DO are flushes, and not disturbances."""
        return in_cycles(cycles(trace)) or bool(trace.switches and switching(trace).column)

    def background(self, blank: Trace, time: Array) -> Array:
        """A blank has flushes of its own, so it lends its mean slope."""
        if not self.is_interrupted(blank):
            return super().background(blank, time)
        return -float(np.mean(slope_table(blank)[1])) * (time - time[0])

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        super().set_up(stretch, kinetic)
        if not kinetic or not self.is_interrupted(stretch.trace):
            return
        found = switching(stretch.trace)
        start, end = stretch.origin + stretch.time[0], stretch.origin + stretch.span
        phases = found.phases(start + stretch.step, end - 1.5 * stretch.step)
        if len(phases) > 1 or phases[0][2]:
            times = tuple(begins - stretch.origin for begins, _, _ in phases[1:])
            stretch.switching = replace(found, times=times, on_at_first=phases[0][2])
            stretch.terms.add("air")

    def optional_terms(self, stretch: Stretch) -> set[str]:
        return super().optional_terms(stretch) | ({"warming"} if "air" in stretch.terms else set())

    def measure(self, measurement: Measurement) -> Model:
        add, change = measurement.parameter, f"-({measurement.total_uptake()})"
        start = add("DO_0", 8.0, "mg O2/L", "DO at the start")
        if "air" in measurement.terms:
            add("kLa", 1.0, f"1/{measurement.per}", "oxygen transfer coefficient with the air on", min=0)
            saturation = add("DO_sat", 9.0, "mg O2/L", "DO at saturation")
            measurement.state(
                AIR, add(AIR_AT_START, 0.0, "", "1 if the air is on at first", fixed=True), "0", ""
            )
            if "warming" in measurement.terms:
                saturation += (
                    f" + {add('drift_sat', 0.0, f'mg O2/L/{measurement.per}', 'drift of DO_sat')} * t"
                )
            change += f" + {AIR} * kLa * ({saturation} - {OXYGEN})"
        reading = add("DO_shown_0", 8.0, "mg O2/L", "reading at the start") if measurement.has_probe else ""
        return measurement.finished(self.output, measurement.oxygen(start, change, reading), "mg O2/L")

    def starts(self, stretch: Stretch) -> Starts:
        first = around(float(stretch.values[0]), 2 * float(np.ptp(stretch.values)))
        table = super().starts(stretch) | {"DO_0": first, "DO_shown_0": first}
        if "air" in stretch.terms:
            kLa, saturation = rough_aeration(stretch.trace)
            table["kLa"] = {"value": kLa, "min": kLa / 20, "max": kLa * 20}
            table["DO_sat"] = {"value": saturation, "min": float(np.median(stretch.values)), "max": 60.0}
            table["drift_sat"] = around(0.0, 2 / stretch.span)
            lag = table["tau_probe"]
            lag["value"] = float(np.clip(stretch.switching.probe_tau, 1.5 * lag["min"], lag["max"]))
            table[AIR_AT_START] = {"value": float(stretch.switching.on_at_first)}
        return table

    def events(self, stretch: Stretch) -> tuple[list[Dose], Starts]:
        found, unit = stretch.switching, stretch.trace.time_unit

        def moment(time: float, description: str) -> dict[str, Any]:
            return around(time, found.room) | {
                "min": max(time - found.room, 0.0),
                "unit": unit,
                "description": description,
            }

        turns = [1.0 if found.on_at_first == bool(i % 2) else -1.0 for i in range(len(found.times))]
        timed = found.period and len(turns) > 3
        own = found.times[:2] if timed else found.times
        table = {f"t_air_{i + 1}": moment(time, "time of a switch") for i, time in enumerate(own)}
        times = (
            [f"t_air_{i % 2 + 1} + {i // 2} * t_cycle" for i in range(len(turns))] if timed else list(table)
        )
        if timed:
            table["t_cycle"] = around(found.period, 0.05 * found.period) | {
                "unit": unit,
                "description": "timer's period",
            }
        return [Dose(AIR, turn, time) for turn, time in zip(turns, times, strict=True)], table

    def effect(self, term: str, time: Array, values: Mapping[str, float], stretch: Stretch) -> Array:
        unaerated = super().effect(term, time, values, stretch)
        if "air" not in stretch.terms:
            return unaerated
        from scipy.linalg import solve_banded

        # Each step adds its own uptake to what the air has left of the earlier ones.
        air = (np.searchsorted(stretch.switching.times, time[1:]) + stretch.switching.on_at_first) % 2
        kept = np.exp(-values["kLa"] * air * np.diff(time))
        bands = np.array([np.ones(time.size), np.append(-kept, 0.0)])
        added = (
            np.append(0.0, (1 - kept) * time[1:]) if term == "warming" else np.diff(unaerated, prepend=0.0)
        )
        return np.asarray(solve_banded((1, 0), bands, added))

    def rate_of(self, fit: Fit, time: Array, change: Array) -> tuple[Array, Array]:
        values = fit.model.values
        at = (
            np.sort(fit.problem.switch_times(values))
            if isinstance(fit.problem, SwitchedProblem)
            else np.empty(0)
        )
        air = (np.searchsorted(at, time) + values.get(AIR_AT_START, 0.0)) % 2
        supplied = np.cumsum(values.get("kLa", 0.0) * air * change) * usual_step(time)
        return uptake_from_do(time, -change - supplied, 0.0)


def in_cycles(found: Cycles) -> bool:
    """Whether DO falls without air and is then brought up again, rather than recovering by itself."""
    if all(found.undoes_a_dip(rise) for rise in found.rises):
        return False
    rising = float(np.median([found.lasts(rise) for rise in found.rises]))
    airless = [
        fall for fall in found.falls if found.is_straight(fall) and found.lasts(fall) > _OUTLASTS * rising
    ]
    whole = float(np.ptp(found.time))
    if sum(found.lasts(fall) for fall in airless) < 0.2 * whole:
        return False
    # One long fall and a recovery is also what growth gives under aeration, but DO then comes to rest.
    return len(airless) > 1 or found.time[-1] - found.passing(found.rises[-1], 0.9) < rising
