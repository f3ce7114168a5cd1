from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options, reading
from respirokit.cli.output import run
from respirokit.errors import InputError, unknown_name

if TYPE_CHECKING:
    from respirokit.results import Result

_FURTHER = ("large-deviation", "morris", "sobol")


def _list(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def sensitivity(
    model: options.ModelArgument,
    data: Annotated[
        list[Path] | None, typer.Argument(help="Fit these files first, and analyse at the estimates.")
    ] = None,
    until: Annotated[float | None, typer.Option(help="Without data: the end of the experiment.")] = None,
    points: Annotated[
        int | None, typer.Option(min=1, max=1_000_000, help="Without data: the samples, 101 by default.")
    ] = None,
    dose: options.Doses = None,
    values: options.Set = None,
    parameters: Annotated[
        list[str] | None, _list("--parameters", "A,B", "What to vary. Default: all that are not fixed.")
    ] = None,
    outputs: Annotated[list[str] | None, _list("--outputs", "A,B", "The outputs or states to watch.")] = None,
    sigma: Annotated[
        list[str] | None, _list("--sigma", "SD|OUTPUT=SD", "The noise of a measurement. Repeatable.")
    ] = None,
    scale: Annotated[
        list[str] | None,
        _list("--scale", "NAME=SIZE", "The change that importance is for. Default: the value."),
    ] = None,
    limit: Annotated[float, typer.Option(help="The highest collinearity index of a subset.")] = 10.0,
    also: Annotated[
        list[str] | None, _list("--also", "NAME,...", f"Further methods: {', '.join(_FURTHER)}.")
    ] = None,
    ranges: Annotated[
        list[str] | None, _list("--range", "NAME=LOW:HIGH", "A range for morris and sobol. Repeatable.")
    ] = None,
    spread: Annotated[
        float | None, typer.Option(help="Further methods vary each value by this share each way.")
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Paths of morris; base samples of sobol.")] = None,
    time_unit: reading.TimeUnit = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Rank the parameters by their effect, and find those that can be estimated together."""
    unused = options.idle_workers(locals()) + options.idle(
        locals(), "points" * bool(data), "the data set the times"
    )
    further = options.names(also)
    for name in further:
        if name not in _FURTHER:
            raise unknown_name("method", name, _FURTHER, "--also")
    if (ranges or samples is not None) and not {"morris", "sobol"} & set(further):
        raise InputError(
            "--range and --samples belong to the global methods. Add --also morris or --also sobol."
        )
    if spread is not None and not further:
        raise InputError(f"--spread belongs to the further methods. Add --also with {', '.join(_FURTHER)}.")
    if bool(data) == (until is not None):
        raise InputError("Give either data files, or the length of an experiment with --until.")
    if until is not None and not 0 < until < float("inf"):
        raise InputError(f"--until must be a positive time, not {until:g}.")
    chosen: dict[str, Any] = {
        "parameters": options.names(parameters) or None,
        "outputs": options.names(outputs) or None,
    }
    noise, scales = _sigma(sigma), options.assignments(scale, "--scale")
    wide: dict[str, Any] = {"ranges": _ranges(ranges), "spread": spread, "seed": seed}
    wide |= {} if samples is None else {"samples": samples}

    def work() -> "Result":
        from dataclasses import replace

        import numpy as np

        from respirokit.data.experiment import Experiment
        from respirokit.identify import sensitivity as methods
        from respirokit.identify.fitting import fit
        from respirokit.identify.tables import load_experiments
        from respirokit.model.model import load_model
        from respirokit.results import Bundle

        loaded, doses = load_model(model), options.doses(dose)
        notes: tuple[str, ...] = ()
        subject: tuple[Any, Any]
        if data:
            loaded, experiments, read = load_experiments(loaded, data, time_unit=time_unit)
            dosed = [experiment.replace(doses=doses) for experiment in experiments]
            fitted = fit(loaded.with_values(options.assignments(values)), dosed, sigma=noise, seed=seed)
            subject, notes = (fitted, None), (*read, *fitted.warnings)
        else:
            assert until is not None
            loaded = loaded.in_time_unit(time_unit) if time_unit else loaded
            times = np.linspace(0, until, points or 101) if points != 1 else [until]
            subject = loaded.with_values(options.assignments(values)), Experiment(times, doses=doses)
        local = methods.sensitivity(
            *subject, sigma=None if data else noise, scales=scales, limit=limit, **chosen
        )
        extras: dict[str, Result] = {}
        for name in further:
            own = {"deviations": 0.5 if spread is None else spread} if name == "large-deviation" else wide
            key = name.replace("-", "_")
            extras[key] = getattr(methods, key)(*subject, **chosen, **own)
        return Bundle(replace(local, warnings=(*notes, *local.warnings)), extras)

    run(work, as_json, out, overwrite, scheduler or workers, unused)


def _sigma(items: list[str] | None) -> float | dict[str, float] | None:
    if items and len(items) == 1 and "=" not in items[0]:
        return options.number(items[0], "--sigma")
    return options.assignments(items, "--sigma") or None


def _ranges(items: list[str] | None) -> dict[str, tuple[float, float]]:
    found = {}
    for name, text in options.pairs(items, "--range").items():
        low, colon, high = text.partition(":")
        if not colon:
            raise InputError(f"--range {name}={text}: expected NAME=LOW:HIGH, as in --range K=0.1:2.")
        found[name] = options.number(low, f"--range {name}"), options.number(high, f"--range {name}")
    return found
