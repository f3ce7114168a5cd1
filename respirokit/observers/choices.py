"""The sets of measured states from which every reaction can be told, and the refusal that lists them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.algebra import value_at
from respirokit.model.model import Model, load_model
from respirokit.observers.balances import Balances, listed
from respirokit.observers.reduction import Reduction
from respirokit.results import Array

_MOST_TRIED = 20_000
_MOST_SHOWN = 12


def _blocks(model: Model) -> Iterator[tuple[list[str], Array]]:
    """The rows of K at the model's values, in groups that share no process, such as the cells of a bed."""
    from scipy.sparse.csgraph import connected_components

    balances = Balances(model)
    usable = [b for b in balances.of_state.values() if b.row and not balances.is_open(b)]
    if not usable:
        return
    matrix = np.array(
        [[value_at(b.row[p], balances.point) if p in b.row else 0.0 for p in model.processes] for b in usable]
    )
    for axis in (1, 0):
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix /= np.where(largest > 0, largest, 1.0)
    count, groups = connected_components(np.abs(matrix) @ np.abs(matrix).T > 0)
    for group in range(count):
        rows = np.flatnonzero(groups == group)
        yield [usable[i].name for i in rows], matrix[rows]


def _rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, tol=1e-9)) if rows.size else 0


def _bases(names: list[str], matrix: Array, first: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Rows of full rank; those with the names in `first` come first."""
    order = sorted(range(len(names)), key=lambda i: names[i] not in first)
    rank, greedy = _rank(matrix), list[int]()
    for i in order:
        if _rank(matrix[[*greedy, i]]) > len(greedy):
            greedy.append(i)
    yield tuple(names[i] for i in greedy)
    for rows in itertools.islice(itertools.combinations(order, rank), _MOST_TRIED):
        if list(rows) != greedy and _rank(matrix[list(rows)]) == rank:
            yield tuple(names[i] for i in rows)


@suggesting
def workable_choices(
    model: Model | PathLike, keeping: Sequence[str] = (), most: int = 100
) -> list[tuple[str, ...]]:
    """Up to `most` smallest sets of states whose rows of K have its full rank; those near `keeping` first."""
    blocks = [list(itertools.islice(_bases(*block, keeping), most)) for block in _blocks(load_model(model))]
    products = itertools.islice(itertools.product(*blocks), most) if blocks else ()
    return [tuple(itertools.chain(*parts)) for parts in products]


def refusal(reduction: Reduction, lost: Sequence[str], possible: Sequence[str]) -> InputError:
    """The error for measurements that leave `lost` unknown, with the choices that work."""
    model, measured = reduction.source, reduction.measured
    seen, needed = len(reduction.pivots), len(reduction.pivots) + len(reduction.stand_ins)
    text = f"{model.name}: {listed(lost)} cannot be estimated from {listed(measured)} without the kinetics"
    if seen < needed:
        text += f", because the measurements show {seen} of {needed} independent reactions"
    blocks = [list(itertools.islice(_bases(*block, measured), _MOST_SHOWN + 1)) for block in _blocks(model)]
    if seen < needed and blocks:
        count = max(2 * _MOST_SHOWN // max(len(blocks[0][0]), 2), 1)
        shown = "; ".join(" + ".join(choice) for choice in blocks[0][:count])
        more = "; and more (observers.workable_choices)" * (len(blocks[0]) > count)
        others = f", and likewise in the {len(blocks) - 1} other cells or groups of reactions" * (
            len(blocks) > 1
        )
        text += f". Choices that work: {shown}{more}{others}"
    else:
        text += ", because the transport that they need depends on them. Measure the flows that it names, too"
    if possible:
        text += f". To estimate only {listed(possible)}, add --partial (partial=True)"
    return InputError(f"{text}.")


def checked(model: Model, measured: Sequence[str], partial: bool) -> tuple[Reduction, tuple[str, ...]]:
    """The reduction, if it gives every state or `partial` allows fewer, and a warning about the rest."""
    reduction = Reduction(model, measured)
    if not reduction.unknown:
        return reduction, ()
    possible = [name for name in reduction.integrated if name in reduction.known]
    if not possible or (reduction.stand_ins and not partial):
        raise refusal(reduction, reduction.unknown, possible)
    return reduction, (
        f"{listed(reduction.unknown)} cannot be estimated from {listed(measured)} without the kinetics.",
    )
