"""lmfit's Parameters, in and out. A key is a name as lmfit has it: K_run1 for K[run1], lambda_ for lambda."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from graphlib import TopologicalSorter
from numbers import Real
from typing import TYPE_CHECKING, Any

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError, unknown_name
from respirokit.identify.lmfit_expressions import Tie, from_python, to_python
from respirokit.identify.problem import Problem
from respirokit.model.expressions import names_in
from respirokit.model.format import Parameter
from respirokit.model.model import Model
from respirokit.results import Array, show

if TYPE_CHECKING:
    import lmfit

    from respirokit.identify.fit import Fit


def _ties_of(model: Model) -> dict[str, str]:
    """The definitions in parameters alone, each after those that it uses."""
    scope, definitions = model.equations().scope, model.to_dict().get("definitions", {})
    ties = {
        name: text
        for name, text in definitions.items()
        if all(symbol.name in model.parameters for symbol in scope[name].free_symbols)
    }
    order = TopologicalSorter({name: ties.keys() & names_in(text) for name, text in ties.items()})
    return {name: ties[name] for name in order.static_order()}


def _keys_of(problem: Problem) -> dict[str, str]:
    """Name -> key, for every parameter and tie, and for its value in each experiment."""
    from lmfit.parameter import valid_symbol_name

    shared = sorted([*problem.model.parameters, *_ties_of(problem.model)])
    keys = {name: name for name in shared if name.isidentifier() and valid_symbol_name(name)}
    taken = set(keys)
    for name in (*shared, *(f"{name}[{label}]" for name in shared for label in problem.labels)):
        if name not in keys:
            key = _plain(name)
            while key in taken or not valid_symbol_name(key):
                key += "_"
            keys[name] = key
            taken.add(key)
    return keys


def _plain(name: str) -> str:
    key = re.sub(r"\W+", "_", name.removesuffix("]"))
    # Python takes fewer characters than a model file does: no ², for one.
    return "".join(c if (key[:1] + c).isidentifier() else "_" for c in key)


class LmfitStart:
    """A `problem` and its starting `values` under the bounds, `vary` and `expr` of lmfit Parameters."""

    def __init__(self, problem: Problem, parameters: lmfit.Parameters) -> None:
        self._original, self._parameters = problem, parameters
        self._content = problem.model.to_dict()
        self._per_experiment = list(problem.per_experiment)
        self._known: dict[str, dict[str, float | None]] = {}
        self._ties: dict[str, Tie] = {}
        self._notes: list[str] = []
        self.values: dict[str, float] = {}
        given = self._by_name()
        for name, parameter in given.items():
            if "[" not in name:
                self._share(name, parameter)
        for name in dict.fromkeys(name.partition("[")[0] for name in given if "[" in name):
            own = {label: given.get(f"{name}[{label}]") for label in problem.labels}
            if any(p is not None and p.expr for p in own.values()):
                self._tie_experiments(name, own)
            else:
                self._separate(name, {label: p for label, p in own.items() if p is not None})
        self.problem = self._rebuilt()

    def _by_name(self) -> dict[str, lmfit.Parameter]:
        problem, parameters = self._original, self._parameters
        keys = _keys_of(problem)
        used = {key for p in parameters.values() if p.expr for key in names_in(p.expr)}

        def counts(name: str) -> bool:
            """K_1 is K in experiment 1, unless it only helps to write a tie."""
            base, bracket, _ = name.partition("[")
            if not bracket:
                return True
            if keys[base] in parameters:
                return base in problem.per_experiment and not parameters[keys[base]].expr
            everywhere = all(keys[f"{base}[{label}]"] in parameters for label in problem.labels)
            return base in problem.per_experiment or (
                everywhere and (len(problem.labels) > 1 or keys[name] not in used)
            )

        self._names = {key: name for name, key in keys.items() if counts(name)}
        for key in parameters:
            if key not in self._names and key not in used and not parameters[key].expr:
                raise unknown_name("parameter", key, self._names, problem.model.name)
            if key not in self._names and key not in used:
                # lmfit's way to report a function of the parameters, or a misspelt tie.
                nearest = unknown_name("parameter", key, self._names, problem.model.name)
                self._notes.append(f"The expr of {key} has no effect on the fit. {nearest}")
        return {self._names.get(key, key): parameter for key, parameter in parameters.items()}

    def _tie(self, parameter: lmfit.Parameter, label: str | None = None) -> Tie:
        """With the names as they are within the experiment `label`."""

        def meaning(key: str) -> str:
            if key not in self._parameters:
                # One of lmfit's constants, such as e, or of the user's own symbols.
                value = self._parameters.eval(key)
                return f"({float(value)!r})" if isinstance(value, Real) and key != "pi" else key
            name = self._names.get(key, key).removesuffix(f"[{label}]")
            if "[" in name:
                raise _across_experiments(parameter.name)
            return name

        return Tie(from_python(parameter.expr, meaning), parameter.min, parameter.max)

    def _share(self, name: str, parameter: lmfit.Parameter) -> None:
        if parameter.expr:
            self._ties[name] = self._tie(parameter)
            return
        self._define(name, self._limited(name, parameter) | {"fixed": not parameter.vary})
        if not parameter.vary and name in self._per_experiment:
            self._notes.append(f"per_experiment has no effect on {name}, which start holds at one value.")
        if all(name in experiment.values for experiment in self._original.experiments) and (
            parameter.vary or parameter.value != self._original.model.values.get(name)
        ):
            self._notes.append(f"start has no effect on {name}: every experiment sets it in its values.")

    def _define(self, name: str, keys: Mapping[str, Any]) -> None:
        if name in _ties_of(self._original.model):
            self._content["definitions"].pop(name, None)
        table = self._content.setdefault("parameters", {})
        table[name] = {**table.get(name, {}), **keys}

    def _limited(self, name: str, parameter: lmfit.Parameter) -> dict[str, float]:
        """The value and bounds. lmfit's default, an infinite bound, leaves the model's own in force."""
        own, value = self._original.model.parameters.get(name), float(parameter.value)
        low, high = _bounds(parameter, own)
        if not math.isfinite(value):
            if own is None:
                raise InputError(f"start: {parameter.name} has no value. Give it one.")
            value = own.value
        elif own is not None and not low <= value <= high:
            if parameter.vary and low < high:
                outcome = "The fit began on the bound. To go beyond, give it a finite min and max"
            else:
                low, high = parameter.min, parameter.max
                outcome = "They were set aside. Check its unit"
            self._notes.append(
                f"{parameter.name} = {show(value)} in start is outside the model's bounds, {own.min:g} to "
                f"{own.max:g}. {outcome}."
            )
        if low >= high:
            low, high = parameter.min, parameter.max
        return {"value": min(max(value, low), high), "min": low, "max": high}

    def _separate(self, name: str, own: Mapping[str, lmfit.Parameter]) -> None:
        limited = {label: self._limited(name, p) for label, p in own.items()}
        varying = [limited[label] for label, p in own.items() if p.vary]
        bounds = {(keys["min"], keys["max"]) for keys in varying}
        if len(own) < len(self._original.labels):
            present = self._content["parameters"][name]
            bounds.add((present.get("min", -math.inf), present.get("max", math.inf)))
        if len(bounds) > 1:
            raise InputError(
                f"start: the bounds of {name} differ between experiments, but a parameter has one pair. "
                f"Give {', '.join(p.name for p in own.values())} the same min and max as the others."
            )
        model = self._original.model
        if varying or name not in model.parameters:
            keys = (varying or list(limited.values()))[0]
            # The model's own value stays, for the experiments that start does not name.
            value = self._content.get("parameters", {}).get(name, keys)["value"]
            self._define(name, keys | {"value": min(max(value, keys["min"]), keys["max"]), "fixed": False})
        if name not in self._per_experiment:
            self._per_experiment.append(name)
        for label, parameter in own.items():
            self._known.setdefault(label, {})[name] = None if parameter.vary else limited[label]["value"]
            if parameter.vary:
                self.values[f"{name}[{label}]"] = limited[label]["value"]

    def _tie_experiments(self, name: str, own: Mapping[str, lmfit.Parameter | None]) -> None:
        """Either every experiment has the same tie, or all follow one of them and so share the parameter."""
        tied = {label: p for label, p in own.items() if p is not None and p.expr}
        leader, *others = [p for label, p in own.items() if label not in tied] or [None]
        if len(tied) == len(own) and len(ties := {self._tie(p, label) for label, p in tied.items()}) == 1:
            self._ties[name] = ties.pop()
        elif (
            leader is not None
            and not others
            and all(
                p.expr.strip() == leader.name and p.min <= leader.min and p.max >= leader.max
                for p in tied.values()
            )
        ):
            self._per_experiment = [other for other in self._per_experiment if other != name]
            self._share(name, leader)
        else:
            raise _across_experiments(next(iter(tied.values())).name)

    def _rebuilt(self) -> Problem:
        original = self._original
        for name, tie in self._ties.items():
            self._content.get("parameters", {}).pop(name, None)
            definitions = self._content.setdefault("definitions", {})
            if name in definitions and name not in _ties_of(original.model):
                raise InputError(f"start: {name} varies in time in {original.model.name}. Use another name.")
            definitions[name] = tie.clipped()
            if name in original.per_experiment and not set(names_in(tie.text)) & set(self._per_experiment):
                self._notes.append(f"per_experiment has no effect on {name}, which start ties to {tie.text}.")
        model = Model(self._content, original.model.source)
        for name in self._ties:
            model.equations().parse_constant(name, f"{model.name}, the tie of {name}")

        def with_known(experiment: Experiment, label: str) -> Experiment:
            values = {**experiment.values, **self._known.get(label, {})}
            return experiment.replace(values={k: value for k, value in values.items() if value is not None})

        changes: dict[str, Any] = {"per_experiment": [n for n in self._per_experiment if n in model.free]}
        if self._known:
            changes["experiments"] = list(map(with_known, original.experiments, original.labels))
            changes["validation"] = [with_known(e, e.name) for e in original.validation]
        return original.replace(model=model, **changes)

    def warnings(self, x: Array) -> list[str]:
        """What was made of the Parameters, and the ties that meet a bound at the estimates `x`."""
        return list(dict.fromkeys([*self._notes, *self._about_ties(x)]))

    def _about_ties(self, x: Array) -> Iterator[str]:
        model = self.problem.model
        for name, tie in self._ties.items():
            expression = model.equations().parse_constant(tie.text, f"the tie of {name}")
            own = self._original.model.parameters.get(name)
            for experiment, columns in zip(self.problem.experiments, self.problem.columns, strict=True):
                point = model.values | dict(experiment.values) | {k: float(x[j]) for k, j in columns.items()}
                value = expression.subs(
                    {symbol: point[symbol.name] for symbol in expression.free_symbols}
                ).n()
                if not value.is_real:
                    continue
                if not tie.min < float(value) < tie.max:
                    bound = tie.min if float(value) <= tie.min else tie.max
                    yield (
                        f"{name} is held on its bound, {show(bound)}, so it no longer follows {tie.text}: "
                        "that is a limit, not an estimate."
                    )
                elif own is not None and not (ends := _bounds(tie, own))[0] <= float(value) <= ends[1]:
                    yield (
                        f"{name} = {tie.text} comes to {show(float(value))}, outside the model's bounds, "
                        f"{own.min:g} to {own.max:g}. To hold it inside, give it a min and a max in start."
                    )


def _bounds(given: Any, own: Parameter | None) -> tuple[float, float]:
    low, high = float(given.min), float(given.max)
    if own is None:
        return low, high
    return low if math.isfinite(low) else own.min, high if math.isfinite(high) else own.max


def _across_experiments(key: str) -> InputError:
    return InputError(
        f"start: the expr of {key} ties single experiments to each other or to a shared parameter, which "
        "respirokit cannot fit. Give every experiment the same tie, or hold this value with vary=False."
    )


def to_lmfit(fit: Fit) -> lmfit.Parameters:
    import lmfit

    problem, parameters = fit.problem, lmfit.Parameters()
    keys = _keys_of(problem)
    for name, correlations in zip(fit.names, fit.correlation, strict=True):
        estimate, bounds = fit.parameters[name], problem.unknowns[name]
        parameters.add(keys[name], estimate.value, min=bounds.min, max=bounds.max)
        if math.isfinite(estimate.stderr):
            parameters[keys[name]].stderr = estimate.stderr
            parameters[keys[name]].correl = {
                keys[other]: float(r)
                for other, r in zip(fit.names, correlations, strict=True)
                if other != name
            }
    for name, parameter in problem.model.parameters.items():
        if parameter.fixed:
            parameters.add(keys[name], parameter.value, vary=False)
    for label, experiment in zip(problem.labels, problem.experiments, strict=True):
        for name in (name for name in problem.per_experiment if name in experiment.values):
            parameters.add(keys[f"{name}[{label}]"], experiment.values[name], vary=False)
    _add_ties(parameters, fit, keys)
    return parameters


def _add_ties(parameters: lmfit.Parameters, fit: Fit, keys: Mapping[str, str]) -> None:
    """Those that lmfit can evaluate: it knows no rate laws, and a parameter named exp hides that function."""
    problem = fit.problem
    separate, unknowns = set(problem.per_experiment), set(fit.names)
    # lmfit remembers a failed evaluation and raises it at the next change, so a copy takes the risk.
    trial = parameters.copy()
    for name, text in _ties_of(problem.model).items():
        used = set(names_in(text)) - {"pi"}
        if used & separate:
            separate.add(name)
        for label in problem.labels if name in separate else problem.labels[:1]:
            own = {n: keys.get(f"{n}[{label}]" if n in separate else n, "") for n in (name, *used)}
            if not all(own[n] in parameters for n in used):
                continue
            with suppress(SyntaxError):
                tie = to_python(text, own)
                if isinstance(trial._asteval.eval(tie.text, show_errors=False), Real):
                    for target in (parameters, trial):
                        target.add(own[name], expr=tie.text, min=tie.min, max=tie.max)
        if keys[name] in parameters and used & unknowns:
            unknowns.add(name)
            with suppress(InputError):
                stderr = fit.derive(name).stderr
                parameters[keys[name]].stderr = stderr if math.isfinite(stderr) else None
