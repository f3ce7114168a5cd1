"""What a dose time that is only roughly known does to a prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from respirokit.data.experiment import Experiment
from respirokit.identify.problem import Problem
from respirokit.results import Array

# In standard deviations. A short step back, so that no sample changes sides of the dose.
STEP = -0.2


def mistimed(experiment: Experiment, shifts: Mapping[int, float]) -> Experiment:
    """With the doses at these places given so much later."""
    doses = list(experiment.doses)
    for j, shift in shifts.items():
        time = doses[j].time
        doses[j] = replace(doses[j], time=f"{time} + ({shift!r})" if isinstance(time, str) else time + shift)
    times = [dose.time for j, dose in enumerate(doses) if j in shifts and not isinstance(dose.time, str)]
    return experiment.replace(doses=doses, start=min([experiment.start, *times]))


def timing_effects(problem: Problem, x: Array) -> Iterator[Array]:
    """The change of the prediction for one standard deviation of each uncertain dose time."""
    uncertain = [
        (i, {j: STEP * dose.time_sd})
        for i, experiment in enumerate(problem.experiments)
        for j, dose in enumerate(experiment.doses)
        if dose.time_sd
    ]
    if not uncertain:
        return
    on_time = problem.predict(x)
    for i, shift in uncertain:
        experiments = list(problem.experiments)
        experiments[i] = mistimed(experiments[i], shift)
        yield (problem.replace(experiments=experiments).predict(x) - on_time) / STEP
