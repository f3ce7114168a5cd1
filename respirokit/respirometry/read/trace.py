"""A record made ready for fitting: in mg/L and its own time unit, with a failed probe and spikes marked."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from respirokit.data.record import KINDS, Record
from respirokit.data.units import is_oxygen_unit, is_rate, oxygen_factor
from respirokit.errors import InputError, unknown_name
from respirokit.results import Array, show

Mask = NDArray[np.bool_]

FEWEST_SAMPLES = 15
_SPIKE_WINDOW, SPIKE_SIZE = 9, 6.0
_LIMITING_DO, _IMPOSSIBLE_DO = 2.0, 60.0


@dataclass(frozen=True, eq=False)
class Trace:
    """`suspect` marks what stands out from its neighbours; a fit later decides whether it is a spike."""

    source: str
    kind: str
    time_unit: str
    time: Array
    values: Array
    suspect: Mask
    warnings: tuple[str, ...]

    @property
    def activity(self) -> Array:
        """The values, signed so that a dose raises them."""
        return -self.values if self.kind == "do" else self.values


def white_noise(values: Array, lag: int = 1, quantile: float = 0.5) -> float:
    """The standard deviation of white noise with these second differences, ignoring the largest."""
    from scipy.special import ndtri

    second = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    return (
        float(np.quantile(second, quantile) / ndtri(0.5 + quantile / 2)) / math.sqrt(6)
        if second.size
        else 0.0
    )


def binned(time: Array, values: Array, most: int) -> tuple[Array, Array]:
    """Averages over at most `most` blocks of consecutive samples."""
    if time.size <= most:
        return time, values
    edges = np.arange(0, time.size, math.ceil(time.size / most))
    counts = np.diff(edges, append=time.size)
    return np.add.reduceat(time, edges) / counts, np.add.reduceat(values, edges) / counts


def prepare(record: Record, kind: str | None) -> Trace:
    source, warnings = record.source or "the record", list(record.warnings)
    if kind is not None and kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    if record.time.size < FEWEST_SAMPLES:
        raise InputError(
            f"{source}: {record.time.size} rows are too few for a respirogram, which needs {FEWEST_SAMPLES}. "
            "Check whether the file was cut short."
        )
    if np.ptp(record.values) == 0 or np.ptp(record.time) == 0:
        what = "signal" if np.ptp(record.time) else "time"
        raise InputError(f"{source}: the {what} is flat, so there is no pulse. Check the probe and --{what}.")
    kind = kind or record.kind or _kind_by_shape(record, source, warnings)
    try:
        values = record.values * oxygen_factor(record.unit, kind, record.time_unit)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if not record.unit:
        assumed = "mg/L" if kind == "do" else f"mg/L/{record.time_unit}"
        warnings.append(f"The signal has no unit, so {assumed} is assumed. State another with --unit.")
    if kind == "do" and not 0 < np.median(values) < _IMPOSSIBLE_DO:
        raise InputError(
            f"{source}: DO around {show(float(np.median(values)))} mg/L is impossible. Check the probe and "
            "--signal; for % air saturation add --unit %sat and --temperature."
        )
    working = _working(record.time, values, kind, record.time_unit, warnings)
    if working.sum() < max(FEWEST_SAMPLES, 0.3 * working.size):
        raise InputError(
            f"{source}: the probe seems to have failed. {warnings[-1]} Too little is left to fit."
        )
    time, values = record.time[working], values[working]
    suspect = _suspects(values)
    if kind == "do" and (lowest := float(values[~suspect].min())) < _LIMITING_DO:
        warnings.append(
            f"DO falls to {show(lowest, 2)} mg/L. Below about {_LIMITING_DO:g} mg/L oxygen limits the "
            "rate, which the models do not allow for. Use a smaller dose or more air."
        )
    return Trace(source, kind, record.time_unit, time, values, suspect, tuple(warnings))


def _kind_by_shape(record: Record, source: str, warnings: list[str]) -> str:
    if is_oxygen_unit(record.unit):
        kind = "our" if is_rate(record.unit) else "do"
    else:
        _, coarse = binned(record.time, record.values, 40)
        end = (coarse[-1] - coarse.min()) / np.ptp(coarse) if np.ptp(coarse) else 0.5
        if 0.2 < end < 0.8:
            raise InputError(f"{source}: it does not say what the signal is. Add --kind do, our or our-ex.")
        kind = "do" if end > 0.5 else "our"
    warnings.append(f"The signal was taken to be {KINDS[kind]}. If that is wrong, set --kind.")
    return kind


def _working(time: Array, values: Array, kind: str, unit: str, warnings: list[str]) -> Mask:
    """False where the probe is stuck on one value, or a DO probe reads zero between ordinary readings."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=values.size)
    long = lengths >= max(12, 0.01 * values.size)
    others = values[np.repeat(~long, lengths)]
    # A coarse or noise-free signal repeats itself legitimately.
    lively = (
        others.size > 5
        and np.mean(np.diff(others) == 0) < 0.2
        and white_noise(others) > 5e-4 * np.ptp(others)
    )
    failed = long & lively
    if kind == "our-ex":  # Zeros before the dose are a convention.
        failed[0] &= values[0] != 0
    if kind == "do":
        jumps = np.abs(np.diff(values[starts], prepend=values[0], append=values[-1]))
        failed |= (lengths >= 3) & (values[starts] <= 0.05) & (np.maximum(jumps[:-1], jumps[1:]) > 1)
    for start, length in list(zip(starts[failed], lengths[failed], strict=True))[:5]:
        warnings.append(
            f"The probe is stuck at {show(values[start])} from {show(time[start])} to "
            f"{show(time[start + length - 1])} {unit}; those {length} rows were left out."
        )
    return np.repeat(~failed, lengths)


def _suspects(values: Array) -> Mask:
    """Hampel's filter, against the noise nearby: a running median keeps edges and ignores short spikes."""
    half = _SPIKE_WINDOW // 2
    median = np.median(sliding_window_view(np.pad(values, half, mode="reflect"), _SPIKE_WINDOW), axis=1)
    steps = np.abs(np.diff(values))
    resolution = float(steps[steps > 0].min()) if np.mean(steps == 0) > 0.05 else 0.0
    noise = max(
        white_noise(values, half), 0.5 * min(resolution, 0.02 * np.ptp(values)), 1e-3 * np.ptp(median)
    )
    suspect = np.abs(values - median) > SPIKE_SIZE * noise
    for i in np.flatnonzero(suspect)[:10_000]:
        suspect[i] = abs(values[i] - median[i]) > SPIKE_SIZE * white_noise(
            values[max(i - 25, 0) : i + 26], 1, 0.4
        )
    return suspect
