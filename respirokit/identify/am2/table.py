"""A table of a digester's steady states, one to a row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from respirokit.errors import InputError
from respirokit.results import Array

UNITS = {
    "D": "1/d",
    **dict.fromkeys(("S1_in", "S1", "COD_in", "COD", "VSS"), "g/L"),
    **dict.fromkeys(("S2_in", "S2", "C_in", "C", "Z"), "mmol/L"),
    **dict.fromkeys(("q_M", "q_C"), "mmol/L/d"),
    "P_C": "atm",
    "pH": "",
    "nu": "1",
}
# Quantities of the model that the steady-state procedure does without.
_NOT_NEEDED = ("Z_in", "X1", "X2")
_MAY_BE_ZERO = ("C_in", "S2_in")


def load_table(data: Any, columns: Mapping[str, str], **reading: Any) -> tuple[dict[str, Array], list[str]]:
    """The known columns of a file, DataFrame or mapping, in the paper's units, and warnings."""
    from respirokit.data.binding import Binder
    from respirokit.identify.steady_table import rows_for

    binder = Binder(dict(UNITS), "quantity of AM2", columns)
    bound = binder.bind(rows_for(binder, data, reading))
    binder.report_spare(bound, _NOT_NEEDED)
    table, warnings, place = bound.values, binder.warnings, bound.table.source
    if "D" not in table:
        raise InputError(
            f"{place}: there is no column D, the dilution rate in 1/d. Name the columns from: "
            f"{', '.join(UNITS)}."
        )
    filled = np.any([~np.isnan(values) for values in table.values()], axis=0)
    table = {name: values[filled] for name, values in table.items()}
    if gaps := [name for name, values in table.items() if np.isnan(values).any()]:
        warnings.append(f"There are empty cells in {', '.join(gaps)}. Each step uses the rows that it can.")
    for name, values in table.items():
        wrong = np.isinf(values) | (values < 0 if name in _MAY_BE_ZERO else values <= 0)
        wrong |= values >= {"pH": 14.0, "nu": 1.0}.get(name, np.inf)
        if wrong.any():
            raise InputError(
                f"{place}: {name} is {values[wrong][0]:g} in steady state {wrong.argmax() + 1}, "
                "which a working digester cannot have. Correct it, or leave the cell empty."
            )
    return {name: values for name, values in table.items() if not np.isnan(values).all()}, warnings
