from typing import TYPE_CHECKING, Annotated

import typer

from respirokit.cli import options, reading
from respirokit.cli.output import run

if TYPE_CHECKING:
    from respirokit.results import Result

_POINTS = 201


def simulate(
    model: options.ModelArgument,
    until: Annotated[
        float | None,
        typer.Option(metavar="T", help="The last time, in the model's time unit. With --inputs, their end."),
    ] = None,
    points: Annotated[
        int | None,
        typer.Option(min=2, max=10_000_000, help="How many times, from 0: 201, or as many as --inputs has."),
    ] = None,
    values: options.Set = None,
    doses: options.Doses = None,
    inputs: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A table of time and the inputs that vary, such as an influent."),
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="INPUT=COLUMN", help="The column of an input. Repeatable.")
    ] = None,
    hold: Annotated[
        bool,
        typer.Option("--hold", help="Hold each row of the table until the next, instead of joining them."),
    ] = False,
    warm_up: Annotated[
        float,
        typer.Option(metavar="T", help="First run this long at the default inputs, and start from there."),
    ] = 0.0,
    sensitivities: Annotated[
        bool, typer.Option("--sensitivities", help="Add the derivatives by every estimated parameter.")
    ] = False,
    rtol: Annotated[float, typer.Option(help="Relative tolerance of the integration.")] = 1e-8,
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
    """Simulate a model."""
    arguments = locals()

    def work() -> "Result":
        import numpy as np

        from respirokit.data.experiment import Experiment
        from respirokit.errors import InputError
        from respirokit.model.model import load_model
        from respirokit.simulate.simulator import simulate

        given = options.assignments(values)
        # Through the model, so that a value outside its bounds is refused.
        loaded, signals = load_model(model).with_values(given), None
        if inputs:
            from respirokit.simulate.inputs import read_inputs

            columns, keywords = options.pairs(column, "--column"), options.reading_keywords(arguments)
            signals = read_inputs(
                loaded, inputs, columns=columns, interpolation="step" if hold else "linear", **keywords
            )
        elif column or hold or time or time_unit:
            raise InputError("--column, --hold, --time and --time-unit describe a table. Add --inputs FILE.")
        last = signals.times[-1] if until is None and signals else until
        if last is None:
            raise InputError("Say how long to simulate, as in --until 10.")
        if not 0 < last < np.inf:
            raise InputError(f"--until {last:g}: the last time must be a positive number.")
        count = points or max(_POINTS, int(np.sum(signals.times < last)) + 1 if signals else 0)
        experiment = Experiment(np.linspace(0, last, count), doses=options.doses(doses))
        constant = {name: value for name, value in given.items() if name in loaded.inputs}
        return simulate(
            loaded,
            experiment,
            constant,
            inputs=signals,
            warm_up=warm_up,
            sensitivities=sensitivities,
            rtol=rtol,
        )

    reading_options = "date_order clock decimal encoding sheet skip table" * (not inputs)
    unused = options.idle(arguments, reading_options, "it describes the table of --inputs")
    run(work, as_json, out, overwrite, unused=unused)
