"""Morris's screening by elementary effects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError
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
from respirokit.results import Grid

_MOST_TIMES = 50
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Morris(Indices):
    """By series and parameter, in the output's unit for a change over the parameter's whole range.

    `mu_star` is the mean size of the effect, with the 95% half-width `mu_star_error`, and `mu` its signed
    mean. `sigma` is its spread, which comes from curvature and interactions. All are means over time.
    """

    mu_star: Table
    mu_star_error: Table
    mu: Table
    sigma: Table
    warnings: tuple[str, ...] = ()

    def _tables(self) -> Mapping[str, Table]:
        return {key: getattr(self, key) for key in ("mu_star", "mu_star_error", "mu", "sigma")}

    def summary(self) -> list[str | Grid]:
        idle = [
            name
            for name in self.ranges
            if all(row[name] <= _NEGLIGIBLE * max(row.values()) for row in self.mu_star.values())
        ]
        rest = (
            f" Below {_NEGLIGIBLE:.0%} of the largest effect in every output: {', '.join(idle)}."
            if idle
            else ""
        )
        return [
            f"Morris screening in {self.runs} runs. {self._leaders()}{rest}",
            self._grid(["mean absolute effect", "+-", "mean effect", "sd of the effect"], "{:.3g}"),
        ]


@suggesting
def morris(
    subject: Subject,
    experiment: Experiment | ArrayLike | None = None,
    *,
    parameters: Names = None,
    outputs: Names = None,
    ranges: Ranges | None = None,
    spread: float | None = None,
    samples: int = 100,
    levels: int = 4,
    seed: int = 0,
    executor: Executor = None,
) -> Morris:
    """Elementary effects (Morris, 1991; Campolongo et al., 2007) along `samples` paths on a grid, by SALib.

    It takes samples * (parameters + 1) runs. The other arguments are those of `sobol`.
    """
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample

    require_count("samples", samples, 4)
    require_count("levels", levels, 2)
    require_count("seed", seed, 0)
    if levels % 2:
        raise InputError(f"levels must be even, or the grid is sampled unevenly. Use {levels + 1}.")
    study = Study(subject, experiment, parameters, outputs)
    varied, count = choose_ranges(study, ranges, spread), len(study.names)
    # SALib takes a seed of 0 for none.
    design = sample(unit_cube(varied), samples, num_levels=levels, seed=seed + 1).reshape(samples, -1, count)
    design, curves, warnings = run_groups(study, varied, design, study.rows(_MOST_TIMES), executor)
    keys = ("mu_star", "mu_star_conf", "mu", "sigma")
    tables: list[dict[str, dict[str, float]]] = [{} for _ in keys]
    for label, y in curves.items():
        by_time = [
            analyze(unit_cube(varied), design.reshape(-1, count), column, num_levels=levels, seed=seed + 1)
            for column in y.reshape(-1, y.shape[2]).T
        ]
        for key, table in zip(keys, tables, strict=True):
            means = np.mean([np.asarray(found[key]) for found in by_time], axis=0)
            table[label] = dict(zip(study.names, means.tolist(), strict=True))
    mu_star, error, mu, sigma = tables
    return Morris(varied, study.units, samples * (count + 1), mu_star, error, mu, sigma, tuple(warnings))
