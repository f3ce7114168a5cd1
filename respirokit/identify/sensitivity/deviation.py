"""Sensitivity to large changes of one parameter at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError
from respirokit.identify.sensitivity.study import Names, Study, Subject
from respirokit.keywords import suggesting
from respirokit.results import Array, Grid, Result

Table = Mapping[str, Mapping[str, Array]]

_MOST_TIMES = 2000


@dataclass(frozen=True, repr=False, eq=False)
class LargeDeviation(Result):
    """`mean_change[series][parameter]` is the mean relative change of the output for each of `deviations`.

    In `mean_absolute_change`, a rise at one time does not cancel a fall at another. NaN marks a value that
    is out of bounds or cannot be simulated.
    """

    deviations: Array
    mean_change: Table
    mean_absolute_change: Table
    warnings: tuple[str, ...] = ()

    def summary(self) -> list[str | Grid]:
        def percent(value: float) -> str:
            return "" if np.isnan(value) else f"{100 * value:.3g}%"

        rows, leaders = [], []
        for label, changes in self.mean_change.items():
            largest = {p: np.fmax.reduce(sizes) for p, sizes in self.mean_absolute_change[label].items()}
            order = sorted(largest, key=lambda name: -np.nan_to_num(largest[name]))
            rows += [[label, p, *map(percent, (*changes[p][[0, -1]], largest[p]))] for p in order]
            leaders.append(f"{label} to {order[0]}" if largest[order[0]] > 0 else f"{label} to none")
        ends = [f"mean change at {deviation:+.0%}" for deviation in self.deviations[[0, -1]]]
        return [
            f"Most sensitive to large changes: {', '.join(leaders)}.",
            Grid(["output", "parameter", *ends, "largest mean absolute change"], rows),
        ]

    def columns(self) -> Mapping[str, Any]:
        keys = [(label, name) for label, changes in self.mean_change.items() for name in changes]
        return {
            "series": [label for label, _ in keys for _ in self.deviations],
            "parameter": [name for _, name in keys for _ in self.deviations],
            "deviation": np.tile(self.deviations, len(keys)),
            "mean_change": np.concatenate([self.mean_change[y][p] for y, p in keys]),
            "mean_absolute_change": np.concatenate([self.mean_absolute_change[y][p] for y, p in keys]),
        }

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("deviations", "mean_change", "mean_absolute_change")}


@suggesting
def large_deviation(
    subject: Subject,
    experiment: Experiment | ArrayLike | None = None,
    *,
    parameters: Names = None,
    outputs: Names = None,
    deviations: float | ArrayLike = 0.5,
    floor: float = 0.05,
) -> LargeDeviation:
    """The criterion of Bernard et al. (2001): (1 / T) * integral of (y(p + dp) - y(p)) / y(p) dt.

    `deviations` are the values of dp / p, or the largest of 21 from minus to plus. An output that falls to
    zero, as a respirogram does, would make the ratio meaningless, so the divisor stays above `floor` times
    the output's peak. The other arguments are those of `sensitivity`.
    """
    shares = np.array(deviations, dtype=float)
    if shares.ndim > 1 or not (shares.any() and np.isfinite(shares).all()):
        raise InputError("deviations must be shares of the value, as in 0.5 or [-0.5, 0.5, 1].")
    if not 0 <= floor <= 1:
        raise InputError(f"floor is a share of the output's peak, from 0 to 1, not {floor}.")
    shares = np.unique(shares if shares.ndim else shares * np.arange(-10, 11) / 10)
    study = Study(subject, experiment, parameters, outputs)
    problem, count, rows = study.problem, len(study.names), study.rows(_MOST_TIMES)
    nominal = problem.predict(study.x)
    values = study.values * (1 + shares[None, :, None] * np.eye(count)[:, None, :])
    allowed = ((values >= problem.lower[study.columns]) & (values <= problem.upper[study.columns])).all(
        axis=2
    )
    signed, absolute, warnings, failed = {}, {}, [], 0
    for label, curves in study.run(values[allowed], rows).items():
        block = study.series[label]
        y, times = nominal[block.rows][rows[label]], block.times[rows[label]]
        least = max(floor * np.abs(y).max(), 1e-300)
        if (np.abs(y) < least).any():
            if not (floor and y.any()):
                raise InputError(
                    f"{label} is zero, so it has no relative change. Raise floor, or leave it out."
                )
            warnings.append(
                f"{label} falls below {floor:.0%} of its peak, and changes there are relative to that."
            )
        change = (curves - y) / np.copysign(np.maximum(np.abs(y), least), y)
        tables = np.full((2, count, shares.size), np.nan)
        tables[:, allowed] = [_time_average(each, times) for each in (change, np.abs(change))]
        signed[label], absolute[label] = (dict(zip(study.names, table, strict=True)) for table in tables)
        failed = int(np.isnan(curves[:, 0]).sum())
    if failed:
        warnings.append(f"{failed} of {allowed.sum()} simulations failed and are left blank.")
    for mask, text in (
        (~allowed.all(axis=1), "Deviations beyond the bounds are left blank"),
        (study.values == 0, "A share of zero is no change, so nothing is learnt"),
    ):
        if mask.any():
            warnings.append(f"{text} for {', '.join(np.array(study.names)[mask])}.")
    return LargeDeviation(shares, signed, absolute, tuple(warnings))


def _time_average(curves: Array, times: Array) -> Array:
    span = times[-1] - times[0]
    return np.trapezoid(curves, times, axis=1) / span if span > 0 else curves.mean(axis=1)
