"""The design file's tables and keys."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, model_validator

from respirokit.errors import unknown_name
from respirokit.identify.noise import Noise
from respirokit.results import FORMAT
from respirokit.schema import Number, Section

FOR_PARAMETERS = ("A", "modA", "D", "E", "modE", "Ds", "c")
FOR_MODELS = ("T", "hunter-reiner", "box-hill", "buzzi-ferraris", "inflection")
CRITERIA = (*FOR_PARAMETERS, *FOR_MODELS)

Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]


def _bare(name: str) -> str:
    letters = re.sub(r"[^a-z]", "", name.casefold()).replace("modified", "mod")
    return re.sub(r"(optimal(ity)?|(points?)?(reliability)?)$", "", letters, count=1)


def criterion_name(typed: str) -> str:
    """The criterion that a user means by "modified-A", "D-optimal" or "Box Hill"."""
    for name in CRITERIA:
        if _bare(name) == _bare(typed):
            return name
    raise unknown_name("criterion", typed, CRITERIA)


def _weighted_criteria(content: Any) -> Any:
    if isinstance(content, str):
        content = [content]
    if isinstance(content, list | tuple):
        content = dict.fromkeys(map(str, content), 1.0)
    if not isinstance(content, Mapping):
        raise ValueError('expected a name such as "D", or weights such as { D = 0.5, T = 0.5 }')
    return {criterion_name(str(name)): weight for name, weight in content.items()}


class Range(Section):
    """What the design may choose from, in multiples of `step` if that is given."""

    min: Number | None = None
    max: Number | None = None
    step: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}. Swap them")
        return self

    @property
    def fixed(self) -> bool:
        return self.min is not None and self.min == self.max


def _number_or_range(content: Any) -> Any:
    if isinstance(content, str | bool | list | tuple):
        raise ValueError(f"expected a number, or a range such as {{ min = 0, max = 25 }}, got {content!r}")
    return content if isinstance(content, Mapping | Range) else {"min": content, "max": content}


def _at_most(content: Any) -> Any:
    return content if isinstance(content, Mapping | Range) else {"max": content}


def _listed(content: Any) -> Any:
    return content if isinstance(content, list | tuple) or hasattr(content, "shape") else [content]


def _for_all_outputs(content: Any) -> Any:
    return content if isinstance(content, Mapping) else {"": content}


def _densest(end: str) -> BeforeValidator:
    """More samples never lose information, so of a range for their number or interval one end is best."""

    def pick(content: Any) -> Any:
        if isinstance(content, Mapping) and not (end in content and content.keys() <= {"min", "max"}):
            raise ValueError(f"expected a number, or a range with its {end}")
        return content[end] if isinstance(content, Mapping) else content

    return BeforeValidator(pick)


Quantity = Annotated[Range, BeforeValidator(_number_or_range)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class DoseEntry(Section):
    state: str
    amount: Quantity
    time: Quantity | None = None
    time_sd: NotNegative = 0.0
    stock: Positive | None = None


class Feed(Section):
    """An input held at one level in each of `steps` stretches, equal unless `switches` part them."""

    input: str
    level: Annotated[list[Quantity], BeforeValidator(_listed)] = Field(min_length=1, max_length=50)
    steps: StrictInt | None = Field(None, ge=1, le=50)
    switches: Annotated[list[Quantity], BeforeValidator(_listed)] | None = Field(None, max_length=49)
    total: Number | None = None

    @property
    def count(self) -> int:
        return self.steps or (len(self.level) if self.switches is None else len(self.switches) + 1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.level) not in (1, self.count):
            raise ValueError(f"{self.count} steps need one level for all, or one each")
        if self.switches is not None and len(self.switches) != self.count - 1:
            raise ValueError(f"{self.count} steps need {self.count - 1} switches")
        return self


class SamplingEntry(Section):
    interval: Annotated[Positive, _densest("min")] | None = None
    count: Annotated[StrictInt, Field(ge=1, le=200), _densest("max")] | None = None
    times: list[Number] | None = Field(None, min_length=1)
    min: Number | None = None
    max: Number | None = None
    gap: NotNegative = 0.0
    step: Positive | None = None
    weights: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(given is not None for given in (self.interval, self.count, self.times)) != 1:
            raise ValueError("give one of interval, count and times, as in { interval = 0.05 }")
        if self.count is None and (self.gap or self.step or self.weights):
            raise ValueError("gap, step and weights are for designed times. Give a count, or remove them")
        return self


class OutputChoice(Section):
    shorthand = "among"
    among: Names = Field(min_length=1)
    count: StrictInt | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.count or 0) > len(set(self.among)):
            raise ValueError(
                f"count is {self.count}, but there are only {len(set(self.among))} to choose from"
            )
        return self


class Limits(Section):
    total: Annotated[Range, BeforeValidator(_at_most)] | None = None
    gap: NotNegative = 0.0
    resolution: Positive | None = None
    trajectory: dict[str, Range] = {}


class Bench(Section):
    """The reactor in L, the stock's concentration, the pipette's step in mL, and what amount 1 adds."""

    volume: Positive | None = None
    stock: Positive | None = None
    pipette: Positive | None = None
    dose: Positive | None = None
    unit: str = ""

    def millilitres(self, dose: DoseEntry | None) -> float | None:
        """Of stock, for an amount of 1."""
        stock = (dose and dose.stock) or self.stock
        return 1000 * (self.dose or 1.0) * self.volume / stock if self.volume and stock else None


class Cost(Section):
    """The share of the criterion that each dose has to gain, and the whole range of the duration."""

    dose: Annotated[Number, Field(ge=0, le=1)] = 0.0
    duration: Annotated[Number, Field(ge=0, le=10)] = 0.005


class NoiseEntry(Section):
    tau: Positive | None = None
    period: Positive | None = None
    coherence: Positive | None = None
    white_share: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    proportional: StrictBool = False
    floor: NotNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tau and self.period:
            raise ValueError("give tau for AR(1) noise or period for an oscillation, not both")
        return self

    def build(self) -> Noise:
        share, floor = 1 - self.white_share, self.floor if self.proportional else None
        if self.period:
            coherence = self.coherence or 3 * self.period
            return Noise(wave_share=share, period=self.period, coherence=coherence, floor=floor)
        return Noise(ar1_share=share if self.tau else 0.0, tau=self.tau or 0.0, floor=floor)


class Setup(Section):
    """What is done in one experiment."""

    start: Number = 0.0
    duration: Quantity | None = None
    sampling: SamplingEntry | None = None
    values: dict[str, Quantity] = {}
    doses: list[DoseEntry] = Field([], max_length=50)
    feeds: list[Feed] = []
    outputs: OutputChoice | None = None


class ModelEntry(Section):
    shorthand = "model"
    model: Any
    values: dict[str, Number] = {}
    probability: Positive = 1.0


class DesignFile(Setup):
    format: int = FORMAT
    model: Any = None
    models: list[ModelEntry] = Field([], max_length=12)
    criterion: Annotated[dict[str, NotNegative], BeforeValidator(_weighted_criteria)] = {}
    estimate: Names | None = None
    interest: Names = []
    nuisance: Names = []
    function: str | None = None
    truth: Names = []
    sigma: Annotated[dict[str, Positive], BeforeValidator(_for_all_outputs)] = {}
    noise: Any = None
    limits: Limits = Limits.model_construct()
    bench: Bench = Bench.model_construct()
    cost: Cost = Cost.model_construct()
    earlier: list[Setup] = []
    alone: StrictBool = False
    robust: Literal["mean", "worst"] | None = None
    spread: dict[str, Quantity] = {}
    draws: StrictInt = Field(24, ge=2, le=2000)
    experiments: StrictInt = Field(1, ge=1, le=12)
    sequential: StrictBool = False
    pareto: StrictBool = False
    effort: Annotated[Number, Field(ge=0.05, le=100)] = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.format > FORMAT:
            raise ValueError(f"format {self.format} is newer than this respirokit reads. Upgrade respirokit")
        if self.model is not None and self.models:
            raise ValueError("give model or models, not both")
        if self.sampling is None:
            raise ValueError(
                "sampling is missing. Add sampling = { interval = 0.1 }, or { count = 5 } to design the times"
            )
        if self.criterion and not any(self.criterion.values()):
            raise ValueError("every weight in criterion is zero. Make one positive")
        if self.pareto and (len(self.criterion) != 2 or self.sequential):
            raise ValueError('pareto needs two criteria, as in criterion = ["D", "T"], and no sequential')
        if "Ds" in self.criterion and not self.interest:
            raise ValueError('Ds aims at some of the parameters. Name them, as in interest = ["K"]')
        if "c" in self.criterion and not (self.function or len(self.interest) == 1):
            raise ValueError('c aims at a function of the parameters. Give it, as in function = "V / K"')
        return self
