"""The variance of S_S in a designed wastewater test against a 10% sample: predicted, and by refits.

Each simulated file is analysed with what the bench knows, and the design is made from that fit.
"""

import argparse
import tempfile
from pathlib import Path

from lab_generator import KINDS, simulate

import respirokit as rk

WASTEWATER = [kind for kind in KINDS if kind.startswith(("wastewater", "saturating", "nitrifying"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4, help="files of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refits", type=int, default=100)
    options = parser.parse_args()
    print("kind, seed: share; variance of a 10% sample over the design's, predicted and by refits")
    for kind in WASTEWATER:
        for seed in range(options.seed, options.seed + options.count):
            run = simulate(kind, seed)
            with tempfile.TemporaryDirectory() as folder:
                run.write(path := Path(folder, "record.csv"))
                design = rk.next_experiment(rk.analyse(path, **run.keywords).respirograms[0])
            ours, usual = design.check(options.refits).outcomes.values()
            predicted, real = (
                (getattr(usual, key)["S_S0"] / getattr(ours, key)["S_S0"]) ** 2
                for key in ("predicted_sd", "relative_sd")
            )
            says = "; says that it cannot halve it" * any("halves" in text for text in design.warnings)
            share = design.settings["sample_share"]
            print(f"{kind}, {seed}: {share:.0%}; {predicted:.3g} and {real:.3g}{says}", flush=True)


if __name__ == "__main__":
    main()
