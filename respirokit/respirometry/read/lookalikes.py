"""Records that are no respirogram, and what they look like instead."""

import numpy as np

from respirokit.data.record import Record
from respirokit.data.units import SECONDS, hectopascals, is_rate
from respirokit.errors import InputError
from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.pulses import rises_in
from respirokit.respirometry.read.trace import HIGHEST_SATURATION, LIMITING_DO, binned, only_rises

# In minutes. A respirometer's DO changes within minutes, so it is logged far more often than this.
_FIELD_STEP = 4.0
# In hours. Aeration is over sooner; DO that creeps up for longer follows a falling uptake.
_LONGEST_REAERATION = 12.0
# Set points are at least this many levels, each flat to this share of the range, for most of the record.
_SET_POINTS, _FLAT, _MOSTLY = 3, 0.04, 0.5


def refusal(source: str, what: str, options: str = "--instrument") -> InputError:
    return InputError(
        f"{source}: this is no respirogram. It looks like {what}. To analyse it anyway, give {options}."
    )


def lookalike(record: Record) -> str | None:
    """What the record is, with the reason and what to do with it; None if it may be a respirogram."""
    if record.time.size < 8 or not np.ptp(record.values):
        return None
    minute = SECONDS["min"] / SECONDS[record.time_unit]
    hours, step = float(np.ptp(record.time)) / minute / 60, usual_step(record.time) / minute
    level = binned(record.time, record.values, 200)[1]
    if record.kind is None:
        return _tracer(record, level)
    if record.kind != "do":
        return None
    dissolved = record.unit not in ("", "mg/L") or level.max() < HIGHEST_SATURATION
    if dissolved and hours < _LONGEST_REAERATION and _reaerates(level):
        return (
            "a reaeration curve: DO only rises towards saturation, and nothing uses it up. "
            f'`respirokit fit reaeration FILE --column "DO={record.name}"` gives its kLa'
        )
    if _has_set_points(record):
        return "a log of DO under control: it is held at one set point after another, which hides the uptake"
    if step >= _FIELD_STEP and _wanders(level):
        return (
            f"a field sonde's log: DO wanders up and down for {hours:.0f} hours, read only every {step:.0f} "
            "minutes, and neither falls steadily nor dips from a resting level"
        )
    return None


def _tracer(record: Record, level: np.ndarray) -> str | None:
    """A dose lowers DO. What rises and washes out again, and is not a rate, is something else."""
    if (
        not record.unit
        or is_rate(record.unit)
        or hectopascals(record.unit)
        or "/" in record.unit.partition("/")[2]
    ):
        return None
    above = level - level.min()
    if max(above[0], above[-1]) > 0.6 * above.max() and level.argmax() > 0.1 * level.size:
        return None
    if level.argmax() == 0 or above[-1] > 0.6 * above.max() or np.median(above) > 0.6 * above.max():
        return None
    return (
        f"a tracer test: {record.name} is not oxygen, and it rises and washes out. "
        f'`respirokit fit tanks-in-series FILE --column "C={record.name}"` gives the mixing'
    )


def _reaerates(level: np.ndarray) -> bool:
    """The rise may follow a short fall, as the oxygen is stripped."""
    lowest = int(level.argmin())
    stripped = level.min() < 0.2 * level[-1]
    opens_low = level[0] - level.min() < (0.6 if stripped else 0.25) * np.ptp(level)
    return bool(opens_low and lowest < level.size / 2 and only_rises(level[lowest:]))


def _has_set_points(record: Record) -> bool:
    """A pulse also has plateaus, but it returns to where it began."""
    if record.time.size < 200:
        return False
    parts = np.array_split(record.values, 60)
    level = np.array([np.median(part) for part in parts])
    span = float(np.quantile(level, 0.95) - level.min())
    # The medians of a sawtooth can be level too, but DO is not held there.
    if np.median([np.ptp(part) for part in parts]) > span:
        return False
    flat = np.abs(level[2:] - level[:-2]) < _FLAT * span
    held = np.sort(level[1:-1][flat])
    groups = np.split(held, np.flatnonzero(np.diff(held) > 2.5 * _FLAT * span) + 1)
    lasting = sum(group.size >= 2 for group in groups)
    # The phases of a closed vessel can be flat too, but there DO never goes up.
    goes_up = rises_in(binned(record.time, record.values, 600)[1], _FLAT * span)
    # Set points near zero lie too close to be counted, and no test is run there.
    starved = bool(np.median(level) < LIMITING_DO)
    return bool(
        len(goes_up) > _SET_POINTS
        and flat.mean() > _MOSTLY
        and lasting >= _SET_POINTS - starved
        and level.max() - level[-1] > 0.5 * span
    )


def _wanders(level: np.ndarray) -> bool:
    span = float(np.ptp(level))
    rises = rises_in(level, 0.25 * span)
    if not rises or only_rises(level):
        return False
    # Under aeration nothing lifts DO above its resting level, at which a test begins or ends.
    rests_on_top = (
        np.mean(level > level.max() - 0.15 * span) > 0.1
        and level.max() - max(level[0], level[-1]) < 0.15 * span
    )
    lengths = [peak - low for low, peak in rises]
    sawtooth = (
        len(rises) > 1
        and max(lengths) <= 2
        and sum(lengths) < 0.3 * level.size
        and np.mean(np.diff(level) < 0) > 0.65
    )
    return not (sawtooth or (rests_on_top and len(rises) <= 2))
