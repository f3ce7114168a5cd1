from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import extras, options, reading
from respirokit.cli.output import run
from respirokit.errors import InputError

if TYPE_CHECKING:
    from respirokit.results import Result


def _fitting(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Fitting steady states")


def steady(
    model: options.ModelArgument,
    values: options.Set = None,
    sensitivities: Annotated[
        bool, typer.Option("--sensitivities", help="Add the derivatives by the parameters and inputs.")
    ] = False,
    linearise: Annotated[
        bool, typer.Option("--linearise", help="Add the linear model around the first steady state.")
    ] = False,
    negative: Annotated[bool, typer.Option("--negative", help="Look among negative states too.")] = False,
    fit: Annotated[
        list[str] | None, _fitting("FILE", "A table with one steady state a row. Repeatable.")
    ] = None,
    estimate: Annotated[list[str] | None, _fitting("A,B", "Estimate these, and hold the rest.")] = None,
    fix: Annotated[list[str] | None, _fitting("NAME[=VALUE]", "Hold a parameter.")] = None,
    column: Annotated[list[str] | None, _fitting("NAME=COLUMN", "The column of an output or input.")] = None,
    noise: Annotated[str | None, _fitting("N", "white (the default) or proportional.")] = None,
    sigma: Annotated[list[str] | None, _fitting("OUTPUT=SD", "A known standard deviation.")] = None,
    derive: Annotated[list[str] | None, _fitting("NAME=EXPR", "Also report this, with its interval.")] = None,
    also: extras.Also = None,
    seed: options.Seed = 0,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    table: reading.Table = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find a model's steady states and their stability, or fit it to measured ones."""
    arguments = locals()
    misplaced: tuple[str, ...]
    if fit:
        misplaced, rule = (
            ("sensitivities", "linearise", "negative"),
            "does not go with --fit. Run it on its own",
        )
    else:
        misplaced = (
            "estimate",
            "fix",
            "column",
            "noise",
            "sigma",
            "derive",
            "also",
            "decimal",
            "encoding",
            "sheet",
            "skip",
            "table",
        )
        rule = "belongs to a fit. Add --fit FILE, or use --set for a value"
    for name in misplaced:
        if arguments[name]:
            raise InputError(f"--{name} {rule}.")

    def find() -> "Result":
        from respirokit.results import Bundle
        from respirokit.simulate.steady.equilibria import steady

        found = steady(
            model, options.assignments(values), sensitivities=sensitivities, negative=negative, seed=seed
        )
        return Bundle(found, {"linearisation": found[0].linearise()}) if linearise and found else found

    def fitted() -> "Result":
        from respirokit.identify.steady import fit_steady
        from respirokit.model.model import load_model
        from respirokit.results import Bundle

        extras.check(also)
        held, loaded = options.names(fix), load_model(model)
        given = options.assignments([item for item in held if "=" in item], "--fix")
        loaded = loaded.with_values(options.assignments(values) | given)
        if estimate:
            loaded = loaded.fixing(*loaded.free).estimating(*options.names(estimate))
        found = fit_steady(
            loaded.fixing(*(item.partition("=")[0].strip() for item in held)),
            fit or [],
            noise=noise or "white",
            columns=options.pairs(column, "--column"),
            reading=options.reading_keywords(arguments),
            sigma=options.assignments(sigma, "--sigma") or None,
            derive=options.pairs(derive, "--derive"),
            seed=seed,
        )
        return Bundle(found, extras.compute(found, also, seed)) if also else found

    run(fitted if fit else find, as_json, out, overwrite)
