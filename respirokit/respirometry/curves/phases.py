"""Phases of constant rate in the oxygen used so far, and the additions that part them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from respirokit.respirometry.curves.rates import slope
from respirokit.respirometry.read.trace import binned
from respirokit.results import Array

_POINTS, _MOST_PHASES, _FEWEST_POINTS = 120, 5, 4
# An addition changes the rate by at least this factor. A sludge or an animal left alone changes it by less.
STEP_FACTOR = 1.5
# One more phase has to leave no more than this share of the squared misfit, also against a smooth bend.
_ABRUPT = 0.4
# A phase between a slower and a faster one is the change itself, unless it lasts this share of the record.
_TRANSITION = 0.2
# Oxygen that was used does not come back. A record that falls back by this share of its range was disturbed.
_FALLS_BACK = 0.2


@dataclass(frozen=True)
class Phase:
    start: float
    rate: float


def find_phases(time: Array, used: Array) -> list[Phase]:
    """The most straight pieces that differ clearly and meet abruptly; at least one."""
    time, used = binned(time, used, _POINTS)
    scaled = (time - time[0]) / (np.ptp(time) or 1.0)
    found = [0, time.size]
    disturbed = np.max(np.maximum.accumulate(used) - used) > _FALLS_BACK * np.ptp(used)
    splits = [] if disturbed else _best_splits(scaled, used - used.mean())
    for count, (misfit, edges) in enumerate(splits[1:], start=2):
        bend = np.polynomial.Polynomial.fit(scaled, used, count)
        simpler = min(splits[count - 2][0], float(np.sum((used - bend(scaled)) ** 2)))
        edges = _without_transitions(time, used, edges)
        rates = [slope(time[a:b], used[a:b]) for a, b in pairwise(edges)]
        differ = all(max(pair) > STEP_FACTOR * abs(min(pair)) for pair in pairwise(rates))
        if misfit < _ABRUPT * simpler and differ and len(edges) > len(found):
            found = edges
    return [
        Phase(float(time[max(a - 1, 0) : a + 1].mean()), slope(time[a:b], used[a:b]))
        for a, b in pairwise(found)
    ]


def _without_transitions(time: Array, used: Array, edges: list[int]) -> list[int]:
    rates = [slope(time[a:b], used[a:b]) for a, b in pairwise(edges)]
    for i in range(1, len(rates) - 1):
        between = (rates[i] - rates[i - 1]) * (rates[i + 1] - rates[i]) > 0
        if between and edges[i + 1] - edges[i] < _TRANSITION * time.size:
            return _without_transitions(time, used, edges[: i + 1] + edges[i + 2 :])
    return edges


def _best_splits(x: Array, y: Array) -> list[tuple[float, list[int]]]:
    """For one, two, ... lines: the least squared misfit and the rows at which they part (Bellman, 1961)."""
    sums = [np.concatenate([[0.0], np.cumsum(term)]) for term in (np.ones(x.size), x, y, x * x, x * y, y * y)]
    n, sx, sy, sxx, sxy, syy = (total[None, :] - total[:, None] for total in sums)
    with np.errstate(all="ignore"):
        misfit = syy - sy**2 / n - (sxy - sx * sy / n) ** 2 / (sxx - sx**2 / n)
    misfit = np.where((n >= _FEWEST_POINTS) & np.isfinite(misfit), np.maximum(misfit, 0.0), np.inf)
    best, paths = misfit[0], [[0, end] for end in range(x.size + 1)]
    found: list[tuple[float, list[int]]] = []
    while np.isfinite(best[-1]) and len(found) < min(_MOST_PHASES, max(x.size // (2 * _FEWEST_POINTS), 1)):
        found.append((float(best[-1]), paths[-1]))
        totals = best[:, None] + misfit
        best, paths = totals.min(axis=0), [[*paths[a], end] for end, a in enumerate(totals.argmin(axis=0))]
    return found
