"""`fit_steady`: estimating parameters from steady states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from respirokit.data.experiment import Experiment
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.identify.fit import Fit
from respirokit.identify.fitting import fit
from respirokit.identify.prediction import Prediction
from respirokit.identify.problem import NoiseChoice
from respirokit.identify.steady_problem import OperatingPoints, SteadyProblem, without_effect
from respirokit.identify.steady_table import Table, conditions_of, load_rows, steady_binder
from respirokit.identify.stored import Arrays, Content, load_fit, store_fit
from respirokit.keywords import keywords_of, require_known
from respirokit.model.model import Model, load_model
from respirokit.simulate.steady.system import failed_checks

# Rows are separate runs, so their errors have no order to be correlated in.
_NOISE = ("white", "proportional")


@dataclass(frozen=True, repr=False, eq=False)
class SteadyFit(Fit):
    """A Fit to steady states."""

    problem: SteadyProblem

    def title(self) -> str:
        return f"Fit of {self.problem.model.name} to steady states"

    def to_stored(self) -> dict[str, Any]:
        arrays = Arrays()
        content = store_fit(self, arrays)
        return {"stored": arrays.header("steady-fit") | content}

    def predict(self, experiment: Any = None, *, level: float = 0.95) -> Prediction:
        """The steady outputs with confidence bands, under conditions such as {"D": [0.1, 0.2]}.

        By default under those of the first table. The prediction's `time` numbers the rows.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}.")
        problem, covariance = self.problem, self._solution.covariance
        experiment = problem.experiments[0] if experiment is None else experiment
        if not isinstance(experiment, Experiment):
            table = conditions_of(problem.model, experiment)
            experiment = Experiment(np.arange(1.0, len(next(iter(table.values()))) + 1), inputs=table)
        columns = {name: j for name, j in problem.columns[0].items() if name not in experiment.inputs}
        points = OperatingPoints(problem.model, experiment)
        levels, own = points.outputs({name: self._x[j] for name, j in columns.items()}, tuple(columns))
        slopes = np.zeros((*levels.shape, len(self.names)))
        slopes[:, :, list(columns.values())] = own
        outputs, bands = dict(zip(problem.model.outputs, levels.T, strict=True)), {}
        for k, (name, curve) in enumerate(outputs.items()):
            half = [
                covariance.quantile(row, level) * np.sqrt(max(row @ covariance.matrix @ row, 0.0))
                if covariance.determines(row) else np.inf if row.any() else 0.0
                for row in np.nan_to_num(slopes[:, k])
            ]  # fmt: skip
            bands[name] = (curve - half, curve + half)
        units = {name: output.unit for name, output in problem.model.outputs.items()}
        return Prediction(experiment.times, None, level, outputs, units, bands, {})


def fit_steady(
    model: Model | PathLike,
    data: Table | Sequence[Table],
    *,
    noise: NoiseChoice = "white",
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    **options: Any,
) -> SteadyFit:
    """Estimate parameters from tables with one steady state a row: files, mappings or DataFrames.

    Columns named as inputs or parameters give a row's conditions, those named as outputs its measurements,
    and OUTPUT_sd their standard deviations; `columns` gives other names. `noise` is white or proportional.
    `reading` is for the reader (sheet, decimal, encoding, skip, table). Further keywords are those of `fit`.
    """
    require_known(options, [*keywords_of(fit_steady), *keywords_of(fit)], "fit_steady")
    model = load_model(model)
    for choice in noise.values() if isinstance(noise, Mapping) else [noise]:
        if isinstance(choice, str) and choice not in _NOISE:
            raise InputError(
                f"--noise {choice}: steady states are separate runs. Choose from: {', '.join(_NOISE)}."
            )
    if options.get("estimator") == "errors-in-variables":
        raise InputError("errors-in-variables is for models without states. Choose another estimator.")
    tables: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    binder = steady_binder(model, columns or {})
    experiments = [load_rows(model, table, {}, binder, **(reading or {}))[0] for table in tables]
    notes = list(dict.fromkeys(binder.warnings))
    model = model.fixing(*(name for rows in experiments for name in rows.inputs if name in model.free))
    if idle := without_effect(model, experiments):
        notes.append(f"Held, as the measured steady states do not depend on them: {', '.join(idle)}.")
    if len(idle) == len(model.free):
        raise InputError(
            f"{model.name}: no estimated parameter affects these steady states. Name one with --free."
        )
    # A Fit would judge the model's checks on a simulation, so they are judged here instead.
    unchecked = Model(model.fixing(*idle).to_dict() | {"checks": {}}, model.source)
    if noise == "white":  # By output, since their units differ.
        noise = {output: "white" for rows in experiments for output in rows.data}
    problem = SteadyProblem(unchecked, experiments, noise=noise)
    found = fit(problem, **options)
    result = SteadyFit(**{field.name: getattr(found, field.name) for field in fields(found) if field.init})
    return replace(result, notes=(*notes, *_cautions(result, model), *found.notes))


def _cautions(found: SteadyFit, model: Model) -> list[str]:
    problem = found.problem
    notes: list[str] = []
    for i, points in enumerate(problem.points):
        balance, x = points.solve(problem.values_in(i, found._x))
        notes += (f"At the estimates: {message}." for message in failed_checks(model, x, balance.p))
        gone = (x == 0) & (balance.start > 0) & balance.vanishing
        if gone.any():
            names = ", ".join(np.array(points.system.states)[gone.any(axis=0)])
            rows = ", ".join(map(str, np.flatnonzero(gone.any(axis=1))[:20] + 1))
            notes.append(
                f"At the estimates, {names} is washed out in row {rows} of {problem.labels[i]}. Such rows "
                "say little about its kinetics. If it was not washed out, start from a higher growth rate."
            )
    return notes


def load_steady_fit(stored: Content, shown: Content, arrays: Arrays) -> SteadyFit:
    found = load_fit(stored, shown, arrays, SteadyProblem)
    result = SteadyFit(**{field.name: getattr(found, field.name) for field in fields(found) if field.init})
    vars(result).update(vars(found))  # The saved figures, which are cached there.
    return result
