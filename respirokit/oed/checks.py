"""Refusing a design file that names what its models lack, or asks for what they cannot give."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from respirokit.errors import InputError, unknown_name
from respirokit.model.model import Model
from respirokit.oed.format import FOR_MODELS, DesignFile
from respirokit.oed.study import ANY, Study


def check_names(file: DesignFile, models: Sequence[Model], place: str) -> None:
    parameters = dict.fromkeys(name for model in models for name in model.parameters)
    for key in ("estimate", "interest", "nuisance", "spread"):
        for name in getattr(file, key) or ():
            if name not in parameters:
                raise unknown_name("parameter", name, parameters, f"{place}, {key}")
    for name, given in file.spread.items():
        if given.min is None or given.max is None or (given.fixed and given.min <= 0):
            raise InputError(
                f"{place}, spread.{name}: give a relative standard deviation, or a min and a max."
            )
    for model in models:
        equations = model.equations()
        for setup in (file, *file.earlier):
            for i, dose in enumerate(setup.doses, start=1):
                if dose.state not in (targets := dict.fromkeys([*model.states, *equations.doses])):
                    raise unknown_name(f"state of {model.name}", dose.state, targets, f"{place}, dose {i}")
            fed = [feed.input for feed in setup.feeds]
            for name in fed:
                if name not in model.inputs:
                    raise unknown_name(f"input of {model.name}", name, model.inputs, f"{place}, feeds")
                if fed.count(name) > 1 or name in setup.values:
                    raise InputError(f"{place}, feeds: {name} is set twice. Keep one.")
            for name in setup.outputs.among if setup.outputs else ():
                if name not in model.outputs:
                    raise unknown_name(f"output of {model.name}", name, model.outputs, f"{place}, outputs")
        for name in file.limits.trajectory:
            if name not in (known := dict.fromkeys([*model.outputs, *equations.scope])):
                raise unknown_name(f"quantity of {model.name}", name, known, f"{place}, limits.trajectory")
    bench = file.bench
    if bench.pipette and not all(bench.millilitres(dose) for dose in file.doses):
        raise InputError(
            f"{place}, bench: a pipette's step needs the volume and the stock's strength. Add them."
        )


def check_aims(study: Study) -> list[str]:
    """Returns the warnings."""
    file, place, candidates = study.file, study.place, study.candidates
    names = [candidate.name for candidate in candidates]
    for name in file.truth:
        if name not in (*names, ANY):
            raise unknown_name("model", name, [*names, ANY], f"{place}, truth")
    for name in file.interest:
        if not any(name in candidate.names for candidate in candidates):
            raise InputError(f"{place}, interest: {name} is not estimated. Add it to estimate.")
    for criterion in file.criterion:
        if criterion in FOR_MODELS and criterion != "inflection" and len(candidates) < 2:
            raise InputError(
                f'{place}: {criterion} tells models apart. Name them, as in models = ["a", "b"].'
            )
        if criterion not in FOR_MODELS and not any(study.aims(c, criterion) for c in candidates):
            raise InputError(f"{place}: no parameter is left to estimate. Name some in estimate.")
    if "inflection" in file.criterion and study.space.sampling.interval is None:
        raise InputError(f"{place}, sampling: inflection points need a whole curve. Give an interval.")
    if file.robust and not any(candidate.draws for candidate in candidates):
        raise InputError(
            f"{place}, robust: nothing says how uncertain the parameters are. Add spread = {{ K = 0.3 }} "
            "(relative standard deviations or ranges), an earlier experiment, or priors in the model."
        )
    return [*_about_spread(study), *_idle_keys(study)]


def _about_spread(study: Study) -> Iterator[str]:
    file = study.file
    needs_spread = [name for name in file.criterion if name in ("box-hill", "buzzi-ferraris")]
    if needs_spread and not any(c.earlier or c.spread for c in study.candidates):
        yield (
            f"With no earlier experiment and no spread, {needs_spread[0]} takes the parameters as known "
            "and so equals Hunter-Reiner up to a factor. The T criterion lets the rival adapt."
        )
    if file.spread and not (file.robust or needs_spread):
        yield 'spread has no effect on this design. Add robust = "mean" or "worst".'


def _idle_keys(study: Study) -> Iterator[str]:
    file, limits, bench = study.file, study.file.limits, study.file.bench
    undosed = not file.doses
    for key, is_idle, reason in (
        ("truth", file.truth and not study.discriminates, "no criterion tells models apart"),
        ("sequential", file.sequential and file.experiments == 1, "there is one experiment"),
        ("limits.total", limits.total and undosed, "it limits doses, and there are none"),
        ("limits.gap", limits.gap and undosed, "it parts doses. For samples, use sampling.gap"),
        ("limits.resolution", limits.resolution and undosed, "it rounds doses, and there are none"),
        ("bench.stock", bench.stock and not bench.volume, "amounts in mL need bench.volume too"),
    ):
        if is_idle:
            yield f"{key} has no effect on this design: {reason}."
    if study.discriminates and any(dose.time_sd for dose in file.doses):
        yield "time_sd counts for the parameters' precision. Models are compared at exact dose times."
