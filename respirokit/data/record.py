"""One measured signal against time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from respirokit.data import units
from respirokit.data.experiment import Input
from respirokit.errors import InputError, unknown_name
from respirokit.keywords import suggesting
from respirokit.results import Array, Grid, Result, show

KINDS = {
    "do": "dissolved oxygen",
    "our": "oxygen uptake rate",
    "our-ex": "exogenous oxygen uptake rate",
    "cumulative": "a running total of oxygen used or gas made",
}
_ROWS_SHOWN = 3


@suggesting
@dataclass(frozen=True, repr=False, eq=False)
class Record(Result):
    """A signal against time, from `read` or from your own lists, arrays or pandas Series.

    Rows with a missing time or value are dropped and counted in a warning. Time must not run backwards.
    `kind` is "do", "our", "our-ex", "cumulative" or None; `notes` say how the file was understood.
    `vessel` tells apart the records of one file. `switches` are the file's on/off columns, as steps of
    0 and 1; one of them may be the aerator's.
    """

    time: Array
    values: Array
    time_unit: str
    unit: str = ""
    name: str = ""
    source: str = ""
    kind: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    vessel: str = ""
    switches: Mapping[str, Input] = field(default_factory=dict)

    def __post_init__(self) -> None:
        place = self.source or "Record"
        time_unit = units.time_unit(self.time_unit)
        if self.kind is not None and self.kind not in KINDS:
            raise unknown_name("kind", self.kind, KINDS, place)
        time = _floats(self.time, "time", place, time_unit)
        values = _floats(self.values, "values", place)
        if time.size != values.size:
            raise InputError(f"{place}: {time.size} times but {values.size} values. Give one value per time.")
        warnings = tuple(self.warnings)
        kept = np.flatnonzero(np.isfinite(time) & np.isfinite(values))
        if kept.size < time.size:
            warnings += (f"Dropped {time.size - kept.size} of {time.size} rows with a missing value.",)
            time, values = time[kept], values[kept]
        if time.size < 2:
            raise InputError(f"{place}: a record needs at least 2 rows with a time and a value.")
        if (backward := np.flatnonzero(time[1:] < time[:-1])).size:
            row = backward[0] + 1
            raise InputError(
                f"{place}: time runs backwards at index {kept[row]}, from {time[row - 1]:g} to "
                f"{time[row]:g}. Sort the rows by time, or make one record of each run."
            )
        time.flags.writeable = values.flags.writeable = False
        checked = {"time": time, "values": values, "time_unit": time_unit, "warnings": warnings}
        for name, value in {
            **checked,
            "unit": units.canonical(self.unit),
            "notes": tuple(self.notes),
        }.items():
            object.__setattr__(self, name, value)

    def summary(self) -> list[str | Grid]:
        what = (self.name or "the signal") + (f" ({KINDS[self.kind]})" if self.kind else "")
        step = float(np.median(np.diff(self.time)))
        verdict = (
            f"{self.source + ': ' if self.source else ''}{self.time.size} values of {what}, between "
            f"{show(self.values.min())} and {show(self.values.max())} {self.unit or '(no unit given)'}, from "
            f"{show(self.time[0])} to {show(self.time[-1])} {self.time_unit}, "
            f"typically {show(step)} {self.time_unit} apart."
        )

        def rows(part: slice) -> list[list[str]]:
            return [[f"{t:.8g}", f"{y:.8g}"] for t, y in zip(self.time[part], self.values[part], strict=True)]

        if self.time.size > 2 * _ROWS_SHOWN + 1:
            shown = [*rows(slice(_ROWS_SHOWN)), ["...", "..."], *rows(slice(-_ROWS_SHOWN, None))]
        else:
            shown = rows(slice(None))
        return [verdict, *(["\n".join(self.notes)] if self.notes else []), Grid(list(self.columns()), shown)]

    def to_dict(self) -> dict[str, Any]:
        keys = ("time", "values", "time_unit", "unit", "name", "kind", "source", "notes")
        return {key: getattr(self, key) for key in keys}

    def columns(self) -> Mapping[str, Any]:
        name = self.name or "signal"
        heading = f"{name} ({self.unit})" if self.unit else name
        return {f"time ({self.time_unit})": self.time, heading: self.values}


def _floats(given: Any, what: str, place: str, time_unit: str | None = None) -> Array:
    """A fresh one-dimensional float array. Durations and dates are allowed where `time_unit` is given."""
    try:
        if getattr(getattr(given, "dtype", None), "tz", None) is not None:
            given = given.to_numpy(dtype="datetime64[ns]")
        array = np.asarray(given)
        if array.dtype.kind in "mM" and time_unit and array.ndim == 1:
            if array.dtype.kind == "M":
                array = array - array[np.argmin(np.isnat(array))]
            return array / np.timedelta64(1, "s") / units.SECONDS[time_unit]
        if array.dtype.kind in "mMc":
            raise TypeError(f"got {array.dtype}")
        if array.dtype.kind == "O" and hasattr(given, "isna"):
            array = np.where(given.isna(), np.nan, array)
        array = np.array(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}: {what} must be real numbers ({error}). Use NaN for a gap.") from None
    if array.ndim != 1:
        raise InputError(f"{place}: {what} must be one column of numbers, but its shape is {array.shape}.")
    if np.ma.isMaskedArray(given):
        array[np.ma.getmaskarray(given)] = np.nan
    return array
