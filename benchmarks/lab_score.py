"""Score `respirokit analyse` on simulated logger files, given only what the person at the bench knows.

An answer is
- right if it is within its tolerance of the truth (see lab_generator/kinds.py);
- covered if its interval, widened by 1% of the truth, holds the truth;
- sharp if its interval is no wider than the range that counts as right;
- missing if it has no value, or if the file did not give exactly one respirogram;
- confidently wrong if it is neither right nor covered, and no warning names it.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from lab_generator import KINDS, Run, simulate

COLUMNS = ("files", "recognised", "asked", "right", "covered", "sharp", "missing", "confidently wrong")
SLACK = 0.01  # for what no candidate models, such as oxygen limitation
TIMEOUT = 600


@dataclass
class Score:
    counts: Counter[str] = field(default_factory=Counter)
    misses: list[str] = field(default_factory=list)


def judge(run: Run, name: str, answer: dict[str, Any], warnings: list[str]) -> dict[str, bool]:
    truth, (least, most) = run.truth[name], run.right[name]
    low, high = answer.get("interval") or (None, None)
    low, high = -inf if low is None else low, inf if high is None else high
    right = least <= answer["value"] <= most
    covered = low <= truth * (1 + SLACK) and high >= truth * (1 - SLACK)
    warned = any(name in re.findall(r"\w+", warning) for warning in warnings)
    return {
        "right": right,
        "covered": covered,
        "sharp": high - low <= most - least,
        "confidently wrong": not (right or covered or warned),
    }


def score(run: Run, result: dict[str, Any], failure: str = "") -> Score:
    """Compare the JSON of one analysis with the truth. `failure` says why there is none."""
    scored = Score(Counter(files=1, asked=len(run.truth)))
    entries = result.get("respirograms", [])
    if len(entries) != 1:
        scored.counts["missing"] = len(run.truth)
        scored.misses.append(failure or f"{len(entries)} respirograms instead of one")
        return scored
    (entry,) = entries
    instrument, test = entry.get("instrument"), entry.get("test")
    if (instrument, test) == (run.instrument, run.test):
        scored.counts["recognised"] = 1
    else:
        scored.misses.append(f"taken for {test} on {instrument}, but is {run.test} on {run.instrument}")
    warnings = [*result.get("warnings", []), *entry.get("warnings", [])]
    for name, truth in run.truth.items():
        answer = (entry.get("answers") or {}).get(name) or {}
        if answer.get("value") is None:
            scored.counts["missing"] += 1
            scored.misses.append(f"{name} is missing")
            continue
        marks = judge(run, name, answer, warnings)
        scored.counts.update(mark for mark, earned in marks.items() if earned)
        faults = [f"not {mark}" for mark in ("right", "covered") if not marks[mark]]
        if faults:
            ends = ", ".join("open" if end is None else f"{end:.4g}" for end in answer.get("interval") or ())
            verdict = "confidently wrong" if marks["confidently wrong"] else ", ".join(faults)
            scored.misses.append(
                f"{name} = {answer['value']:.4g} [{ends}], truth {truth:.4g} "
                f"({answer['value'] / truth - 1:+.1%}): {verdict}"
            )
    return scored


def analyse(run: Run) -> Score:
    # A folder for each run, and a file name that does not give the kind away.
    with tempfile.TemporaryDirectory() as own:
        path = Path(own, "record.csv")
        run.write(path)
        command = [sys.executable, "-m", "respirokit", "analyse", str(path), *run.options, "--json"]
        try:
            done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=TIMEOUT)
        except subprocess.TimeoutExpired:
            return score(run, {}, f"no answer in {TIMEOUT} s")
    try:
        result = json.loads(done.stdout) if done.returncode == 0 else None
    except json.JSONDecodeError:
        return score(run, {}, "the output is not JSON")
    if result is None:
        said = " ".join((done.stderr or done.stdout).split())[-300:]
        return score(run, {}, f"exit code {done.returncode}: {said}")
    return score(run, result)


def table(totals: dict[str, Counter[str]]) -> str:
    overall = sum(totals.values(), Counter[str]())
    rows = [["Kind", *map(str.capitalize, COLUMNS)], ["---", *["---:"] * len(COLUMNS)]]
    rows += [[f"`{kind}`", *(str(counts[c]) for c in COLUMNS)] for kind, counts in totals.items()]
    last = ["All"]
    for column in COLUMNS:
        whole = "files" if column in ("files", "recognised") else "asked"
        share = "" if column == whole else f" ({overall[column] / overall[whole]:.0%})"
        last.append(f"{overall[column]}{share}")
    return "\n".join("| " + " | ".join(row) + " |" for row in [*rows, last])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=3, help="files of each kind")
    parser.add_argument("--seed", type=int, default=0, help="the first file's seed; the others count up")
    parser.add_argument("--kinds", default=",".join(KINDS), help="names with commas between; all by default")
    parser.add_argument("--verbose", action="store_true", help="print each miss with its kind and seed")
    options = parser.parse_args()
    totals = {kind.strip(): Counter[str]() for kind in options.kinds.split(",")}
    if unknown := [kind for kind in totals if kind not in KINDS]:
        parser.error(f"no kind is called {', '.join(unknown)}; choose from {', '.join(KINDS)}")
    if options.count < 1 or options.seed < 0:
        parser.error("--count must be at least 1 and --seed at least 0")
    runs = [simulate(kind, options.seed + i) for kind in totals for i in range(options.count)]
    with ThreadPoolExecutor(2) as pool:
        for run, scored in zip(runs, pool.map(analyse, runs), strict=True):
            totals[run.kind] += scored.counts
            if options.verbose:
                for miss in scored.misses:
                    print(f"{run.kind}, seed {run.seed}: {miss}", flush=True)
    print("\n" * options.verbose + table(totals))


if __name__ == "__main__":
    main()
