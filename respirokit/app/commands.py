"""The command lines that give the page's results again."""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any

from respirokit.app.fields import offered
from respirokit.command_line import as_options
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
    given = {key: offered(value) if key == "models" else value for key, value in keywords.items()}
    return as_options({key: value for key, value in given.items() if (key, value) != ("models", [AUTOMATIC])})
