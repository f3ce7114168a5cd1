"""The oxygen uptake rate from a DO signal, as it is measured."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data import units
from respirokit.data.experiment import Series
from respirokit.data.record import Record
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import keywords_of, not_used, require_known, suggesting, unused
from respirokit.model.model import Model
from respirokit.observers.observation import Observation
from respirokit.observers.observer import positive
from respirokit.observers.rates import DAMPING, RateEstimator
from respirokit.observers.sensor import SensorNoise
from respirokit.observers.signals import Signals
from respirokit.observers.stated import StatedNoise
from respirokit.observers.tuning import tuned_rates
from respirokit.results import Array, show

_FEWEST_IN_TAIL = 10
_NO_TAIL = (
    "{place}: the record does not end in a clear recovery of DO, from which kLa and DO_eq could be "
    "estimated. Give them with --kla and --do-eq; for a closed vessel, --kla 0."
)


@suggesting
class OnlineOUR(RateEstimator):
    """Estimates OUR, and the oxygen `consumed` so far, from dDO/dt = kLa (DO_eq - DO) - OUR.

    With DO_eq the level of the sludge at rest, OUR is the exogenous uptake, and `consumed` ends at the BOD.
    With DO_eq the saturation concentration it is the total uptake. kLa = 0 is a closed vessel. kLa and DO_eq
    are inputs, so a sample may change them: update(t, DO=6.2, kLa=0).
    """

    method = "our"

    def __init__(
        self,
        kLa: float,
        DO_eq: float,
        *,
        response_time: float,
        time_unit: str = "min",
        sigma: float | SensorNoise | None = None,
        damping: float = DAMPING,
    ) -> None:
        time_unit = units.time_unit(time_unit)
        content = {
            "name": "aerated vessel",
            "time_unit": time_unit,
            "states": {name: {"initial": 0, "unit": "mg O2/L"} for name in ("DO", "consumed")},
            "inputs": {"kLa": positive(kLa, "kLa", zero=True), "DO_eq": positive(DO_eq, "DO_eq", zero=True)},
            "processes": {"OUR": {"rate": "0", "stoichiometry": {"DO": -1, "consumed": 1}}},
            "derivatives": {"DO": "kLa * (DO_eq - DO)"},
            "outputs": {"DO": {"expression": "DO", "unit": "mg O2/L"}},
        }
        super().__init__(
            Model(content), "DO", response_time=response_time, damping=damping, sigma=sigma,
            initial_sd={"consumed": 0.0}, hold=("kLa", "DO_eq"),
        )  # fmt: skip
        del self.settings["initial sd"]


def online_our(
    data: Record | PathLike,
    *,
    kLa: float | None = None,
    DO_eq: float | None = None,
    response_time: float | None = None,
    sigma: float | SensorNoise | None = None,
    correlation_time: float | None = None,
    **reading: Any,
) -> Observation:
    """OUR through a DO record, in mg/L and the record's time unit. Further keywords are those of `read`.

    kLa and DO_eq, where not given, come from the recovery of DO at the end of the record. The
    noise's `sigma` and `correlation_time` come from the record too, where not given.
    """
    from respirokit.data.reader import READING_DEFAULTS, read

    own, notes = keywords_of(online_our), []
    if isinstance(data, Record):
        notes = unused(reading, READING_DEFAULTS, "a Record is read already. Give it to `read`", own)
    else:
        require_known(reading, [*own, *READING_DEFAULTS], "online_our")
    record = data if isinstance(data, Record) else read(data, **{"kind": "do", **reading})
    place = record.source or "The record"
    if record.kind not in (None, "do") or units.is_rate(record.unit):
        raise InputError(
            f"{place}: {record.name or 'the signal'} is an uptake rate already. Choose the DO column "
            "with --signal."
        )
    oxygen = record.values * (
        units.oxygen_factor(record.unit, "do", record.time_unit) if record.unit else 1.0
    )
    signals = Signals({"DO": Series(record.time, oxygen)}, record.warnings)
    stated = StatedNoise(("DO",), sigma, correlation_time, signals)
    noise = stated.sizes.get("DO", signals.noise("DO"))
    if kLa == 0:
        notes += [not_used("do_eq", "a closed vessel, with kLa 0, takes up no air")] * bool(DO_eq)
        DO_eq = DO_eq or 0.0
    elif kLa is None or DO_eq is None:
        kLa, DO_eq, note = _from_recovery(record.time, oxygen, noise or 0.0, kLa, DO_eq, place)
        notes.append(note)

    def build(time: float, sd: dict[str, SensorNoise]) -> OnlineOUR:
        return OnlineOUR(
            kLa or 0.0, DO_eq or 0.0, response_time=time, time_unit=record.time_unit, sigma=sd.get("DO")
        )

    found = tuned_rates(build, signals, stated, response_time)[1]
    peak = f"{show(np.nanmax(found['OUR']))} {found.units['OUR']}"
    total = f"{show(found['consumed'][-1])} mg O2/L was consumed, at up to {peak}."
    if np.mean(found.band("OUR")[1] < -0.05 * np.abs(found["OUR"]).max()) > 0.05:
        notes.append("OUR is clearly below zero at times, so kLa or DO_eq is too low there.")
    return replace(found, remarks=(total, *found.remarks)).noting(*notes)


def _from_recovery(
    time: Array, oxygen: Array, noise: float, kLa: float | None, DO_eq: float | None, place: str
) -> tuple[float, float, str]:
    """Fit DO = DO_eq - A exp(-kLa t) to the later half, in DO, of the last recovery."""
    from scipy.ndimage import median_filter
    from scipy.optimize import minimize_scalar

    smooth = median_filter(oxygen, size=max(3, min(time.size // 100, 31)) | 1, mode="nearest")
    # Going back from the end, the last dip is over once DO has risen again by a good part of its depth.
    back = smooth[::-1]
    lowest = np.minimum.accumulate(back)
    depth = np.maximum.accumulate(back) - lowest
    clear = max(20 * noise, 0.05 * np.ptp(smooth))
    over = np.flatnonzero((back[0] - lowest > clear) & (back - lowest > 0.3 * depth))
    bottom = time.size - 1 - int(back[: over[0] if over.size else None].argmin())
    rise = smooth[-1] - smooth[bottom]
    start = bottom + int(np.argmax(smooth[bottom:] >= smooth[bottom] + 0.5 * rise))
    t, y = time[start:] - time[start], oxygen[start:]
    if not rise > clear or t.size < _FEWEST_IN_TAIL or not t[-1]:
        raise InputError(_NO_TAIL.format(place=place))

    def fitted(rate: float) -> tuple[float, float]:
        columns = np.column_stack([np.exp(-rate * t), *([np.ones(t.size)] if DO_eq is None else [])])
        values = y - (DO_eq or 0.0)
        coefficients = np.linalg.lstsq(columns, values)[0]
        return float(np.sum((values - columns @ coefficients) ** 2)), coefficients[
            -1
        ] if DO_eq is None else DO_eq

    names = " and ".join(name for name, value in (("kLa", kLa), ("DO_eq", DO_eq)) if value is None)
    if kLa is None:
        best = minimize_scalar(lambda x: fitted(math.exp(x) / t[-1])[0], bounds=(-2, 9), method="bounded")
        kLa = math.exp(best.x) / t[-1]
        if kLa * t[-1] < 1:
            raise InputError(_NO_TAIL.format(place=place))
    note = (
        f"{names} came from the recovery of DO after t = {show(time[start])}, taken to be free "
        "of uptake. OUR scales with kLa, and the bands leave out its error: give measured values with "
        "--kla and --do-eq."
    )
    return float(kLa), float(fitted(positive(kLa, "kLa"))[1]), note
