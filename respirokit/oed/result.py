"""A Design: the experiment to do, and what it will bring."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from respirokit.data.experiment import Dose, Experiment
from respirokit.oed import protocol, wording
from respirokit.oed.assessment import Assessment, earlier_sd
from respirokit.oed.cautions import cautions
from respirokit.oed.check import DesignCheck
from respirokit.oed.equivalence import Equivalence, check_equivalence
from respirokit.oed.format import FOR_MODELS
from respirokit.oed.monte_carlo import Chooser, monte_carlo
from respirokit.oed.plans import Plan
from respirokit.oed.search import undominated
from respirokit.oed.study import Study
from respirokit.parallel import Executor
from respirokit.results import Array, Grid, Result


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """Experiments with their score. Where several are designed, `experiment` and `doses` are the first's."""

    _study: Study
    _found: Assessment
    _plain: Assessment
    _plain_name: str
    seed: int
    _point: Array
    _front: Array | None = None
    _closing_steps: tuple[str, ...] = ()
    # For a lab test: its sample share, dose, duration and aeration. The closing steps are then the protocol.
    settings: Mapping[str, float] = field(default_factory=dict)

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        return tuple(plan.template for plan in self._found.plans)

    @property
    def experiment(self) -> Experiment:
        return self.experiments[0]

    @property
    def doses(self) -> tuple[Dose, ...]:
        return self.experiment.doses

    @property
    def sampling_times(self) -> Array:
        return self.experiment.times

    @property
    def sampling_weights(self) -> Array | None:
        """The share of the effort at each sampling time, if the shares were designed."""
        return self._found.plans[0].shares

    @property
    def criterion(self) -> str:
        return "+".join(self._study.file.criterion)

    @property
    def value(self) -> float:
        """Of the criterion; of the first, if there are several."""
        return next(iter(self._found.values.values()))

    @property
    def gain(self) -> dict[str, float]:
        """By criterion, how many times better than the plain experiment; for a determinant, per parameter."""
        plain = self._plain.scores
        return {name: math.exp(min(score - plain[name], 700)) for name, score in self._found.scores.items()}

    @property
    def relative_sd(self) -> dict[str, float]:
        """The predicted standard deviation of each parameter of the first model, over its value."""
        return self._found.relative_sd(0)

    @property
    def protocol(self) -> list[str]:
        """The steps at the bench."""
        plans = () if self.settings else self._found.plans
        steps = [
            f"Experiment {i}: {step}" if len(plans) > 1 else step
            for i, plan in enumerate(plans, start=1)
            for step in protocol.steps(self._study, plan)
        ]
        return [*steps, *self._closing_steps]

    @cached_property
    def equivalence(self) -> Equivalence | None:
        """The equivalence-theorem check of a sampling design; None where it does not apply."""
        return check_equivalence(self._found)

    @cached_property
    def front(self) -> tuple[Design, ...]:
        """With `pareto`, the designs from the best for the first criterion to the best for the second."""
        study, designs = self._study, []
        for point in () if self._front is None else self._front:
            plans = [study.space.plan(part) for part in np.split(point, study.file.experiments)]
            found = Assessment(study, plans, self._found.scorer.memory)
            designs.append(Design(study, found, self._plain, self._plain_name, self.seed, point))
        if not designs:
            return ()
        designs.append(replace(self, _front=None))
        scores = np.array([list(one._found.scores.values()) for one in designs])
        return tuple(designs[k] for k in undominated(scores))

    def check(
        self, repeats: int = 200, *, plain: bool = True, noise: str | None = None,
        choose: Chooser | None = None, seed: int = 0, executor: Executor = None,
    ) -> DesignCheck:  # fmt: skip
        """Simulate the experiments `repeats` times and refit: the real spread, and the rate of right choices.

        With `plain`, the plain experiment gets the same. The refits know the noise, unless `noise` names a
        model of it to estimate, as "auto". `choose` picks a model's name from the fits by name; by default
        that with the lowest BIC after whitening. The result does not depend on the `executor`.
        """
        assessments = {"this design": self._found} | ({self._plain_name: self._plain} if plain else {})
        return monte_carlo(assessments, repeats, noise, choose, seed, executor)

    def _noting(self, *notes: str) -> Design:
        return replace(self, _study=replace(self._study, notes=(*notes, *self._study.notes)))

    @cached_property
    def _pairs(self) -> list[dict[str, Any]]:
        names, rows = [candidate.name for candidate in self._study.candidates], []
        for criterion in self._study.file.criterion:
            if criterion in FOR_MODELS and criterion != "inflection":
                plain = self._plain.pairs(criterion)
                rows += [
                    {
                        "criterion": criterion,
                        "model": names[i],
                        "rival": names[j],
                        "plain": plain[i, j],
                        "value": value,
                    }
                    for (i, j), value in self._found.pairs(criterion).items()
                ]
        return rows

    def title(self) -> str:
        return "The next experiment"

    def summary(self) -> list[str | Grid]:
        return wording.summary(self)

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return cautions(self)

    def columns(self) -> Mapping[str, Any]:
        """The schedule: every dose, switch of a feed and sample."""
        rows: list[tuple[Any, ...]] = []
        for number, plan in enumerate(self._found.plans, start=1):
            experiment, measured = plan.template, ", ".join(plan.outputs)
            own: list[tuple[Any, ...]] = [
                (experiment.start, "set", *item, None) for item in experiment.values.items()
            ]
            for name, signal in experiment.inputs.items():
                own += [(t, "set", name, x, None) for t, x in zip(signal.times, signal.values, strict=True)]
            for dose in experiment.doses:
                own.append(
                    (dose.time, "dose", dose.state, dose.amount, protocol.millilitres(self._study, dose))
                )
            shares = [None] * experiment.times.size if plan.shares is None else plan.shares.tolist()
            own += [(t, "measure", measured, x, None) for t, x in zip(experiment.times, shares, strict=True)]
            rows += [(number, *row) for row in sorted(own, key=lambda row: row[0])]
        header = ("experiment", "time", "action", "what", "amount", "stock_mL")
        return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))

    def _doses(self, plan: Plan) -> list[dict[str, Any]]:
        """One for each dose of the design file, unless a cost makes their number a choice too."""
        file, entries = self._study.file, []
        doses = [*plan.template.doses, *(() if file.cost.dose else plan.unused)]
        for dose in sorted(doses, key=lambda dose: float(dose.time)):
            entries.append({"time": dose.time, "amount": dose.amount, "state": dose.state})
            if file.bench.dose:
                entries[-1]["concentration"] = float(dose.amount) * file.bench.dose
            if (volume := protocol.millilitres(self._study, dose)) is not None:
                entries[-1]["stock_mL"] = volume
        return entries

    def _experiments(self) -> list[dict[str, Any]]:
        return [{"doses": self._doses(plan), **plan.to_dict()} for plan in self._found.plans]

    def to_dict(self) -> dict[str, Any]:
        study, found, plain, experiments = self._study, self._found, self._plain, self._experiments()
        count = len(study.candidates[0].names)
        content: dict[str, Any] = {
            "models": [candidate.name for candidate in study.candidates],
            "criterion": self.criterion,
            "value": self.value,
            "gain": self.gain,
            "time_unit": study.model.time_unit,
            **experiments[0],
            "relative_sd": self.relative_sd,
            "criteria": found.classic | found.values,
            "information": {
                "names": study.candidates[0].names,
                "matrix": found.information[0][:count, :count],
            },
            "earlier_data_count": study.counts_earlier,
            "plain": {
                "doses": self._doses(plain.plans[0]),
                "relative_sd": plain.relative_sd(0),
                "criteria": plain.classic | plain.values,
            },
            "protocol": self.protocol,
            "seed": self.seed,
        }
        if study.candidates[0].earlier:
            content["relative_sd_now"] = earlier_sd(study.candidates[0])
            for table, one in ((content, found), (content["plain"], plain)):
                table["relative_sd_alone"] = one.relative_sd(0, alone=True)
                table["relative_sd_with_earlier"] = one.relative_sd(0, alone=False)
        optional = {
            "experiments": experiments if len(experiments) > 1 else None,
            "function": dict(zip(("value", "sd"), found.function(0), strict=True))
            if study.functions
            else None,
            "settings": self.settings,
            "pairs": self._pairs,
            "equivalence": self.equivalence and self.equivalence.to_dict(),
            "front": [{"criteria": d._found.values, "experiments": d._experiments()} for d in self.front],
        }
        return content | {key: item for key, item in optional.items() if item}

    def to_stored(self) -> dict[str, Any]:
        from respirokit.oed.stored import store_design

        return store_design(self)
