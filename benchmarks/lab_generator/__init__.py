"""Simulated respirometer logger files with a known truth, made with NumPy and SciPy alone.

    python benchmarks/lab_generator FOLDER COUNT SEED

writes COUNT files of each kind, with the seeds SEED, SEED + 1, ..., and truth.json. `simulate(kind, seed)`
remakes any one of them. Nothing here comes from respirokit, so that its mistakes cannot hide in the truth.
"""

from .kinds import KINDS, Kind, Run, simulate

__all__ = ["KINDS", "Kind", "Run", "simulate"]
