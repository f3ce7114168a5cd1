"""The information and the criteria, against dense matrices on the closed form of a Monod batch."""

import numpy as np
import pytest
from closed_forms import monod_our, monod_slopes, with_lag
from hypothesis import given
from hypothesis import strategies as st

from respirokit.identify.noise import Noise
from respirokit.oed import criteria, design
from respirokit.oed.whitening import thinned_noise
from respirokit.respirometry.fit.measurement import measured_model

TIMES = np.arange(101) * 0.25
FIXED = {"duration": 25, "sigma": 0.05, "sampling": {"interval": 0.25}}
VALUES = {"OUR_max": 0.6, "K": 0.5, "BOD": 10.0}


def slopes(demand=10.0):
    by_name = monod_slopes(TIMES, 0.6, 0.5, demand)[1]
    return np.column_stack([by_name[name] * value for name, value in (VALUES | {"BOD": demand}).items()])


def sds(information):
    return np.sqrt(np.linalg.inv(information).diagonal())


LAGS = np.abs(TIMES - TIMES[:, None])
COVARIANCES = {
    "white": ("white", np.eye(101)),
    "ar1": ({"tau": 1.0}, np.exp(-LAGS)),
    "ar1+white": ({"tau": 2.0, "white_share": 0.3}, 0.7 * np.exp(-LAGS / 2) + 0.3 * np.eye(101)),
    "oscillation": (
        {"period": 3.0, "coherence": 5.0, "white_share": 0.4},
        0.6 * np.exp(-LAGS / 5) * np.cos(2 * np.pi * LAGS / 3) + 0.4 * np.eye(101),
    ),
    "proportional": (
        {"proportional": True, "floor": 0.1},
        np.diag(monod_our(TIMES, 0.6, 0.5, 10.0) ** 2 + 0.01),
    ),
}


@pytest.mark.parametrize("kind", COVARIANCES)
def test_the_noise_enters_the_information(kind):
    noise, covariance = COVARIANCES[kind]
    found = design(FIXED, model="single-monod", noise=noise)
    expected = slopes().T @ np.linalg.solve(0.05**2 * covariance, slopes())
    assert list(found.relative_sd.values()) == pytest.approx(sds(expected), rel=1e-5)


def test_every_criterion_for_parameters():
    information = slopes().T @ slopes() / 0.05**2
    covariance, eigenvalues = np.linalg.inv(information), np.linalg.eigvalsh(information)
    gradient = np.array([1.2, -1.2, 0])
    expected = {
        "A": ({}, np.trace(covariance)),
        "modified A": ({}, np.trace(information)),
        "D-optimal": ({}, np.linalg.det(information)),
        "E": ({}, eigenvalues[0]),
        "mod-E": ({}, eigenvalues[-1] / eigenvalues[0]),
        "Ds": ({"interest": ["OUR_max", "K"]}, 1 / np.linalg.det(covariance[:2, :2])),
        "c": ({"function": "OUR_max / K"}, gradient @ covariance @ gradient),
    }
    for name, (keys, value) in expected.items():
        assert design(FIXED, model="single-monod", criterion=name, **keys).value == pytest.approx(
            value, rel=1e-5
        )


def test_earlier_experiments_add_their_information_but_not_on_the_nuisance():
    keys = FIXED | {"model": "single-monod", "nuisance": ["OUR_max"], "earlier": [{"values": {"BOD": 4}}]}
    keys |= {"estimate": ["K"]}
    new, old = slopes()[:, :2], slopes(4.0)[:, :2]
    jacobian = np.block([[new, np.zeros((101, 1))], [np.zeros((101, 1)), old[:, ::-1]]]) / 0.05
    assert design(keys).relative_sd["K"] == pytest.approx(sds(jacobian.T @ jacobian)[1], rel=1e-5)
    assert design(keys, alone=True).relative_sd["K"] == pytest.approx(0.05 * sds(new.T @ new)[1], rel=1e-5)


def test_the_lag_and_the_baseline_are_estimated_too():
    def record(logarithms):
        rate, K, demand, tau, baseline = np.array([0.6, 0.5, 10, 0.5, 0.1]) * np.exp(logarithms)
        return with_lag(lambda t: monod_our(t, rate, K, demand), TIMES - 2, tau) + baseline

    jacobian = np.column_stack([(record(step) - record(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]) / 0.05
    doses = [{"state": "sample", "amount": 1, "time": 2}]
    found = design(
        FIXED, model=measured_model("single-monod", "our"), nuisance=["tau", "OUR_end"], doses=doses
    )
    assert list(found.relative_sd.values()) == pytest.approx(sds(jacobian.T @ jacobian), rel=1e-4)
    marginal = np.linalg.inv(jacobian.T @ jacobian)[:3, :3]
    assert found.value == pytest.approx(1 / np.linalg.det(marginal), rel=1e-3)


@pytest.mark.parametrize(
    "noise",
    [
        Noise.white(1),
        Noise.ar1(1, tau=0.004),
        Noise.ar1(1, tau=0.5, white_share=0.5),
        Noise.autoregressive(1, coefficients=[0.5, 0.2]),
        Noise(1, ar1_share=1, tau=0.1, window=0.02),
        Noise.oscillation(1, period=2, coherence=5, white_share=0.5),
    ],
    ids=lambda noise: noise.kind,
)
def test_a_thinned_log_keeps_the_information_on_a_smooth_curve(noise):
    times = np.arange(5001) * 0.005
    curve = np.exp(-((times - 12) ** 2) / 8)
    thinned = thinned_noise(noise, 0.005, 10).whiten(times[::10], curve[::10])
    assert np.sum(thinned**2) == pytest.approx(np.sum(noise.whiten(times, curve) ** 2), rel=0.02)


def test_the_criteria_for_models_on_a_worked_example():
    """A difference of 1 under a noise variance of 0.2, with prediction variances of 0.1 and 0.3."""
    difference, unit = np.array([[0.2**-0.5]]), np.full((1, 1, 1), 0.2**-0.5)
    precisions = [np.array([[1 / 0.1]]), np.array([[1 / 0.3]])]
    assert criteria.hunter_reiner(difference) == pytest.approx([5])
    assert criteria.box_hill(difference, [unit, unit], precisions) / 4 == pytest.approx([0.7])
    assert criteria.buzzi_ferraris(difference, [unit, unit], precisions) == pytest.approx([1.25])


@given(st.integers(0, 1000), st.integers(1, 12))
def test_the_criteria_for_models_equal_their_dense_forms(seed, count):
    rng, identity = np.random.default_rng(seed), np.eye(count)
    d, columns = rng.normal(size=count), [rng.normal(size=(count, p)) for p in (2, 3)]
    precisions = [np.cov(rng.normal(size=(p, 10))) for p in (2, 3)]
    first, second = (identity + J @ np.linalg.solve(P, J.T) for J, P in zip(columns, precisions, strict=True))
    traces = np.trace(np.linalg.solve(first, second) + np.linalg.solve(second, first) - 2 * identity)
    box_hill = (traces + d @ (np.linalg.inv(first) + np.linalg.inv(second)) @ d) / 2
    arguments = d[None], [J[None] for J in columns], precisions
    assert criteria.box_hill(*arguments) == pytest.approx([box_hill], rel=1e-7)
    assert criteria.buzzi_ferraris(*arguments) == pytest.approx([d @ np.linalg.solve(first + second, d)])
