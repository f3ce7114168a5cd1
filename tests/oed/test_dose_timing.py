"""Doses whose time is only roughly known, against closed forms, a fit and simulated repeats."""

import numpy as np
import pytest

import respirokit as rk

MODEL = rk.Model({
    "states": {"S": 0},
    "parameters": {"k": {"value": 0.3, "min": 0}, "gain": {"value": 2.0, "min": 0}},
    "processes": {"decay": {"rate": "k * S", "stoichiometry": {"S": -1}}},
    "outputs": {"y": "gain * S"},
})  # fmt: skip
TIMES = np.arange(21.0)
SIGMA, TIME_SD = 0.05, 0.1
FILE = {"model": MODEL, "duration": 20, "sampling": {"interval": 1}, "sigma": SIGMA}


def dose(time_sd, time=2.5):
    return {"state": "S", "amount": 5, "time": time, "time_sd": time_sd}


def expected_sds(time_sd):
    """A late dose of a first-order decay looks just like a larger gain."""
    since = TIMES[TIMES > 2.5] - 2.5
    curve = 10 * np.exp(-0.3 * since)
    slopes = np.column_stack([-0.3 * since * curve, curve]) / SIGMA
    return np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal() + np.array([0, (0.3 * time_sd) ** 2]))


def fitted(time_sd):
    experiment = rk.Experiment(TIMES, doses=[rk.Dose("S", 5, 2.5, time_sd)])
    clean = rk.simulate(MODEL, experiment).outputs["y"]
    noisy = clean + SIGMA * np.random.default_rng(0).standard_normal(TIMES.size)
    return rk.fit(
        MODEL, experiment.replace(data={"y": rk.Series(TIMES, noisy, np.full(21, SIGMA))}), noise="white"
    )


@pytest.mark.parametrize("time_sd", [0.0, TIME_SD])
def test_the_predicted_precision(time_sd):
    found = rk.design(FILE, doses=[dose(time_sd)])
    assert list(found.relative_sd.values()) == pytest.approx(expected_sds(time_sd), rel=0.01)
    assert found.doses[0].time_sd == time_sd


def test_simulated_repeats_scatter_as_predicted():
    outcome = next(iter(rk.design(FILE, doses=[dose(TIME_SD)]).check(150).outcomes.values()))
    assert np.std(outcome.estimates["gain"]) / 2 == pytest.approx(expected_sds(TIME_SD)[1], rel=0.2)


def test_an_earlier_experiment_counts_for_no_more_than_its_fit():
    fit = fitted(TIME_SD)
    found = rk.design(FILE | {"model": fit}, doses=[{"state": "S", "amount": 1e-6, "time": 2.5}])
    assert found.relative_sd["gain"] == pytest.approx(expected_sds(TIME_SD)[1], rel=0.05)


def test_the_search_knows_it_and_splits_a_badly_timed_dose():
    """Independent errors of timing average out."""
    free = {"state": "S", "amount": {"min": 0, "max": 5}, "time": {"min": 0.5, "max": 15.5, "step": 1}}
    keys = {"limits": {"total": 5, "gap": 1}, "criterion": "c", "interest": ["gain"], "effort": 0.3}
    exact, rough = (rk.design(FILE, doses=[free | {"time_sd": sd}] * 3, **keys) for sd in (0.0, TIME_SD))
    assert len(rough.doses) == 3
    assert exact.relative_sd["gain"] < rough.relative_sd["gain"] < 0.7 * expected_sds(TIME_SD)[1]


def test_the_next_experiment_is_timed_like_the_last():
    found = rk.next_experiment(fitted(TIME_SD), effort=0.1)
    assert {dose.time_sd for dose in found.doses} == {TIME_SD}


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"truth": ["model"]}, "truth"),
        ({"sequential": True}, "sequential"),
        ({"bench": {"stock": 100}}, "bench.stock"),
    ],
)
def test_a_key_without_effect_is_named(keys, name):
    warnings = rk.design(FILE, doses=[dose(0.0)], **keys).warnings
    assert [text.split()[0] for text in warnings if "has no effect" in text] == [name]
