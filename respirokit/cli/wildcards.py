"""Expanding * and ? in the names of input files, which Windows leaves to each program."""

import functools
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from respirokit.errors import InputError

# The commands' parameters that name something to read. Elsewhere * may be a product or a --pattern.
INPUTS = frozenset(
    {"file", "files", "data", "model", "models", "source"}
    | {"after", "dynamic", "fit", "inputs", "samples", "validate", "vessels"}
)
# Excel keeps such a hidden companion beside every open workbook.
_LOCK_FILE = "~$"


def expanding(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with its input files expanded once the parser has told them from the other words."""

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        command(**{name: _expand(value) if name in INPUTS else value for name, value in arguments.items()})

    return expanded


def _expand(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [path for word in value for path in _matches(word)]
    first, *others = _matches(value)
    if others:
        raise InputError(
            f"{value} fits {1 + len(others)} files, among them {first} and {others[0]}, but only one can be "
            "used here. Name that one."
        )
    return first


def _matches(word: Any) -> list[Any]:
    if not isinstance(word, str | Path) or os.path.lexists(word):
        return [word]
    drive, rest = os.path.splitdrive(word)
    if "*" not in rest and "?" not in rest:
        return [word]
    # Brackets stand for themselves, as on Windows: loggers put units in them.
    found = glob.glob(drive + rest.replace("[", "[[]"))
    found = [path for path in found if not os.path.basename(path).startswith(_LOCK_FILE)]
    if not found:
        where = "" if os.path.isabs(word) else f" in {os.getcwd()}"
        raise InputError(f"No file fits {word}{where}. Check the folder and the ending of the names.")
    return [type(word)(path) for path in sorted(found, key=lambda path: (path.casefold(), path))]
