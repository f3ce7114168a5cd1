"""`design`: from a design file, or its keys, to the best experiment within the limits."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.data.experiment import Experiment, Input
from respirokit.errors import InputError
from respirokit.files import PathLike, read_toml
from respirokit.identify.draws import Draws
from respirokit.identify.fit import Fit
from respirokit.oed.designer import Designer
from respirokit.oed.plans import Plan
from respirokit.oed.refusals import Indistinguishable
from respirokit.oed.resolving import resolve
from respirokit.oed.result import Design
from respirokit.oed.study import Study
from respirokit.oed.wording import PLAIN
from respirokit.parallel.task import one_blas_thread


def design(
    file: PathLike | Mapping[str, Any] | None = None,
    *,
    after: Fit | Experiment | Sequence[Fit | Experiment] = (),
    against: Experiment | None = None,
    posterior: Draws | Mapping[str, ArrayLike] | None = None,
    inputs: Mapping[str, Input] | None = None,
    seed: int = 0,
    place: str = "design",
    **keys: Any,
) -> Design:
    """The best experiment that a design file allows. `keys` are the file's keys, and override it.

    A model may be a Model or a Fit; a Fit brings its estimates, its noise and its information. `after` gives
    earlier fits, which stand for the models of their names, and earlier experiments. The gain is stated
    against the experiment `against`, by default the plain one. `posterior` has draws of the first model's
    parameters for a robust design. `inputs` are known signals that the design does not choose. `place`
    names the problem in messages, where no file does.
    """
    folder, content = Path(), dict(file) if isinstance(file, Mapping) else {}
    if file is not None and not isinstance(file, Mapping):
        place, folder, content = os.fspath(file), Path(file).parent, read_toml(file)
    if keys.keys() & {"model", "models"}:
        content = {key: value for key, value in content.items() if key not in ("model", "models")}
    earlier = [after] if isinstance(after, Fit | Experiment) else list(after)
    if not all(isinstance(item, Fit | Experiment) for item in earlier):
        raise InputError("after takes fits and experiments. For a Design, pass its experiments.")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    draws = posterior.draws if isinstance(posterior, Draws) else posterior
    with one_blas_thread():
        study = resolve(content | keys, place, folder, earlier, draws, inputs or {}, seed)
        plain = study.space.plain() if against is None else as_plan(against, study)
        plain_name = PLAIN if against is None else against.name or "the earlier experiment"
        try:
            return Designer(study, plain, seed).design(plain_name)
        except Indistinguishable as error:
            if study.file.truth or not error.nested:
                raise
        return Designer(_with_rivals_true(study), plain, seed).design(plain_name)


def _with_rivals_true(study: Study) -> Study:
    first, *rivals = (candidate.name for candidate in study.candidates)
    note = (
        f"{first} is a special case of {' and '.join(rivals)}, so no record can rule out the richer model. "
        f"The design aims to rule out {first} if the richer one is true."
    )
    return replace(study, file=study.file.model_copy(update={"truth": rivals}), notes=(*study.notes, note))


def as_plan(experiment: Experiment, study: Study) -> Plan:
    template = experiment.replace(times=np.sort(experiment.times), data={})
    return Plan(template, tuple(experiment.data) or study.outputs, float(template.times[-1]))
