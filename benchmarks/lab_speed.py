"""Time and memory of `analyse --json` on each kind of file, against version 0.1.0 on Cierkens' DO record.

Needs RESPIROKIT_DATA, a checkout of 0.1.0 (`git worktree add FOLDER b586785`), and wait4 (not Windows).
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from lab_generator import KINDS, simulate
from timing import best_of, machine

ANALYSE = ("-m", "respirokit", "analyse")
FROM_FOLDER = "import sys; sys.path.insert(0, sys.argv.pop(1)); from respirokit.cli import main; main()"
MEASURED = {
    "Cierkens, DO": "cierkens-acetate/respirometer_data.txt --signal DO --dose 58.48 --biomass 675",
    "Decubber": "decubber-acetate/0508Aall_pieken.csv --signal DO --time-unit s --biomass 835 "
    "--dose 17.25 34.5 8.625 4.3125 69",
    "wastewater": "respilab-wastewater/our.csv",
    "intermittent": "closed-cells/intermittent.csv",
    "urchins": "closed-cells/urchins.csv",
    "methane": "bmp-bottles/volumes.csv",
}


def plate(path: Path, vessels: int) -> Path:
    """Simulated closed wells, side by side."""
    rng, time = np.random.default_rng(0), np.arange(0, 45, 0.1)
    oxygen = 8.5 - np.outer(time, rng.uniform(0.03, 0.1, vessels)) + rng.normal(0, 0.01, (time.size, vessels))
    header = ",".join(["time (min)", *(f"DO {i + 1} (mg/L)" for i in range(vessels))])
    np.savetxt(path, np.c_[time, oxygen], "%.3f", ",", header=header, comments="")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, help="the checkout of 0.1.0")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    data = Path(os.environ["RESPIROKIT_DATA"])
    words = {name: (data / text.split()[0], *text.split()[1:]) for name, text in MEASURED.items()}
    with tempfile.TemporaryDirectory() as folder:
        for run in (simulate(kind, options.seed) for kind in KINDS):
            run.write(Path(folder, run.name))
            words[f"simulated {run.kind}"] = (Path(folder, run.name), *run.options)
        words |= {f"{count} vessels": (plate(Path(folder, f"{count}.csv"), count),) for count in (8, 96)}
        commands = {"peer": ("-c", FROM_FOLDER, options.peer, "analyse", *words["Cierkens, DO"], "--json")}
        found = best_of(
            commands | {name: (*ANALYSE, *own, "--json") for name, own in words.items()}, options.rounds
        )
    print(machine())
    for name, (seconds, megabytes) in found.items():
        ratio = seconds / found["peer"][0]
        print(f"{name:34} {seconds:5.1f} s  {ratio:4.1f} times the peer  {megabytes:4.0f} MB")
    print(f"96 vessels take {found['96 vessels'][0] / found['8 vessels'][0]:.1f} times as long as 8.")


if __name__ == "__main__":
    main()
