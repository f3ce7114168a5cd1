"""What a column's heading says: its name, its unit and what it measures."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property, lru_cache

from respirokit.data import units
from respirokit.data.unit_words import MASS, TIME, VOLUME

_LONGEST_HEADING = 200
_BRACKETED = re.compile(r"(.*?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})([^()\[\]]*)")
_BEFORE_UNIT = re.compile(r"\s+in\s+|_in_|\s*[,/:]\s*|[\s_.-]+|(?=%)")
_CLOCK_FORMAT = re.compile(r"(?i)(?:[dmyhsjt]{1,4}[-/.: ]+)+[dmyhsj]{1,4}(?:\.[0fs]+)?")
_TIME_WORDS = re.compile(
    r"\b(?:(?:date|log|run|new|elapsed|rel|abs|unix|local)?time(?:stamp)?s?|date|elapsed|clock|epoch|unix"
    r"|x value|day fraction|fraction of (?:the |a )?day|(?:uhr|lauf|mess)?zeit|datum|tijd|temps|tiempo|tempo"
    r"|fecha|hora|heure|czas|cas|tid|aika|время|дата)\b|时间|時間|時刻"
)
_OXYGEN = re.compile(
    r"\b(?:[olr]?do|d o|(?:c|s|d) ?o2?(?<!co2)|o2|oxy|ox[iíy]g[eèéê]n\w*|ossigeno|sauerstoff\w*|zuurstof)\b"
)
_UPTAKE = re.compile(
    r"\b(?:s?our(?:ex\w*|end\w*|tot\w*)?|r ?o2?|q ?o ?2|respiration|atmung\w*"
    r"|(?:oxygen|o2) (?:uptake|consum\w+))\b"
)
_TOTAL = re.compile(
    r"\b(?:cum\w*|accumul\w*|consum\w+|consomm\w+|used|uptake|demand|c?bod|bsb|dbo|bzv|\w*verbrauch|\w*zehrung"
    r"|methane?|ch 4|(?:bio)?gas)\b"
)
_EXOGENOUS = re.compile(r"\b(?:our|r ?o2?)?ex(?:o|og|ogenous)?\b")
_NOT_OXYGEN = re.compile(r"\b(?:slope|phase|temp\w*|set ?point|sp|status|flag|error|sd|std|(?:our)?end\w*)\b")
_AUXILIARY = re.compile(
    r"\b(?:temp\w*|ph|pressure|baro\w*|sal|salinity|battery|index|id|no|nr|row|record|sample|unnamed)\b"
)
_COUNTER = re.compile(r"|index|id|no|nr|n|row|record|sample(?: no| nr| number)?|unnamed 0")
_DERIVED = re.compile(r"filt|smooth|avg|average|mean|cor\b|corrected|fit")
_MEASURED = re.compile(r"(?i)meas(?:ured|\.)?|obs(?:erved|\.)?|raw|data|exp(?:erimental|\.)?")
_SINCE = re.compile(r"(\w+) (?:since|after|elapsed|from|seit|nach|depuis|desde)\b")
_PER = "per|pro|par|por"
# After the bracket, as in "OUR (mg/L) per hour" and "DO (mg/L) x 100".
_GOES_ON = re.compile(rf"\s*(?:(?:{_PER})\s|/|[x×*]\s*\d)")
_PER_SOLIDS = re.compile(r"\b(?:sour\w*|s our|q ?o ?2?|spe[cz]i?f?\w*|spécifique|específica)\b")


@dataclass(frozen=True)
class Heading:
    text: str
    name: str
    unit: str = ""

    @cached_property
    def words(self) -> str:
        """The name in lower case, with spaces between its words and before its digits (O2 apart)."""
        name = unicodedata.normalize("NFKC", self.name[:_LONGEST_HEADING])
        name = re.sub(
            r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z]{2})(?<![CcDdSsRr][Oo])(?=\d)|(?<=DO)(?=\d)", " ", name
        )
        return " ".join(re.findall(r"[^\W_]+", name.casefold()))

    @property
    def time_unit(self) -> str | None:
        """The unit of time in the heading, or the one that the column is named after, as in `hours`."""
        if found := _SINCE.match((self.unit or self.words).casefold()):
            return units.time_spelling(found[1])
        if self.unit:
            return units.time_spelling(self.unit)
        return units.time_spelling(self.name) if len(self.name) > 1 else None

    @property
    def names_time(self) -> bool:
        if self.unit and not self.time_unit and units.is_unit(self.unit):
            return False
        return bool(
            self.name == "t"
            or ((self.name == "T" or _SINCE.match(self.words)) and self.time_unit)
            or _TIME_WORDS.search(self.words)
        )

    @property
    def is_day_fraction(self) -> bool:
        return bool(re.search(r"(?i)day.?frac|frac\w*.(?:of.)?(?:the.|a.)?day", self.text))

    @property
    def is_second_fraction(self) -> bool:
        return bool(re.search(r"(?i)frac\w*\W+(?:of )?(?:a )?sec", self.text))

    @property
    def kind(self) -> str | None:
        """What of oxygen the column holds, where the name and the unit leave no doubt."""
        words, rate = self.words, bool(units.per_time(self.unit))
        if _NOT_OXYGEN.search(words) or re.fullmatch(r"(?i)m?v|volts?|[mnµu]a|°c?", self.unit):
            return None
        if self.is_total and (_UPTAKE.search(words) or _OXYGEN.search(words)):
            return "cumulative"
        of_oxygen = units.is_rate(self.unit) or units.is_per_solids(self.unit) or _OXYGEN.search(words)
        if _UPTAKE.search(words) or (
            rate and of_oxygen and re.search(r"rate\b|\b(?:uptake|exogenous)\b", words)
        ):
            exogenous = _EXOGENOUS.search(words) or _EXOGENOUS.fullmatch(self.unit.casefold())
            return "our-ex" if exogenous else "our"
        if self.unit == units.AIR_SATURATION or (_OXYGEN.search(words) and not rate):
            return "do"
        return None

    @property
    def is_total(self) -> bool:
        """Whether this is named as an amount so far, such as BOD or methane, and its unit is no rate."""
        per_time = units.is_rate(self.unit) or any(map(units.time_spelling, re.split(r"\W+", self.unit)))
        unclear = not self.unit and _UPTAKE.search(self.words) and "cum" not in self.words
        return bool(_TOTAL.search(self.words)) and not (per_time or unclear or "rate" in self.words)

    @property
    def is_per_solids(self) -> bool:
        """Whether this is a rate per gram of solids, by its unit or else by its name."""
        if self.unit and not units.lacks_amount(self.unit):
            return units.is_per_solids(self.unit)
        divisors = units.divisors(self.unit)
        return MASS in divisors or (VOLUME not in divisors and bool(_PER_SOLIDS.search(self.words)))

    @property
    def names_oxygen(self) -> bool:
        return bool(self.kind or re.search(r"\b(?:c?bod|bsb|dbo|bzv)\b", self.words))

    @property
    def stays_small(self) -> bool:
        """Whether the quantity cannot reach a thousand, so that 8,432 has to be a decimal number."""
        small = ("mg/L", "g/m3", units.AIR_SATURATION, "mg/L/s", "mg/L/min", "mg/L/h")
        return self.kind not in (None, "cumulative") and self.unit in small

    @property
    def is_auxiliary(self) -> bool:
        """Whether this is something that is logged beside a signal, such as temperature."""
        return bool(
            _AUXILIARY.search(self.words) or self.name == "T" or self.unit[:1] == "°" or self.is_counter
        )

    @property
    def is_counter(self) -> bool:
        return not self.unit and bool(_COUNTER.fullmatch(self.words))

    @property
    def is_derived(self) -> bool:
        return bool(_DERIVED.search(self.words))


@lru_cache(maxsize=4096)
def parse_heading(text: str, unit_below: str = "") -> Heading:
    """Split `DO (mg/L)`, `DO [mg/L]`, `DO/mg/L`, `DO_mg_L` and the like into a name and a unit."""
    text = " ".join(text.split())
    name, unit = _split(text) if len(text) <= _LONGEST_HEADING else (text, "")
    below = _tidy(_unbracketed(unit_below))
    if below and not units.is_unit(unit):
        return Heading(f"{text} ({_unbracketed(unit_below)})".strip(), text, below)
    if units.is_unit(below) and units.conversion_factor(unit, below) != 1:
        # The file contradicts itself, so the unit counts as unknown.
        unit = f"{unit} or {below}"
    return Heading(text, name or text, _tidy(unit))


def is_unit_cell(text: str) -> bool:
    """Whether a cell belongs in a row of units under the names."""
    bare = _unbracketed(text)
    return (
        bare != text.strip() or units.is_unit(bare) or bool(_CLOCK_FORMAT.fullmatch(bare[:_LONGEST_HEADING]))
    )


def _unbracketed(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]", "{}") else text


def _tidy(unit: str) -> str:
    unit = unit.strip().removeprefix("in ")
    return "" if unit in ("-", "–", "?") else units.canonical(unit)


def _split(text: str) -> tuple[str, str]:
    if units.is_oxygen_unit(text) and not _OXYGEN.match(text.casefold()):
        return "", text
    for gap in _BEFORE_UNIT.finditer(text):
        name, unit = text[: gap.start()], text[gap.end() :]
        if not name or name.count("(") != name.count(")") or name.count("[") != name.count("]"):
            continue
        if _BRACKETED.fullmatch(name) and units.is_unit(_split(name)[1]):
            break  # The bracket holds the unit.
        # SRT/d is in days, but OUR/d and "D /d" are per day.
        if (gap[0] == " /" or (gap[0].strip() == "/" and _is_rate_name(name))) and units.time_spelling(unit):
            return (name, unit) if Heading(name, name).names_time else (name, f"1/{unit}")
        if _is_rate_name(name) and re.fullmatch(r"[x×*] ?1[\d^e-]+", unit):
            return name, unit
        # In "X_H mg/L" the H is the end of the name.
        if (
            gap[0] == "_"
            and re.match(r"(?!m3)[A-Za-z]\d?[ _]", unit)
            and not units.is_oxygen_unit(unit)
            and not _is_flow(unit)
        ):
            continue
        if not unit.startswith(("(", "[")) and _is_unit_of(name, unit, gap[0]):
            return name, unit
    if found := _BRACKETED.fullmatch(text):
        unit, rest = found[2] or found[3] or found[4] or "", found[5]
        if not rest:
            if not units.is_unit(unit) and units.is_unit((inner := _split(found[1]))[1]):
                return inner
            is_remark = _EXOGENOUS.fullmatch(unit.casefold()) or _DERIVED.match(unit.casefold())
            return (text, "") if is_remark else (found[1], "" if _MEASURED.fullmatch(unit) else unit)
        if units.is_unit(unit):
            return (found[1], unit + rest) if _GOES_ON.match(rest.casefold()) else (found[1] + rest, unit)
    return text, ""


def _is_flow(unit: str) -> bool:
    """Such as L_h or g_per_d."""
    return units.divisors(unit) == [TIME] and bool(re.fullmatch(rf"(?i)[lgm]_(?:(?:{_PER})_)?[a-z]+", unit))


def _is_rate_name(name: str) -> bool:
    return bool(_UPTAKE.search(words := Heading(name, name).words) or re.search(r"\brate\b", words))


def _is_unit_of(name: str, unit: str, gap: str) -> bool:
    # Without brackets, X_H and K_d are names and not quantities in hours and days.
    if units.time_spelling(unit) or _CLOCK_FORMAT.fullmatch(unit):
        return Heading(name, name).names_time
    if units.is_oxygen_unit(unit):
        return True
    # What starts like a unit is one, even if it cannot be read to its end: that must not pass as no unit.
    first, *rest = re.split(rf"\s*/\s*|[\s_]+(?:{_PER})[\s_]+", unit, maxsplit=1, flags=re.IGNORECASE)
    if (
        rest
        and "(" not in unit
        and len(first) > 1
        and units.is_spelled_out(first)
        and not units.time_spelling(first)
    ):
        return True
    if re.match(rf"(?i)(?:{_PER})[\s_]", unit) and _is_rate_name(name):
        return True
    is_compound = bool(re.search(rf"(?i)[/%]|\w[_.][^\W\d]|-\d|(?:{_PER})[\s_]", unit))
    return units.is_unit(unit) and (
        gap not in "_.-" or is_compound or bool(re.match(r"rpm|n?m[lL3]|mg", unit))
    )
