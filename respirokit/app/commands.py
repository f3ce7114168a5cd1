"""The command lines that give the page's results again."""

import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any

from respirokit.app.fields import offered, written
from respirokit.respirometry.fit.candidates import AUTOMATIC


def stem(name: str) -> str:
    """A file's name without its ending, in characters that every system takes for a folder."""
    return re.sub(r"[^\w.+-]+", "-", PurePosixPath(name).stem).strip("-.")[:80] or "record"


def analyse_words(name: str, keywords: Mapping[str, Any], folder: str) -> list[str]:
    file = f"./{name}" if name.startswith("-") else name
    return ["respirokit", "analyse", file, *_options(keywords), "--no-design", "--out", folder]


def design_words(analysis: str, keywords: Mapping[str, Any], folder: str) -> list[str]:
    return ["respirokit", "design", analysis, *_options(keywords), "--out", folder]


def _options(keywords: Mapping[str, Any]) -> Iterator[str]:
    for key, value in keywords.items():
        option = "pulse" if key == "pulses" else key.replace("_", "-")
        if key == "known":
            for name, held in value.items():
                yield from ("--fix", f"{name}={written(held)}")
        elif key == "models":
            if offered(value) != [AUTOMATIC]:
                yield from ("--models", ",".join(offered(value)))
        elif key == "blank":
            yield from ("--blank", ",".join(value))
        elif key == "nitrifying":
            yield "--nitrifying" if value else "--inhibited"
        elif isinstance(value, bool):
            yield f"--{option}" if value else f"--no-{option}"
        else:
            yield f"--{option}"
            for item in value if isinstance(value, list | tuple) else [value]:
                yield item if isinstance(item, str) else written(item)


def line(words: list[str], windows: bool = os.name == "nt") -> str:
    """Quoted for this computer's shell. On Windows no file's name holds a double quote."""
    if not windows:
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/+-]+", word) else f'"{word}"' for word in words)
