"""Candidate models, and what their [candidate] table says: starting values, bounds and labelling."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
import symengine as se

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.model.expressions import names_in, parse
from respirokit.model.format import CandidateTable
from respirokit.model.model import LIBRARY, Model, library_names, load_model
from respirokit.respirometry.bench import Bench, durations
from respirokit.respirometry.curves.features import Features
from respirokit.respirometry.instruments import Instrument
from respirokit.respirometry.instruments.equations import DOSE, uptake_output
from respirokit.respirometry.lab_tests import TESTS, LabTest

Values = dict[str, float]

BOOK_MODELS = ("first-order", "single-monod", "double-monod", "modified-asm1")
# In --models, this stands for the test's own candidates.
AUTOMATIC = "auto"
# Roles: always compared; compared if clearly better than those; fitted beside a test that it does not serve.
ALWAYS, ON_EVIDENCE, BESIDE = "always", "on-evidence", "beside"
# On these instruments the JSON of a plain call is promised to hold the fits of the book's models.
_HAVE_ALWAYS_HAD_PULSES = ("aerated", "rate")
_VARIANT = "-respirometer"
# Used only to put a model in original parameters on some scale, when the user gives none.
_USUAL_YIELD, _USUAL_BIOMASS = 0.67, 1000.0


@dataclass(frozen=True)
class Candidate:
    """A kinetic model in the record's time unit."""

    name: str
    model: Model
    role: str = ALWAYS
    asked_for: bool = True

    @cached_property
    def table(self) -> CandidateTable:
        return self.model.candidate or CandidateTable()

    @property
    def amounts(self) -> set[str]:
        """The parameters that say how much a dose holds."""
        recipe = self.model.to_dict().get("doses", {}).get(DOSE, {})
        return {name for text in recipe.values() for name in names_in(text)} & self.model.parameters.keys()

    def contains(self, other: "Candidate") -> bool:
        """Whether the other is a special case of this one."""
        return other.table.form in self.table.contains

    def is_itself(self, values: Mapping[str, float], features: Features) -> bool:
        """Whether these values meet what the model `requires`. One that the user named always stays."""
        return self.asked_for or self._meets(self.table.requires, values, features)

    def is_usual(self, values: Mapping[str, float], features: Features) -> bool:
        """Whether they also meet what it `prefers`, which decides between optima that fit about equally."""
        return self._meets([*self.table.requires, *self.table.prefers], values, features)

    def is_minor(self, values: Mapping[str, float], features: Features) -> bool:
        """Whether what it adds to a simpler model is too small to be `material`."""
        return not self._meets(self.table.material, values, features)

    def _meets(self, conditions: Sequence[str], values: Mapping[str, float], features: Features) -> bool:
        scope = self._scope(features) | dict(values)
        return all(self.evaluate(text, scope, "requires") >= 0 for text in conditions)

    def starts(self, features: Features, known: Mapping[str, float]) -> list[Values]:
        """One set of values for each point of the table's grid."""
        grid = self.table.grid
        points = (
            np.array(list(product(*grid.values())), dtype=float).reshape(-1, len(grid))
            if grid
            else np.zeros((1, 0))
        )
        scope: dict[str, Any] = self._scope(features) | dict(known) | dict(zip(grid, points.T, strict=True))
        if "split" in grid:
            levels = np.array([_around_split(features, share) for share in scope["split"]])
            scope |= {"rate_before": levels[:, 0], "rate_after": levels[:, 1]}
        for name, text in self.table.start.items():
            if name not in known:
                scope[name] = self.evaluate(text, scope, f"start.{name}")
        own = [name for name in self.table.start if name in self.model.free and name not in known]
        columns = {name: np.broadcast_to(scope[name], len(points)) for name in own}
        rows = ({name: float(column[i]) for name, column in columns.items()} for i in range(len(points)))
        return [row for row in rows if all(map(math.isfinite, row.values()))]

    def grown_from(self, simpler: "Candidate", fitted: Mapping[str, float], features: Features) -> Values:
        """Values at which this is all but the fitted `simpler` model, so that it never fits worse."""
        scope = self._scope(features) | dict(fitted)
        table = self.table.contains.get(simpler.table.form, {})
        return {name: float(self.evaluate(text, scope, f"contains.{name}")) for name, text in table.items()}

    def turned(self, values: Mapping[str, float], features: Features) -> Values:
        """A start with nearly the same curve as these values, but its parts the `other_way` round."""
        scope = self._scope(features) | dict(values)
        for name, text in self.table.other_way.items():
            scope[name] = float(self.evaluate(text, scope, f"other_way.{name}"))
        return {name: scope[name] for name in values}

    def relabelled(self, values: Mapping[str, float]) -> Values:
        """With parts that can trade places in their agreed order."""
        order = self.table.order
        if order is None or not self.evaluate(order.holds, values, "order") < 0:
            return dict(values)
        return {**values, **{a: values[b] for pair in order.swap for a, b in (pair, pair[::-1])}}

    def bounds(self, name: str, features: Features) -> tuple[float, float]:
        """By its unit, so wide that an estimate on one means that the data do not limit it."""
        parameter, per = self.model.parameters[name], re.escape(self.model.time_unit or "")
        span = max(float(features.time[-1]), features.duration)
        wide = {
            rf"mg \w+/L/{per}": (1e-4 * features.peak, 1e3 * features.peak),
            rf"1/{per}": (1e-2 / span, 1e3 / features.duration),
            r"mg \w+/L": (1e-4 * features.BOD, 1e2 * features.BOD),
            per: (1e-4 * span, span),
        }
        for pattern, (low, high) in wide.items():
            if re.fullmatch(pattern, parameter.unit) and max(low, parameter.min) < min(high, parameter.max):
                return max(low, parameter.min), min(high, parameter.max)
        return parameter.min, parameter.max

    def _scope(self, features: Features) -> dict[str, Any]:
        outline = {"peak": features.peak, "area": features.BOD, "duration": features.duration}
        return (
            self.model.values
            | outline
            | {"span": float(features.time[-1])}
            | durations(self.model.time_unit or "min")
        )

    def evaluate(self, text: str, scope: Mapping[str, Any], key: str) -> Any:
        names = tuple(sorted(set(names_in(text)) & scope.keys()))
        function = _function(text, names, f"{self.model.source}, candidate.{key}")
        columns = np.broadcast_arrays(0.0, *(scope[name] for name in names))
        return np.asarray(function(np.stack(columns, axis=-1))).reshape(columns[0].shape)


@lru_cache(maxsize=1024)
def _function(text: str, names: tuple[str, ...], place: str) -> Any:
    symbols = {name: se.Symbol(name) for name in names}
    return se.Lambdify([se.Symbol("t"), *symbols.values()], [parse(text, symbols, place)], backend="lambda")


def _around_split(f: Features, share: float) -> tuple[float, float]:
    """The mean rates before and after that share of the duration."""
    switch = share * f.duration
    after = f.mean_rate(1.1 * switch, switch + min(0.5 * (f.duration - switch), 2 * switch))
    return f.mean_rate(0.2 * switch, 0.8 * switch), min(max(after, 0.03 * f.peak), 0.9 * f.peak)


def load_candidate(source: Model | PathLike) -> tuple[str, Model]:
    """Its name and its model, checked. A library name prefers the variant for respirograms."""
    variant = isinstance(source, str) and source + _VARIANT in library_names()
    model = load_model(f"{source}{_VARIANT}" if variant else source)
    uptake_output(model)
    if table := model.candidate:
        for test in table.tests.keys() - TESTS.keys():
            raise unknown_name("test", test, TESTS, f"{model.source}, candidate.tests")
        swapped = [name for pair in (table.order.swap if table.order else ()) for name in pair]
        named = [*table.given, *table.needs, *table.uncertain, *table.per_day, *table.of_sludge, *swapped]
        named += filter(None, [table.delay, table.swaps_with_kLa])
        for name in (name for name in named if name not in model.parameters):
            raise unknown_name("parameter", name, model.parameters, f"{model.source}, candidate")
    return str(source) if variant else model.name, model


def load_candidates(sources: Sequence[Model | PathLike], time_unit: str) -> list[Candidate]:
    found: dict[str, Candidate] = {}
    for name, model in map(load_candidate, sources):
        if name in found:
            raise InputError(f"Two candidates are named {name}. Give each model file its own `name`.")
        found[name] = Candidate(name, model.in_time_unit(time_unit))
    if not found:
        raise InputError("No candidate models were given. Name some with --models.")
    return list(found.values())


@cache
def library_tables() -> dict[str, CandidateTable]:
    """Of the library's candidates, the simplest first."""
    names = (path.stem for path in LIBRARY.glob("*.toml") if "\n[candidate]" in path.read_text("utf-8"))
    models = sorted(
        map(load_model, names), key=lambda model: (len(model.free), len(model.states), model.name)
    )
    return {model.name.removesuffix(_VARIANT): model.candidate for model in models if model.candidate}


@cache
def _from_library(name: str, time_unit: str, role: str) -> Candidate:
    return Candidate(name, load_candidate(name)[1].in_time_unit(time_unit), role, asked_for=False)


@dataclass(frozen=True)
class Offer:
    """The models that the user `named`, and whether the test's own are `automatic`.

    After a `plain` call, which could be about a pulse, the book's models are fitted beside any test's.
    """

    named: tuple[Model | PathLike, ...]
    automatic: bool
    plain: bool

    @classmethod
    def of(cls, models: Sequence[Model | PathLike] | None, plain: bool) -> "Offer":
        given = (
            [AUTOMATIC]
            if models is None
            else [models]
            if isinstance(models, str | Model | os.PathLike)
            else list(models)
        )
        named = tuple(source for source in given if not (isinstance(source, str) and source == AUTOMATIC))
        if not given:
            raise InputError("No candidate models were given. Name some with --models.")
        # A worker may not see the files.
        read = (
            s if isinstance(s, str) and {s, s + _VARIANT} & set(library_names()) else load_model(s)
            for s in named
        )
        return cls(tuple(read), len(named) < len(given), plain)

    @property
    def served(self) -> tuple[str, ...]:
        """The tests of the named models, unless every test brings its own."""
        tables = [] if self.automatic else [load_candidate(source)[1].candidate for source in self.named]
        return tuple(
            dict.fromkeys(test for table in tables for test in (table.tests if table else ()) or ["pulse"])
        )

    def candidates(
        self, test: LabTest, instrument: Instrument, bench: Bench, time_unit: str
    ) -> list[Candidate]:
        own = load_candidates(self.named, time_unit) if self.named else []
        beside = self.plain and not test.phased and instrument.name in _HAVE_ALWAYS_HAD_PULSES
        roles: dict[str, str] = {}
        for name, table in library_tables().items() if self.automatic else ():
            if table.tests.get(test.name) in (ALWAYS, ON_EVIDENCE) and test.suits(table.answers, bench):
                roles[name] = table.tests[test.name] if test.trusts(table.answers, bench) else BESIDE
            elif beside and table.tests.get("pulse") == ALWAYS:
                roles[name] = BESIDE
        taken = {candidate.name for candidate in own}
        found = [
            *(_from_library(name, time_unit, role) for name, role in roles.items() if name not in taken),
            *own,
        ]
        if not any(candidate.role == ALWAYS for candidate in found):
            raise InputError(
                f"No model of the library serves the test {test.name}. Name yours with --models."
            )
        return found


def nested_pairs(candidates: Sequence[Candidate]) -> set[tuple[str, str]]:
    """(simpler, richer) by name."""
    return {(a.name, b.name) for a in candidates for b in candidates if a is not b and b.contains(a)}


def aeration_twin(candidate: Candidate, values: Mapping[str, float]) -> tuple[Values, bool] | None:
    """Values that give nearly the same DO with kLa and another rate swapped, and if they are likelier.

    DO sees aeration, the probe, and first-order uptake or the start-up lag as filters in series. A
    respirometer is built to aerate faster than a substrate is used, and more slowly than its probe responds
    and its sludge starts up.
    """
    if "kLa" not in values or "DO_eq" not in values:
        return None
    kLa, constant = values["kLa"], candidate.table.swaps_with_kLa
    if values.get("tau_probe", 0.0) * kLa > 1:
        other, swap, likelier = 1 / values["tau_probe"], {"tau_probe": 1 / kLa}, True
    elif constant in values:
        other, swap, likelier = values[constant], {constant: kLa}, values[constant] > kLa
    elif "tau" in values:
        other, swap, likelier = 1 / values["tau"], {"tau": 1 / kLa}, values["tau"] * kLa > 1
    else:
        return None
    swap |= {"DO_drop": values["DO_drop"] * other / kLa} if "DO_drop" in values else {}
    return with_aeration(candidate, values, other) | swap, likelier


def with_aeration(candidate: Candidate, values: Mapping[str, float], kLa: float) -> Values:
    """DO shows an amount of oxygen only over kLa, so the two scale together."""
    scaled = [n for n, p in candidate.model.parameters.items() if n in values and p.unit.startswith("mg")]
    return {**values, **{name: values[name] * kLa / values["kLa"] for name in scaled}, "kLa": kLa}


def scaled_to_pulse(
    model: Model, features: Features, dose: float | None, biomass: float | None
) -> tuple[Model, list[str]]:
    """A model with the values that its [respirometry] table gives, and warnings about what was assumed."""
    table = model.to_dict().get("respirometry", {})
    model.require_parameters(table)
    rough = {
        "OUR_max": 1.05 * features.peak,
        "K": 0.04 * features.BOD,
        "BOD": features.BOD,
        "duration": features.duration,
    }
    rough |= {"dose": dose or features.BOD / (1 - _USUAL_YIELD), "biomass": biomass or _USUAL_BIOMASS}
    used = {name for text in table.values() for name in names_in(text)}
    warnings = [
        f"{model.name} needs --{name}. {rough[name]:.4g} mg/L was assumed, "
        "and its parameters hold only for that."
        for name, given in (("dose", dose), ("biomass", biomass))
        if name in used and given is None
    ]
    values = model.values
    for name, text in table.items():
        scope = {key: se.RealDouble(value) for key, value in (values | rough).items()}
        value, parameter = (
            float(parse(text, scope, f"{model.source}, respirometry.{name}")),
            model.parameters[name],
        )
        values[name] = min(max(value, parameter.min), parameter.max)
    return model.with_values(values), warnings
