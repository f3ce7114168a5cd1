"""The experiment to do after a fit, within limits taken from the one that was done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike, read_toml
from respirokit.identify.draws import Draws
from respirokit.identify.fit import Fit
from respirokit.keywords import not_used, suggesting
from respirokit.model.expressions import names_in
from respirokit.oed import Design, design
from respirokit.oed.format import FOR_MODELS, DesignFile
from respirokit.oed.measuring import require_time_course
from respirokit.oed.refusals import Indistinguishable, Unidentified
from respirokit.oed.resolving import earlier_or_model
from respirokit.respirometry.design.command import analyse_command
from respirokit.respirometry.design.limits import (
    LOWEST_DO,
    PLACE,
    RESTS_ON_A_MISFIT,
    WEIGHT_OF_TARGET,
    Allowance,
    setup_after,
    unused_limits,
    weakest,
    with_a_sample,
)
from respirokit.respirometry.design.next_test import next_test, takes_a_schedule
from respirokit.respirometry.fit.candidates import library_tables
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import show
from respirokit.schema import validate

# A design for the choice of a model refits the rivals at every point that it tries.
_EFFORT_FOR_PARAMETERS, _EFFORT_FOR_MODELS = 0.4, 0.15
_ROBUST_DRAWS = 12


@suggesting
def next_experiment(
    source: Respirogram | Fit,
    *,
    total: float | None = None,
    share: float | None = None,
    duration: float | None = None,
    doses: int | None = None,
    gap: float | None = None,
    lowest_do: float = LOWEST_DO,
    dose: float | None = None,
    volume: float | None = None,
    stock: float | None = None,
    pipette: float | None = None,
    target: str | None = None,
    alone: bool | None = None,
    robust: str | None = None,
    posterior: Draws | Mapping[str, ArrayLike] | None = None,
    effort: float | None = None,
    seed: int = 0,
) -> Design:
    """A design that tells the verdict's rivals apart, or else tightens the weakest kinetic parameter.

    After a pulse under constant aeration or in a table of rates, it is a schedule of doses. After any other
    test it is the sample share or the one dose, the duration and the aeration, which `settings` holds.

    total: the most substrate, as a multiple of what was given: 1 for a schedule, else 3.
    share: the largest share of a sample (0.6). duration: as before for a schedule, else at most twice that.
    doses, gap: the most doses (5), and the least time between two.
    lowest_do: in mg/L (2), where DO is modelled.
    dose: in mg COD/L, what the first earlier dose added, if the analysis was not told. With it, the reactor's
    `volume` (L) and the `stock` (mg COD/L), amounts are in mL, and in steps of `pipette` (mL).
    target: the parameter to tighten, even if there are rivals.
    alone: design for a fit of the new record on its own. That is the default after `analyse`, which fits
    one record at a time; after a Fit, the earlier data count by default.
    robust: "mean" or "worst", over the fit's uncertainty or over its `posterior`.
    effort: as in a design file. The default is a quick search; 1 is a thorough one.

    The sampling interval stays. Of a fit to a few samples without doses, their times are designed instead.
    """
    if not isinstance(source, Respirogram | Fit):
        raise InputError("next_experiment takes a Fit, or one of an analysis's respirograms.")
    dose = getattr(source, "dose", None) if dose is None else dose
    allowed = Allowance(total, duration, doses, gap, lowest_do, dose, volume, stock, pipette, share)
    of_a_schedule = (
        (doses or 1) > 1 or gap or robust or posterior is not None or alone is False or stock or pipette
    )
    if isinstance(source, Respirogram) and not takes_a_schedule(source, bool(of_a_schedule)):
        idle = [not_used("effort", "every choice for this test is tried")] * (effort is not None)
        single = next_test(source, allowed, target, seed)
        return single._noting(*idle, *unused_limits(allowed, source.fit, single))
    if share is not None:
        raise InputError("--share is for a test that was analysed with --sample-share, and has one sample.")
    alone = isinstance(source, Respirogram) if alone is None else alone
    options = {"alone": alone, "robust": robust, "posterior": posterior, "effort": effort, "seed": seed}
    planner = _Planner(source, allowed, {key: value for key, value in options.items() if value is not None})
    found = None if target or isinstance(source, Fit) else planner.for_rivals(source)
    found = found or planner.for_parameter(target)
    steps = () if isinstance(source, Fit) else _analysing(source, found)
    idle = list(unused_limits(allowed, source if isinstance(source, Fit) else source.fit, found))
    return replace(found._noting(*planner.notes, *idle), _closing_steps=steps)


class _Planner:
    def __init__(self, source: Respirogram | Fit, allowed: Allowance, options: Mapping[str, Any]) -> None:
        self.source, self.allowed, self.options = source, allowed, options
        self.notes: list[str] = []
        if isinstance(source, Fit):
            require_time_course(source)
            self.source, used = with_a_sample(source)
            if used:
                self.notes.append(
                    f"The sample is taken to be the initial {', '.join(used)}, which can also be added in "
                    "parts. For other freedoms, write a design file and use --after."
                )
        if isinstance(source, Respirogram) and not source.verdict.fits_data:
            self.notes.append(RESTS_ON_A_MISFIT.format(source.verdict.best))

    def _design(self, fits: list[Fit], aim: Mapping[str, Any]) -> Design:
        # An analysis had to guess its dose times. The protocol has the new ones noted.
        keys = setup_after(fits, self.allowed, rough=isinstance(self.source, Fit))
        keys["values"] = {name: x for name, x in keys["values"].items() if name not in aim["estimate"]}
        return design(place=PLACE, draws=_ROBUST_DRAWS, **keys, **{**aim, **self.options})

    def for_rivals(self, source: Respirogram) -> Design | None:
        if not source.verdict.rivals:
            return None
        names = [source.verdict.best, *source.verdict.rivals]
        fits = [source.fits[name] for name in names]
        # A model that another contains cannot be made to differ from it; it wins by its fewer parameters.
        tables = [
            (name, table) for name in names if (table := (source.candidates or library_tables()).get(name))
        ]
        inside = {name for name, table in tables for _, other in tables if table.form in other.contains}
        truths = [source.fits[name].model.name for name in names if name not in inside]
        aim = {"criterion": "T", "truth": truths, "effort": _EFFORT_FOR_MODELS}
        try:
            return self._design(fits, _unknowns(source, fits) | aim)
        except Indistinguishable:
            self.notes.append(
                f"No way of dosing this sample tells {names[0]} from {' or '.join(names[1:])}; that takes "
                "another sample or another measurement. This design tightens a parameter instead."
            )
            return None

    def for_parameter(self, target: str | None) -> Design:
        fit = self.source if isinstance(self.source, Fit) else self.source.fit
        keys = _unknowns(self.source, [fit])
        criterion = {"Ds": WEIGHT_OF_TARGET, "D": 1 - WEIGHT_OF_TARGET}
        while True:
            kinetic = [name for name in keys["estimate"] if name not in keys["nuisance"]]
            if not kinetic:
                raise InputError(f"{fit.model.name} has no parameter that another experiment could tighten.")
            if target is not None and target not in kinetic:
                raise unknown_name("estimated parameter", target, kinetic, "--target")
            aim = {"criterion": criterion, "interest": [target or weakest(fit, kinetic)]}
            try:
                return self._design([fit], keys | aim | {"effort": _EFFORT_FOR_PARAMETERS})
            except Unidentified as error:
                if not error.hold or target in error.blind:
                    raise
                keys = {key: [name for name in own if name not in error.hold] for key, own in keys.items()}
                self.notes.append(
                    f"No such experiment identifies {', '.join(error.blind)}. The design takes "
                    f"{', '.join(error.hold)} as known, and its figures hold only if that is so."
                )


def _analysing(entry: Respirogram, found: Design) -> tuple[str, ...]:
    """The predicted gain is that of one fit to all pulses, whose times and sizes are known."""
    doses, size = found.doses, found._study.file.bench.dose
    if found._study.counts_earlier:
        return ("Fit the new record and the earlier one together, as two experiments of one Problem.",)
    if len(doses) < 2:
        return ()
    times = " ".join(show(float(dose.time), 6) for dose in doses)
    sizes = " ".join(show(float(d.amount) * size) if size else f"D{k}" for k, d in enumerate(doses, start=1))
    lead = "Fit all pulses together, at the times that you noted" + (
        "" if size else " and with the doses in mg/L"
    )
    return (f"{lead}: {analyse_command(entry, '--joint --pulse', times, '--dose', sizes)}",)


def design_after(source: Respirogram | Fit, file: PathLike, *, seed: int = 0, **keys: Any) -> Design:
    """A design file on the fitted models of an earlier result, with its noise and its information."""
    content, fits = read_toml(file), [source] if isinstance(source, Fit) else list(source.fits.values())
    defaults: dict[str, Any] = {}
    given = validate(DesignFile, content | {k: v for k, v in keys.items() if k != "posterior"}, str(file))
    named = [entry.model for entry in given.models] or [given.model] * (given.model is not None)
    used = [earlier_or_model(model, fits, Path(file).parent, str(file)) for model in named] or [*fits]
    if isinstance(source, Respirogram) and not named:
        others = source.verdict.rivals or [name for name in source.fits if name != source.verdict.best]
        rivals = others if given.criterion.keys() & set(FOR_MODELS) - {"inflection"} else []
        used = defaults["models"] = [source.fits[name] for name in (source.verdict.best, *rivals)]
    defaults |= _unknowns(source, [fit for fit in used if isinstance(fit, Fit)])
    return design(
        file, after=fits, seed=seed, **({k: v for k, v in defaults.items() if k not in content} | keys)
    )


def _unknowns(source: Respirogram | Fit, fits: Sequence[Fit]) -> dict[str, Any]:
    """The times and sizes of the earlier doses may have been estimated, but those of new ones are known."""
    quantities = [q for e in fits[0].problem.experiments for d in e.doses for q in (d.time, d.amount)]
    of_doses = {name for q in quantities if isinstance(q, str) for name in names_in(q)}
    names = dict.fromkeys(p for fit in fits for own in fit.problem.columns for p in own if p not in of_doses)
    kinetic = names if isinstance(source, Fit) else {p for own in source.kinetic.values() for p in own}
    return {"estimate": list(names), "nuisance": [name for name in names if name not in kinetic]}
