"""Quick least-squares fits of the candidates to block averages, from starts that the pulse suggests."""

import math
from collections.abc import Mapping, Sequence

from respirokit.errors import InputError, SimulationError
from respirokit.identify.minimise import Optimum, descend, search
from respirokit.identify.objective import Objective, Weighting
from respirokit.respirometry.curves.features import outline
from respirokit.respirometry.fit import candidates as library
from respirokit.respirometry.fit.candidates import Candidate, Values
from respirokit.respirometry.fit.setup import PulseSetup, clipped
from respirokit.results import Array

_COARSE_TOLERANCE = 1e-5
_REFINED_STARTS = {"first-order": 1, "single-monod": 1, "double-monod": 2, "modified-asm1": 2}
# The less likely of two twin solutions must have a sum of squares smaller by this factor.
_TWIN_MARGIN = 1.05


class Coarse:
    """A plain least-squares fit to at most a few hundred block averages."""

    def __init__(self, candidate: Candidate, objective: Objective, optimum: Optimum) -> None:
        self.candidate, self.objective, self.optimum = candidate, objective, optimum
        problem = objective.problem
        self.values = dict(zip(problem.names, optimum.x.tolist(), strict=True))
        self.all_values = problem.model.values | self.values
        self.errors = objective.errors(optimum.x)
        count = len(self.errors)
        self.bic = count * math.log(max(optimum.value, 1e-300)) + len(self.values) * math.log(count)


def coarse_fit(setup: PulseSetup, candidate: Candidate, earlier: Mapping[str, Coarse]) -> Coarse:
    problem = setup.problem(candidate, coarse=True)
    objective = Objective(problem, Weighting.plain(problem))
    known = {name: fit.values for name, fit in earlier.items()}
    # The measurement is the same for all candidates, so the best fit so far knows it best.
    best = min(earlier.values(), key=lambda fit: fit.optimum.value, default=None)
    shared = (
        {}
        if best is None
        else {k: v for k, v in best.values.items() if k not in best.candidate.model.parameters}
    )

    def vector(values: Values, measurement: Values = shared) -> Array:
        return clipped(problem, measurement | values)

    if not candidate.from_book:
        optimum = search(
            objective,
            vector(known.get(candidate.name, {})),
            method="trust-region",
            starts=None,
            seed=setup.settings.seed,
        )[0]
        return Coarse(candidate, objective, optimum)
    tried = library.starts(candidate.name, setup.features)
    points = sorted(map(vector, tried), key=lambda x: _value(objective, x))[: _REFINED_STARTS[candidate.name]]
    if shared and candidate.name == "single-monod":
        points.append(min((vector(values, {}) for values in tried), key=lambda x: _value(objective, x)))
    if setup.output == "DO" and "kLa" in problem.names:
        # A slow tail of uptake makes the recovery look slower than kLa.
        faster = outline(setup.time - setup.dose_times[0], setup.values, "do", 2.5 * setup.features.kLa)
        others = [
            vector(values | {"kLa": faster.kLa}, {}) for values in library.starts(candidate.name, faster)
        ]
        points.append(min(others, key=lambda x: _value(objective, x)))
    if candidate.name in known:
        points.append(vector(known[candidate.name]))
    if "single-monod" in known and (
        grown := library.grown_from(candidate.name, earlier["single-monod"].all_values, setup.features)
    ):
        points.append(vector(known["single-monod"] | grown))
    found = []
    for point in points:
        try:
            found.append(descend(objective, point, tolerance=_COARSE_TOLERANCE, budget=40))
        except SimulationError:
            continue
    if not found:
        raise InputError(
            f"{setup.trace.source}: {candidate.name} cannot be simulated on this pulse. Check --fix."
        )
    return _or_its_twin(Coarse(candidate, objective, min(found, key=lambda optimum: optimum.value)))


def fit_all(
    setup: PulseSetup, candidates: Sequence[Candidate], earlier: Mapping[str, Coarse]
) -> dict[str, Coarse]:
    fits: dict[str, Coarse] = {}
    for candidate in candidates:
        own = {candidate.name: earlier[candidate.name]} if candidate.name in earlier else {}
        fits[candidate.name] = coarse_fit(setup, candidate, fits | own)
    return fits


def _or_its_twin(fit: Coarse) -> Coarse:
    values, likelier = library.aeration_twin(fit.values) or ({}, False)
    if not values or not (likelier or fit.candidate.name == "single-monod"):
        return fit
    start = clipped(fit.objective.problem, values)
    try:
        found = descend(fit.objective, start, tolerance=_COARSE_TOLERANCE, budget=20)
    except SimulationError:
        return fit
    handicap = 1 / _TWIN_MARGIN if likelier else _TWIN_MARGIN
    return Coarse(fit.candidate, fit.objective, found) if handicap * found.value < fit.optimum.value else fit


def _value(objective: Objective, x: Array) -> float:
    try:
        return objective.value(x)
    except SimulationError:
        return math.inf
