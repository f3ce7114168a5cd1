"""A record made ready for fitting: in mg/L and its own time unit, with a failed probe and spikes marked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from respirokit.data.experiment import Input
from respirokit.data.record import KINDS, Record
from respirokit.data.units import (
    SECONDS,
    hectopascals,
    is_oxygen_unit,
    is_per_solids,
    is_rate,
    oxygen_factor,
    per_time,
)
from respirokit.errors import InputError, unknown_name
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.read.totals import OXYGEN, Converted, running_total
from respirokit.respirometry.read.uptake import uptake_rate
from respirokit.results import Array, Index, Mask, show

FEWEST_SAMPLES = 15
# A BOD or decay test may be read only once a day.
FEWEST_READINGS = 5
_SPIKE_WINDOW, SPIKE_SIZE = 9, 6.0
_IMPOSSIBLE_DO = 60.0
# In mg/L: where DO starts in a vessel that was aerated, and the most that air dissolves in cold water.
_LOWEST_SATURATION, HIGHEST_SATURATION = 4.0, 15.0
# Below about this DO, in mg/L, oxygen limits the uptake of flocs.
LIMITING_DO = 2.0


@dataclass(frozen=True, eq=False)
class Trace:
    """`suspect` marks what stands out from its neighbours; a fit later decides whether it is a spike.

    `unit` is that of the amount: mg/L of oxygen, or mL of gas. `converted_with` names what of the bench
    it took to get there.
    """

    source: str
    kind: str
    time_unit: str
    time: Array
    values: Array
    suspect: Mask
    warnings: tuple[str, ...]
    unit: str = OXYGEN
    switches: Mapping[str, Input] = field(default_factory=dict)
    name: str = ""
    converted_with: tuple[str, ...] = ()

    @property
    def activity(self) -> Array:
        """The values, signed so that a dose raises them."""
        return -self.values if self.kind == "do" else self.values

    @property
    def minute(self) -> float:
        return SECONDS["min"] / SECONDS[self.time_unit]

    @property
    def hours(self) -> float:
        """How long the record is."""
        return float(np.ptp(self.time)) / self.minute / 60

    def only(self, rows: slice | Mask | Index) -> "Trace":
        return replace(self, time=self.time[rows], values=self.values[rows], suspect=self.suspect[rows])

    def warning(self, text: str) -> "Trace":
        return replace(self, warnings=(*self.warnings, text))


def require_rows(source: str, count: int, fewest: int) -> None:
    if count < fewest:
        raise InputError(
            f"{source}: {count} rows are too few for this test, which needs {fewest}. "
            "Check whether the file was cut short."
        )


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


def prepare(record: Record, kind: str | None, bench: Bench | None = None) -> Trace:
    source, warnings = record.source or "the record", list(record.warnings)
    if kind is not None and kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    require_rows(source, record.time.size, FEWEST_READINGS)
    if np.ptp(record.values) == 0 or np.ptp(record.time) == 0:
        what = "signal" if np.ptp(record.time) else "time"
        raise InputError(f"{source}: the {what} is flat, so there is no pulse. Check the probe and --{what}.")
    kind = kind or kind_of(record, warnings)
    try:
        values, unit, used = _converted(record, kind, bench or Bench(), warnings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    working = np.ones(values.size, dtype=bool)
    if kind != "cumulative":  # A total that stands still is at its end, not stuck.
        working = _working(record.time, values, kind, record.time_unit, warnings)
    if not working.all() and working.sum() < max(FEWEST_SAMPLES, 0.3 * working.size):
        raise InputError(
            f"{source}: the probe seems to have failed. {warnings[-1]} Too little is left to fit."
        )
    time, values = record.time[working], values[working]
    suspect = _suspects(values, kind)
    return Trace(
        source,
        kind,
        record.time_unit,
        time,
        values,
        suspect,
        tuple(warnings),
        unit,
        record.switches,
        record.name,
        used,
    )


def _converted(record: Record, kind: str, bench: Bench, warnings: list[str]) -> Converted:
    if kind == "cumulative":
        return running_total(record, bench, warnings)
    if kind != "do":
        return uptake_rate(record, kind, bench, warnings)
    values = record.values * oxygen_factor(record.unit, kind, record.time_unit)
    if not record.unit:
        warnings.append("The signal has no unit, so mg/L is assumed. State another with --unit.")
    if not 0 < np.median(values) < _IMPOSSIBLE_DO:
        raise InputError(
            f"DO around {show(float(np.median(values)))} mg/L is impossible. Check the probe and "
            "--signal; for % air saturation add --unit %sat and --temperature."
        )
    return Converted(values, OXYGEN)


def only_rises(values: Array) -> bool:
    """Whether the signal ends far above its start and never falls back by a tenth of that."""
    coarse = binned(np.arange(values.size, dtype=float), values, 40)[1]
    fallback = float(np.max(np.maximum.accumulate(coarse) - coarse))
    return bool(coarse[-1] - coarse[0] > 10 * max(fallback, white_noise(coarse, quantile=0.3)))


def kind_of(record: Record, warnings: list[str]) -> str:
    """By the heading, unless the curve rules that out; else by the unit and the shape, with a warning."""
    values, unit = record.values, record.unit
    adds_up = only_rises(values) and not per_time(unit)
    if record.kind == "do" and adds_up and unit in ("", "mg/L") and values[-1] > HIGHEST_SATURATION:
        kind = "cumulative" if values[0] < 0.1 * values[-1] else "do"
    elif record.kind == "our" and adds_up and (unit or abs(values[0]) < 0.02 * values[-1]):
        kind = "cumulative"
    elif record.kind:
        return record.kind
    elif adds_up or hectopascals(unit):
        kind = "cumulative"
    elif is_oxygen_unit(unit) or is_rate(unit) or is_per_solids(unit):
        kind = "our" if per_time(unit) else "do"
    else:
        kind = _kind_by_shape(record)
    if kind != record.kind and (record.kind or kind != "cumulative"):
        warnings.append(f"The signal was taken to be {KINDS[kind]}. If that is wrong, set --kind.")
    return kind


def _kind_by_shape(record: Record) -> str:
    """A dose lowers DO and raises a rate. A rate then falls in a curve, and DO without air in a line."""
    _, coarse = binned(record.time, record.values, 40)
    end = (coarse[-1] - coarse.min()) / np.ptp(coarse) if np.ptp(coarse) else 0.5
    halfway = (coarse[coarse.size // 2] - coarse.min()) / (np.ptp(coarse) or 1.0)
    if only_rises(-record.values) and _LOWEST_SATURATION < coarse[0] < HIGHEST_SATURATION and halfway > 0.3:
        return "do"
    if 0.2 < end < 0.8:
        raise InputError(
            f"{record.source or 'the record'}: it does not say what the signal is. "
            "Add --kind do, our, our-ex or cumulative."
        )
    return "do" if end > 0.5 else "our"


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


def _suspects(values: Array, kind: str) -> Mask:
    """Hampel's filter, against the noise nearby: a running median keeps edges and ignores short spikes."""
    if values.size < _SPIKE_WINDOW:
        return np.zeros(values.size, dtype=bool)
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
    # The mirrored median flattens a steep end, which is no spike if the next rows lead up to it.
    for rows in (slice(half + 1), slice(-1, -half - 2, -1)):
        steps = np.diff(values[rows])
        peak_first = (
            kind in ("our", "our-ex") and rows.step is None and (steps[:2] < -SPIKE_SIZE * noise).all()
        )
        in_line = steps[0] * steps[1] > 0 and abs(steps[0]) < SPIKE_SIZE * abs(steps[1])
        if (
            peak_first
            or (in_line and suspect[rows][:2].all())
            or (in_line and abs(np.sign(steps).sum()) == half)
        ):
            suspect[rows] = False
    return suspect
