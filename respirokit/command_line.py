"""Keywords as the words of a command, and those as a line to paste."""

import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from respirokit.keywords import flag


def written(value: float) -> str:
    """The shortest text that gives the same number again."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _word(value: float | str) -> str:
    return value if isinstance(value, str) else written(value)


def as_options(keywords: Mapping[str, Any]) -> Iterator[str]:
    """Those of `analyse` or `next_experiment`."""
    for key, value in keywords.items():
        if key == "known":
            for name, held in value.items():
                yield from ("--fix", f"{name}={_word(held)}")
        elif key in ("models", "blank"):
            yield from (flag(key), ",".join(value))
        elif key == "nitrifying":
            yield "--nitrifying" if value else "--inhibited"
        elif isinstance(value, bool):
            yield flag(key if value else f"no_{key}")
        else:
            yield flag("pulse" if key == "pulses" else key)
            yield from map(_word, value if isinstance(value, list | tuple) else [value])


def line(words: Sequence[str], windows: bool = os.name == "nt") -> str:
    """Quoted for this computer's shell. On Windows no file's name holds a double quote."""
    if not windows:
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/+-]+", word) else f'"{word}"' for word in words)
