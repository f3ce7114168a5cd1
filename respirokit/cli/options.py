"""Arguments and options that several commands share."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.errors import InputError
from respirokit.keywords import not_used

if TYPE_CHECKING:
    from respirokit.data.experiment import Dose

ModelArgument = Annotated[str, typer.Argument(help="A model file, or a name from `respirokit models`.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write report.html, result.json and table.csv here.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="Local worker processes. By default all cores, once the work is long."
    ),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
]
NoiseName = Annotated[
    str,
    typer.Option(
        "--noise", metavar="N", help="auto, white, proportional, ar1, ar1+white, ar2, ar3 ... or oscillation."
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, input or initial value. Repeatable."),
]


def number(text: str, place: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{place}: {text!r} is not a number. Write it with a decimal point, as in 0.5.")
    return value


def numbers(items: list[str] | None, option: str) -> list[float]:
    """Numbers given as repeated options, or separated by spaces or commas."""
    texts = [text for item in items or [] for text in re.split(r"[\s,;]+", item.strip()) if text]
    return [number(text, option) for text in texts]


def quantity(text: str) -> float | str:
    """A plain number as a number. Anything else, such as one with a unit, is for the library to read."""
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def quantities(items: list[str] | None) -> list[float | str]:
    """As `numbers`, where each may be followed by its unit."""
    texts = [text for item in items or [] for text in re.split(r"[\s,;]+(?=[-+.]?\d)", item.strip(" ,;"))]
    return [quantity(text) for text in texts if text]


def reading_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that are for the table reader."""
    keys = "time signal time_unit unit kind date_order clock decimal encoding sheet skip"
    keys += " table temperature salinity pressure"
    return {key: arguments[key] for key in keys.split() if key in arguments}


def idle(arguments: Mapping[str, Any], names: str, reason: str) -> list[str]:
    """A warning for each of these options that was given, although it has no effect for this `reason`."""
    return [not_used(name, reason) for name in names.split() if arguments[name] not in (None, False, [])]


def idle_workers(arguments: Mapping[str, Any]) -> list[str]:
    return idle(
        arguments, "workers" * bool(arguments["scheduler"]), "the cluster of --scheduler does the work"
    )


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    """NAME=TEXT items by name."""
    found = {}
    for item in items or []:
        name, equals, text = item.partition("=")
        if not (equals and name.strip() and text.strip()):
            raise InputError(f"{option} {item}: expected NAME=VALUE, as in {option} K=0.5.")
        found[name.strip()] = text.strip()
    return found


def assignments(items: list[str] | None, option: str = "--set") -> dict[str, float]:
    """NAME=NUMBER items by name."""
    return {name: number(text, f"{option} {name}") for name, text in pairs(items, option).items()}


def for_all_or_named(items: list[str] | None, option: str) -> dict[str, float]:
    """NAME=NUMBER items by name. A bare number is for the others, under the name "*"."""
    bare = [item for item in items or [] if "=" not in item]
    if len(bare) > 1:
        raise InputError(
            f"{option} has {len(bare)} values without a name. Give one, and the rest as NAME=VALUE."
        )
    named = assignments([item for item in items or [] if "=" in item], option)
    return {"*": number(bare[0], option), **named} if bare else named


def names(items: list[str] | str | None) -> list[str]:
    """Names given as repeated options, separated by commas, or both."""
    texts = [items] if isinstance(items, str) else items or []
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


Doses = Annotated[
    list[str] | None,
    typer.Option("--dose", metavar="STATE=AMOUNT@TIME", help="Add to a state at a time. Repeatable."),
]


def doses(items: list[str] | None) -> "list[Dose]":
    """Amounts and times are numbers, or expressions in the parameters."""
    from respirokit.data.experiment import Dose

    found = []
    for item in items or []:
        match = re.fullmatch(r"\s*([^=]+?)\s*=([^@]+)@(.+)", item)
        if not match:
            raise InputError(f"--dose {item}: expected STATE=AMOUNT@TIME, as in --dose S=8@15.")
        found.append(Dose(match[1], quantity(match[2]), quantity(match[3])))
    return found
