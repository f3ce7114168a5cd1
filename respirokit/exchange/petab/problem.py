"""A PEtab problem, read and checked."""

from __future__ import annotations

import copy
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from respirokit.errors import InputError, unknown_name
from respirokit.exchange.petab.formula import as_text
from respirokit.exchange.petab.parameters import LOG_OF_BASE, read_parameter
from respirokit.exchange.petab.sources import Sources
from respirokit.exchange.petab.tables import Row, by_identifier, read_files
from respirokit.exchange.sbml.system import System
from respirokit.exchange.support import unsupported
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.expressions import names_in
from respirokit.results import Array

if TYPE_CHECKING:
    from respirokit.exchange.petab.likelihood import Likelihood
    from respirokit.exchange.petab.result import PetabFit
    from respirokit.parallel import Executor

Cell = float | str
KINDS = ("observable", "noise")


@dataclass(frozen=True)
class Observable:
    """`placeholders` are the names that each measurement fills in: the formula's, then the noise's."""

    place: str
    formula: str
    noise: str
    transformation: str
    distribution: str
    placeholders: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Measurement:
    place: str
    observable: str
    preequilibration: str
    condition: str
    time: float
    value: float
    overrides: tuple[Cell, ...]


class PetabProblem:
    """An SBML model with its conditions, observables, measurements and parameters. Changes return a copy."""

    def __init__(self, sources: Sources) -> None:
        self.sources, self.path = sources, sources.path
        files = read_files(sources)
        self.system = System(sources.place(files.sbml), sources.read(files.sbml), petab=True)
        stem, self.notes = Path(self.path).stem, files.warnings
        self.name = (self.system.name or stem) if stem == "problem" else stem
        rows = by_identifier(files.tables["parameter"], "parameterId")
        self.parameters = {name: read_parameter(row) for name, row in rows.items()}
        for name, row in rows.items():
            self._require_settable(name, row.place)
        # What a cell may name.
        self._named = dict.fromkeys(
            [*self.parameters, *(i for i, name in self.system.names.items() if name in self.system.constants)]
        )
        rows = by_identifier(files.tables["observable"], "observableId")
        self.observables = {name: _observable(name, row) for name, row in rows.items()}
        rows = by_identifier(files.tables["condition"], "conditionId")
        self.conditions = {name: self._condition(row) for name, row in rows.items()}
        rows_measured = [row for row in files.tables["measurement"] if "measurement" in row.cells]
        self.measurements = [self._measurement(row) for row in rows_measured]
        if not self.measurements:
            raise InputError(f"{self.path}: its measurement table has no measurements. Add them.")
        if empty := len(files.tables["measurement"]) - len(rows_measured):
            self.notes += (f"Left out {empty} rows of the measurement table that have no measurement.",)

    def _require_settable(self, identifier: str, place: str) -> None:
        system, name = self.system, self.system.names.get(identifier)
        if name in system.rates or (name in system.definitions and name not in system.carriers):
            fix = "Remove it from the table, or its rule from the model."
            raise unsupported(place, f"setting {identifier}, which a rule or reaction computes,", fix)

    def _condition(self, row: Row) -> dict[str, Cell]:
        changes = {}
        in_formulas = {name for o in self.observables.values() for name in names_in(f"{o.formula} {o.noise}")}
        for column in (column for column in row.cells if column not in ("conditionId", "conditionName")):
            if column not in self.system.names and column not in in_formulas:
                raise unknown_name("parameter, species or compartment", column, self.system.names, row.place)
            if column in self.parameters:
                raise row.error(column, "this is in the parameter table too. Set it in one table only.")
            self._require_settable(column, row.place)
            first, *more = row.values(column, self._named)
            if more:
                raise row.error(column, "this holds several values. Give one.")
            changes[column] = first
        return changes

    def _measurement(self, row: Row) -> Measurement:
        for column, kind, known in (
            ("observableId", "observable", self.observables),
            ("simulationConditionId", "condition", self.conditions),
            ("preequilibrationConditionId", "condition", self.conditions),
        ):
            if (column in row.cells or not column.startswith("pre")) and row.text(column) not in known:
                raise unknown_name(kind, row.text(column), known, f"{row.place}, {column}")
        name, time, value = row.text("observableId"), row.number("time"), row.number("measurement")
        observable, overrides = self.observables[name], list[Cell]()
        if time < 0:
            raise row.error("time", f"{time:g} is before the simulation starts. Count times from 0.")
        if math.isinf(value):
            raise row.error("measurement", "this must be finite. Remove the row.")
        if value <= 0 and observable.transformation != "lin":
            cause = f"{value:g} has no logarithm. Remove the row, or give {name} the transformation lin."
            raise row.error("measurement", cause)
        for kind, wanted in zip(KINDS, observable.placeholders, strict=True):
            given = row.values(f"{kind}Parameters", self._named)
            if len(given) != len(wanted):
                cause = f"{name} has {len(wanted)} {kind}Parameter placeholders, but {len(given)} values"
                raise row.error(f"{kind}Parameters", f"{cause} stand here. Give one each, separated by ;.")
            overrides += given
        before, condition = (
            row.cells.get("preequilibrationConditionId", ""),
            row.text("simulationConditionId"),
        )
        return Measurement(row.place, name, before, condition, time, value, tuple(overrides))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name, parameter in self.parameters.items() if parameter.estimate)

    @property
    def nominal(self) -> Array:
        """Their nominal values, on the linear scale."""
        return np.array([self.parameters[name].value for name in self.names])

    def _changed(self, changes: Iterable[tuple[str, Mapping[str, Any]]]) -> PetabProblem:
        other = copy.copy(self)
        other.parameters = dict(self.parameters)
        for name, keys in changes:
            if name not in self.parameters:
                raise unknown_name("parameter", name, self.parameters, f"The parameter table of {self.path}")
            other.parameters[name] = replace(other.parameters[name], **keys)
        return other

    def with_values(self, values: Mapping[str, float]) -> PetabProblem:
        """With other nominal values, on the linear scale."""
        return self._changed((name, {"value": float(value)}) for name, value in values.items())

    def with_bounds(self, bounds: Mapping[str, tuple[float | None, float | None]]) -> PetabProblem:
        """With other bounds; None keeps that end."""
        return self._changed(
            (name, {key: end for key, end in zip(("low", "high"), ends, strict=True) if end is not None})
            for name, ends in bounds.items()
        )

    def fixing(self, *names: str) -> PetabProblem:
        return self._changed((name, {"estimate": False}) for name in names)

    def estimating(self, *names: str) -> PetabProblem:
        return self._changed((name, {"estimate": True}) for name in names)

    @cached_property
    def likelihood(self) -> Likelihood:
        from respirokit.exchange.petab.likelihood import Likelihood

        return Likelihood(self)

    def evaluate(self) -> PetabFit:
        """Score the nominal values, without fitting."""
        from respirokit.exchange.petab.fitting import evaluate

        return evaluate(self)

    def fit(
        self, *, starts: int | None = None, intervals: str = "auto", seed: int = 0, executor: Executor = None
    ) -> PetabFit:
        """Maximise the likelihood, times the objective priors if there are any.

        The first start is the nominal values; the others are drawn from the initialization priors.
        `intervals` is auto, profile or quadratic.
        """
        from respirokit.exchange.petab.fitting import fit

        return fit(self, starts, intervals, seed, executor)

    def __getstate__(self) -> dict[str, Any]:
        """Without the machine code, which a copy or a worker builds for itself."""
        return {key: value for key, value in vars(self).items() if key != "likelihood"}

    def __repr__(self) -> str:
        return (
            f"<PEtab problem {self.name}: {len(self.names)} unknowns, {len(self.measurements)} measurements>"
        )


def _observable(name: str, row: Row) -> Observable:
    formula, noise = (as_text(row.text(f"{kind}Formula"), f"{row.place}, {kind}Formula") for kind in KINDS)
    placeholders = []
    for kind in KINDS:
        pattern = rf"\b{kind}Parameter(\d{{1,4}})_{name}\b"
        numbers = re.findall(pattern, f"{row.text('observableFormula')} {row.text('noiseFormula')}")
        count = max(map(int, numbers), default=0)
        placeholders.append(tuple(f"{kind}Parameter{i + 1}_{name}" for i in range(count)))
    transformation = row.choice("observableTransformation", LOG_OF_BASE, "lin")
    distribution = row.choice("noiseDistribution", ("normal", "laplace"), "normal")
    return Observable(row.place, formula, noise, transformation, distribution, tuple(placeholders))


@suggesting
def read_petab(path: PathLike) -> PetabProblem:
    """The PEtab (version 1) problem of a YAML file, with `evaluate()` and `fit()`."""
    return PetabProblem(Sources(os.fspath(path)))
