"""What the user can enter. Each field has the name of its keyword in the library."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from respirokit.command_line import written
from respirokit.data.record import KINDS
from respirokit.data.units import AIR_SATURATION
from respirokit.errors import InputError
from respirokit.respirometry.fit.candidates import AUTOMATIC, BOOK_MODELS
from respirokit.respirometry.instruments import INSTRUMENTS
from respirokit.respirometry.lab_tests import TESTS

Entries = dict[str, str]


class EntryError(InputError):
    """Entries that cannot be used, with a message for each by its key."""

    def __init__(self, messages: Mapping[str, str]) -> None:
        super().__init__("Correct the entry that is marked red.")
        self.messages = dict(messages)


def number(text: str) -> float:
    """With a decimal point or a decimal comma."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"Write {text.replace(',', '')} or {text.replace(',', '.')}.")
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError("Enter a number, without its unit.")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise InputError("Must be above zero.")
    return value


def not_negative(text: str) -> float:
    if (value := number(text)) < 0:
        raise InputError("Cannot be negative.")
    return value


def _count(text: str) -> int:
    if (value := not_negative(text)) % 1:
        raise InputError("Enter a whole number.")
    return int(value)


def _number_or_column(text: str) -> str:
    return written(number(text)) if re.fullmatch(r"-?\d+,\d+", text) else text


def _percent(text: str) -> float:
    if not 0 < (value := number(text)) <= 100:
        raise InputError("Enter a percentage above zero.")
    return round(value / 100, 12)


def _names(text: str) -> list[str]:
    return [name.strip() for name in re.split("[,;]", text) if name.strip()]


def _yes(text: str) -> bool:
    return text == "yes"


@dataclass(frozen=True)
class Field:
    """An empty entry leaves the library's default, which `blank` describes."""

    key: str
    label: str
    parse: Callable[[str], Any] = str
    blank: str = ""
    unit: str = ""
    """{time} stands for the record's time unit, and {basis} for COD or N."""
    choices: Mapping[str, str] | None = None
    hint: str = field(default="", kw_only=True)


def _choice(key: str, label: str, choices: Mapping[str, str], blank: str = "automatic", **keys: Any) -> Field:
    return Field(key, label, blank=blank, choices=choices, **keys)


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


TIME_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_UNITS = _same("mg/L", "g/m3", "µg/L", "µmol/L", "mmol/L", "mg/L/s", "mg/L/min", "mg/L/h", "mg/L/d")
_SUBSTRATES = {"ammonium": "ammonium (N)", "nitrite": "nitrite (N)", "wastewater": "wastewater"}
_ON_OFF = {"yes": "always", "no": "never"}

COLUMNS = (
    _choice("time", "Time column", {}),
    _choice("time_unit", "Time unit", TIME_UNITS),
    _choice("signal", "Signal column", {}),
    _choice("kind", "The signal is", KINDS),
    _choice("unit", "Signal unit", _UNITS | {"%sat": AIR_SATURATION}),
)
FILE_FORMAT = (
    _choice("decimal", "Decimal mark", {"point": "point (1.5)", "comma": "comma (1,5)"}),
    _choice("date_order", "Date order", {"dmy": "day first", "mdy": "month first", "ymd": "year first"}),
    _choice("clock", "12:30 means", {"hh:mm": "hours:minutes", "mm:ss": "minutes:seconds"}),
    Field("sheet", "Sheet", blank="automatic", hint="Its name or number"),
    Field("table", "Table", _count, "automatic", hint="Its number, of several one below the other"),
    Field("skip", "Lines to skip", _count, "0", hint="At the top of the file"),
    Field("encoding", "Text encoding", blank="automatic", hint="Such as cp1250"),
    Field("temperature", "Temperature", _number_or_column, unit="°C", hint="Converts % saturation"),
    Field("salinity", "Salinity", _number_or_column, "0", "g/kg"),
    Field("pressure", "Air pressure", _number_or_column, "1013.25", "hPa"),
)
VESSELS = (
    Field("blank", "Blanks", _names, "automatic", hint="Vessels to subtract, as in b1, b2"),
    Field("vessel_column", "Column of labels", blank="automatic", hint="For vessels stacked in rows"),
)
READING = (*COLUMNS, *FILE_FORMAT, *VESSELS)
TEST = (
    _choice("instrument", "Instrument", {name: one.description for name, one in INSTRUMENTS.items()}),
    _choice("test", "Test", {name: one.description for name, one in TESTS.items()}),
)
WINDOW = (
    Field("start", "Window start", number, "first row", "{time}"),
    Field("end", "Window end", number, "last row", "{time}"),
)
SLUDGE = (
    Field("biomass", "Active biomass", positive, "optional", "mg COD/L"),
    _choice("substrate", "Substrate", _SUBSTRATES, "organic (COD)"),
    Field("sample_share", "Sample's share of the volume", _percent, "no sample", "%"),
    Field("vss", "Volatile solids", positive, "optional", "mg VSS/L"),
)
RESPIROMETER = (
    _choice("joint", "Several doses", {"yes": "fit together"}, "fit one by one", parse=_yes),
    Field("kLa", "Known kLa", positive, "fitted", "1/{time}", hint="For DO records"),
    Field("probe_tau", "Probe time constant", positive, "fitted", "{time}", hint="For DO records"),
    Field("sample_cod", "Sample's COD", positive, "optional", "mg COD/L"),
    _choice("nitrifying", "Nitrification of a sample", {"yes": "present", "no": "inhibited"}, parse=_yes),
    Field("volume", "Liquid volume", positive, "optional", "L", hint="For a log in mg, mL or hPa"),
    Field("headspace", "Headspace", positive, "optional", "L", hint="For a log of pressure"),
    Field("substrate_vs", "Substrate in the bottle", positive, "optional", "g VS", hint="For methane"),
)
YIELD = Field("Y_H", "Known yield", positive, "0.67 or fitted", "g COD/g COD")
# What bears on which test a record is taken for.
RECOGNISING = (
    *TEST,
    *SLUDGE,
    *(one for one in RESPIROMETER if one.key in ("sample_cod", "volume", "headspace", "substrate_vs")),
)
FITTING = (
    _choice("noise", "Noise model", _same("white", "proportional", "ar1", "ar1+white", "ar2", "oscillation")),
    _choice("lag", "Fit a start-up lag", _ON_OFF, parse=_yes),
    _choice("drift", "Fit a baseline drift", _ON_OFF, parse=_yes),
)
LIMITS = (
    Field("duration", "Longest run", positive, "automatic", "{time}"),
    Field("total", "Most substrate", positive, "automatic", "× as before"),
    Field("share", "Largest share of a sample", _percent, "60", "%"),
    Field("doses", "Most doses", _count, "5"),
    Field("gap", "Least time between doses", not_negative, "automatic", "{time}"),
    Field("lowest_do", "Lowest DO (for DO records)", not_negative, "2", "mg/L"),
    _choice("target", "Parameter to improve", {}),
)
BENCH = (
    Field("volume", "Reactor volume", positive, "optional", "L"),
    Field("stock", "Stock solution", positive, "optional", "mg {basis}/L"),
    Field("pipette", "Pipette step", positive, "optional", "mL"),
)

MODELS = {
    "first-order": ("First order", "The rate falls from the start, as the substrate goes."),
    "single-monod": ("Single Monod", "One substrate: a plateau, then a drop."),
    "double-monod": ("Double Monod", "Two substrates: two plateaus."),
    "modified-asm1": ("Modified ASM1", "A plateau, then a long tail from hydrolysis."),
    "haldane": ("Haldane", "The substrate inhibits its own uptake."),
    "monod-growth": ("Monod with growth", "The rate climbs as the biomass grows."),
    "nitrification": ("Nitrification", "Ammonium, oxidised in one step."),
    "two-step-nitrification": ("Two-step nitrification", "Ammonium, with a shoulder from nitrite."),
    "asm1": ("ASM1", "Heterotrophic growth, fed by hydrolysis."),
    "asm3": ("ASM3", "Storage, then growth on the store."),
}


def offered(ticked: Sequence[str]) -> list[str]:
    """The four usual models together stand for all that suit the recognised test."""
    if not set(ticked) >= set(BOOK_MODELS):
        return list(ticked)
    return [AUTOMATIC, *(name for name in ticked if name not in BOOK_MODELS)]


def parsed(fields: Iterable[Field], entries: Mapping[str, str]) -> dict[str, Any]:
    """The library's keywords for the fields that are filled in."""
    values, problems = {}, {}
    for one in fields:
        if text := entries.get(one.key, "").strip():
            try:
                values[one.key] = one.parse(text)
            except InputError as error:
                problems[one.key] = str(error)
    if problems:
        raise EntryError(problems)
    return values
