"""A stirred vessel with one addition, its air and its probe. Times are in seconds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import expm1

import numpy as np
from scipy.integrate import odeint

from .sludge import COMPONENTS, Sludge

MINUTE, HOUR, DAY = 60, 3600, 86400
OXYGEN = COMPONENTS.index("S_O")

# From the air's present state, some times and the probe's readings at them: whether the air should be on.
Controller = Callable[[bool, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Batch:
    sludge: Sludge
    added: dict[str, float] = field(default_factory=dict)  # per litre of the final volume
    at: float = 0.0
    share: float = 0.0  # a sample's part of the final volume
    sample_oxygen: float = 0.0
    endogenous_drift: float = 0.0  # relative, per second


@dataclass(frozen=True)
class Vessel:
    """The defaults stand for an instrument that keeps the sludge near saturation."""

    kLa: float = 10 / MINUTE
    saturation: float = 9.0
    saturation_drift: float = 0.0  # per second
    probe_lag: float = 10.0
    initial: float | None = None  # DO; None for the steady state under aeration
    controller: Controller | None = None


@dataclass(frozen=True)
class Trace:
    """What truly happened, at each time. A row at the moment of the addition is taken just before it."""

    times: np.ndarray
    states: np.ndarray
    probe: np.ndarray
    used: np.ndarray
    air: np.ndarray
    uptake: np.ndarray  # mg O2/(L h)

    @property
    def oxygen(self) -> np.ndarray:
        return self.states[:, OXYGEN]


def follow(batch: Batch, vessel: Vessel, times: np.ndarray) -> Trace:
    """Integrate from time zero. A controller can switch the air only at one of `times`."""
    sludge = batch.sludge
    matrix = sludge.matrix / DAY

    def reaction(t: float, state: list[float]) -> np.ndarray:
        since = t - batch.at
        awake = -expm1(-since / max(sludge.start_up, 0.1)) if since > 0 else 0.0
        return np.dot(sludge.rates(state, awake, 1 + batch.endogenous_drift * since), matrix)

    def slope(y: np.ndarray, t: float, air: bool) -> list[float]:
        *state, probe, _ = y.tolist()
        *others, oxygen = reaction(t, state).tolist()
        supply = air * vessel.kLa * (vessel.saturation + vessel.saturation_drift * t - state[OXYGEN])
        return [*others, oxygen + supply, (state[OXYGEN] - probe) / vessel.probe_lag, -oxygen]

    def vector(amounts: dict[str, float]) -> np.ndarray:
        return np.array([amounts.get(name, 0.0) for name in COMPONENTS])

    state = vector(sludge.biomass(batch.at / DAY) | {"S_O": vessel.initial or vessel.saturation})
    resting = -reaction(0, state.tolist())[OXYGEN]
    if vessel.initial is None:
        state[OXYGEN] -= resting / vessel.kLa
    # Without air the DO is already falling, and the probe is behind.
    behind = 0.0 if vessel.kLa else resting * vessel.probe_lag

    grid = np.union1d(times, [0, batch.at])
    addition = int(np.searchsorted(grid, batch.at))
    rows = np.empty((grid.size, len(COMPONENTS) + 2))
    rows[0] = [*state, state[OXYGEN] + behind, 0.0]
    air = np.ones(grid.size, bool)
    here = 0
    while here < grid.size - 1:
        y, on = rows[here].copy(), bool(air[here])
        if here == addition:
            y[:-2] *= 1 - batch.share
            y[:-2] += vector(batch.added | {"S_O": batch.share * batch.sample_oxygen})
        # Under a controller, look a little ahead and discard what lies beyond the first switch.
        stop = addition if here < addition else grid.size - 1
        ahead = grid[here : (min(stop, here + 150) if vessel.controller else stop) + 1]
        path = odeint(slope, y, ahead, args=(on,), rtol=1e-7, atol=1e-8, mxstep=20000)[1:]
        wanted = vessel.controller(on, ahead[1:], path[:, -2]) if vessel.controller else air[: len(path)]
        switches = np.flatnonzero(wanted != on)
        kept = switches[0] + 1 if switches.size else len(path)
        rows[here + 1 : here + 1 + kept], air[here + 1 : here + 1 + kept] = path[:kept], wanted[:kept]
        here += kept

    asked = np.searchsorted(grid, times)
    states, probe, used = rows[asked, :-2], rows[asked, -2], rows[asked, -1]
    if vessel.controller:  # its grid is dense, and differences are much cheaper
        uptake = np.gradient(used, times)
    else:
        uptake = -np.array([reaction(t, s)[OXYGEN] for t, s in zip(times, states.tolist(), strict=True)])
    return Trace(times, states, probe, used, air[asked], uptake * HOUR)
