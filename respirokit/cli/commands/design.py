from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from respirokit.cli import options
from respirokit.cli.output import run
from respirokit.errors import InputError

if TYPE_CHECKING:
    from respirokit.identify.draws import Draws
    from respirokit.identify.fit import Fit
    from respirokit.oed import Design
    from respirokit.respirometry.respirogram import Respirogram
    from respirokit.results import Result


def _limit(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Limits, for a design straight from a saved result")


def _one_fit(result: "Result", path: Path, pulse: int | None) -> "Fit | Respirogram":
    from respirokit.identify.fit import Fit
    from respirokit.respirometry.analysis import Analysis

    if isinstance(result, Fit):
        return result
    if not isinstance(result, Analysis):
        raise InputError(f"{path}: holds no fit to design from. Give the result.json of analyse or fit.")
    respirograms = result.respirograms
    if (pulse or 1) > len(respirograms):
        titles = "; ".join(f"{i}: {r.title()}" for i, r in enumerate(respirograms, start=1))
        raise InputError(f"{path}: there is no pulse {pulse}. Choose one with --pulse N ({titles}).")
    if pulse is None and len(respirograms) > 1:
        # The largest pulse says most about the kinetics.
        return max(respirograms, key=lambda r: r.oxygen_used)
    return respirograms[(pulse or 1) - 1]


def _sampled(source: "Fit | Respirogram", seed: int) -> "Draws":
    from respirokit.identify.sampling import sample

    return sample(getattr(source, "fit", source), effective=400, seed=seed)  # type: ignore[arg-type]


def design(
    file: Annotated[
        Path, typer.Argument(help="A design file, or the result.json (or folder) of analyse, fit or design.")
    ],
    criterion: Annotated[str | None, typer.Option(help="In place of the design file's criterion.")] = None,
    after: Annotated[
        Path | None,
        typer.Option(metavar="RESULT", help="A saved fit or analysis that the design file builds on."),
    ] = None,
    pulse: Annotated[
        int | None, typer.Option(min=1, help="Which pulse of a saved analysis. Default: the largest.")
    ] = None,
    robust: Annotated[
        str | None, typer.Option(metavar="mean|worst", help="Design over the parameters' uncertainty.")
    ] = None,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Take that uncertainty from a sample of the fit's posterior.")
    ] = False,
    alone: Annotated[
        bool | None,
        typer.Option("--alone/--with-earlier", help="Whether the new record is fitted on its own."),
    ] = None,
    effort: Annotated[float | None, typer.Option(help="Scales how many designs are tried.")] = None,
    check: Annotated[
        int | None, typer.Option(metavar="N", min=10, help="Simulate and refit the design N times.")
    ] = None,
    total: Annotated[float | None, _limit("The most substrate, as a multiple of the earlier total.")] = None,
    share: Annotated[float | None, _limit("The largest share of a sample. Default: 0.6.")] = None,
    duration: Annotated[float | None, _limit("The longest, in the record's time unit.")] = None,
    doses: Annotated[int | None, _limit("The most doses. Default: 5.")] = None,
    gap: Annotated[float | None, _limit("The least time between two doses.")] = None,
    lowest_do: Annotated[float | None, _limit("In mg/L, where DO is modelled. Default: 2.")] = None,
    target: Annotated[str | None, _limit("The parameter or answer to tighten.")] = None,
    dose: Annotated[float | None, _limit("The earlier dose in mg COD/L, if analyse was not told.")] = None,
    volume: Annotated[float | None, _limit("The reactor's volume in L.")] = None,
    stock: Annotated[float | None, _limit("The stock's strength in mg COD/L.")] = None,
    pipette: Annotated[float | None, _limit("The pipette's step in mL.")] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Design the next experiment: for parameters, for the choice of a model, or for both."""

    def given(**keys: Any) -> dict[str, Any]:
        return {name: value for name, value in keys.items() if value is not None}

    def refuse(unfit: dict[str, Any], reason: str) -> None:
        if unfit:
            raise InputError(f"{file}: --{next(iter(unfit)).replace('_', '-')} {reason}.")

    def find() -> "Design":
        from respirokit.oed import Design, design

        keys = given(robust=robust, alone=alone, effort=effort)
        limits = given(total=total, share=share, duration=duration, doses=doses, gap=gap, lowest_do=lowest_do)
        limits |= given(target=target, dose=dose, volume=volume, stock=stock, pipette=pipette)
        of_fit = given(pulse=pulse, posterior=posterior or None)
        saved = file.is_dir() or file.suffix.lower() == ".json"
        if saved:
            refuse(given(criterion=criterion, after=after), "needs a design file: design FILE --after RESULT")
        else:
            refuse(limits, "is for a saved result. Write this limit into the design file")
            keys |= given(criterion=criterion)
            if after is None:
                refuse(of_fit, "needs an earlier result. Add --after RESULT")
                return design(file, seed=seed, **keys)
        from respirokit.respirometry.design.next_experiment import design_after, next_experiment
        from respirokit.respirometry.stored import load

        result = load(after or file)
        if saved and isinstance(result, Design):
            refuse(keys | limits | of_fit, "cannot change a saved design. Start from its design file or fit")
            return result
        source = _one_fit(result, after or file, pulse)
        keys |= {"posterior": _sampled(source, seed)} if posterior else {}
        if saved:
            found = next_experiment(source, seed=seed, **keys, **limits)
        else:
            found = design_after(source, file, seed=seed, **keys)
        if pulse is None and len(getattr(result, "respirograms", ())) > 1:
            return found._noting(f"Designed from the largest pulse ({source.title()}). See --pulse.")
        return found

    def work() -> "Result":
        from respirokit.results import Bundle

        found = find()
        return found if check is None else Bundle(found, {"monte_carlo": found.check(check, seed=seed)})

    run(work, as_json, out, overwrite, executor=scheduler or workers)
