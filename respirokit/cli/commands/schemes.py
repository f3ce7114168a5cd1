from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options, reading
from respirokit.cli.commands.observe import Column, Hold, Measured
from respirokit.cli.output import run

if TYPE_CHECKING:
    from respirokit.results import Result


def _many(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def schemes(
    models: Annotated[
        list[str], typer.Argument(metavar="MODEL...", help="Candidate schemes: files or library names.")
    ],
    data: Annotated[list[str], _many("FILE", "On-line or off-line data, on one clock. Repeatable.")],
    measured: Measured = None,
    assume: Annotated[
        list[str] | None, _many("STATE=VALUE", "Take a state as measured and constant.")
    ] = None,
    estimate: Annotated[list[str] | None, _many("NAME", "Estimate this too, such as kLa.")] = None,
    fix: Annotated[list[str] | None, _many("NAME", "Hold a yield, or a state's initial value.")] = None,
    values: options.Set = None,
    sigma: Annotated[list[str] | None, _many("NAME=SD", "The known noise of a column.")] = None,
    hold: Hold = None,
    column: Column = None,
    seed: options.Seed = 0,
    time: reading.Time = None,
    time_unit: reading.TimeUnit = None,
    date_order: reading.DateOrder = None,
    clock: reading.Clock = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    table: reading.Table = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Estimate yields and rank reaction schemes, without knowing their kinetics."""
    keywords = options.reading_keywords(locals())

    def work() -> "Result":
        from respirokit.observers.schemes import validate_schemes

        return validate_schemes(
            models,
            data,
            measured=options.names(measured) or None,
            assume=options.assignments(assume, "--assume"),
            estimate=options.names(estimate),
            fix=options.names(fix),
            values=options.assignments(values),
            sigma=options.assignments(sigma, "--sigma"),
            hold=options.names(hold),
            seed=seed,
            columns=options.pairs(column, "--column"),
            **keywords,
        )

    run(work, as_json, out, overwrite)
