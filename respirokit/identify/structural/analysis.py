"""`identifiability`: the local test first, then the symbolic steps for as long as they are allowed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import symengine as se
from symengine import Expr

from respirokit.data.experiment import Dose, Experiment
from respirokit.errors import EstimationError, InputError, unknown_name
from respirokit.files import PathLike
from respirokit.identify.problem import Problem
from respirokit.identify.structural import transformation as transformations
from respirokit.identify.structural.algebra import listed, text, value_at
from respirokit.identify.structural.derivations import Derivation, derive, hints
from respirokit.identify.structural.limits import Deadline, OutOfTime, run_limited
from respirokit.identify.structural.plans import Plan, build, fixed_numbers, renaming
from respirokit.identify.structural.result import AT_LEAST_LOCAL, GLOBAL, LOCAL, NONE, Identifiability
from respirokit.identify.structural.summaries import METHODS
from respirokit.identify.structural.survey import LOCAL_SECONDS, Survey, rank_of, survey
from respirokit.identify.structural.switches import smoothed
from respirokit.identify.structural.system import System
from respirokit.identify.structural.uniqueness import Question, decide
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.progress import track

_MOST_EXPERIMENTS = 50


@dataclass(frozen=True)
class _Study:
    model: Model
    plans: Sequence[Plan]
    own: Sequence[str]

    def written(self) -> System:
        return build(self.model, self.plans, self.own)

    def numeric(self) -> System:
        try:
            return self.written().with_numbers(fixed_numbers(self.model))
        except RuntimeError:  # SymEngine cannot order the undefined value that a switch may get.
            raise InputError(
                f"{self.model.name}: an equation has no value at the fixed parameters."
            ) from None

    def smooth(self, system: System) -> tuple[System, dict[Expr, bool]]:
        try:
            return smoothed(system, Deadline(LOCAL_SECONDS), simulate=True)
        except OutOfTime:
            raise EstimationError(f"{self.model.name}: its switches could not be followed in time.") from None


@suggesting
def identifiability(
    model: Problem | Model | PathLike,
    experiments: int | Experiment | Sequence[Experiment] = 1,
    *,
    outputs: Sequence[str] | None = None,
    doses: Sequence[Dose] = (),
    constant_inputs: Sequence[str] = (),
    per_experiment: Sequence[str] = (),
    expressions: Sequence[str] = (),
    methods: Sequence[str] = (),
    transformation: Mapping[str, str] | None = None,
    time_limit: float = 20,
    seed: int = 0,
) -> Identifiability:
    """Which estimated parameters, and which combinations of them, perfect measurements could give.

    `experiments` is a number of like experiments, whose inputs are known signals of any shape except for
    `constant_inputs`, or Experiments with their own inputs and doses; a Problem brings its own. `outputs`
    are those measured, by default all. Parameters in `per_experiment` differ between experiments.
    `expressions` get a verdict too. `methods` (taylor, generating, laplace, input-output) show their working.
    `transformation` proposes new states and parameters, as in {"S": "c*S", "K": "c*K"}.

    Symbolic steps share `time_limit` seconds; what they leave open is at-least-local. With `math.inf` they
    run in this process, with no limit on time or memory.
    """
    if not time_limit >= 0:
        raise InputError(f"The time limit is {time_limit:g}. Give 0 or more seconds.")
    methods = list(dict.fromkeys(_names(methods)))
    for method in methods:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
    deadline = Deadline(time_limit)
    study = _study(model, experiments, outputs, doses, _names(constant_inputs), _names(per_experiment))
    proposed = dict(_proposed(study, _names(expressions)))
    changes = transformations.read(study.model, transformation) if transformation else None
    numeric = study.numeric()
    system, switches = study.smooth(numeric)
    checked = None
    if changes is not None:
        if any(switches.values()):
            raise InputError(
                f"{study.model.name}: a transformation cannot be checked across min, max or abs."
            )
        checked = transformations.check(study.model, system, study.plans, study.own, changes, seed)

    def more_factors() -> list[Expr]:
        return run_limited(hints, (system,), deadline.share(0.2)).get("hints", [])

    local = survey(system, study.model.name, list(proposed.values()), more_factors, seed, deadline)
    combinations = {text(e): e for e in local.combinations}
    quantities = combinations | {
        label: e for (label, e), ok in zip(proposed.items(), local.proposed, strict=True) if ok
    }
    warnings = [*_assumptions(system, switches, local), *_special_values(study, local, seed, deadline)]
    if not local.certain and study.model.equations().doses and not any(plan.doses for plan in study.plans):
        example = next(iter(study.model.equations().doses))
        warnings.append(f"No dose was given. If the experiment has one, add it, as in --dose {example}=1@0.")
    gains = local.gains | _output_gains(study, local, seed, deadline)
    derivations, findings = {}, {}
    for left, step in enumerate(track([*methods, ""], "Symbolic steps"), start=-len(methods) - 1):
        if step:
            arguments = (step, study.smooth(study.written())[0], fixed_numbers(study.model), seed)
            found = run_limited(derive, arguments, deadline.share(1 / -left))
            note = (
                f"It did not finish: {found.pop('stopped')}." if "stopped" in found else found.get("note", "")
            )
            derivations[step] = replace(Derivation(step, **found), note=note)
        elif quantities:
            complete = None if switches or not system.additive_doses else system
            question = Question(numeric.before_later_doses(), complete, quantities, local.pins, seed)
            findings = run_limited(decide, (question,), deadline)
    labels = [*system.unknowns, *combinations, *proposed]
    judged = {
        label: _judge(label, label in quantities, local, findings, bool(switches or system.best_case))
        for label in labels
    }
    if "stopped" in findings and any(verdict == AT_LEAST_LOCAL for verdict, _ in judged.values()):
        warnings.append(f"Global against local was left open for some quantities: {findings['stopped']}.")
    full = local.rank == len(system.unknowns)
    return Identifiability(
        model=study.model,
        outputs=tuple(dict.fromkeys(y for plan in study.plans for y in plan.outputs)),
        verdicts={name: judged[name][0] for name in system.unknowns},
        combination_verdicts={} if full else {label: judged[label][0] for label in combinations},
        expressions={label: judged[label][0] for label in proposed},
        evidence={label: why for label, (_, why) in judged.items()},
        members={
            label: tuple(x for x in system.unknowns if se.Symbol(x) in e.free_symbols)
            for label, e in combinations.items()
        },
        rank=local.rank,
        solutions=findings.get("count"),
        second_solutions=tuple(findings.get("seconds", ())),
        observable={state: not gain for state, gain in local.gains.items()},
        fix=tuple(local.fix),
        gains={name: gain for name, gain in gains.items() if gain},
        derivations=derivations,
        transformation=checked,
        warnings=tuple(warnings),
    )


def _names(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _study(
    given: Problem | Model | PathLike,
    experiments: int | Experiment | Sequence[Experiment],
    outputs: Sequence[str] | None,
    doses: Sequence[Dose],
    constant_inputs: Sequence[str],
    own: Sequence[str],
) -> _Study:
    if isinstance(given, Problem):
        if experiments != 1:
            raise InputError("A Problem has its own experiments. Pass it alone, or pass its model.")
        experiments, own = given.experiments, own or given.per_experiment
        given = given.model
    model = load_model(given)
    measured = list(dict.fromkeys(_names(model.outputs if outputs is None else outputs)))  # type: ignore[arg-type]
    for kind, names, known in (
        ("output", measured, model.outputs),
        ("input", constant_inputs, model.inputs),
        ("estimated parameter", own, model.free),
    ):
        for name in names:
            if name not in known:
                raise unknown_name(kind, name, known, model.name)
    if not measured:
        raise InputError("Nothing is measured. Name at least one output.")
    if not model.free:
        raise InputError(
            f"{model.name} has no estimated parameter. Free one, or an initial value (--estimate)."
        )
    if (
        not 1
        <= (experiments if isinstance(experiments, int) else len(_listed(experiments)))
        <= _MOST_EXPERIMENTS
    ):
        raise InputError(f"Give from 1 to {_MOST_EXPERIMENTS} experiments.")
    constants = {name: model.inputs[name].value for name in constant_inputs}
    if isinstance(experiments, int):
        plans = [Plan(tuple(measured), str(i + 1)) for i in range(experiments)]
    else:
        runs, names = _listed(experiments), [e.name for e in _listed(experiments)]
        labels = names if all(names) and len(set(names)) == len(names) else map(str, range(1, len(names) + 1))
        plans = []
        for experiment, label in zip(runs, labels, strict=True):
            recorded = [y for y, series in experiment.data.items() if series.values.size]
            for y in set(recorded).difference(model.outputs):
                raise unknown_name("output", y, model.outputs, model.name)
            plans.append(
                Plan.of(model, experiment, label, recorded if recorded and outputs is None else measured)
            )
    added = tuple((dose.state, dose.amount, dose.time) for dose in doses)
    plans = [
        replace(p, doses=p.doses + added, constants=tuple((constants | dict(p.constants)).items()))
        for p in plans
    ]
    return _Study(model, plans, own)


def _listed(experiments: Experiment | Sequence[Experiment]) -> list[Experiment]:
    return [experiments] if isinstance(experiments, Experiment) else list(experiments)


def _proposed(study: _Study, expressions: Sequence[str]) -> Iterator[tuple[str, Expr]]:
    """An expression in a parameter that differs between experiments stands for one in each."""
    model = study.model
    nearby = {
        name: (v or 1e-3) * (1 + 1e-4 * math.sqrt(i + 2)) for i, (name, v) in enumerate(model.values.items())
    }
    for written in expressions:
        e = model.equations().parse_constant(written, "The expression to test")
        if e.atoms(se.Piecewise):
            raise InputError(f"The expression {written!r} has min, max or abs. Test its parts, or a square.")
        if not math.isfinite(value_at(e.xreplace(fixed_numbers(model)), nearby)):
            raise InputError(f"The expression {written!r} has no value near the model's values. Check it.")
        shared = not any(symbol.name in study.own for symbol in e.free_symbols)
        for plan in study.plans[: 1 if shared else None]:
            names = {} if shared else renaming(model, plan, study.own, "")
            yield written if shared else f"{written} [{plan.label}]", e.xreplace(fixed_numbers(model) | names)


def _judge(
    label: str, identifiable: bool, local: Survey, findings: Mapping[str, Any], broken: bool
) -> tuple[str, str]:
    if not identifiable:
        return (
            NONE,
            "no output depends on it" if label in local.absent else "it can change while the outputs stay",
        )
    if label in findings.get("unique", ()):
        return GLOBAL, "the equations for the outputs have one solution for it"
    if any(label in second.changed for second in findings.get("seconds", ())):
        return LOCAL, "a second solution gives the same outputs"
    if findings.get("obstacles"):
        return AT_LEAST_LOCAL, f"solutions cannot be counted with the term {_short(findings['obstacles'][0])}"
    if "stopped" in findings:
        return AT_LEAST_LOCAL, f"solutions were not counted: {findings['stopped']}"
    if broken:
        return AT_LEAST_LOCAL, "solutions cannot be counted past a switch or a later dose"
    if findings.get("count"):
        return AT_LEAST_LOCAL, "its other solutions are not real near the model's values"
    return AT_LEAST_LOCAL, "exponentials, logarithms or powers keep its solutions from being counted"


def _short(term: str) -> str:
    return term if len(term) <= 60 else term[:57] + "..."


def _assumptions(system: System, switches: Mapping[Expr, bool], local: Survey) -> Iterator[str]:
    for assumption in system.best_case:
        yield f"Here {assumption}, so an at-least-local verdict may promise too much."
    for crossed, consequence in (
        (True, "The experiment is taken to spend time on both sides of"),
        (False, "At the model's values the experiment stays on one side, the only one tested, of"),
    ):
        if met := [
            _short(" = ".join(map(text, c.args))) for c, state in switches.items() if state == crossed
        ]:
            yield f"{consequence} the switch at {listed(met, 4)}."
    if not local.certain:
        yield (
            "From other initial values more would be identifiable. From these, the first "
            f"{local.orders} derivatives of the outputs were tested."
        )
    if missing := local.rank - len(local.combinations):
        yield f"No short form was found for {missing} of the {local.rank} identifiable combinations."


def _special_values(study: _Study, local: Survey, seed: int, deadline: Deadline) -> Iterator[str]:
    """A fixed value such as 0, or two equal ones, may hide what other values would show."""
    if local.fix and local.certain and fixed_numbers(study.model):
        rank = rank_of(study.smooth(study.written())[0], seed, Deadline(max(deadline.left / 10, 1)))
        if rank is not None and rank > local.rank:
            yield "With other values of the fixed parameters more would be identifiable. Look for zeros."


def _output_gains(study: _Study, local: Survey, seed: int, deadline: Deadline) -> dict[str, int]:
    """By how much each output of the model that is not measured would raise the rank."""
    gains, limit = {}, Deadline(max(deadline.left / 5, 2))
    for y in study.model.outputs if local.fix else ():
        if limit.left > 0 and y not in local.gains and any(y not in plan.outputs for plan in study.plans):
            wider = replace(
                study, plans=[replace(p, outputs=tuple(dict.fromkeys((*p.outputs, y)))) for p in study.plans]
            )
            gains[y] = (rank_of(wider.smooth(wider.numeric())[0], seed, limit) or local.rank) - local.rank
    return gains
