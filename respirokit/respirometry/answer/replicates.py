"""The same answer from several vessels or pulses: its mean, its spread, and whether they agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, stdtrit

from respirokit.respirometry.quantities import Answer
from respirokit.results import show

_SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class Mean:
    """`sd` is that of the replicates. `interval` is for their mean, and includes the blanks' error."""

    value: float
    sd: float
    interval: tuple[float, float]
    unit: str
    n: int


@dataclass(frozen=True)
class Replicates:
    """The entries of one group, by their `members`' titles, and each answer that two or more give."""

    group: str
    members: tuple[str, ...]
    answers: Mapping[str, Mean]

    def to_dict(self) -> dict[str, Any]:
        answers = {name: vars(mean) for name, mean in self.answers.items()}
        return {"group": self.group, "members": self.members, "answers": answers}


def summarise(group: str, members: Mapping[str, Mapping[str, Answer]]) -> Replicates:
    means = {}
    for name in dict.fromkeys(name for answers in members.values() for name in answers):
        own = [answers[name] for answers in members.values() if name in answers]
        # A rate constant of one model is not that of another.
        if len(own) > 1 and len({answer.meaning for answer in own}) == 1 and not all(map(_is_open, own)):
            means[name] = _mean(own)
    return Replicates(group, tuple(members), means)


def _is_open(answer: Answer) -> bool:
    return math.isinf(answer.interval[1] - answer.interval[0])


def _mean(answers: Sequence[Answer]) -> Mean:
    values, count = np.array([answer.value for answer in answers]), len(answers)
    mean, sd = float(values.mean()), float(values.std(ddof=1))
    error = math.hypot(sd / math.sqrt(count), float(np.mean([answer.blank_error for answer in answers])))
    reach = math.inf if any(map(_is_open, answers)) else float(stdtrit(count - 1, 0.975)) * error
    return Mean(mean, sd, (mean - reach, mean + reach), answers[0].unit, count)


def about_yields(doses: Sequence[float], yields: Sequence[Answer], name: str) -> tuple[str, bool]:
    """A sentence on the yields of one sludge's pulses, and whether they agree (Cochran's Q test)."""
    values, weights = (
        np.array([y.value for y in yields]),
        np.array([max(y.stderr, 1e-9) ** -2 for y in yields]),
    )
    mean = float(weights @ values / weights.sum())
    if chdtrc(len(yields) - 1, float(weights @ (values - mean) ** 2)) > _SIGNIFICANCE:
        reach = 1.96 / math.sqrt(weights.sum())
        interval = f"{mean - reach:.3f} to {mean + reach:.3f}"
        return f"The {len(yields)} pulses agree on {name} = {mean:.3f} (95%: {interval}).", True
    listed = ", ".join(
        f"{y.value:.3f} at {show(dose)}"
        for dose, y in sorted(zip(doses, yields, strict=True), key=lambda pair: pair[0])
    )
    trend = np.corrcoef(np.log(doses), values)[0, 1] if len(set(doses)) > 2 else 0.0
    cause = (
        "It follows the size of the dose, as when a part is stored or a small pulse's tail is lost"
        if abs(trend) > 0.8
        else "It does not follow the size of the dose, so the dosing or the baseline varied"
    )
    return (
        f"{name} differs between the pulses by more than its intervals allow ({listed} mg/L). {cause}. "
        f"Take {values.mean():.3f} with a standard deviation of {values.std(ddof=1):.3f}."
    ), False
