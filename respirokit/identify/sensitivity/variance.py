"""Sobol's split of an output's variance among the parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from respirokit.data.experiment import Experiment
from respirokit.identify.arguments import require_count
from respirokit.identify.sensitivity.indices import Indices, Table
from respirokit.identify.sensitivity.study import (
    Names,
    Ranges,
    Study,
    Subject,
    choose_ranges,
    run_groups,
    unit_cube,
)
from respirokit.keywords import suggesting
from respirokit.parallel import Executor
from respirokit.results import Array, Grid

_MOST_TIMES = 100
_BLOCKS = 8
_ROUGH = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Sobol(Indices):
    """By series and parameter: its share of the variance, alone (`first`) and in all (`total`).

    The errors are 95% half-widths. `total_by_time` has the total index at each of `times`, NaN where the
    output does not vary.
    """

    total: Table
    total_error: Table
    first: Table
    first_error: Table
    times: Mapping[str, Array]
    time_unit: str | None
    total_by_time: Mapping[str, Mapping[str, Array]]
    warnings: tuple[str, ...] = ()

    def _tables(self) -> Mapping[str, Table]:
        return {key: getattr(self, key) for key in ("total", "total_error", "first", "first_error")}

    def summary(self) -> list[str | Grid]:
        return [
            f"Sobol indices from {self.runs} runs. {self._leaders()}",
            self._grid(["total", "+-", "first order", "+-"], "{:z.3f}"),
        ]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            key: getattr(self, key) for key in ("time_unit", "times", "total_by_time")
        }


@suggesting
def sobol(
    subject: Subject,
    experiment: Experiment | ArrayLike | None = None,
    *,
    parameters: Names = None,
    outputs: Names = None,
    ranges: Ranges | None = None,
    spread: float | None = None,
    samples: int = 2048,
    seed: int = 0,
    executor: Executor = None,
) -> Sobol:
    """First-order and total indices by SALib (Saltelli et al., 2010), for independent parameters.

    A parameter varies over its entry in `ranges`; else, in a model, between its bounds; else by `spread`
    (default 0.5) of its value each way. Giving `spread` overrides the bounds. A positive range that spans a
    factor of 100 is sampled in the logarithm. The index of a curve is the mean of those at each time,
    weighted by the variance there (Lamboni et al., 2011).

    It takes samples * (parameters + 2) runs, with `samples` rounded up to a power of two. The other
    arguments are those of `sensitivity`.
    """
    from SALib.sample.sobol import sample

    require_count("samples", samples, 8 * _BLOCKS)
    require_count("seed", seed, 0)
    study = Study(subject, experiment, parameters, outputs)
    varied, count = choose_ranges(study, ranges, spread), len(study.names)
    samples, rows = 2 ** math.ceil(math.log2(samples)), study.rows(_MOST_TIMES)
    design = sample(unit_cube(varied), samples, calc_second_order=False, seed=seed + 1)
    _, curves, warnings = run_groups(study, varied, design.reshape(samples, -1, count), rows, executor)
    tables: list[dict[str, dict[str, float]]] = [{} for _ in range(4)]
    by_time = {}
    for label, y in curves.items():
        # Variation at the level of the integrator's error is none.
        varies = y[:, [0, -1]].std(axis=(0, 1)) > 1e-9 * np.abs(y).max()
        overall, errors = np.zeros((2, 2, count))
        totals = np.full((count, y.shape[2]), np.nan)
        if varies.any():
            y = y[:, :, varies]
            overall, (totals[:, varies], _) = _indices(y)
            # Each block of a Sobol sequence is an even sample of its own.
            blocks = [_indices(block)[0] for block in np.array_split(y, _BLOCKS)]
            errors = stdtrit(_BLOCKS - 1, 0.975) * np.std(blocks, axis=0, ddof=1) / math.sqrt(_BLOCKS)
        else:
            warnings.append(f"{label} does not vary with these parameters.")
        if errors.max() > _ROUGH:
            warnings.append(
                f"The indices of {label} are uncertain by up to {errors.max():.2f}. Use more samples."
            )
        for table, row in zip(tables, (overall[0], errors[0], overall[1], errors[1]), strict=True):
            table[label] = dict(zip(study.names, row.tolist(), strict=True))
        by_time[label] = dict(zip(study.names, totals, strict=True))
    total, total_error, first, first_error = tables
    times = {label: block.times[rows[label]] for label, block in study.series.items()}
    return Sobol(
        varied, study.units, len(design), total, total_error, first, first_error, times,
        study.problem.model.time_unit, by_time, tuple(warnings),
    )  # fmt: skip


def _indices(y: Array) -> tuple[Array, Array]:
    """The total and first-order indices of the whole curve, and at each time, from (samples, runs, times)."""
    from SALib.analyze.sobol import first_order, total_order

    ends = y[:, [0, -1]]
    mean, variance = ends.mean(axis=(0, 1)), np.maximum(ends.var(axis=(0, 1)), 1e-300)
    a, *mixed, b = np.moveaxis((y - mean) / np.sqrt(variance), 1, 0)
    by_time = np.array([[estimator(a, ab, b) for ab in mixed] for estimator in (total_order, first_order)])
    return by_time @ variance / variance.sum(), by_time
