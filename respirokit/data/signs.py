"""An uptake rate that was saved with the sign of the DO slope."""

import numpy as np

from respirokit.results import Array

_BLOCKS = 40
# A baseline that was taken off too generously leaves a rate below zero, but its pulse still stands above.
_HIGHEST_SHARE = 0.25


def has_slope_sign(values: Array) -> bool:
    """Whether the values reach far below zero and hardly above it, apart from noise."""
    known = values[np.isfinite(values)]
    if not known.size:
        return False
    levels = np.array(
        [np.median(block) for block in np.array_split(known, min(_BLOCKS, -(-known.size // 3)))]
    )
    # A short pulse may fit inside one block, so the top is also sought among neighbouring rows.
    top = np.minimum(known[1:], known[:-1]).max(initial=-np.inf)
    return bool(
        levels.min() < 0 and levels.max() < -_HIGHEST_SHARE * levels.min() and top < -0.5 * levels.min()
    )
