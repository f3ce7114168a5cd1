"""Columns that hold only two states, such as that of an aerator's valve."""

from collections.abc import Sequence

import numpy as np

from respirokit.data.column import Column
from respirokit.data.experiment import Input
from respirokit.data.table import Table
from respirokit.results import Array, Index


def switch_columns(table: Table, taken: Sequence[Column], rows: Index, time: Array) -> dict[str, Input]:
    """Each as steps between 0 and 1 at its first row and its changes. Which state is 1 means nothing."""
    found = {}
    for column in table.columns:
        if column in taken or len(set(column.sample)) > 2:
            continue
        cells = np.char.strip(np.array(column.cells())[rows])
        filled = np.flatnonzero(cells != "")
        names, states = np.unique(cells[filled], return_inverse=True)
        if names.size == 2:
            changes = np.flatnonzero(np.diff(states, prepend=-1))
            found[column.name] = Input(time[filled[changes]], states[changes], "step")
    return found
