"""`steady`: a model's steady states under constant inputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from respirokit.errors import unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.results import Array
from respirokit.simulate.steady import stability
from respirokit.simulate.steady.balance import Balance, Mask
from respirokit.simulate.steady.response import response
from respirokit.simulate.steady.result import Equilibrium, SteadyStates
from respirokit.simulate.steady.search import MOST_LISTED, MOST_SEARCHED, Found, search
from respirokit.simulate.steady.system import constants_of, failed_checks, system_of


@suggesting
def steady(
    model: Model | PathLike,
    values: Mapping[str, float] | None = None,
    *,
    sensitivities: bool | Sequence[str] = False,
    every: bool = True,
    negative: bool = False,
    seed: int = 0,
) -> SteadyStates:
    """Steady states with their stability: all those of a small model, the one reached of a large one.

    `values` sets parameters, inputs and initial values. `sensitivities` is True (the estimated parameters and
    the inputs) or their names. `every=False` gives only the one reached. States that start at zero or above
    are taken as amounts, which cannot be negative, unless `negative` is set.
    """
    model = load_model(model)
    model = model.with_values(values) if values else model
    system = system_of(model)
    if isinstance(sensitivities, bool):
        sensitivities = (*model.free, *model.inputs) if sensitivities else ()
    wanted = (sensitivities,) if isinstance(sensitivities, str) else tuple(dict.fromkeys(sensitivities))
    for name in wanted:
        if name not in system.constants:
            raise unknown_name("parameter or input", name, system.constants, model.name)
    balance = Balance(system, constants_of(model), negative)
    balance.require_start(model.source)
    with np.errstate(all="ignore"):
        if balance.moving.any() or not balance.unknown.any():
            found = search(model.equations(), balance, every, seed)
        else:
            found = Found(complete=True)
        linear = [stability.linear_verdict(balance, x) for x in found.roots]
        listed = [_describe(model, balance, found, i, verdict, wanted) for i, verdict in enumerate(linear)]
    order = sorted(range(len(listed)), key=lambda i: _rank(listed[i]))
    warnings = [*_about_all(balance, found)]
    for number, i in enumerate(order, 1):
        warnings += (f"Steady state {number} {text}" for text in _about_one(balance, found, i, linear[i]))
        failed = failed_checks(model, found.roots[i][None], balance.p)
        warnings += (f"Steady state {number}: {message}." for message in failed)
    how = _how(balance, found, every, negative)
    return SteadyStates(model, tuple(listed[i] for i in order), found.complete, how, tuple(warnings))


def _rank(equilibrium: Equilibrium) -> tuple[object, ...]:
    values = np.nan_to_num(list(equilibrium.states.values()))
    return not equilibrium.reached, not equilibrium.stable, int((values == 0).sum()), *values.tolist()


def _describe(
    model: Model, balance: Balance, found: Found, i: int, linear: str, wanted: tuple[str, ...]
) -> Equilibrium:
    x, verdict = found.roots[i], linear
    if linear in (stability.KINK, stability.MARGINAL):
        verdict = stability.NEUTRAL if i in found.families else stability.simulated_verdict(balance, x)
    slopes = balance.system.output_jacobian if balance.unknown.any() else None
    outputs = balance.system.outputs(x[None], balance.p)[0]
    if slopes:
        outputs[slopes.rows[balance.unknown[slopes.columns]]] = np.nan
    states, sensitivities = np.where(balance.unknown, np.nan, x), {}
    if wanted:
        tables = zip(
            ("states", "outputs"), (states, outputs), response(balance, x[None], wanted), strict=True
        )
        for kind, level, change in tables:
            # At a fold, and within a family, a steady state does not move smoothly.
            change[0, np.isnan(level) | (linear == stability.MARGINAL or i in found.families)] = np.nan
            rows = zip(getattr(model, kind), change[0], strict=True)
            sensitivities[kind] = {name: _named(wanted, row) for name, row in rows}
    spectrum = np.empty(0, dtype=complex) if linear == stability.KINK else stability.eigenvalues(balance, x)
    return Equilibrium(
        model, _named(model.states, states), _named(model.outputs, outputs), verdict, i == found.reached,
        spectrum, sensitivities,
    )  # fmt: skip


def _named(names: Iterable[str], values: Array) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))


def _listed(balance: Balance, mask: Mask) -> str:
    names = [name for name, chosen in zip(balance.system.states, mask, strict=True) if chosen]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _how(balance: Balance, found: Found, every: bool, negative: bool) -> str:
    if found.complete:
        region = "" if negative or not balance.positive.any() else " without negative states"
        text = f"Exact elimination shows that there is {'no other' if found.roots else 'none'}{region}."
    elif not every:
        text = "No others were looked for."
    elif balance.size > MOST_SEARCHED:
        text = f"Above {MOST_SEARCHED} states no others are looked for: start it elsewhere to find them."
    else:
        text = "The search was numerical, so it may have missed some."
    if not found.roots and balance.positive.any():
        text += " Add --negative if the states may be below zero."
    if (balance.laws[0] != 0)[~balance.unknown[balance.held]].any():
        text += (
            " Some sums of states never change, so the result holds for the totals of these initial values."
        )
    return text


def _about_all(balance: Balance, found: Found) -> Iterator[str]:
    if found.roots and balance.unknown.any():
        yield (
            f"No value is given for {_listed(balance, balance.unknown)}: no derivative depends on these "
            "totals, which add up what has happened and may grow for ever. The other states hold still."
        )
    if found.roots and found.reached is None:
        yield "From the initial values the model did not settle. It may oscillate or run away: simulate it."
    if found.cut_short:
        yield f"There are more than the {MOST_LISTED} steady states listed."


def _about_one(balance: Balance, found: Found, i: int, linear: str) -> Iterator[str]:
    x = found.roots[i]
    if (below := (x < -1e-12 * balance.scale) & balance.amounts).any():
        yield (
            f"has negative {_listed(balance, below)}. If that is a concentration, the model does not hold "
            "there: something goes on using it after it has run out."
        )
    if i in found.families:
        yield (
            "is one of infinitely many, as in a batch that stops wherever a substrate runs out. Which one is "
            "reached depends on the initial values, and no others of them are listed."
        )
    elif linear == stability.KINK:
        yield "lies on a switch of min or max, so its stability was judged by simulation."
    elif linear == stability.MARGINAL:
        yield "has no eigenvalue that decides its stability, so that was judged by simulation."
