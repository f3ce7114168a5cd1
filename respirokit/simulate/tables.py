"""Tables for a model: read from files or memory, on the model's clock, with their binder."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from respirokit.data import units
from respirokit.data.binding import Binder
from respirokit.data.columns import COLUMN_DEFAULTS, Columns, in_memory, read_columns
from respirokit.errors import InputError
from respirokit.keywords import unused
from respirokit.model.model import Model
from respirokit.results import Array
from respirokit.simulate.quantities import quantity_units


def binder_for(
    model: Model,
    names: Collection[str],
    what: str,
    columns: Mapping[str, str] | None,
    measured: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Binder:
    known, unsure = quantity_units(model)
    own = {name: known[name] for name in names}
    return Binder(own, what, columns or {}, measured, aliases or {}, model.time_unit, unsure)


def read_tables(
    items: Sequence[Any], binder: Binder, reading: Mapping[str, Any]
) -> tuple[list[Columns], list[str]]:
    """The columns of each file, DataFrame or mapping, and a warning for each option that had no file."""
    is_file = [isinstance(item, str | os.PathLike) for item in items]
    tables = [
        read_columns(item, wanted=binder.wanted, **reading) if file else in_memory(item, binder.wanted)
        for item, file in zip(items, is_file, strict=True)
    ]
    if tables:
        binder.require_given(tables)
    return tables, [] if any(is_file) else unused(
        reading, COLUMN_DEFAULTS, "the data are not read from a file"
    )


def on_one_clock(
    model: Model, tables: Sequence[Columns], convert: bool
) -> tuple[Model, list[Array], list[str]]:
    """The model, in the first table's time unit if it may `convert`; the tables' times in it; warnings."""
    warnings = []
    unit = next((table.time_unit for table in tables if table.time_unit), None)
    for table in (table for table in tables if not table.time_unit):
        if table.unread_time_unit and model.time_unit:
            raise InputError(
                f"{table.source}: {table.time_name} is in {table.unread_time_unit!r}, which is no known unit "
                "of time. Correct the heading, or state the unit with --time-unit: s, min, h or d."
            )
        if unit and table.is_file:
            raise InputError(
                f"{table.source} gives no time unit, but another file is in {unit}. Add --time-unit."
            )
        if model.time_unit and table.is_file:
            warnings.append(
                f"{table.source} gives no time unit, so the model's is assumed: {model.time_unit}."
            )
    if unit and (not model.time_unit or (convert and all(table.time_unit for table in tables))):
        try:
            model = model.in_time_unit(unit)
        except InputError as error:
            warnings.append(f"Times and values are in the model's time unit, {model.time_unit}. {error}")
    factors = [units.time_factor(t.time_unit, str(model.time_unit)) if t.time_unit else 1.0 for t in tables]
    return model, [table.t * factor for table, factor in zip(tables, factors, strict=True)], warnings
