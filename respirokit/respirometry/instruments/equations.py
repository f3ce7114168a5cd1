"""The equations that an instrument adds to a kinetic model."""

from collections.abc import Collection
from typing import Any

from respirokit.errors import InputError
from respirokit.model.expressions import names_in
from respirokit.model.model import Model

DOSE, SHARE = "sample", "sample_share"
# States and definitions of the measurement. The underscores keep them apart from a user's names.
UPTAKE, DOSED, OXYGEN, BIOMASS = "OUR_ex_", "dosed_", "DO_", "relative_biomass_"
_LAST_DOSE, _ACTIVITY, _PROBE = "last_dose_", "activity_", "probe_"


def uptake_output(model: Model) -> str:
    for name in ("OUR_ex", "OUR"):
        if name in model.outputs:
            return name
    raise InputError(
        f"{model.source}: a candidate for a respirogram needs an output named OUR. Add it to [outputs]."
    )


class Measurement:
    """A kinetic model's content while an instrument writes itself into it. UPTAKE is the exogenous rate.

    Terms: "lag", a start-up lag; "OUR_end", an endogenous rate; "drift" and "step" of the baseline;
    "steady", an endogenous rate that does not follow the biomass; "probe", a probe's lag to estimate;
    "drop" of DO as a sample comes in; "air" that is switched, and "warming", a drift of its saturation;
    "DO_0" and "used_0", a start that is not the usual one.
    """

    def __init__(
        self, model: Model, terms: Collection[str], probe_tau: float | None, sample_share: float | None
    ) -> None:
        if not model.states:
            uptake_output(model)
            raise InputError(
                f"{model.source}: a candidate for a respirogram needs states. Use `fit` for a formula."
            )
        self.model, self.terms, self.probe_tau, self.sample_share = model, terms, probe_tau, sample_share
        self.per, self.content = model.time_unit or "time", model.to_dict()
        for table in ("states", "parameters", "definitions", "derivatives", "processes", "doses"):
            self.content.setdefault(table, {})
        for unused in ("respirometry", "candidate", "composition"):
            self.content.pop(unused, None)
        self.grows = bool(model.candidate and model.candidate.biomass)
        self._add_uptake()
        if "lag" in terms:
            self.parameter("tau", 0.5, self.per, "start-up lag", min=0)
        if sample_share:
            self.parameter(SHARE, sample_share, "", "sample's part of the volume", fixed=True)
        if model.candidate and self.grows and "steady" not in terms:
            self.content["definitions"][BIOMASS] = model.candidate.biomass

    def parameter(self, name: str, value: float, unit: str, description: str, **keys: Any) -> str:
        if name in self.model.equations().scope:
            raise InputError(
                f"{self.model.source}: the measurement needs the name {name} for its {description}. "
                "Rename yours."
            )
        self.content["parameters"][name] = {"value": value, "unit": unit, "description": description, **keys}
        return name

    def state(self, name: str, initial: str | float, derivative: str, unit: str = "mg O2/L") -> str:
        self.content["states"][name] = {"initial": initial, "unit": unit}
        self.content["derivatives"][name] = derivative
        return name

    def total_uptake(self) -> str:
        """UPTAKE with the endogenous rate, for an instrument that sees both."""
        parts, unit = [UPTAKE], f"mg O2/L/{self.per}"
        if "OUR_end" in self.terms:
            rate = self.parameter("OUR_end", 0.1, unit, "endogenous rate")
            rate += f" * {BIOMASS}" * (BIOMASS in self.content["definitions"])
            if self.sample_share:
                rate += f" / (1 - {SHARE} * (1 - {DOSED}))"
            parts.append(rate)
        if "step" in self.terms:
            step = self.parameter("OUR_step", 0.0, unit, "change of the baseline beyond the dilution")
            parts.append(f"{step} * ({DOSED} - 1)")
        if "drift" in self.terms:
            parts.append(f"{self.parameter('drift', 0.0, f'{unit}^2', 'drift of the baseline')} * t")
        return " + ".join(parts)

    def new_biomass_uptake(self) -> str:
        """What growth adds to an endogenous rate that the instrument does not see, as a further summand."""
        table = self.model.candidate
        if not (table and table.endogenous and BIOMASS in self.content["definitions"]):
            return ""
        return f" + ({table.endogenous}) * ({BIOMASS} - 1)"

    def oxygen(self, start: str, derivative: str, probe_start: str = "") -> str:
        """Add DO, which a sample may dilute, and return the state that the probe shows."""
        self.state(OXYGEN, start, derivative)
        if "drop" in self.terms and self.sample_share:
            own = self.parameter("DO_sample", 0.0, "mg O2/L", "DO of the sample", fixed=True)
            self.content["doses"][DOSE][OXYGEN] = f"{OXYGEN} + {SHARE} * ({own} - {OXYGEN})"
        elif "drop" in self.terms:
            drop = self.parameter("DO_drop", 1.0, "mg O2/L", "drop of DO as the sample comes in")
            self.content["doses"][DOSE][OXYGEN] = f"{OXYGEN} - amount * {drop}"
        if not self.has_probe:
            return OXYGEN
        held = {"fixed": True} if self.probe_tau else {}
        self.parameter("tau_probe", self.probe_tau or 0.2, self.per, "probe's time constant", min=0, **held)
        return self.state(_PROBE, probe_start or start, f"({OXYGEN} - {_PROBE}) / tau_probe")

    @property
    def has_probe(self) -> bool:
        return bool(self.probe_tau) or "probe" in self.terms

    def finished(self, output: str, expression: str, unit: str) -> Model:
        others = {name: entry for name, entry in self.content["outputs"].items() if name != output}
        outputs = {output: {"expression": expression, "unit": unit}} | others
        return Model(self.content | {"outputs": outputs}, self.model.source)

    def _add_uptake(self) -> None:
        """Define UPTAKE, and hold the kinetics still until the first dose."""
        model, content, output = self.model, self.content, uptake_output(self.model)
        text, processes = model.outputs[output].expression, content["processes"]
        if output not in (*model.states, *content["definitions"], *processes):
            # Other expressions may use the output by name.
            content["definitions"][output] = text
        del content["outputs"][output]
        named = self._processes_behind(text)

        recipe = content["doses"].setdefault(DOSE, {})
        # Biomass decays before the dose too, where a recipe says that there is no substrate until then.
        waiting = "1" if recipe and self.grows else DOSED
        if not recipe:
            # Without a recipe the initial values are the dose: the first releases them, later ones add.
            for state, entry in model.states.items():
                if any(name in model.free for name in names_in(entry.initial)):
                    recipe[state] = f"{state} + (amount - 1 + {DOSED}) * ({entry.initial})"
        else:
            for state in recipe:
                content["states"][state]["initial"] = 0
        content["states"][DOSED] = {"initial": 0}
        marks = {DOSED: "1"}
        content["definitions"][_ACTIVITY] = DOSED
        if "lag" in self.terms:
            content["states"][_LAST_DOSE] = {"initial": 0, "unit": model.time_unit or ""}
            content["definitions"][_ACTIVITY] += f" * (1 - exp(-abs(t - {_LAST_DOSE}) / tau))"
            marks[_LAST_DOSE] = "t"
        for state in model.states:
            content["doses"].setdefault(state, {state: f"{state} + amount"})
        for table in content["doses"].values():
            table.update(marks)

        for name, process in processes.items():
            if not self._processes_behind(process["rate"]):  # A rate built on another inherits its factor.
                process["rate"] = (
                    f"{_ACTIVITY if name in named or not named else waiting} * ({process['rate']})"
                )
        for state, rate in content["derivatives"].items():
            if not self._processes_behind(rate):
                content["derivatives"][state] = f"{waiting if named else _ACTIVITY} * ({rate})"
        content["definitions"][UPTAKE] = text if named else f"{_ACTIVITY} * ({text})"

    def _processes_behind(self, text: str) -> set[str]:
        found = set()
        for name in set(names_in(text)):
            if name in self.content["processes"]:
                found.add(name)
            elif name in self.content["definitions"]:
                found |= self._processes_behind(self.content["definitions"][name])
        return found
