"""What every result can do: print, and give JSON, a DataFrame, a plot and a report."""

from __future__ import annotations

import html
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Grid:
    """A small table for people to read. Cells are plain text or numbers, never markup."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""

    def cells(self) -> list[list[str]]:
        return [[show(cell) for cell in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header), *self.cells()]
        widths = [max(len(line[i]) for line in lines) for i in range(len(self.header))]
        lines.insert(1, ["-" * width for width in widths])
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *text] if self.title else text)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        body = "".join(row("td", cells) for cells in self.cells())
        return f"<table>{caption}<thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


class Result(ABC):
    """Base of all results. Subclasses are `@dataclass(frozen=True, repr=False, eq=False)`."""

    warnings: tuple[str, ...]

    @abstractmethod
    def summary(self) -> list[str | Grid]:
        """The answer for a person: sentences and tables, the verdict first."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The JSON keys of this result, less `format` and `warnings`."""

    @abstractmethod
    def columns(self) -> Mapping[str, Any]:
        """The main table, column by column: the source of `to_frame` and of the CSV file."""

    def title(self) -> str:
        """The report's heading, where the class's name will not do."""
        return ""

    def parts(self) -> Sequence[tuple[str, Result]]:
        """Results that get their own titled sections in the report, after this one's."""
        return ()

    def own_summary(self) -> list[str | Grid]:
        """The summary in the report, less what the parts say."""
        return self.summary()

    def own_warnings(self) -> tuple[str, ...]:
        """The warnings in the report, less those that the parts give."""
        return self.warnings

    def to_stored(self) -> dict[str, Any]:
        """The further keys of a saved result, from which it can be loaded again."""
        return {}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(dict(self.columns()))

    def to_json(self, *, stored: bool = False) -> str:
        """Strict JSON: a number that is not finite becomes null."""
        content = {"format": FORMAT, **self.to_dict(), "warnings": self.warnings}
        content |= self.to_stored() if stored else {}
        return json.dumps(plain(content), allow_nan=False)

    def plot(self) -> Figure:
        from respirokit.report.figures import draw

        return draw(self)

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write report.html, result.json and table.csv into `directory`."""
        from respirokit.report.export import save

        return save(self, directory, overwrite)

    def __repr__(self) -> str:
        blocks = [*map(str, self.summary()), *(f"Warning: {text}" for text in self.warnings)]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [*self.summary(), *(f"Warning: {text}" for text in self.warnings)]
        return "".join(b._repr_html_() if isinstance(b, Grid) else f"<p>{html.escape(b)}</p>" for b in blocks)


@dataclass(frozen=True, repr=False, eq=False)
class Bundle(Result):
    """A main result with further ones, which its JSON holds under their keys, and further warnings."""

    main: Result
    extras: Mapping[str, Result]
    notes: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        said = (text for result in (self.main, *self.extras.values()) for text in result.warnings)
        return tuple(dict.fromkeys((*self.notes, *said)))

    def title(self) -> str:
        return self.main.title() or type(self.main).__name__

    def parts(self) -> Sequence[tuple[str, Result]]:
        named = [(key.replace("_", " ").capitalize(), extra) for key, extra in self.extras.items()]
        return [*self.main.parts(), *named]

    def own_summary(self) -> list[str | Grid]:
        return self.main.own_summary()

    def own_warnings(self) -> tuple[str, ...]:
        return (*self.notes, *self.main.own_warnings())

    def summary(self) -> list[str | Grid]:
        return [block for result in (self.main, *self.extras.values()) for block in result.summary()]

    def columns(self) -> Mapping[str, Any]:
        return self.main.columns()

    def to_dict(self) -> dict[str, Any]:
        return self.main.to_dict() | {key: extra.to_dict() for key, extra in self.extras.items()}

    def to_stored(self) -> dict[str, Any]:
        return self.main.to_stored()


def show(value: object, digits: int = 4) -> str:
    """A cell as text: numbers to `digits` significant figures, nothing for a missing one."""
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return f"{value:.0f}" if 10**digits <= math.fabs(value) < 1e7 else f"{value:.{digits}g}"
    return str(value)


def show_interval(low: float, high: float) -> str:
    """An interval as text; an infinite end is open."""
    if math.isfinite(low):
        return f"{show(low)} to {show(high)}" if math.isfinite(high) else f"above {show(low)}"
    return f"below {show(high)}" if math.isfinite(high) else "open"


def plain(value: Any) -> Any:
    """`value` in the types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value
