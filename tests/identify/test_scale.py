"""The unit of the data does not change a fit."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import respirokit as rk
from respirokit.identify import minimise
from respirokit.identify.objective import Objective, Weighting

T = np.linspace(0, 10, 60)
ERRORS = np.random.default_rng(1).standard_normal((2, T.size))
SCALES = (1, 1e6, 1e-6)
SEED = 6


def sine(scale, **options):
    parameters = {
        "A": {"value": scale, "min": 0, "max": 5 * scale},
        "w": {"value": 1, "min": 0.1, "max": 12},
        "p": {"value": 0, "min": -3.2, "max": 3.2},
    }
    model = rk.Model({"parameters": parameters, "outputs": {"y": "A * sin(w * t + p)"}})
    run = rk.Experiment(T, data={"y": scale * (2 * np.sin(7 * T + 0.5) + 0.2 * ERRORS[0])})
    return rk.fit(model, run, noise="white", **options).values["w"]


@pytest.mark.parametrize("scale", SCALES)
def test_differential_evolution_finds_a_sine_in_any_unit(scale):
    assert sine(scale, method="differential-evolution", seed=SEED) == pytest.approx(7, abs=0.02)


def test_under_a_looser_limit_differential_evolution_would_stop_on_the_plateau(monkeypatch):
    monkeypatch.setattr(minimise, "_POPULATION_SPREAD", 1.0)
    assert sine(1, method="differential-evolution", seed=SEED) != pytest.approx(7, abs=0.02)


@pytest.mark.parametrize("method", minimise.LMFIT_METHODS)
def test_a_minimiser_is_given_the_same_numbers_in_any_unit(method, monkeypatch):
    import lmfit

    seen = []

    def record(function, parameters, *_, **options):
        for parameter in parameters.values():
            parameter.value += 0.3
        seen.append([*function(parameters), *(end for p in parameters.values() for end in (p.min, p.max))])

    monkeypatch.setattr(lmfit, "minimize", record)
    for scale in SCALES:
        sine(scale, method=method, start={"A": 0})
    np.testing.assert_allclose(seen[1:], seen[:1] * 2, rtol=1e-12)


def test_a_search_between_bounds_does_no_worse_than_its_start(monkeypatch):
    monkeypatch.setattr(minimise, "_POPULATION_SPREAD", 1e3)
    assert sine(1, method="differential-evolution", seed=SEED, start={"w": 7.05}) == pytest.approx(
        7, abs=0.02
    )


CHOICES = [
    *({"noise": noise} for noise in ("auto", "white", "proportional", "ar1")),
    *({"estimator": name} for name in ("ols", "wls", "huber", "least-absolute", "student-t", "determinant")),
    *({"method": method} for method in ("simplex", "powell")),
    {"sigma": 0.1},
    {"estimator": "map"},
    {"estimator": "errors-in-variables", "sigma": 0.05, "x_sigma": {"t": 0.02}},
]


@pytest.mark.parametrize("options", CHOICES, ids=lambda options: next(iter(map(str, options.values()))))
def test_estimates_and_errors_scale_with_the_data(options):
    rate = {"value": 1, "min": 0.01, "prior": {"distribution": "normal", "mean": 0.41, "sd": 0.01}}
    outputs = {"y": "A * exp(-k * t) + c", "z": "A * (1 - exp(-k * t))"}
    model = rk.Model({"parameters": {"A": {"value": 1, "min": 0}, "k": rate, "c": 0}, "outputs": outputs})
    data = {
        "y": 7 * np.exp(-0.4 * T) + 1 + 0.05 * ERRORS[0],
        "z": 7 * (1 - np.exp(-0.4 * T)) + 0.1 * ERRORS[1],
    }
    if "x_sigma" in options:
        del data["z"]
    results = []
    for scale in SCALES:
        run = rk.Experiment(T, data={output: scale * values for output, values in data.items()})
        sigma = {"sigma": scale * options["sigma"]} if "sigma" in options else {}
        found = rk.fit(model, run, starts=1, **(options | sigma))
        results.append(np.array([found._x, np.sqrt(found.covariance.diagonal())]) / [scale, 1, scale])
    assert (np.abs(np.array(results) - results[0]) < 0.01 * results[0][1]).all()
    assert results[0][0] == pytest.approx([7, 0.4, 1], rel=0.03)


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1, 1e6, 1e9])
@pytest.mark.parametrize(
    "amount",
    [{"value": 0, "min": 0}, {"value": 1, "min": 0}, {"value": 1, "min": -1e10, "max": 1e10}],
    ids=str,
)
def test_a_start_in_the_wrong_unit_reaches_the_optimum(amount, scale):
    content = {"states": {"x": "A"}, "derivatives": {"x": "-k * x"}, "outputs": {"y": "x"}}
    model = rk.Model({"parameters": {"A": amount, "k": 1}, **content})
    y = 7 * np.exp(-0.4 * T) + 0.05 * ERRORS[0]
    found = rk.fit(model, rk.Experiment(T, data={"y": scale * y}), starts=1, noise="white")
    exact, covariance = curve_fit(lambda t, A, k: A * np.exp(-k * t), T, y, [7, 0.4])
    assert (np.abs(found._x / [scale, 1] - exact) < 0.2 * np.sqrt(covariance.diagonal())).all()


def test_a_start_is_converted_to_the_unit_of_the_data_but_a_poor_guess_is_not():
    model = rk.Model({"parameters": {"V": 2, "K": 3}, "outputs": {"y": "V * t / (K + t)"}})
    for factor, expected in ((1e-3, 2e-3), (1e3, 2e3), (50, 2)):
        problem = rk.Problem(model, rk.Experiment(T, data={"y": factor * 2 * T / (3 + T)}))
        objective = Objective(problem, Weighting.plain(problem))
        assert minimise._in_unit_of_data(objective, problem.start) == pytest.approx([expected, 3])
