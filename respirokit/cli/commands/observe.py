from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options, reading
from respirokit.cli.output import printable, run
from respirokit.errors import InputError

if TYPE_CHECKING:
    from respirokit.results import Result


def _tuning(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Tuning")


_METHODS = "asymptotic, kalman, luenberger, adaptive, rates or least-squares."
_DATA = "Tables on one clock, on-line and off-line. With -, follow comma-separated lines on standard input."
Measured = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="What drives the observer; by default the frequent columns."),
]
Hold = Annotated[
    list[str] | None, typer.Option(metavar="INPUT", help="An input that changes in steps, not along lines.")
]
Column = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=COLUMN", help="The column of a quantity that has another name."),
]


def observe(
    model: options.ModelArgument,
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help=_DATA)],
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)] = "asymptotic",
    measured: Measured = None,
    estimate: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A parameter to estimate on line.")
    ] = None,
    values: options.Set = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Settle for what the measurements can give.")
    ] = False,
    per: Annotated[
        list[str] | None, typer.Option(metavar="PROCESS=STATE", help="For rates: per unit of a state.")
    ] = None,
    hold: Hold = None,
    column: Column = None,
    sigma: Annotated[
        list[str] | None, _tuning("[NAME=]SD", "A measurement's noise; by default from the data.")
    ] = None,
    correlation_time: Annotated[
        list[str] | None, _tuning("[NAME=]T", "How long that noise persists, 0 if white; likewise.")
    ] = None,
    initial_sd: Annotated[list[str] | None, _tuning("NAME=SD", "Of an initial value or a parameter.")] = None,
    process_noise: Annotated[
        list[str] | None, _tuning("NAME=SD", "For kalman: its drift in a unit of time.")
    ] = None,
    outlier_limit: Annotated[
        float | None, _tuning("N", "For kalman: cap a sample's pull at N deviations.")
    ] = None,
    response_time: Annotated[float | None, _tuning("T", "How fast the estimates follow.")] = None,
    poles: Annotated[list[str] | None, _tuning("P,P", "For luenberger: the error's eigenvalues.")] = None,
    damping: Annotated[float | None, _tuning("Z", "For rates: 0.71 by default, 1 for no overshoot.")] = None,
    memory: Annotated[float | None, _tuning("T", "The time over which old samples are forgotten.")] = None,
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
    """Estimate unmeasured states, reaction rates or parameters from on-line signals."""
    keywords, names, columns = (
        options.reading_keywords(locals()),
        options.names(measured),
        options.pairs(column, "--column"),
    )
    changes = options.assignments(values)
    given = {
        "parameters": options.names(estimate),
        "partial": partial or None,
        "per": options.pairs(per, "--per"),
        "hold": options.names(hold),
        "sigma": options.for_all_or_named(sigma, "--sigma"),
        "correlation_time": options.for_all_or_named(correlation_time, "--correlation-time"),
        "initial_sd": options.assignments(initial_sd, "--initial-sd"),
        "process_noise": options.assignments(process_noise, "--process-noise"),
        "outlier_limit": outlier_limit,
        "response_time": response_time,
        "poles": options.numbers(poles, "--poles"),
        "damping": damping,
        "memory": memory,
    }
    settings: dict[str, Any] = {key: value for key, value in given.items() if value not in (None, [], {})}

    def work() -> "Result":
        from respirokit.model.model import load_model
        from respirokit.observers import observing
        from respirokit.observers.signals import load_signals

        loaded, signals = load_signals(load_model(model), data, columns, **keywords)
        loaded = loaded.with_values(changes)
        return observing.observe_signals(loaded, signals, method, names or None, changes, **settings)

    if data != ["-"]:
        return run(work, as_json, out, overwrite)
    if as_json or out:
        raise InputError(
            "A stream is answered line by line, so it takes neither --json nor --out. Redirect the output."
        )
    import sys

    from respirokit.model.model import load_model
    from respirokit.observers.following import follow

    reason = "a stream is plain comma-separated numbers, with time first"
    unused = options.idle(keywords, " ".join(key for key in keywords if key != "time_unit"), reason)
    unused += options.idle({"overwrite": overwrite}, "overwrite", "a stream writes no files")
    for text in unused:
        print(f"Warning: {text}", file=sys.stderr)
    for line, is_warning in follow(
        load_model(model), sys.stdin, method, names, columns, changes, time_unit, **settings
    ):
        print(printable(line), file=sys.stderr if is_warning else sys.stdout, flush=True)
