"""Which terms of the measurement a window needs, and which of its suspect rows are spikes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from respirokit.identify.noise_fit import estimate_noise
from respirokit.identify.objective import Weighting
from respirokit.respirometry.fit.candidates import ALWAYS, BESIDE, Candidate, Values
from respirokit.respirometry.fit.coarse import (
    Coarse,
    coarse_fit,
    fit_all,
    has_start_up,
    with_the_other_start_up,
)
from respirokit.respirometry.fit.setup import SETS_FREE, Setup
from respirokit.respirometry.read.trace import SPIKE_SIZE, white_noise
from respirokit.results import Array

Fits = dict[str, Coarse]

# A term joins the measurement only if it lowers -2 log L by this much more than BIC asks.
_TERM_EVIDENCE = 6.0
# A usual value stands unless setting it free lowers -2 log L by this much: chi-square at 1%.
_REFUTES = 6.6
# Up to this much, the intervals still allow for the usual value: chi-square at 0.01%.
_RULES_OUT = 15.1
# A further candidate is followed up if its coarse BIC comes this close to every one that is as simple.
_WITHIN_REACH = 6.0
# A probe's lag within this factor of one of its limits is on that limit.
_ON_LIMIT = 1.2


@dataclass(frozen=True, eq=False)
class Outset:
    """Each candidate's least-squares `values`.

    For each usual value that is neither proven nor ruled out, `doubts` has the fits as they were taken, and
    with the other choice.
    """

    values: Mapping[str, Values]
    doubts: Sequence[tuple[Fits, Fits]]


def starting_values(setup: Setup, candidates: Sequence[Candidate]) -> Outset:
    """Settle the measurement's terms and the spikes.

    Further candidates that cannot come close are left out. Those fitted beside the test have no say.
    """
    fits = _in_the_running(setup, fit_all(setup, [c for c in candidates if c.role != BESIDE], {}))
    settled: set[str] = set()
    while change := _next_change(setup, fits, settled):
        before, setup.terms = setup.terms, setup.terms ^ change
        settled |= change
        trial = _refitted(setup, fits, afresh=not change <= before)
        # The plain BIC would let a richer model fit a drift, so such terms need only do no harm.
        lenient = (change == {"drift"} and setup.trace.kind != "our-ex") or (
            change == {"lag"} and setup.opens_late
        )
        if change <= before or _standing(setup, trial) < _standing(setup, fits) + lenient * math.log(
            setup.time.size
        ):
            fits = trial
        else:
            setup.terms = before
    fits = _possible(setup, fits)
    doubts: list[tuple[Fits, Fits]] = []
    for term in sorted(setup.terms & SETS_FREE.keys()):
        setup.terms = setup.terms - {term}
        held = _possible(setup, _refitted(setup, fits, afresh=False))
        free, fits = fits, _usual_unless_refuted(setup, held, fits, 1, doubts)
        setup.terms = setup.terms | ({term} if fits is free else set())
    fits = _with_either_start_up(setup, fits, doubts)
    beside = fit_all(setup, [c for c in candidates if c.role == BESIDE], {})
    fits = fits | {
        name: fit for name, fit in beside.items() if fit.candidate.is_itself(fit.all_values, setup.features)
    }
    if setup.spikes.any():
        _confirm_spikes(setup, _leader(fits))
    return Outset({name: fit.values for name, fit in fits.items()}, doubts)


def _usual_unless_refuted(
    setup: Setup, usual: Fits, other: Fits, freed: int, doubts: list[tuple[Fits, Fits]]
) -> Fits:
    """By a likelihood ratio, where `other` has `freed` more unknowns. A close call joins the `doubts`."""
    noise = _noise(setup, _leader(other))
    ours, theirs = (min(_bic(noise, fit) for fit in fits.values()) for fits in (usual, other))
    evidence = ours - theirs + freed * math.log(noise.size)
    if -_REFUTES < evidence < _RULES_OUT:
        doubts.append((other, usual) if evidence > _REFUTES else (usual, other))
    return other if evidence > _REFUTES else usual


def _with_either_start_up(setup: Setup, fits: Fits, doubts: list[tuple[Fits, Fits]]) -> Fits:
    """Sludge usually takes some time to start."""
    leader = _leader(fits)
    if "drop" not in setup.terms or not leader.values.keys() >= {"tau", "kLa", "DO_eq"}:
        return fits
    slow, twin = has_start_up(setup, leader), with_the_other_start_up(setup, leader)
    if has_start_up(setup, twin) == slow:
        return fits
    twins = {
        name: twin
        if fit is leader
        else with_the_other_start_up(setup, fit)
        if has_start_up(setup, fit) == slow
        else fit
        for name, fit in fits.items()
    }
    return _usual_unless_refuted(setup, *((fits, twins) if slow else (twins, fits)), 0, doubts)


def _leader(fits: Fits) -> Coarse:
    return min(fits.values(), key=lambda fit: fit.bic)


def _standing(setup: Setup, fits: Fits) -> float:
    """The best BIC, where parts in an unusual order count against a fit."""
    return min(
        fit.bic + _REFUTES * (not fit.candidate.is_usual(fit.all_values, setup.features))
        for fit in fits.values()
    )


def _refitted(setup: Setup, fits: Fits, afresh: bool) -> Fits:
    return fit_all(setup, [fit.candidate for fit in fits.values()], fits, afresh)


def _possible(setup: Setup, fits: Fits) -> Fits:
    """Without the models that fit only by standing in for something that they are not."""
    kept = {
        name: fit for name, fit in fits.items() if fit.candidate.is_itself(fit.all_values, setup.features)
    }
    return kept if any(fit.candidate.role == ALWAYS for fit in kept.values()) else fits


def _in_the_running(setup: Setup, fits: Fits) -> Fits:
    usual = {name: fit for name, fit in fits.items() if fit.candidate.role == ALWAYS}
    if len(usual) == len(fits):
        return fits
    noise = _noise(setup, _leader(fits))
    scores = {name: _bic(noise, fit) for name, fit in fits.items()}

    possible = usual | _possible(setup, fits)

    def bar(fit: Coarse) -> float:
        simple = [
            name
            for name, other in possible.items()
            if other is not fit and len(other.values) <= len(fit.values)
        ]
        return min(scores[name] for name in simple or usual) + _WITHIN_REACH

    return {name: fit for name, fit in fits.items() if name in usual or scores[name] < bar(fit)}


def _noise(setup: Setup, leader: Coarse) -> Weighting:
    """Estimated beside the absent terms, or slow noise would stand in for them."""
    full = np.column_stack(
        [leader.errors, *(_column(setup, t, leader) for t in sorted(setup.absent_terms()))]
    )
    full[:, 0] -= _projection(full[:, 1:], full[:, 0])
    return estimate_noise(leader.objective.problem, full).weighting


def _bic(noise: Weighting, fit: Coarse, columns: Sequence[Array] = ()) -> float:
    matrix = noise.whiten(np.column_stack([fit.errors, *columns]))
    # The plain fit is not the best one under this noise; one linear step makes up for that.
    problem, left = fit.objective.problem, matrix[:, 0]
    stuck = [1 + problem.names.index(name) for name in SETS_FREE.values() if fit.values.get(name, 1.0) < 0.01]
    squares = max(float(left @ left) - _explained(np.delete(matrix, [0, *stuck], axis=1), left), 1e-300)
    return noise.size * math.log(squares) + math.log(noise.size) * (matrix.shape[1] - 1)


def _next_change(setup: Setup, fits: Fits, settled: set[str]) -> set[str]:
    """The terms to add or drop next. Nothing is dropped while another term may still be missing."""
    leader, bench = _leader(_possible(setup, fits)), setup.bench
    probe = leader.objective.problem.unknowns.get("tau_probe")
    unseen = {"probe"} if probe and leader.values["tau_probe"] < _ON_LIMIT * probe.min else set()
    if not setup.kinetic:
        return unseen
    noise, time = _noise(setup, leader), leader.objective.problem.blocks[0].times
    free_lag = bench.lag is None and "lag" not in settled and "tau" not in bench.known
    if free_lag and "lag" not in setup.terms and setup.instrument.output == "OUR":
        # The rate opens below the curve: logging began part of the way up the lag.
        opening = leader.errors[time >= setup.first_dose, 0][:2]
        spread = max(noise.standard_deviations()[0], 0.01 * setup.features.peak)
        # Or the model mimics that lag, with parts in an order that is not the usual one.
        mimics = not leader.candidate.is_usual(leader.all_values, setup.features)
        if setup.opens_late and (opening[0] > 2 * spread or mimics):
            return {"lag"}
        if opening.max() > 4 * spread:
            return {"lag"} if setup.times_given else {"lag", "t_dose"}
    gains = _gains(setup, fits, noise, setup.absent_terms() - settled)
    exact = leader.optimum.value < (1e-4 * np.ptp(setup.values)) ** 2 * time.size
    if gains and max(gains.values()) > _TERM_EVIDENCE and not exact:
        return {max(gains, key=gains.__getitem__)}
    at_limit = probe and "slow_probe" not in settled and leader.values["tau_probe"] * _ON_LIMIT > probe.max
    if at_limit and _needs_slower_probe(setup, leader, noise):
        return {"slow_probe"}
    # Beside a probe, switched air or a sample, a weak lag is part of the doubt and stays.
    plain = setup.instrument.output != "OUR" and setup.terms.isdisjoint({"probe", "air", "drop"})
    if (
        not unseen
        and free_lag
        and plain
        and "tau" in leader.values
        and not _lag_matters(setup, leader, noise)
    ):
        return {"lag"}
    return unseen


def _needs_slower_probe(setup: Setup, leader: Coarse, noise: Weighting) -> bool:
    def deviance(fit: Coarse) -> float:
        return noise.size * math.log(np.sum(noise.whiten(fit.errors[:, :1]) ** 2) + 1e-300)

    return deviance(leader) - deviance(_with_term(setup, "slow_probe", leader)) > _REFUTES


def _gains(setup: Setup, fits: Fits, noise: Weighting, terms: set[str]) -> dict[str, float]:
    """What each term would gain in BIC, by a score test of every candidate under the leader's noise."""
    close = [fit for fit in fits.values() if fit.optimum.value < 400 * _leader(fits).optimum.value]
    without, gains = [_bic(noise, fit) for fit in close], {}
    for term in sorted(terms):
        with_term = [_bic(noise, fit, [_column(setup, term, fit)]) for fit in close]
        for i, fit in enumerate(close):
            # A linear step understates a large gain, so a candidate that nearly catches up is refitted.
            if 0 < with_term[i] - min(without) < 0.2 * (without[i] - min(without)):
                with_term[i] = _bic(noise, _with_term(setup, term, fit))
        best = int(np.argmin(with_term))
        gains[term] = min(without) - with_term[best]
        if term == "drift" and setup.trace.kind != "our-ex" and gains[term] > 0:
            # Where the baseline is free, a second substrate must not stand in for its drift.
            gains[term] = without[best] - with_term[best]
    return gains


def _with_term(setup: Setup, term: str, fit: Coarse) -> Coarse:
    setup.terms.add(term)
    refitted = coarse_fit(
        setup, fit.candidate, {fit.candidate.name: fit}, afresh=setup.instrument.output == "OUR"
    )
    setup.terms.remove(term)
    return refitted


def _column(setup: Setup, term: str, fit: Coarse) -> Array:
    """How the prediction would change with the term's parameter."""
    time = fit.objective.problem.blocks[0].times
    if term == "t_dose":
        curve = fit.errors[:, 0] + fit.objective.observed
        return np.gradient(curve) / np.maximum(np.gradient(time), 0.1 * setup.step)
    return setup.instrument.effect(term, time, fit.all_values, setup)


def _lag_matters(setup: Setup, fit: Coarse, noise: Weighting) -> bool:
    if fit.values["tau"] > 0.03 * setup.features.duration:
        return True
    matrix, j = noise.whiten(fit.errors), 1 + fit.objective.problem.names.index("tau")
    effect = matrix[:, j] * fit.values["tau"]
    return float(effect @ effect) - _explained(np.delete(matrix, [0, j], axis=1), effect) > 2.0


def _confirm_spikes(setup: Setup, leader: Coarse) -> None:
    """What a curve passes through is a sharp feature, not a spike."""
    problem = leader.objective.problem
    everything = problem.experiments[0].replace(
        times=setup.time, data={setup.instrument.output: setup.values}
    )
    residuals = setup.values - problem.replace(experiments=everything).linearise(leader.optimum.x)[:, 0]
    spread = max(white_noise(residuals, 4), 1e-3 * float(np.ptp(setup.values - residuals)))
    setup.spikes &= np.abs(residuals) > 0.8 * SPIKE_SIZE * spread


def _projection(columns: Array, target: Array) -> Array:
    scaled = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return scaled @ np.linalg.lstsq(scaled, target, rcond=1e-7)[0]


def _explained(columns: Array, target: Array) -> float:
    """The sum of squares of `target` that a regression on `columns` removes."""
    return float(np.sum(_projection(columns, target) ** 2))
