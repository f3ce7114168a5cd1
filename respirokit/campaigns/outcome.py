"""What a campaign keeps of each record: little, so that thousands fit in memory."""

from __future__ import annotations

import datetime as dt
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from respirokit.campaigns.folder import record_folder
from respirokit.campaigns.inventory import Entry
from respirokit.data.units import SECONDS
from respirokit.model.time_unit import retimed


@dataclass(frozen=True)
class Quantity:
    """An estimate with its 95% interval; an infinite end is open."""

    value: float
    low: float
    high: float
    unit: str
    status: str


@dataclass(frozen=True)
class Pulse:
    """One pulse in the campaign's time unit. `number` counts within its record, from 1."""

    record: Outcome
    number: int
    labels: Mapping[str, str]
    start: float
    dose: float | None
    biomass: float | None
    selected: str | None
    closest: str
    evidence: str
    warnings: tuple[str, ...]
    # Of the closest model, and of the campaign's usual one if that was fitted.
    estimates: Mapping[str, Mapping[str, Quantity]]
    # In the field's units.
    answers: Mapping[str, Quantity] = field(default_factory=dict)
    test: str = "pulse"
    instrument: str = ""
    vessel: str = ""
    group: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A record's results, or the `error` that stopped it. `models` has the closest one of each pulse."""

    file: str
    date: dt.datetime | None = None
    labels: tuple[Mapping[str, str], ...] = ()
    error: str = ""
    report: str = ""
    notes: tuple[str, ...] = ()
    time_unit: str = ""
    models: tuple[str, ...] = ()
    _packed: bytes = b""

    @classmethod
    def failure(cls, entry: Entry, error: str) -> Outcome:
        return cls(entry.name, entry.date, tuple(entry.sample.labels if entry.sample else ()), error)

    @classmethod
    def of(cls, entry: Entry, result: Mapping[str, Any], with_report: bool) -> Outcome:
        respirograms = result["respirograms"]
        return cls(
            entry.name,
            entry.date,
            tuple(entry.sample.labels if entry.sample else ()),
            report=f"{record_folder(entry.name)}/report.html" if with_report else "",
            notes=tuple(result["notes"]),
            time_unit=respirograms[0]["time_unit"],
            models=tuple(r["verdict"]["best"] for r in respirograms),
            _packed=zlib.compress(json.dumps(respirograms).encode()),
        )

    def respirograms_json(self) -> str:
        return zlib.decompress(self._packed).decode() if self._packed else "[]"

    def respirograms(self) -> list[dict[str, Any]]:
        """As in the JSON of `analyse`."""
        return json.loads(self.respirograms_json())

    def labels_of(self, index: int) -> Mapping[str, str]:
        """Those of the pulse's own row in the sample sheet; without one, those of all the file's rows."""
        if len(self.labels) == len(self.models):
            return self.labels[index] if self.labels else {}
        names = self.labels[0] if self.labels else {}
        return {n: "; ".join(dict.fromkeys(row[n] for row in self.labels if row[n])) for n in names}

    def pulses(self, time_unit: str, usual_model: str) -> list[Pulse]:
        pulses = []
        for index, (shown, closest) in enumerate(zip(self.respirograms(), self.models, strict=True)):
            estimates = {
                model: {name: self._quantity(p, time_unit) for name, p in fit["parameters"].items()}
                for model, fit in shown["fits"].items()
                if model in (closest, usual_model)
            }
            start = shown["start"] * (SECONDS[self.time_unit] / SECONDS[time_unit])
            pulses.append(
                Pulse(
                    self,
                    index + 1,
                    self.labels_of(index),
                    start,
                    shown["dose"],
                    shown["biomass"],
                    shown["selected"],
                    closest,
                    shown["verdict"]["evidence"],
                    (*self.notes, *shown["warnings"]),
                    estimates,
                    {name: self._quantity(a, self.time_unit) for name, a in shown["answers"].items()},
                    *(shown[key] for key in ("test", "instrument", "vessel", "group")),
                )
            )
        return pulses

    def _quantity(self, shown: Mapping[str, Any], time_unit: str) -> Quantity:
        power, unit = retimed(shown["unit"], self.time_unit, time_unit)
        factor = (SECONDS[self.time_unit] / SECONDS[time_unit]) ** power
        ends = zip((shown["value"], *shown["interval"]), (math.nan, -math.inf, math.inf), strict=True)
        value, low, high = (factor * (absent if number is None else number) for number, absent in ends)
        return Quantity(value, low, high, unit, shown["status"])
