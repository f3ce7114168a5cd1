"""An Analysis: the entries of all records, with one table of their answers."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from respirokit.errors import RespirokitError
from respirokit.respirometry.answer.replicates import Replicates, about_yields, summarise
from respirokit.respirometry.lab_tests import TESTS
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import Grid, Result, show, show_interval

_ANSWERS_SHOWN = 3


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """One Respirogram for each vessel and each pulse, sample or closed stretch. `options` are the call's."""

    respirograms: tuple[Respirogram, ...]
    notes: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        files = {r.file for r in self.respirograms}
        distinct = len(set(map(os.path.basename, files))) == len(files)
        entries = (
            replace(r, label=r.label or os.path.basename(r.file) * distinct, asked=r.asked or self.options)
            for r in self.respirograms
        )
        object.__setattr__(self, "respirograms", tuple(entries))

    @cached_property
    def replicates(self) -> tuple[Replicates, ...]:
        """The mean and spread of each answer, for every group of vessels or of stretches."""
        groups: dict[tuple[str, str], dict[str, Any]] = {}
        for r in self.respirograms:
            if r.group:
                groups.setdefault((r.file, r.group), {})[r.title()] = r.answers
        return tuple(summarise(name, members) for (_, name), members in groups.items() if len(members) > 1)

    @cached_property
    def _yields(self) -> list[tuple[str, bool]]:
        """For each sludge that got several doses: a sentence on its yield, and whether the pulses agree."""
        found = []
        for key in dict.fromkeys((r.file, r.vessel) for r in self.respirograms):
            own = [r for r in self.respirograms if (r.file, r.vessel) == key and r.dose]
            pulses = [
                (r.dose, r.answers[name]) for r in own for name in ("Y_H", "Y_STO") if name in r.answers
            ]
            pulses = [(dose, answer) for dose, answer in pulses if math.isfinite(answer.stderr)]
            if len(pulses) > 1:
                name = " or ".join(n for n in ("Y_H", "Y_STO") if any(n in r.answers for r in own))
                text, agree = about_yields([dose or 0.0 for dose, _ in pulses], [y for _, y in pulses], name)
                found.append(
                    (text if len(own) == len(self.respirograms) else f"{own[0].name}: {text}", agree)
                )
        return found

    @property
    def is_table(self) -> bool:
        """Whether the entries are so many of one kind that a table says it all."""
        entries = self.respirograms
        return len(entries) > 1 and (
            any(r.vessel for r in entries) or all(r.test == "activity" for r in entries)
        )

    def general_warnings(self) -> tuple[str, ...]:
        return (*self.notes, *(text for text, agree in self._yields if not agree))

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        if len(self.respirograms) == 1:
            return (*self.notes, *self.respirograms[0].warnings)
        if not self.is_table:
            own = (f"{r.title()}: {text}" for r in self.respirograms for text in r.warnings)
            return (*self.general_warnings(), *own)
        said: dict[str, list[Respirogram]] = {}
        for r in self.respirograms:
            for text in r.warnings:
                said.setdefault(text, []).append(r)
        return (*self.general_warnings(), *(self._whose(entries) + text for text, entries in said.items()))

    def _whose(self, entries: Sequence[Respirogram]) -> str:
        if len(entries) == len(self.respirograms):
            return ""
        if len({r.vessel for r in self.respirograms}) == len(self.respirograms):
            return f"Vessel{'s' * (len(entries) > 1)} {', '.join(r.vessel for r in entries)}: "
        return "; ".join(r.title() for r in entries) + ": "

    def answer_units(self) -> dict[str, str]:
        """With their units."""
        return {name: answer.unit for r in self.respirograms for name, answer in r.answers.items()}

    def _overview(self) -> Grid:
        names = list(self.answer_units().items())[:_ANSWERS_SHOWN]
        one_file = len({r.file for r in self.respirograms}) == 1

        def cell(r: Respirogram, name: str) -> str:
            found = r.answers.get(name)
            return f"{show(found.value)} ({show_interval(*found.interval)})" if found else ""

        entries = self.respirograms
        columns: dict[str, list[Any]] = {
            "vessel" if one_file and entries[0].vessel else "file": [
                (one_file and r.vessel) or r.name for r in entries
            ],
            "group": [r.group * bool(r.vessel) for r in entries],
            "start": [r.start if len({r.start for r in entries}) > 1 else "" for r in entries],
            **{f"{name}, {unit}".rstrip(", "): [cell(r, name) for r in entries] for name, unit in names},
            "model": [r.selected or "none fits" for r in entries],
            "evidence": [r.verdict.evidence * (len(r.compared) > 1) for r in entries],
            "warnings": ["yes" * bool(r.own_warnings()) for r in entries],
        }
        columns = {name: cells for name, cells in columns.items() if any(one != "" for one in cells)}
        return Grid(list(columns), list(zip(*columns.values(), strict=True)), "Overview, with 95% intervals")

    def together(self) -> list[str | Grid]:
        rows = [
            [group.group, name, mean.n, mean.value, mean.sd, show_interval(*mean.interval), mean.unit]
            for group in self.replicates
            for name, mean in group.answers.items()
        ]
        header = ["group", "answer", "n", "mean", "standard deviation", "95% interval of the mean", "unit"]
        agreed = [text for text, agree in self._yields if agree]
        return [*[Grid(header, rows, "Replicates")] * bool(rows), self._overview(), *agreed]

    def title(self) -> str:
        files = list(dict.fromkeys(r.label or r.file for r in self.respirograms))
        if len(self.respirograms) == 1:
            return self.respirograms[0].title()
        return files[0] if len(files) == 1 else f"{len(files)} records"

    def summary(self) -> list[str | Grid]:
        if self.is_table:
            return self.own_summary()
        blocks = [block for r in self.respirograms for block in r.summary()]
        return blocks if len(self.respirograms) == 1 else [*blocks, *self.together()]

    def own_summary(self) -> list[str | Grid]:
        if len(self.respirograms) == 1:
            return self.respirograms[0].own_summary()
        chosen = [r.selected or "no model" for r in self.respirograms]
        tally = ", ".join(f"{name} for {chosen.count(name)}" for name in dict.fromkeys(chosen))
        remarks = (
            dict.fromkeys(text for r in self.respirograms for text in r.remarks) if self.is_table else {}
        )
        return [
            f"{len(chosen)} {'entries' if self.is_table else 'pulses'}. Chosen: {tally}.",
            *self.together(),
            *remarks,
        ]

    def own_warnings(self) -> tuple[str, ...]:
        if len(self.respirograms) == 1:
            return (*self.notes, *self.respirograms[0].own_warnings())
        return self.warnings if self.is_table else self.general_warnings()

    def parts(self) -> Sequence[tuple[str, Result]]:
        each = [(r.title(), r) for r in self.respirograms if not self.is_table or r.extras]
        own = self.respirograms[0].parts() if len(self.respirograms) == 1 else each
        return [*own, *(self._recommendations if self.options.get("recommend", True) else ())]

    @cached_property
    def _recommendations(self) -> list[tuple[str, Result]]:
        """For each record, the next experiment after its largest pulse."""
        from respirokit.identify.refusal import Refusal
        from respirokit.respirometry.design.next_experiment import next_experiment

        found: list[tuple[str, Result]] = []
        for file in dict.fromkeys(r.file for r in self.respirograms):
            pulse = max((r for r in self.respirograms if r.file == file), key=lambda r: r.oxygen_used)
            if self.is_table and (TESTS[pulse.test].slow or TESTS[pulse.test].phased):
                continue  # Its precision is that of its replicates.
            title = "The next experiment" + f", after {pulse.title()}" * (len(self.respirograms) > 1)
            try:
                found.append((title, next_experiment(pulse, seed=self.options.get("seed", 0))))
            except RespirokitError as error:
                found.append((title, Refusal("the next experiment", str(error))))
        return found

    def answer_columns(self) -> dict[str, list[Any]]:
        """A row for each entry, then one for the mean of each group of replicates."""
        rows: list[dict[str, Any]] = []

        def cells(name: str, unit: str, **numbers: float) -> dict[str, float]:
            suffix = f" ({unit})" * bool(unit)
            return {f"{name}{'' if key == 'value' else ' ' + key}{suffix}": x for key, x in numbers.items()}

        for r in self.respirograms:
            rows.append(
                {"file": r.file, "vessel": r.vessel, "group": r.group, "start": r.start, "test": r.test}
            )
            rows[-1] |= {"model": r.selected or "none fits"}
            for name, a in r.answers.items():
                rows[-1] |= cells(name, a.unit, value=a.value, low=a.interval[0], high=a.interval[1])
        for group in self.replicates:
            rows.append({"vessel": f"mean of {len(group.members)}", "group": group.group})
            for name, m in group.answers.items():
                rows[-1] |= cells(name, m.unit, value=m.value, low=m.interval[0], high=m.interval[1], sd=m.sd)
        table = {
            key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)
        }
        warnings = [" ".join(r.warnings) for r in self.respirograms]
        return table | {"warnings": warnings + [""] * len(self.replicates)}

    def columns(self) -> Mapping[str, Any]:
        if self.is_table:
            return self.answer_columns()
        tables = [r.columns() for r in self.respirograms]
        return {key: [cell for table in tables for cell in table[key]] for key in tables[0]}

    def to_dict(self) -> dict[str, Any]:
        units = {r.time_unit for r in self.respirograms}
        return {
            "respirograms": [r.to_dict() for r in self.respirograms],
            "replicates": [group.to_dict() for group in self.replicates],
            "remarks": [text for text, _ in self._yields],
            "time_unit": units.pop() if len(units) == 1 else None,
        }

    def to_stored(self) -> dict[str, Any]:
        from respirokit.respirometry.stored import store_analysis

        return store_analysis(self)
