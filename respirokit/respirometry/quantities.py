"""An Answer, and the answers that the field knows by name. Their units do not follow the logger's clock."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from respirokit.identify.intervals import DETERMINED, Estimate


class Quantity(NamedTuple):
    """One that is `of_sample` is given per litre of sample, where there is a sample."""

    unit: str
    meaning: str
    of_sample: bool = False


_RATE, _COD = "mg O2/(L h)", "mg COD/L"
QUANTITIES = {
    "BOD": Quantity("mg O2/L", "oxygen demand", True),
    "BOD5": Quantity("mg O2/L", "oxygen demand in five days", True),
    "OUR_max": Quantity(_RATE, "highest uptake rate, above the endogenous one"),
    "OUR_end": Quantity(_RATE, "endogenous uptake rate"),
    "OUR_phase": Quantity(_RATE, "total uptake rate in that phase"),
    "SOUR": Quantity("mg O2/(g VSS h)", "endogenous rate per gram of solids"),
    "SOUR_max": Quantity("mg O2/(g VSS h)", "highest total rate per gram of solids"),
    "SOUR_20": Quantity("mg O2/(g VSS h)", "SOUR brought to 20 °C"),
    "Y_H": Quantity("g COD/g COD", "yield of heterotrophs"),
    "mu_H": Quantity("1/d", "maximum growth rate"),
    "K_S": Quantity(_COD, "half-saturation for substrate"),
    "Y_STO": Quantity("g COD/g COD", "yield of storage"),
    "k_STO": Quantity("1/d", "maximum storage rate"),
    "S_S": Quantity(_COD, "readily biodegradable COD", True),
    "X_S": Quantity(_COD, "slowly biodegradable COD", True),
    "f_SS": Quantity("", "readily biodegradable share of the sample's COD"),
    "f_XS": Quantity("", "slowly biodegradable share of the sample's COD"),
    "k_h": Quantity("1/d", "hydrolysis constant"),
    "K_X": Quantity("g COD/g COD", "half-saturation of hydrolysis"),
    "S_NH": Quantity("mg N/L", "nitrogen that was nitrified", True),
    "r_NH": Quantity("mg N/(L h)", "maximum rate of ammonium oxidation"),
    "r_NO2": Quantity("mg N/(L h)", "maximum rate of nitrite oxidation"),
    "K_NH": Quantity("mg N/L", "half-saturation for ammonium"),
    "K_NO2": Quantity("mg N/L", "half-saturation for nitrite"),
    "X_H": Quantity(_COD, "active heterotrophs at the start"),
    "b_H": Quantity("1/d", "rate constant of endogenous respiration"),
    "k": Quantity("1/d", "first-order rate constant"),
    "t_lag": Quantity("d", "lag before the curve rises"),
    "BMP": Quantity("mL/g VS", "methane potential, as measured at the end"),
    "BMP_ultimate": Quantity("mL/g VS", "methane potential, extrapolated by the model"),
    "gas": Quantity("mL", "gas made by the end"),
}


@dataclass(frozen=True, repr=False)
class Answer(Estimate):
    """A lab's answer with its 95% interval, in the field's units. An infinite end is open.

    `rests_on` names the held values that it depends on. `blank_error` is the standard error that the mean
    of the blanks adds; replicates share it, so it does not average out among them.
    """

    meaning: str = ""
    rests_on: tuple[str, ...] = ()
    blank_error: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, shown: dict[str, Any]) -> "Answer":
        """JSON has null for what is infinite."""
        low, high = shown["interval"]
        fields: dict[str, Any] = {key: math.inf if value is None else value for key, value in shown.items()}
        fields["interval"] = (-math.inf if low is None else low, math.inf if high is None else high)
        fields["rests_on"] = tuple(shown["rests_on"])
        return cls(**fields)

    @property
    def remark(self) -> str:
        """For a table: what is wrong with it, and what it rests on."""
        rests = [f"rests on {', '.join(self.rests_on)}"] * bool(self.rests_on)
        return "; ".join([self.status] * (self.status != DETERMINED) + rests)
