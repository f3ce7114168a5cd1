"""Several runs in one table, one below the other or row by row: which rows belong to which."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from respirokit.data.headings import Heading
from respirokit.results import Array, Mask

VESSEL_WORDS = "vessel|bottle|reactor|chamber|flask|well|channel|flasche|reaktor|bouteille"
# Fewer rows are a stray sample or a slip of the pen, not a run.
FEWEST_ROWS = 3


def by_label(cells: Sequence[str], time: Array) -> dict[str, Mask]:
    """A label that is written only in the first row of its run holds for the rows below."""
    labels = np.array([" ".join(cell.split()) for cell in cells])
    labels = labels[np.maximum.accumulate(np.where(labels != "", np.arange(labels.size), 0))]
    timed = np.isfinite(time)
    return {name or "unlabelled": timed & (labels == name) for name in dict.fromkeys(labels[timed].tolist())}


def is_one_run(time: Array) -> bool:
    steps = np.diff(time[np.isfinite(time)])
    return bool((steps > 0).all() or (steps < 0).all())


def names_vessel(heading: Heading) -> bool:
    return bool(re.search(rf"\b(?:{VESSEL_WORDS})\b", heading.words)) and not heading.unit


def labels_runs(cells: Sequence[str], time: Array, fewest: int = FEWEST_ROWS) -> bool:
    """Whether these are a few labels, within each of which time runs forward."""
    if not 2 <= len(set(cells) - {""}) <= np.isfinite(time).sum() / fewest:
        return False
    runs = [time[rows] for rows in by_label(cells, time).values()]
    return all(run.size >= fewest and (np.diff(run) > 0).all() for run in runs)


def by_restart(time: Array) -> dict[str, Mask]:
    """The runs, numbered from 1, where time starts again from near its beginning. Else nothing."""
    rows = np.flatnonzero(np.isfinite(time))
    known = time[rows]
    edges = [0, *(np.flatnonzero(np.diff(known) < 0) + 1).tolist(), known.size]
    if len(edges) < 3 or min(np.diff(edges)) < FEWEST_ROWS:
        return {}
    spans = [(known[first], known[last - 1]) for first, last in pairwise(edges)]
    if any(start > (begin + end) / 2 or stop <= begin for (begin, end), (start, stop) in pairwise(spans)):
        return {}
    every = np.arange(time.size)
    return {str(i): np.isin(every, rows[first:last]) for i, (first, last) in enumerate(pairwise(edges), 1)}
