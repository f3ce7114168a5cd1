"""The arguments of `fit` that have no effect in the combination in which they came."""

from collections.abc import Iterator, Mapping
from typing import Any

from respirokit.identify.minimise import RANDOM_METHODS, most_starts
from respirokit.identify.problem import Problem

# These assume errors that are independent between rows, whatever noise is asked for.
_OWN_NOISE = ("determinant", "errors-in-variables")


def about_weighting(problem: Problem, estimator: str, options: Mapping[str, Any]) -> Iterator[str]:
    for name, table in (("noise", problem.noise), ("sigma", problem.sigma)):
        if isinstance(table, Mapping) and (unmeasured := [o for o in table if o not in problem.outputs]):
            yield (
                f"{name} of {', '.join(unmeasured)} has no effect: the fitted data hold only "
                f"{', '.join(problem.outputs)}. Check the names of the columns, or leave it out."
            )
    noises = problem.noise.values() if isinstance(problem.noise, Mapping) else [problem.noise]
    if estimator in _OWN_NOISE and any(noise not in ("auto", "white") for noise in noises):
        yield (
            f"noise has no effect: the estimator {estimator} takes the errors as independent between rows, "
            "and so do its intervals. Leave it out, or use the estimator ml."
        )
    if estimator == "determinant" and any(block.sigma is not None for block in problem.blocks):
        yield (
            "sigma has no effect on the estimates or their intervals: the estimator determinant takes the "
            "size of the errors from the residuals. Leave it out, or use the estimator ml."
        )
    elif replaced := _replaced_sigmas(problem):
        yield (
            f"The standard deviations in the data of {', '.join(replaced)} have no effect, since sigma "
            "replaces them. Leave sigma out to use them."
        )
    if options.get("weights") and len(problem.outputs) == 1:
        yield (
            f"weights have no effect: they trade one output against another, and only {problem.outputs[0]} "
            "is measured. To weight single measurements, give their standard deviations."
        )
    if x_sigma := options.get("x_sigma"):
        used = {symbol.name for symbol in problem.model.equations().outputs[problem.outputs[0]].free_symbols}
        for name in (name for name in x_sigma if name not in used):
            yield f"x_sigma of {name} has no effect: {problem.outputs[0]} does not depend on it."


def _replaced_sigmas(problem: Problem) -> list[str]:
    given = (
        problem.sigma if isinstance(problem.sigma, Mapping) else dict.fromkeys(problem.outputs, problem.sigma)
    )
    own = {o for e in problem.experiments for o, series in e.data.items() if series.sigma is not None}
    return [output for output in problem.outputs if output in own and given.get(output) is not None]


def about_search(
    problem: Problem, intervals: str, executor: object, *, method: str, starts: int | None, seed: int
) -> Iterator[str]:
    given = {"seed": seed != 0, "executor": executor is not None}
    if not problem.names:
        given |= {"method": method != "trust-region", "starts": (starts or 1) > 1}
        given |= {"intervals": intervals != "auto"}
        for name in filter(given.get, given):
            yield f"{name} has no effect: every parameter is fixed, so nothing is estimated. Free one."
    elif most_starts(problem, method, starts) == 1:
        if given["seed"] and method not in RANDOM_METHODS:
            yield (
                f"seed has no effect on the estimates: {method} from a single start draws no random numbers. "
                "It matters only with more starts."
            )
        if given["executor"]:
            yield "executor has no effect: it shares out the starts, and there is only one."
