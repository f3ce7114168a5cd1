"""A model laid out for reading: its Petersen matrix and its quantities."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from respirokit.keywords import suggesting
from respirokit.model.continuity import Continuity, continuity
from respirokit.model.model import Model, library_names, load_model
from respirokit.results import Grid, Result, show_interval

_WIDEST = 125
_MOST_PROCESSES = 30
_MOST_ROWS = 80


@dataclass(frozen=True, repr=False, eq=False)
class PetersenMatrix(Result):
    """One row per process: a stoichiometric coefficient per state, and the rate."""

    model: Model

    @cached_property
    def _continuity(self) -> Continuity | None:
        checkable = self.model.processes and self.model.to_dict().get("composition")
        return continuity(self.model) if checkable else None

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        balances = self._continuity
        return (f"{balances.summary()[0]} See --check.",) if balances and not balances.closed else ()

    def title(self) -> str:
        return self.model.name

    def _readable_matrix(self) -> list[str | Grid]:
        """A matrix too wide for a page is listed process by process."""
        matrix, count = self._matrix(), len(self.model.processes)
        if count > _MOST_PROCESSES:
            return [f"Its {count} processes are not shown. Write them out with --save FILE.xlsx."]
        composition = self.model.to_dict().get("composition", {})
        rows = [list(row) for row in matrix.rows]
        rows += [[f"({q})", *(t.get(s, "") for s in matrix.header[1:-1]), ""] for q, t in composition.items()]
        whole = Grid(matrix.header, rows, matrix.title)
        if max(map(len, str(whole).splitlines())) <= _WIDEST:
            return [whole]
        tables = [(name, p.rate, p.stoichiometry) for name, p in self.model.processes.items()]
        tables += [(f"({quantity})", "", table) for quantity, table in composition.items()]
        listed = [
            [name, state, text, rate] if i == 0 else ["", state, text, ""]
            for name, rate, table in tables
            for i, (state, text) in enumerate(table.items() or [("", "")])
        ]
        return [Grid(["process", "state", "coefficient", "process rate"], listed, matrix.title)]

    def _matrix(self) -> Grid:
        processes = self.model.processes
        states = [s for s in self.model.states if any(s in p.stoichiometry for p in processes.values())]
        rows = [
            [name, *(p.stoichiometry.get(s, "") for s in states), p.rate] for name, p in processes.items()
        ]
        return Grid(["process", *states, "process rate"], rows, "Petersen matrix")

    def columns(self) -> Mapping[str, Any]:
        matrix = self._matrix()
        return {name: [row[i] for row in matrix.rows] for i, name in enumerate(matrix.header)}

    def to_dict(self) -> dict[str, Any]:
        return self.model.to_dict()

    def summary(self) -> list[str | Grid]:
        model, content = self.model, self.model.to_dict()
        equations = [[name, text] for name, text in content.get("definitions", {}).items()]
        equations += [[f"d{name}/dt +", text] for name, text in content.get("derivatives", {}).items()]
        for dose, table in content.get("doses", {}).items():
            equations += [[f"{state} after a dose of {dose}", text] for state, text in table.items()]
        grids = [
            Grid(
                ["state", "initial", "unit", "description"],
                [[name, s.initial, s.unit, s.description] for name, s in model.states.items()],
            ),
            Grid(
                ["parameter", "value", "bounds", "unit", "description"],
                [
                    [
                        name,
                        p.value,
                        "fixed" if p.fixed else show_interval(p.min, p.max),
                        p.unit,
                        p.description,
                    ]
                    for name, p in model.parameters.items()
                ],
            ),
            Grid(
                ["input", "default", "unit", "description"],
                [[name, i.value, i.unit, i.description] for name, i in model.inputs.items()],
            ),
            Grid(["quantity", "expression"], equations),
            Grid(
                ["output", "expression", "unit"],
                [[name, o.expression, o.unit] for name, o in model.outputs.items()],
            ),
        ]
        heading = f"{model.name}{': ' + model.description if model.description else ''}"
        notes = [f"Time unit: {model.time_unit}." if model.time_unit else "", model.reference]
        if self._continuity and self._continuity.closed:
            notes.append(str(self._continuity.summary()[0]))
        matrix = self._readable_matrix() if model.processes else []
        return [heading, *filter(None, notes), *matrix, *(_shortened(grid) for grid in grids if grid.rows)]


def _shortened(grid: Grid) -> Grid:
    if len(grid.rows) <= _MOST_ROWS:
        return grid
    more = [f"and {len(grid.rows) - _MOST_ROWS} more", *[""] * (len(grid.header) - 1)]
    return Grid(grid.header, [*grid.rows[:_MOST_ROWS], more], grid.title)


@dataclass(frozen=True, repr=False, eq=False)
class Catalogue(Result):
    """The models of the library."""

    models: Mapping[str, Model]
    warnings: tuple[str, ...] = ()

    def columns(self) -> Mapping[str, Any]:
        return {"model": list(self.models), "description": [m.description for m in self.models.values()]}

    def to_dict(self) -> dict[str, Any]:
        return {
            "models": {
                name: {"description": m.description, "parameters": list(m.free), "outputs": list(m.outputs)}
                for name, m in self.models.items()
            }
        }

    def summary(self) -> list[str | Grid]:
        rows = list(zip(*self.columns().values(), strict=True))
        return [Grid(["model", "description"], rows), "Show one with: respirokit models NAME"]


@suggesting
def models() -> Catalogue:
    """The models of the library."""
    return Catalogue({name: load_model(name) for name in library_names()})
