"""Units of time, of dissolved oxygen and of oxygen uptake, in the spellings that loggers and people use."""

import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

from respirokit.errors import InputError

AIR_SATURATION = "% air saturation"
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
_LABEL = re.compile(r"(?<=[gl])[ _]?(COD|BOD|[VT]SS|MLV?SS|(?:NH4|NO[23x]|PO4)?-?[NP]|C)(?![a-zA-Z])")
_PINT_UNIT = re.compile(r"(?:1(?=/))?(?:[a-zA-Zμ](?:\*\*-?\d)?|[ /()%]|\*(?!\*))+")
_LONGEST_UNIT = 60


class _OxygenUnit(NamedTuple):
    amount: str
    volume: str
    per: str

    @property
    def in_mg_per_litre(self) -> float:
        return _MILLIGRAMS[self.amount] / _LITRES[self.volume]

    def __str__(self) -> str:
        return "/".join(filter(None, self))


def time_spelling(text: str) -> str | None:
    """The unit of time that `text` spells, milliseconds included, or None."""
    return _TIME.get(text.strip().rstrip(".").casefold())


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
    return str(_oxygen_unit(text) or text)


def is_oxygen_unit(text: str) -> bool:
    return canonical(text) == AIR_SATURATION or _oxygen_unit(text) is not None


def is_rate(text: str) -> bool:
    """Whether `text` is a concentration per time."""
    unit = _oxygen_unit(text)
    return unit is not None and bool(unit.per)


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that a respirometry file is likely to hold."""
    return bool(time_spelling(text) or _OTHER_UNITS.fullmatch(text) or is_oxygen_unit(text))


def hectopascals(text: str) -> float | None:
    """How many hPa the unit is, or None if it is no pressure."""
    return _HECTOPASCALS.get(re.sub(r"[^a-z]", "", text.casefold()))


def oxygen_factor(unit: str, kind: str, time_unit: str) -> float:
    """The factor that takes DO in `unit` to mg/L, or an uptake rate to mg/L per `time_unit`.

    `kind` is "do", "our" or "our-ex". An empty `unit` is taken to be the target unit already.
    """
    if kind not in ("do", "our", "our-ex"):
        raise InputError(f"unknown kind {kind!r}. Choose from: do, our, our-ex.")
    unit = canonical(unit)
    if not unit:
        return 1.0
    # A gram of COD is a gram of oxygen.
    known = _oxygen_unit(re.sub(r"(?i)cod", "O2", unit))
    if known is None:
        return _uncommon_factor(unit, kind, time_unit)
    factor = known.in_mg_per_litre
    if kind == "do" and known.per:
        raise InputError(
            f"{unit} is a rate, not a concentration of dissolved oxygen. Use --kind our or --kind our-ex, "
            "or choose another column with --signal."
        )
    if kind != "do" and not known.per:
        raise InputError(
            f"{unit} is a concentration, not an uptake rate such as mg/L/h. Use --kind do, "
            "or choose another column with --signal."
        )
    return factor * time_factor(time_unit, known.per) if known.per else factor


def conversion_factor(source: str, target: str) -> float | None:
    """The factor that takes a quantity in `source` to `target`, or None if there is none.

    A label such as COD in `mg COD/L` may be left out on one side, but two labels have to be the same.
    """
    source, target = canonical(source), canonical(target)
    if source == target:
        return 1.0
    labels = [_LABEL.findall(unit) for unit in (source, target)]
    if all(labels) and labels[0] != labels[1]:
        return None
    source, target = (_LABEL.sub("", unit) for unit in (source, target))
    if (first := time_spelling(source)) in SECONDS and (second := time_spelling(target)) in SECONDS:
        return SECONDS[first] / SECONDS[second]
    old, new = _oxygen_unit(source), _oxygen_unit(target)
    if not (old and new):
        return _pint_factor(source, target)
    # The substance, and so its molar mass, is unknown here.
    if bool(old.per) != bool(new.per) or old.amount.endswith("mol") != new.amount.endswith("mol"):
        return None
    return old.in_mg_per_litre / new.in_mg_per_litre * (time_factor(new.per, old.per) if old.per else 1.0)


def _oxygen_unit(text: str) -> _OxygenUnit | None:
    if len(text) > _LONGEST_UNIT:
        return None
    text = re.sub(r"^((?i:pp[mb])|[µμum]M)(?![a-z])", lambda m: _SHORTHANDS[m[0].casefold()], text.strip())
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("−", "-")
    text = text.replace("мг", "mg").replace("л", "l")
    text = re.sub(r"\^|\*\*|[{}]", "", text).replace("-1", " ").replace("-3", "3 ")
    words = re.sub(r"[/()\[\]*·⋅×._]|(?<![a-z])per(?![a-z])", " ", text).split()
    found = _CONCENTRATION.fullmatch(" ".join(words))
    if found is None or (found["before"] and found["after"]):
        return None
    spelled = found["before"] or found["after"]
    per = time_spelling(spelled) if spelled else ""
    if per is None or per == "ms":
        return None
    volume = {"ml": "mL", "m3": "m3", "cm3": "cm3", "dm3": "dm3"}.get(found["volume"], "L")
    return _OxygenUnit(found["amount"].replace("u", "µ"), volume, per)


def _uncommon_factor(unit: str, kind: str, per: str) -> float:
    target = "mg/L" if kind == "do" else f"mg/L/{time_unit(per)}"
    if unit in (AIR_SATURATION, "%"):
        fix = "Give the water temperature with --temperature (°C, or a column)."
    elif re.fullmatch(r"(?i)m?v|volts?|[mnµu]a", unit):
        fix = "Apply the probe's calibration first, or choose a calibrated column with --signal."
    elif re.search(r"(?i)[vt]ss|mlss|[/(] ?[mk]?g(?![a-z])|g-1", unit):
        fix = "It is per unit of mass: multiply it by the biomass concentration (or the density) first."
    elif factor := _pint_factor(unit, target):
        return factor
    elif factor := _pint_factor(unit, target.replace("mg", "mmol")):
        return factor * _MG_PER_MMOL
    else:
        fix = f"If that is a spelling of a unit such as {target}, state it with --unit."
    raise InputError(f"a signal in {unit!r} cannot be converted to {target}. {fix}")


def _pint_factor(source: str, target: str) -> float | None:
    texts = [re.sub(r" ?O2|\^|\*\*", "", unicodedata.normalize("NFKC", unit)) for unit in (source, target)]
    texts = [re.sub(r"(?<=[a-zA-Z])(-?\d)", r"**\1", text.replace("−", "-")) for text in texts]
    # Pint evaluates arithmetic, so only names with one-digit powers reach it.
    if not all(len(text) <= _LONGEST_UNIT and _PINT_UNIT.fullmatch(text) for text in texts):
        return None
    try:
        zero, one = (_registry().Quantity(value, texts[0]).to(texts[1]).magnitude for value in (0.0, 1.0))
    except Exception:  # Pint's parser raises errors of many kinds.
        return None
    # Temperature scales differ by more than a factor.
    return float(one) if zero == 0 else None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
