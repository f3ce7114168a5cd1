"""A Model as SBML Level 3 Version 2."""

import json
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import symengine as se
from symengine import Expr

from respirokit.errors import InputError
from respirokit.exchange.sbml import mathml
from respirokit.exchange.sbml.document import NAMESPACE
from respirokit.exchange.support import Names, require
from respirokit.files import PathLike, write_files
from respirokit.keywords import suggesting
from respirokit.model.expressions import CONSTANTS, substitute
from respirokit.model.model import Model, load_model
from respirokit.model.rate_laws import RATE_LAWS
from respirokit.model.time_unit import SECONDS

_IN_SBML = ("initial", "value", "rate", "stoichiometry", "expression")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@suggesting
def write_sbml(model: Model | PathLike, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write the model as an SBML file, which `load_model` reads back."""
    target = Path(path)
    if target.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )
    return write_files(target.parent, {target.name: Export(load_model(model)).text()}, overwrite)[0]


def identifier(name: str) -> str:
    """The nearest name that SBML and PEtab allow; µ becomes mu."""
    spelled = "".join(
        c if c.isascii() else unicodedata.name(unicodedata.normalize("NFKD", c)[0], "_").split()[-1].lower()
        for c in name
    )
    return re.sub(r"^(?=\d|$)|\W", "_", spelled, flags=re.ASCII)


class Export:
    """States are concentrations in a compartment of size 1, processes are reactions, and definitions and
    outputs are assignment rules. `ids` and `outputs` give the SBML identifiers by name.
    """

    def __init__(self, model: Model, avoid: tuple[str, ...] = ()) -> None:
        self.model, self.content, self.libsbml = model, model.to_dict(), require("libsbml")
        self.document = self.libsbml.SBMLDocument(3, 2)
        self.sbml = self.document.createModel()
        names = list(model.equations().scope)
        usable = [name for name in names if identifier(name) == name and name not in avoid]
        self.pool = Names(*usable, *CONSTANTS, *avoid, "time")
        self.ids = {name: name if name in usable else self.pool.fresh(identifier(name)) for name in names}
        self.scope = {name: se.Symbol(own) for name, own in self.ids.items()}
        self._laws = {name: self.pool.fresh(name) for name in RATE_LAWS}
        self.vessel = self.pool.fresh("vessel")
        self.transport: dict[str, str] = {}
        self.outputs: dict[str, str] = {}
        self._add_header()
        self._add_quantities()
        self._add_processes()

    def math(self, text: str, key: str, scope: Mapping[str, Expr] | None = None) -> Any:
        place = f"{self.model.source}, {key}"
        for name in re.findall(r"(\w+)\s*\(", text):
            if name in RATE_LAWS and self.sbml.getFunctionDefinition(self._laws[name]) is None:
                function = self.sbml.createFunctionDefinition()
                function.setId(self._laws[name])
                function.setMath(mathml.law_definition(name))
        return mathml.tree(mathml.with_calls(text, scope or self.scope, self._laws, place), place)

    def add_parameter(self, own: str, value: float | None = None, description: str = "") -> None:
        parameter = _labelled(self.sbml.createParameter(), own, description)
        parameter.setConstant(value is not None)
        if value is not None:
            parameter.setValue(value)

    def add_rule(self, own: str, math: Any, rate: bool = False) -> None:
        rule = self.sbml.createRateRule() if rate else self.sbml.createAssignmentRule()
        rule.setVariable(own)
        rule.setMath(math)

    def _add_header(self) -> None:
        _labelled(self.sbml, self.pool.fresh(identifier(self.model.name)), self.model.name)
        if unit := self.model.time_unit:
            definition = self.sbml.createUnitDefinition()
            definition.setId("time_unit")
            part = definition.createUnit()
            part.setKind(self.libsbml.UNIT_KIND_SECOND)
            part.setExponent(1)
            part.setScale(0)
            part.setMultiplier(SECONDS[unit])
            self.sbml.setTimeUnits("time_unit")
        vessel = _labelled(self.sbml.createCompartment(), self.vessel, "")
        vessel.setSize(1.0)
        vessel.setSpatialDimensions(3)
        vessel.setConstant(True)

    def _add_quantities(self) -> None:
        model, equations = self.model, self.model.equations()
        for name, state in model.states.items():
            species = _labelled(self.sbml.createSpecies(), self.ids[name], state.description)
            species.setCompartment(self.vessel)
            species.setHasOnlySubstanceUnits(False)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            if equations.initial[name].free_symbols:
                assignment = self.sbml.createInitialAssignment()
                assignment.setSymbol(self.ids[name])
                assignment.setMath(self.math(state.initial, f"states.{name}"))
            else:
                species.setInitialConcentration(float(equations.initial[name]))
        for name, quantity in (*model.parameters.items(), *model.inputs.items()):
            self.add_parameter(self.ids[name], quantity.value, quantity.description)  # type: ignore[attr-defined]
        definitions = self.content.get("definitions", {})
        for name, text in definitions.items():
            self.add_parameter(self.ids[name])
            self.add_rule(self.ids[name], self.math(text, f"definitions.{name}"))
        others = {*model.states, *model.parameters, *model.inputs, *definitions, *model.processes, *CONSTANTS}
        for name, output in model.outputs.items():
            if name in model.states and output.expression.strip() == name:
                self.outputs[name] = self.ids[name]
                continue
            own = self.pool.fresh(f"{identifier(name)}_output") if name in others else self.ids[name]
            self.outputs[name] = own
            self.add_parameter(own, description=output.description)
            self.add_rule(own, self.math(output.expression, f"outputs.{name}"))

    def _add_processes(self) -> None:
        processes = self.model.processes
        for name, process in processes.items():
            rate = self.math(process.rate, f"processes.{name}.rate")
            self._add_reaction(self.ids[name], process.description, rate, process.stoichiometry)
        for state, text in self.content.get("derivatives", {}).items():
            rate = self.math(text, f"derivatives.{state}")
            if any(state in process.stoichiometry for process in processes.values()):
                # SBML does not let a rate rule add to what reactions do.
                self.transport[state] = self.pool.fresh(f"transport_{self.ids[state]}")
                self._add_reaction(self.transport[state], "", rate, {state: "1"})
            else:
                self.add_rule(self.ids[state], rate, rate=True)

    def _add_reaction(self, own: str, description: str, rate: Any, row: Mapping[str, str]) -> None:
        reaction = _labelled(self.sbml.createReaction(), own, description)
        reaction.setReversible(True)
        reaction.createKineticLaw().setMath(rate)
        for state, text in row.items():
            math = self.math(text, f"processes.{own}.stoichiometry.{state}")
            number = math.getValue() if math.isNumber() else None
            consumed = number is not None and number < 0
            reference = reaction.createReactant() if consumed else reaction.createProduct()
            reference.setSpecies(self.ids[state])
            reference.setConstant(number is not None)
            if number is None:
                reference.setId(self.pool.fresh(f"{own}_{self.ids[state]}"))
                self.add_rule(reference.getId(), math)
            else:
                reference.setStoichiometry(abs(number))
        mentioned = set(re.findall(r"\w+", self.libsbml.formulaToL3String(rate)))
        for state in self.model.states:
            if self.ids[state] in mentioned and state not in row:
                reaction.createModifier().setSpecies(self.ids[state])

    def _annotation(self) -> dict[str, Any]:
        """All that the model file says and SBML does not, under the SBML identifiers."""
        saved: dict[str, Any] = {"vessel": self.vessel, "output_ids": self.outputs}
        saved["transport"] = {self.ids[state]: own for state, own in self.transport.items()}
        for table, entries in self.content.items():
            if table in ("states", "parameters", "inputs", "processes", "outputs"):
                saved[table] = {
                    name if table == "outputs" else self.ids[name]: {
                        key: self.ids.get(value, value) if key == "scale_of" else value
                        for key, value in entry.items()
                        if key not in _IN_SBML
                    }
                    for name, entry in entries.items()
                }
            elif table not in ("name", "time_unit", "definitions", "derivatives"):
                saved[table] = entries if isinstance(entries, str) else self._renamed(entries)
        return saved

    def _renamed(self, content: Any) -> Any:
        if isinstance(content, dict):
            return {self.ids.get(key, key): self._renamed(value) for key, value in content.items()}
        if isinstance(content, list):
            return [self._renamed(item) for item in content]
        return substitute(content, self.ids) if isinstance(content, str) else content

    def text(self) -> str:
        note = f'<model xmlns="{NAMESPACE}">{escape(json.dumps(self._annotation()))}</model>'
        self.sbml.setAnnotation(f"<annotation>{note}</annotation>")
        return str(self.libsbml.writeSBMLToString(self.document))


def _labelled(element: Any, own: str, description: str) -> Any:
    element.setId(own)
    if description:
        element.setName(_NOT_IN_XML.sub(" ", description))
    return element
