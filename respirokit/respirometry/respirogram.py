"""One pulse, sample or closed stretch with its fits, its verdict and its answers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import symengine as se

from respirokit.identify.fit import Fit, estimate_columns
from respirokit.model.format import CandidateTable
from respirokit.respirometry.instruments import instrument_for
from respirokit.respirometry.instruments.equations import DOSE
from respirokit.respirometry.quantities import Answer
from respirokit.results import Array, Grid, Mask, Result, show, show_interval
from respirokit.structure.verdict import Verdict, criteria

if TYPE_CHECKING:
    from respirokit.structure.a_posteriori import APosteriori
    from respirokit.structure.a_priori import APriori
    from respirokit.structure.vote import Vote


@dataclass(frozen=True, repr=False, eq=False)
class Respirogram(Result):
    """`time` and `values` are the window's rows, in mg/L and the record's time unit.

    The fits count time from `origin` and leave out the `spikes`. `kinetic` names each model's own parameters;
    the others belong to the measurement. `dose` is that of the first dose in the window. `label` is a shorter
    name of the file, for headings.

    `answers` are those of the `test`, in the field's units, and `left_out` says why others are not given.
    `remarks` say what was recognised and what the answers assume. `vessel` and `group` name the vessel and
    its replicates. `bench` holds the further quantities that were given. `candidates` holds each model's
    [candidate] table, and `asked` the options of the analysis.
    """

    file: str
    kind: str
    time_unit: str
    origin: float
    time: Array
    values: Array
    spikes: Mask
    fits: Mapping[str, Fit]
    verdict: Verdict
    kinetic: Mapping[str, tuple[str, ...]]
    dose: float | None = None
    biomass: float | None = None
    notes: tuple[str, ...] = ()
    extras: Mapping[str, Result] = field(default_factory=dict)
    label: str = ""
    instrument: str = ""
    test: str = "pulse"
    answers: Mapping[str, Answer] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    vessel: str = ""
    group: str = ""
    bench: Mapping[str, Any] = field(default_factory=dict)
    candidates: Mapping[str, CandidateTable] = field(default_factory=dict)
    asked: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.instrument:
            object.__setattr__(self, "instrument", instrument_for(None, self.kind).name)

    @property
    def selected(self) -> str | None:
        """The chosen model, or None if none fits."""
        return self.verdict.selected

    @property
    def fit(self) -> Fit:
        """The fit of the chosen model, or of the closest one if none fits."""
        return self.fits[self.verdict.best]

    @cached_property
    def dose_times(self) -> list[float]:
        """On the record's clock."""
        model = self.fit.model
        table = self.candidates.get(self.verdict.best)
        delay = {table.delay: 0.0} if table and table.delay else {}  # It is the model's, not the dose's.
        values = {se.Symbol(name): value for name, value in (model.values | delay).items()}
        times = (dose.time for dose in self.fit.problem.experiments[0].doses if dose.state == DOSE)
        return [
            self.origin
            + (float(model.equations().parse_constant(t, "").subs(values)) if isinstance(t, str) else t)
            for t in times
        ]

    @property
    def start(self) -> float:
        """The time of the first dose, or of the first row where nothing was added."""
        return [*self.dose_times, float(self.time[0])][0]

    @property
    def compared(self) -> dict[str, Fit]:
        """The fits that the verdict chose among. Any others are only there for reference."""
        return {name: fit for name, fit in self.fits.items() if name in self.verdict.scores}

    def exogenous(self, time: Array, values: Array) -> tuple[Array, Array]:
        """The exogenous OUR behind `values` at the fits' `time`; from DO or a total, it is smoothed."""
        return instrument_for(self.instrument, self.kind).exogenous(self.fit, time, values)

    @cached_property
    def oxygen_used(self) -> float:
        """The fitted exogenous uptake over the window, in mg/L."""
        time, our = self.exogenous(self.fit.problem.blocks[0].times, self.fit.fitted)
        return float(np.trapezoid(our, time))

    @cached_property
    def _uptake(self) -> tuple[Array, Array]:
        """Of the first dose alone, with time from that dose."""
        time, our = self.exogenous(self.time[~self.spikes] - self.origin, self.values[~self.spikes])
        first, second = (t - self.origin for t in [self.start, *self.dose_times[1:], math.inf][:2])
        own = (time >= first) & (time < second)
        return time[own] - first, our[own]

    @cached_property
    def a_priori(self) -> APriori:
        from respirokit.structure.a_priori import a_priori

        return a_priori(*self._uptake)

    @cached_property
    def a_posteriori(self) -> APosteriori:
        from respirokit.structure.a_posteriori import zero_tail

        times = self.fit.problem.blocks[0].times
        time, our = self.exogenous(times, self.fit.problem.observed)
        last = time >= max([self.start, *self.dose_times]) - self.origin
        begins = np.append(time[last], math.inf)[zero_tail(time[last], our[last])]
        # DO goes on recovering after the uptake has ended, so its noise is what the fit leaves there.
        tail = (our if self.kind.startswith("our") else self.fit.residuals)[times >= begins]
        return criteria(self.compared, tail=tail if tail.size else None)

    @property
    def votes(self) -> dict[str, Vote]:
        return {**(self.a_priori.votes if self.has_shape else {}), **self.a_posteriori.votes}

    @property
    def has_shape(self) -> bool:
        """Whether the a priori selectors apply: they know only the book's models of a pulse."""
        return self.test == "pulse" or len(self.compared) < len(self.fits)

    @property
    def methods(self) -> dict[str, str | None]:
        """Each method's choice; None where it abstains."""
        return {method: vote.model for method, vote in self.votes.items()} | {"verdict": self.selected}

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        of_fit = self.fit.warnings if self.verdict.fits_data else ()
        extra = [text for result in self.extras.values() for text in result.warnings]
        return (*self.verdict.warnings, *self.notes, *of_fit, *extra)

    def own_warnings(self) -> tuple[str, ...]:
        elsewhere = {
            self.verdict.reason,
            *(text for result in self.extras.values() for text in result.warnings),
        }
        return tuple(text for text in self.warnings if text not in elsewhere)

    @property
    def name(self) -> str:
        """Of the file, and of the vessel in it."""
        return (self.label or self.file) + f", vessel {self.vessel}" * bool(self.vessel)

    def title(self) -> str:
        name = self.name
        if not self.dose_times:
            return f"{name}, {show(float(self.time[0]))} to {show(float(self.time[-1]))} {self.time_unit}"
        if self.test in ("demand", "decay"):
            return name
        doses = ", ".join(show(round(time, 9) + 0.0) for time in self.dose_times)
        return f"{name}, dose{'s' * (len(self.dose_times) > 1)} at {doses} {self.time_unit}"

    def answer_blocks(self) -> list[str | Grid]:
        """What was recognised, the answers, and what they assume and leave out."""
        rows = [
            [
                name,
                a.value,
                show_interval(*a.interval),
                a.unit,
                "; ".join(filter(None, [a.meaning, a.remark])),
            ]
            for name, a in self.answers.items()
        ]
        reasons = dict.fromkeys(self.left_out.values())
        absent = [f"{', '.join(n for n, why in self.left_out.items() if why == r)} ({r})" for r in reasons]
        return [
            *self.remarks[:1],
            *[Grid(["answer", "value", "95% interval", "unit", "meaning"], rows, "Answers")] * bool(rows),
            *[f"Not given: {'; '.join(absent)}."] * bool(absent),
            *self.remarks[1:],
        ]

    def _main_blocks(self) -> list[str | Grid]:
        best = self.verdict.best
        title = f"Parameters of {best}" + ("" if self.selected else ", which does not fit")
        timed = self.origin and {"t_dose", "drift"} & set(self.fit.names)
        clock = f" The fit counts time from {show(self.origin, 6)} {self.time_unit}." if timed else ""
        return [
            *self.answer_blocks(),
            self.fit.parameter_grid(title),
            self.fit.describe_noise() + clock,
            self.verdict.grid(),
        ]

    def summary(self) -> list[str | Grid]:
        choices = list(self.methods.values())[:-1]
        tally = ", ".join(f"{name or 'abstain'} {choices.count(name)}" for name in dict.fromkeys(choices))
        extras = [block for result in self.extras.values() for block in result.summary()]
        return [
            f"{self.title()}: {self.verdict.reason}",
            *self._main_blocks(),
            f"Votes of the classical methods: {tally}.",
            *extras,
        ]

    def own_summary(self) -> list[str | Grid]:
        votes = [[method, vote.model or "abstains", vote.reason] for method, vote in self.votes.items()]
        others = [
            self.fits[name].parameter_grid(f"Parameters of {name}, a rival") for name in self.verdict.rivals
        ]
        note = (
            "The a priori methods read the curve's shape. The a posteriori methods take the noise to be "
            "white, and choose too rich a model when it is not. The verdict allows for the noise and uses "
            "none of these votes."
        )
        return [
            self.verdict.reason,
            *self._main_blocks(),
            *others,
            Grid(["method", "choice", "reason"], votes, "Votes of the classical methods"),
            note,
        ]

    def parts(self) -> Sequence[tuple[str, Result]]:
        return [(key.replace("_", " ").capitalize(), result) for key, result in self.extras.items()]

    def columns(self) -> Mapping[str, Any]:
        """Every fit's parameters, then the answers, whose `model` is "answers"."""
        parts = {name: fit.columns() for name, fit in self.fits.items()} | {
            "answers": estimate_columns(self.answers)
        }
        table: dict[str, list[Any]] = {}
        for name, columns in parts.items():
            labels = {
                "file": self.file,
                "start": self.start,
                "model": name,
                "selected": name == self.selected,
            }
            count = len(columns["parameter"])
            rows = {key: [value] * count for key, value in labels.items()} | dict(columns)
            for key, column in (rows | {"vessel": [self.vessel] * count}).items():
                table.setdefault(key, []).extend(column)
        return table

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "start": self.start,
            "selected": self.selected,
            "instrument": self.instrument,
            "test": self.test,
            "answers": {name: answer.to_dict() for name, answer in self.answers.items()},
            "left_out": self.left_out,
            "remarks": self.remarks,
            "vessel": self.vessel,
            "group": self.group,
            "bench": self.bench,
            "fits": {
                name: fit.to_dict() | {"model": name, "warnings": fit.warnings}
                for name, fit in self.fits.items()
            },
            "methods": self.methods,
            "verdict": self.verdict.to_dict(),
            "kind": self.kind,
            "time_unit": self.time_unit,
            "window": [self.time[0], self.time[-1]],
            "origin": self.origin,
            "dose_times": self.dose_times,
            "dose": self.dose,
            "biomass": self.biomass,
            "spikes": self.time[self.spikes],
            "warnings": self.warnings,
            **{key: result.to_dict() for key, result in self.extras.items()},
        }
