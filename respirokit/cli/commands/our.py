from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options, reading
from respirokit.cli.output import run

if TYPE_CHECKING:
    from respirokit.results import Result

_FROM_TAIL = "By default from the recovery of DO at the end."


def our(
    file: reading.DataFile,
    kla: Annotated[
        float | None,
        typer.Option(metavar="K", help=f"kLa, per unit of the file's time; 0 if closed. {_FROM_TAIL}"),
    ] = None,
    do_eq: Annotated[
        float | None,
        typer.Option(metavar="MG/L", help=f"DO at rest, or at saturation for the total uptake. {_FROM_TAIL}"),
    ] = None,
    response_time: Annotated[
        float | None, typer.Option(metavar="T", help="Longer is smoother and lags more.")
    ] = None,
    sigma: Annotated[
        float | None, typer.Option(metavar="SD", help="The noise of DO; by default from the data.")
    ] = None,
    correlation_time: Annotated[
        float | None, typer.Option(metavar="T", help="How long that noise persists, 0 if white; likewise.")
    ] = None,
    time: reading.Time = None,
    signal: reading.Signal = None,
    time_unit: reading.TimeUnit = None,
    unit: reading.Unit = None,
    date_order: reading.DateOrder = None,
    clock: reading.Clock = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    table: reading.Table = None,
    temperature: reading.Temperature = None,
    salinity: reading.Salinity = None,
    pressure: reading.Pressure = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Estimate the oxygen uptake rate from a DO signal, without a kinetic model."""
    keywords = options.reading_keywords(locals())

    def work() -> "Result":
        from respirokit.observers.oxygen import online_our

        noise: dict[str, Any] = {"sigma": sigma, "correlation_time": correlation_time}
        return online_our(file, kLa=kla, DO_eq=do_eq, response_time=response_time, **noise, **keywords)

    run(work, as_json, out, overwrite)
