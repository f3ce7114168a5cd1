"""What a lab test has to say, and the clues by which it knows its records."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from respirokit.errors import InputError
from respirokit.identify.fit import Fit
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.features import Features
from respirokit.respirometry.curves.pulses import Onset, Window, at_opening, windows
from respirokit.respirometry.curves.rates import Rates
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.instruments import Instrument
from respirokit.respirometry.quantities import Answer
from respirokit.respirometry.read.trace import FEWEST_SAMPLES, Trace
from respirokit.results import Array

TESTS: dict[str, LabTest] = {}
# EPA method 1683: the rate changes by these factors for each degree above and below 20 °C, from 10 to 30.
_THETA_WARM, _THETA_COLD = 1.05, 1.07


@dataclass(frozen=True)
class Finding:
    """Why a record is of a test. Unless it is `settled`, a model of a pulse may still fit better."""

    reason: str
    settled: bool = True


@dataclass(frozen=True, eq=False)
class Clues:
    """A record on its instrument. Each clue is worked out when a test first asks for it."""

    trace: Trace
    instrument: Instrument
    bench: Bench
    given: Sequence[Onset] = ()

    @cached_property
    def rates(self) -> Rates:
        return self.instrument.rates(self.trace)

    def found_onsets(self) -> list[Onset]:
        """Raises InputError where there is no dose to be seen."""
        return list(self.given or self.instrument.onsets(self.trace, self.bench))

    @cached_property
    def onsets(self) -> list[Onset]:
        try:
            return self.found_onsets()
        except InputError:
            return []

    @cached_property
    def pulse(self) -> Features | None:
        """The outline of the uptake after the first dose."""
        try:
            first = windows(self.trace, self.onsets, False)[0] if self.onsets else None
        except InputError:
            return None
        if first is None:
            return None
        stretch = Stretch(self.trace, first, self.bench)
        stretch.terms.add("OUR_end")
        return self.instrument.outlines(stretch)[0]


class LabTest(ABC):
    """A subclass with a `name` is a test. Those of a lower `rank` are asked first whether a record is theirs.

    A `slow` test lasts days, begins with the record, and counts all uptake as its own. A `phased` one has a
    constant rate in each phase. `literature` gives values to answers whose model does not have them.
    The next experiment is designed for the answer `aim`, or else for the weakest parameter.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    answers: ClassVar[tuple[str, ...]]
    aim: ClassVar[str] = ""
    rank: ClassVar[int] = 50
    slow: ClassVar[bool] = False
    phased: ClassVar[bool] = False
    dilutes: ClassVar[bool] = False
    fewest_rows: ClassVar[int] = FEWEST_SAMPLES
    literature: ClassVar[Mapping[str, float]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TESTS[cls.name] = cls()

    @abstractmethod
    def recognise(self, clues: Clues) -> Finding | None:
        """Raises InputError, naming the option to give, where the record leaves it open."""

    def onsets(self, clues: Clues) -> list[Onset]:
        return [at_opening(clues.trace)] if self.slow and not clues.given else clues.found_onsets()

    def beyond_noise(self, clues: Clues) -> bool:
        """False if slow noise could have given the doses that were found."""
        if self.slow or self.phased or clues.given or not clues.onsets:
            return True
        return clues.instrument.beyond_noise(clues.trace, clues.onsets)

    def windows(self, clues: Clues, joint: bool) -> list[Window]:
        """One for each entry of the result."""
        return windows(clues.trace, self.onsets(clues), joint or self.slow)

    def counts_dose(self, bench: Bench) -> bool:
        """Whether the dose is COD that is all used up, so that it gives a yield."""
        return False

    def dosed(self, bench: Bench) -> dict[str, float]:
        """The answers that the dose foretells, per litre of the vessel."""
        return {}

    def suits(self, answers: Collection[str], bench: Bench) -> bool:
        """Whether a library model of this test, with these answers, is a candidate for this substrate."""
        return True

    def trusts(self, answers: Collection[str], bench: Bench) -> bool:
        """Whether such a model may be chosen. If not, it is fitted beside the others, for comparison."""
        return True

    def expressions(self, own: Mapping[str, str], stretch: Stretch, fit: Fit) -> dict[str, str]:
        """The model's `own` answers and the test's."""
        found = (
            {"OUR_end": "OUR_end"} if "OUR_end" in fit.model.values and stretch.trace.kind != "our-ex" else {}
        ) | dict(own)
        if "OUR_end" in found and stretch.bench.vss:
            found["SOUR"] = "1000 * OUR_end / vss"
            celsius = stretch.bench.temperature
            if celsius is not None and 10 <= celsius <= 30:
                found["SOUR_20"] = (
                    f"SOUR * {(_THETA_WARM if celsius > 20 else _THETA_COLD) ** (20 - celsius)!r}"
                )
        return found

    def readings(self, stretch: Stretch, fits_data: bool) -> dict[str, Array]:
        """Answers that need no model, each as weights on the stretch's values."""
        return {}

    def cautions(self, stretch: Stretch, answers: Mapping[str, Answer]) -> Iterator[str]:
        return iter(())


def time_above(features: Features, share: float) -> float:
    """How long the uptake stays above this share of its peak."""
    return float(np.sum(np.gradient(features.time)[features.our > share * features.peak]))
