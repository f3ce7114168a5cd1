"""What the innovations say about a model's kinetics, in words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from respirokit.observers.balances import listed
from respirokit.observers.sensor import SensorNoise
from respirokit.results import Array, show

# A right model gives a Bayes factor of 100 against itself in at most 1 of 100 records (Markov's inequality).
LOG10_DECISIVE = 2.0
# An error that would matter to an engineer. A parameter is `unseen` if the data could hide one this large.
NOTABLE_ERROR = 0.2


@dataclass(frozen=True, eq=False)
class KineticsCheck:
    """`evidence` is log10 of the Bayes factor of "some rates or parameters are off" over "the model is
    right", or None where the test could not be made, for the `reason` given. It is that of the worst
    `stretch` of time that was tested. `suspects` would each explain about the most, and errors in the
    `unseen` would not show. `disturbed` says that the reactor strays from the model, for whatever cause.
    """

    evidence: float | None = None
    stretch: tuple[float, float] | None = None
    suspects: tuple[str, ...] = ()
    unseen: tuple[str, ...] = ()
    disturbed: bool = True
    noise: Mapping[str, SensorNoise] = field(default_factory=dict)
    reason: str = ""
    best: Mapping[str, Array] = field(default_factory=dict)
    """If the reactor is not disturbed, every quantity's likeliest course in the first rows, and their t."""

    @property
    def contradicted(self) -> bool:
        return self.evidence is not None and self.evidence > LOG10_DECISIVE

    def warnings(self) -> list[str]:
        if not (self.contradicted and self.stretch):
            return []
        fix = (
            f"An error in {' or '.join(self.suspects)} would explain the most: correct it, or add --estimate "
            f"{self.suspects[0]}."
            if self.suspects
            else "No single parameter explains it: check the form of the rate laws."
        )
        odds = f"{10 ** (self.evidence or 0):,.0f}" if (self.evidence or 0) < 6 else "over a million"
        return [
            f"The kinetics do not fit the data: from t = {show(self.stretch[0])} to {show(self.stretch[1])} "
            f"the innovations follow the pattern of a wrong rate or yield, at odds of {odds} to 1. The "
            "observer still follows the measurements, but its other estimates are biased and their bands do "
            f"not hold. {fix} A wrong input, a sensor's offset or a dose looks the same. The asymptotic "
            "method needs no kinetics."
        ]

    def remarks(self) -> list[str]:
        if self.evidence is None:
            return [f"The kinetics were not tested: {self.reason}."]
        if self.contradicted:
            return ["The innovations contradict the model's kinetics."]
        texts = ["The innovations show no error in the kinetics."]
        if self.disturbed:
            texts.append("The reactor does stray from the model, in a way that passes for chance.")
        if self.unseen:
            texts.append(
                f"An error of {NOTABLE_ERROR:.0%} in {listed(self.unseen)} might not show in these "
                "measurements, and the bands leave it out."
            )
        return texts

    def to_dict(self) -> dict[str, Any]:
        keys = ("stretch", "suspects", "unseen", "disturbed", "reason")
        verdict = (
            "untested" if self.evidence is None else "contradicted" if self.contradicted else "consistent"
        )
        return {"verdict": verdict, "log10_odds": self.evidence, **{key: getattr(self, key) for key in keys}}
