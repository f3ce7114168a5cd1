"""A model as a spreadsheet: the Petersen matrix, then one block for each other table of the model file."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike, write_files
from respirokit.keywords import suggesting
from respirokit.model.expressions import CONSTANTS, names_in, parse
from respirokit.model.sheet_files import Block, Row, csv_bytes, read_rows, xlsx_bytes

if TYPE_CHECKING:
    from respirokit.model.model import Model

SUFFIXES = (".xlsx", ".xls", ".csv", ".tsv")
# Block -> its columns after the name.
_BLOCKS = {
    "states": ("initial", "unit", "description", "scale_of"),
    "parameters": ("value", "min", "max", "fixed", "unit", "description", "prior", "mean", "sd"),
    "inputs": ("value", "unit", "description"),
    "definitions": ("expression",),
    "derivatives": ("expression",),
    "outputs": ("expression", "unit", "description"),
    "doses": ("state", "expression"),
    "checks": ("expression",),
    "respirometry": ("expression",),
    "model": ("value",),
}
_ABOUT = ("name", "description", "reference", "time_unit", "input_columns", "candidate")
_NUMBERS = ("value", "min", "max", "mean", "sd")
_RATE = re.compile(r"(?i)(process |reaction )?rates?( expressions?| equations?)?")
_COMPOSITION = re.compile(r"(?i)composition\W+(.+)")
_TRUTH = {"true": True, "yes": True, "x": True, "1": True, "false": False, "no": False, "0": False}
_TYPOGRAPHY = str.maketrans("−–·×⋅\xa0\u202f", "--***  ")


def read_matrix(path: PathLike) -> dict[str, Any]:
    """The content of a model file, from a .csv, .tsv, .xlsx or .xls file."""
    content: dict[str, Any] = {}
    for name, rows in _split(read_rows(path)):
        if name == "matrix":
            _read_processes(rows, content)
        else:
            _read_block(name, rows, content)
    if not content.get("states") and not content.get("outputs"):
        raise InputError(f"{path}: holds no matrix. Start with a row such as: process, S, X, rate.")
    _require_values(content, str(path))
    content.setdefault("outputs", {state: state for state in content.get("states", ())})
    return content


@suggesting
def write_model(model: "Model | PathLike", path: PathLike, *, overwrite: bool = False) -> Path:
    """Write the whole model as .xlsx, .csv, .tsv or .toml, so that `load_model` gives it back."""
    from respirokit.model.model import load_model

    model = load_model(model)
    target, content = Path(path), model.to_dict()
    kind = target.suffix.lower()
    if kind not in (".xlsx", ".csv", ".tsv", ".toml"):
        raise InputError(f"{path}: cannot be written in that format. End it in .xlsx, .csv, .tsv or .toml.")
    if target.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )
    raw: str | bytes
    if kind == ".toml":
        raw = to_toml(model)
    elif kind == ".xlsx":
        raw = xlsx_bytes(dict(_blocks(content)))
    else:
        raw = csv_bytes(dict(_blocks(content)), "," if kind == ".csv" else "\t")
    return write_files(target.parent, {target.name: raw}, overwrite)[0]


def to_toml(model: "Model") -> str:
    import tomli_w

    return tomli_w.dumps(model.to_dict())


def _blocks(content: Mapping[str, Any]) -> Iterator[tuple[str, Block]]:
    states = list(content.get("states", ()))
    matrix = [["process", *states, "rate", "description"]]
    for name, process in content.get("processes", {}).items():
        coefficients = (process["stoichiometry"].get(state, "") for state in states)
        matrix.append([name, *coefficients, process["rate"], process.get("description", "")])
    for quantity, table in content.get("composition", {}).items():
        matrix.append([f"composition: {quantity}", *(table.get(state, "") for state in states)])
    yield "matrix", matrix
    tables = {**content, "model": {key: content[key] for key in _ABOUT if key in content}}
    if "input_columns" in content:
        tables["model"]["input_columns"] = ", ".join(content["input_columns"])
    if "candidate" in content:
        tables["model"]["candidate"] = json.dumps(content["candidate"])
    for block, keys in _BLOCKS.items():
        rows: Block = []
        for name, entry in tables.get(block, {}).items():
            if block == "doses":
                rows += [[name, state, text] for state, text in entry.items()]
            elif isinstance(entry, str):
                rows.append([name, entry])
            else:
                prior = entry.get("prior", {})
                flat = {**entry, **prior, "prior": prior.get("distribution", "")}
                rows.append([name, *(_in_full(flat.get(key, "")) for key in keys)])
        if rows:
            yield block, [["name", *keys], *rows]


def _in_full(value: Any) -> Any:
    """A number cell keeps 16 digits, so a number that needs 17 is written as text."""
    return repr(value) if isinstance(value, float) and float(f"{value:.16g}") != value else value


def _split(rows: list[Row]) -> list[tuple[str, list[Row]]]:
    """Blocks start at a row that holds only [name], and at a sheet, whose name says which block it is."""
    blocks: list[tuple[str, list[Row]]] = []
    sheet = None
    for row in rows:
        if row.sheet != sheet:
            sheet = row.sheet
            blocks.append((sheet.lower() if sheet.lower() in _BLOCKS else "matrix", []))
        if len(row.cells) == 1 and (heading := re.fullmatch(r"\[\s*(.*?)\s*\]", row.cells[0])):
            name = heading[1].lower()
            if name not in ("matrix", *_BLOCKS):
                raise unknown_name("block", heading[1], ["matrix", *_BLOCKS], row.place)
            blocks.append((name, []))
        elif not row.cells[0].startswith("#"):
            blocks[-1][1].append(row)
    return [(name, rows) for name, rows in blocks if rows]


def _by_heading(header: list[str], row: Row) -> dict[str, str]:
    """The filled cells after the first."""
    for i, cell in enumerate(row.cells[1:], 1):
        if cell and not (i < len(header) and header[i]):
            raise InputError(f"{row.place}: {cell[:40]!r} is in a column with no heading. Name the column.")
    if not row.cells[0]:
        raise InputError(f"{row.place}: the first cell is empty. Give the row a name.")
    return {key: cell for key, cell in zip(header[1:], row.cells[1:], strict=False) if cell}


def _add(table: dict[str, Any], name: str, entry: Any, row: Row) -> None:
    if name in table:
        raise InputError(f"{row.place}: {name} is given twice. Remove or rename one.")
    table[name] = entry


def _read_processes(rows: list[Row], content: dict[str, Any]) -> None:
    first = next((i for i, row in enumerate(rows) if any(map(_RATE.fullmatch, row.cells[1:]))), None)
    if first is None:
        raise InputError(
            f"{rows[0].place}: expected the matrix's heading: process, one column for each state, and rate. "
            f"Other tables start with their name in brackets, or have a sheet of that name: "
            f"{', '.join(_BLOCKS)}."
        )
    header = [
        "rate" if _RATE.fullmatch(cell) else "description" if cell.lower() == "description" else cell
        for cell in rows[first].cells
    ]
    columns: dict[str, None] = {}
    for name in filter(None, header[1:]):
        _add(columns, name, None, rows[first])
        if name not in ("rate", "description"):
            content.setdefault("states", {}).setdefault(name, {})
    for row in rows[first + 1 :]:
        cells = _by_heading(header, row)
        about = {"description": cells.pop("description")} if "description" in cells else {}
        table = {state: _expression(text, row) for state, text in cells.items()}
        if quantity := "rate" not in table and _COMPOSITION.fullmatch(row.cells[0]):
            _add(content.setdefault("composition", {}), quantity[1], table, row)
        elif "rate" in table:
            process = {"rate": table.pop("rate"), "stoichiometry": table, **about}
            _add(content.setdefault("processes", {}), row.cells[0], process, row)
        else:
            raise InputError(
                f"{row.place}: {row.cells[0]} has no rate. Fill it in. A row of contents is named as in "
                "'composition: COD', and another table starts with its name in brackets, as in [parameters]."
            )


def _read_block(block: str, rows: list[Row], content: dict[str, Any]) -> None:
    keys = _BLOCKS[block]
    header = ["name", *keys]
    if any(cell.lower() in keys for cell in rows[0].cells[1:2]):
        header = [cell.lower() for cell in rows[0].cells]
        for key in filter(None, header[1:]):
            if key not in keys:
                raise unknown_name("column", key, keys, rows[0].place)
        rows = rows[1:]
    table: dict[str, Any] = {}
    for row in rows:
        name, cells = row.cells[0], _by_heading(header, row)
        needed = [] if block == "states" else keys[: 1 + (block == "doses")]
        if missing := [key for key in needed if key not in cells]:
            raise InputError(f"{row.place}: {name} has no {missing[0]}. Fill it in.")
        if block == "model":
            if name not in _ABOUT:
                raise unknown_name("key", name, _ABOUT, row.place)
            value: Any = cells["value"]
            if name == "candidate":
                value = _json(value, row)
            _add(content, name, re.split(r"\s*,\s*", value) if name == "input_columns" else value, row)
        elif block == "doses":
            _add(table.setdefault(name, {}), cells["state"], _expression(cells["expression"], row), row)
        else:
            entry = _entry(cells, row)
            _add(table, name, entry if len(keys) > 1 else entry["expression"], row)
    in_matrix = {name.casefold(): name for name in content.get("states", ())} if block == "states" else {}
    for name in table:
        if (other := in_matrix.get(name.casefold(), name)) not in table:
            raise InputError(
                f"{rows[0].place}: the states have {name}, but the matrix has {other}. Spell them alike."
            )
    if table:
        content[block] = content.get(block, {}) | table


def _json(text: str, row: Row) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"{row.place}: this cell is no longer valid JSON. Edit it in a .toml file."
        ) from None


def _entry(cells: Mapping[str, str], row: Row) -> dict[str, Any]:
    entry: dict[str, Any] = dict(cells)
    for key, text in cells.items():
        if key in _NUMBERS:
            infinite = text.lower().lstrip("+-") == "inf"
            entry[key] = float(text) if infinite else _number(_expression(text, row), f"{row.place}, {key}")
        elif key in ("initial", "expression"):
            entry[key] = _expression(text, row)
        elif key == "fixed":
            if text.lower() not in _TRUTH:
                raise InputError(f"{row.place}: fixed is {text[:40]!r}. Write true or false.")
            entry[key] = _TRUTH[text.lower()]
    if prior := {key: entry.pop(key) for key in ("prior", "mean", "sd") if key in entry}:
        entry["prior"] = {"distribution" if key == "prior" else key: value for key, value in prior.items()}
    return entry


def _number(text: str, place: str) -> float:
    try:
        return float(text)
    except ValueError:
        if names_in(text):
            raise InputError(f"{place}: {text[:40]!r} is not a number. Write the number itself.") from None
        return float(parse(text, {}, place))


def _expression(text: str, row: Row) -> str:
    """A cell as an expression; a spreadsheet turns -1/Y into the formula =-1/Y."""
    if text.startswith("#"):
        raise InputError(
            f"{row.place}: the spreadsheet took an expression for a formula and saved {text[:20]}. "
            "Type it with a ' in front, or save the file as xlsx."
        )
    text = text.removeprefix("=").translate(_TYPOGRAPHY)
    return text.replace(",", ".") if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", text) else text


def _require_values(content: Mapping[str, Any], place: str) -> None:
    """Name all the missing parameters at once, for a bare matrix."""
    if "parameters" in content:
        return
    known = {
        name for block in ("states", "inputs", "definitions", "processes") for name in content.get(block, ())
    }
    texts = [
        text
        for p in content.get("processes", {}).values()
        for text in (p["rate"], *p["stoichiometry"].values())
    ]
    used = dict.fromkeys(name for text in texts for name in names_in(text))
    if missing := [name for name in used if name not in known and name not in CONSTANTS]:
        raise InputError(
            f"{place}: no values are given for {', '.join(missing[:40])}. Below the matrix, add a row "
            "[parameters], and then a row with the name and the value of each."
        )
