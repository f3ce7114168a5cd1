"""How often the verdict's rule for slight gains sets aside a second substrate that is really there.

The records are simulated, solved apart from respirokit, and smoothed as a logger or a spreadsheet would.
Those with one substrate show what the rule is for.
"""

import argparse
from collections import Counter
from functools import partial

import numpy as np
from records import each
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter, savgol_filter
from scipy.special import wrightomega
from slow_noise import between

import respirokit as rk

# The second substrate's share of the oxygen demand.
SHARES = {"none": (0.0, 0.0), "2 to 5%": (0.02, 0.05), "5 to 15%": (0.05, 0.15), "15 to 50%": (0.15, 0.5)}
RICH = "double-monod"


def monod(time: np.ndarray, demand: float, lasts: float, bluntness: float) -> np.ndarray:
    """The uptake rate in closed form, with K as the share `bluntness` of the demand."""
    left = wrightomega(-np.log(bluntness) + (1 - np.maximum(time, 0) / lasts) / bluntness).real
    return (time >= 0) * demand / lasts * left / (1 + left)


def smoothed(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    width = 2 * int(rng.integers(1, 6)) + 1
    filters = (
        lambda: uniform_filter1d(values, width),
        lambda: savgol_filter(values, 2 * width + 1, 2),
        lambda: lfilter([2 / (width + 1)], [1, 2 / (width + 1) - 1], values),
    )
    return filters[rng.integers(3)]()


def one_record(shares: tuple[float, float], seed: int, index: int) -> str:
    rng = np.random.default_rng([seed, round(1000 * shares[0]), index])
    time = np.linspace(-8, 52, round(between(rng, 300, 900)))
    demand, lasts = between(rng, 6, 30), between(rng, 15, 30)
    share = between(rng, *shares) if shares[0] else 0.0
    rate = monod(time, (1 - share) * demand, lasts, between(rng, 0.02, 0.15))
    if share:
        rate += monod(time, share * demand, lasts * rng.uniform(0.2, 0.7), between(rng, 0.02, 0.15))
    noisy = rate + rate.max() * between(rng, 0.005, 0.04) * rng.standard_normal(time.size)
    record = rk.Record(time + 8, smoothed(noisy, rng), "min", "mg/L/min", source="simulated", kind="our-ex")
    try:
        verdict = rk.analyse(record).respirograms[0].verdict
    except rk.InputError:
        return "refused"
    if RICH in verdict.set_aside:
        return "set aside"
    if not verdict.fits_data:
        return "none fits"
    return "chosen" if verdict.best == RICH else "a rival" if RICH in verdict.rivals else "outscored"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    outcomes = ("chosen", "set aside", "a rival", "outscored", "none fits", "refused")
    print(f"Double Monod on {options.records} simulated, smoothed records a row:\n")
    print(f"| Second substrate | {' | '.join(outcomes)} |\n|---|{'---|' * len(outcomes)}")
    for name, shares in SHARES.items():
        found = Counter(
            each(partial(one_record, shares, options.seed), range(options.records), options.workers)
        )
        print(f"| {name} | {' | '.join(str(found[outcome]) for outcome in outcomes)} |", flush=True)


if __name__ == "__main__":
    main()
