"""Simulated plants for the observers' tests and benchmarks. None of this is measured data."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from respirokit import Experiment, Input, Model, Record, Series, load_model, observe, online_our, simulate
from respirokit.identify.am2 import identify_am2
from respirokit.observers import (
    AdaptiveObserver,
    AsymptoticObserver,
    KalmanObserver,
    LeastSquaresObserver,
    LuenbergerObserver,
    RateEstimator,
)

RATE_LAWS = [
    "2 * monod(S, 40) * X",
    "4 * haldane(S, 30, 60) * X",
    "1.5 * contois(S, X, 0.2) * X",
    "S * (2 + sin(5 * t))",
]


def chemostat(rate="mu_max * monod(S, K_S) * X", **values):
    content = {
        "name": "chemostat",
        "time_unit": "d",
        "states": {"S": {"initial": 20, "unit": "mg/L"}, "X": {"initial": 90, "unit": "mg/L"}},
        "parameters": {n: {"value": v, "min": 0} for n, v in {"mu_max": 2, "K_S": 40, "Y": 0.5}.items()},
        "inputs": {"D": 0.6, "S_in": 200},
        "processes": {"growth": {"rate": rate, "stoichiometry": {"S": "-1/Y", "X": 1}}},
        "derivatives": {"S": "D * (S_in - S)", "X": "-D * X"},
        "outputs": {"S": "S", "X": "X", "OUR": "(1 - Y) / Y * growth", "COD": "S + X"},
    }
    return Model(content).with_values(values)


def record(model, times, **inputs):
    """A table of the true states, outputs and inputs."""
    found = simulate(model, Experiment(times, inputs=inputs), rtol=1e-10)
    return {"t": times, **found.states, **found.outputs, **inputs}


def only(table, *names):
    return {name: table[name] for name in ("t", *names)}


def rewritten(model, name, **processes):
    """The model with other reactions. A scheme needs no rate laws."""
    content = model.to_dict() | {"name": name}
    content["processes"] = {key: {"rate": "0", "stoichiometry": row} for key, row in processes.items()}
    return Model(content)


def _sampled(truth, times, rng, on_line, off_line, inputs):
    data = {name: Series(times, truth[name] + rng.normal(0, sd, times.size)) for name, sd in on_line.items()}
    for name, (every, sd) in off_line.items():
        data[name] = Series(times[::every], truth[name][::every] + rng.normal(0, sd, times[::every].size))
    return Experiment(data=data, inputs=inputs)


def activated_sludge(seed):
    """The 1997 paper's first case: DO on line, a daily COD and solids, and sludge wasted at 208 and 449 h."""
    plant, times = load_model("basic-activated-sludge"), np.arange(0, 500.1, 0.5)
    day = 2 * np.pi * times / 24
    inputs = {
        "F_in": Input(times, 7 + 2.5 * np.sin(day) + np.sin(day / 7)),
        "S_in": Input(times, 450 + 150 * np.sin(day + 1) + 120 * np.sin(day / 4.3)),
        "F_W": Input([0, 208, 218, 449, 459], [0, 8, 0, 8, 0], "step"),
    }
    truth = simulate(plant, Experiment(times, inputs=inputs)).states
    data = _sampled(
        truth, times, np.random.default_rng(seed), {"S_O": 0.03}, {"S": (43, 2.0), "X": (47, 60.0)}, inputs
    )
    right = plant.with_values({"Y_S": 0.4, "Y_O": 1.0, "X_R": 2000})
    wrong = [
        rewritten(right, "no-growth", oxidation={"S": "-1/Y_S", "S_O": "-1/Y_O"}),
        rewritten(right, "endogenous", respiration={"X": -1, "S_O": "-1/Y_O"}),
    ]
    return [*wrong, right], data, {"Y_S": 0.6, "Y_O": 1.5, "Y_O/Y_S": 2.5}


def detoxification(seed):
    """The second case: only off-line samples of the effluent, and the co-substrate taken as used up."""
    plant, times = load_model("detoxification").with_values({"K_S": 0.0002, "S": 0}), np.arange(0, 301.0)
    inputs = {
        "S_in": Input([0, 60, 130, 220], [0.3, 0.6, 0.15, 0.4], "step"),
        "T_in": Input([0, 100, 180], [5, 7, 4.5], "step"),
    }
    truth = simulate(plant, Experiment(times, inputs=inputs)).states
    off_line = {"VA2": (8, 0.3), "T": (6, 0.08), "N": (6, 12.0)}
    data = _sampled(truth, times, np.random.default_rng(seed), {"H2": 0.1}, off_line, inputs)
    right = plant.with_values({"k1": 10, "k2": 400, "k3": 1.5, "k4": 0.02})
    wrong = [
        rewritten(
            right,
            "direct-reduction",
            fermentation={"S": -1, "H2": "k2"},
            reduction={"S": "-k3/1000", "T": "-k4", "N": 1},
        ),
        rewritten(
            right, "no-dechlorination", fermentation={"S": -1, "VA2": "k1", "H2": "k2"}, loss={"H2": -1}
        ),
    ]
    return [*wrong, right], data, {"k1": 25, "k2": 800, "k3": 0.8, "k4": 0.008, "k2/k3": 1000, "k2*k4/k3": 8}


# Table II of Bernard et al. (2001): D, total COD, acids and pH of the influent.
TABLE_II = np.array([
    [0.34, 9.5, 93.6, 5.12], [0.35, 10, 73.68, 4.46], [0.35, 4.8, 38.06, 4.49], [0.36, 15.6, 112.7, 4.42],
    [0.26, 10.6, 72.98, 4.42], [0.51, 10.7, 71.6, 4.47], [0.53, 9.1, 68.78, 5.30],
])  # fmt: skip
TABLES_III_AND_V = {
    "alpha": 0.5, "K_S1": 7.1, "mu2_max": 0.74, "K_S2": 9.28, "K_I2": 256, "kLa": 19.8,
    "k1": 42.14, "k2": 116.5, "k3": 268, "k4": 50.6, "k5": 343.6, "k6": 453,
}  # fmt: skip
AM2_TRUTH = TABLES_III_AND_V | {
    f"{a}/{b}": TABLES_III_AND_V[a] / TABLES_III_AND_V[b]
    for a, b in map(str.split, ["k6 k3", "k2 k1", "k4 k1", "k5 k6", "k5 k3"])
}


def am2_steady_states():
    """The ends of long simulations of the dynamic model, so independent of the regressions' algebra."""
    rows = []
    for D, cod, acids, pH in TABLE_II:
        # Equation 11, with some bicarbonate so that the digester stays above pH 6.
        feed = {
            "D": D,
            "S1_in": cod - 0.064 * acids,
            "S2_in": acids,
            "C_in": 20,
            "Z_in": 20 + acids * 1.5e-5 / (1.5e-5 + 10**-pH),
        }
        end = simulate("am2", [600.0], TABLES_III_AND_V | feed | {"X1": 0.5, "X2": 1}, rtol=1e-10)
        solids = end.states["X1"][0] + end.states["X2"][0]
        rows.append(
            feed | {n: y[0] for n, y in end.outputs.items()} | {"VSS": solids, "X1": end.states["X1"][0]}
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def with_noise(table, share, rng):
    """Relative noise on what is measured in the digester, and as many units on the pH."""
    noisy = {
        n: table[n] * (1 + share * rng.standard_normal(7))
        for n in ("S1", "S2", "C", "Z", "q_M", "q_C", "VSS")
    }
    return table | noisy | {"pH": table["pH"] + share * rng.standard_normal(7)}


def am2_study(table, share, runs, known):
    """By parameter: how often its deviation is said to hold, and how it then compares with the true
    scatter.
    """
    rng = np.random.default_rng(0)
    noise = dict.fromkeys(("S1", "S2", "C", "Z", "q_M", "q_C", "VSS", "pH"), share) if known else None
    found = [identify_am2(with_noise(table, share, rng), noise=noise, seed=k) for k in range(runs)]
    study = {}
    for name, truth in AM2_TRUTH.items():
        held = [run.parameters[name] for run in found if run.holds[name]]
        study[name] = {"holds": len(held) / runs}
        if held:
            stated, true = np.mean([[e.stderr**2, (e.value - truth) ** 2] for e in held], axis=0)
            study[name]["stated over true"] = np.sqrt(stated / true)
            study[name]["coverage"] = np.mean([e.interval[0] < truth < e.interval[1] for e in held])
    return study


def linear_filter_gap(seed):
    """The largest difference, in standard deviations, from the exact filter of a random linear model.

    The reference discretises by Van Loan's matrix exponential and corrects with both outputs at once.
    """
    rng, names = np.random.default_rng(seed), ["a", "b", "c"]
    a, c = rng.normal(size=(4, 4)) - 2 * np.eye(4), rng.normal(size=(2, 4))
    a[3] = 0

    def linear(row):
        return " + ".join(f"({weight}) * {name}" for weight, name in zip(row, [*names, "p"], strict=True))

    content = {"states": dict.fromkeys(names, 1), "parameters": {"p": 1}}
    content |= {
        "derivatives": dict(zip(names, map(linear, a), strict=False)),
        "outputs": {"y": linear(c[0]), "z": linear(c[1])},
    }
    times, samples = np.cumsum(rng.exponential(0.3, 150)), rng.normal(size=(150, 2))
    samples[rng.random((150, 2)) < 0.3] = np.nan
    drift, sigma, estimated = np.array([0.3, 0.1, 0.5, 0.2]), np.array([0.2, 0.4]), [*names, "p"]
    observer = KalmanObserver(
        Model(content), ["y", "z"], sigma={"y": 0.2, "z": 0.4}, parameters="p",
        process_noise=dict(zip(estimated, drift, strict=True)), initial_sd=dict.fromkeys(estimated, 2),
    )  # fmt: skip
    found = observer.feed(times, {"y": samples[:, 0], "z": samples[:, 1]})
    x, p, gap = np.ones(4), 4 * np.eye(4), 0.0
    for k, step in enumerate(np.diff(times, prepend=times[0])):
        blocks = expm(step * np.block([[-a, np.diag(drift**2)], [0 * a, a.T]]))
        transition, seen = blocks[4:, 4:].T, ~np.isnan(samples[k])
        x, p = transition @ x, transition @ p @ transition.T + transition @ blocks[:4, 4:]
        gain = p @ c[seen].T @ np.linalg.inv(c[seen] @ p @ c[seen].T + np.diag(sigma[seen] ** 2))
        x, p = x + gain @ (samples[k, seen] - c[seen] @ x), p - gain @ c[seen] @ p
        ours, sd = np.array([[found[n][k], found.sd[n][k]] for n in estimated]).T, np.sqrt(p.diagonal())
        gap = max(gap, np.abs((ours - [x, sd]) / sd).max())
    return gap


def monod_innovations(samples, seed):
    """A Kalman observer on a chemostat driven by noise (Euler-Maruyama), and its normalised errors in X."""
    rng, s, x, rows, t = np.random.default_rng(seed), 20.0, 90.0, [], 0.0
    for steps in rng.integers(10, 60, samples).tolist():
        rows.append((t, s, x))
        for kick_s, kick_x in (rng.standard_normal((steps, 2)) * [2.0, 3.0] * 0.002**0.5).tolist():
            growth = 2 * s / (40 + s) * x
            s, x = (
                s + 0.002 * (0.6 * (200 - s) - 2 * growth) + kick_s,
                x + 0.002 * (growth - 0.6 * x) + kick_x,
            )
        t += 0.002 * steps
    times, substrate, biomass = np.array(rows).T
    observer = KalmanObserver(chemostat(), "S", sigma=0.5, process_noise={"S": 2.0, "X": 3.0})
    found = observer.run({"t": times, "S": substrate + rng.normal(0, 0.5, samples)})
    return found, (found["X"] - biomass) / found.sd["X"]


STREAMING = {
    "asymptotic": lambda: AsymptoticObserver(chemostat(), "S", sigma=0.2),
    "kalman": lambda: KalmanObserver(
        chemostat(), "S", sigma=0.2, parameters="mu_max", process_noise={"X": 1}
    ),
    "luenberger": lambda: LuenbergerObserver(chemostat(), "S", sigma=0.2, response_time=0.5),
    "adaptive": lambda: AdaptiveObserver(chemostat(), "S", sigma=0.2, parameters="mu_max", response_time=0.2),
    "rates": lambda: RateEstimator(chemostat(), "S", sigma=0.2, response_time=0.2),
    "least-squares": lambda: LeastSquaresObserver(chemostat(), "S", sigma=0.2, parameters="mu_max", memory=2),
}


def ar1(rng, count, correlation, white_share=0.0):
    """Stationary noise of variance 1."""
    kicks = rng.normal(size=count) * np.sqrt(1 - correlation**2)
    kicks[0] = rng.normal()
    slow = lfilter([1], [1, -correlation], kicks)
    return np.sqrt(1 - white_share) * slow + np.sqrt(white_share) * rng.normal(size=count)


def with_rate(model, process, rate):
    content = model.to_dict()
    content["processes"][process]["rate"] = rate
    return Model(content)


class Plant(NamedTuple):
    """`faults` are reactors whose kinetics differ from `model`'s. `hidden` is an unmeasured state."""

    model: Model
    days: float
    inputs: Callable
    sigma: dict
    hidden: str
    faults: dict

    def sampled(self, reactor, count, correlation, seed, white_share=0.0):
        """The truth and the noisy table. The reactor starts up to 25% off the model's hidden state."""
        rng, times = np.random.default_rng(seed), np.linspace(0, self.days, count)
        inputs, first = self.inputs(times), simulate(reactor, [0.0]).states[self.hidden][0]
        truth = record(reactor.with_values({self.hidden: first * rng.uniform(0.75, 1.25)}), times, **inputs)
        noisy = {n: truth[n] + sd * ar1(rng, count, correlation, white_share) for n, sd in self.sigma.items()}
        return truth, {"t": times, **inputs, **noisy}


@cache
def plants():
    monod, batch = chemostat(), chemostat(S=200, X=20, D=0)
    haldane, nitrifiers, am2 = map(load_model, ("haldane-chemostat", "two-step-nitrification", "am2"))

    def waves(mean, height, pace=1.0):
        return lambda t: {"D": mean + height * np.sin(pace * t)}

    return {
        "monod": Plant(monod, 20, waves(0.6, 0.3), {"S": 0.3}, "X", {
            "mu_max -10%": chemostat(mu_max=1.8),
            "K_S +25%": chemostat(K_S=50),
            "Haldane": chemostat("mu_max * haldane(S, K_S, 150) * X"),
            "Contois": chemostat("mu_max * contois(S, X, 0.45) * X"),
        }),
        "steady": Plant(monod, 20, lambda t: {}, {"S": 0.5}, "X", {"mu_max +20%": chemostat(mu_max=2.4)}),
        "respiring": Plant(monod, 20, waves(0.6, 0.3), {"S": 0.5, "OUR": 1.0}, "X", {
            "Y +10%": chemostat(Y=0.55),
            "Tessier": chemostat("mu_max * (1 - exp(-S / 48)) * X"),
        }),
        "batch": Plant(batch, 2, lambda t: {}, {"S": 1.0, "X": 1.0}, "X", {
            "Y -10%": batch.with_values({"Y": 0.45}),
            "K_S +50%": batch.with_values({"K_S": 60}),
        }),
        "haldane": Plant(haldane, 10, waves(1.2, 0.5, 2), {"S": 0.1}, "X", {
            "mu_0 +25%": haldane.with_values({"mu_0": 5}),
            "no inhibition": with_rate(haldane, "growth", "mu_0 * monod(S, K_S) * X"),
        }),
        "nitrification": Plant(nitrifiers, 30, waves(0.3, 0.1), {"S_NH": 0.05, "S_NO2": 0.02}, "X1", {
            "mu2_max -20%": nitrifiers.with_values({"mu2_max": 0.8}),
        }),
        "am2": Plant(am2, 40, waves(0.34, 0.1, 0.5), {"S1": 0.02, "q_M": 0.5}, "X2", {
            "k6 -10%": am2.with_values({"k6": 408}),
            "K_S1 +20%": am2.with_values({"K_S1": 8.5}),
        }),
    }  # fmt: skip


def coverage(found, truth, name):
    """The share of the times, after the first quarter, at which the 95% band holds the truth."""
    low, high = found.band(name)
    return np.mean(((low <= truth[name]) & (truth[name] <= high))[found.time.size // 4 :])


# A method, the quantity whose band is judged, the settings, and whether the model has its rate law.
BANDS = {
    "asymptotic": ("asymptotic", "X", {}, True),
    "asymptotic-no-kinetics": ("asymptotic", "X", {}, False),
    "rates": ("rates", "growth", {}, True),
    "rates-no-kinetics": ("rates", "growth", {}, False),
    "adaptive": ("adaptive", "mu_max", {"parameters": "mu_max"}, True),
    "least-squares": ("least-squares", "mu_max", {"parameters": "mu_max", "memory": 2}, True),
    "luenberger": ("luenberger", "X", {}, True),
    "kalman-parameter": ("kalman", "mu_max", {"parameters": "mu_max"}, True),
    "our": ("our", "OUR", {}, False),
}


def band_coverage(label, count, correlation, seed, stated=False):
    """On the Monod chemostat. A rate's band leaves out the lag, so its truth is the noise-free estimate."""
    (method, name, settings, kinetics), plant = BANDS[label], plants()["monod"]
    if method == "our":
        # A dose that is used up at 0.4 mg/L/min in 15 minutes, seen through a kLa of 0.25 /min.
        times, keys = np.linspace(0, 40, count), {"kLa": 0.25, "DO_eq": 8.5}
        oxygen = 8.5 - 1.6 * -np.expm1(-np.minimum(times, 15) / 4) * np.exp(-np.maximum(times - 15, 0) / 4)
        noisy = oxygen + 0.02 * ar1(np.random.default_rng(seed), count, correlation)
        found = online_our(Record(times, noisy, "min"), sigma=0.02 if stated else None, **keys)
        time = found.settings["response time"]
        return coverage(
            found, online_our(Record(times, oxygen, "min"), response_time=time, sigma=0, **keys), name
        )
    truth, data = plant.sampled(plant.model, count, correlation, seed)
    model = chemostat(mu_max=1.6) if "parameters" in settings else plant.model if kinetics else chemostat("0")
    found = observe(model, data, method, sigma=plant.sigma if stated else None, **settings)
    if method == "rates":
        truth = observe(
            model, only(truth, "S", "D"), method, sigma=0, response_time=found.settings["response time"]
        )
    return coverage(found, {"mu_max": 2.0} if name == "mu_max" else truth, name)
