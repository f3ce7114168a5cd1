"""A test's answers from the chosen fit, in the field's units, with all that makes them uncertain."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from respirokit.errors import InputError, SimulationError
from respirokit.identify.derived import evaluate
from respirokit.identify.fit import Fit
from respirokit.identify.intervals import DETERMINED, POORLY_DETERMINED, grade
from respirokit.identify.problem import Problem
from respirokit.keywords import flag
from respirokit.model.expressions import names_in, substituted
from respirokit.model.time_unit import SECONDS, retimed
from respirokit.respirometry.choose.judging import Judgement
from respirokit.respirometry.fit.candidates import Candidate
from respirokit.respirometry.fit.setup import GIVEN, Setup
from respirokit.respirometry.quantities import QUANTITIES, Answer, Quantity
from respirokit.respirometry.read.trace import white_noise
from respirokit.results import Array, show

_STEP, _OPEN = 1e-3, 1e4
# An answer rests on a held value if 1% of that value moves it by more than this many percent.
_RESTS_ON = 0.1
_OF_THE_BENCH = ("dose", "biomass", "vss", "sample_cod", "substrate_vs")


def answer(setup: Setup, judgement: Judgement) -> tuple[dict[str, Answer], dict[str, str], list[str]]:
    """The answers, the reason for each of the test's that is left out, and warnings."""
    verdict = judgement.verdict
    own = _Answering(setup, judgement.candidates[verdict.best], judgement.fits[verdict.best])
    found, warnings = {name: own.in_full(name) for name in own.expressions}, []
    widened = {}
    for name, value, source in _other_values(own, judgement, found):
        before, found[name] = found[name], _reaching(found[name], value)
        if np.ptp(found[name].interval) > 2 * np.ptp(before.interval):
            widened[name] = source
    for source in dict.fromkeys(widened.values()):
        names = ", ".join(name for name in found if widened.get(name) == source)
        warnings.append(
            f"The intervals of {names} were widened to hold the values of {source}, which fits as well."
        )
    if found and not verdict.fits_data:
        warnings = []
        found = {
            name: replace(a, interval=(-math.inf, math.inf), status=POORLY_DETERMINED)
            for name, a in found.items()
        }
    found |= {
        name: _reading(setup, name, weights)
        for name, weights in setup.test.readings(setup, verdict.fits_data).items()
    }
    if poor := [name for name, one in found.items() if one.status != DETERMINED]:
        cause = (
            f"this record does not determine {'them' if poor[1:] else 'it'} well"
            if verdict.fits_data
            else "no model fits"
        )
        warnings.append(f"Do not rely on {', '.join(poor)}: {cause}.")
    order = [*setup.test.answers, *found]
    found = dict(sorted(found.items(), key=lambda item: order.index(item[0])))
    return found, {name: why for name, why in own.left_out.items() if name not in found}, warnings


def _other_values(
    own: "_Answering", judgement: Judgement, found: Mapping[str, Answer]
) -> Iterator[tuple[str, float, str]]:
    """Each answer's value by the fits that the record does not rule out, and what those are."""
    best = judgement.verdict.best
    for pair in (pair for pair in judgement.doubts if best in pair[0].keys() & pair[1].keys()):
        for name, text in own.expressions.items():
            taken, other = (_value(fits[best].objective.problem, text, fits[best].optimum.x) for fits in pair)
            yield name, found[name].value + other - taken, "another start-up, sample DO or biomass"
    for model, fit in judgement.contenders.items():
        rival = _Answering(own.setup, judgement.candidates[model], fit)
        for name in (name for name in own.expressions if name in rival.expressions):
            if rival.quantity(name) == own.quantity(name) and (its := rival.plain(name)).status == DETERMINED:
                yield name, its.value, model


class _Answering:
    """One fit's answers. `expressions` are in its unknowns and held parameters, in the field's units."""

    def __init__(self, setup: Setup, candidate: Candidate, fit: Fit) -> None:
        self.setup, self.candidate, self.fit = setup, candidate, fit
        self.expressions: dict[str, str] = {}
        self.left_out: dict[str, str] = {}
        self._literature: dict[str, list[str]] = {}
        self._write_out()

    def quantity(self, name: str) -> Quantity:
        entry = self.candidate.table.answers.get(name)
        usual = QUANTITIES.get("OUR_phase" if name.startswith("OUR_phase_") else name) or Quantity(
            entry.unit if entry else "", ""
        )
        return usual._replace(meaning=entry.description) if entry and entry.description else usual

    def _write_out(self) -> None:
        setup, test, model = self.setup, self.setup.test, self.fit.problem.model
        scope = model.equations().scope.keys() - model.states.keys()
        own = {name: entry.expression for name, entry in self.candidate.table.answers.items()}
        if setup.warnings.get(self.candidate.name):
            own, self.left_out = (
                {},
                dict.fromkeys(own.keys() & set(test.answers), "needs --dose and --biomass"),
            )
        known = {name: repr(value) for name, value in (setup.numbers | setup.known(self.candidate)).items()}
        usual = {name: repr(value) for name, value in test.literature.items()}
        missing: dict[str, list[str]] = {}
        for name, text in test.expressions(own, setup, self.fit).items():
            others = [
                other for other in dict.fromkeys(names_in(text)) if other not in scope and other != "pi"
            ]
            absent = [
                need for other in others if other not in known | usual for need in missing.get(other, [other])
            ]
            wanted = name in test.answers or name not in QUANTITIES
            if absent and (strange := set(absent) - set(_OF_THE_BENCH)):
                raise InputError(
                    f"{self.candidate.model.source}, candidate.answers.{name}: {min(strange)} is not known."
                )
            if absent or name in setup.bench.known:
                missing[name] = absent
                reason = f"needs {' and '.join(map(flag, dict.fromkeys(absent)))}" if absent else "was given"
                self.left_out |= {name: reason} if wanted and name not in setup.bench.known else {}
                continue
            held = [other for other in others if other in setup.bench.known or other not in known]
            self._literature[name] = [text for other in others for text in self._literature.get(other, [])]
            self._literature[name] += [self._held(other, float((usual | known)[other])) for other in held]
            known[name] = substituted(text, {other: (usual | known)[other] for other in others})
            if wanted:
                self._keep(name, f"{_factor(setup, self.quantity(name))!r} * ({known[name]})")
        if (
            "OUR_end" in test.answers
            and "OUR_end" not in self.expressions
            and "OUR_end" not in setup.bench.known
        ):
            self.left_out["OUR_end"] = "the instrument does not show the endogenous rate"

    def _keep(self, name: str, text: str) -> None:
        value = _value(self.fit.problem, text, self.fit._x)
        moved = _value(self.fit.problem, text, self.fit._x * (1 + _STEP * np.arange(1, self.fit._x.size + 1)))
        if not math.isfinite(value) or (value <= 0 and not name.startswith(("OUR_", "SOUR", "BOD5"))):
            self.left_out[name] = "comes out at or below zero, which cannot be"
        elif moved == value and value:
            self.left_out[name] = "was held, not estimated"
        else:
            self.expressions[name] = text

    def _held(self, name: str, value: float) -> str:
        if name in self.candidate.table.per_day:
            shown = f"{show(value * self.setup.numbers['day'], 3)}/d"
        else:
            shown = show(value, 3)
        return f"{name} = {shown} ({'given' if name in self.setup.bench.known else 'literature'})"

    def plain(self, name: str) -> Answer:
        """With the uncertainty of the fit alone."""
        quantity = self.quantity(name)
        found = self.fit.derive(self.expressions[name], quantity.unit)
        return Answer(**vars(found), meaning=_meaning(self.setup, quantity))

    def in_full(self, name: str) -> Answer:
        found, text = self.plain(name), self.expressions[name]
        rests_on, spread = list(self._literature[name]), 0.0
        for held, (problem, x) in self._with_others_held.items():
            elasticity = (_value(problem, text, x) / found.value - 1) / _STEP if found.value else 0.0
            if abs(elasticity) > _RESTS_ON:
                rests_on.append(self._held(held, self.fit.model.values[held]))
            if held not in self.setup.bench.known:
                spread = math.hypot(
                    spread, elasticity * math.log(self.candidate.table.uncertain.get(held, 1.0))
                )
        if spread and found.value > 0:
            low, high = (
                math.hypot(math.log(end / found.value), spread) if end > 0 else math.inf
                for end in found.interval
            )
            ends = (
                found.value * math.exp(-low) if low < 30 else -math.inf,
                found.value * math.exp(high) if high < 30 else math.inf,
            )
            found = _with_interval(found, *ends, stderr=math.hypot(found.stderr, found.value * spread / 1.96))
        changes = [
            _value(self.fit.problem, text, self.fit._x + _STEP * shift) - found.value
            for shift in self._by_blanks
        ]
        return _with_blanks(
            replace(found, rests_on=tuple(dict.fromkeys(rests_on))), np.array(changes) / _STEP
        )

    @cached_property
    def _by_blanks(self) -> list[Array]:
        return [self.fit.shift(-deviation[~self.setup.spikes]) for deviation in self.setup.blanks]

    @cached_property
    def _with_others_held(self) -> dict[str, tuple[Problem, Array]]:
        """For each held parameter of the kinetics, the problem and estimates were it a little higher."""
        return (
            dict(self._moved())
            if self.setup.dose_times and not self.setup.warnings.get(self.candidate.name)
            else {}
        )

    def _moved(self) -> Iterator[tuple[str, tuple[Problem, Array]]]:
        fit, model = self.fit, self.fit.problem.model
        for name, parameter in model.parameters.items():
            if parameter.fixed and name in self.candidate.model.parameters and not name.startswith(GIVEN):
                higher = {"value": parameter.value * (1 + _STEP), "min": -math.inf, "max": math.inf}
                problem = fit.problem.replace(model=model.with_parameters({name: higher}))
                try:
                    yield name, (problem, fit._x + fit.shift(fit.fitted - problem.linearise(fit._x)[:, 0]))
                except SimulationError:
                    continue


def _value(problem: Problem, text: str, x: Array) -> float:
    with np.errstate(all="ignore"):
        return float(evaluate(problem, text, x[None])[0])


def _factor(setup: Setup, quantity: Quantity) -> float:
    """From the record's time unit and a litre of the vessel to the field's units."""
    factor = 1 / (setup.bench.sample_share or 1.0) if quantity.of_sample else 1.0
    for unit, seconds in SECONDS.items():
        factor *= (SECONDS[setup.trace.time_unit] / seconds) ** retimed(quantity.unit, unit, unit)[0]
    return factor


def _meaning(setup: Setup, quantity: Quantity) -> str:
    return quantity.meaning + ", per litre of sample" * bool(quantity.of_sample and setup.bench.sample_share)


def _with_interval(found: Answer, low: float, high: float, **changes: float) -> Answer:
    high = math.inf if high > _OPEN * abs(found.value) > 0 else high
    status = grade(low, high, low > 0) if found.status == DETERMINED else found.status
    return replace(found, interval=(low, high), status=status, **changes)  # type: ignore[arg-type]


def _reaching(found: Answer, other: float) -> Answer:
    """With its interval widened, on that side, by how far another fit's value lies away."""
    gap, (low, high) = other - found.value, found.interval
    if not math.isfinite(gap):
        return found
    if gap < 0:
        return _with_interval(found, found.value - math.hypot(found.value - low, 1.5 * gap), high)
    return _with_interval(found, low, found.value + math.hypot(high - found.value, 1.5 * gap))


def _with_blanks(found: Answer, changes: Array) -> Answer:
    """The vessel's own background differs from the mean of the blanks as one more blank would."""
    count = changes.size
    if count < 2:
        return found
    scatter = float(np.sqrt(changes @ changes / (count - 1)))
    error = scatter * math.sqrt(1 + 1 / count)
    reach = float(stdtrit(count - 1, 0.975)) * error
    low, high = (
        found.value + side * math.hypot(end - found.value, reach)
        for side, end in zip((-1, 1), found.interval, strict=True)
    )
    return _with_interval(
        found, low, high, stderr=math.hypot(found.stderr, error), blank_error=scatter / math.sqrt(count)
    )


def _reading(setup: Setup, name: str, weights: Array) -> Answer:
    quantity = QUANTITIES[name]
    weights = weights * _factor(setup, quantity)
    value, error = float(weights @ setup.values), white_noise(setup.values) * float(np.linalg.norm(weights))
    interval = (value - 1.96 * error, value + 1.96 * error)
    return _with_blanks(
        Answer(value, error, interval, quantity.unit, meaning=_meaning(setup, quantity)),
        setup.blanks @ weights,
    )
