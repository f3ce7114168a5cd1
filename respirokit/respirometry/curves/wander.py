"""Whether a record holds more than slow noise.

Slow noise has humps of any height, so no threshold on a height tells them from a dose. But noise is alike
all along a record, and a pulse is not: it dies away, comes to a quiet level, or sets in at one moment. Each
is proof enough. benchmarks/slow_noise.py measures how often noise passes and how often a pulse fails.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from respirokit.respirometry.curves.pulses import Onset, smoothed
from respirokit.respirometry.read.trace import FEWEST_SAMPLES, Trace, white_noise
from respirokit.results import Array

# Noise spans about six of its standard deviations, and a random walk about nine of those of its last third.
# Fewer than 1 in 1000 records of slow noise end at their bottom, with a peak this many times that third's.
_ABOVE_REST, _RESTING_PART, _FEWEST_AT_REST = 16.0, 3, 5
# In standard deviations of the quiet stretch. A random walk rises by about 2, and a smooth wave from its
# trough by 8 within a third of that stretch and by 30 within as long again. A final rest may be a sixth.
_LEAP, _FEWEST_AHEAD, _SHORT_REST = 40.0, 12, 6
# In -2 log L. With its time and shape free, a response gains about 12 on noise alone, and this much in
# about 1 of 1000 records. A part that was picked for its height has to gain the second.
_DECISIVE, _DECISIVE_IN_A_PART = 40.0, 50.0
# A stretch of a random walk spans about 7 times its scatter about a line, and half a wave about 25 times.
_REGULAR = 40.0
# Over this many blocks, 1 in 100 random walks falls without a rebound by this share of its range, and few of
# those end between half their start and zero.
_BLOCKS, _REBOUND = 24, 0.1
_MOST_POINTS, _MOST_STRETCHES = 120, 3
# White noise over slow noise, in variance. A search also starts from a random walk under as much of each.
_WHITE_SHARES, _ROUGH_WALK = np.geomspace(1e-6, 1e2, 17), (0, 12)
# Smoothed noise without a sensor's own is so predictable that any added curve would seem to gain. No record
# is trusted beyond this share of its range.
_FINEST_DETAIL = 0.003
_MOST_STEPS, _FINEST_STEP = 30, 0.05


def stands_out(trace: Trace, onsets: Sequence[Onset]) -> bool:
    """One clear dose vouches for the others, since it shows how small the noise is."""
    activity, time = _without_spikes(trace)
    starts = np.searchsorted(time, [onset.time for onset in onsets[1:]]).tolist()
    edges = list(pairwise([0, *starts, time.size]))
    if comes_to_rest(activity, edges) or (trace.kind != "do" and dies_away(activity)):
        return True
    ahead, last = int(np.searchsorted(time, onsets[0].time)) if onsets else 0, time.size // _SHORT_REST
    # Read backwards, a substrate that runs out leaps from rest too.
    if leaps_from_rest(activity, ahead, ahead // 3) or leaps_from_rest(activity[::-1], last, last):
        return True
    if trace.kind == "our-ex" and stays_above_zero(activity):
        return True
    # Many pulses together look like a wave, so the tallest are also tried alone, with some rows ahead.
    alone = [activity[max(a - (b - a) // 4, 0) : b] for a, b in edges if starts and b - a >= FEWEST_SAMPLES]
    tallest = sorted(alone, key=np.ptp, reverse=True)[:_MOST_STRETCHES]
    tried = [*((part, _DECISIVE_IN_A_PART) for part in tallest), (activity, _DECISIVE)]
    return any(sets_in(part, trace.kind == "do", gain) for part, gain in tried)


def _without_spikes(trace: Trace) -> tuple[Array, Array]:
    """Bridged, since leaving a row out would put a jump into smooth noise. In a short table, a pulse itself
    can pass for a spike.
    """
    rows = np.flatnonzero(~trace.suspect)
    if rows.size <= 3 * FEWEST_SAMPLES:
        return trace.activity, trace.time
    inner = np.arange(rows[0], rows[-1] + 1)
    return np.interp(inner, rows, trace.activity[rows]), trace.time[inner]


def comes_to_rest(activity: Array, edges: Sequence[tuple[int, int]]) -> bool:
    """Whether the stretches between these rows all end on the record's lowest level, far below its peak."""
    rest = np.concatenate([activity[b - math.ceil((b - a) / _RESTING_PART) : b] for a, b in edges])
    if rest.size < _FEWEST_AT_REST:
        return False
    level = smoothed(activity, 2 * (activity.size // 150) + 1)
    height, depth = level.max() - rest.mean(), rest.mean() - level.min()
    return bool(height > _ABOVE_REST * max(rest.std(ddof=1), depth / 3))


def leaps_from_rest(activity: Array, row: int, reach: int) -> bool:
    """Whether the record is quiet up to this row, and then rises far within `reach` rows."""
    rest, after = activity[:row], activity[row : row + reach]
    return bool(row >= _FEWEST_AHEAD and after.max(initial=-np.inf) - rest.mean() > _LEAP * rest.std(ddof=1))


def _block_means(rate: Array) -> tuple[Array, float]:
    """And their scatter by white noise; zero where blocks are too short to tell that from a random walk."""
    level = np.array([part.mean() for part in np.array_split(rate, min(rate.size, _BLOCKS))])
    rows = rate.size / level.size
    return level, white_noise(rate) / math.sqrt(rows) * (rows >= _FEWEST_AT_REST)


def _never_turns_back(level: Array, scatter: float) -> bool:
    return bool(np.max(level - np.minimum.accumulate(level)) < _REBOUND * np.ptp(level) + 2.5 * scatter)


def stays_above_zero(rate: Array) -> bool:
    """An exogenous rate that lies further above zero than it moves, and only falls or runs straight."""
    level, scatter = _block_means(rate)
    rows = np.arange(level.size)
    straight = np.std(level - np.polynomial.Polynomial.fit(rows, level, 1)(rows)) < 1.5 * scatter
    return bool(level.min() > np.ptp(level) and (straight or _never_turns_back(level, scatter)))


def dies_away(rate: Array) -> bool:
    """For a record that opens with its pulse and ends too soon: the rate halves and never turns back."""
    level, scatter = _block_means(rate)
    return bool(-_REBOUND * level[0] < level[-1] < level[0] / 2 and _never_turns_back(level, scatter))


def are_regular(stretches: Sequence[tuple[Array, Array]], degree: int) -> bool:
    """Whether most of these times and values follow a polynomial more closely than noise does by chance."""
    close = [
        np.ptp(values) > _REGULAR * np.std(values - np.polynomial.Polynomial.fit(time, values, degree)(time))
        for time, values in stretches
        if np.unique(time).size > degree + 3
    ]
    return 2 * sum(close) > len(close)


def sets_in(activity: Array, through_air: bool, gain: float) -> bool:
    """A likelihood-ratio test: a straight baseline under the likeliest Gaussian noise, against the same with
    the response to one dose added. Noise that has to explain a sudden rise would be as rough everywhere.
    """
    block = math.ceil(activity.size / _MOST_POINTS)
    values = activity[: activity.size // block * block].reshape(-1, block).mean(axis=1)
    size = values.size
    axes, weights = _noises(size)
    turned = (values - values.mean()) @ axes
    squares = np.einsum("kwn,kn->kw", weights, turned**2 + (_FINEST_DETAIL * np.ptp(values)) ** 2)
    wanted = squares.min() * math.exp(-gain / (size - 2))
    grid, moves, limits = _search(size, through_air)
    for kind, share in (_ROUGH_WALK, divmod(int(squares.argmin()), _WHITE_SHARES.size)):
        points, step = grid, 1.0
        # The best response under this noise and the best noise under that response, in turn.
        for _ in range(_MOST_STEPS):
            curves, weight = _responses(points, size, through_air), weights[kind, share]
            own = curves @ axes[kind]
            best = _explained(own @ (weight * turned[kind]), own**2 @ weight).argmax()
            own = curves[best] @ axes
            left = squares - _explained(*(np.einsum("kwn,kn->kw", weights, own * x) for x in (turned, own)))
            if left.min() < wanted:
                return True
            kind, share = divmod(int(left.argmin()), _WHITE_SHARES.size)
            if (step := step if best else step / 2) < _FINEST_STEP:
                break
            points = np.clip(points[best] + step * moves, *limits)
    return False


def _explained(cross: Array, own: Array) -> Array:
    """The squares that a response removes in its best positive amount."""
    return np.maximum(cross, 0) ** 2 / (own + 1e-12)


@lru_cache(maxsize=4)
def _noises(size: int) -> tuple[Array, Array]:
    """For each kind of slow noise, the axes along which it is independent once a line is taken off; and for
    each share of white noise on top, the weight of each axis.

    The kinds are AR(1) up to a random walk, noise smoothed twice or by a bell, and two wandering waves.
    """
    rows = np.arange(size)
    lag = rows / size
    shapes = [np.exp(-lag / reach) for reach in (10, 0.1, 0.03)]
    shapes += [(1 + lag / reach) * np.exp(-lag / reach) for reach in (1, 0.1, 0.04, 0.015)]
    shapes += [np.exp(-((lag / reach) ** 2)) for reach in np.geomspace(0.03, 0.8, 9)]
    for cycles in np.geomspace(1, 16, 11):
        wave = np.cos(2 * np.pi * cycles * lag)
        shapes += [wave * np.exp(-0.15 * cycles * lag), wave * np.exp(-((0.5 * cycles * lag) ** 2))]
    contrasts = np.linalg.qr(np.vander(lag, 2), mode="complete")[0][:, 2:]
    variances, axes = np.linalg.eigh(contrasts.T @ np.array(shapes)[:, abs(rows - rows[:, None])] @ contrasts)
    variances = np.maximum(variances, 0) / variances.mean(axis=1, keepdims=True)
    weights = 1 / (variances[:, None, :] + _WHITE_SHARES[:, None])
    # With a determinant of 1, the likelihood depends on the weighted squares alone.
    return contrasts @ axes, weights / np.exp(np.log(weights).mean(axis=2, keepdims=True))


def _search(size: int, through_air: bool) -> tuple[Array, Array, Array]:
    """The points to start from, the moves from a point (the first is to stay), and the limits."""
    onsets = [-1.0, *np.linspace(0, 0.9 * size, 19)]
    lengths = np.log(np.geomspace(0.02, 1, 9) * size)
    recoveries = np.log([0.03 * size, 0.15 * size]) if through_air else [0.0]
    grid = np.array(list(product(onsets, [-0.5], lengths, [0.1, 1.6], recoveries)))
    moves = np.array(list(product(*[(0, -1, 1)] * 4, (0, -1, 1) if through_air else (0,))))
    limits = [[-0.1 * size, -3, 0, -0.5, -1], [size, math.log(0.1 * size), math.log(3 * size), 3.5, 8]]
    return grid, moves[np.abs(moves).sum(axis=1) <= 2] * [size / 40, 1, 0.25, 0.7, 0.7], np.array(limits)


def _responses(points: Array, size: int, through_air: bool) -> Array:
    """Curves from first order to a block. A point holds the row of the onset, and the logarithms of the
    start-up lag, the length, the sharpness of the end and, `through_air`, the time that DO takes to recover.
    """
    since = np.maximum(np.arange(size) - points[:, :1] + 0.5, 1e-9)
    lag, length, sharpness, recovery = np.exp(points[:, 1:].T[:, :, None])
    found = -np.expm1(-since / lag) * np.exp(-np.exp(np.minimum(sharpness * np.log(since / length), 4)))
    if through_air:
        kept = np.exp(-1 / recovery[:, 0])
        for row in range(1, size):
            found[:, row] += kept * found[:, row - 1]
    return found
