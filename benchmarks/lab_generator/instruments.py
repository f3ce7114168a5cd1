"""How a planned test becomes readings. Each instrument is sized for the test, as a technician would do it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from .experiments import Plan, Range, require
from .sludge import Sludge, spread
from .vessel import DAY, HOUR, MINUTE, Batch, Controller, Vessel, follow

LOWEST_DO = 2.5
DO_STEPS = (1, 2, 3, 5, 6, 10, 15, 20, 30)


@dataclass(frozen=True)
class Noise:
    """Standard deviations, for all rows or for each."""

    white: float | np.ndarray
    slow: float | np.ndarray = 0.0
    memory: float = 1.0  # of the slow part, in seconds
    walk: float | np.ndarray = 0.0  # of the errors that add up

    def draw(self, rng: Generator, times: np.ndarray) -> np.ndarray:
        white, slow, walk = rng.standard_normal((3, times.size))
        for i, kept in enumerate(np.exp(-np.diff(times) / self.memory), 1):
            slow[i] = kept * slow[i - 1] + np.sqrt(1 - kept**2) * slow[i]
        return self.white * white + self.slow * slow + np.cumsum(self.walk * walk)


@dataclass(frozen=True)
class Record:
    instrument: str
    quantity: str  # which chooses the logger's heading
    plan: Plan  # as carried out
    vessel: Vessel
    times: np.ndarray  # whole seconds
    exact: np.ndarray  # mg/L or mg/(L h)
    noise: Noise
    air: np.ndarray | None = None


def _timed(rng: Generator, plan: Plan, baseline: float, settle: float = 0.0) -> tuple[Plan, bool]:
    """The plan with a baseline before the addition, and whether it is one of the half that drift."""
    # In a decay test a drift of the endogenous rate would be a change of the answer itself.
    drifts = rng.random() < 0.5 and plan.test != "decay"
    length = plan.length + settle
    drift = drifts * rng.uniform(-0.04, 0.04) / (baseline + length)
    batch = replace(plan.batch, at=round(baseline), endogenous_drift=drift)
    return replace(plan, batch=batch, length=length), drifts


def _peak(plan: Plan) -> float:
    """The highest uptake when oxygen is plentiful, in mg/(L s)."""
    return follow(plan.batch, Vessel(), np.linspace(0, plan.length, 200)).uptake.max() / HOUR


def _step(rng: Generator, steps: tuple[int, ...], longest: float, span: float) -> int:
    allowed = [step for step in steps if span / 12000 <= step <= longest]
    require(bool(allowed))
    return int(rng.choice(allowed))


def _clock(rng: Generator, span: float, step: int) -> np.ndarray:
    times = np.arange(0, span, step, dtype=float)
    if step >= 5 and rng.random() < 0.3:
        times[1:] += np.round(rng.uniform(-1, 1, times.size - 1) * max(1, 0.03 * step))
    return times


def _probe(rng: Generator, drifts: bool) -> tuple[Vessel, Noise]:
    vessel = Vessel(
        saturation=rng.uniform(7.5, 10.5),
        saturation_drift=drifts * rng.uniform(-0.03, 0.03) / HOUR,
        probe_lag=rng.uniform(3, 35),
    )
    white = spread(rng, 0.003, 0.02)
    return vessel, Noise(white, white * rng.uniform(0.3, 1), rng.uniform(20, 120))


def aerated(rng: Generator, plan: Plan) -> Record:
    peak = _peak(plan)
    # The air is set for a dip that is easy to see and stays clear of oxygen limitation.
    kLa = max(peak / rng.uniform(1.5, 5), rng.uniform(0.2, 0.3) / MINUTE)
    require(kLa <= 1.5 / MINUTE, peak / kLa > 0.8)
    baseline = rng.uniform(4, 15) * MINUTE + 0.05 * plan.length
    plan, drifts = _timed(rng, plan, baseline, settle=5 / kLa)
    vessel, noise = _probe(rng, drifts)
    vessel = replace(vessel, kLa=kLa)
    span = baseline + plan.length
    times = _clock(rng, span, _step(rng, DO_STEPS, plan.detail / 25, span))
    trace = follow(plan.batch, vessel, times)
    require(trace.oxygen.min() > LOWEST_DO)
    return Record("aerated", "DO", plan, vessel, times, trace.probe, noise)


def _between(low: float, high: float) -> Controller:
    return lambda on, times, probe: probe < (high if on else low)


def _timer(on_for: int, off_for: int) -> Controller:
    return lambda on, times, probe: times % (on_for + off_for) < on_for


def on_off(rng: Generator, plan: Plan, timer: bool | None = None) -> Record:
    """The air is switched by a timer or between two limits; either, if `timer` is None."""
    timer = rng.random() < 0.4 if timer is None else timer
    peak = _peak(plan)
    baseline = 0 if plan.test == "growth" else rng.uniform(20, 60) * MINUTE
    plan, drifts = _timed(rng, plan, baseline, settle=15 * MINUTE)
    vessel, noise = _probe(rng, drifts)
    kLa = rng.uniform(0.5, 1.5) / MINUTE
    ceiling = vessel.saturation - peak / kLa
    shortest: float  # time without air
    if timer:
        shortest = 30 * int(rng.integers(3, 13))
        controller = _timer(30 * int(rng.integers(2, 9)), shortest)
        initial = vessel.saturation - rng.uniform(0.3, 0.8)
        require(0.8 < peak * shortest < ceiling - LOWEST_DO)
    else:
        low, width = round(rng.uniform(3, 5), 1), round(rng.uniform(1, 2.5), 1)
        controller, initial, shortest = _between(low, low + width), low + width * rng.random(), width / peak
        require(ceiling > low + width + 0.5)
    # The fall has to outlast the probe's lag, or there is no slope to read.
    require(shortest > max(MINUTE, 3 * vessel.probe_lag), plan.length < 150 * shortest + 3 * HOUR)
    vessel = replace(vessel, kLa=kLa, initial=initial, controller=controller)
    span = baseline + plan.length
    times = _clock(rng, span, _step(rng, DO_STEPS, min(shortest / 8, plan.detail / 25), span))
    # The controller acts every second, so most switches fall between two rows of the log.
    trace = follow(plan.batch, vessel, np.arange(times[-1] + 1))
    require(trace.oxygen.min() > LOWEST_DO, np.count_nonzero(np.diff(trace.air)) >= 8)
    rows = times.astype(int)
    return Record("on-off", "DO", plan, vessel, times, trace.probe[rows], noise, trace.air[rows])


def closed(rng: Generator, plan: Plan) -> Record:
    plan, _ = _timed(rng, plan, rng.uniform(4, 12) * MINUTE)
    vessel, noise = _probe(rng, drifts=False)
    vessel = replace(vessel, kLa=0.0, initial=vessel.saturation - rng.uniform(0.2, 1.2))
    span = plan.batch.at + plan.length
    if plan.test == "activity":
        plan, span = _until_spent(rng, plan, vessel, span)
    times = _clock(rng, span, _step(rng, DO_STEPS, plan.detail / 20, span))
    trace = follow(plan.batch, vessel, times)
    require(plan.test == "activity" or trace.oxygen.min() > LOWEST_DO)
    return Record("closed", "DO", plan, vessel, times, trace.probe, noise)


def _until_spent(rng: Generator, plan: Plan, vessel: Vessel, span: float) -> tuple[Plan, float]:
    """An activity test with its truth, and when it is stopped. Some bottles are left to run out of oxygen."""
    batch = plan.batch
    trace = follow(batch, vessel, np.arange(0, span, 4.0))
    usable = trace.oxygen > 2
    resting = usable & (trace.times <= batch.at) if batch.added else usable
    truth = {"OUR_end": trace.uptake[resting].mean()}
    steady = resting
    if batch.added:
        steady = usable & (trace.times > batch.at + 4 * batch.sludge.start_up)
        require(steady.any())
        truth["OUR_max"] = trace.uptake[steady].mean() - truth["OUR_end"]
    else:
        # Asked only here: with two phases it would be unclear which rate is meant.
        truth["SOUR"] = 1000 * truth["OUR_end"] / plan.given["vss"]
    detail = np.ptp(trace.times[steady])
    require(detail > 2 * MINUTE + 3 * vessel.probe_lag, np.ptp(trace.oxygen[resting]) > 0.5)
    end = trace.times[usable][-1]
    if not usable[-1] and rng.random() < 0.3:
        end += 2 / trace.uptake[steady].mean() * HOUR + rng.uniform(1, 4) * MINUTE
    return replace(plan, truth=truth, detail=detail, length=end - batch.at), end


def cumulative(rng: Generator, plan: Plan) -> Record:
    baseline = rng.uniform(20, 50) * MINUTE + 0.1 * plan.length
    plan, _ = _timed(rng, plan, baseline)
    span = baseline + plan.length
    times = _clock(rng, span, _step(rng, (20, 30, 60, 120, 180, 300), plan.detail / 15, span))
    trace = follow(plan.batch, Vessel(), times)
    require(trace.uptake.max() < 300)  # what such an instrument can supply
    white = spread(rng, 0.03, 0.25)
    # Oxygen is supplied in portions whose errors are independent, so the variance grows with the total.
    walk = (rng.random() < 0.4) * rng.uniform(0.01, 0.04) * np.sqrt(np.diff(trace.used, prepend=0))
    noise = Noise(white, white * rng.uniform(0, 0.8), rng.uniform(3, 15) * MINUTE, walk)
    return Record("cumulative", "used", plan, Vessel(), times, trace.used, noise)


def rates(rng: Generator, plan: Plan, rows: Range | None = None) -> Record:
    """A table of uptake rates: as many rows as the test needs, or a number within `rows`."""
    # A sample is often mixed in before the first reading. The clock then starts at the mixing.
    late = plan.test in ("growth", "decay") or (plan.test == "wastewater" and rng.random() < 0.4)
    plan, _ = _timed(rng, plan, 0 if late else plan.length * rng.uniform(0.1, 0.2))
    span = plan.batch.at + plan.length
    if plan.test == "decay":  # sampled by hand, in working hours
        assert rows
        hours = np.flatnonzero(np.arange(span / HOUR) % 24 < 9)[1:]
        later = np.sort(rng.choice(hours, int(rng.uniform(*rows)) - 1, replace=False))
        times = np.append(0.0, later * HOUR + rng.integers(0, 45, later.size) * MINUTE)
    elif rows:
        step = max(30 * round(span / rng.uniform(*rows) / 30), 30)
        times = _clock(rng, span, step)
        require(rows[0] <= times.size <= rows[1], plan.detail > 6 * step)
    else:
        step = _step(rng, (30, 60, 90, 120, 180, 300, 600), plan.detail / 7, span)
        times = _clock(rng, span, step)[int(late) :]
        require(times.size <= 600)
    exact = follow(plan.batch, Vessel(), times).uptake
    require(exact.max() < 300)
    white = np.hypot(rng.uniform(0.01, 0.035) * exact, rng.uniform(0.05, 0.25))
    noise = Noise(white, white * rng.uniform(0, 0.5), rng.uniform(5, 20) * MINUTE)
    if plan.test == "pulse" and rng.random() < 0.2:
        return Record("rate", "exogenous", plan, Vessel(), times, exact - exact[0], noise)
    return Record("rate", "OUR", plan, Vessel(), times, exact, noise)


def bod_bottle(rng: Generator, lag: bool = False) -> Record:
    """A first-order BOD curve, less its blank. It is a formula: no single sludge lasts through weeks."""
    ultimate, k, days = spread(rng, 80, 700), spread(rng, 0.15, 0.7), int(rng.choice([7, 10, 14, 20, 28]))
    delay = rng.uniform(0.5, 2.5) if lag else 0.0
    require(k * (days - delay) > 2.2)
    width = delay * rng.uniform(0.05, 0.15)

    def demand(day: np.ndarray) -> np.ndarray:
        # A seed wakes gradually, so the corner at the end of the lag is rounded.
        awake = width * np.logaddexp(0, (day - delay) / width) if lag else day
        return -ultimate * np.expm1(-k * awake)

    step = _step(rng, tuple(m * MINUTE for m in (30, 60, 120, 240, 480, 720)), days * DAY / 25, days * DAY)
    times = np.arange(0, days * DAY + 1, step, dtype=float)
    exact = demand(times / DAY)
    white = ultimate * rng.uniform(0.002, 0.008)
    walk = (rng.random() < 0.4) * rng.uniform(0.004, 0.012) * np.sqrt(ultimate * np.diff(exact, prepend=0))
    noise = Noise(white, white * rng.uniform(0, 1), rng.uniform(2, 10) * HOUR, walk)
    truth = {"BOD": ultimate, "BOD5": float(demand(np.array(5.0))), "k": k}
    # The batch only fills its place in the plan.
    plan = Plan("demand", Batch(Sludge.draw(rng)), times[-1], DAY / k, {}, truth)
    return Record("cumulative", "BOD", plan, Vessel(), times, exact, noise)
