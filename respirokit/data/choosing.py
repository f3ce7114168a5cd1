"""Which column is the time, which the signal, and what the others are called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from respirokit.data.column import Column, listed
from respirokit.data.log import Log
from respirokit.data.splitting import NUMBER, STAMP
from respirokit.data.table import Table
from respirokit.data.timeline import Timeline, TimeOptions, find_timeline, read_timeline
from respirokit.data.units import hectopascals
from respirokit.errors import InputError
from respirokit.keywords import not_used


def loosely(name: str) -> str:
    """So that "S1 in", SNH and qM are S1_in, S_NH and q_M."""
    return re.sub(r"[\s_,.-]", "", unicodedata.normalize("NFKC", name)).casefold()


def column_names(columns: Sequence[Column], wanted: set[str], log: Log) -> dict[Column, str]:
    """A different name for every column: without the unit, unless only the unit tells two apart."""
    exact = {text for column in columns for text in (column.name, column.heading.text)}
    folded = Counter(map(loosely, wanted))
    # T is not t: one is a temperature and the other time.
    respelled = {loosely(n): n for n in wanted - exact if folded[loosely(n)] == 1 and loosely(n) != "t"}
    names = {
        c: c.heading.text if c.heading.text in wanted else respelled.get(loosely(c.name), c.name)
        for c in columns
    }
    # S_in_mg_L is the influent where the model has one.
    names |= {
        c: f"{c.name}_in"
        for c in columns
        if f"{c.name}_in" in wanted and c.heading.text.startswith(f"{c.name}_in_")
    }
    for name, count in Counter(names.values()).items():
        if count == 1:
            continue
        twins = [column for column in columns if names[column] == name]
        if name in wanted and sum(column.heading.text == name for column in twins) != 1:
            raise log.error(f"{name!r} could be {listed(twins)}. Rename all but one; put replicates in rows.")
        texts = Counter(column.heading.text for column in twins)
        for column in twins:
            text = column.heading.text
            names[column] = text if texts[text] == 1 else f"{text} (column {column.number})"
    return names


def time_candidates(table: Table, signal: Column | None) -> list[Column]:
    """Where channels stand side by side, each with its own time column, only the signal's own counts."""
    if signal is None:
        return table.columns

    def stem(column: Column) -> str:
        return re.sub(r"[\d ]", "", column.heading.words) if column.heading.names_time else str(column.number)

    nearest_left = {stem(column): column for column in table.columns[: signal.number - 1]}
    return [c for c in table.columns if c is not signal and nearest_left.get(stem(c), c) is c]


def choose_time(
    table: Table, given: str | int | None, among: list[Column], options: TimeOptions, is_time: bool, log: Log
) -> Timeline:
    timeline = _chosen_time(table, given, among, options, is_time, log)
    if not any(column.type == STAMP for column in timeline.columns):
        reason = f"the time in {timeline.columns[0].label} is a plain number"
        log.warnings += [not_used(name, reason) for name in ("date_order", "clock") if getattr(options, name)]
    return timeline


def _chosen_time(
    table: Table, given: str | int | None, among: list[Column], options: TimeOptions, is_time: bool, log: Log
) -> Timeline:
    if given is not None:
        column = table.find(given, "--time", log)
        return read_timeline(table, column, options, log, is_time or column.heading.names_time)
    if timeline := find_timeline(table, among, options, log):
        return timeline
    if unreadable := [column for column in among if column.heading.names_time]:
        return read_timeline(table, unreadable[0], options, log)
    numeric = [column for column in among if column.type == NUMBER]
    # A model's variable may well be called n, but an unnamed first column is a row number.
    first = numeric[0].heading if table.has_header and len(numeric) > 1 else None
    if first and first.is_counter and (is_time or not first.text):
        numeric.pop(0)
    if is_time:
        numeric = [column for column in numeric if column.heading.time_unit] or numeric
    if not numeric or (is_time and numeric[0].heading.kind):
        filled = [column for column in table.columns if column.type in (NUMBER, STAMP)]
        raise log.error(f"no column is recognised as time. Choose one with --time: {listed(filled)}.")
    if is_time and table.has_header and not numeric[0].heading.time_unit:
        log.warnings.append(
            f"No column is named as time, so {numeric[0].label} was taken. --time chooses another."
        )
    return read_timeline(table, numeric[0], options, log, is_time)


class SeveralSignals(InputError):
    """The file leaves open which of its `columns` (by number) is the signal."""

    columns: tuple[int, ...] = ()


def signal_candidates(table: Table, taken: Sequence[Column], kind: str | None) -> list[Column]:
    """The columns that may be the signal, of those not `taken` for time or labels."""
    others = [c for c in table.columns if c not in taken and not c.heading.names_time]
    numeric = [c for c in others if c.type == NUMBER and not (c.heading.time_unit and len(c.name) > 1)]
    # A column named DO that holds only error text is a failed probe, not a reason to take another column.
    oxygen = [column for column in others if column.heading.kind]
    plausible = [column for column in oxygen if column.type == NUMBER] or oxygen
    plausible = plausible or [column for column in numeric if column.heading.is_total]
    measured = [column for column in numeric if not column.heading.is_auxiliary]
    plausible = plausible or [column for column in measured if set(column.sample) != {"0", "1"}] or measured
    # A manometric respirometer logs nothing but its pressure.
    plausible = plausible or [column for column in numeric if hectopascals(column.unit)]
    plausible = plausible or (numeric if len(numeric) > 1 or not table.has_header else [])
    if kind:
        for fits in (
            lambda column: column.heading.kind and (column.heading.kind == "do") == (kind == "do"),
            lambda column: column.heading.kind == kind,
            lambda column: not column.heading.is_derived,
        ):
            plausible = [column for column in plausible if fits(column)] or plausible
    return plausible


def choose_signal(table: Table, taken: Sequence[Column], kind: str | None, log: Log) -> Column:
    plausible = signal_candidates(table, taken, kind)
    if len(plausible) > 1:
        error = SeveralSignals(
            f"{log.source}: the signal could be {listed(plausible)}. "
            "Choose one with --signal, by name or number."
        )
        error.columns = tuple(column.number for column in plausible)
        raise error
    if not plausible:
        raise log.error(f"no column looks like a signal. Choose one with --signal: {listed(table.columns)}.")
    reason = f"the one that fits --kind {kind}" if kind else "the only likely one"
    log.notes.append(f"The signal is {plausible[0].label}, {reason}.")
    return plausible[0]
