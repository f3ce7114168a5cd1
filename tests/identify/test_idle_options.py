"""An argument of `fit` either changes the result or is reported."""

import numpy as np
import pytest

import respirokit as rk

T = np.linspace(0, 10, 30)
ERRORS = 0.1 * np.random.default_rng(0).standard_normal((2, T.size))
PAIR = rk.Model(
    {"parameters": {"a": 1, "b": 1}, "inputs": {"u": 1}, "outputs": {"y": "a + b * t", "z": "a * t - b * u"}}
)
ONE = rk.Experiment(T, data={"y": 2 + T + ERRORS[0]})
BOTH = rk.Experiment(T, data={"y": 2 + T + ERRORS[0], "z": 2 * T - 1 + ERRORS[1]})
ORTHOGONAL = {"estimator": "errors-in-variables", "sigma": 0.1, "x_sigma": {"t": 0.1}}


def outcome(found):
    return [x for estimate in found.parameters.values() for x in (estimate.value, *estimate.interval)]


@pytest.mark.parametrize(
    ("run", "options", "idle"),
    [
        (BOTH, {"estimator": "determinant"}, {"noise": "ar1"}),
        (BOTH, {"estimator": "determinant"}, {"sigma": {"y": 3.0}}),
        (ONE, ORTHOGONAL, {"noise": "proportional"}),
        (ONE, ORTHOGONAL, {"x_sigma": {"t": 0.1, "u": 0.5}}),
        (ONE, {}, {"noise": {"z": "ar1"}}),
        (ONE, {}, {"sigma": {"z": 3.0}}),
        (ONE, {"estimator": "wls"}, {"weights": {"y": 9.0}}),
        (ONE, {"starts": 1}, {"seed": 4}),
        (ONE, {"method": "simplex"}, {"seed": 4}),
        (ONE, {"starts": 1}, {"executor": 2}),
    ],
)
def test_an_argument_without_effect_is_reported(run, options, idle):
    plain, found = rk.fit(PAIR, run, **options), rk.fit(PAIR, run, **(options | idle))
    assert outcome(found) == pytest.approx(outcome(plain), rel=1e-5)
    assert not plain.notes
    [note] = found.notes
    assert note.startswith(next(iter(idle)))
    assert "no effect" in note
    assert note in found.warnings


@pytest.mark.parametrize("estimator", ["ml", "ols", "wls", "huber", "least-absolute", "student-t"])
def test_other_estimators_use_noise_and_sigma(estimator):
    plain = outcome(rk.fit(PAIR, ONE, estimator=estimator, noise="white"))
    for options in [{"noise": "ar1"}, *[{"noise": "white", "sigma": 1.0}] * (estimator != "ols")]:
        found = rk.fit(PAIR, ONE, estimator=estimator, **options)
        assert outcome(found) != pytest.approx(plain, rel=1e-4)
        assert not found.notes


def test_sigma_says_that_it_replaces_that_of_the_data():
    run = rk.Experiment(data={"y": rk.Series(T, 2 + T + ERRORS[0], np.full(T.size, 0.1))})
    assert not rk.fit(PAIR, run).notes
    assert "sigma replaces them" in rk.fit(PAIR, run, sigma=0.2).notes[0]


def test_a_search_among_fixed_parameters_is_reported():
    found = rk.fit(PAIR.fixing("a", "b"), ONE, method="powell", starts=3, intervals="profile")
    assert [note.split()[0] for note in found.notes] == ["method", "starts", "intervals"]


def test_the_start_of_one_experiment_outranks_that_of_all():
    problem = rk.Problem(PAIR, [ONE, ONE], per_experiment=["a"])
    assert problem.vector({"a[2]": 5, "a": 3}).tolist() == [3, 5, 1]
