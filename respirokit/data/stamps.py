"""Dates and clock times as text, turned into seconds."""

import re
from dataclasses import dataclass

import numpy as np

from respirokit.data.log import Log, quote
from respirokit.results import Array

DAY = 86400.0
DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
CLOCKS = ("hh:mm", "mm:ss")

_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai mei mag|jun juin giu|jul juil lug|"
    "aug aoû aou ago|sep set|oct okt out ott|nov|dec dez déc dic"
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}\.?"
_DATE = (
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<a>\d{{4}}|\d\d?|{_MONTH})(?:st|nd|rd|th)?"
    rf"(?:[-/.年]|\. |(?<=[^\d]) | (?=[^\W\d]))(?P<b>\d\d?|{_MONTH})(?:st|nd|rd|th)?"
    r"(?:[-/.月]|[.,]? )(?P<c>\d{4}|\d\d?)[.日]?"
)
_ZONE = r" ?(?:z|utc|gmt)? ?(?:(?P<zone_sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_SECOND = r"(?:[.,:](?P<fraction>\d{1,12}))?(?: ?(?P<half>[ap])\.? ?m\.?)?" + _ZONE
_CLOCK = r"(?P<hour>\d{1,6}):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?" + _SECOND
_CLOCK_AFTER_DATE = r"(?P<hour>\d\d?)[:.h](?P<minute>\d\d?)(?:[:.](?P<second>\d\d?))?" + _SECOND
_COMPACT = r"(?P<a>\d{4})(?P<b>\d\d)(?P<c>\d\d)[t_ ]?(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d)"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_DATE}(?:(?:[t_/]|,? +|,| - | at ){_CLOCK_AFTER_DATE})?",
        rf"(?:(?P<days>\d{{1,4}})(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:)))?(?P<sign>-)?{_CLOCK}",
        _COMPACT + _SECOND,
    )
]
_ZEROED = str.maketrans("123456789\xa0\u202f", "000000000  ")
_LONGEST_STAMP = 64
_FIELDS = ("a", "b", "c", "days", "hour", "minute", "second", "fraction", "zone_hour", "zone_minute")


def match_stamp(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST_STAMP:
        return None
    shape = cell.translate(_ZEROED)
    return next((found for pattern in _PATTERNS if (found := pattern.fullmatch(shape))), None)


@dataclass
class Stamps:
    """The fields of a column of stamps; NaN where a row lacks one. `a`, `b`, `c` are the date as written."""

    cells: list[str]
    fields: dict[str, Array]
    orders: set[str]
    has_half_day: bool

    def field(self, name: str) -> Array:
        return self.fields.get(name, np.full(len(self.cells), np.nan))

    def has(self, name: str) -> bool:
        return name in self.fields


def split_stamps(text: str) -> Stamps:
    """Cells that differ only in their digits share a layout, which is parsed once and cut by NumPy."""
    cells = list(map(str.strip, text.split("\n")))
    layouts: dict[str, int] = {}
    shapes = "\n".join(cells).translate(_ZEROED).split("\n")
    layout = np.array([layouts.setdefault(shape, len(layouts)) for shape in shapes])
    del shapes
    groups = np.split(np.argsort(layout, kind="stable"), np.cumsum(np.bincount(layout))[:-1])
    stamps = Stamps(cells, {}, set(), False)
    for shape, rows in zip(layouts, groups, strict=True):
        if (found := match_stamp(shape)) is None:
            continue
        packed = "".join([cells[row] for row in rows.tolist()]).encode("ascii", "replace")
        digits = np.frombuffer(packed, np.uint8).reshape(rows.size, -1)
        for name, values in _fields(found, digits).items():
            if not stamps.has(name):
                stamps.fields[name] = stamps.field(name)
            stamps.fields[name][rows] = values
        stamps.has_half_day |= bool(found["half"])
        if found.groupdict().get("a"):
            stamps.orders |= _possible_orders(found)
    return stamps


def _fields(found: re.Match[str], digits: np.ndarray) -> dict[str, Array]:
    groups = found.groupdict()
    fields = {}
    for name in _FIELDS:
        if not (written := groups.get(name)):
            continue
        if written.isdigit():
            fields[name] = (digits[:, slice(*found.span(name))] - 48) @ 10.0 ** np.arange(len(written))[::-1]
        else:
            month = next((n for start, n in _MONTHS.items() if written.lower().startswith(start)), np.nan)
            fields[name] = np.full(len(digits), float(month))
    if "fraction" in fields:
        fields["fraction"] /= 10.0 ** len(groups["fraction"])
    if groups["half"]:
        fields["hour"] = fields["hour"] % 12 + 12 * ((groups["half"] in "pP") | (fields["hour"] > 12))
    if "zone_hour" in fields:
        offset = 3600 * fields.pop("zone_hour") + 60 * fields.pop("zone_minute", 0)
        fields["zone"] = offset if groups["zone_sign"] == "+" else -offset
    if groups.get("sign"):
        fields["negative"] = np.ones(len(digits))
    return fields


def _possible_orders(found: re.Match[str]) -> set[str]:
    if not found["a"].isdigit():
        return {"mdy"}
    if len(found["a"]) == 4:
        return {"ymd"}
    orders = {"dmy", "mdy"} if found["b"].isdigit() else {"dmy"}
    return orders if len(found["c"]) == 4 else orders | {"ymd"}


def stamp_seconds(
    stamps: Stamps, heading: str, date_order: str | None, clock: str | None, lines: np.ndarray, log: Log
) -> Array:
    """Seconds from an arbitrary origin; NaN for a cell that is no valid stamp."""
    if not stamps.has("a"):
        return _clock_seconds(stamps, _is_minutes_first(stamps, heading, clock, lines, log))
    within_day = _clock_seconds(stamps, False)
    within_day[stamps.field("hour") > 24] = np.nan
    # Spreadsheets leave out the clock time at midnight.
    within_day[np.isnan(stamps.field("hour"))] = 0.0
    return _with_dates(stamps, within_day, heading, date_order, lines, log)


def _clock_seconds(stamps: Stamps, minutes_first: bool) -> Array:
    def optional(name: str) -> Array | float:
        return np.nan_to_num(stamps.fields[name]) if stamps.has(name) else 0.0

    minute = stamps.field("minute")
    seconds = 3600 * stamps.field("hour") + 60 * minute + optional("second")
    if minutes_first:
        seconds[np.isnan(stamps.field("second"))] /= 60
    seconds[(minute > 59) | (optional("second") > 60)] = np.nan
    seconds += optional("fraction") + DAY * optional("days") - optional("zone")
    return seconds * (1 - 2 * optional("negative"))


def _is_minutes_first(stamps: Stamps, heading: str, clock: str | None, lines: np.ndarray, log: Log) -> bool:
    """Whether 12:30 is minutes and seconds."""
    short = np.flatnonzero(np.isfinite(stamps.field("hour")) & np.isnan(stamps.field("second")))
    if not short.size or stamps.has_half_day:
        return False
    if clock:
        return clock == "mm:ss"
    first = stamps.field("hour")[short]
    if re.search(r"(?i)\bh+:m+", heading) and not stamps.has("second"):
        return False
    if re.search(r"(?i)(?<!:)\bm(?:m|in)?:s", heading) or np.isfinite(stamps.field("fraction")[short]).any():
        return True
    example = quote(stamps.cells[short[min(1, short.size - 1)]])
    if stamps.has("second"):
        # Players and stopwatches go from 59:59 to 1:00:00; spreadsheets drop seconds that are zero.
        minutes_first = bool(first.max() > 23)
    elif first[0] == 0 or first[-1] == stamps.field("minute")[short[-1]] == 0:
        raise log.error(
            f"{example} can be hours and minutes, or minutes and seconds. "
            "Say which with --clock hh:mm or --clock mm:ss.",
            lines[short[0]],
        )
    else:
        minutes_first = bool(first.max() > 24)
    taken, other = CLOCKS[::-1] if minutes_first else CLOCKS
    log.warnings.append(
        f"Times such as {example} were read as {taken}. If that is wrong, use --clock {other}."
    )
    return minutes_first


def _days(stamps: Stamps, order: str) -> Array:
    """Days since 1970; NaN where the date does not exist in that order."""
    a, b, c = (stamps.field(name) for name in "abc")
    year, month, day = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}[order]
    year, day = np.where(a > 31, a, year), np.where(a > 31, c, day)
    month = np.where(a > 31, b, month)
    year = year + np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    valid = (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    edges = (months, months + np.timedelta64(1, "M"))
    start, end = (edge.astype("datetime64[D]").astype(float) for edge in edges)
    return np.where(valid & (start + day <= end), start + day - 1, np.nan)


def _with_dates(
    stamps: Stamps, within_day: Array, heading: str, stated: str | None, lines: np.ndarray, log: Log
) -> Array:
    days = {order: _days(stamps, order) for order in DATE_ORDERS if order in stamps.orders}
    valid = {order: int(np.isfinite(values).sum()) for order, values in days.items()}
    best = max(valid, key=valid.__getitem__)
    if not valid[best]:
        return days[best]
    if stated in days and valid[stated] < valid[best]:
        row = int(np.argmax(np.isnan(days[stated]) & np.isfinite(days[best])))
        raise log.error(
            f"{quote(stamps.cells[row])} is not a date with the {DATE_ORDERS[stated]}. "
            f"Use --date-order {best}.",
            lines[row],
        )
    readings = {
        order: (values - np.nanmin(values)) * DAY + within_day
        for order, values in days.items()
        if valid[order] == valid[best]
    }
    if stated in readings:
        best = stated
    elif not all(np.array_equal(readings[best], other, equal_nan=True) for other in readings.values()):
        best = _settle_order(readings, stamps, heading, lines, log)
    return readings[best] + np.nanmin(days[best]) * DAY


def _settle_order(
    readings: dict[str, Array], stamps: Stamps, heading: str, lines: np.ndarray, log: Log
) -> str:
    """Choose between orders that give different elapsed times, on evidence or not at all."""
    steps = {order: np.diff(seconds[np.isfinite(seconds)]) for order, seconds in readings.items()}
    longest = {order: np.abs(step).max(initial=0) for order, step in steps.items()}
    # With two-digit years, one reading mistakes the days for years.
    orders = [order for order in readings if longest[order] < 360 * DAY] or list(readings)
    if len(orders) == 1:
        log.notes.append(f"Dates have the {DATE_ORDERS[orders[0]]}.")
        return orders[0]
    letters = re.search(r"(?i)\b(d|m|y|j)\1{0,3}[-/.: ](d|m)\2{0,2}[-/.: ](d|y|j)\3{0,3}\b", heading)
    declared = "".join(letters.groups()).lower().replace("j", "y") if letters else None
    unbroken = [order for order in orders if longest[order] < DAY]
    one_way = [order for order in orders if (steps[order] >= 0).all() or (steps[order] <= 0).all()]
    for fitting, reason in (
        (unbroken, "makes the record jump by weeks"),
        (one_way, "makes time run backwards"),
    ):
        if len(fitting) == 1 and fitting[0] != declared:
            log.warnings.append(
                f"Dates were read with the {DATE_ORDERS[fitting[0]]}"
                f"{', against the header' if declared else ''}: another order {reason}. "
                "--date-order overrides that."
            )
            return fitting[0]
        if len(fitting) == 1:
            break
    if declared in orders:
        log.notes.append(f"Dates have the {DATE_ORDERS[declared]}, as the header says.")
        return declared
    row = int(np.nanargmax(np.abs(readings[orders[0]] - readings[orders[1]])))
    raise log.error(
        f"the date {quote(stamps.cells[row])} can have the "
        f"{' or the '.join(DATE_ORDERS[o] for o in orders)}, "
        f"which changes the elapsed time. Say which with {' or '.join(f'--date-order {o}' for o in orders)}.",
        lines[row],
    )
