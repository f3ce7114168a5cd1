"""The result of a campaign."""

from __future__ import annotations

import copy
import html
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from respirokit.campaigns.folder import SUMMARY_FILES
from respirokit.campaigns.outcome import Outcome, Pulse, Quantity
from respirokit.campaigns.table import date_text, summary_table, to_xlsx
from respirokit.data.log import counted
from respirokit.files import PathLike, refuse_overwrite, write_files
from respirokit.identify.intervals import DETERMINED
from respirokit.results import FORMAT, Grid, Result, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_PRINTED = 30
# These say when the substrate went in, and nothing about the sludge.
_NOT_TRENDED = "t_dose"


class _Link(str):
    """A cell that the report shows as a link to one of the campaign's own files."""

    target = ""

    def __str__(self) -> str:
        return self

    def __html__(self) -> str:
        return f'<a href="{html.escape(self.target)}">{html.escape(self)}</a>'


@dataclass(frozen=True, repr=False, eq=False)
class Campaign(Result):
    """`records` has the outcome of every file; `reused` of them came from an earlier run."""

    name: str
    records: tuple[Outcome, ...]
    reused: int = 0
    notes: tuple[str, ...] = ()
    _linked: bool = False

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the files without a result has none."""
        return {record.file: record.error for record in self.records if record.error}

    @cached_property
    def time_unit(self) -> str:
        """That of most records. The table and the trends convert the others to it."""
        return Counter(r.time_unit for r in self.records if r.time_unit).most_common(1)[0][0]

    @cached_property
    def usual_model(self) -> str:
        """The model that most pulses prefer. Trends keep to it: another model's K is another thing."""
        return Counter(model for record in self.records for model in record.models).most_common(1)[0][0]

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        return tuple(p for record in self.records for p in record.pulses(self.time_unit, self.usual_model))

    @cached_property
    def usual_test(self) -> str:
        return Counter(pulse.test for pulse in self.pulses).most_common(1)[0][0]

    @property
    def trended(self) -> str:
        """What the trends show."""
        of_pulses = self.usual_test == "pulse"
        return f"Parameters of {self.usual_model}" if of_pulses else f"Answers of the {self.usual_test} tests"

    @cached_property
    def trends(self) -> dict[tuple[str, str], list[tuple[Pulse, Quantity, bool]]]:
        """By name and unit, each estimate with whether it can be trusted.

        For pulses they are the usual model's parameters, and for any other test its answers.
        """
        trends: dict[tuple[str, str], list[tuple[Pulse, Quantity, bool]]] = {}
        for pulse in self.pulses:
            if self.usual_test == "pulse":
                estimates, comparable = (
                    pulse.estimates.get(self.usual_model, {}),
                    pulse.selected == self.usual_model,
                )
            else:
                estimates = pulse.answers if pulse.test == self.usual_test else {}
                comparable = bool(pulse.selected)
            for name, found in estimates.items():
                if not name.startswith(_NOT_TRENDED):
                    is_sound = comparable and found.status == DETERMINED
                    trends.setdefault((name, found.unit), []).append((pulse, found, is_sound))
        return trends

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        failures = (
            f"Not analysed: {e if file in e else f'{file}: {e}'}" for file, e in self.failures.items()
        )
        return (*failures, *self.own_warnings())

    def own_warnings(self) -> tuple[str, ...]:
        warnings = list(self.notes)
        if count := sum(bool(pulse.warnings) for pulse in self.pulses):
            warnings.append(
                f"{count} of {len(self.pulses)} pulses have warnings of their own: see the table."
            )
        if len({record.time_unit for record in self.records if record.time_unit}) > 1:
            warnings.append(
                f"The records have several time units. The table and the trends are in {self.time_unit}; "
                "each record's report and JSON keep its own."
            )
        return tuple(warnings)

    def title(self) -> str:
        return f"Campaign {self.name}"

    def _verdict(self) -> str:
        chosen = Counter(pulse.selected or "no model" for pulse in self.pulses)
        tally = ", ".join(f"{name} for {count}" for name, count in chosen.most_common())
        return (
            f"Analysed {len(self.records) - len(self.failures)} of {counted(len(self.records), 'record')}, "
            f"with {counted(len(self.pulses), 'pulse')}. Chosen: {tally}."
        )

    def _spread(self) -> list[Grid]:
        rows = []
        for (name, unit), points in self.trends.items():
            if values := [found.value for _, found, is_sound in points if is_sound]:
                rows.append([name, float(np.median(values)), min(values), max(values), unit, len(values)])
        title = (
            f"{self.trended}, where {'it was chosen and ' * (self.usual_test == 'pulse')}they are determined"
        )
        return [Grid(["parameter", "median", "lowest", "highest", "unit", "pulses"], rows, title)] * bool(
            rows
        )

    def _overview(self, pulses: Sequence[Pulse], title: str) -> Grid:
        def file(record: Outcome) -> str:
            if not (self._linked and record.report):
                return record.file
            link = _Link(record.file)
            link.target = record.report
            return link

        tests = {p.test for p in pulses}
        columns: dict[str, list[Any]] = {
            "file": [file(p.record) for p in pulses],
            "vessel": [p.vessel for p in pulses],
            "date": [date_text(p.record.date) for p in pulses],
            "test": [p.test * (tests != {"pulse"}) for p in pulses],
            f"dose at ({self.time_unit})": [p.start for p in pulses],
            "dose (mg/L)": [p.dose or "" for p in pulses],
            "model": [p.selected or "none fits" for p in pulses],
            "evidence": [p.evidence if p.selected else "" for p in pulses],
            "warnings": [len(p.warnings) or "" for p in pulses],
        }
        columns = {name: cells for name, cells in columns.items() if any(cell != "" for cell in cells)}
        return Grid(list(columns), list(zip(*columns.values(), strict=True)), title)

    def summary(self) -> list[str | Grid]:
        title = "Pulses" if len(self.pulses) <= _ROWS_PRINTED else f"The first {_ROWS_PRINTED} pulses"
        reused = f" Kept from an earlier run: {counted(self.reused, 'record')}." * bool(self.reused)
        return [self._verdict() + reused, *self._spread(), self._overview(self.pulses[:_ROWS_PRINTED], title)]

    def own_summary(self) -> list[str | Grid]:
        failures = [Grid(["file", "reason"], list(self.failures.items()), "Not analysed")] * bool(
            self.failures
        )
        return [self._verdict(), *failures, *self._spread(), self._overview(self.pulses, "Pulses")]

    def columns(self) -> Mapping[str, Any]:
        return summary_table(self.records, self.pulses, self.time_unit)

    def _about(self) -> dict[str, Any]:
        records = [
            {
                "file": r.file,
                "error": r.error or None,
                "date": date_text(r.date) or None,
                "labels": r.labels,
                "notes": r.notes,
                "report": r.report or None,
            }
            for r in self.records
        ]
        is_uniform = all(r.time_unit in ("", self.time_unit) for r in self.records)
        return {
            "time_unit": self.time_unit if is_uniform else None,
            "records": records,
            "reused": self.reused,
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "respirograms": [r for record in self.records for r in record.respirograms()],
            **self._about(),
        }

    def to_json(self, *, stored: bool = False) -> str:
        # Joined as text, which takes a tenth of the memory of `to_dict`.
        respirograms = ", ".join(r.respirograms_json()[1:-1] for r in self.records if not r.error)
        rest = json.dumps(plain(self._about() | {"warnings": self.warnings}), allow_nan=False)
        return f'{{"format": {FORMAT}, "respirograms": [{respirograms}], {rest[1:]}'

    def plot(self) -> Figure:
        from respirokit.campaigns.figures import trend_figure

        return trend_figure(self)

    def files(self, linked: bool = False) -> dict[str, bytes]:
        """The summary's files. `linked` says that the records' reports lie beside them."""
        from respirokit.report.export import to_csv
        from respirokit.report.figures.style import png
        from respirokit.report.html import render

        trends = png(self.plot())
        # A copy keeps the pulses, which take seconds to unpack for thousands of records.
        shown = copy.copy(self)
        object.__setattr__(shown, "_linked", linked)
        table = self.columns()
        usual = summary_table(self.records, self.pulses, self.time_unit, self.usual_model)
        usual = {"file": usual.pop("file"), "estimates of": [self.usual_model] * len(usual["pulse"])} | usual
        return {
            "report.html": render(shown).encode("utf-8", "replace"),
            "table.csv": to_csv(table),
            "table.xlsx": to_xlsx({"summary": table, "trends": usual}),
            "trends.png": trends,
            "result.json": self.to_json().encode(),
        }

    def save(self, directory: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write the summary alone. For a report per record, give `campaign` the folder as `out`."""
        if not overwrite:
            refuse_overwrite(directory, SUMMARY_FILES)
        return write_files(directory, self.files(), overwrite)
