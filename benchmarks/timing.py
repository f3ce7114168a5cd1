"""Timing that holds up on a busy machine: contenders take turns, and each keeps its best."""

import platform
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

import numpy as np

# A child inherits its parent's peak memory, so a small process in between starts it.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
sys.exit(bool(status))
"""


def process(*arguments: object) -> list[float]:
    """The wall time in seconds and the peak memory in MB of a Python process."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    return list(map(float, subprocess.check_output(command).split()))


def best_of(commands: dict[str, tuple[object, ...]], rounds: int) -> dict[str, np.ndarray]:
    runs = [[process(*command) for command in commands.values()] for _ in range(rounds)]
    return dict(zip(commands, np.min(runs, axis=0), strict=True))


def best_seconds(contenders: Mapping[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, work in contenders.items():
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < 0.01:
                work()
                calls += 1
            best[name] = min(best[name], (time.perf_counter() - start) / calls)
    return best


def machine() -> str:
    return f"{platform.machine()}, {platform.system()}, Python {platform.python_version()}"
