import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import extras, options, reading
from respirokit.cli.output import fresh_folder, printable, run

if TYPE_CHECKING:
    from respirokit.parallel import Executor
    from respirokit.respirometry.analysis import Analysis
    from respirokit.results import Result

_campaign_option = partial(typer.Option, rich_help_panel="Campaigns")


def analyse(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Logger exports, spreadsheets, or a folder of them."),
    ],
    dose: Annotated[
        list[str] | None, typer.Option(metavar="D...", help="The dose in mg COD/L: one, or one per pulse.")
    ] = None,
    biomass: Annotated[float | None, typer.Option(metavar="X", help="Active biomass in mg COD/L.")] = None,
    substrate: Annotated[str, typer.Option(help="cod, or ammonium (the dose is then in mg N/L).")] = "cod",
    models: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Library names or model files; by default the four of the book."),
    ] = None,
    noise: options.NoiseName = "auto",
    pulse: Annotated[
        list[str] | None, typer.Option(metavar="T...", help="The dose times, instead of finding them.")
    ] = None,
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="FROM TO", help="Use only this span of the record.")
    ] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="Fit a file's pulses together, sharing kinetics.")
    ] = False,
    lag: Annotated[
        bool | None,
        typer.Option("--lag/--no-lag", help="Force the start-up lag on or off.", show_default=False),
    ] = None,
    drift: Annotated[
        bool | None,
        typer.Option(
            "--drift/--no-drift", help="Force a linear drift of the baseline on or off.", show_default=False
        ),
    ] = None,
    probe_tau: Annotated[
        float | None, typer.Option(metavar="T", help="The DO probe's time constant.")
    ] = None,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a known parameter, such as kLa.")
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Fit only the two a priori front-runners.")] = False,
    design: Annotated[
        bool | None,
        typer.Option(
            help="End the report with the next experiment. On, except in campaigns.", show_default=False
        ),
    ] = None,
    also: extras.Also = None,
    seed: options.Seed = 0,
    samples: Annotated[
        Path | None,
        _campaign_option(
            metavar="SHEET", help="Doses and biomass by file; by default the folder's samples.csv."
        ),
    ] = None,
    pattern: Annotated[
        str | None, _campaign_option(metavar="GLOB", help='Which files are records, as in "run*.csv".')
    ] = None,
    recursive: Annotated[bool, _campaign_option("--recursive", help="Include subfolders.")] = False,
    reports: Annotated[bool, _campaign_option(help="Write a report for each record.")] = True,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    time: reading.Time = None,
    signal: reading.Signal = None,
    time_unit: reading.TimeUnit = None,
    unit: reading.Unit = None,
    kind: reading.Kind = None,
    date_order: reading.DateOrder = None,
    clock: reading.Clock = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    temperature: reading.Temperature = None,
    salinity: reading.Salinity = None,
    pressure: reading.Pressure = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the candidate models to each pulse of a respirogram, choose one, and write a report.

    Given a folder or a sample sheet, run a campaign: one table, trend plots and a report per record.
    """
    from respirokit.respirometry.fit.candidates import BOOK_MODELS

    keywords: dict[str, Any] = options.reading_keywords(locals())
    keywords |= {
        "dose": options.numbers(dose, "--dose") or None,
        "biomass": biomass,
        "substrate": substrate,
        "models": options.names(models) or BOOK_MODELS,
        "noise": noise,
        "pulses": options.numbers(pulse, "--pulse") or None,
        "window": window,
        "joint": joint,
        "lag": lag,
        "drift": drift,
        "probe_tau": probe_tau,
        "known": options.assignments(fix, "--fix"),
        "fast": fast,
        "seed": seed,
    }
    keywords |= {} if design is None else {"recommend": design}
    extras.check(also)
    extend = partial(_extended, options.names(also), seed) if also else None
    if samples or pattern or recursive or not reports or any(map(os.path.isdir, files)):
        keywords |= {"samples": samples, "pattern": pattern, "recursive": recursive, "reports": reports}
        _campaign(files, keywords | {"extend": extend}, as_json, out, overwrite, scheduler or workers)
        return

    def work() -> "Result":
        from respirokit.respirometry.analysis import analyse

        analysis = analyse(files, **keywords)
        return extend(analysis) if extend else analysis

    out = out or (None if as_json else fresh_folder(Path(files[0]).stem, overwrite))
    run(work, as_json, out, overwrite, executor=scheduler or workers)


def _extended(also: list[str], seed: int, analysis: "Analysis") -> "Analysis":
    from dataclasses import replace

    extended = (
        replace(r, extras={**r.extras, **extras.compute(r.fit, also, seed)}) for r in analysis.respirograms
    )
    return replace(analysis, respirograms=tuple(extended))


def _campaign(
    files: list[str],
    keywords: dict[str, Any],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    executor: "Executor",
) -> None:
    from respirokit.campaigns.folder import usual_folder
    from respirokit.campaigns.inventory import common_folder
    from respirokit.campaigns.running import campaign

    out = out or (None if as_json else usual_folder(common_folder(list(map(Path, files))), overwrite))
    try:
        run(lambda: campaign(files, out=out, overwrite=overwrite, **keywords), as_json, executor=executor)
    except KeyboardInterrupt:
        if out:
            print("Stopped. The same command goes on from here.", file=sys.stderr)
        raise
    if out:
        written = (
            f"Wrote {out / 'report.html'}, with table.csv, table.xlsx, trends.png and result.json beside it"
        )
        print(printable(written), file=sys.stderr if as_json else sys.stdout)
