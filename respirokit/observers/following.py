"""An observer on lines of text as they arrive, such as a logger's."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data import units
from respirokit.data.columns import in_memory
from respirokit.data.headings import parse_heading
from respirokit.errors import InputError
from respirokit.model.model import Model
from respirokit.observers.balances import listed
from respirokit.observers.idle import idle_settings
from respirokit.observers.observing import build
from respirokit.observers.stated import StatedNoise
from respirokit.observers.watch import Watch
from respirokit.simulate.tables import binder_for, on_one_clock

_WHAT = "state, output or input"


def _bound(
    model: Model, header: Sequence[str], columns: Mapping[str, str], time_unit: str | None
) -> tuple[Model, float, dict[str, tuple[int, units.Conversion]], list[str]]:
    """The model, the factor from the stream's time to its own, each quantity's cell, and warnings."""
    known = list(dict.fromkeys([*model.states, *model.outputs, *model.inputs]))
    clock = parse_heading(header[0])
    cells = {heading: j for j, heading in enumerate(header) if j}
    # Two rows, of 0 and of 1, show how each column is converted.
    wanted = binder_for(model, known, _WHAT, columns).wanted
    table = in_memory({heading: [0.0, 1.0] for heading in cells or [""]}, wanted, timed=False)
    unit = time_unit or (clock.time_unit if clock.time_unit in units.SECONDS else None)
    table = replace(
        table, t=np.ones(2), time_name=clock.name, time_unit=unit, source="the stream",
        unread_time_unit="" if unit else clock.unit,
    )  # fmt: skip
    model, (times,), warnings = on_one_clock(model, [table], True)
    binder = binder_for(model, known, _WHAT, columns)
    bound = binder.bind(table)
    binder.report_spare(bound)
    if lacking := [f"{name}={column}" for name, column in columns.items() if column not in table.values]:
        warnings.append(f"--column was not used for {listed(lacking)}: the stream has no such column.")
    places = dict(zip(table.values, cells.values(), strict=False))
    found = {
        name: (places[bound.columns[name]], units.Conversion(one - zero, zero))
        for name, (zero, one) in bound.values.items()
    }
    return model, float(times[0]), found, [*warnings, *binder.warnings]


def follow(
    model: Model,
    lines: Iterable[str],
    method: str,
    measured: Sequence[str],
    columns: Mapping[str, str],
    changed: Mapping[str, float] | None = None,
    time_unit: str | None = None,
    **settings: Any,
) -> Iterator[tuple[str, bool]]:
    """A line of estimates for each line of comma-separated numbers, and whether it is a warning instead.

    The first line names the columns, with time first. A line that cannot be read does not end the stream.
    `changed` are values of the model for this run, in the stream's time unit.
    """
    source = (line for line in enumerate(lines, start=1) if line[1].strip())
    header = [
        cell.strip() for cell in next(csv.reader([next(source, (0, "t"))[1].lstrip("\ufeff")[:100_000]]))
    ]
    model, per_time, found_in, notes = _bound(model, header, columns, time_unit)
    model = model.with_values(changed or {})
    measured = measured or [name for name in found_in if name not in model.inputs]
    if not measured or set(measured) - set(found_in):
        raise InputError(
            "The first line of the stream must name the time and then "
            f"{listed(measured) or 'the measurements'}, separated by commas. It has: {', '.join(header)}."
        )
    times = settings.pop("correlation_time", None)
    stated = StatedNoise(measured, settings.get("sigma"), times)
    noises = stated.applied({})
    observer = build(method, model, measured, **settings | ({"sigma": noises} if noises else {}))
    watch = Watch(observer, [name for name in stated.open if name in noises])
    used = {name: place for name, place in found_in.items() if name in measured or name in model.inputs}
    for text in (
        *observer._notes,
        *notes,
        *stated.idle(noises),
        *idle_settings(observer, used, settings, changed or ()),
    ):
        yield f"Warning: {text}", True
    if unused := [name for name in found_in if name not in used]:
        yield f"Warning: not used: {listed(unused)}.", True
    yield ",".join(["t", *(f"{name}{end}" for name in observer.units for end in ("", "_sd"))]), False
    for number, line in source:
        cells = line.split(",")
        try:
            if len(cells) != len(header):
                raise ValueError(f"it has {len(cells)} cells, not {len(header)}")
            values = {
                n: float(cells[j].strip() or "nan") * way.factor + way.offset for n, (j, way) in used.items()
            }
            found = observer.update(float(cells[0]) * per_time, values)
        except ValueError as error:
            yield f"Warning: line {number} was skipped: {error}", True
            continue
        numbers = (x for name in observer.units for x in (found.values[name], found.sd[name]))
        yield ",".join([cells[0].strip(), *(f"{x:.8g}" if math.isfinite(x) else "" for x in numbers)]), False
        yield from ((f"Warning: {text}", True) for text in watch.add(values, found))
    yield from ((f"Warning: {text}", True) for text in watch.look())
