"""Showing a result in the terminal, and writing it where asked."""

from __future__ import annotations

import itertools
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from respirokit.keywords import not_used

if TYPE_CHECKING:
    from respirokit.parallel import Executor
    from respirokit.results import Result

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """`text` without the control characters by which a file could steer the terminal."""
    return _CONTROL_CHARACTERS.sub("?", text)


def fresh_folder(stem: str, overwrite: bool) -> Path:
    """STEM-results in the working folder, or STEM-2-results and so on if that is taken."""
    names = (f"{stem}{f'-{n}' * (n > 1)}-results" for n in itertools.count(1))
    return next(Path(name) for name in names if overwrite or not os.path.lexists(name))


def run(
    work: Callable[[], Result],
    as_json: bool,
    out: Path | None = None,
    overwrite: bool = False,
    executor: Executor = None,
    unused: Sequence[str] = (),
) -> None:
    """Do a command's work on `executor` with progress bars, then print its result and save it in `out`.

    `unused` are warnings about the command's own options.
    """
    from respirokit.files import refuse_overwrite
    from respirokit.parallel import using
    from respirokit.progress import show_progress
    from respirokit.results import Bundle

    if out is not None and not overwrite:
        from respirokit.report.export import FILE_NAMES

        refuse_overwrite(out, FILE_NAMES)
    with using(executor), show_progress():
        result = work()
        notes = (
            *unused,
            *[not_used("overwrite", "nothing is written without --out")] * (overwrite and not out),
        )
        result = Bundle(result, {}, notes) if notes else result
        written = result.save(out, overwrite=overwrite) if out is not None else []
    if as_json:
        print(result.to_json())
    else:
        _print_summary(result)
    if written:
        print(f"Wrote {', '.join(map(str, written))}", file=sys.stderr if as_json else sys.stdout)


def _print_summary(result: Result) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from respirokit.results import Grid

    def text(content: str, style: str = "") -> Text:
        return Text(printable(content), style=style)

    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, 140)
    for block in result.summary():
        if isinstance(block, Grid):
            if block.title:
                console.print(text(block.title, "bold"))
            columns = (Column(text(name), overflow="fold") for name in block.header)
            table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
            for row in block.cells():
                table.add_row(*map(text, row))
            console.print(table)
        else:
            console.print(text(block))
        console.print()
    for warning in result.warnings:
        console.print(text(f"Warning: {warning}", "yellow"))
