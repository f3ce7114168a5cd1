"""Which column is time, and what its cells mean."""

import re
from dataclasses import dataclass, replace

import numpy as np

from respirokit.data import units
from respirokit.data.column import Column, listed
from respirokit.data.log import Log, counted, quote
from respirokit.data.numbers import error_codes
from respirokit.data.splitting import NUMBER, STAMP
from respirokit.data.stamps import CLOCKS, DATE_ORDERS, DAY, match_stamp, split_stamps, stamp_seconds
from respirokit.data.table import Table
from respirokit.data.unit_words import WORDS
from respirokit.errors import InputError, unknown_name
from respirokit.results import Array

# Seconds since 1970 (or LabVIEW's 1904) from 1989 on, and Excel's day numbers from 1982 to 2064.
_EPOCH_SECONDS = (6e8, 5e9)
EXCEL_DAYS, EXCEL_DAY_OF_1970 = (30_000, 60_000), 25_569
_CLOCK_WORDS = {"time", "date", "stamp", "code", "elapsed", "run", "log", "new", "relative", "unix", "latest"}


@dataclass(frozen=True)
class TimeOptions:
    unit: str | None
    date_order: str | None
    clock: str | None

    def __post_init__(self) -> None:
        if self.unit is not None:
            object.__setattr__(self, "unit", units.time_unit(self.unit))
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown_name("date order", self.date_order, DATE_ORDERS)
        if self.clock not in (None, *CLOCKS):
            raise unknown_name("clock format", self.clock, CLOCKS)


@dataclass(frozen=True)
class Timeline:
    values: Array
    """One per row of the table, NaN where the row has no time."""
    unit: str | None
    columns: list[Column]
    origin: float | None = None
    """The first stamp, in seconds since 1970 or, without a date, since midnight."""


def find_timeline(table: Table, among: list[Column], options: TimeOptions, log: Log) -> Timeline | None:
    """The time in the columns that are named or written as time, provided that they agree."""
    stamped = [column for column in among if column.type == STAMP]
    numeric = [c for c in among if c.type == NUMBER and not c.heading.is_second_fraction]
    named = [column for column in numeric if column.heading.names_time]
    if not named and not stamped:
        named = [c for c in numeric if c.heading.time_unit and len(c.name) > 2 and not c.unit]
        if len({column.heading.time_unit for column in named}) > 1:
            raise log.error(
                f"time may be spread over {listed(named)}. "
                "Join them into one column, or choose one with --time."
            )
    found: list[tuple[Timeline, Log]] = []
    failure = None
    for column in sorted(stamped + named, key=lambda column: column.number):
        if any(column in timeline.columns for timeline, _ in found):
            continue
        trial = log.scratch()
        try:
            # Only the column that is taken has to match --time-unit.
            stated = None if found and column.heading.time_unit else options.unit
            found.append((read_timeline(table, column, replace(options, unit=stated), trial), trial))
        except InputError as error:
            failure = failure or error
    usable = [pair for pair in found if _advances(pair[0].values)]
    if failure and not any(timeline.unit for timeline, _ in usable):
        raise failure
    if not found:
        return None
    usable = [pair for pair in usable if _is_the_clock(pair[0].columns[-1])] or usable
    # A column of dates alone, or of whole minutes, gives way to one that tells the rows apart.
    ticks = [np.unique(timeline.values).size if len(usable) > 1 else 1 for timeline, _ in usable]
    usable = [pair for pair, count in zip(usable, ticks, strict=True) if count > 0.9 * max(ticks)]
    rivals = [pair for pair in usable if pair[0].unit] or usable or found[:1]
    _check_agreement([timeline for timeline, _ in rivals], log)
    timeline, trial = rivals[0]
    if options.unit and timeline.unit and timeline.unit != options.unit:
        trial.notes.append(f"It was converted to {options.unit}.")
        factor = units.time_factor(timeline.unit, options.unit)
        timeline = replace(timeline, values=timeline.values * factor, unit=options.unit)
    log.adopt(trial)
    return timeline


def _is_the_clock(column: Column) -> bool:
    """Whether a column is the time of the row, and not a quantity such as `fill time`."""
    words = set(re.findall(r"[a-z]+", column.heading.words))
    return (
        column.type == STAMP or column.heading.is_day_fraction or "time" not in words or words <= _CLOCK_WORDS
    )


def _advances(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    return max(forward, backward) > 20 * min(forward, backward)


def _check_agreement(rivals: list[Timeline], log: Log) -> None:
    """Several clocks are no ambiguity if they span the same time."""
    if len(rivals) == 1:
        return
    ticks = [np.unique(t.values[np.isfinite(t.values)]) * units.SECONDS[t.unit or "s"] for t in rivals]
    lengths = [tick[-1] - tick[0] for tick in ticks]
    if max(lengths) - min(lengths) > 0.01 * max(lengths) + min(np.diff(tick).min() for tick in ticks):
        columns = [timeline.columns[-1] for timeline in rivals]
        raise log.error(f"time could be in {listed(columns)}, and they disagree. Choose one with --time.")


def read_timeline(
    table: Table, column: Column, options: TimeOptions, log: Log, is_time: bool = True
) -> Timeline:
    """The times in `column`. Unless it `is_time`, large numbers are not taken for dates."""
    if column.type == STAMP:
        return _from_stamps(table, column, options, log)
    if column.type != NUMBER:
        holds = f"holds text such as {quote(column.sample[0])}" if column.sample else "is empty"
        raise log.error(
            f"{column.label} {holds}, not times. Choose another column with --time, or write the times as "
            "numbers or as 2024-05-31 14:30:00."
        )
    values = table.numbers(column, log)
    values[error_codes(values) & (values < 0)] = np.nan
    known = values[np.isfinite(values)]
    if not known.size:
        raise log.error(f"{column.label} holds no times. Choose another column with --time.")
    heading = column.heading
    unit = heading.time_unit or units.time_spelling(column.suffix)
    if heading.is_day_fraction:
        return _elapsed(_past_midnight(values * DAY, log), [column], "a fraction of the day", options, log)
    if is_time:
        low, high = np.quantile(known, [0.1, 0.9], method="nearest")
        if low > 1.9e13 and high < 2.1e13:
            return _from_stamps(table, column, options, log)
        for per_second in (1, 1e3, 1e6, 1e9):
            if _EPOCH_SECONDS[0] < low / per_second <= high / per_second < _EPOCH_SECONDS[1]:
                found = _elapsed((values - known[0]) / per_second, [column], "Unix time", options, log)
                return replace(found, origin=known.min() / per_second)
        if EXCEL_DAYS[0] < low <= high < EXCEL_DAYS[1] and unit in (None, "d"):
            fine = known.size > 1 and np.median(np.abs(np.diff(known))) < 0.02
            if fine or "date" in heading.words:
                seconds = np.round((values - known[0]) * DAY, 3)
                found = _elapsed(seconds, [column], "a spreadsheet's day number", options, log)
                return replace(found, origin=(known.min() - EXCEL_DAY_OF_1970) * DAY)
    if unit and unit not in units.SECONDS:
        usual = options.unit or ("s" if unit == "ms" else "d")
        log.notes.append(f"Time is {column.label}, converted from {unit} to {usual}.")
        return Timeline(values * WORDS[unit].size / units.SECONDS[usual], usual, [column])
    if unit and options.unit and unit != options.unit:
        raise log.error(
            f"--time-unit {options.unit} contradicts {column.label}, which is in {unit}. "
            "Leave the option out, or correct the header."
        )
    if not unit and re.fullmatch(r"(?i)h+[.:]?mm(?:[.:]?ss)?|m+\.ss", heading.unit):
        raise log.error(f"{column.label} holds clock times without colons. Write them as 14:30:00.")
    unit = unit or options.unit
    log.notes.append(f"Time is {column.label}" + (f", in {unit}." if unit else "."))
    return Timeline(values, unit, [column])


def _parts(column: Column) -> tuple[bool, bool]:
    """Whether the stamps in a column have a date, and whether they have a clock time."""
    groups = [found.groupdict() for cell in column.sample if (found := match_stamp(cell))]
    return any(group.get("a") for group in groups), any(group["hour"] for group in groups)


def _with_colons(column: Column) -> Column:
    """Some countries write a clock as 14.30.05. As a date it would not exist, or change year every row."""
    dotted = [cell.split(".") for cell in column.sample if re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell)]
    if 2 * len(dotted) > len(column.sample):
        no_date = any(int(b) == 0 or min(int(a), int(b)) > 12 for a, b, _ in dotted)
        if no_date or len({c for _, _, c in dotted}) > 2 or "h.m" in column.heading.text.lower():
            return replace(column, text=column.text.replace(".", ":"))
    return column


def _from_stamps(table: Table, column: Column, options: TimeOptions, log: Log) -> Timeline:
    used, texts = [column], [_with_colons(column)]
    has_date, has_clock = _parts(texts[0])
    near = sorted(
        table.columns, key=lambda other: abs(other.number - column.number - (0.1 if has_date else -0.1))
    )
    for other in near if has_date != has_clock else ():
        if other.type != STAMP or other is column:
            continue
        parts = _parts(partner := _with_colons(other))
        # A spreadsheet may show a date as that day's midnight.
        only_midnight = parts[0] and all(re.search(r"[ T]0?0:00(?::00)?$", cell) for cell in other.sample)
        if parts == (has_clock, has_date) or (has_clock and only_midnight):
            used, texts = (
                ([column, other], [*texts, partner]) if has_date else ([other, column], [partner, *texts])
            )
            break
    text = texts[0].text if len(texts) == 1 else _joined(*texts)
    stamps = split_stamps(text)
    heading = " ".join(part.heading.text for part in used)
    seconds = stamp_seconds(stamps, heading, options.date_order, options.clock, table.lines, log)
    if table.cut and table.cut.drop and table.cut.column == used[-1].number:
        seconds[-1] = np.nan
    if not np.isfinite(seconds).any():
        raise log.error(
            f"{column.label} holds no valid date or clock time (it has {quote(column.sample[0])}). "
            "Choose another column with --time."
        )
    if not stamps.has("a"):
        hours = stamps.field("hour")
        if not stamps.has("second") and np.nanmax(seconds) < 3600 and np.nanmax(hours) > 24:
            seconds = _unwrap(seconds, 3600.0, "the hour", log)
        elif not stamps.has_half_day and np.nanmin(hours) >= 1 and np.nanmax(hours) == 12:
            seconds = _unwrap(seconds, DAY / 2, "12 o'clock", log)
        else:
            seconds = _past_midnight(seconds, log)
        _mention_unread_dates(table, log)
    for other in table.columns:
        if other.heading.is_second_fraction and other.type == NUMBER and not stamps.has("fraction"):
            fraction = np.nan_to_num(table.numbers(other, log))
            if 0 <= fraction.min() <= fraction.max() < 1:
                seconds += fraction
    what = (
        "a date" if not stamps.has("hour") else "a date and clock time" if stamps.has("a") else "a clock time"
    )
    return _elapsed(seconds, used, what, options, log)


def _mention_unread_dates(table: Table, log: Log) -> None:
    for column in table.columns:
        if column.heading.words in ("date", "day", "datum") and len(set(column.sample) - {column.name}) > 1:
            log.warnings.append(
                f"The days in {column.label} could not be read, so each row was taken to be less than a day "
                "after the one before. Write the dates as 2024-05-31."
            )


def _joined(dates: Column, clocks: Column) -> str:
    """Date and clock in one cell. People write the date only where it changes."""
    joined, day = [], ""
    days = re.sub(r"[ T]0?0:00(?::00)?", "", dates.text).split("\n")
    for date, clock in zip(days, clocks.cells(), strict=True):
        day = date.strip() or day
        joined.append(f"{day} {clock.strip()}" if clock.strip() else "")
    return "\n".join(joined)


def _past_midnight(seconds: Array, log: Log) -> Array:
    return _unwrap(seconds, DAY, "midnight", log)


def _unwrap(seconds: Array, period: float, moment: str, log: Log) -> Array:
    """Carry on past the moment at which the clock starts again, where that gives a believable step."""
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known])
    if not steps.size:
        return seconds
    direction = 1 if np.sign((steps + period / 2) % period - period / 2).sum() >= 0 else -1
    believable = min(period / 2, max(period / 8, 10 * float(np.median(np.abs(steps)))))
    after_wrap = direction * steps + period
    wraps = (after_wrap >= 0) & (after_wrap <= believable)
    if wraps.any():
        log.notes.append(f"The clock passes {moment} {counted(int(wraps.sum()), 'time')}.")
        seconds[known] += direction * period * np.concatenate([[0], np.cumsum(wraps)])
    return seconds


def _elapsed(seconds: Array, columns: list[Column], what: str, options: TimeOptions, log: Log) -> Timeline:
    unit = options.unit or "s"
    where = " with ".join(column.label for column in columns)
    log.notes.append(f"Time is {where}: {what}, converted to {unit} since the first row.")
    origin = float(np.nanmin(seconds))
    return Timeline(np.round(seconds - origin, 6) / units.SECONDS[unit], unit, columns, origin)


def chronological(time: Array, lines: np.ndarray, unit: str, log: Log) -> np.ndarray:
    """The order of the rows in time. Refuses to interleave runs, or to mend a clock that was set back."""
    order = np.arange(time.size)
    steps = np.diff(time)
    if not steps.any():
        raise log.error("every row has the same time. Choose another column with --time.")
    if (steps < 0).sum() > (steps > 0).sum():
        log.notes.append("The file lists the latest row first; the rows were reversed.")
        order, steps = order[::-1], -steps[::-1]
    if (backward := np.flatnonzero(steps < 0)).size:
        gaps = np.diff(np.sort(time))
        usual = np.median(np.abs(steps))
        evenly_spaced = gaps.max() < 1.5 * gaps.min()
        shuffled = backward.size > max(4, time.size / 4)
        one_series = evenly_spaced or shuffled or -steps.min() <= 3 * usual
        culprits = lines[order[backward + 1]].tolist()
        if gaps.min() == 0 or not one_series:
            raise log.error(
                f"time goes back by {-steps[backward[0]]:.6g} {unit}. If a second run starts here, "
                "give each run its own file, or a label in every row (--vessel-column), or choose "
                "one of several tables (--table); "
                "if the clock was changed or the time mistyped, correct it "
                "or choose another column with --time.",
                culprits[0],
            )
        log.warnings.append(f"Rows are out of order ({log.lines(culprits)}) and were sorted by time.")
        order, steps = np.argsort(time, kind="stable"), gaps
    if (repeats := np.flatnonzero(steps == 0)).size:
        coarse = " The clock is coarser than the sampling: export it with more digits."
        log.warnings.append(
            f"The time of the row before is repeated on {log.lines(lines[order[repeats + 1]].tolist())}; "
            f"all rows were kept.{coarse if repeats.size > steps.size / 3 else ''}"
        )
    widest = int(np.argmax(steps))
    usual = np.median(steps[steps > 0])
    # An hour's gap in a long record is what a change to summer time looks like.
    summer_time = (
        abs((steps[widest] - usual) * units.SECONDS[unit] - 3600) < 2 and steps[widest] > 2.5 * usual
    )
    if steps.size >= 10 and (summer_time or steps[widest] > max(50 * usual, steps.sum() / 20)):
        log.warnings.append(
            f"Time jumps by {steps[widest]:.6g} {unit} at {log.lines([int(lines[order[widest + 1]])])}, "
            f"against a usual step of {usual:.3g} {unit}. Check that the clock did not change."
        )
    return order
