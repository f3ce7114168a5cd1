"""Finding the doses in a record, and cutting it into one window per dose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from respirokit.errors import InputError
from respirokit.identify.noise import usual_step
from respirokit.respirometry.read.trace import FEWEST_SAMPLES, Trace, binned, white_noise
from respirokit.results import Array, show

_MOST_POINTS = 4000
# A rise is a dose if it passes this many standard deviations of the slow noise and this share of the range;
# or this larger share, where the signal's own curves make the slow noise look larger than it is.
_NOISE_MULTIPLE, _SMALLEST_SHARE, _CERTAIN_SHARE = 9.5, 0.05, 0.27
# The share of its peak below which the response to a sample counts as over.
_AT_REST = 0.2
_RESTING_ROWS = 4


@dataclass(frozen=True)
class Onset:
    """`exact` says that `time` needs no fitting; `sudden` that the rate jumps there, without a lag.

    A jump only shows between which two samples the dose fell: `time_sd` allows for that. `step` is the
    change of the rate, where an addition changes it for good.
    """

    time: float
    exact: bool
    sudden: bool
    rise: float
    time_sd: float = 0.0
    step: float | None = None


@dataclass(frozen=True)
class Window:
    """The rows of a trace that are fitted together, and the doses in them."""

    rows: slice
    onsets: tuple[Onset, ...]


def smoothed(values: Array, width: int) -> Array:
    padded = np.pad(values, width // 2, mode="edge")
    return np.convolve(padded, np.full(width, 1 / width), mode="valid")


def rises_in(values: Array, threshold: float) -> list[tuple[int, int]]:
    """(trough, peak) of each rise above `threshold` that a fall above it separates from the next."""
    found, low, high, rising = [], 0, 0, False
    for i, value in enumerate(values.tolist()):
        if not rising:
            if value < values[low]:
                low = i
            elif value > values[low] + threshold:
                high, rising = i, True
        elif value > values[high]:
            high = i
        elif value < values[high] - threshold:
            found.append((low, high))
            low, rising = i, False
    return [*found, (low, high)] if rising else found


def find_onsets(trace: Trace) -> list[Onset]:
    clean = ~trace.suspect
    clean[0] = clean[0] or (trace.kind != "do" and trace.activity[0] < np.median(trace.activity[1:5]))
    raw_time, raw = trace.time[clean], trace.activity[clean]
    time, values = binned(raw_time, raw, _MOST_POINTS)
    width = 1 if values.size < 60 else 3 if values.size < 150 else 5
    smooth = smoothed(values, width)
    fast, span = white_noise(values), float(np.ptp(smooth))
    slow = max(white_noise(smooth, max(values.size // share, width), 0.35) for share in (120, 60, 30))
    threshold = max(
        min(_NOISE_MULTIPLE * slow, _CERTAIN_SHARE * span), _SMALLEST_SHARE * span, 7 * fast / width**0.5
    )
    # Noise alone spans about six of its standard deviations.
    near, far = (white_noise(smooth, max(values.size // share, width), 0.2) for share in (60, 30))
    # Many short pulses inflate the far differences too, but they stand far above the fast noise.
    quiet = far if span < 30 * fast else min(near, far)
    if span < max(threshold, 8 * quiet if values.size >= 60 else 0):
        raise no_pulse(trace)

    rises = rises_in(smooth, threshold)
    onsets = []
    baseline = (
        float(np.quantile(smooth, 0.03)) if trace.kind == "our" else min(float(np.quantile(smooth, 0.1)), 0.0)
    )
    lead = float(np.median(raw[:3])) if trace.kind == "do" else float(raw[0])
    before_any = smooth[: rises[0][0] + 1] if rises else smooth
    if (
        trace.kind != "do"
        and lead - baseline > max(threshold, 0.12 * span)
        and not _only_offset(trace, rises, smooth, threshold)
    ):
        # The record opens in a pulse; a rise that no fall precedes belongs to that pulse.
        if rises and before_any.max() - before_any[-1] < threshold:
            rises.pop(0)
        if not rises or before_any.max() - baseline > 0.3 * span:
            onsets.append(Onset(opening(trace), True, True, 0.0))
    for trough, peak in rises:
        onsets.append(_onset(trace, raw_time, raw, time[trough : peak + 1], smooth[trough : peak + 1]))
    if not onsets:
        raise no_pulse(trace)
    return onsets


def _only_offset(trace: Trace, rises: list[tuple[int, int]], smooth: Array, threshold: float) -> bool:
    """Whether a raised start is only a baseline that drifts, or is offset, ahead of a dose."""
    if not rises:
        return False
    trough, peak = rises[0]
    # A sample dilutes the sludge, so the rate dips just before it rises, and ends lower than it began.
    resting = int(np.argmin(np.abs(smooth[: trough + 1] - smooth[0]) < threshold / 2)) or trough + 1
    clear = smooth[peak] - smooth[0] > max(threshold, _CERTAIN_SHARE * np.ptp(smooth))
    diluted = resting >= _RESTING_ROWS and trough - resting < _RESTING_ROWS and clear
    level = np.ptp(smooth[: trough + 1]) < threshold and smooth[0] - smooth[peak:].min() < 2 * threshold
    return bool(
        trough > 0
        and (level or diluted)
        and (np.diff(smooth[trough : peak + 1]).max() > 0.1 * (smooth[peak] - smooth[trough]))
    )


def no_pulse(trace: Trace) -> InputError:
    expected = "a fall of DO" if trace.kind == "do" else "a raised uptake rate"
    return InputError(
        f"{trace.source}: no pulse found: {expected} does not stand out from the noise. Check the probe, "
        "--signal and --kind, or give the time of the dose with --pulse. "
        "For a constant rate use --test activity."
    )


def opening(trace: Trace) -> float:
    """The dose time of a record that opens with its pulse: zero, if the first sample follows closely."""
    first = float(trace.time[0])
    return 0.0 if 0 < first <= 2.01 * usual_step(trace.time) else first


def _onset(trace: Trace, raw_time: Array, raw: Array, time: Array, rise: Array) -> Onset:
    """Where the rise from rise[0] to rise[-1] leaves the level just before it."""
    height, noise, step = float(rise[-1] - rise[0]), white_noise(raw), usual_step(raw_time)
    half = int(np.argmax(rise >= rise[0] + 0.5 * height))
    fifth = int(np.flatnonzero(rise[: half + 1] <= rise[0] + 0.2 * height)[-1])
    duration = max(time[half] - time[fifth], step)
    before = raw[raw_time <= time[fifth] - duration]
    near = np.sum(raw_time[: before.size] >= time[fifth] - 5 * duration - 3 * step)
    ahead = before[-max(near, 3) :]  # A gap in the log may leave too few near the rise.
    level = (
        float(np.quantile(ahead, 0.4))
        if ahead.size > 2
        else float(min(rise[0], raw[np.searchsorted(raw_time, time[0])]))
    )
    end = int(np.searchsorted(raw_time, time[half], side="right"))
    resting = np.flatnonzero(raw[:end] <= level + max(2.5 * noise, 0.015 * height))
    last = int(resting[-1]) if resting.size else 0
    if trace.kind != "do" and last + 2 < raw.size:
        # A jump may be preceded by a sample that noise has lifted.
        nearby = np.diff(raw[last : last + 4])
        jump = last + int(nearby.argmax())
        plateau = float(np.median(raw[jump + 2 : jump + 7])) if jump + 2 < raw.size else raw[-1]
        if nearby.max() >= max(0.88 * (plateau - level) - 2.5 * noise, 0.2 * height, 0.6 * (plateau - level)):
            if jump == 0:
                return Onset(opening(trace), True, False, step)
            return _jump(trace, raw_time[jump], raw_time[jump + 1], (level + plateau) / 2, step)
    if raw_time[last] - raw_time[0] <= (0.8 * duration if trace.kind == "do" else 0.3 * duration):
        return Onset(opening(trace), True, False, float(time[half] - raw_time[0]))
    return Onset(float(raw_time[last]), False, False, float(time[half] - raw_time[last]))


def _jump(trace: Trace, before: float, after: float, halfway: float, step: float) -> Onset:
    # The tip of a sharp peak can pass for a spike, so the rows in between are looked at too.
    between = np.flatnonzero((trace.time > before) & (trace.time < after))
    for row in between[::-1]:
        if trace.activity[row] < halfway:
            before = trace.time[row]
            break
        after = trace.time[row]
    if after == 0:
        return Onset(0.0, True, True, step)
    return Onset(float(before + after) / 2, True, True, step, float(after - before) / 12**0.5)


def given_onsets(trace: Trace, times: Sequence[float]) -> list[Onset]:
    first, last = trace.time[0], trace.time[-1]
    onsets = []
    for time in sorted(times):
        if not first - 0.25 * (last - first) <= time < last:
            raise InputError(
                f"{trace.source}: --pulse {time:g} is outside the record, {show(first)} to {show(last)} "
                f"{trace.time_unit}. Give dose times in that unit."
            )
        after = trace.activity[np.searchsorted(trace.time, time) :][:7]
        sudden = trace.kind != "do" and after[0] >= np.median(after) - 3 * white_noise(trace.values)
        onsets.append(Onset(float(time), True, bool(sudden), 3 * usual_step(trace.time)))
    return onsets


def at_opening(trace: Trace) -> Onset:
    """For a record that begins with its test."""
    return Onset(opening(trace), True, True, 0.0)


def after_rest(trace_time: Array, activity: Array, onsets: Sequence[Onset]) -> list[Onset]:
    """Without the rises that come while the dose before is still at work: they are that dose's own steps."""
    kept, rest = list(onsets[:1]), float(np.quantile(activity, 0.03))
    for onset in onsets[1:]:
        since = activity[(trace_time >= kept[-1].time) & (trace_time <= onset.time)]
        if since.size and np.median(since[-3:]) - rest < _AT_REST * (since.max() - rest):
            kept.append(onset)
    return kept


def windows(trace: Trace, onsets: Sequence[Onset], joint: bool) -> list[Window]:
    """Each window opens a little ahead of its dose, so that the dose's time and level can be fitted."""
    if joint:
        return [Window(slice(0, trace.time.size), tuple(onsets))]
    starts, ends = [0], []
    for earlier, onset in pairwise(onsets):
        gap = onset.time - earlier.time
        margin = 0.0 if onset.exact else min(0.5 * onset.rise, 0.1 * gap)
        ends.append(int(np.searchsorted(trace.time, onset.time - margin)))
        starts.append(
            int(
                np.searchsorted(
                    trace.time, onset.time - (0.0 if onset.exact else min(2 * onset.rise, 0.1 * gap))
                )
            )
        )
    found = [
        Window(slice(a, b), (onset,))
        for a, b, onset in zip(starts, [*ends, trace.time.size], onsets, strict=True)
    ]
    # A lone pulse has the rows before it too.
    fewest = FEWEST_SAMPLES if len(found) > 1 else FEWEST_SAMPLES // 2 + 1
    for window in found:
        if np.sum(trace.time[window.rows] >= window.onsets[0].time) < fewest:
            raise InputError(
                f"{trace.source}: the pulse at {show(window.onsets[0].time)} {trace.time_unit} has fewer "
                f"than {fewest} rows. Give the dose times with --pulse, end earlier with --window, "
                "or use --joint."
            )
    return found
