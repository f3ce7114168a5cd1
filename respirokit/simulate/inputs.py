"""A table of inputs that vary in time, such as a plant's influent."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from respirokit.data.binding import Binder, Bound
from respirokit.data.choosing import loosely
from respirokit.data.columns import COLUMN_DEFAULTS, Columns
from respirokit.data.experiment import Input
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import keywords_of, require_known
from respirokit.model.model import Model, load_model
from respirokit.results import Array
from respirokit.simulate.tables import binder_for, on_one_clock, read_tables


class InputTable(dict[str, Input]):
    """Signals by the name of their input, as an Experiment takes them, and what to know about the file."""

    def __init__(self, signals: Mapping[str, Input], source: str, times: Array, warnings: list[str]) -> None:
        super().__init__(signals)
        self.source, self.times, self.warnings = source, np.unique(times), tuple(warnings)

    def gaps(self, start: float, end: float) -> list[str]:
        """Warnings for the ends of a run that the table does not cover."""
        first, last = self.times[[0, -1]]
        margin = 2 * np.median(np.diff(self.times)) if self.times.size > 1 else np.inf
        early = [f"{self.source} starts at {first:g}. Its first values are held until then."]
        late = [f"{self.source} ends at {last:g}. Its last values are held from there on."]
        return early * int(start < first - margin) + late * int(end > last + margin)

    def __reduce__(self) -> tuple[Any, ...]:
        return InputTable, (dict(self), self.source, self.times, list(self.warnings))


def read_inputs(
    model: Model | PathLike,
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    interpolation: Literal["linear", "step"] = "linear",
    **reading: Any,
) -> InputTable:
    """The columns of a table as inputs of `model`, in its units. `reading` takes the options of `read`.

    A column is matched by the input's name; S_NH or SNH also stands for S_NH_in. `columns` gives the column
    of any other input. A table without a header follows the model's `input_columns`.
    """
    require_known(reading, [*keywords_of(read_inputs), *COLUMN_DEFAULTS], "read_inputs")
    model = load_model(model)
    if not model.inputs:
        raise InputError(f"{model.name} has no inputs for {path} to set. Declare them in its [inputs].")
    stems = {
        name: name.removesuffix("_in") for name in model.inputs if name.endswith("_in") and name != "t_in"
    }
    binder = binder_for(model, model.inputs, "input", columns, aliases=stems)
    (table,), warnings = read_tables([path], binder, reading)
    _, (times,), said = on_one_clock(model, [table], convert=False)
    by_position = not table.has_header and model.input_columns and not columns
    bound = binder.bind(table, _by_position(model, table) if by_position else _match(model, binder, table))
    bound.require_one_run(bound.values)
    if not by_position:
        binder.report_spare(bound)
    warnings += [*binder.warnings, *([] if by_position else _held(model, bound)), *said]
    signals = {}
    for name, values in bound.values.items():
        kept = ~np.isnan(values)
        if not kept.all():
            warnings.append(
                f"{table.source}: {bound.columns[name]} is missing in {np.sum(~kept)} rows, which are "
                "bridged."
            )
        signals[name] = Input(times[kept], values[kept], interpolation)
    return InputTable(signals, table.source, times, warnings)


def _match(model: Model, binder: Binder, table: Columns) -> dict[str, str]:
    """The column of each input that has one."""
    matched = binder.match(table)
    if not matched:
        raise binder.unmatched(table, f"an input of {model.name}", model.inputs, "INPUT")
    for name, column in matched.items():
        if column != name and name not in binder.given and loosely(column) in map(loosely, model.outputs):
            binder.warnings.append(f"{table.source}: took {column} as the input {name}, not as the output.")
    return matched


def _held(model: Model, bound: Bound) -> list[str]:
    influent = [name for name in model.inputs if name.endswith("_in")]
    held = [f"{name} = {model.inputs[name].value:g}" for name in influent if name not in bound.values]
    text = f"{bound.table.source} has no column for these, which stay constant: {', '.join(held)}."
    return [text] * (0 < len(held) < len(influent))


def _by_position(model: Model, table: Columns) -> dict[str, str]:
    expected = model.input_columns
    if len(table.values) < len(expected):
        raise InputError(
            f"{table.source}: without a header, {model.name} expects time and then {len(expected)} columns "
            f"({', '.join(name or 'one that is skipped' for name in expected)}), but there are "
            f"{len(table.values)}. Name the columns in a header row."
        )
    return {
        name: column for name, column in zip(expected, table.values, strict=False) if name in model.inputs
    }
