import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from respirokit.cli import options
from respirokit.cli.output import printable, run
from respirokit.errors import InputError

_CONTINUITY_FAILS = 1


def _names(text: str) -> Any:
    return typer.Option(metavar="A,B", help=text)


def models(
    model: Annotated[
        str | None, typer.Argument(help="A library name, a model file or a spreadsheet to show.")
    ] = None,
    values: options.Set = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check continuity alone, and exit with 1 if a process fails.")
    ] = False,
    invariants: Annotated[bool, typer.Option("--invariants", help="List the reaction invariants.")] = False,
    basis: Annotated[list[str] | None, _names("States to write the invariants in.")] = None,
    reduce: Annotated[list[str] | None, _names("Remove fast substrates and gases of low solubility.")] = None,
    measured: Annotated[list[str] | None, _names("For --reduce: gas flows that become inputs.")] = None,
    toml: Annotated[bool, typer.Option("--toml", help="Print the model's file, to copy and edit.")] = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model as .xlsx, .csv, .tsv or .toml.")
    ] = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List the library's models, or show, check, reduce or convert one."""
    from respirokit.model import petersen, spreadsheet
    from respirokit.model.model import LIBRARY, library_names, load_model

    views = {"--check": check, "--invariants": invariants or basis, "--toml": toml}
    asked = [name for name, given in views.items() if given]
    if len(asked) > 1 or (toml and (as_json or out)):
        other = asked[-2] if len(asked) > 1 else "--json" if as_json else "--out"
        raise InputError(f"{other} and {asked[-1]} do not go together. Give one at a time.")
    if measured and not reduce:
        raise InputError("--measured belongs to --reduce. Name the states to remove with --reduce.")
    if model is None:
        if asked or values or reduce or save:
            raise InputError("Name a model first, as in: respirokit models asm1 --check")
        run(petersen.models, as_json, out, overwrite)
        return

    loaded = load_model(model)
    if values:
        loaded = loaded.with_values(options.assignments(values))
    if reduce:
        from respirokit.model.reduction import reduce_order

        loaded = reduce_order(loaded, options.names(reduce), options.names(measured))
    if save:
        written = spreadsheet.write_model(loaded, save, overwrite=overwrite)
        print(f"Wrote {written}", file=sys.stderr if as_json or toml else sys.stdout)
        overwrite = overwrite and out is not None  # It has served its purpose.
    if toml:
        as_shipped = model in library_names() and not (values or reduce)
        text = (LIBRARY / f"{model}.toml").read_text("utf-8") if as_shipped else loaded.to_toml()
        print(printable(text), end="")
    elif check:
        from respirokit.model.continuity import continuity

        balances = continuity(loaded)
        run(lambda: balances, as_json, out, overwrite)
        raise typer.Exit(0 if balances.closed else _CONTINUITY_FAILS)
    elif asked:
        from respirokit.model.invariants import invariants as find

        run(lambda: find(loaded, options.names(basis)), as_json, out, overwrite)
    elif as_json or out or not save:
        run(loaded.petersen, as_json, out, overwrite)
