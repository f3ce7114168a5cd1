"""Validating reaction schemes without their kinetics (Dochain, Agathos and Vanrolleghem 1997)."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from respirokit.data.columns import COLUMN_DEFAULTS
from respirokit.data.experiment import Experiment, Input, Series
from respirokit.errors import InputError, RespirokitError, unknown_name
from respirokit.files import PathLike
from respirokit.identify.fitting import fit
from respirokit.identify.problem import Problem
from respirokit.keywords import known_only
from respirokit.model.model import Model, load_model
from respirokit.observers.balances import listed, signal_name
from respirokit.observers.choices import refusal
from respirokit.observers.observer import as_names, by_name
from respirokit.observers.observing import default_measured
from respirokit.observers.ranking import SchemeRanking
from respirokit.observers.reduction import Reduction
from respirokit.observers.signals import Data, Signals, gap_warnings, load_signals
from respirokit.observers.yields import SchemeFit, assess
from respirokit.progress import track


@dataclass(frozen=True)
class _Candidate:
    reduction: Reduction
    signals: Signals
    predicted: list[str]


def validate_schemes(
    schemes: Model | PathLike | Sequence[Model | PathLike],
    data: Data,
    *,
    measured: str | Sequence[str] | None = None,
    assume: Mapping[str, float] | None = None,
    estimate: str | Sequence[str] = (),
    fix: str | Sequence[str] = (),
    values: Mapping[str, float] | None = None,
    sigma: Mapping[str, float] | None = None,
    hold: str | Sequence[str] = (),
    seed: int = 0,
    **reading: Any,
) -> SchemeRanking:
    """Estimate each scheme's yields through its asymptotic observer, and rank the schemes.

    `measured` drives the observers (by default the frequently sampled columns), with `assume` for states that
    are taken as constant, as in {"S": 0}. The other columns are the off-line data to be matched. The free
    parameters of the matrix and the initial values are estimated; `estimate` adds others, such as kLa, and
    `fix` holds some, by the name of the parameter or state. `values` sets parameters, inputs or initial
    values in the schemes that have them. `sigma` gives known noise. Further keywords are for the reader.
    """
    several = not isinstance(schemes, Model | str | os.PathLike)
    models = [load_model(scheme) for scheme in cast(Sequence[Any], schemes if several else [schemes])]
    names = [model.name for model in models]
    if not models or len(set(names)) < len(names):
        raise InputError("Give one or more schemes, each with a name of its own.")
    assume, values, sigma = dict(assume or {}), dict(values or {}), dict(sigma or {})
    known = dict.fromkeys(name for m in models for name in (*m.states, *m.outputs, *m.parameters, *m.inputs))
    for name in (
        *as_names(measured or ()),
        *assume,
        *values,
        *sigma,
        *as_names(estimate),
        *as_names(fix),
        *as_names(hold),
    ):
        if name not in known:
            raise unknown_name("name", name, known)
    sigma = by_name(sigma, known, "sigma")
    items = data if isinstance(data, list | tuple) else [data]
    from_file = any(isinstance(item, str | os.PathLike) for item in items)
    further = [*COLUMN_DEFAULTS, "columns", "convert"]
    reading, ignored = known_only(reading, further, validate_schemes, refuse=from_file)
    loaded = [load_signals(model, data, **reading) for model in models]
    loaded = [(model, replace(found, warnings=(*ignored, *found.warnings))) for model, found in loaded]
    if len({model.time_unit for model, _ in loaded}) > 1:
        raise InputError("The schemes differ in their time unit, and the data give none. Add --time-unit.")
    if measured is None:
        measured = [name for model, signals in loaded for name in default_measured(model, signals, True)]
    drivers = as_names([*assume, *as_names(measured)])
    candidates, refused = {}, {}
    for model, signals in loaded:
        own = {
            name: value
            for name, value in values.items()
            if name in (*model.states, *model.parameters, *model.inputs)
        }
        try:
            candidates[model.name] = _candidate(model.with_values(own), signals, drivers, assume)
        except InputError as error:
            refused[model.name] = error
    if not candidates:
        raise next(iter(refused.values()))
    lists = [candidate.predicted for candidate in candidates.values()]
    common = [name for name in lists[0] if all(name in other for other in lists)]
    if not common:
        raise InputError(
            "The schemes predict no off-line quantity in common, so they cannot be ranked. "
            "Validate each alone."
        )
    window, warnings = _window(list(candidates.values()), common, assume)
    if uneven := sorted({name for names in lists for name in names} - set(common)):
        warnings.append(f"{listed(uneven)} was left out, because not every scheme predicts it.")
    fits, failed = [], {name: str(error) for name, error in refused.items()}
    for name, candidate in track(candidates.items(), "Fitting schemes"):
        try:
            experiment = _experiment(candidate, common, window, as_names(hold))
            fits.append(_fitted(candidate, experiment, as_names(estimate), as_names(fix), sigma, seed))
        except RespirokitError as error:
            if len(models) == 1:
                raise
            failed[name] = str(error)
    if not fits:
        raise InputError(" ".join(failed.values()))
    shared = [text for text in loaded[0][1].warnings if all(text in s.warnings for _, s in loaded)]
    return SchemeRanking(tuple(sorted(fits, key=lambda f: f.bic)), failed, (*shared, *warnings))


def _candidate(
    model: Model, signals: Signals, drivers: Sequence[str], assume: Mapping[str, float]
) -> _Candidate:
    own = [name for name in drivers if name in model.states or name in model.outputs]
    signals = Signals(
        {**signals.series, **{name: Series([0.0], [v]) for name, v in assume.items()}}, signals.warnings
    )
    signals.require(own)
    if not own:
        raise InputError(f"{model.name} has none of the measured names, {listed(drivers)}.")
    reduction = Reduction(model, own)
    off_line = [name for name in signals.series if name not in drivers and name not in model.inputs]
    if not off_line:
        raise InputError(
            f"{model.name}: every column drives the observer, so none is left to check it. Name the on-line "
            "ones with --measured, as few as there are reactions."
        )
    predicted = [name for name in off_line if name in reduction.outputs]
    # A scheme that cannot answer for its own reactions must not narrow the test of the others.
    if not predicted or (reduction.stand_ins and len(predicted) < len(off_line)):
        raise refusal(reduction, [name for name in off_line if name not in predicted], ())
    return _Candidate(reduction, signals, predicted)


def _window(
    candidates: Sequence[_Candidate], off_line: Sequence[str], assume: Mapping[str, float]
) -> tuple[tuple[float, float], list[str]]:
    """The span that every driving signal covers, and warnings."""
    series = {
        name: c.signals.series[name]
        for c in candidates
        for name in c.reduction.measured
        if name not in assume
    }
    times = np.concatenate([candidates[0].signals.series[name].times for name in off_line])
    start = max((s.times[0] for s in series.values()), default=times.min())
    end = min((s.times[-1] for s in series.values()), default=times.max())
    outside = int(np.sum((times < start) | (times > end)))
    if outside == times.size:
        raise InputError(
            f"No off-line sample lies within the on-line record, {start:g} to {end:g}. Check the times."
        )
    warnings = gap_warnings(Signals(series), list(series), np.array([start, end]), True)
    return (start, end), warnings + [
        f"{outside} off-line values lie outside the on-line record and were left out."
    ] * bool(outside)


def _experiment(
    candidate: _Candidate, off_line: Sequence[str], window: tuple[float, float], hold: Sequence[str]
) -> Experiment:
    series, reduction = candidate.signals.series, candidate.reduction
    names = {name: name for name in reduction.source.inputs if name in series}
    names |= {signal_name(name): name for name in reduction.measured}
    inputs = {
        key: Input(series[n].times, series[n].values, "step" if n in hold else "linear")
        for key, n in names.items()
    }
    data = {
        n: series[n].where((series[n].times >= window[0]) & (series[n].times <= window[1])) for n in off_line
    }
    return Experiment(data={n: s for n, s in data.items() if s.times.size}, inputs=inputs, start=window[0])


def _fitted(
    candidate: _Candidate,
    experiment: Experiment,
    estimate: Sequence[str],
    fix: Sequence[str],
    sigma: Mapping[str, float],
    seed: int,
) -> SchemeFit:
    reduction, source = candidate.reduction, candidate.reduction.source
    acting = reduction.parameters_behind(experiment.data)
    in_matrix = {
        x.name for b in reduction.balances.of_state.values() for k in b.row.values() for x in k.free_symbols
    }
    in_matrix |= {x.name for b in reduction.pivots.values() for k in b.row.values() for x in k.free_symbols}
    wanted = [
        name
        for name in source.parameters
        if name not in fix and (name in estimate or (name in in_matrix and name in source.free))
    ]
    fixed_starts = {start for state, start in reduction.starts.items() if state in fix or start in fix}
    starts = {
        start: state
        for state, start in reduction.starts.items()
        if start in acting and start not in fixed_starts
    }
    yields = [name for name in wanted if name in acting and name not in starts]
    changes: dict[str, dict[str, Any]] = {
        name: {"fixed": name not in yields} for name in reduction.model.parameters
    }
    for start, state in starts.items():
        # Noise may well put the best initial value below zero.
        changes[start] = {"fixed": False, "min": -np.inf, "max": np.inf}
        if state in experiment.data:
            changes[start]["value"] = float(experiment.data[state].values[0])
    if not yields and not starts:
        raise InputError(
            f"{source.name}: nothing is left to estimate. To compare it with the data as it is, use "
            "`respirokit observe`."
        )
    known = {name: sd for name, sd in sigma.items() if name in experiment.data}
    # By output, so that each has its own variance.
    white = dict.fromkeys(experiment.data, "white")
    problem = Problem(reduction.model.with_parameters(changes), experiment, noise=white, sigma=known or None)
    drivers = {name: name for name in source.inputs} | {
        signal_name(name): name for name in reduction.measured
    }
    noise = {key: sigma.get(drivers[key], candidate.signals.noise(drivers[key])) for key in experiment.inputs}
    held = [name for name in source.free if name in acting and name not in (*yields, *starts)]
    unseen = [name for name in wanted if name not in acting]
    return assess(fit(problem, seed=seed), reduction, yields, noise, held, unseen, seed)
