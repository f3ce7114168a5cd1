"""A kinetic model as a respirometer sees it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from respirokit.data.record import KINDS
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.model.expressions import names_in
from respirokit.model.model import Model, load_model
from respirokit.results import Array

TERMS = ("lag", "drift", "DO_0")
DOSE = "sample"
# States and definitions of the measurement. The underscores keep them apart from a user's names.
UPTAKE, _LAST_DOSE, _DOSED, _ACTIVITY, _OXYGEN, _PROBE = (
    "OUR_ex_",
    "last_dose_",
    "dosed_",
    "activity_",
    "DO_",
    "probe_",
)


def uptake_output(model: Model) -> str:
    for name in ("OUR_ex", "OUR"):
        if name in model.outputs:
            return name
    raise InputError(
        f"{model.source}: a candidate for a respirogram needs an output named OUR. Add it to [outputs]."
    )


def measured_model(
    model: Model | PathLike, kind: str, *, terms: Collection[str] = ("lag",), probe_tau: float | None = None
) -> Model:
    """`model` with the measurement added. Substrate enters through Dose("sample", amount, time).

    The model's output OUR (or OUR_ex) is the exogenous uptake. By `kind`, the measured output is

        our-ex   OUR = OUR_ex
        our      OUR = OUR_ex + OUR_end
        do       dDO/dt = kLa (DO_eq - DO) - OUR_ex

    `terms` adds: "lag", which multiplies the processes that OUR names (else all rates) by
    1 - exp(-t / tau) from each dose on; "drift", a slope of the baseline; "DO_0", a start away from DO_eq.
    `probe_tau` is the known time constant of a DO probe.
    """
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    for term in terms:
        if term not in TERMS:
            raise unknown_name("term", term, TERMS)
    model = load_model(model)
    content = model.to_dict()
    for table in ("states", "parameters", "definitions", "derivatives", "processes", "doses"):
        content.setdefault(table, {})
    for unused in ("respirometry", "composition"):
        content.pop(unused, None)
    _add_uptake(model, content, "lag" in terms)
    per = model.time_unit or "time"

    def add(name: str, value: float, unit: str, description: str, **keys: Any) -> str:
        if name in model.equations().scope:
            raise InputError(
                f"{model.source}: the measurement needs the name {name} for its {description}. Rename yours."
            )
        content["parameters"][name] = {"value": value, "unit": unit, "description": description, **keys}
        return name

    if "lag" in terms:
        add("tau", 0.5, per, "start-up lag", min=0)
    if kind == "do":
        level = add("DO_eq", 8.5, "mg O2/L", "DO without substrate")
        start = add("DO_0", 8.5, "mg O2/L", "DO at the start") if "DO_0" in terms else level
        if "drift" in terms:
            level = f"DO_eq + {add('drift', 0.0, f'mg O2/L/{per}', 'drift of DO_eq')} * t"
        add("kLa", 0.3, f"1/{per}", "oxygen transfer coefficient", min=0)
        content["states"][_OXYGEN] = {"initial": start, "unit": "mg O2/L"}
        content["derivatives"][_OXYGEN] = f"kLa * ({level} - {_OXYGEN}) - {UPTAKE}"
        if probe_tau:
            add("tau_probe", probe_tau, per, "probe's time constant", min=0, fixed=True)
            content["states"][_PROBE] = content["states"][_OXYGEN]
            content["derivatives"][_PROBE] = f"({_OXYGEN} - {_PROBE}) / tau_probe"
        measured = {"DO": {"expression": _PROBE if probe_tau else _OXYGEN, "unit": "mg O2/L"}}
    else:
        parts = [UPTAKE]
        if kind == "our":
            parts.append(add("OUR_end", 0.1, f"mg O2/L/{per}", "endogenous rate"))
        if "drift" in terms:
            parts.append(f"{add('drift', 0.0, f'mg O2/L/{per}^2', 'drift of the baseline')} * t")
        measured = {"OUR": {"expression": " + ".join(parts), "unit": f"mg O2/L/{per}"}}
    content["outputs"] = measured | {
        name: o for name, o in content["outputs"].items() if name not in measured
    }
    return Model(content, model.source)


def drift_effect(time: Array, values: Mapping[str, float]) -> Array:
    """The change of the signal for a unit drift. DO follows its drifting equilibrium with a delay."""
    return time + np.expm1(-values["kLa"] * time) / values["kLa"] if "DO_eq" in values else time


def _add_uptake(model: Model, content: dict[str, Any], lag: bool) -> None:
    """Define UPTAKE, and hold the kinetics still until the first dose."""
    output = uptake_output(model)
    text, processes = model.outputs[output].expression, content["processes"]
    if not model.states:
        raise InputError(
            f"{model.source}: a candidate for a respirogram needs states. Use `fit` for a formula."
        )
    if output not in (*model.states, *content["definitions"], *processes):
        # Other expressions may use the output by name.
        content["definitions"][output] = text
    del content["outputs"][output]
    named = _processes_behind(text, content)

    recipe = content["doses"].setdefault(DOSE, {})
    if not recipe:
        # Without a recipe the initial values are the dose: the first releases them, later ones add to them.
        for state, entry in model.states.items():
            if any(name in model.free for name in names_in(entry.initial)):
                recipe[state] = f"{state} + (amount - 1 + {_DOSED}) * ({entry.initial})"
    else:
        for state in recipe:
            content["states"][state]["initial"] = 0
    content["states"][_DOSED] = {"initial": 0}
    marks = {_DOSED: "1"}
    content["definitions"][_ACTIVITY] = _DOSED
    if lag:
        content["states"][_LAST_DOSE] = {"initial": 0, "unit": model.time_unit or ""}
        content["definitions"][_ACTIVITY] += f" * (1 - exp(-abs(t - {_LAST_DOSE}) / tau))"
        marks[_LAST_DOSE] = "t"
    for state in model.states:
        content["doses"].setdefault(state, {state: f"{state} + amount"})
    for table in content["doses"].values():
        table.update(marks)

    for name, process in processes.items():
        own_rate = _processes_behind(process["rate"], content)
        if not own_rate:  # A rate built on another process inherits its factor.
            process["rate"] = f"{_ACTIVITY if name in named or not named else _DOSED} * ({process['rate']})"
    for state, rate in content["derivatives"].items():
        if not _processes_behind(rate, content):
            content["derivatives"][state] = f"{_DOSED if named else _ACTIVITY} * ({rate})"
    content["definitions"][UPTAKE] = text if named else f"{_ACTIVITY} * ({text})"


def _processes_behind(text: str, content: dict[str, Any]) -> set[str]:
    found = set()
    for name in set(names_in(text)):
        if name in content["processes"]:
            found.add(name)
        elif name in content["definitions"]:
            found |= _processes_behind(content["definitions"][name], content)
    return found
