"""One pulse with its fits and its verdict."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from respirokit.identify.fit import Fit
from respirokit.respirometry.curves.features import uptake_from_do
from respirokit.respirometry.read.trace import Mask
from respirokit.results import Array, Grid, Result, show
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

    @property
    def selected(self) -> str | None:
        """The chosen model, or None if none fits."""
        return self.verdict.selected

    @property
    def fit(self) -> Fit:
        """The fit of the chosen model, or of the closest one if none fits."""
        return self.fits[self.verdict.best]

    @property
    def dose_times(self) -> list[float]:
        """On the record's clock."""
        values = self.fit.model.values
        times = (dose.time for dose in self.fit.problem.experiments[0].doses)
        return [self.origin + (values[time] if isinstance(time, str) else time) for time in times]

    @property
    def start(self) -> float:
        return self.dose_times[0]

    def exogenous(self, time: Array, values: Array) -> tuple[Array, Array]:
        """The exogenous OUR behind `values` at the fits' `time`; from DO it is a smoothed derivative."""
        known = self.fit.model.values
        drift = known.get("drift", 0.0) * time
        if self.kind != "do":
            return time, values - known.get("OUR_end", 0.0) - drift
        return uptake_from_do(time, known["DO_eq"] + drift - values, known["kLa"])

    @property
    def oxygen_used(self) -> float:
        """The fitted exogenous uptake over the window, in mg/L."""
        time, our = self.exogenous(self.fit.problem.blocks[0].times, self.fit.fitted)
        return float(np.trapezoid(our, time))

    @cached_property
    def _uptake(self) -> tuple[Array, Array]:
        """Of the first dose alone, with time from that dose."""
        time, our = self.exogenous(self.time[~self.spikes] - self.origin, self.values[~self.spikes])
        first, second = [*(t - self.origin for t in self.dose_times), math.inf][:2]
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
        last = time >= self.dose_times[-1] - self.origin
        begins = np.append(time[last], math.inf)[zero_tail(time[last], our[last])]
        # DO goes on recovering after the uptake has ended, so its noise is what the fit leaves there.
        tail = (self.fit.residuals if self.kind == "do" else our)[times >= begins]
        return criteria(self.fits, tail=tail if tail.size else None)

    @property
    def votes(self) -> dict[str, Vote]:
        return {**self.a_priori.votes, **self.a_posteriori.votes}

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

    def title(self) -> str:
        doses = ", ".join(show(round(time, 9) + 0.0) for time in self.dose_times)
        return (
            f"{self.label or self.file}, dose{'s' * (len(self.dose_times) > 1)} at {doses} {self.time_unit}"
        )

    def _main_blocks(self) -> list[str | Grid]:
        best = self.verdict.best
        title = f"Parameters of {best}" + ("" if self.selected else ", which does not fit")
        timed = self.origin and {"t_dose", "drift"} & set(self.fit.names)
        clock = f" The fit counts time from {show(self.origin, 6)} {self.time_unit}." if timed else ""
        return [self.fit.parameter_grid(title), self.fit.describe_noise() + clock, self.verdict.grid()]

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
        table: dict[str, list[Any]] = {}
        for name, fit in self.fits.items():
            labels = {
                "file": self.file,
                "start": self.start,
                "model": name,
                "selected": name == self.selected,
            }
            rows = {key: [value] * len(fit.parameters) for key, value in labels.items()} | dict(fit.columns())
            for key, column in rows.items():
                table.setdefault(key, []).extend(column)
        return table

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "start": self.start,
            "selected": self.selected,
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
