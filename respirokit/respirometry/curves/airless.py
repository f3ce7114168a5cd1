"""What the stretches without air show of the uptake, and the stretches with air of the aeration."""

from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.cycles import cycles
from respirokit.respirometry.curves.rates import Rates, piece_length, slope, slopes
from respirokit.respirometry.curves.switching import switching
from respirokit.respirometry.read.trace import FEWEST_READINGS, Trace
from respirokit.results import Array

# After the air stops, bubbles clear and the probe catches up: for this many minutes, or this share of the
# stretch if that is less.
_SETTLING, _SETTLING_SHARE = 1.0, 0.45
# Aeration that lasts this many minutes shows the uptake by its level.
_LONG_AERATION = 4.0
_USUAL_SATURATION = 9.0
# After this many of its time constants nothing is left of a probe's lag.
_CAUGHT_UP = 8.0


def _phases(trace: Trace, air: bool, settled: bool = True) -> list[slice]:
    """The rows of each phase with or without air; if `settled`, less those in which it settles."""
    found = []
    for start, end, on in switching(trace).phases(trace.time[0], trace.time[-1]):
        wait = min(_SETTLING * trace.minute, _SETTLING_SHARE * (end - start)) * (
            settled and start > trace.time[0]
        )
        first, last = np.searchsorted(trace.time, [start + wait, end], "left").tolist()
        last += end == trace.time[-1]
        if on == air and last - first >= 2:
            found.append(slice(first, last))
    return found


def _lag(part: Trace, tau: float) -> Array:
    """The part of the reading that is the probe catching up with a straight line."""
    since = (part.time - part.time[0]) / tau
    columns = np.column_stack([np.ones(since.size), since, np.exp(-since)])
    return np.linalg.lstsq(columns, part.values, rcond=None)[0][2] * columns[:, 2]


def airless_parts(trace: Trace) -> list[Trace]:
    """The stretches without air, less the probe's catching up and the spikes."""
    tau, found = switching(trace).probe_tau or trace.minute / 5, []
    falls = _phases(trace, air=False, settled=False)
    usual = min(
        np.median([rows.stop - rows.start for rows in falls] or 0) / 2,
        3 * trace.minute / usual_step(trace.time),
    )
    for rows in falls:
        if (rows.start == 0 or rows.stop == trace.time.size) and rows.stop - rows.start < usual:
            continue  # The record cuts it too short to show a slope.
        part = trace.only(rows)
        part = part.only(~part.suspect) if np.sum(~part.suspect) > 3 else part
        since = part.time - part.time[0]
        early = since < max(_CAUGHT_UP * tau, 8 * usual_step(trace.time))
        if rows.start and early.sum() > 4:
            values = part.values.copy()
            values[early] -= _lag(part.only(early), tau)
            # The switch's time is rough, so the first rows may still have had air.
            part = replace(part, values=values).only(since >= min(tau, since[-1] / 3, since[-3]))
        elif rows.start and part.time.size > 2:
            part = part.only(slice(1, None))
        found.append(part)
    return found


def closed_rows(trace: Trace, lowest: float) -> list[slice]:
    """Each stretch between two flushes, from the top of the flush down to the `lowest` DO."""
    found, turns = [], cycles(trace)
    tops = turns.time[[peak for _, peak in turns.rises]]
    for rows in _phases(trace, air=False):
        time = trace.time[rows]
        top = max(tops[(tops > time[0]) & (tops < time[time.size // 2])], default=time[0])
        first, ample = (
            rows.start + int(np.searchsorted(time, top)),
            np.flatnonzero(trace.values[rows] >= lowest),
        )
        last = rows.start + int(ample[-1]) + 1 if ample.size >= FEWEST_READINGS else rows.stop
        if last - first >= FEWEST_READINGS:
            found.append(slice(first, last))
    # What the record cuts short, or the tail of a flush, holds no rate.
    usual = np.median([rows.stop - rows.start for rows in found] or 0)
    return [r for r in found if r.stop - r.start > usual / 8 and slope(trace.time[r], trace.values[r]) < 0]


@lru_cache(maxsize=4)
def slope_table(trace: Trace) -> tuple[Array, Array]:
    """The middle and the uptake rate of each stretch without air."""
    parts = airless_parts(trace)
    return np.array([p.time.mean() for p in parts]), np.array([-slope(p.time, p.values) for p in parts])


@lru_cache(maxsize=4)
def rough_aeration(trace: Trace) -> tuple[float, float]:
    """kLa and the saturation, from the oxygen that each spell of air must have brought."""
    middles, rates = slope_table(trace)
    phases = switching(trace).phases(trace.time[0], trace.time[-1])
    spells = []
    for (start, end, on), (_, following, _) in pairwise(phases[1:]):
        # The probe has caught up some way into the next fall.
        later = end + min(_SETTLING * trace.minute, _SETTLING_SHARE * (following - end))
        before, after = np.interp([start, later], trace.time, trace.values)
        if on and middles.size and end > start:
            rate = float(np.interp((start + end) / 2, middles, rates))
            inside = trace.values[(trace.time >= start) & (trace.time <= later)]
            long = end - start > 2 * (later - end) and inside.size
            level = float(inside.mean()) if long else (before + after) / 2
            spells.append(((after - before + rate * (later - start)) / (end - start), level))
    top = float(np.quantile(trace.values, 0.99))
    if not spells:
        return 1 / trace.minute, max(_USUAL_SATURATION, top + 0.3)
    supply, level = np.transpose(spells)
    trials = top + np.geomspace(0.03, 8, 40)
    logs = np.log(np.maximum(supply, 1e-300) / np.maximum(trials[:, None] - level, 0.01))
    scatter = np.mean(np.abs(logs - np.median(logs, axis=1, keepdims=True)), axis=1)
    best = int(np.argmin(scatter + 0.03 * np.abs(trials - _USUAL_SATURATION)))
    return max(float(np.exp(np.median(logs[best]))), 0.01 / trace.minute), float(trials[best])


@lru_cache(maxsize=4)
def rough_rates(trace: Trace) -> Rates:
    """Slopes of pieces of the falls, joined across the spells of air unless those are long."""
    table = slope_table(trace)[1]
    reach = max(float(np.ptp(table)), 0.3 * float(table.max())) if table.size else 1e-300
    piece = max(piece_length(trace.time, trace.values, reach), 3 * usual_step(trace.time))
    found = [slopes(part.time, -part.values, piece) for part in airless_parts(trace)]
    # Beside a timer's falls, its spells of air add only error.
    long = (
        []
        if switching(trace).period
        else [
            rows
            for rows in _phases(trace, air=True)
            if np.ptp(trace.time[rows]) > _LONG_AERATION * trace.minute
        ]
    )
    kLa, saturation = rough_aeration(trace) if long else (0.0, 0.0)
    for rows in long:
        time, fall = slopes(trace.time[rows], -trace.values[rows], piece)
        found.append((time, fall + kLa * (saturation - np.interp(time, trace.time, trace.values))))
    if not found:
        return Rates.through(trace.time[:1], np.zeros(1), trace.time, piece)
    time, rate = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(time)
    return Rates.through(time[order], rate[order], trace.time, piece)
