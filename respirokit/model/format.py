"""The model file's tables and keys."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from respirokit.results import FORMAT
from respirokit.schema import Bound, Expression, Number, Section


class State(Section):
    shorthand = "initial"
    initial: Expression = "0"
    unit: str = ""
    description: str = ""
    # Another state, whose size also sets the scale of this one's integration error.
    scale_of: str = ""


class Prior(Section):
    """Normal, or lognormal with the given mean and sd of the parameter itself; cut off at its bounds."""

    shorthand = "distribution"
    distribution: Literal["uniform", "log-uniform", "normal", "lognormal"]
    mean: Number | None = None
    sd: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.distribution.endswith("uniform"):
            if self.mean is not None or self.sd is not None:
                raise ValueError(f"a {self.distribution} prior spans min to max and takes no mean or sd")
        elif self.mean is None or self.sd is None or self.sd <= 0:
            raise ValueError(f"a {self.distribution} prior needs a mean and a positive sd")
        elif self.distribution == "lognormal" and self.mean <= 0:
            raise ValueError("a lognormal prior needs a positive mean")
        return self


class Parameter(Section):
    shorthand = "value"
    value: Number
    min: Bound = -math.inf
    max: Bound = math.inf
    fixed: StrictBool = False
    unit: str = ""
    description: str = ""
    prior: Prior | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"min {self.min:g} is not below max {self.max:g}. To hold it, set fixed = true")
        if not self.min <= self.value <= self.max:
            raise ValueError(
                f"the value {self.value:g} is outside its bounds, {self.min:g} to {self.max:g}. "
                "Change the value or the bounds"
            )
        return self


class InputDefault(Section):
    shorthand = "value"
    value: Number
    unit: str = ""
    description: str = ""


class Process(Section):
    rate: Expression
    stoichiometry: dict[str, Expression]
    description: str = ""


class Output(Section):
    shorthand = "expression"
    expression: Expression
    unit: str = ""
    description: str = ""


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _with_roles(value: Any) -> Any:
    return value if isinstance(value, dict) else dict.fromkeys(_as_list(value), "always")


class Order(Section):
    """Parameters that can trade places. Each pair is swapped where `holds` is below zero."""

    holds: Expression
    swap: list[Annotated[list[str], Field(min_length=2, max_length=2)]]


class CandidateTable(Section):
    """What `analyse` needs to know of a model. docs/candidates.md explains each key."""

    tests: Annotated[
        dict[str, Literal["always", "on-evidence", "on-request"]], BeforeValidator(_with_roles)
    ] = {}
    form: str = ""
    note: str = ""
    answers: dict[str, Output] = {}
    derived: dict[str, Output] = {}
    derived_note: str = ""
    given: dict[str, Annotated[list[Expression], BeforeValidator(_as_list)]] = {}
    needs: list[str] = []
    requires: list[Expression] = []
    prefers: list[Expression] = []
    material: list[Expression] = []
    uncertain: dict[str, Annotated[Number, Field(gt=1)]] = {}
    per_day: list[str] = []
    of_sludge: list[str] = []
    biomass: Expression = ""
    endogenous: Expression = ""
    delay: str = ""
    grid: dict[str, Annotated[list[Number], Field(min_length=1)]] = {}
    start: dict[str, Expression] = {}
    other_way: dict[str, Expression] = {}
    contains: dict[str, dict[str, Expression]] = {}
    order: Order | None = None
    swaps_with_kLa: str = ""


class ModelFile(Section):
    format: int = FORMAT
    name: str = ""
    description: str = ""
    reference: str = ""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    states: dict[str, State] = {}
    parameters: dict[str, Parameter] = {}
    inputs: dict[str, InputDefault] = {}
    definitions: dict[str, Expression] = {}
    processes: dict[str, Process] = {}
    # Conserved quantity -> state -> how much of it one unit of the state holds.
    composition: dict[str, dict[str, Expression]] = {}
    derivatives: dict[str, Expression] = {}
    doses: dict[str, dict[str, Expression]] = {}
    outputs: dict[str, Output]
    # Warning -> an expression that must not fall below zero.
    checks: dict[str, Expression] = {}
    # The inputs in a table without a header, after time; "" skips a column.
    input_columns: list[str] = []
    # For `analyse`: parameter -> its value, from OUR_max, K, BOD, duration, dose and biomass.
    respirometry: dict[str, Expression] = {}
    candidate: CandidateTable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.format > FORMAT:
            raise ValueError(f"format {self.format} is newer than this respirokit reads. Upgrade respirokit")
        if not self.outputs:
            raise ValueError('[outputs] is empty. Name what is measured, as in y = "A * exp(-k * t)"')
        return self
