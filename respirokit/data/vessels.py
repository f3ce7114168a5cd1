"""A file that holds several vessels: side by side in columns, or stacked with a label."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from respirokit.data.choosing import choose_signal, signal_candidates
from respirokit.data.column import Column
from respirokit.data.log import Log
from respirokit.data.reader import SignalFile
from respirokit.data.record import Record
from respirokit.data.splitting import EMPTY
from respirokit.data.stacking import by_label, is_one_run, labels_runs, names_vessel
from respirokit.data.timeline import Timeline
from respirokit.files import PathLike
from respirokit.results import Array

# Two columns of oxygen that are one vessel, seen at two places or in two ways.
_SAME_VESSEL = re.compile(r"\b(?:in|out|inlet|outlet|inflow|outflow|raw|sat\w*|set\w*|min|max)\b")
_FEWEST_ROWS = 4
# Vessels of one run rise and fall together, except those that hardly move, such as blanks.
_TOGETHER, _HARDLY_MOVES = 0.5, 0.25


def read_vessels(
    path: PathLike, *, vessel_column: str | int | None = None, also: Sequence[str] = (), **options: Any
) -> list[Record]:
    """One Record for each vessel of a file, named in its `vessel`. The options are those of `read`.

    Columns are vessels if they are named alike as oxygen, or if they are unnamed and move together. Rows
    are stacked vessels if a column of labels parts them into runs; `vessel_column` names that column.
    With `signal`, only that column is read, and those in `also`.
    """
    file = SignalFile(path, **options)
    table, log, signal = file.table, file.log, options.get("signal")
    columns = [] if signal is None else [table.find(signal, "--signal", log)]
    timeline = file.timeline(columns[0] if columns else None, log)
    taken = [*timeline.columns, *columns]
    label = _label_column(file, timeline, taken) if vessel_column is None else None
    label = label if vessel_column is None else table.find(vessel_column, "--vessel-column", log)
    if columns and not label:
        columns = list(dict.fromkeys([*columns, *(table.find(name, "--blank", log) for name in also)]))
    elif not columns:
        taken += [label] if label else []
        columns = signal_candidates(table, taken, options.get("kind"))
        if label or not _are_vessels(file, columns):
            columns = [choose_signal(table, taken, options.get("kind"), log)]
        else:
            columns = _with_lettered(file, columns, taken)
            empty = (column for column in table.columns if column.type == EMPTY and column.heading.name)
            log.warnings += [f"{column.label.capitalize()} holds no readings." for column in empty]
    if label:
        log.notes.append(f"{label.label.capitalize()} tells the vessels apart.")
        return [
            replace(file.record(columns[0], timeline, _copy(log), rows), vessel=name)
            for name, rows in by_label(label.cells(), timeline.values).items()
        ]
    if len(columns) == 1:
        return [file.record(columns[0], timeline, log)]
    own_clocks = sum(column.heading.names_time for column in table.columns) >= len(columns)
    names = [column.name for column in columns]
    return [
        replace(
            file.record(column, file.timeline(column, log.scratch()) if own_clocks else timeline, _copy(log)),
            vessel=column.name if names.count(column.name) == 1 else f"column {column.number}",
        )
        for column in columns
    ]


def _copy(log: Log) -> Log:
    own = log.scratch()
    own.adopt(log)
    return own


def _label_column(file: SignalFile, timeline: Timeline, taken: Sequence[Column]) -> Column | None:
    """The column within whose labels time runs forward, where it does not through the whole table."""
    one_run = is_one_run(timeline.values)
    for column in file.table.columns:
        if column in taken or column.heading.kind or (one_run and not names_vessel(column.heading)):
            continue
        if labels_runs(column.cells(), timeline.values, _FEWEST_ROWS):
            return column
    return None


def _are_vessels(file: SignalFile, columns: Sequence[Column]) -> bool:
    headings = [column.heading for column in columns]
    if len(columns) < 2 or not file.table.has_header:
        return False
    if len({(column.heading.kind, column.unit) for column in columns}) > 1:
        return False
    if any(heading.is_derived or _SAME_VESSEL.search(heading.words) for heading in headings):
        return False
    series = [file.table.numbers(column, file.log.scratch()) for column in columns]
    counts_rows = any(values.size > 2 and (np.diff(values) == 1).all() for values in series)
    return not counts_rows and (bool(headings[0].kind) or _move_together(series))


def _with_lettered(file: SignalFile, vessels: list[Column], taken: Sequence[Column]) -> list[Column]:
    """Where vessels run from a to z, n is no counter and T no temperature."""
    names = {column.name for column in vessels}
    return [
        column
        for column in file.table.columns
        if column in vessels
        or (column not in taken and len(column.name) == 1 and chr(ord(column.name) - 1) in names)
    ]


def _move_together(series: Sequence[Array]) -> bool:
    if any(np.isfinite(values).sum() < _FEWEST_ROWS for values in series):
        return False
    spans = [float(np.nanmax(values) - np.nanmin(values)) for values in series]
    leader, reach = series[int(np.argmax(spans))], max(spans)
    for values, span in zip(series, spans, strict=True):
        both = np.isfinite(values) & np.isfinite(leader)
        # They start from the same saturation, or from the same zero.
        if both.sum() < _FEWEST_ROWS or abs(values[both][0] - leader[both][0]) > reach:
            return False
        if span > _HARDLY_MOVES * reach and not np.corrcoef(values[both], leader[both])[0, 1] > _TOGETHER:
            return False
    return reach > 0
