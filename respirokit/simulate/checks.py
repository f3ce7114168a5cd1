"""What is tested along a simulated trajectory: a model's [checks], and that no concentration is negative."""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import symengine as se

from respirokit.data.experiment import Experiment
from respirokit.data.units import is_concentration
from respirokit.model.equations import Equations
from respirokit.model.expressions import parse
from respirokit.model.model import Model
from respirokit.results import Array
from respirokit.simulate.program import Compiled

# An integrator's step past zero is far smaller than this share of the state's own peak, and rounding in a
# state that stays at zero is far smaller than that share of the largest concentration.
_OWN_SHARE, _SHARE_OF_LARGEST = 1e-3, 1e-6
_USUAL_NAME = re.compile(r"[SXCP](?:\d*|_\w+)|DO|COD|BOD|[TV]SS|NH[34]|NO[23]")
_MOST_NAMED = 5


def concentrations(model: Model) -> list[str]:
    """The states with such a unit; without a unit, those in a process or with such a name."""
    reacting = {name for process in model.processes.values() for name in process.stoichiometry}
    return [
        name
        for name, state in model.states.items()
        if (is_concentration(state.unit) if state.unit else name in reacting or _USUAL_NAME.fullmatch(name))
    ]


def negative_concentrations(
    model: Model, given: Mapping[str, float], times: Array, states: Mapping[str, Array]
) -> list[str]:
    """A state that starts below zero is a difference, and is left alone."""
    order = np.argsort(times)
    curves = {name: states[name][order] for name in concentrations(model)}
    largest = max((np.abs(curve).max() for curve in curves.values()), default=0.0)
    initial = model.equations().initial
    values = {**model.values, **{name: one.value for name, one in model.inputs.items()}, **given}
    found = []
    for name, curve in curves.items():
        below = curve < -max(_OWN_SHARE * np.abs(curve).max(), _SHARE_OF_LARGEST * largest)
        if (
            below.any()
            and float(initial[name].subs({x: values[x.name] for x in initial[name].free_symbols})) >= 0
        ):
            lowest = f"{curve.min():.4g} {model.states[name].unit}".rstrip()
            found.append(f"{name} from t = {times[order][below.argmax()]:.6g} (down to {lowest})")
    more = f" and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
    text = (
        f"A concentration goes below zero: {', '.join(found[:_MOST_NAMED])}{more}. The results from there on "
        "have no physical meaning. Let each rate that uses it up stop at zero, as monod(S, K) does."
    )
    return [text] * bool(found)


def failed_checks(
    model: Model, experiment: Experiment, values: Mapping[str, float], states: Mapping[str, Array]
) -> tuple[str, ...]:
    """The message of each check that falls below zero at a sampling time or at a row of an input."""
    if not model.checks:
        return ()
    names, compiled = _compiled(model.equations(guarded=True), tuple(model.checks.values()))
    order = np.argsort(experiment.times)
    sampled = experiment.times[order]
    knots = np.concatenate([sampled, *(signal.times for signal in experiment.inputs.values())])
    times = np.unique(knots[(knots >= min(experiment.start, sampled[0])) & (knots <= sampled[-1])])
    known: dict[str, Array | float] = {"t": times, **values}
    known |= {name: default.value for name, default in model.inputs.items()}
    known |= {name: signal.at(times)[0] for name, signal in experiment.inputs.items()}
    known |= {name: np.interp(times, sampled, states[name][order]) for name in names if name in states}
    below = compiled.evaluate_rows(np.column_stack(np.broadcast_arrays(*(known[name] for name in names)))) < 0
    return tuple(
        f"At t = {times[column.argmax()]:.6g}: {message.rstrip('.')}."
        for message, column in zip(model.checks, below.T, strict=True)
        if column.any()
    )


@lru_cache(maxsize=32)
def _compiled(equations: Equations, texts: tuple[str, ...]) -> tuple[list[str], Compiled]:
    expressions = [parse(text, equations.scope, "checks") for text in texts]
    names = sorted({"t"} | {symbol.name for expression in expressions for symbol in expression.free_symbols})
    neutral = {se.Symbol(name): se.Symbol(f"z{i}_") for i, name in enumerate(names)}
    return names, Compiled(
        list(neutral.values()), [expression.xreplace(neutral) for expression in expressions]
    )
