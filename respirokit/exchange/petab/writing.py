"""A Problem, or a Fit with its estimates and noise, as a PEtab (version 1) problem."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import symengine as se

from respirokit.data.experiment import Experiment, Input
from respirokit.errors import InputError, unknown_name
from respirokit.exchange.conversion import Conversion
from respirokit.exchange.sbml.writing import Export, identifier
from respirokit.exchange.support import unsupported
from respirokit.files import PathLike, write_files
from respirokit.identify.fit import Fit
from respirokit.identify.noise import Noise
from respirokit.identify.problem import Block, Problem
from respirokit.keywords import suggesting
from respirokit.model.expressions import TIME, substitute
from respirokit.model.format import Parameter
from respirokit.model.model import Model

# PEtab's formulas and tables give these words a meaning of their own.
_RESERVED = ("inf", "nan", "NaN", "NA", "null", "None", "true", "false", "conditionId", "conditionName")
# PEtab needs finite bounds: a missing one is set this factor from the value.
_WIDE = 1e3
_NEVER = "1e30"
_MOST_KNOTS = 200
_YAML = """\
format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""

Table = list[dict[str, Any]]


@suggesting
def write_petab(source: Problem | Fit, directory: PathLike, *, overwrite: bool = False) -> Conversion:
    """Write problem.yaml, model.xml and the four tables. The warnings say what had to change."""
    fit = source if isinstance(source, Fit) else None
    problem = source.problem if isinstance(source, Fit) else source
    if not isinstance(problem, Problem):
        raise InputError("write_petab takes a Problem or a Fit. Build one from the model and its data.")
    writer = _Writer(problem, fit)
    tables = {f"{name}.tsv": _tsv(rows) for name, rows in writer.tables.items()}
    contents = {"problem.yaml": _YAML, "model.xml": writer.export.text(), **tables}
    files = write_files(directory, contents, overwrite)
    return Conversion(problem.model.name, "PEtab", tuple(map(Path, files)), tuple(writer.notes))


def _tsv(rows: Table) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows({k: float(v) if isinstance(v, float) else v for k, v in row.items()} for row in rows)
    return text.getvalue()


@dataclass(frozen=True)
class _Plan:
    """The model with the inputs that vary written as formulas, chosen by the parameter `selector`."""

    model: Model
    selector: str
    varying: tuple[str, ...]


class _Writer:
    def __init__(self, problem: Problem, fit: Fit | None) -> None:
        self.problem, self.fit, self.notes = problem, fit, list[str]()
        self.plan = _plan(problem)
        self.export = Export(self.plan.model, _RESERVED)
        self.values = fit.values if fit else dict(zip(problem.names, problem.start.tolist(), strict=True))
        self.tables: dict[str, Table] = {
            name: [] for name in ("parameters", "conditions", "observables", "measurements")
        }
        self._widened: list[str] = []
        if problem.validation:
            self.notes.append("The validation data are left out: PEtab has no place for them.")
        self._add_parameters()
        self._observables = {output: self._add_observable(output) for output in problem.outputs}
        for i, experiment in enumerate(problem.experiments):
            self._add_experiment(i, experiment)
        if self._widened:
            self.notes.append(
                f"PEtab needs finite bounds, so those of {', '.join(self._widened)} were set {_WIDE:g} times "
                "the value away. Give your own with --bounds."
            )

    def _add_parameters(self) -> None:
        problem, ids = self.problem, self.export.ids
        set_apart = {*problem.per_experiment, *(name for e in problem.experiments for name in e.values)}
        self._in_conditions = [name for name in problem.model.parameters if name in set_apart]
        self._unknown_ids = {}
        for name, parameter in problem.unknowns.items():
            # The condition table sets the model's own parameter, so the estimate needs another name.
            wish = f"{name}_shared" if name in set_apart else name.removesuffix("]")
            own = ids[name] if wish in ids and wish == name else self.export.pool.fresh(identifier(wish))
            self._unknown_ids[name] = own
            self._add_unknown(own, parameter, self.values[name])
        for name, parameter in problem.model.parameters.items():
            if parameter.fixed and name not in set_apart:
                row = {"parameterId": ids[name], "parameterScale": "lin", "nominalValue": parameter.value}
                self.tables["parameters"].append(row | {"lowerBound": "", "upperBound": "", "estimate": 0})

    def _add_unknown(self, own: str, parameter: Parameter, value: float) -> None:
        low, high, reach = parameter.min, parameter.max, _WIDE * (abs(value) or 1.0)
        if math.isinf(high - low):
            self._widened.append(own)
            low, high = (
                (value - reach if math.isinf(low) else low),
                (value + reach if math.isinf(high) else high),
            )
        row = {"parameterId": own, "parameterScale": "log10" if low > 0 else "lin", "lowerBound": low}
        row |= {"upperBound": high, "nominalValue": value, "estimate": 1}
        prior = parameter.prior
        if prior and prior.mean is not None and prior.sd is not None:
            kind, a, b = "normal", prior.mean, prior.sd
            if prior.distribution == "lognormal":
                variance = math.log1p((prior.sd / prior.mean) ** 2)
                kind, a, b = "logNormal", math.log(prior.mean) - variance / 2, math.sqrt(variance)
            row |= {"objectivePriorType": kind, "objectivePriorParameters": f"{a!r};{b!r}"}
        elif prior and prior.distribution == "log-uniform":
            self.notes.append(
                f"The log-uniform prior of {own} became its log10 scale, which does not move the optimum."
            )
        self.tables["parameters"].append(row)

    def _noise(self, output: str) -> tuple[Noise, bool]:
        """The noise of an output, and whether its sigma is estimated."""
        asked = self.problem.noise
        choice = asked.get(output, "auto") if isinstance(asked, Mapping) else asked
        noise = self.fit.noise[output] if self.fit else choice
        if noise == "auto" and not self.notes.count(note := "The noise is written as white, by output."):
            self.notes.append(note)
        if isinstance(noise, str) and noise in ("auto", "white", "proportional"):
            noise = Noise.proportional() if noise == "proportional" else Noise.white()
        if isinstance(noise, str) or noise.correlated or noise.window:
            kind = noise if isinstance(noise, str) else noise.describe()
            fix = "Its errors are independent. Choose white or proportional noise (--noise white)."
            raise unsupported(f"The output {output}", f"in PEtab, the noise {kind}", fix)
        return noise, isinstance(choice, str) or choice.sigma is None

    def _add_observable(self, output: str) -> tuple[str, float]:
        """Its identifier, and the factor on the sigmas that the data bring."""
        problem, pool = self.problem, self.export.pool
        name, formula = pool.fresh(f"observable_{identifier(output)}"), self.export.outputs[output]
        (noise, estimated), blocks = self._noise(output), [b for b in problem.blocks if b.output == output]
        level = float(np.abs(np.concatenate([problem.observed[block.rows] for block in blocks])).max()) or 1.0
        if blocks[0].sigma is not None:
            spread = f"noiseParameter1_{name}"
        elif not estimated:
            spread = repr(noise.sigma)
        else:
            shared = problem.noise == "white" and all(block.sigma is None for block in problem.blocks)
            if not (shared and self.tables["observables"]):
                self._sigma = pool.fresh("sigma" if shared else f"sigma_{identifier(output)}")
                value = noise.sigma or 0.05 * (level if noise.floor is None else 1.0)
                self._add_unknown(
                    self._sigma, Parameter(value=value, min=value / 1e6, max=value * 1e6), value
                )
            spread = self._sigma
        if noise.floor is not None:
            spread += f" * sqrt({formula}^2 + {max(noise.floor, 1e-6 * level)!r}^2)"
            self.notes.append(
                f"In PEtab the proportional noise of {output} moves with the fit, which can shift it."
            )
        self.tables["observables"].append(
            {"observableId": name, "observableFormula": formula, "noiseFormula": spread}
        )
        return name, 1.0 if estimated else noise.sigma or 1.0

    def _add_experiment(self, i: int, experiment: Experiment) -> None:
        problem, model, ids = self.problem, self.problem.model, self.export.ids
        cells: dict[str, Any] = {ids[self.plan.selector]: i + 1} if self.plan.selector else {}
        for name in self._in_conditions:
            column = problem.columns[i].get(name)
            held = experiment.values.get(name, model.values[name])
            cells[ids[name]] = held if column is None else self._unknown_ids[problem.names[column]]
        given = [
            n
            for n in model.inputs
            if any(n in e.inputs for e in problem.experiments) and n not in self.plan.varying
        ]
        conditions: dict[tuple[float, ...], str] = {}
        for block in (block for block in problem.blocks if block.experiment == i):
            name, factor = self._observables[block.output]
            inputs = [_sampled(experiment, block, n, model.inputs[n].value) for n in given]
            for k, (time, value) in enumerate(zip(block.times, problem.observed[block.rows], strict=True)):
                # A regression on inputs needs a condition for each of their values.
                key = tuple(float(column[k]) for column in inputs)
                if key not in conditions:
                    conditions[key] = self.export.pool.fresh(
                        identifier(f"c_{problem.labels[i]}") + f"_{len(conditions)}" * bool(conditions)
                    )
                    own = {ids[n]: number for n, number in zip(given, key, strict=True)}
                    self.tables["conditions"].append({"conditionId": conditions[key], **cells, **own})
                row = {"observableId": name, "simulationConditionId": conditions[key], "measurement": value}
                row["time"] = time - _origin(model, experiment)
                sigma = {} if block.sigma is None else {"noiseParameters": factor * block.sigma[k]}
                self.tables["measurements"].append(row | sigma)
        for dose in experiment.doses:
            self._add_dose(i, experiment, dose.state, str(dose.amount), str(dose.time))

    def _add_dose(self, i: int, experiment: Experiment, target: str, amount: str, time: str) -> None:
        export, model = self.export, self.problem.model
        recipes = {state: {state: f"{state} + amount"} for state in model.states} | export.content.get(
            "doses", {}
        )
        if target not in recipes:
            raise unknown_name("state to dose", target, recipes)
        when = f"{time} - {experiment.start!r}" if experiment.start else time
        if self.plan.selector:
            when = f"piecewise({_NEVER}, abs({self.plan.selector} - {i + 1}), {when})"
        event = export.sbml.createEvent()
        event.setId(export.pool.fresh(f"dose_{export.sbml.getNumEvents()}"))
        event.setUseValuesFromTriggerTime(False)
        trigger, math = event.createTrigger(), export.libsbml.ASTNode(export.libsbml.AST_RELATIONAL_GEQ)
        math.addChild(export.math("t", "doses"))
        math.addChild(export.math(when, "doses"))
        trigger.setMath(math)
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        for state, text in recipes[target].items():
            assignment = event.createEventAssignment()
            assignment.setVariable(export.ids[state])
            assignment.setMath(export.math(substitute(text, {"amount": amount}), f"doses.{target}"))


def _origin(model: Model, experiment: Experiment) -> float:
    """The time that becomes PEtab's zero."""
    return experiment.start if model.states else min(0.0, float(experiment.times.min()))


def _sampled(experiment: Experiment, block: Block, name: str, default: float) -> Sequence[float]:
    signal = experiment.inputs.get(name)
    if signal is None:
        return [default] * block.times.size
    own_rows = np.array_equal(signal.times, experiment.times) and block.samples.max() < signal.times.size
    if own_rows and np.array_equal(signal.times[block.samples], block.times):
        return list(signal.values[block.samples])
    return list(signal.at(block.times)[0])


def _plan(problem: Problem) -> _Plan:
    model, experiments = problem.model, problem.experiments
    equations, content = model.equations(), model.to_dict()
    parts = [*equations.derivatives.values(), *equations.outputs.values()]
    parts += [new for recipe in equations.doses.values() for new in recipe.values()]
    for experiment in experiments:
        if _origin(model, experiment) and any(TIME in part.free_symbols for part in parts):
            fix = "Its simulations start at 0. Shift the times, and t in the model."
            raise unsupported(
                model.source,
                f"in PEtab, a start at t = {_origin(model, experiment):g} of a model that uses t",
                fix,
            )
    varying = [
        name
        for name in model.inputs
        if model.states and any(name in e.inputs and np.ptp(e.inputs[name].values) for e in experiments)
    ]
    selector = ""
    if len(experiments) > 1 and (varying or any(experiment.doses for experiment in experiments)):
        selector = "experiment"
        while selector in equations.scope:
            selector += "_"
        content.setdefault("inputs", {})[selector] = {"value": 1}
    for name in varying:
        if any(se.Symbol(name) in initial.free_symbols for initial in equations.initial.values()):
            fix = "Give that state a parameter as its initial value."
            raise unsupported(
                model.source, f"in PEtab, an initial value that uses the varying input {name}", fix
            )
        default = content["inputs"].pop(name)["value"]
        texts = [
            _signal(e.inputs[name], e.start, name) if name in e.inputs else repr(default) for e in experiments
        ]
        choices = [f"{text}, {i + 1.5} - {selector}" for i, text in enumerate(texts[:-1])]
        content.setdefault("definitions", {})[name] = (
            f"piecewise({', '.join([*choices, texts[-1]])})" if choices else texts[0]
        )
    content.pop("input_columns", None)
    return _Plan(Model(content, model.source), selector, tuple(varying))


def _signal(signal: Input, start: float, name: str) -> str:
    knots = np.unique(np.append(signal.times[signal.times > start], start))
    if knots.size > _MOST_KNOTS:
        raise unsupported(
            f"The input {name}", f"in PEtab, a signal of over {_MOST_KNOTS} points", "Thin it out."
        )
    values, slopes = signal.at(knots)
    times, parts = (knots - start).tolist(), []
    for k, (value, slope) in enumerate(zip(values.tolist(), slopes.tolist(), strict=True)):
        parts.append(f"{value!r} + {slope!r} * (t - {times[k]!r})" if slope else repr(value))
        parts += [f"{end!r} - t" for end in times[k + 1 : k + 2]]
    return f"piecewise({', '.join(parts)})" if parts[1:] else parts[0]
