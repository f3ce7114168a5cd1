"""Wrong kinetics, correlated noise and idle options. benchmarks/observers.py has the long studies."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from observer_cases import am2_steady_states, band_coverage, chemostat, plants

import respirokit as rk

MODEL = "haldane-chemostat"


def observed(plant, fault, correlation, seed):
    plant = plants()[plant]
    _, data = plant.sampled(plant.faults.get(fault, plant.model), 300, correlation, seed)
    return rk.observe(plant.model, data, "kalman")


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize(
    ("plant", "fault"), [("monod", "K_S +25%"), ("monod", "Contois"), ("batch", "Y -10%")]
)
def test_wrong_kinetics_are_named(plant, fault, correlation):
    found = observed(plant, fault, correlation, 1)
    assert found.kinetics.contradicted
    assert "The kinetics do not fit the data" in found.warnings[-1]
    assert json.loads(found.to_json())["kinetics"]["log10_odds"] > 2


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize("plant", ["monod", "batch"])
def test_right_kinetics_pass(plant, correlation):
    assert observed(plant, "none", correlation, 2).warnings == ()


@pytest.mark.parametrize("label", ["asymptotic", "rates", "adaptive", "our"])
def test_bands_hold_under_correlated_noise(label):
    assert 0.87 < np.mean([band_coverage(label, 400, 0.8, seed) for seed in range(6)]) < 0.995


def test_noise_stated_as_white_gives_narrower_bands_than_its_persistence_needs():
    plant = plants()["monod"]
    _, data = plant.sampled(plant.model, 400, 0.8, 3)
    white, slow = (
        rk.observe(chemostat(), data, "rates", sigma=0.3, correlation_time=time, response_time=1.0)
        for time in (0.0, 0.22)
    )
    assert slow.sd["growth"][-1] > 1.5 * white.sd["growth"][-1]


@pytest.fixture
def table(cli):
    plant = plants()["haldane"]
    frame = pd.DataFrame(plant.sampled(plant.model, 200, 0.0, 4)[1])
    frame.rename(columns={"t": "t (d)"}).to_csv("online.csv", index=False)
    return frame


def test_the_command_takes_the_noise_and_names_a_value_without_effect(cli, table):
    words = ["--sigma", "0.3", "--sigma", "S=0.1", "--correlation-time", "0.2", "--set", "K_S=5", "--json"]
    found = cli("observe", MODEL, "online.csv", *words).json
    same = rk.observe(MODEL, "online.csv", sigma=rk.observers.SensorNoise(0.1, 0.2))
    assert found["sd"]["X"][-1] == pytest.approx(same.sd["X"][-1])
    assert [text for text in found["warnings"] if "--set was not used for K_S" in text]


def test_a_stream_is_read_in_its_own_units(cli, table, monkeypatch):
    def followed(frame, *words):
        monkeypatch.setattr("sys.stdin", io.StringIO(frame.to_csv(index=False)))
        outcome = cli("observe", MODEL, "-", *words)
        return pd.read_csv(io.StringIO(outcome.out))["X"].to_numpy(), outcome.err

    other = {"time (h)": 24 * table["t"], "S (g/L)": table["S"] / 1000, "D (1/d)": table["D"], "pH": 7}
    found, warnings = followed(pd.DataFrame(other), "--decimal", ",")
    assert found == pytest.approx(followed(table)[0], rel=1e-5)
    assert "--decimal was not used" in warnings
    assert "pH" in warnings


def test_am2_takes_one_noise_for_all_beside_named_ones(cli):
    pd.DataFrame(am2_steady_states()).drop(columns=["X1", "X2", "Z_in", "VSS"], errors="ignore").to_csv(
        "steady.csv", index=False
    )
    words = ["--noise", "0.02", "--noise", "pH=0.01", "--noise", "VSS=0.1", "--time-unit", "h", "--json"]
    found = cli("am2", "steady.csv", *words).json
    assert (found["noise"]["S1"], found["noise"]["pH"]) == (0.02, 0.01)
    unused = [text.split()[0] for text in found["warnings"] if "was not used" in text]
    assert sorted(unused) == ["--noise", "--time-unit"]
