"""The summary table: a row for each pulse, and one for each file that failed."""

import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from respirokit.campaigns.outcome import Outcome, Pulse, Quantity
from respirokit.identify.intervals import DETERMINED

Row = dict[str, Any]

_FIRST = ("file", "pulse", "date")
_LAST = ("not determined", "warnings", "error", "report")
# Answers are in the field's units and may be per litre of sample, so they differ from parameters of one name.
_ANSWER = "answer "
_LONGEST_CELL = 32_000  # Excel's limit is 32,767.


def date_text(date: dt.datetime | None) -> str:
    return date.isoformat(" ").removesuffix(" 00:00:00") if date else ""


def headed(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _cells(found: Mapping[str, Quantity], prefix: str = "") -> Row:
    return {
        headed(prefix + name + suffix, one.unit): number if math.isfinite(number) else None
        for name, one in found.items()
        for suffix, number in (("", one.value), (" low", one.low), (" high", one.high))
    }


def _estimates(estimates: Mapping[str, Quantity]) -> Row:
    doubts = [f"{name}: {found.status}" for name, found in estimates.items() if found.status != DETERMINED]
    return _cells(estimates) | {"not determined": "; ".join(doubts)}


def _pulse_row(pulse: Pulse, time_unit: str, model: str | None) -> Row:
    return {
        "pulse": pulse.number,
        **({"vessel": pulse.vessel, "replicate group": pulse.group} if pulse.vessel else {}),
        "status": "ok" if pulse.selected else "no model fits",
        "selected": pulse.selected or "",
        "evidence": pulse.evidence if pulse.selected else "",
        f"start ({time_unit})": pulse.start,
        "dose (mg/L)": pulse.dose,
        "biomass (mg/L)": pulse.biomass,
        "recognised test": pulse.test,
        "recognised instrument": pulse.instrument,
        **_cells(pulse.answers, _ANSWER),
        **_estimates(pulse.estimates.get(model or "", {})),
        "warnings": " ".join(pulse.warnings)[:_LONGEST_CELL],
    }


def summary_table(
    outcomes: Sequence[Outcome], pulses: Iterable[Pulse], time_unit: str, model: str | None = None
) -> dict[str, list[Any]]:
    """With the estimates of each pulse's selected model, or of `model` for all of them."""
    by_record: dict[Outcome, list[tuple[Mapping[str, str], Row]]] = {outcome: [] for outcome in outcomes}
    for pulse in pulses:
        by_record[pulse.record].append((pulse.labels, _pulse_row(pulse, time_unit, model or pulse.selected)))
    labels, rows = [], []
    for outcome, own in by_record.items():
        common = {"file": outcome.file, "date": date_text(outcome.date), "report": outcome.report}
        for its_labels, row in own or [(outcome.labels_of(0), {"status": "failed", "error": outcome.error})]:
            labels.append(its_labels)
            rows.append(common | row)
    middle = dict.fromkeys(key for row in rows if "pulse" in row for key in row if key not in _FIRST + _LAST)

    def column(key: str) -> list[Any]:
        return [row.get(key, "" if key in (*_LAST, "selected", "evidence") else None) for row in rows]

    table = {key: column(key) for key in _FIRST}
    for name in dict.fromkeys(name for own_labels in labels for name in own_labels):
        heading = name
        while heading in table or heading in middle or heading in _LAST:
            heading += " (sample sheet)"
        table[heading] = [own_labels.get(name, "") for own_labels in labels]
    return table | {key: column(key) for key in (*middle, *_LAST)}


def to_xlsx(tables: Mapping[str, Mapping[str, Sequence[Any]]]) -> bytes:
    from respirokit.model.sheet_files import xlsx_bytes

    return xlsx_bytes({name: [list(t), *zip(*t.values(), strict=True)] for name, t in tables.items()})
