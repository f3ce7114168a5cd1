"""How often slow noise alone passes for a dose, and how often a simulated pulse is taken for slow noise.

Only the recognition runs, which is where a record is refused, so nothing is fitted.
"""

import argparse
from collections import Counter
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import wrightomega

import respirokit as rk
from respirokit.respirometry.bench import Bench, Given
from respirokit.respirometry.read.runs import read_runs
from respirokit.respirometry.recognise.entries import Asked, entries_of

KINDS = {"do": 8.0, "our": 0.4, "our-ex": 0.0}
NOISES = ("AR(1)", "smoothed", "wandering wave", "random walk", "two of these")


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def slow_noise(name: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    """With a standard deviation of 1 within the record."""
    shocks = rng.standard_normal(rows + 5000)
    if name == "AR(1)":
        noise = lfilter([1], [1, between(rng, 0.001, 0.1) - 1], shocks)[-rows:]
    elif name == "smoothed":
        width = max(round(rows * between(rng, 0.02, 0.3)), 2)
        filters = (
            lambda: np.convolve(shocks, np.ones(width), "same"),
            lambda: gaussian_filter1d(shocks, width / 2),
            lambda: lfilter([1], np.poly([np.exp(-2 / width)] * 2), shocks),
        )
        noise = filters[rng.integers(3)]()[2500 : 2500 + rows]
    elif name == "wandering wave":
        phase = np.linspace(0, 2 * np.pi * between(rng, 0.7, 12), rows) + rng.uniform(0, 7)
        noise = np.sin(phase + np.cumsum(shocks[:rows]) * between(rng, 0.3, 3) / rows**0.5)
    elif name == "random walk":
        noise = np.cumsum(shocks[:rows])
    else:
        noise = sum(slow_noise(one, rows, rng) for one in rng.choice(NOISES[:4], 2))
    return noise / noise.std()


def as_record(time: np.ndarray, values: np.ndarray, kind: str) -> rk.Record:
    return rk.Record(
        time, values, "min", "mg/L" if kind == "do" else "mg/L/min", source="simulated", kind=kind
    )


def without_a_dose(name: str, kind: str, rng: np.random.Generator) -> rk.Record:
    """Half of the records also have a sensor's white noise."""
    rows, size = round(between(rng, 40, 3000)), between(rng, 0.005, 0.3 if kind == "do" else 0.08)
    noise = slow_noise(name, rows, rng)
    noise += rng.integers(2) * between(rng, 0.02, 0.5) * rng.standard_normal(rows)
    noise -= noise.mean() * (kind != "our-ex")
    return as_record(np.linspace(0, between(rng, 20, 300), rows), KINDS[kind] + size * noise, kind)


def with_a_pulse(kind: str, rows: int, share: float, phi: float, rng: np.random.Generator) -> rk.Record:
    """From first order to a sharp Monod curve, under AR(1) noise of this `share` of the signal's range."""
    time = np.linspace(0, 60, 6001)
    since = np.maximum(time - rng.integers(2) * rng.uniform(3, 12), 0)
    lag = between(rng, 0.05, 1.5)
    active, demand, K = -np.expm1(-since / lag), rng.uniform(4, 14), between(rng, 0.1, 30)
    most = 0.6 * (K + demand) / demand
    left = wrightomega(np.log(demand / K) + (demand - most * (since - lag * active)) / K).real
    signal = active * most * left / (1 + left)
    if kind == "do":
        signal = -lfilter([time[1]], [1, -np.exp(-between(rng, 0.15, 0.8) * time[1])], signal)
    read = np.linspace(0, 60, rows + 1)[1:]
    noise = lfilter([(1 - phi**2) ** 0.5], [1, -phi], rng.standard_normal(rows + 500))[500:]
    values = KINDS[kind] / (1 + (kind == "our")) + np.interp(read, time, signal)
    return as_record(read, values + share * np.ptp(signal) * noise, kind)


def outcome(record: rk.Record) -> str:
    try:
        (run,) = read_runs([record], (), None)
        entries, _ = entries_of(run, Given(Bench(), None, {}), Asked(), [])
    except rk.InputError as error:
        return "slow noise" if "slow noise" in str(error) else "refused"
    return "dose" if any(entry.window.onsets for entry in entries) else "endogenous"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100, help="per cell")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, count = np.random.default_rng(options.seed), options.records
    print(f"Of {count} simulated records without a dose: taken for one / given an endogenous rate\n")
    print(f"| Noise | {' | '.join(KINDS)} |\n|---|---|---|---|")
    for name in NOISES:
        cells = [Counter(outcome(without_a_dose(name, kind, rng)) for _ in range(count)) for kind in KINDS]
        print(f"| {name} |", " | ".join(f"{c['dose']} / {c['endogenous']}" for c in cells), "|")
    count //= 4
    print(f"\nOf {count} simulated pulses: taken for slow noise / missed for another reason\n")
    print(
        f"| Rows | Noise, of the range | Lag-1 correlation | {' | '.join(KINDS)} |\n|---|---|---|---|---|---|"
    )
    settings = [*product((20, 40), (0.02,), (0.0,)), *product((300,), (0.02, 0.05), (0.0, 0.8, 0.95))]
    for rows, share, phi in settings:
        cells = [
            Counter(outcome(with_a_pulse(kind, rows, share, phi, rng)) for _ in range(count))
            for kind in KINDS
        ]
        texts = (f"{c['slow noise']} / {c['refused'] + c['endogenous']}" for c in cells)
        print(f"| {rows} | {share:.0%} | {phi} |", " | ".join(texts), "|")


if __name__ == "__main__":
    main()
