import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import extras, options, reading
from respirokit.cli.output import fresh_folder, printable, run
from respirokit.errors import InputError

if TYPE_CHECKING:
    from respirokit.parallel import Executor
    from respirokit.respirometry.analysis import Analysis
    from respirokit.results import Result

_BENCH = 'What you know at the bench (a quantity may have a unit, as in "2.1 g/L")'
_campaign_option = partial(typer.Option, rich_help_panel="Campaigns")
_vessel_option = partial(typer.Option, rich_help_panel="Several vessels in one file")


def _bench_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=_BENCH)


def analyse(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Logger exports, spreadsheets, or a folder of them."),
    ],
    dose: Annotated[
        list[str] | None, _bench_option("D...", "The dose in mg COD/L of the vessel: one, or one per pulse.")
    ] = None,
    substrate: Annotated[
        str, _bench_option("NAME", "cod, wastewater, or ammonium or nitrite (the dose is then in mg N/L).")
    ] = "cod",
    biomass: Annotated[
        str | None, _bench_option("X", "Active biomass in mg COD/L, before any sample.")
    ] = None,
    vss: Annotated[str | None, _bench_option("X", "Volatile solids in mg/L, for rates per gram.")] = None,
    sample_share: Annotated[
        str | None, _bench_option("SHARE", "The sample's part of the final volume, as in 0.2 or 20%.")
    ] = None,
    sample_cod: Annotated[str | None, _bench_option("COD", "The sample's own COD in mg/L.")] = None,
    nitrifying: Annotated[
        bool | None,
        typer.Option(
            "--nitrifying/--inhibited",
            help="Whether a sample's ammonium was nitrified.",
            show_default=False,
            rich_help_panel=_BENCH,
        ),
    ] = None,
    volume: Annotated[str | None, _bench_option("L", "The liquid, for a log in mg, mL or hPa.")] = None,
    headspace: Annotated[str | None, _bench_option("L", "The gas above it, for a log of pressure.")] = None,
    substrate_vs: Annotated[str | None, _bench_option("G", "Volatile solids in a methane bottle.")] = None,
    instrument: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="aerated, closed, on-off, cumulative or rate. Recognised if left out."
        ),
    ] = None,
    test: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="pulse, wastewater, nitrification, activity, growth, decay or demand. Usually recognised.",
        ),
    ] = None,
    blank: Annotated[
        list[str] | None, _vessel_option(metavar="COL,...", help="The vessels to subtract.")
    ] = None,
    vessels: Annotated[
        Path | None, _vessel_option(metavar="SHEET", help="A row for each vessel: its group and contents.")
    ] = None,
    vessel_column: Annotated[
        str | None, _vessel_option(metavar="COL", help="The column of labels, for vessels stacked in rows.")
    ] = None,
    models: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Library names or model files; auto stands for the test's own."),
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
        str | None, typer.Option(metavar="T", help="The DO probe's time constant. Estimated if left out.")
    ] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Hold a known parameter, such as kLa or Y_H."),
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
    table: reading.Table = None,
    temperature: reading.Temperature = None,
    salinity: reading.Salinity = None,
    pressure: reading.Pressure = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Recognise a respirometer's record, fit the models of its test, and give the answers with a report.

    Given a folder or a sample sheet, run a campaign: one table, trend plots and a report per record.
    """
    keywords: dict[str, Any] = options.reading_keywords(locals())
    unused = options.idle_workers(locals())
    amounts = {"biomass": biomass, "vss": vss, "sample_share": sample_share, "sample_cod": sample_cod}
    amounts |= {
        "volume": volume,
        "headspace": headspace,
        "substrate_vs": substrate_vs,
        "probe_tau": probe_tau,
    }
    keywords |= {name: options.quantity(text) for name, text in amounts.items() if text is not None}
    if samples and len(files) == 1 and os.path.isfile(files[0]) and _lists_vessels(samples):
        samples, vessels = None, samples
    keywords |= {
        "dose": options.quantities(dose) or None,
        "substrate": substrate,
        "nitrifying": nitrifying,
        "instrument": instrument,
        "test": test,
        "blank": options.names(blank),
        "vessels": vessels,
        "vessel_column": vessel_column,
        "models": options.names(models) or None,
        "noise": noise,
        "pulses": options.numbers(pulse, "--pulse") or None,
        "window": window,
        "joint": joint,
        "lag": lag,
        "drift": drift,
        "known": {name: options.quantity(text) for name, text in options.pairs(fix, "--fix").items()},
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
    unused += options.idle(
        {"design": design and not out}, "design", "it ends the report, which --json leaves out without --out"
    )
    run(work, as_json, out, overwrite, scheduler or workers, unused)


def _lists_vessels(sheet: Path) -> bool:
    """Whether a sample sheet has a row for each vessel of one file, not for each file."""
    from respirokit.campaigns.sample_sheet import read_samples
    from respirokit.respirometry.read.vessel_sheet import read_vessel_sheet

    def reads(reader: Callable[[Path], object]) -> bool:
        try:
            return bool(reader(sheet))
        except InputError:
            return False

    return not reads(read_samples) and reads(read_vessel_sheet)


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
