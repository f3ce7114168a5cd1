"""`identify_am2`: from a table of steady states to AM2's parameters."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from respirokit.data.columns import ROW_DEFAULTS
from respirokit.errors import InputError, unknown_name
from respirokit.identify import intervals
from respirokit.identify.am2.deviations import Deviations
from respirokit.identify.am2.regressions import STEPS, Regressions
from respirokit.identify.am2.result import NOT_PHYSICAL, UNRELIABLE, Am2Identification
from respirokit.identify.am2.table import UNITS, load_table
from respirokit.identify.intervals import Estimate
from respirokit.keywords import known_only
from respirokit.model.model import load_model
from respirokit.results import Array

_ASSUMED = ("mu1_max", "alpha", "nu", "K_H", "K_b", "P_T")
_MEASURED = ("S1", "COD", "S2", "C", "Z", "q_M", "q_C", "P_C", "VSS")
_RATIO_UNITS = {"k2/k1": "mmol/g COD", "k4/k1": "mmol/g COD"}
_MOST_ROWS = 300


def identify_am2(
    data: Any,
    *,
    assume: Mapping[str, float] | None = None,
    noise: float | Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 0,
    **reading: Any,
) -> Am2Identification:
    """Estimate AM2's kinetics, kLa, yield ratios and yields from steady states, by linear regressions.

    `data` is a file, DataFrame or mapping with a row per steady state and the columns D, S1_in, S2_in, C_in,
    S1, S2, C, pH, q_M, q_C and VSS. A step whose columns are missing is skipped. Steady states give only
    alpha / mu1_max, so `assume` holds one of them (by default mu1_max = 1.2 /d). It may also give nu, the
    acidogens' share of VSS, and K_H, K_b and P_T. `noise` is the relative standard deviation of the
    measurements, for all or by column (for pH, absolute), with "*" for the other measurements; what is not
    given comes from the residuals.
    """
    model = load_model("am2")
    assumed = _assumed(dict(assume or {}), model.values)
    reading, ignored = known_only(
        reading, ROW_DEFAULTS, identify_am2, refuse=isinstance(data, str | os.PathLike)
    )
    table, warnings = load_table(data, columns or {}, **reading)
    warnings += ignored
    count = table["D"].size if "D" in table else 0
    if not 0 < count <= _MOST_ROWS:
        raise InputError(
            f"There are {count} steady states, and 1 to {_MOST_ROWS} are needed. Give one row of means for "
            "each steady period."
        )
    if "nu" in assumed:
        table["nu"] = np.full(count, assumed["nu"])
    if "C_in" not in table and "q_C" in table:
        table["C_in"] = np.zeros(count)
        warnings.append("There is no column C_in, so the influent is taken to hold no inorganic carbon.")
    _refuse_washout(Regressions({name: values[None] for name, values in table.items()}, assumed))
    deviations = Deviations(table, assumed, _noise(noise))
    if isinstance(noise, Mapping) and (absent := [name for name in noise if name not in (*table, "*")]):
        warnings.append(f"--noise was not used for {', '.join(absent)}: the table has no such column.")
    centre, holds = deviations.centre, deviations.holding(seed)
    if not centre.values:
        raise InputError(
            f"No regression can be made from {count} steady state(s) with the columns "
            f"{', '.join(table)}. The first needs D and S1 at two or more dilution rates. Name the columns "
            f"from: {', '.join(UNITS)}."
        )
    parameters = {}
    for name, values in centre.values.items():
        value, stderr, freedom = (
            float(values[0]),
            deviations.stderr(name),
            deviations.degrees_of_freedom(name),
        )
        half = float(stdtrit(min(freedom, 1e9), 0.975)) * stderr
        interval = (value - half, value + half) if holds[name] else (-math.inf, math.inf)
        status = intervals.grade(*interval, positive=True) if holds[name] else UNRELIABLE
        if not 0 < value < (1 if name == "alpha" else math.inf):
            status = NOT_PHYSICAL
        unit = model.parameters[name].unit if name in model.parameters else _RATIO_UNITS.get(name, "")
        parameters[name] = Estimate(value, stderr, interval, unit, status, freedom)
    warnings += _about(deviations, parameters, holds, table)
    steady = {name: centre.column(name)[0] for name in UNITS if not np.isnan(centre.column(name)).all()}
    return Am2Identification(
        parameters, holds, assumed, deviations.noise, centre.steps, steady, tuple(warnings)
    )


def _assumed(given: dict[str, float], defaults: Mapping[str, float]) -> dict[str, float]:
    for name, value in given.items():
        if name not in _ASSUMED:
            raise unknown_name("assumption", name, _ASSUMED)
        if not 0 < value < math.inf or (name == "nu" and value >= 1) or (name == "alpha" and value > 1):
            raise InputError(
                f"{name} = {value:g} is out of range: it is positive, and alpha and nu are shares of 1."
            )
    if given.keys() >= {"alpha", "mu1_max"}:
        raise InputError("The steady states give alpha / mu1_max, so assume only one of the two.")
    names = [*(() if "alpha" in given else ("mu1_max",)), "K_H", "K_b", "P_T"]
    return {name: defaults[name] for name in names} | given


def _noise(noise: float | Mapping[str, float] | None) -> dict[str, float]:
    given = dict(noise) if isinstance(noise, Mapping) else {} if noise is None else {"*": noise}
    if "*" in given:
        given = dict.fromkeys(_MEASURED, given.pop("*")) | given
    for name, sd in given.items():
        if name not in UNITS:
            raise unknown_name("column", name, UNITS, "noise")
        if not 0 <= sd < 1:
            raise InputError(
                f"The noise of {name} is a share of its value, as in 0.02 for 2%, so it cannot be {sd:g}."
            )
    return given


def _refuse_washout(found: Regressions) -> None:
    substrate = found.column("S1")[0]
    for wrong, why in (
        (substrate <= 0, "the acids hold more COD than the total"),
        (substrate >= found.column("S1_in")[0], "S1 is not below S1_in, as after a washout"),
    ):
        if wrong.any():
            raise InputError(
                f"In steady state {wrong.argmax() + 1}, {why}. Check the units, or remove the row."
            )


def _about(
    deviations: Deviations,
    parameters: Mapping[str, Estimate],
    holds: Mapping[str, bool],
    table: Mapping[str, Array],
) -> list[str]:
    texts = []
    if unchecked := [name for name, e in parameters.items() if math.isnan(e.stderr)]:
        texts.append(
            f"{', '.join(unchecked)}: there are no residuals to tell the noise from. Add steady states, "
            "or give --noise."
        )
    if doubtful := [name for name in parameters if not holds[name] and name not in unchecked]:
        texts.append(
            f"The standard deviations of {', '.join(doubtful)} do not hold: with this noise the "
            "regressions scatter otherwise, or are biased. Use these values only as a start for a dynamic "
            "fit, or add steady states over a wider range."
        )
    if absurd := [name for name, e in parameters.items() if e.status == NOT_PHYSICAL]:
        texts.append(
            f"{', '.join(absurd)} came out with a value that has no physical meaning. The model keeps the "
            "paper's values for that step."
        )
    for key in deviations.contradicted:
        texts.append(
            f"{STEPS[key].title}: the residuals exceed the stated noise, so the noise was taken from them."
        )
    if "nu" in table and "k1" in parameters:
        texts.append(
            "The yields k1 to k6 rest on the given nu, and their deviations leave out its error. Their "
            "ratios do not."
        )
    for key, step in STEPS.items():
        if key not in deviations.centre.steps:
            names = ", ".join(name for name in step.gives if name != "mu1_max")
            texts.append(
                f"{names}: not estimated. That takes {step.needs}, in enough steady states that differ."
            )
    return texts
