"""Candidate models: their bounds, starting values and labelling, all from the outline of a pulse."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import symengine as se

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.model.expressions import names_in, parse
from respirokit.model.model import Model, library_names, load_model
from respirokit.respirometry.curves.features import Features
from respirokit.respirometry.fit.measurement import uptake_output

Values = dict[str, float]

BOOK_MODELS = ("first-order", "single-monod", "double-monod", "modified-asm1")
_BEYOND_MONOD = (*BOOK_MODELS[2:], "monod-growth", "haldane", "asm1", "asm3", "cod-fractions")
# (simpler, richer) library models, of which the richer contains the simpler.
NESTED = frozenset([("first-order", "single-monod"), *product(BOOK_MODELS[:2], _BEYOND_MONOD)])
# Used only to put a model in original parameters on some scale, when the user gives none.
_USUAL_YIELD, _USUAL_BIOMASS = 0.67, 1000.0


@dataclass(frozen=True)
class Candidate:
    """A kinetic model in the record's time unit."""

    name: str
    model: Model
    from_library: bool

    @property
    def from_book(self) -> bool:
        return self.from_library and self.name in BOOK_MODELS


def load_candidates(sources: Sequence[Model | PathLike], time_unit: str) -> list[Candidate]:
    found: dict[str, Candidate] = {}
    for source in sources:
        variant = isinstance(source, str) and f"{source}-respirometer" in library_names()
        model = load_model(f"{source}-respirometer" if variant else source)
        name = str(source) if variant else model.name
        uptake_output(model)
        if name in found:
            raise InputError(f"Two candidates are named {name}. Give each model file its own `name`.")
        from_library = variant or (isinstance(source, str) and source in library_names())
        found[name] = Candidate(name, model.in_time_unit(time_unit), from_library)
    if not found:
        raise InputError("No candidate models were given. Name some with --models.")
    return list(found.values())


def _first_order(f: Features) -> Iterator[Values]:
    for rate in (f.peak / f.BOD, 3 / f.duration):
        yield {"k": rate, "BOD": f.BOD}


def _single_monod(f: Features) -> Iterator[Values]:
    for share in (0.01, 0.04, 0.15, 0.6, 3.0):
        yield {"OUR_max": f.peak * (1 + share), "K": share * f.BOD, "BOD": f.BOD}


def _double_monod(f: Features) -> Iterator[Values]:
    """Substrate 1 runs out at a share of the duration, and the rate after that belongs to substrate 2."""
    for share, sharpness in product((0.08, 0.16, 0.25, 0.35, 0.45, 0.55, 0.7, 0.85), (0.04, 0.3)):
        switch = share * f.duration
        slow = min(
            max(f.mean_rate(1.1 * switch, switch + 0.5 * (f.duration - switch)), 0.03 * f.peak), 0.9 * f.peak
        )
        fast = max(f.mean_rate(0.2 * switch, 0.8 * switch) - slow, 0.1 * f.peak)
        first = min(fast * switch, 0.9 * f.BOD)
        second = f.BOD - first
        yield {
            "OUR_max1": fast * (1 + sharpness), "K1": sharpness * first, "BOD1": first,
            "OUR_max2": slow * (1 + sharpness), "K2": sharpness * second, "BOD2": second,
        }  # fmt: skip


def _modified_asm1(f: Features) -> Iterator[Values]:
    shares = product((0.12, 0.25, 0.45, 0.7, 0.9), (0.25, 0.6), (3.0, 10.0), (0.8, 2.0))
    for ready, rapid, fast, slow in shares:
        rest = (1 - ready) * f.BOD
        yield {
            "OUR_max": 1.04 * f.peak, "K": 0.04 * ready * f.BOD, "BOD": ready * f.BOD,
            "k_r": fast / f.duration, "BOD_r": rapid * rest,
            "k_s": slow / f.duration,
            "BOD_s": (1 - rapid) * rest / -math.expm1(-slow * f.time[-1] / f.duration),
        }  # fmt: skip


_STARTS: dict[str, Callable[[Features], Iterator[Values]]] = dict(
    zip(BOOK_MODELS, (_first_order, _single_monod, _double_monod, _modified_asm1), strict=True)
)


def starts(name: str, features: Features) -> list[Values]:
    return list(_STARTS[name](features))


def grown_from(name: str, monod: Mapping[str, float], features: Features) -> Values | None:
    """A richer model that is all but the fitted single Monod, so that it never ends up fitting worse."""
    rate, K, total = monod["OUR_max"], monod["K"], monod["BOD"]
    extra, span = 0.02 * total, float(features.time[-1])
    if name == "double-monod":
        first = {"OUR_max1": rate, "K1": K, "BOD1": total - extra / 2}
        return first | {"OUR_max2": 1.5 * extra / span, "K2": extra / 2, "BOD2": extra}
    if name == "modified-asm1":
        hydrolysis = {"k_r": 3 / features.duration, "BOD_r": extra, "k_s": 1 / span, "BOD_s": extra}
        return {"OUR_max": rate, "K": K, "BOD": total - 1.5 * extra} | hydrolysis
    return None


def aeration_twin(values: Mapping[str, float]) -> tuple[Values, bool] | None:
    """Values that give nearly the same DO with kLa and another rate swapped, and if they are likelier.

    DO sees aeration and first-order uptake, or aeration and the lag, as two filters in series. A respirometer
    is built to aerate faster than a substrate is used, and more slowly than the sludge starts up.
    """
    if "kLa" not in values or not values.keys() & {"k", "tau"}:
        return None
    kLa = values["kLa"]
    other, swap = (values["k"], {"k": kLa}) if "k" in values else (1 / values["tau"], {"tau": 1 / kLa})
    amounts = {
        name: v * other / kLa for name, v in values.items() if name.startswith(("OUR_max", "K", "BOD"))
    }
    return {**values, **amounts, **swap, "kLa": other}, other > kLa if "k" in values else other < kLa


def bounds(parameter: str, features: Features) -> tuple[float, float]:
    """So wide that an estimate on one of them means that the data do not limit it."""
    if parameter.startswith("OUR_max"):
        return 1e-4 * features.peak, 1e3 * features.peak
    if parameter.startswith("k"):
        return 1e-2 / max(float(features.time[-1]), features.duration), 1e3 / features.duration
    return 1e-4 * features.BOD, 1e2 * features.BOD


def relabelled(name: str, values: Mapping[str, float]) -> Values:
    """With substrate 1 the one that runs out first, and r the faster hydrolysis."""

    def time_to_run_out(i: int) -> float:
        return (0.95 * values[f"BOD{i}"] + 3 * values[f"K{i}"]) / values[f"OUR_max{i}"]

    pairs = []
    if name == "double-monod" and time_to_run_out(1) > time_to_run_out(2):
        pairs = [(f"{stem}1", f"{stem}2") for stem in ("OUR_max", "K", "BOD")]
    if name == "modified-asm1" and values["k_r"] < values["k_s"]:
        pairs = [("k_r", "k_s"), ("BOD_r", "BOD_s")]
    return {**values, **{a: values[b] for pair in pairs for a, b in (pair, pair[::-1])}}


def scaled_to_pulse(
    model: Model, features: Features, dose: float | None, biomass: float | None
) -> tuple[Model, list[str]]:
    """A model with the values that its [respirometry] table gives, and warnings about what was assumed."""
    table = model.to_dict().get("respirometry", {})
    model.require_parameters(table)
    rough = {
        "OUR_max": 1.05 * features.peak,
        "K": 0.04 * features.BOD,
        "BOD": features.BOD,
        "duration": features.duration,
    }
    rough |= {"dose": dose or features.BOD / (1 - _USUAL_YIELD), "biomass": biomass or _USUAL_BIOMASS}
    used = {name for text in table.values() for name in names_in(text)}
    warnings = [
        f"{model.name} needs --{name}. {rough[name]:.4g} mg/L was assumed, "
        "and its parameters hold only for that."
        for name, given in (("dose", dose), ("biomass", biomass))
        if name in used and given is None
    ]
    values = model.values
    for name, text in table.items():
        scope = {key: se.RealDouble(value) for key, value in (values | rough).items()}
        value, parameter = (
            float(parse(text, scope, f"{model.source}, respirometry.{name}")),
            model.parameters[name],
        )
        values[name] = min(max(value, parameter.min), parameter.max)
    return model.with_values(values), warnings
