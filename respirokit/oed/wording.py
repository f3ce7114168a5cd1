"""A design in sentences and tables."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from respirokit.oed import protocol
from respirokit.oed.assessment import earlier_sd
from respirokit.oed.criteria import MEANINGS
from respirokit.oed.format import FOR_MODELS
from respirokit.oed.protocol import listed, percent
from respirokit.results import Grid, show

if TYPE_CHECKING:
    from respirokit.oed.result import Design

PLAIN = "the plain experiment"
_WORTH_MENTIONING = 1.02


def summary(design: Design) -> list[str | Grid]:
    study, gain = design._study, design.gain
    blocks: list[str | Grid] = [
        _headline(design),
        Grid(["step", "what to do"], list(enumerate(design.protocol, start=1)), "Protocol"),
    ]
    blocks += [_precision_grid(design, i) for i in range(len(study.candidates)) if study.aimed(i)]
    if len(design._pairs) > 1:
        rows = [
            [row["criterion"], row["model"], row["rival"], round(row["plain"], 9), row["value"]]
            for row in design._pairs
        ]
        blocks.append(Grid(["criterion", "model", "rival", "plain", "this design"], rows, "Pair by pair"))
    rows = [
        [name, MEANINGS[name], design._plain.values[name], value, _factor(gain[name])]
        for name, value in design._found.values.items()
    ]
    blocks.append(Grid(["criterion", "meaning", "plain", "this design", "gain"], rows))
    if design.equivalence is not None:
        bound = math.floor(1000 * design.equivalence.efficiency + 0.01) / 1000
        blocks.append(
            f"By the equivalence theorem, its efficiency is at least {percent(bound)} of that of the best "
            "spread of the same effort over any times."
        )
    if design.front:
        blocks.append(_front_grid(design))
    return [*blocks, _conditions(design)]


def _share(sd: float) -> str:
    return percent(sd) if math.isfinite(sd) else "not determined"


def _factor(gain: float) -> str:
    return "over 1e6" if gain >= 1e6 else show(gain, 3)


def _headline(design: Design) -> str:
    study, name = design._study, design._plain_name
    subject = "This design" if study.space.free or design.settings else "This experiment"
    clauses = [text for text in (_about_models(design), _about_precision(design)) if text]
    sentences = [f"{'It' if k else subject} {text}." for k, text in enumerate(clauses)]
    if study.counts_earlier:
        sentences.append("The figures count the earlier data, fitted together with the new.")
    elif study.candidates[0].earlier:
        sentences.append("The figures are for the new data alone.")
    gains = design.gain.values()
    if study.space.free and all(1 / _WORTH_MENTIONING < gain < _WORTH_MENTIONING for gain in gains):
        sentences.append(
            f"By the criterion {design.criterion}, no allowed design does much better than {name}."
        )
    return " ".join(sentences) or f"{subject} is {design.criterion}-optimal."


def _differs(design: Design) -> bool:
    return any(abs(gain - 1) > 1e-6 for gain in design.gain.values())


def _about_models(design: Design) -> str:
    study = design._study
    if not study.discriminates:
        return ""
    criterion = next(name for name in study.file.criterion if name in FOR_MODELS)
    names = [candidate.name for candidate in study.candidates]
    aim = f"tells apart {listed(names)}" if len(names) > 1 else f"shows the shape of {names[0]}"
    own = f"{aim} with a score of {show(design._found.values[criterion], 3)} ({MEANINGS[criterion]})"
    other = f", against {show(round(design._plain.values[criterion], 9), 3)} for {design._plain_name}"
    return own + other * _differs(design)


def _about_precision(design: Design) -> str:
    study, found, plain = design._study, design._found, design._plain
    i = next((i for i in range(len(study.candidates)) if study.aimed(i)), None)
    if i is None:
        return ""
    after, aimed = found.relative_sd(i), study.aimed(i)
    target = max(aimed, key=lambda name: after[name] if math.isfinite(after[name]) else 0)
    sd, plain_sd = after[target], plain.relative_sd(i)[target]
    if "c" in study.file.criterion:
        (value, sd), target = found.function(i), study.file.function or target
        sd, plain_sd = (x / abs(value) if value else math.inf for x in (sd, plain.function(i)[1]))
    elif len(aimed) > 1:
        target += ", the weakest parameter,"
    if not math.isfinite(sd):
        return ""
    other = "does not determine it"
    if math.isfinite(plain_sd):
        other = f"gives {percent(plain_sd)}, with {_factor((plain_sd / sd) ** 2)} times the variance"
    own = f"gives {target} a relative standard deviation of {percent(sd)}"
    return own + f"; {design._plain_name} {other}" * _differs(design)


def _precision_grid(design: Design, i: int) -> Grid:
    candidate = design._study.candidates[i]
    columns = {"plain": design._plain.relative_sd(i), "this design": design._found.relative_sd(i)}
    if candidate.earlier:
        both = {"plain": design._plain, "this design": design._found}
        columns = {"now": earlier_sd(candidate)}
        columns |= {f"{name} alone": one.relative_sd(i, alone=True) for name, one in both.items()}
        columns |= {f"now + {name}": one.relative_sd(i, alone=False) for name, one in both.items()}
    rows = [
        [
            name, value, candidate.model.parameters[name].unit,
            *("" if value == 0 or (key == "now" and name in candidate.nuisance) else _share(sds[name])
              for key, sds in columns.items()),
        ]
        for name, value in zip(candidate.names, candidate.values, strict=True)
    ]  # fmt: skip
    title = f"Predicted relative standard deviations in {candidate.name}"
    return Grid(["parameter", "value", "unit", *columns], rows, title)


def _front_grid(design: Design) -> Grid:
    names = list(design._study.file.criterion)
    best = {name: max(one._found.scores[name] for one in design.front) for name in names}
    rows = [
        [
            *(percent(math.exp(one._found.scores[name] - best[name])) for name in names),
            "; ".join(_choices(one)),
        ]
        for one in design.front
    ]
    return Grid([*(f"{name} efficiency" for name in names), "design"], rows, "Pareto front")


def _choices(design: Design) -> list[str]:
    found = []
    for experiment in design.experiments:
        found += [f"{name} = {show(x, 3)}" for name, x in experiment.values.items()]
        found += [f"{show(d.amount, 3)} at {show(d.time)}" for d in experiment.doses if d.amount]
        found += [
            f"{name} = {', '.join(show(x, 3) for x in s.values[:12])}"
            for name, s in experiment.inputs.items()
        ]
        if design._study.space.sampling.count:
            found.append("samples at " + ", ".join(dict.fromkeys(show(t, 3) for t in experiment.times)))
    return found


def _conditions(design: Design) -> str:
    study, unit = design._study, design._study.model.time_unit or ""
    noise = "; ".join(
        f"{name}: {study.noise[name].describe(unit)}" for name in design._found.plans[0].outputs
    )
    plain = design._plain.plans[0].template
    doses = [
        f"{protocol.describe_amount(study, d)} at {protocol.with_unit(d.time, unit)}"
        for d in plain.doses
        if not isinstance(d.time, str) and not isinstance(d.amount, str)
    ]
    parts = doses + [f"{name} = {show(x)}" for name, x in plain.values.items() if name in study.file.values]
    parts += [
        f"{name} = {show(float(signal.values[0]))}"
        for name, signal in plain.inputs.items()
        if name in study.file.values
    ]
    parts = [] if design.settings else parts
    if design._plain_name == PLAIN:
        parts += ["even feeding"] * bool(study.file.feeds)
        parts += ["evenly spaced samples"] * bool(study.space.sampling.count)
    texts = [f"Noise of {noise}."]
    if parts or design._plain_name != PLAIN:
        texts.append(f'"Plain" stands for {listed(parts) or design._plain_name}.')
    if study.file.limits.trajectory:
        ends = zip(study.file.limits.trajectory, *np.squeeze(design._found.extremes, 1), strict=True)
        for name, low, high in ends:
            state = study.model.states.get(name)
            meaning = f" ({state.description})" if state and state.description else ""
            texts.append(f"{name}{meaning} stays between {show(low, 3)} and {show(high, 3)}.")
    if study.file.robust:
        over = "geometric mean" if study.file.robust == "mean" else "worst"
        texts.append(
            f"The criterion is the {over} of {study.file.draws} draws of the parameters; the standard "
            "deviations are at their nominal values."
        )
    return " ".join(texts)
