"""The words that units are made of, as this field writes them: in any case, and in several languages.

Case tells little in a logger's heading. MG is no megagauss, and the N of NL or Nm3 stands for normal
conditions, not for nano. Sizes are in kg, m, s and mol.
"""

from typing import NamedTuple

Dimension = tuple[tuple[str, int], ...]

MASS, AMOUNT, LENGTH, TIME = (((base, 1),) for base in ("kg", "mol", "m", "s"))
VOLUME: Dimension = (("m", 3),)
PRESSURE: Dimension = (("kg", 1), ("m", -1), ("s", -2))


class Word(NamedTuple):
    symbol: str
    size: float
    dimension: Dimension


_TIMES = {
    ("ms", 1e-3): "ms msec millis millisecond milliseconds millisekunden",
    ("s", 1.0): "s sec secs second seconds sek sekunde sekunden sekund sekunda sekundy seconde secondes "
    "seconden secondo secondi seg segundo segundos с сек 秒",
    ("min", 60.0): "min mins minute minutes minuten minuut minuto minutos minuti minuta minuty minut minuter "
    "mn мин 分 分钟",
    ("h", 3600.0): "h hr hrs hour hours std stunde stunden heure heures uur uren hora horas ora ore godz "
    "godzina godziny godzinę hod timme timmar ч час 小时",
    ("d", 86400.0): "d day days tag tage tagen jour jours dag dagen dagar dia día dias días giorno giorni "
    "doba dobę dni сут 天",
    ("week", 604800.0): "wk week weeks woche wochen semaine semaines weken semana semanas",
}
_PREFIXES = {
    ("", 1.0): "",
    ("n", 1e-9): "nano",
    ("µ", 1e-6): "micro mikro",
    ("m", 1e-3): "milli mili",
    ("c", 1e-2): "centi zenti",
    ("d", 0.1): "deci dezi",
    ("k", 1e3): "kilo quilo chilo",
}
# Each with the prefixes that it takes, and its names in full.
_STEMS = {
    Word("g", 1e-3, MASS): ("nµmk", "gram grams gramm gramme grammes gramo gramos grammo grammi grama"),
    Word("mol", 1.0, AMOUNT): ("nµmk", "mol mole moles mols moli"),
    Word("L", 1e-3, VOLUME): ("µmcd", "litre litres liter liters litro litros litri litr"),
    Word("m", 1.0, LENGTH): ("nµmcdk", "metre metres meter meters mètre mètres metro metros"),
}
_OTHERS = {
    Word("mg", 1e-6, MASS): "мг",
    Word("g", 1e-3, MASS): "г",
    Word("t", 1e3, MASS): "tonne tonnes",
    Word("L", 1e-3, VOLUME): "л ltr lt nl ln sl normliter",
    Word("mL", 1e-6, VOLUME): "мл cc nml mln sml ncm3",
    Word("m3", 1.0, VOLUME): "m3 nm3 m3n sm3 м3 cbm kubikmeter normkubikmeter",
    Word("dm3", 1e-3, VOLUME): "dm3 дм3",
    Word("cm3", 1e-6, VOLUME): "cm3",
    Word("%", 0.01, ()): "% percent pct prozent procent",
    Word("‰", 1e-3, ()): "‰",
    Word("rev", 1.0, ()): "rev revs revolution revolutions umdrehungen tours",
    Word("Pa", 1.0, PRESSURE): "pa pascal",
    Word("hPa", 100.0, PRESSURE): "hpa mbar millibar",
    Word("kPa", 1e3, PRESSURE): "kpa",
    Word("bar", 1e5, PRESSURE): "bar",
    Word("atm", 101325.0, PRESSURE): "atm",
    Word("mmHg", 133.3224, PRESSURE): "mmhg torr",
    Word("inHg", 3386.389, PRESSURE): "inhg",
    Word("psi", 6894.757, PRESSURE): "psi",
}


def _words() -> dict[str, Word]:
    words = {name: Word(*unit, TIME) for unit, names in _TIMES.items() for name in names.split()}
    for stem, (allowed, names) in _STEMS.items():
        for (prefix, size), spelled in _PREFIXES.items():
            if prefix in allowed:
                short = (prefix.replace("µ", "u") + stem.symbol).casefold()
                long = [first + last for first in spelled.split() or [""] for last in names.split()]
                word = Word(prefix + stem.symbol, size * stem.size, stem.dimension)
                words |= dict.fromkeys([short, *long], word)
    return words | {name: word for word, names in _OTHERS.items() for name in names.split()}


WORDS = _words()
# Words that stand for a whole quotient.
SHORTHANDS = {
    **{"ppm": "mg/l", "ppb": "ug/l", "molar": "mol/l", "millimolar": "mmol/l", "micromolar": "umol/l"},
    **dict.fromkeys(("rpm", "upm"), "1/min"),
    **{"rps": "1/s", "hz": "1/s", "hourly": "1/h", "daily": "1/d"},
    **dict.fromkeys(("lpm", "slpm", "slm", "nlpm"), "l/min"),
    **{"lph": "l/h", "lps": "l/s", "sccm": "ml/min", "gpm": "gallon/min", "mgd": "megagallon/d"},
}
PER = ("per", "pro", "par", "por", "je", "na", "all", "al", "в")
FILLERS = ("of", "as", "als", "de", "stp", "ntp", "and", "und", "et", "y", "en")
# What a mass is of. Spellings of one substance share its name.
_SUBSTANCES = {
    "O2": "o2 o do oxygen sauerstoff oxygène zuurstof oxígeno о2",
    "COD": "cod csb dco dqo czv chzt",
    "BOD": "bod bod5 bsb bsb5 dbo dbo5 bzv",
    "VSS": "vss mlvss vs ots otr mvs ssv",
    "TSS": "tss mlss ss ts tr mes sst ds solids sludge",
    "N": "n nh4n nh3n no2n no3n noxn tn tkn",
    "P": "p po4p tp",
    "C": "c toc doc",
    **{name.upper(): name for name in ("ch4", "co2", "nh4", "nh3", "no2", "no3", "po4", "h2", "caco3")},
}
SUBSTANCES = {name: substance for substance, names in _SUBSTANCES.items() for name in names.split()}
# In kg/mol. A mole of COD is one of oxygen.
MOLAR_MASSES = {
    "O2": 0.0319988,
    "COD": 0.0319988,
    "BOD": 0.0319988,
    "N": 0.014007,
    "P": 0.030974,
    "C": 0.012011,
}
# The size of a degree in K, and the zero of the scale.
_SCALES = {(1.0, 273.15): "c celsius", (1.0, 0.0): "k kelvin", (1 / 1.8, 273.15 - 32 / 1.8): "f fahrenheit"}
TEMPERATURES = {name: scale for scale, names in _SCALES.items() for name in names.split()}
