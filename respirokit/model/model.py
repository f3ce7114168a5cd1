"""The Model: an immutable, validated model file."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike, parse_toml, read_toml
from respirokit.keywords import suggesting
from respirokit.model.equations import Equations, resolve
from respirokit.model.expressions import parse
from respirokit.model.format import CandidateTable, InputDefault, ModelFile, Output, Parameter, Process, State
from respirokit.schema import validate

if TYPE_CHECKING:
    from respirokit.model.continuity import Continuity
    from respirokit.model.petersen import PetersenMatrix

LIBRARY = Path(__file__).parent / "library"

_REACTOR_KEYS = frozenset({"kinetics", "tanks", "beds", "settlers"})
_SBML_SUFFIXES = (".xml", ".sbml")


@suggesting
class Model:
    """States, parameters, inputs, processes and outputs. Every change returns a new Model.

    `content` has the tables of a model file or a reactor file; `source` names it in error messages.
    """

    def __init__(self, content: Mapping[str, Any], source: str = "model") -> None:
        essential: list[str] = []
        if isinstance(content, Mapping) and is_reactor(content):
            from respirokit.model.reactors.flowsheet import expand

            content, essential = expand(content, source)
        self._file = validate(ModelFile, content, source)
        self._source = source
        self.equations()
        self._check_references(essential)

    def _check_references(self, essential: Collection[str]) -> None:
        """The `essential` checks must hold at the default values."""
        states = self._file.states
        for name, state in states.items():
            if state.scale_of and state.scale_of not in states:
                raise unknown_name("state", state.scale_of, states, f"{self._source}, states.{name}.scale_of")
        scope = self.equations().scope
        checks = {key: parse(text, scope, f"{self._source}, checks") for key, text in self.checks.items()}
        if essential:
            from respirokit.model.algebra import default_point, value_at

            point = default_point(self)
            for message in essential:
                if value_at(checks[message], point) < 0:
                    raise InputError(f"{self._source}: {message}.")

    @classmethod
    def from_toml(cls, text: str) -> Model:
        return cls(parse_toml(text, "model"))

    @property
    def name(self) -> str:
        return self._file.name or Path(self._source).stem

    @property
    def description(self) -> str:
        return self._file.description

    @property
    def reference(self) -> str:
        return self._file.reference

    @property
    def source(self) -> str:
        return self._source

    @property
    def time_unit(self) -> str | None:
        return self._file.time_unit

    @property
    def states(self) -> Mapping[str, State]:
        return MappingProxyType(self._file.states)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return MappingProxyType(self._file.parameters)

    @property
    def inputs(self) -> Mapping[str, InputDefault]:
        return MappingProxyType(self._file.inputs)

    @property
    def processes(self) -> Mapping[str, Process]:
        return MappingProxyType(self._file.processes)

    @property
    def outputs(self) -> Mapping[str, Output]:
        return MappingProxyType(self._file.outputs)

    @property
    def composition(self) -> dict[str, dict[str, str]]:
        """For each conserved quantity, how much of it one unit of each state holds."""
        return {quantity: dict(table) for quantity, table in self._file.composition.items()}

    @property
    def checks(self) -> Mapping[str, str]:
        """Warnings, each with the expression that must not fall below zero in a simulation."""
        return MappingProxyType(self._file.checks)

    @property
    def input_columns(self) -> tuple[str, ...]:
        """The inputs in a table without a header, after time. An empty name skips a column."""
        return tuple(self._file.input_columns)

    @property
    def candidate(self) -> CandidateTable | None:
        """Which lab tests the model serves, what it answers, and how a fit of it starts."""
        return self._file.candidate

    @property
    def values(self) -> dict[str, float]:
        """Every parameter's value."""
        return {name: parameter.value for name, parameter in self._file.parameters.items()}

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name, parameter in self._file.parameters.items() if not parameter.fixed)

    def equations(self, guarded: bool = False) -> Equations:
        """The symbolic equations: as written, or `guarded` against slightly negative concentrations."""
        return _resolve(_Structure(self), guarded)

    def petersen(self) -> PetersenMatrix:
        from respirokit.model.petersen import PetersenMatrix

        return PetersenMatrix(self)

    def continuity(self) -> Continuity:
        """Whether every process conserves each quantity of the composition."""
        from respirokit.model.continuity import continuity

        return continuity(self)

    def to_toml(self) -> str:
        """A model file that gives this model back. A reactor is written out as its equations."""
        from respirokit.model.spreadsheet import to_toml

        return to_toml(self)

    def to_dict(self) -> dict[str, Any]:
        """The content that rebuilds this model; the caller may change it."""
        return {"name": self.name, **self._file.model_dump(exclude_defaults=True)}

    def with_values(self, values: Mapping[str, float]) -> Model:
        """With other values of parameters, of inputs, or of states at the start."""
        content = self.to_dict()
        for name, value in values.items():
            if name in self.states:
                initial = self.states[name].initial.strip()
                if initial not in self.parameters:
                    content["states"][name]["initial"] = value
                    continue
                name = initial
            if name not in self.parameters and name not in self.inputs:
                known = [*self.parameters, *self.inputs, *self.states]
                raise unknown_name("parameter, input or state", name, known, self.name)
            content["inputs" if name in self.inputs else "parameters"][name]["value"] = value
        return Model(content, self._source)

    def with_parameters(self, changes: Mapping[str, Mapping[str, Any]]) -> Model:
        """With keys of parameters changed, as in {"K": {"min": 0, "max": 5}}. A new name adds a parameter."""
        content = self.to_dict()
        parameters = content.setdefault("parameters", {})
        for name, keys in changes.items():
            if "value" not in keys:
                self.require_parameters([name])
            parameters[name] = {**parameters.get(name, {}), **keys}
        return Model(content, self._source)

    def fixing(self, *names: str) -> Model:
        """With these parameters held at their values."""
        return self.with_parameters({name: {"fixed": True} for name in names})

    def estimating(self, *names: str) -> Model:
        """With these parameters estimated too.

        An input becomes a constant parameter. A state's name makes its initial value a parameter, NAME_0.
        """
        content = self.to_dict()
        for name in dict.fromkeys(names):
            if name in self.states:
                name = self._initial_as_parameter(content, name)
            elif name in self.inputs:
                content.setdefault("parameters", {})[name] = content["inputs"].pop(name)
            else:
                self.require_parameters([name])
            content["parameters"][name]["fixed"] = False
        return Model(content, self._source)

    def tying(self, ties: Mapping[str, str]) -> Model:
        """With parameters replaced by expressions in the others, as in {"K2": "2 * K1"}."""
        self.require_parameters(ties)
        content = self.to_dict()
        for name, text in ties.items():
            del content["parameters"][name]
            content.setdefault("definitions", {})[name] = text
        tied = Model(content, self._source)
        for name in ties:
            tied.equations().parse_constant(name, f"{self.name}, the tie of {name}")
        return tied

    def in_time_unit(self, unit: str) -> Model:
        """The same model with its rates and times expressed in another unit: s, min, h or d."""
        from respirokit.model.time_unit import convert

        return self if unit == self.time_unit else convert(self, unit)

    def require_parameters(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.parameters:
                raise unknown_name("parameter", name, self.parameters, self.name)

    def _initial_as_parameter(self, content: dict[str, Any], state: str) -> str:
        initial = self.states[state].initial.strip()
        if initial in self.parameters:
            return initial
        value, name = self.equations().initial[state], f"{state}_0"
        if value.free_symbols or name in self.equations().scope:
            raise InputError(
                f"{self.name}: {state} starts at {initial}, which cannot become the parameter {name}. "
                "Give it a parameter of its own in the model file."
            )
        start = {"value": float(value), "unit": self.states[state].unit}
        content.setdefault("parameters", {})[name] = start | ({"min": 0} if float(value) > 0 else {})
        content["states"][state]["initial"] = name
        return name

    @cached_property
    def _structure_text(self) -> str:
        file = self._file
        return json.dumps(
            [
                {name: state.initial for name, state in file.states.items()},
                [list(file.parameters), list(file.inputs), file.definitions, file.derivatives, file.doses],
                {name: [process.rate, process.stoichiometry] for name, process in file.processes.items()},
                {name: output.expression for name, output in file.outputs.items()},
            ]
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], str]]:
        return Model, (self.to_dict(), self._source)

    def __repr__(self) -> str:
        return repr(self.petersen())

    def _repr_html_(self) -> str:
        return self.petersen()._repr_html_()


class _Structure:
    """A cache key under which models that differ only in numbers share equations, and so machine code."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __hash__(self) -> int:
        return hash(self.model._structure_text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.model._structure_text == other.model._structure_text


@lru_cache(maxsize=256)
def _resolve(structure: _Structure, guarded: bool) -> Equations:
    return resolve(structure.model._file, structure.model._source, guarded)


def library_names() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.toml"))


def is_reactor(content: Mapping[str, Any]) -> bool:
    return not _REACTOR_KEYS.isdisjoint(content)


def read_content(source: PathLike, folder: PathLike = "") -> tuple[dict[str, Any], str]:
    """The tables of a library model or of a file, whose path is relative to `folder`, and its name."""
    if isinstance(source, str) and source in library_names():
        return read_toml(LIBRARY / f"{source}.toml"), source
    path = os.fspath(source) if Path(folder) == Path() else os.path.join(folder, source)
    suffix = Path(path).suffix.lower()
    if not suffix and not os.path.exists(path):
        raise unknown_name("model file or library model", os.fspath(source), library_names())
    if suffix in _SBML_SUFFIXES:
        from respirokit.exchange.sbml.reading import read_sbml

        return read_sbml(path).to_dict(), path
    if suffix != ".toml":
        from respirokit.model import spreadsheet

        if suffix in spreadsheet.SUFFIXES:
            return spreadsheet.read_matrix(path), path
    return read_toml(path), path


@lru_cache
def _library_model(name: str) -> Model:
    return Model(*read_content(name))


@suggesting
def load_model(source: Model | PathLike) -> Model:
    """The model of a library name, or of a file: a model or reactor in TOML, a spreadsheet, or SBML."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str) and source in library_names():
        return _library_model(source)
    return Model(*read_content(source))
