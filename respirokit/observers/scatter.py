"""How noisy a signal is, from its own samples."""

import math

import numpy as np

from respirokit.data.experiment import Series
from respirokit.results import Array, Index

_FEWEST_FOR_NOISE = 20
# Doubling the blocks multiplies the scatter by 1 for white noise, and by 5.7 for a smooth curve.
_PLATEAU, _LEVELLING, _CURVATURE = 1.2, 1.5, 3.0
# Gaussian noise lies this far outside both neighbours about once in a million samples.
_SPIKE = 5.5


def noise_level(series: Series, over: float = 0.0) -> float | None:
    """The stated standard deviation, else that of white noise which averages out as slowly.

    Correlated noise looks small between neighbours, so blocks of samples are doubled in length until
    their means scatter as those of white noise would. If they never do, the growth is a drift or the
    signal's own, and only blocks up to the length `over` count.
    """
    if series.sigma is not None:
        return float(np.sqrt(np.mean(series.sigma**2)))
    t, y = series.times, series.values
    if t.size < _FEWEST_FOR_NOISE:
        return None
    levels, growth = [_scatter(t, y)], [_LEVELLING]
    while t.size >= 4 * _FEWEST_FOR_NOISE and levels[-1] and growth[-1] > _PLATEAU:
        t, y = ((x[:-1:2] + x[1::2]) / 2 for x in (t, y))
        level = _scatter(t, y) * 2 ** (len(levels) / 2)
        if level > _CURVATURE * levels[-1]:
            break
        growth.append(level / levels[-1])
        levels.append(level)
    if min(growth) < _LEVELLING:
        return levels[int(np.argmin(growth)) - 1]
    doublings = round(math.log2(max(over / usual_step(series.times), 1.0)))
    return levels[min(doublings, len(levels) - 1)]


def _scatter(t: Array, y: Array) -> float:
    """The standard deviation of each sample about the line through its neighbours, ignoring the largest."""
    share = np.divide(t[2:] - t[1:-1], t[2:] - t[:-2], out=np.full(t.size - 2, 0.5), where=t[2:] > t[:-2])
    off = np.abs(share * y[:-2] + (1 - share) * y[2:] - y[1:-1]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    moving = np.mean(off > 1e-12 * np.abs(y).max())
    if moving > 0.5:
        return float(np.median(off) / 0.6745)
    # Most samples repeat their neighbours: the signal is coarsely rounded, or a set point.
    return float(np.sqrt(np.mean(off**2))) if moving > 0.1 else 0.0


def spikes(t: Array, y: Array) -> Index:
    """The samples that lie far outside both neighbours. A step or a steep rise has none."""
    if t.size < _FEWEST_FOR_NOISE or not (level := _scatter(t, y)):
        return np.empty(0, dtype=np.intp)
    outside = np.maximum(y[1:-1] - np.maximum(y[:-2], y[2:]), np.minimum(y[:-2], y[2:]) - y[1:-1])
    return 1 + np.flatnonzero(outside > _SPIKE * level)


def usual_step(times: Array) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if steps.any() else math.inf
