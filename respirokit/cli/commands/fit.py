from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import extras, options, reading
from respirokit.cli.output import run
from respirokit.errors import InputError
from respirokit.keywords import not_used

if TYPE_CHECKING:
    from respirokit.identify.problem import Problem
    from respirokit.model.model import Model
    from respirokit.results import Result


def _many(metavar: str, text: str, panel: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


_WHAT, _HOW, _DATA = "Parameters", "Estimation", "Data"
_ESTIMATORS = "ml, ols, wls, huber, least-absolute, student-t, determinant, errors-in-variables or map."
_METHODS = "trust-region, simplex, powell, differential-evolution, dual-annealing or basin-hopping."

_ALWAYS = "model values fix only free bounds workers scheduler as_json overwrite"
_SEARCH = "starts intervals seed"
_FITTING = f"{_SEARCH} estimator weight x_sigma method derive also"


def fit(
    context: typer.Context,
    model: Annotated[
        str, typer.Argument(help="A model file, a name from `respirokit models`, or a PEtab problem (.yaml).")
    ],
    data: Annotated[
        list[str] | None, typer.Argument(metavar="DATA...", help="One table per experiment; none for PEtab.")
    ] = None,
    evaluate: Annotated[bool, typer.Option("--evaluate", help="Only score the given values.")] = False,
    to_petab: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the problem as PEtab instead of fitting it.")
    ] = None,
    values: options.Set = None,
    fix: Annotated[list[str] | None, _many("NAME[=VALUE]", "Hold a parameter.", _WHAT)] = None,
    only: Annotated[list[str] | None, _many("A,B", "Estimate these, and hold all others.", _WHAT)] = None,
    free: Annotated[
        list[str] | None, _many("NAME", "Estimate a fixed parameter or an initial value.", _WHAT)
    ] = None,
    bounds: Annotated[
        list[str] | None, _many("NAME=LOW:HIGH", "Bounds; either may be left out.", _WHAT)
    ] = None,
    tie: Annotated[list[str] | None, _many("NAME=EXPR", "Make a parameter follow others.", _WHAT)] = None,
    per_experiment: Annotated[
        list[str] | None, _many("NAME", "Estimate it for each file, or each run in a file.", _WHAT)
    ] = None,
    derive: Annotated[
        list[str] | None, _many("NAME=EXPR", "Also report this, with its interval.", _WHAT)
    ] = None,
    noise: options.NoiseName = "auto",
    sigma: Annotated[list[str] | None, _many("[OUTPUT=]SD", "A known standard deviation.", _HOW)] = None,
    estimator: Annotated[str, _many("NAME", _ESTIMATORS, _HOW)] = "ml",
    weight: Annotated[list[str] | None, _many("OUTPUT=W", "For wls: an output's weight.", _HOW)] = None,
    x_sigma: Annotated[
        list[str] | None, _many("NAME=SD", "For errors-in-variables: of t or an input.", _HOW)
    ] = None,
    method: Annotated[str, _many("NAME", _METHODS, _HOW)] = "trust-region",
    starts: Annotated[int | None, _many("N", "Starts; by default up to 8, until three agree.", _HOW)] = None,
    intervals: Annotated[str, _many("KIND", "auto, profile or quadratic.", _HOW)] = "auto",
    column: Annotated[
        list[str] | None, _many("OUTPUT=COLUMN", "The column of an output or input.", _DATA)
    ] = None,
    group: Annotated[str | None, _many("COLUMN", "The labels that part a table into runs.", _DATA)] = None,
    inputs: Annotated[str | None, _many("FILE", "A table of time and the inputs that vary.", _DATA)] = None,
    doses: options.Doses = None,
    start: Annotated[float, _many("T", "When the initial values hold.", _DATA)] = 0.0,
    window: Annotated[tuple[float, float] | None, _many("FROM TO", "Fit only this span.", _DATA)] = None,
    validate: Annotated[list[str] | None, _many("FILE", "Score the fit on this table too.", _DATA)] = None,
    validate_after: Annotated[float | None, _many("T", "Fit up to this time, score the rest.", _DATA)] = None,
    also: extras.Also = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
    """Estimate a model's parameters from tables. Columns match its outputs and inputs by name."""
    arguments = locals()

    def petab() -> "Result":
        from respirokit.exchange.petab.problem import read_petab

        given, held = _given_and_held(values, fix)
        problem = read_petab(model)
        problem = problem.fixing(*problem.names) if only else problem
        problem = problem.estimating(*options.names(only), *options.names(free)).with_bounds(_bounds(bounds))
        problem = problem.with_values(given).fixing(*held)
        return problem.evaluate() if evaluate else problem.fit(starts=starts, intervals=intervals, seed=seed)

    def load(files: list[str]) -> "tuple[Problem, tuple[str, ...]]":
        from respirokit.identify.problem import Problem
        from respirokit.identify.tables import load_runs
        from respirokit.model.model import load_model
        from respirokit.simulate.inputs import read_inputs

        columns, keywords = options.pairs(column, "--column"), options.reading_keywords(arguments)
        # Runs in one file are kept apart only where something is estimated for each.
        loaded, by_file, notes = load_runs(
            load_model(model), [*files, *(validate or [])], columns, group or bool(per_experiment), **keywords
        )
        experiments = [e.replace(doses=options.doses(doses), start=start) for own in by_file for e in own]
        count = sum(map(len, by_file[: len(files)]))
        if inputs:
            signals = read_inputs(loaded, inputs)
            twice = [name for name in signals if any(name in e.inputs for e in experiments)]
            notes += tuple(f"{name} is in the data too, so {inputs} does not set it there." for name in twice)
            experiments = [e.replace(inputs={**signals, **e.inputs}) for e in experiments]
            notes += (*signals.warnings, *signals.gaps(start, max(e.times.max() for e in experiments)))
        followed = [
            name for name in _given_and_held(values, fix)[0] if any(name in e.inputs for e in experiments)
        ]
        notes += tuple(f"{name} is set, but follows its column instead." for name in followed)
        if start and not loaded.states:
            notes += (not_used("start", f"{loaded.name} has no states"),)
        if only:
            # --only may name the parameter that --free makes of an initial value.
            loaded = loaded.estimating(*options.names(free))
            loaded = loaded.fixing(*loaded.free).estimating(*options.names(only))
        problem = Problem(
            _adjusted(loaded, values, fix, free, bounds, tie),
            experiments[:count],
            noise=noise,
            sigma=_sigma(sigma),
            per_experiment=options.names(per_experiment),
            validation=experiments[count:],
        )
        problem = problem.within(*window) if window else problem
        return problem if validate_after is None else problem.split(validate_after), notes

    def work() -> "Result":
        from dataclasses import replace

        from respirokit.exchange import evaluation
        from respirokit.identify import fitting
        from respirokit.results import Bundle

        extras.check(also)
        problem, notes = load(data or [])
        if to_petab:
            from respirokit.exchange.petab.writing import write_petab

            written = write_petab(problem, to_petab, overwrite=overwrite)
            return replace(written, warnings=(*notes, *written.warnings))
        if evaluate:
            return evaluation.evaluate(problem, notes)
        found = fitting.fit(
            problem,
            estimator=estimator,
            method=method,
            starts=starts,
            intervals=intervals,
            weights=options.assignments(weight, "--weight") or None,
            x_sigma=options.assignments(x_sigma, "--x-sigma") or None,
            derive=options.pairs(derive, "--derive"),
            seed=seed,
        )
        found = replace(found, notes=(*notes, *found.notes))
        return Bundle(found, extras.compute(found, also, seed)) if also else found

    is_petab = model.lower().endswith((".yaml", ".yml"))
    if is_petab:
        others = set(context.params) - {*f"{_ALWAYS} {_SEARCH} evaluate out".split()}
        _refuse(context, " ".join(others), "a PEtab problem, whose tables give its data and its noise")
    elif not data:
        raise InputError(
            f"{model} needs data: respirokit fit MODEL DATA... Only a PEtab problem (.yaml) has its own."
        )
    if to_petab:
        _refuse(
            context, f"{_FITTING} evaluate out", "--to-petab, which writes the problem without fitting it"
        )
    if evaluate:
        _refuse(context, _FITTING.replace("seed", ""), "--evaluate, which fits nothing")
    replacing = overwrite and not (to_petab and not out)
    run(
        petab if is_petab else work,
        as_json,
        out,
        replacing,
        scheduler or workers,
        options.idle_workers(arguments),
    )


def _refuse(context: typer.Context, names: str, what: str) -> None:
    """An option that would have no effect is an error."""
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if parameter.name in names.split() and value not in (parameter.default, None, (), []):
            shown = "DATA" if parameter.name == "data" else parameter.opts[0]
            raise InputError(f"{shown} does not go with {what}. Leave it out.")


def _sigma(items: list[str] | None) -> float | dict[str, float] | None:
    if items and len(items) == 1 and "=" not in items[0]:
        return options.number(items[0], "--sigma")
    return options.assignments(items, "--sigma") or None


def _given_and_held(values: list[str] | None, fix: list[str] | None) -> tuple[dict[str, float], list[str]]:
    held = options.names(fix)
    given = options.assignments(values) | options.assignments([item for item in held if "=" in item], "--fix")
    return given, [item.partition("=")[0].strip() for item in held]


def _bounds(items: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    found = {}
    for name, text in options.pairs(items, "--bounds").items():
        if text.count(":") != 1:
            raise InputError(f"--bounds {name}={text}: expected LOW:HIGH, as in --bounds {name}=0:10.")
        low, high = (
            options.number(end, f"--bounds {name}") if end.strip() else None for end in text.split(":")
        )
        found[name] = (low, high)
    return found


def _adjusted(model: "Model", *lists: list[str] | None) -> "Model":
    values, fix, free, bounds, tie = lists
    given, held = _given_and_held(values, fix)
    model = model.estimating(*options.names(free))
    changes = {}
    for name, ends in _bounds(bounds).items():
        model.require_parameters([name])
        keys = {key: end for key, end in zip(("min", "max"), ends, strict=True) if end is not None}
        old = model.parameters[name]
        inside = min(max(old.value, keys.get("min", old.min)), keys.get("max", old.max))
        changes[name] = keys | {"value": given.get(name, inside)}
    model = model.with_parameters(changes).with_values(given)
    return model.fixing(*held).tying(options.pairs(tie, "--tie"))
