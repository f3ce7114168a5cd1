"""What a user must be told about a pulse, beyond the statistics of its fit."""

from collections.abc import Iterator

import numpy as np

from respirokit.respirometry.choose.judging import Judgement
from respirokit.respirometry.fit.setup import Setup
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import show

_UNFINISHED = 0.15
_HINT = 2.3
# Of this many stretches, one stands out if it is missed by this many times the usual, and by this many mg/L.
_STRETCHES, _STANDS_OUT, _LEAST_MISS = 60, 4.0, 0.06


def cautions(pulse: Respirogram, setup: Setup, judgement: Judgement) -> Iterator[str]:
    fit, unit, followed = pulse.fit, pulse.time_unit, setup.window.rows.stop < setup.trace.time.size
    if pulse.spikes.any():
        times = pulse.time[pulse.spikes]
        listed = ", ".join(map(show, times[:6])) + (", ..." if times.size > 6 else "")
        yield f"{times.size} spike{'s' * (times.size > 1)} left out of the fit, at {listed} {unit}."
    yield from setup.test.cautions(setup, pulse.answers)
    if not pulse.verdict.fits_data or not setup.kinetic:
        return
    for closer in judgement.outdone[:1]:
        yield (
            f"{closer}, which was only fitted for comparison, is clearly closer to the data, so "
            f"{', '.join(list(pulse.answers)[:4])} may be off. "
            f"If it can apply here, add: --models auto,{closer}"
        )
    if not judgement.candidates[pulse.verdict.best].is_usual(fit.model.values, setup.features):
        yield (
            f"The parts of {pulse.verdict.best} come out in an unusual order, so this record may not tell "
            f"{', '.join(list(pulse.answers)[:2])} and the other fractions apart. Try less sample."
        )
    if pulse.kind == "do" and (missed := _missed_locally(pulse)):
        yield missed
    _, our = pulse.exogenous(fit.problem.blocks[0].times, fit.fitted)
    end = float(np.median(our[-3:]))
    if end > _UNFINISHED * our.max():
        fix = "Fit the pulses together with --joint." if followed else "Log until the baseline returns."
        yield (
            f"The uptake is still at {end / our.max():.0%} of its peak where this pulse's rows "
            f"end, so the oxygen demand is extrapolated. {fix}"
        )
    if pulse.kind == "our-ex" and "OUR_end" in fit.names:
        yield "This exogenous rate does not rest at zero, so a baseline, OUR_end, was fitted."
    if "drift" in fit.names:
        yield "The baseline drifts, and a linear drift was fitted. A very slow substrate would look the same."
    elif setup.bench.drift is None and (moved := _moved_by_drift(pulse, setup)):
        yield (
            f"There is a hint of a drifting baseline, too weak to fit by default. It would move "
            f"{moved}, out of the interval. Check with --drift, and next time log a stretch before the dose."
        )
    if judgement.candidates[pulse.verdict.best].table.swaps_with_kLa and {"kLa", "DO_eq"} <= set(fit.names):
        yield (
            "From DO alone, the k of first-order kinetics and kLa can be swapped. Where both fit, the faster "
            "was taken for kLa. Hold a measured kLa with --fix."
        )


def _missed_locally(pulse: Respirogram) -> str:
    """A wrong time of the dose or of a switch leaves a short, large miss, which would pass for noise."""
    residuals, times = pulse.fit.residuals, pulse.fit.problem.blocks[0].times
    stretches = np.array_split(np.arange(times.size), min(_STRETCHES, times.size // 5))
    misses = np.array([np.sqrt(np.mean(residuals[rows] ** 2)) for rows in stretches])
    worst = stretches[int(misses.argmax())]
    if misses.max() < max(_STANDS_OUT * np.median(misses), _LEAST_MISS):
        return ""
    when, most = pulse.origin + float(np.median(times[worst])), np.abs(residuals[worst]).max()
    return (
        f"Near {show(when)} {pulse.time_unit} the fit misses DO by up to {most:.2f} mg/L, far more than "
        f"elsewhere, so {', '.join(list(pulse.answers)[:4])} may be off. If that is the dose, give its time "
        "with --pulse."
    )


def _moved_by_drift(pulse: Respirogram, setup: Setup) -> str:
    """The kinetic parameters that a drift of over _HINT standard errors would move out of their intervals."""
    fit = pulse.fit
    solution = fit._solution
    effect = setup.instrument.effect("drift", fit.problem.blocks[0].times, fit.model.values, setup)
    matrix = solution.noise.weighting.whiten(np.column_stack([solution.objective.errors(fit._x), effect]))
    if fit.ssr < fit.n * (1e-4 * np.ptp(fit.fitted)) ** 2:
        return ""
    scale = np.maximum(np.linalg.norm(matrix[:, 1:-1], axis=0), 1e-300)
    absorbed = np.linalg.lstsq(matrix[:, 1:-1] / scale, matrix[:, -1], rcond=1e-7)[0] / scale
    own = matrix[:, -1] - matrix[:, 1:-1] @ absorbed
    size = max(float(np.linalg.norm(own)), 1e-300)
    score = float(own @ matrix[:, 0]) / size
    if abs(score) < _HINT:
        return ""
    shifts = dict(zip(fit.names, absorbed * score / size, strict=True))
    moved = []
    for name in (name for name in pulse.kinetic[pulse.verdict.best] if name in shifts):
        estimate = fit.parameters[name]
        if not estimate.interval[0] <= estimate.value + shifts[name] <= estimate.interval[1]:
            moved.append(f"{name} by {shifts[name] / estimate.value:+.1%}")
    return ", ".join(moved)
