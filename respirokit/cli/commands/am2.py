from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options, reading
from respirokit.cli.commands.observe import Column
from respirokit.cli.output import run
from respirokit.errors import InputError

if TYPE_CHECKING:
    from respirokit.results import Result


def _many(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def am2(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A row per steady state: D, S1_in, S2_in, S1, S2, q_M, ...")
    ],
    assume: Annotated[
        list[str] | None, _many("NAME=VALUE", "mu1_max (1.2) or alpha; nu; K_H, K_b, P_T.")
    ] = None,
    noise: Annotated[
        list[str] | None, _many("[NAME=]SHARE", "Relative noise, as in 0.02; by default from the residuals.")
    ] = None,
    dynamic: Annotated[
        list[str] | None, _many("FILE", "Then fit the model to this time series. Repeatable.")
    ] = None,
    fix: Annotated[list[str] | None, _many("NAME", "Hold a parameter in the dynamic fit.")] = None,
    column: Column = None,
    seed: options.Seed = 0,
    time: reading.Time = None,
    time_unit: reading.TimeUnit = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    table: reading.Table = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Identify the AM2 digester model from steady states, step by step."""
    unused = options.idle(locals(), "time time_unit date_order" * (not dynamic), "it applies to --dynamic")

    def work() -> "Result":
        from respirokit.identify.am2 import identify_am2
        from respirokit.results import Bundle

        if fix and not dynamic:
            raise InputError("--fix belongs to the dynamic fit. Add --dynamic FILE, or use --assume.")
        columns, text = options.pairs(column, "--column"), {"decimal": decimal, "encoding": encoding}
        found = identify_am2(
            file,
            assume=options.assignments(assume, "--assume"),
            noise=options.for_all_or_named(noise, "--noise"),
            columns=columns,
            seed=seed,
            sheet=sheet,
            skip=skip,
            table=table,
            **text,
        )
        if not dynamic:
            return found
        shared = {n: c for n, c in columns.items() if n in found.model.outputs or n in found.model.inputs}
        clock = {"time": time, "time_unit": time_unit, "date_order": date_order}
        fit = found.fit_dynamic(
            dynamic, fix=options.names(fix), columns=shared, reading=text | clock, seed=seed
        )
        return Bundle(found, {"dynamic_fit": fit})

    run(work, as_json, out, overwrite, unused=unused)
