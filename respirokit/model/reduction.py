"""Order reduction by singular perturbation (Dochain and Vanrolleghem 2001, rule 2.329).

A substrate of a fast reaction, or a product of low solubility, is set to zero with its derivative. Its
balance becomes Y_i rho = Q_i - F_i, which gives the rate of the fast reaction or the flow of the gas.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import symengine as se

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.algebra import default_point, is_zero, row_reduced, value_at, written
from respirokit.model.expressions import names_in, parse
from respirokit.model.model import Model, load_model

_ZERO = se.Integer(0)


@suggesting
def reduce_order(model: Model | PathLike, states: Sequence[str], measured: Sequence[str] = ()) -> Model:
    """`model` without `states`, each of which is used up at once by one process or leaves at once as a gas.

    A gas flow is a definition that the state's [derivatives] entry subtracts. Named in `measured`, it becomes
    an input, and gives the rate of the one process left that makes the gas.
    """
    model = load_model(model)
    states, measured = ([x] if isinstance(x, str) else list(dict.fromkeys(x)) for x in (states, measured))
    for name in states:
        if name not in model.states:
            raise unknown_name("state", name, model.states, model.name)
    if not states:
        raise InputError(f"{model.name}: name at least one state to remove.")
    content = model.to_dict()
    for table in ("definitions", "derivatives", "processes", "inputs"):
        content.setdefault(table, {})
    sinks = {state: _sink(model, content, state) for state in states}
    unknowns = _unknowns(model, sinks, measured)
    _check_slow_processes(model, states, unknowns)
    for name, text in _solve(model, content, states, unknowns, measured).items():
        if name in model.processes:
            content["processes"][name]["rate"] = text
        else:
            content["definitions"][name] = text
    for name in measured:
        del content["definitions"][name]
        value = value_at(model.equations().scope[name], default_point(model))
        content["inputs"][name] = {"value": value, "unit": content["outputs"].pop(name, {}).get("unit", "")}
    _remove(content, states)
    _drop_unused(content)
    content["name"] = f"{model.name}-reduced"
    content["description"] = f"{model.name} with {', '.join(states)} set to zero by singular perturbation."
    return Model(content, content["name"])


def _sink(model: Model, content: Mapping[str, Any], state: str) -> str:
    """The process that consumes the state, else the gas flow that carries it off."""
    equations, point, symbol = model.equations(), default_point(model), se.Symbol(state)
    found = [
        name
        for name, row in equations.stoichiometry.items()
        if value_at(row.get(state, _ZERO), point) < 0 and symbol in equations.rates[name].free_symbols
    ] or [
        name
        for name in dict.fromkeys(names_in(content["derivatives"].get(state, "")))
        if name in content["definitions"] and symbol in equations.scope[name].free_symbols
    ]
    if not found:
        raise InputError(
            f"{model.name}: no process uses {state} up, and it has no named gas flow. For a gas, define its "
            "flow, "
            f'as in Q = "kLa * {state}", and subtract Q in [derivatives].'
        )
    if len(found) > 1:
        raise InputError(
            f"{model.name}: {' and '.join(found)} share {state}, and one balance cannot give both. Keep "
            f"{state}, or merge them into one."
        )
    return found[0]


def _unknowns(model: Model, sinks: Mapping[str, str], measured: Collection[str]) -> list[str]:
    gases = [name for name in sinks.values() if name not in model.processes]
    for name in measured:
        if name not in gases:
            raise unknown_name("gas flow of a removed state", name, gases, model.name)
    unknowns = [name for name in sinks.values() if name not in measured]
    for state, gas in sinks.items():
        if gas in measured:
            makers = [n for n, p in model.processes.items() if state in p.stoichiometry and n not in unknowns]
            if len(makers) != 1:
                raise InputError(
                    f"{model.name}: {gas} can give the rate of one process, but {len(makers)} with unknown "
                    f"rates make {state}. Remove other states, or do not take {gas} as measured."
                )
            unknowns += makers
    for name in unknowns:
        if unknowns.count(name) > 1:
            shared = " and ".join(state for state, sink in sinks.items() if sink == name)
            raise InputError(f"{model.name}: {name} uses up {shared}. Remove only the one that limits it.")
    return unknowns


def _check_slow_processes(model: Model, states: Sequence[str], unknowns: Collection[str]) -> None:
    equations, gone = model.equations(), dict.fromkeys(map(se.Symbol, states), _ZERO)
    for name, process in model.processes.items():
        rate = equations.rates[name]
        if name in unknowns or not rate.free_symbols & gone.keys() or {*names_in(process.rate)} & {*unknowns}:
            continue
        if is_zero(rate.subs(gone)):
            raise InputError(
                f"{model.name}: {name} would stop without {', '.join(states)}. The rule holds only for "
                "states that the slow processes do not need. Remove fewer."
            )


def _solve(
    model: Model,
    content: Mapping[str, Any],
    states: list[str],
    unknowns: list[str],
    measured: Collection[str],
) -> dict[str, str]:
    """Each unknown, written in the names of the model."""
    for name in model.processes:
        if names_in(name) != [name]:
            raise InputError(f"{model.name}: rename the process {name!r}, with letters, digits and _ only.")
    scope = {name: se.Symbol(name) for name in model.equations().scope} | dict.fromkeys(states, _ZERO)
    # Definitions keep their names, unless they hide something that vanishes or is solved for.
    definitions, hidden = content["definitions"], {*states, *unknowns}
    for name in TopologicalSorter({n: names_in(text) for n, text in definitions.items()}).static_order():
        if (
            name in definitions
            and name not in (*unknowns, *measured)
            and hidden & {*names_in(definitions[name])}
        ):
            scope[name] = parse(definitions[name], scope, f"{model.name}, definitions.{name}")
            hidden.add(name)
    symbols, rows = [scope[name] for name in unknowns], []
    for state in states:
        place = f"{model.name}, the balance of {state}"
        balance = parse(content["derivatives"].get(state, "0"), scope, place)
        for name, process in model.processes.items():
            balance += parse(process.stoichiometry.get(state, "0"), scope, place) * scope[name]
        slopes = [balance.diff(symbol) for symbol in symbols]
        if balance.atoms(se.Piecewise) or any(slope.free_symbols & {*symbols} for slope in slopes):
            raise InputError(f"{place}: this has a switch, or is not linear in the rates. Keep {state}.")
        rows.append([*slopes, -balance.subs(dict.fromkeys(symbols, _ZERO))])
    solved = row_reduced(rows, range(len(unknowns)))
    if len(solved) < len(unknowns):
        raise InputError(
            f"{model.name}: the balances of {', '.join(states)} do not determine {', '.join(unknowns)}, as "
            "the fast processes form a closed loop. Remove fewer states."
        )
    return {name: written(solved[j][-1]) for j, name in enumerate(unknowns)}


def _remove(content: dict[str, Any], states: Iterable[str]) -> None:
    content.pop("composition", None)
    rows = [process["stoichiometry"] for process in content["processes"].values()]
    for state in states:
        for table in (content["states"], content["derivatives"], *rows, *content.get("doses", {}).values()):
            table.pop(state, None)
        content["definitions"][state] = "0"
        for entry in content["states"].values():
            if entry.get("scale_of") == state:
                del entry["scale_of"]
        content["outputs"] = {n: o for n, o in content["outputs"].items() if o["expression"].strip() != state}
    content["outputs"] = content["outputs"] or {name: {"expression": name} for name in content["states"]}


def _drop_unused(content: dict[str, Any]) -> None:
    """The kinetic parameters of the fast processes have no effect any more."""
    texts = [*content["derivatives"].values(), *content.get("checks", {}).values()]
    texts += [state.get("initial", "") for state in content["states"].values()]
    texts += [output["expression"] for output in content["outputs"].values()]
    texts += [text for table in content.get("doses", {}).values() for text in table.values()]
    for process in content["processes"].values():
        texts += [process["rate"], *process["stoichiometry"].values()]
    used: set[str] = set()
    while texts:
        new = set(names_in(texts.pop())) - used
        used |= new
        texts += [content["definitions"][name] for name in new if name in content["definitions"]]
    # It speaks of parameters and states that may be gone.
    content.pop("candidate", None)
    for table in ("parameters", "inputs", "definitions", "respirometry"):
        content[table] = {name: entry for name, entry in content.get(table, {}).items() if name in used}
