"""Units: which they are, their one spelling, and the way from one to another."""

import math
import re
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

from respirokit.data.unit_grammar import Term, terms_of
from respirokit.data.unit_words import (
    AMOUNT,
    MASS,
    MOLAR_MASSES,
    PRESSURE,
    TEMPERATURES,
    TIME,
    VOLUME,
    WORDS,
    Dimension,
    Word,
)
from respirokit.errors import InputError

AIR_SATURATION = "% air saturation"
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# No probe or analysis is logged in a unit that far from the one in use, so one of the two was misread.
WILD_FACTOR = 1e6

_OXYGEN_DEMANDS = ("O2", "COD", "BOD")
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_TIME_SPELLINGS = {
    "s": "s sec secs second seconds sek sekunde sekunden seconde secondes seconden seg segundos с сек",
    "min": "min mins minute minutes minuten minuut minutos minuti mn мин",
    "h": "h hr hrs hour hours std stunde stunden heure heures uur uren hora horas ч",
    "d": "d day days tag tage jour jours dag dagen dias días",
    "ms": "ms msec millis millisecond milliseconds",
}
_TIME = {word: unit for unit, words in _TIME_SPELLINGS.items() for word in words.split()}

_MG_PER_MMOL = 31.9988
_MILLIGRAMS = {
    **{"ng": 1e-6, "µg": 1e-3, "mg": 1.0, "g": 1e3, "kg": 1e6},
    **{f"{prefix}mol": _MG_PER_MMOL * 1e3**power for power, prefix in enumerate(("n", "µ", "m", ""), -2)},
}
_LITRES = {"mL": 1e-3, "cm3": 1e-3, "L": 1.0, "dm3": 1.0, "m3": 1e3}
_HECTOPASCALS = {
    **{"hpa": 1.0, "mbar": 1.0, "pa": 0.01, "kpa": 10.0, "bar": 1e3},
    **{"atm": 1013.25, "mmhg": 1.333224, "torr": 1.333224, "inhg": 33.86389, "psi": 68.94757},
}
_SHORTHANDS = {"ppm": "mg/l", "ppb": "ug/l", "μm": "umol/l", "um": "umol/l", "mm": "mmol/l"}
_CONCENTRATION = re.compile(
    r"(?P<amount>[num]?mol|[numk]?g) ?(?:o2|do|o(?= ))? ?"
    r"(?:(?P<before>[a-z]+) )??(?P<volume>[cd]?m3|m?l|lit(?:er|re)s?)(?: ?(?P<after>[^\W\d]+))?"
)
_SATURATION = re.compile(
    r"(?:(?:%|percent|pct) ?(?:of )?(?:air|a ?s|(?:air |do |o2 |local )?sat\w*|airsat\w*)"
    r"|(?:air ?)?sat\w* ?%)"
)
_OTHER_UNITS = re.compile(
    r"%|‰|% ?o2|[°º∞] ?[cf]?|deg(?:rees?)? ?[cf]|celsius|m?v|volts?|[hk]?pa|m?bar|atm|mmhg|torr|psi|psu|ppt"
    r"|[mµμu]s/cm|[mµμuk]?g ?[a-z]{0,4}/(?:l|m3|k?g ?[a-z]{0,5})(?:/[a-z]+)?|m?l/(?:l|min|h|d)|m3/[hd]",
    re.IGNORECASE,
)


class Conversion(NamedTuple):
    """target = factor * source + offset. `doubt` says what deserves a second look."""

    factor: float
    offset: float = 0.0
    doubt: str = ""


def time_spelling(text: str) -> str | None:
    """The unit of time that `text` spells, from ms to week, or None."""
    word = WORDS.get(text.strip().rstrip(".").casefold())
    return word.symbol if word and word.dimension == TIME else None


def time_unit(text: str) -> str:
    """The canonical spelling of a unit of time: s, min, h or d."""
    unit = time_spelling(str(text))
    if unit is None or unit not in SECONDS:
        raise InputError(f"unknown time unit {text!r}. Choose from: s, min, h, d.")
    return unit


def time_factor(source: str, target: str) -> float:
    """The factor that takes a duration in `source` to one in `target`."""
    return SECONDS[time_unit(source)] / SECONDS[time_unit(target)]


def canonical(text: str) -> str:
    """The one spelling of an oxygen unit, such as mg/L/h for `mg O2 L-1 hr-1`. Other text is kept."""
    text = " ".join(text.split())
    if _SATURATION.fullmatch(" ".join(re.sub(r"[._-]", " ", text).casefold().split())):
        return AIR_SATURATION
    return _oxygen_spelling(text) or text


def is_oxygen_unit(text: str) -> bool:
    return canonical(text) == AIR_SATURATION or bool(_oxygen_spelling(text))


def is_rate(text: str) -> bool:
    """Whether `text` is a concentration per time."""
    return _shape(text) in ([(mass, 1), (VOLUME, -1), (TIME, -1)] for mass in (MASS, AMOUNT))


def is_concentration(text: str) -> bool:
    return _shape(text) in ([(mass, 1), (VOLUME, -1)] for mass in (MASS, AMOUNT))


def is_per_solids(text: str) -> bool:
    """Whether `text` is a rate per mass, such as mg O2/(g VSS h)."""
    return _shape(text) in ([(mass, 1), (MASS, -1), (TIME, -1)] for mass in (MASS, AMOUNT))


def substances(text: str) -> list[str]:
    """What each mass in `text` is of, or "" where it does not say."""
    return [t.substance for t in terms_of(text) or () if t.word and t.word.dimension in (MASS, AMOUNT)]


def is_nitrogen(text: str) -> bool:
    return substances(text)[:1] == ["N"]


def per_time(text: str) -> str | None:
    """The unit of time that `text` divides by."""
    words = (term.word for term in terms_of(text) or () if term.power < 0)
    return next((word.symbol for word in words if word and word.dimension == TIME), None)


def is_only_per_time(text: str) -> bool:
    """Whether `text` says no more than "per hour"."""
    return _shape(text) == [(TIME, -1)]


def lacks_amount(text: str) -> bool:
    """Whether `text` only divides, as "per hour" and "per g VSS" do."""
    return is_spelled_out(text) and all(term.power < 0 for term in terms_of(text) or ())


def divisors(text: str) -> list[Dimension]:
    return [dimension for dimension, power in _shape(text) if power < 0]


def is_spelled_out(text: str) -> bool:
    """Whether every word of `text` is in the tables of units."""
    terms = terms_of(text)
    return bool(terms) and all(term.word for term in terms or ())


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that a lab's file is likely to hold. A lone letter may as well be a name."""
    if time_spelling(text) or _OTHER_UNITS.fullmatch(text) or is_oxygen_unit(text):
        return True
    return len(text) > 1 and is_spelled_out(text)


def hectopascals(text: str) -> float | None:
    """How many hPa the unit is, or None if it is no pressure."""
    word = WORDS.get(re.sub(r"[^a-z]", "", text.casefold()))
    return word.size / 100 if word and word.dimension == PRESSURE else None


def oxygen_factor(unit: str, kind: str, time_unit: str) -> float:
    """The factor that takes DO in `unit` to mg/L, or an uptake rate to mg/L per `time_unit`.

    `kind` is "do", "our" or "our-ex". An empty `unit` is taken to be the target unit already.
    """
    if kind not in ("do", "our", "our-ex"):
        raise InputError(f"unknown kind {kind!r}. Choose from: do, our, our-ex.")
    unit = canonical(unit)
    if not unit:
        return 1.0
    target = "mg/L" if kind == "do" else f"mg/L/{time_spelling(time_unit)}"
    if found := conversion(unit, target.replace("mg", "mg O2"), "O2"):
        return found.factor
    if kind == "do" and is_rate(unit):
        raise InputError(
            f"{unit} is a rate, not a concentration of dissolved oxygen. Use --kind our or --kind our-ex, "
            "or choose another column with --signal."
        )
    if kind != "do" and is_concentration(unit):
        raise InputError(
            f"{unit} is a concentration, not an uptake rate such as mg/L/h. Use --kind do, "
            "or choose another column with --signal."
        )
    if unit in (AIR_SATURATION, "%"):
        fix = "Give the water temperature with --temperature (°C, or a column)."
    elif re.fullmatch(r"(?i)m?v|volts?|[mnµu]a", unit):
        fix = "Apply the probe's calibration first, or choose a calibrated column with --signal."
    elif re.search(r"(?i)[vt]ss|mlss|[/(] ?[mk]?g(?![a-z])|g-1", unit):
        fix = "It is per unit of mass: multiply it by the biomass concentration (or the density) first."
    else:
        fix = f"If that is a spelling of a unit such as {target}, state it with --unit."
    raise InputError(f"a signal in {unit!r} cannot be converted to {target}. {fix}")


def conversion_factor(source: str, target: str) -> float | None:
    """The factor that takes a quantity in `source` to `target`, or None if no factor does."""
    found = conversion(source, target)
    return found.factor if found and not found.offset else None


def conversion(source: str, target: str, substance: str = "") -> Conversion | None:
    """The way from `source` to `target`, or None if there is none.

    A label such as COD in `mg COD/L` may be left out on one side, but two labels have to agree. Moles become
    grams only where a label or `substance` says of what.
    """
    source, target = canonical(source), canonical(target)
    if source == target:
        return Conversion(1.0)
    if (old := _scale(source)) and (new := _scale(target)):
        return Conversion(old[0] / new[0], (old[1] - new[1]) / new[0])
    given, wanted = terms_of(source), terms_of(target)
    if given is None or wanted is None:
        return Conversion(1.0) if source.casefold() == target.casefold() else None
    factor = _ratio(given, wanted, substance)
    if factor is None:
        given, wanted = _with_pint(given, source), _with_pint(wanted, target)
        factor = _ratio(given, wanted, substance)
    if factor is None:
        return None
    if math.isclose(factor, short := float(f"{factor:.9g}"), rel_tol=1e-14):
        factor = short  # So that g/m3 to mg/L is exactly 1.
    # Only a plant's daily flow is written in megalitres.
    if re.fullmatch(r"M[Ll] ?/ ?(?i:d|day)", source) and _shape(target) == _shape(source):
        if factor * 1e9 < 1 / factor:
            return Conversion(factor * 1e9, doubt=f"{source} was read as megalitres a day")
        return Conversion(factor, doubt=f"{source} was read as millilitres a day")
    clocks = math.prod(_clock_size(terms) ** sign for terms, sign in ((given, 1), (wanted, -1)))
    wild = abs(math.log(factor / clocks)) > 0.999 * math.log(WILD_FACTOR)
    return Conversion(factor, doubt=f"from {source} to {target} is a factor of {factor:g}" * wild)


def _scale(text: str) -> tuple[float, float] | None:
    return TEMPERATURES.get(
        re.sub(
            r"^(?:deg(?:rees?)?|grad|o(?=c$))", "", re.sub(r"[°º∞ ._]", "", text.replace("℃", "c").casefold())
        )
    )


def _clock_size(terms: tuple[Term, ...]) -> float:
    return math.prod(t.word.size**t.power for t in terms if t.word and t.word.dimension == TIME)


def _shape(text: str) -> list[tuple[Any, int]]:
    """The dimensions of the terms with their powers: what multiplies first, and time last."""
    terms = [term for term in terms_of(text) or () if not term.text.isdecimal()]
    shape = [(term.word.dimension if term.word else None, term.power) for term in terms]
    return sorted(shape, key=lambda pair: (pair[1] < 0, pair[0] == TIME))


def _oxygen_spelling(text: str) -> str:
    if len(text) < 2:  # The M of q_M is no molar.
        return ""
    terms = terms_of(text) or ()
    if not (is_concentration(text) or is_rate(text)) or any(t.substance not in ("", "O2") for t in terms):
        return ""
    words = [term.word for term in sorted(terms, key=lambda term: term.power < 0) if term.word]
    if any(not word.dimension or word.symbol in ("ms", "week") for word in words):
        return ""
    return "/".join(word.symbol for word in sorted(words, key=lambda word: word.dimension == TIME))


def _ratio(given: tuple[Term, ...], wanted: tuple[Term, ...], substance: str) -> float | None:
    old, new = ({t.power > 0: t.substance for t in terms if t.substance} for terms in (given, wanted))
    for side in old.keys() & new.keys():
        pair = {old[side], new[side]}
        if len(pair) > 1 and not ("O2" in pair and pair <= set(_OXYGEN_DEMANDS)):
            return None
    factor, left = 1.0, Counter[str]()
    for terms, sign in ((given, 1), (wanted, -1)):
        for term in terms:
            # A word such as "cells" cancels against itself.
            word = term.word or Word(term.text, 1.0, ((f"'{term.text}'", 1),))
            factor *= word.size ** (sign * term.power)
            left.update({base: sign * term.power * power for base, power in word.dimension})
    left = Counter({base: power for base, power in left.items() if power})
    if left.keys() == {"mol", "kg"} and left["mol"] == -left["kg"] and abs(left["mol"]) == 1:
        in_moles, in_grams = (old, new) if left["mol"] > 0 else (new, old)
        # A mole of ammonium holds one of N, but a mole of acetate is not one of COD.
        element = in_grams.get(True) if in_grams.get(True) in ("N", "P") else ""
        mass = MOLAR_MASSES.get(in_moles.get(True) or element or substance)
        on_top = any(t.word and t.word.dimension == AMOUNT and t.power > 0 for t in (*given, *wanted))
        return factor * mass ** left["mol"] if mass and on_top else None
    return None if left else factor


def _with_pint(terms: tuple[Term, ...], text: str) -> tuple[Term, ...]:
    """Rarer words, such as gallon or kW, from Pint. It gets one word at a time, as it would do arithmetic."""

    def looked_up(term: Term) -> Term:
        written = re.search(re.escape(term.text), text, re.IGNORECASE)
        name = written[0] if written else term.text
        if text.isupper() and len(name) > 1:  # KW is kW, and GAL is gal.
            name = name[0].lower() + name[1] if len(name) == 2 and name[1] in "WVJA" else term.text
        try:
            base = _registry().Quantity(1.0, name).to_base_units()
        except Exception:  # Pint's parser raises errors of many kinds.
            return term
        dimension = tuple((f"{_registry().Unit(unit):~}", int(power)) for unit, power in base.unit_items())
        return term._replace(word=Word(name, float(base.magnitude), dimension))

    return tuple(term if term.word or not term.text.isalpha() else looked_up(term) for term in terms)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
