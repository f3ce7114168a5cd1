"""What the next experiment may do, taken from the one that was done."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import symengine as se

from respirokit.data.experiment import Dose, Experiment
from respirokit.errors import InputError
from respirokit.identify.fit import Fit
from respirokit.identify.noise import usual_step
from respirokit.keywords import not_used
from respirokit.model.equations import AMOUNT
from respirokit.model.model import Model
from respirokit.oed import Design
from respirokit.respirometry.fit.measurement import DOSE, UPTAKE
from respirokit.simulate.simulator import simulate

PLACE = "the next experiment"
RESTS_ON_A_MISFIT = "This design rests on {}, which does not fit the data. Find a model that does first."
# The weight of the target beside that of all kinetic parameters, so that those are not given up for it.
WEIGHT_OF_TARGET = 0.8
LOWEST_DO = 2.0
_USUAL_DOSES, _MOST_DOSES = 5, 20
_MOST_GRAB_SAMPLES, _MOST_DESIGNED_SAMPLES = 30, 200
_OXYGEN = re.compile(r"DO|O2?|[SC]_?O2?|oxygen", re.IGNORECASE)
# Each further dose has to gain this share of the criterion.
_COST_OF_A_DOSE = 0.02
# The model restarts the lag at each dose, which was seen only of sludge that had come to rest.
_AT_REST, _AT_DOSE = 0.1, "uptake_at_a_dose"
_INITIAL_SHARE = "initial_share_"


@dataclass(frozen=True)
class Allowance:
    """The limits that `next_experiment` takes."""

    total: float | None
    duration: float | None
    doses: int | None
    gap: float | None
    lowest_do: float
    dose: float | None
    volume: float | None
    stock: float | None
    pipette: float | None
    share: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            zero = name in ("gap", "lowest_do")
            number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            if value is not None and not (number and (0 < value < math.inf or (zero and value == 0))):
                wanted = "zero or a positive number" if zero else "a positive number"
                raise InputError(f"--{name.replace('_', '-')} must be {wanted}, not {value}.")
        if self.share is not None and self.share > 1:
            raise InputError(f"--share is the sample's part of the volume, from 0 to 1, not {self.share:g}.")
        if self.doses is not None and (self.doses % 1 or self.doses > _MOST_DOSES):
            raise InputError(f"--doses must be a whole number from 1 to {_MOST_DOSES}, not {self.doses}.")


def unused_limits(allowed: Allowance, fit: Fit, found: Design) -> Iterator[str]:
    logs_do = "DO" in fit.model.outputs
    dosed = bool(found._study.file.doses)
    scheduled = dosed or bool(found.settings)
    undosed = "the design has no doses"
    for name, is_idle, reason in (
        ("lowest_do", allowed.lowest_do != LOWEST_DO and not logs_do, "the record is not of DO"),
        ("volume", allowed.volume and not allowed.stock, "amounts in mL need --stock too"),
        ("gap", allowed.gap and allowed.doses == 1, "there is one dose"),
        *(
            (name, getattr(allowed, name) and not scheduled, undosed)
            for name in ("total", "doses", "gap", "stock")
        ),
    ):
        if is_idle:
            yield not_used(name, reason)


def with_a_sample(fit: Fit) -> tuple[Fit, list[str]]:
    """A logged batch without doses gets one, of the states that it uses up; and those states."""
    model, done = fit.model, fit.problem.experiments[-1]
    logged = done.times.size > _MOST_GRAB_SAMPLES
    if not (logged and model.states) or done.doses or model.inputs or model.equations().doses:
        return fit, []
    times = np.linspace(done.start, done.times.max(), 100)
    paths = simulate(model, done.replace(times=times, data={})).states
    used = [
        name
        for name, path in paths.items()
        if 0 < path[0] > 2 * path[-1] and np.diff(path).max() < 1e-6 * path[0] and not _OXYGEN.fullmatch(name)
    ]
    content = fit.problem.model.to_dict()
    content["doses"] = {DOSE: {name: f"{name} + amount * ({model.states[name].initial})" for name in used}}
    return _with_model(fit, content) if used else fit, used


def setup_after(fits: list[Fit], allowed: Allowance, rough: bool) -> dict[str, Any]:
    """The arguments of `design` that say what may vary, on which models, and against which experiment.

    If `rough`, new doses are timed no better than the earlier ones.
    """
    model, done = fits[0].model, fits[0].problem.experiments[-1]
    start = float(max(done.start, min(0.0, done.times.min())) if model.states else done.times.min())
    duration, interval = allowed.duration or float(done.times.max() - start), usual_step(np.sort(done.times))
    if not duration > 0:
        raise InputError(f"All measurements of {model.name} are at one time. Give --duration.")
    keys: dict[str, Any] = {"start": start, "duration": duration, "inputs": done.inputs}
    values, given = dict(done.values), _earlier_doses(fits[0], rough)
    if not given and _starts_with_a_dose(model):
        fits, given = [_started_by_dose(fit) for fit in fits], [Dose(DOSE, 1.0, start)]
        values[_INITIAL_SHARE] = 0.0
    if not given:
        against = done.replace(values={}, name="the earlier schedule")
        sampling = _designed_samples(fits[0], done, duration)
        return keys | {"models": fits, "values": values, "sampling": sampling, "against": against}
    if duration < 4 * interval:
        raise InputError(
            f"--duration {duration:g} holds hardly any samples, {interval:g} apart. Lengthen it."
        )
    keys |= _dosing(given, start, duration, allowed)
    fits, keys["limits"]["trajectory"] = _along_trajectory(fits, interval, allowed.lowest_do)
    if len(given) > 1 and allowed.total in (None, 1) and float(given[-1].time) < start + duration:
        times = np.arange(start, start + duration * (1 + 1e-12), interval)
        shifted = [replace(d, time=max(float(d.time), start)) for d in given]
        keys["against"] = Experiment(times, doses=shifted, inputs=done.inputs, start=start, name="a repeat")
    bench = _bench(model, given, allowed)
    return keys | {"models": fits, "values": values, "sampling": {"interval": interval}, "bench": bench}


def round_step(largest: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(largest))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= largest * (1 + 1e-9))


def _earlier_doses(fit: Fit, rough: bool) -> list[Dose]:
    """Those of the last experiment, in numbers."""
    done, equations = fit.problem.experiments[-1], fit.model.equations()
    known = fit.model.values | dict(done.values)
    known |= {name: fit._x[j] for name, j in fit.problem.columns[-1].items()}
    values = {se.Symbol(name): float(value) for name, value in known.items()}

    def number(quantity: float | str) -> float:
        if not isinstance(quantity, str):
            return quantity
        return float(equations.parse_constant(quantity, PLACE).subs(values))

    doses = [Dose(d.state, number(d.amount), number(d.time), d.time_sd * rough) for d in done.doses]
    return sorted((d for d in doses if float(d.amount) > 0), key=lambda d: d.time)


def _starts_with_a_dose(model: Model) -> bool:
    """Whether the initial values are what a dose of the sample adds to nothing, as in the library."""
    equations = model.equations()
    if DOSE not in equations.doses:
        return False
    into_nothing = {se.Symbol(state): 0 for state in equations.states} | {AMOUNT: 1}
    return all(
        (after.subs(into_nothing) - equations.initial[state]).expand() == 0
        for state, after in equations.doses[DOSE].items()
    )


def _with_model(fit: Fit, content: Mapping[str, Any], **changes: Any) -> Fit:
    """The same estimates in a model that predicts the same."""
    return replace(
        fit, problem=fit.problem.replace(model=Model(content, fit.problem.model.source), **changes)
    )


def _started_by_dose(fit: Fit) -> Fit:
    """The earlier experiments keep their initial values; a new one starts empty, and is dosed."""
    content = fit.problem.model.to_dict()
    content["parameters"][_INITIAL_SHARE] = {"value": 1.0, "fixed": True}
    for state in content["doses"][DOSE]:
        content["states"][state]["initial"] = f"{_INITIAL_SHARE} * ({fit.model.states[state].initial})"
    experiments = [e.replace(values={**e.values, _INITIAL_SHARE: 1.0}) for e in fit.problem.experiments]
    return _with_model(fit, content, experiments=experiments)


def _dosing(given: Sequence[Dose], start: float, duration: float, allowed: Allowance) -> dict[str, Any]:
    """The first dose's substrate in several parts. The stretch before it stays, and so do other doses."""
    own = [dose for dose in given if dose.state == given[0].state]
    count = int(allowed.doses or min(max(_USUAL_DOSES, len(own)), _MOST_DOSES))
    most, tick = (allowed.total or 1.0) * sum(float(dose.amount) for dose in own), round_step(duration / 150)
    first = max(round(tick * round(float(given[0].time) / tick), 12), start)
    if first >= start + duration:
        raise InputError(f"--duration {duration:g} ends before the first dose, at {first:g}. Lengthen it.")
    amount = {"max": most} | ({} if allowed.pipette else {"step": most / 100})
    # A dose that only the last few samples see would stake everything on its timing.
    times = {"min": first, "max": first + 0.95 * (start + duration - first), "step": tick}
    later = {"state": given[0].state, "amount": amount, "time": times, "time_sd": max(d.time_sd for d in own)}
    opening = later | {"amount": amount | {"min": most / 20}, "time": first}
    others = [
        {"state": dose.state, "amount": dose.amount, "time": dose.time, "time_sd": dose.time_sd}
        for dose in given
        if dose not in own and float(dose.time) <= start + duration
    ]
    gap = (0 if others else 5 * tick) if allowed.gap is None else allowed.gap
    return {
        "doses": [opening, *[later] * (count - 1), *others],
        "limits": {"total": most + sum(float(dose["amount"]) for dose in others), "gap": gap},
        "cost": {"dose": _COST_OF_A_DOSE},
    }


def _bench(model: Model, given: Sequence[Dose], allowed: Allowance) -> dict[str, Any]:
    dose, volume, stock, pipette = allowed.dose, allowed.volume, allowed.stock, allowed.pipette
    of_sample = given[0].state not in model.states
    if (stock or pipette) and not (stock and volume and (dose or not of_sample)):
        raise InputError(
            "Amounts in mL need the reactor's volume (--volume), the stock's strength (--stock) and the "
            "earlier dose in mg COD/L (--dose). Give all three."
        )
    known = {"dose": dose / float(given[0].amount), "unit": "mg/L"} if dose and of_sample else {}
    return {"volume": volume, "stock": stock, "pipette": pipette, **known}


def _along_trajectory(fits: list[Fit], interval: float, lowest_do: float) -> tuple[list[Fit], dict[str, Any]]:
    """Enough oxygen and, where there is a start-up lag, no dose before the last one is nearly used up."""
    model, limits = fits[0].model, {}
    if "DO" in model.outputs and lowest_do:
        limits["DO"] = {"min": lowest_do}
    if UPTAKE not in model.equations().scope or model.values.get("tau", 0.0) < interval / 2:
        return fits, limits
    content = model.to_dict() | {"outputs": {"uptake": UPTAKE}}
    peak = simulate(Model(content), fits[0].problem.experiments[-1].replace(data={})).outputs["uptake"].max()
    marked = []
    for fit in fits:
        content = fit.problem.model.to_dict()
        content["states"][_AT_DOSE] = {"initial": 0, "description": "the exogenous rate as a dose is given"}
        content["doses"][DOSE][_AT_DOSE] = UPTAKE
        marked.append(_with_model(fit, content))
    return marked, limits | {_AT_DOSE: {"max": float(f"{_AT_REST * peak:.2g}")}}


def _designed_samples(fit: Fit, done: Experiment, duration: float) -> dict[str, Any]:
    model, count = fit.model, done.times.size
    on_time = model.states or any("t" in map(str, y.free_symbols) for y in model.equations().outputs.values())
    if (
        not on_time
        or count > _MOST_DESIGNED_SAMPLES
        or any(n.partial or n.window for n in fit.noise.values())
    ):
        raise InputError(
            f"{model.name} was fitted without doses, and there are no sampling times to choose. Say what may "
            "vary in a design file, and run: respirokit design FILE --after RESULT"
        )
    # Fitted noise is that of samples some way apart; in a burst it would not average out as well.
    return {"count": count, "gap": min(usual_step(np.sort(done.times)), duration / count) / 5}


def weakest(fit: Fit, kinetic: Sequence[str]) -> str:
    variances = np.nan_to_num(fit.covariance.diagonal(), nan=np.inf)
    places = {name: j for columns in fit.problem.columns for name, j in columns.items()}
    return max(kinetic, key=lambda name: variances[places[name]] / (fit._x[places[name]] ** 2 or math.inf))
