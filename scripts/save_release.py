"""Save what the installed release writes for simulated records: save_release.py tests/released/VERSION

tests/released/test_promises.py holds every later version to these files. Run this once for each release.
"""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import typer
from scipy.integrate import odeint

import respirokit as rk
from respirokit.cli import build_app

DESIGN_FILE = """model = "model.toml"
criterion = "D"
duration = 30
sigma = 0.02
sampling = { interval = 0.5 }

[[doses]]
state = "S"
amount = 4
time = { min = 0, max = 25 }
"""
COMMANDS = {
    "analysis-rate": "analyse records/rate.csv --dose 40 --biomass 800 --no-design",
    "analysis-do": "analyse records/do.csv --dose 40 --biomass 800 --no-design",
    "analysis-ammonium": "analyse records/rate.csv --dose 2.3 --substrate ammonium --no-design",
    "fit": "fit model.toml exogenous.csv",
    "design": "design design.toml",
    "next-experiment": "design analysis-do --doses 2",
    "campaign": "analyse records --no-reports --models first-order,single-monod",
}


def write_records() -> None:
    def uptake(left: float, t: float) -> float:
        return 0.6 * left / (0.5 + abs(left)) * -np.expm1(-np.maximum(t - 5, 0) / 0.6)

    def slopes(y: list[float], t: float) -> list[float]:
        return [-uptake(y[0], t), 0.4 * (8.5 - y[1]) - uptake(y[0], t)]

    t, rng = np.arange(0, 45, 0.3), np.random.default_rng(0)
    left, oxygen = odeint(slopes, [10, 8.5], t, hmax=0.1).T
    alone = odeint(lambda s, _: -uptake(s, np.inf), [10], t)[:, 0]
    Path("records").mkdir()
    for name, header, values in (
        ("records/rate.csv", "OUR (mg/L/min)", 0.15 + uptake(left, t)),
        ("records/do.csv", "DO (mg/L)", oxygen),
        ("exogenous.csv", "OUR (mg/L/min)", uptake(alone, np.inf)),
    ):
        table = np.c_[t, values + rng.normal(0, 0.01, t.size)]
        np.savetxt(name, table, "%.5g", ",", header=f"time (min),{header}", comments="")
    Path("records/samples.csv").write_text("file,dose,biomass\nrate.csv,40,800\ndo.csv,40,800\n")


def interface() -> dict[str, object]:
    """The public names with their arguments and attributes, and the commands with their flags."""
    names = {}
    for name in rk.__all__:
        found = getattr(rk, name)
        is_class = inspect.isclass(found)
        takes = inspect.isfunction(found) or (is_class and not issubclass(found, Exception))
        arguments = inspect.signature(found).parameters.values() if takes else ()
        members = dir(found) if is_class else getattr(found, "__all__", ())
        names[name] = {
            "arguments": [[a.name, a.kind.name] for a in arguments],
            "members": [member for member in members if not member.startswith("_")],
        }
    commands = typer.main.get_command(build_app()).commands
    flags = {
        name: [flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"]
        for name, command in commands.items()
    }
    return {"names": names, "flags": flags, "commands": COMMANDS}


def main() -> None:
    os.makedirs(sys.argv[1], exist_ok=True)
    os.chdir(sys.argv[1])
    write_records()
    Path("design.toml").write_text(DESIGN_FILE)
    lines = [
        "models single-monod --save model.toml",
        "models asm3-respirometer --save candidate.toml",
        *(f"{line} --out {folder}" for folder, line in COMMANDS.items()),
    ]
    for line in lines:
        subprocess.run([sys.executable, "-m", "respirokit", *line.split()], check=True, capture_output=True)
    for picture in [*Path().rglob("*.html"), *Path().rglob("*.png")]:
        picture.unlink()
    # The campaign notes its source by a full and a relative path. Only the second holds elsewhere.
    marker = json.loads(Path("campaign/campaign.json").read_text())
    Path("campaign/campaign.json").write_text(json.dumps(marker | {"source": marker["source"][1:]}))
    Path("interface.json").write_text(json.dumps(interface()))


if __name__ == "__main__":
    main()
