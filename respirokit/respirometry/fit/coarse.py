"""Quick least-squares fits of the candidates to block averages, from starts that the outline suggests."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from respirokit.errors import InputError, SimulationError
from respirokit.identify.minimise import Optimum, descend, search
from respirokit.identify.objective import Objective, Weighting
from respirokit.identify.problem import Problem
from respirokit.respirometry.fit.candidates import ALWAYS, Candidate, Values, aeration_twin, with_aeration
from respirokit.respirometry.fit.setup import USUAL_LAG_MINUTES, Setup, clipped
from respirokit.results import Array

_COARSE_TOLERANCE, _BUDGET, _HEAT = 1e-5, 40, 12
# A model with no more parameters than this has one optimum, and is cheap enough to try more on.
_SMALL = 3
# One with this many has several ways to share the curve among its parts.
_LARGE = 8
_NEAR = 1.5
_DOSE_TIMES, _SECOND_LOOK = 40, 8
# The less likely of two twin solutions must have a sum of squares smaller by this factor.
_TWIN_MARGIN = 1.05
# An amount this close to the known one, in the logarithm, is as it was dosed.
_AS_DOSED = 0.2
# Where to look for the twin of a start-up: lags in minutes, and the ratio of the two kLa.
_QUICK_START, _SLOW_START, _MORE_AIR = 0.07, 0.75, 1.7


class Coarse:
    """A plain least-squares fit to at most a few hundred block averages."""

    def __init__(self, candidate: Candidate, objective: Objective, optimum: Optimum) -> None:
        self.candidate, self.objective, self.optimum = candidate, objective, optimum
        problem = objective.problem
        self.values = _named(problem, optimum.x)
        self.all_values = problem.model.values | self.values
        self.errors = objective.errors(optimum.x)
        count = len(self.errors)
        self.bic = count * math.log(max(optimum.value, 1e-300)) + len(self.values) * math.log(count)


def coarse_fit(
    setup: Setup, candidate: Candidate, earlier: Mapping[str, Coarse], afresh: bool = True
) -> Coarse:
    """From the `earlier` fits, which may hold this candidate's own; and `afresh`, from the outline too."""
    problem = setup.problem(candidate, coarse=True)
    objective = Objective(problem, Weighting.plain(problem))
    # The measurement is the same for all candidates, so the best fit so far knows it best.
    best = min(earlier.values(), key=lambda fit: fit.optimum.value, default=None)
    shared = (
        {k: v for k, v in best.values.items() if k not in best.candidate.model.parameters} if best else {}
    )
    own = earlier[candidate.name].values if candidate.name in earlier else {}
    if not candidate.table.start:
        start = clipped(problem, shared | own)
        found = search(objective, start, method="trust-region", starts=None, seed=setup.bench.seed)
        return Coarse(candidate, objective, found[0])

    points = _from_outline(setup, candidate, objective, shared) if afresh or not own else []
    points += [clipped(problem, shared | own)] * bool(own)
    for fit in earlier.values():
        lags_behind = not own or afresh or earlier[candidate.name].optimum.value > 1.02 * fit.optimum.value
        if lags_behind and (grown := candidate.grown_from(fit.candidate, fit.all_values, setup.features)):
            measurement = {k: v for k, v in fit.values.items() if k not in fit.candidate.model.parameters}
            points.append(clipped(problem, measurement | grown))
    leader = _race(setup, candidate, objective, points)
    values = _named(problem, leader.x)
    if (
        afresh
        and not problem.incidental
        and candidate.is_itself(values, setup.features)
        and not candidate.is_usual(values, setup.features)
    ):
        # The parts have come out in the unusual order. Look harder for the usual one.
        measurement = {k: v for k, v in values.items() if k not in candidate.model.parameters}
        more = _most_promising(
            objective, candidate.starts(setup.features, setup.known(candidate)), measurement, _SECOND_LOOK
        )
        if candidate.table.other_way:
            more.append(clipped(problem, candidate.turned(values, setup.features)))
        leader = _race(setup, candidate, objective, [leader.x, *more])
    if not earlier and "t_dose" in problem.names and {"drop", "air"} <= setup.terms:
        leader = _at_another_time(objective, leader, points[0])
    if {"tau", "tau_probe"} <= set(problem.names) and (
        best is None or leader.value < 1.2 * best.optimum.value
    ):
        leader = _with_a_longer_lag(setup, objective, leader)
    return _or_its_twin(setup, Coarse(candidate, objective, leader))


def _named(problem: Problem, x: Array) -> Values:
    return dict(zip(problem.names, x.tolist(), strict=True))


def _race(setup: Setup, candidate: Candidate, objective: Objective, points: Sequence[Array]) -> Optimum:
    """The best optimum from these starts. Where runs are costly, only the early leader goes on."""
    budget, found = _HEAT if len(points) > 2 and setup.instrument.output != "OUR" else _BUDGET, []
    for point in points:
        with suppress(SimulationError):
            found.append(descend(objective, point, tolerance=_COARSE_TOLERANCE, budget=budget))
    if not found:
        raise InputError(
            f"{setup.trace.source}: {candidate.name} cannot be simulated on this pulse. Check --fix."
        )
    leader = min(
        found,
        key=lambda o: (
            o.value
            * (1.0 if candidate.is_usual(_named(objective.problem, o.x), setup.features) else _TWIN_MARGIN)
        ),
    )
    if budget < _BUDGET and not leader.finished:
        return descend(objective, leader.x, tolerance=10 * _COARSE_TOLERANCE, budget=_BUDGET - budget)
    return leader


def _with_a_longer_lag(setup: Setup, objective: Objective, found: Optimum) -> Optimum:
    """The start of a pulse shows the sludge's lag and the probe's alike. Only its end tells them apart."""
    lags, start = [objective.problem.names.index(name) for name in ("tau", "tau_probe")], found.x.copy()
    if start[lags[0]] > start[lags[1]]:
        return found
    if setup.terms & {"drop", "air"}:  # These show the probe by themselves.
        start[lags[0]] = USUAL_LAG_MINUTES * setup.trace.minute
    else:
        start[lags] = start[lags[::-1]]
    return _better(objective, found, start, _HEAT if objective.problem.incidental else _BUDGET)


def _better(objective: Objective, found: Optimum, start: Array, budget: int) -> Optimum:
    try:
        other = descend(objective, start, tolerance=_COARSE_TOLERANCE, budget=budget)
    except SimulationError:
        return found
    return min(found, other, key=lambda optimum: optimum.value)


def _at_another_time(objective: Objective, found: Optimum, start: Array) -> Optimum:
    """A sample's drop of DO is so sharp that a descent cannot find it from more than seconds away."""
    problem = objective.problem
    j, points = problem.names.index("t_dose"), np.tile(start, (_DOSE_TIMES, 1))
    points[:, j] = np.linspace(problem.lower[j], problem.upper[j], _DOSE_TIMES)
    return _better(objective, found, points[_misfits(objective, points).argmin()], _BUDGET)


def _from_outline(setup: Setup, candidate: Candidate, objective: Objective, shared: Values) -> list[Array]:
    """The most promising of the candidate's own starts."""
    problem, known, small = objective.problem, setup.known(candidate), len(candidate.model.free) <= _SMALL

    tried = candidate.starts(setup.features, known)
    points = _most_promising(
        objective,
        tried,
        shared,
        1 if small else 2 if len(candidate.model.free) < _LARGE or problem.incidental else 4,
    )
    # The earlier models may all have fitted so badly that their measurement misleads.
    if shared and (small or setup.terms & {"air", "drop"}) and candidate.role == ALWAYS:
        points += _most_promising(objective, tried, {})
    for features in setup.other_outlines:
        points += _most_promising(objective, candidate.starts(features, known), {"kLa": features.kLa})
    return points


def _most_promising(
    objective: Objective, starts: Sequence[Values], measurement: Values, count: int = 1
) -> list[Array]:
    points = np.array([clipped(objective.problem, measurement | values) for values in starts or [{}]])
    return list(points[np.argsort(_misfits(objective, points))[:count]])


def _misfits(objective: Objective, points: Array) -> Array:
    """Sums of squares, less what the incidental parameters would take away."""
    problem = objective.problem
    if len(points) == 1 or not problem.incidental:
        return objective.misfits(points, threads=1) if len(points) > 1 else np.zeros(1)
    errors = (problem.predict(points) - problem.observed).T
    usable = np.isfinite(errors).all(axis=0)
    if not usable.any():
        return np.zeros(len(points))
    columns = problem.linearise(points[usable.argmax()])[
        :, [1 + problem.names.index(n) for n in problem.incidental]
    ]
    errors = np.nan_to_num(errors)
    errors -= columns @ np.linalg.lstsq(columns, errors, rcond=1e-7)[0]
    return np.where(usable, np.sum(errors**2, axis=0), np.inf)


def fit_all(
    setup: Setup, candidates: Sequence[Candidate], earlier: Mapping[str, Coarse], afresh: bool = True
) -> dict[str, Coarse]:
    """A candidate that need not be compared is left out if it cannot be simulated."""
    fits: dict[str, Coarse] = {}
    costly = setup.instrument.output != "OUR"
    for candidate in candidates:
        own = {candidate.name: earlier[candidate.name]} if candidate.name in earlier else {}
        # One that was near the best already has found its optimum, and only has to follow a new term.
        near = own and own[candidate.name].optimum.value < _NEAR * min(
            f.optimum.value for f in earlier.values()
        )
        try:
            fits[candidate.name] = coarse_fit(setup, candidate, fits | own, afresh and not (near and costly))
        except InputError:
            if candidate.role == ALWAYS:
                raise
    return fits


def _or_its_twin(setup: Setup, fit: Coarse) -> Coarse:
    values, likelier = aeration_twin(fit.candidate, fit.values) or ({}, False)
    for name, dosed in setup.test.dosed(setup.bench).items():
        # The twins differ in their amounts, so a known amount tells them apart.
        answer = fit.candidate.table.answers.get(name)
        if answer and answer.expression in values:
            ours, theirs = (abs(math.log(own[answer.expression] / dosed)) for own in (fit.values, values))
            likelier = theirs < ours if min(ours, theirs) < _AS_DOSED else likelier
    if not values or not (likelier or len(fit.candidate.model.free) == _SMALL):
        return fit
    start = clipped(fit.objective.problem, values)
    try:
        found = descend(fit.objective, start, tolerance=_COARSE_TOLERANCE, budget=20)
    except SimulationError:
        return fit
    handicap = 1 / _TWIN_MARGIN if likelier else _TWIN_MARGIN
    return Coarse(fit.candidate, fit.objective, found) if handicap * found.value < fit.optimum.value else fit


def has_start_up(setup: Setup, fit: Coarse) -> bool:
    return fit.values["tau"] > USUAL_LAG_MINUTES / 2 * setup.trace.minute


def with_the_other_start_up(setup: Setup, fit: Coarse) -> Coarse:
    """After a sample's drop of DO, a quick start under much air looks like a slow start under less."""
    minutes, factor = (_QUICK_START, _MORE_AIR) if has_start_up(setup, fit) else (_SLOW_START, 1 / _MORE_AIR)
    values = with_aeration(fit.candidate, fit.values, factor * fit.values["kLa"])
    start = clipped(fit.objective.problem, values | {"tau": minutes * setup.trace.minute})
    try:
        found = descend(fit.objective, start, tolerance=_COARSE_TOLERANCE, budget=_BUDGET)
    except SimulationError:
        return fit
    return Coarse(fit.candidate, fit.objective, found)
