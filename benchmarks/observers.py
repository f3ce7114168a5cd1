"""How right the observers are: python benchmarks/observers.py [PART...] [--cierkens FILE] [--runs N]

Parts: decay, kalman, kinetics, bands, least-squares, our, schemes, am2. All data but the Cierkens record are
simulated. `kinetics` and `bands` draw their records from --seed on, and take the plants or methods in --only.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import observer_cases as cases
from scipy.integrate import cumulative_trapezoid

from respirokit import observe, online_our, validate_schemes
from respirokit.identify.am2 import identify_am2
from respirokit.observers import AsymptoticObserver, RecursiveLeastSquares

CIERKENS_BOD, CIERKENS_AERATION = 12.471, {"kLa": 0.2562, "DO_eq": 8.474}
LENGTHS, CORRELATIONS = (200, 600, 2000), (0.0, 0.5, 0.8, 0.95)


def decay(_: argparse.Namespace) -> None:
    times = np.sort(np.append(np.random.default_rng(0).uniform(0, 6, 1500), 0.0))
    dilution = 0.6 + 0.5 * np.sin(2 * times)
    expected = np.exp(-cumulative_trapezoid(dilution, times, initial=0))
    observer = AsymptoticObserver(cases.chemostat("0", X=30), "S")
    for rate in cases.RATE_LAWS:
        truth = cases.record(cases.chemostat(rate), times, D=dilution)
        left = (truth["X"] - observer.run(cases.only(truth, "S", "D"))["X"]) / 60
        print(
            f"{rate}: error off exp(-integral of D) by {np.abs(left - expected).max():.1e} of the first error"
        )


def kalman(_: argparse.Namespace) -> None:
    gap = max(cases.linear_filter_gap(seed) for seed in range(20))
    print(f"20 linear models: at most {gap:.1e} standard deviations from the exact filter")
    found, errors = cases.monod_innovations(samples=20_000, seed=1)
    innovations = found.innovations["S"]
    print(
        f"Monod chemostat, {innovations.size} samples: innovation variance {np.mean(innovations**2):.3f}, "
        f"lag-1 correlation {np.mean(innovations[1:] * innovations[:-1]):.3f}, "
        f"biomass in its 95% band {np.mean(np.abs(errors) < 1.96):.1%}"
    )


def _records(arguments: argparse.Namespace, runs: int) -> list[tuple[int, float, int]]:
    """Lengths, lag-1 correlations and seeds. Every combination comes up in turn."""
    kinds = itertools.cycle(itertools.product(LENGTHS, CORRELATIONS))
    return [(*next(kinds), arguments.seed + k) for k in range(arguments.runs or runs)]


def _by(table: pd.DataFrame, column: str, key: str) -> str:
    return ", ".join(f"{name}: {share:.1%}" for name, share in table.groupby(key)[column].mean().items())


def kinetics(arguments: argparse.Namespace) -> None:
    """Any warning counts against right kinetics, and only that of the kinetics counts for wrong ones."""
    rows = []
    for number, (name, plant) in enumerate(cases.plants().items()):
        if arguments.only and name not in arguments.only:
            continue
        for fault, reactor in {"right": plant.model, **plant.faults}.items():
            own = []
            for count, correlation, seed in _records(arguments, 36 if fault == "right" else 12):
                truth, data = plant.sampled(reactor, count, correlation, [seed, number, len(rows)])
                # A third of the users state the noise's size.
                found = observe(plant.model, data, "kalman", sigma=None if seed % 3 else plant.sigma)
                warned = bool(found.warnings) if fault == "right" else found.kinetics.contradicted
                held = [cases.coverage(found, truth, n) for n in (plant.hidden, found.measured[0])]
                own.append((fault == "right", count, correlation, seed % 3 == 0, warned, *held))
            rows += own
            bands = "; bands hold {:.1%} and {:.1%}".format(*np.mean(own, axis=0)[-2:]) * (fault == "right")
            print(f"{name}, {fault}: warned in {sum(row[4] for row in own)}/{len(own)}{bands}", flush=True)
    table = pd.DataFrame(
        rows, columns=["right", "samples", "correlation", "stated", "warned", "hidden", "seen"]
    )
    for right, part in table.groupby("right"):
        print(f"{'right' if right else 'wrong'} kinetics: warned in {part.warned.sum()}/{len(part)}")
        for column in ("warned", "hidden", "seen") if right else ("warned",):
            for key in ("samples", "correlation", "stated"):
                print(f"  {column} by {key}: {_by(part, column, key)}")


def bands(arguments: argparse.Namespace) -> None:
    for number, label in enumerate(cases.BANDS):
        if arguments.only and label not in arguments.only:
            continue
        rows = [
            (
                count,
                correlation,
                seed % 3 == 0,
                cases.band_coverage(label, count, correlation, [seed, number], seed % 3 == 0),
            )
            for count, correlation, seed in _records(arguments, 48)
            if label != "luenberger" or count < max(LENGTHS)
        ]
        table = pd.DataFrame(rows, columns=["samples", "correlation", "stated", "held"])
        print(f"{label}: {table.held.mean():.1%} +- {table.held.sem():.1%} of {len(table)} records")
        print(
            "  " + "; ".join(_by(table, "held", key) for key in ("samples", "correlation", "stated")),
            flush=True,
        )


def least_squares(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100_000, 5))
    y = x @ np.arange(1, 6) + rng.normal(size=len(x))
    found = RecursiveLeastSquares(list("abcde")).feed(np.arange(len(x)), x, y)
    gap = np.array([values[-1] for values in found.values.values()]) / np.linalg.lstsq(x, y)[0] - 1
    print(f"{len(x)} samples: {np.abs(gap).max():.1e} from the batch answer, relatively")


def our(arguments: argparse.Namespace) -> None:
    if not arguments.cierkens:
        print("skipped: give the record with --cierkens FILE")
        return
    for name, known in (("from the kinetic fit", CIERKENS_AERATION), ("from the record's own recovery", {})):
        found = online_our(arguments.cierkens, **known)
        total = np.trapezoid(found["OUR"], found.time)
        print(f"kLa and DO_eq {name}: {total:.3f} mg/L, {total / CIERKENS_BOD - 1:+.1%} from the BOD")


def schemes(arguments: argparse.Namespace) -> None:
    runs = arguments.runs or 50
    for case, keys in (
        (cases.activated_sludge, {}),
        (cases.detoxification, {"measured": "H2", "assume": {"S": 0}}),
    ):
        first, adequate, wrong, inside = 0, 0, [], []
        for seed in range(runs):
            candidates, data, truth = case(seed)
            found = validate_schemes(candidates, data, **keys)
            right = found[candidates[-1].name]
            first += found.best is right and not found.rivals
            adequate += right.adequate
            wrong += [fit.adequate for fit in found.fits if fit is not right]
            estimates = {**right.yields, **right.combinations}
            inside.append([estimates[n].interval[0] < v < estimates[n].interval[1] for n, v in truth.items()])
        shares = ", ".join(
            f"{n} {share:.0%}" for n, share in zip(truth, np.mean(inside, axis=0), strict=True)
        )
        print(f"{case.__name__}: right scheme clearly first {first}/{runs}, accepted {adequate}/{runs}")
        print(f"  wrong schemes accepted {sum(wrong)}/{len(wrong)}; truth in the 95% interval: {shares}")


def am2(arguments: argparse.Namespace) -> None:
    table = cases.am2_steady_states()
    worst = max(abs(value / cases.AM2_TRUTH[n] - 1) for n, value in identify_am2(table).values.items())
    print(f"without noise: largest relative error {worst:.1e}")
    for share, known in itertools.product((0.002, 0.01, 0.03), (True, False)):
        study = cases.am2_study(table, share, arguments.runs or 200, known)
        held = [row for row in study.values() if row["holds"]]
        covered = np.average([row["coverage"] for row in held], weights=[row["holds"] for row in held])
        ratios = [row["stated over true"] for row in held if row["holds"] > 0.5]
        print(
            f"noise {share:.1%}, {'stated' if known else 'from the residuals'}: {len(ratios)} of "
            f"{len(study)} mostly hold, with stated over true deviation {min(ratios):.2f} to "
            f"{max(ratios):.2f}; {covered:.1%} of all intervals given hold the truth"
        )
        for name, row in study.items():
            if row["holds"] and (row["holds"] < 0.9 or row["coverage"] < 0.9):
                print(f"  {name:8}", "  ".join(f"{key} {value:.2f}" for key, value in row.items()))


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (decay, kalman, kinetics, bands, least_squares, our, schemes, am2)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--cierkens", type=Path)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=10_000)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    given = parser.parse_args()
    for name in given.parts:
        print(f"== {name}")
        PARTS[name](given)
