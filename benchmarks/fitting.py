"""A fit and the whole `analyse` process against lmfit with SciPy, and how `analyse` grows with the rows.

Needs RESPIROKIT_DATA for the Cierkens record, and a system with wait4 (not Windows).
"""

import os
import sys
import tempfile
from pathlib import Path

import lmfit_script
import numpy as np
from timing import best_of, best_seconds, machine

import respirokit as rk


def one_fit() -> None:
    truth = {"OUR_max1": 0.5, "K1": 0.2, "BOD1": 4, "OUR_max2": 0.45, "K2": 0.4, "BOD2": 9.5}
    start = {
        name: value * factor for (name, value), factor in zip(truth.items(), [1.2, 1.5, 0.8] * 2, strict=True)
    }
    t = np.linspace(0, 40, 241)
    y = lmfit_script.double_monod(t, **truth) + 0.015 * np.random.default_rng(0).standard_normal(t.size)

    def ours(**options: object) -> rk.Fit:
        found = rk.fit("double-monod", rk.Experiment(t, data={"OUR": y}), start=start, **options)
        found.parameters  # noqa: B018  (the intervals are computed on first use)
        return found

    contenders = {
        "lmfit with solve_ivp": lambda: lmfit_script.fit(lmfit_script.double_monod, t, y, start),
        "respirokit, the same job": lambda: ours(noise="white", starts=1, intervals="quadratic"),
        "respirokit, defaults (multi-start, noise model, profiles)": ours,
    }
    peer, same, _ = (work() for work in contenders.values())
    print(f"Double Monod on 241 simulated points: SSR {same.ssr:.7g} against lmfit's {peer.chisqr:.7g}")
    seconds = best_seconds(contenders)
    for name, taken in seconds.items():
        print(f"  {name}: {1e3 * taken:.1f} ms, ratio {seconds['lmfit with solve_ivp'] / taken:.1f}")


def whole_process() -> None:
    record = Path(os.environ["RESPIROKIT_DATA"], "cierkens-acetate", "respirometer_data.txt")
    commands = {"lmfit script, OURex": (lmfit_script.__file__, record, "OURex")}
    for signal in ("OURex", "DO"):
        commands[f"analyse --json, {signal}"] = (
            "-m",
            "respirokit",
            "analyse",
            record,
            "--signal",
            signal,
            "--json",
        )
    print("The Cierkens record, as a whole process:")
    found = best_of(commands, 5)
    peer = found["lmfit script, OURex"][0]
    for name, (seconds, memory) in found.items():
        print(f"  {name}: {seconds:.2f} s, {memory:.0f} MB, ratio {peer / seconds:.2f}")


def growth() -> None:
    commands = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            record, path = rk.datasets.simulated(points=rows).record, Path(folder, f"{rows}.csv")
            header = "time (min),OUR_ex (mg/L/min)"
            np.savetxt(path, np.c_[record.time, record.values], "%.8g", ",", header=header, comments="")
            commands[f"{rows:,} rows"] = ("-m", "respirokit", "analyse", path, "--json")
        found = best_of(commands, 1)
    print("analyse --json on simulated records:")
    for (name, cost), earlier in zip(found.items(), [None, *found.values()], strict=False):
        ratios = "" if earlier is None else ", {:.1f} and {:.1f} times the row above".format(*cost / earlier)
        print(f"  {name}: {cost[0]:.1f} s, {cost[1]:.0f} MB{ratios}")


if __name__ == "__main__":
    print(machine())
    parts = {"fit": one_fit, "process": whole_process, "growth": growth}
    for name in sys.argv[1:] or parts:
        parts[name]()
