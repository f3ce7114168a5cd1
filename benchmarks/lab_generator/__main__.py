"""Write simulated logger files of every kind, and their truth.json."""

import argparse
import json
import sys
from pathlib import Path

# Python puts this folder on the path when it is run, but the package is found from the one above.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from lab_generator import KINDS, simulate


def main() -> None:
    parser = argparse.ArgumentParser(prog="lab_generator", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("count", type=int, nargs="?", default=3, help="files of each kind")
    parser.add_argument("seed", type=int, nargs="?", default=0, help="the first file's seed")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    fields = ("kind", "seed", "instrument", "test", "options", "given", "truth", "right")
    listing = {}
    for kind in KINDS:
        for seed in range(options.seed, options.seed + options.count):
            run = simulate(kind, seed)
            run.write(options.folder / run.name)
            listing[run.name] = {field: getattr(run, field) for field in fields}
    (options.folder / "truth.json").write_text(json.dumps(listing, indent=2) + "\n")
    print(f"{len(listing)} simulated files and truth.json are in {options.folder}")


if __name__ == "__main__":
    main()
