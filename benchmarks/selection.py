"""How often the verdict and each classical method choose the true model, with the default candidates."""

import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from records import arguments, each, generator, simulated

import respirokit as rk


def one_record(path: str, model: str, noise: str, lag: bool, seed: int, index: int) -> dict[str, Any]:
    record, _ = simulated(path, model, noise, lag, seed, index)
    start = time.process_time()
    (pulse,) = rk.analyse(record).respirograms
    fitted = time.process_time()
    pulse.a_priori  # noqa: B018  (computed on first use)
    seconds = (fitted - start, time.process_time() - fitted)
    cell = {"model": model, "noise": noise, "lag": lag}
    return cell | {"methods": pulse.methods, "evidence": pulse.verdict.evidence, "seconds": seconds}


def outcome(row: dict[str, Any], method: str, order: list[str]) -> str:
    chosen = row["methods"][method]
    if chosen is None:
        return "none"
    if chosen not in order:  # Storage, growth or inhibition.
        return "over"
    return ("right", "over", "under")[np.sign(order.index(chosen) - order.index(row["model"]))]


def table(header: list[str], rows: list[list[str]]) -> None:
    print(
        "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)), end="\n\n"
    )


def main() -> None:
    options = arguments(__doc__, records=100)
    source = generator(options.generator)
    order, settings = list(source.PARAMETERS), list(product((False, True), source.NOISES))
    rows = []
    for model, (lag, noise) in product(order, settings):
        work = partial(one_record, options.generator, model, noise, lag, options.seed)
        rows += each(work, range(options.records), options.workers)

    def shares(method: str, models: list[str], lag: bool, noise: str, *kinds: str) -> str:
        cell = [r for r in rows if r["model"] in models and (r["lag"], r["noise"]) == (lag, noise)]
        found = [outcome(row, method, order) for row in cell]
        return " / ".join(f"{100 * found.count(kind) / len(found):.0f}" for kind in kinds)

    header = [noise + ", lag" * lag for lag, noise in settings]
    print(f"{options.records} simulated records a cell. The verdict, % right:\n")
    table(["Truth", *header], [[m, *(shares("verdict", [m], *s, "right") for s in settings)] for m in order])
    for models in (order[:3], order[3:]):
        print(f"On {', '.join(models)}: % right / too simple / too rich. The rest abstain.\n")
        cells = [
            [method, *(shares(method, models, *s, "right", "under", "over") for s in settings)]
            for method in rows[0]["methods"]
        ]
        table(["Method", *header], cells)
    for evidence in ("strong", "moderate", "ambiguous", "none fits"):
        found = [outcome(row, "verdict", order) for row in rows if row["evidence"] == evidence]
        print(f"{evidence}: {len(found)} records, {len(found) - found.count('right')} wrong")
    fitting, a_priori = np.sum([row["seconds"] for row in rows], axis=0)
    print(f"The a priori selectors take {a_priori / fitting:.1%} of the time of fitting the four candidates.")


if __name__ == "__main__":
    main()
