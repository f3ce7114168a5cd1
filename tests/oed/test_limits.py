"""Limits hold in every design, and those that cannot hold are named."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from respirokit.errors import InputError
from respirokit.oed import design
from respirokit.oed.resolving import resolve
from respirokit.respirometry.fit.measurement import measured_model
from respirokit.simulate.simulator import simulate

ANYTIME = {"min": 0, "max": 25}


def dose(amount, time=ANYTIME, state="S"):
    return {"state": state, "amount": amount, "time": time}


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(0, 4), st.sampled_from([0.05, 0.2, 1]))
def test_every_allowed_point_keeps_the_total_the_gaps_and_the_steps(batch, seed, count, gap, pipette):
    keys = batch | {
        "doses": [dose({"max": 10})] * count,
        "limits": {"total": 13, "gap": gap},
        "bench": {"volume": 2, "stock": 5000, "pipette": pipette},
        "sampling": {"count": 4, "gap": gap, "step": 0.5},
    }
    space = resolve(keys, "test", Path(), [], None, {}, 0).space
    points = np.clip(np.random.default_rng(seed).uniform(-0.1, 1.1, (20, len(space.free))), 0, 1)
    allowed = np.all([excess <= 0 for excess in space.decode(points).excess.values()], axis=0)
    assert allowed.any()
    for point in points[allowed]:
        experiment = space.plan(point).template
        times, amounts = np.array([[d.time, d.amount] for d in experiment.doses]).reshape(-1, 2).T
        steps = np.append(amounts * 2 / 5 / pipette, experiment.times / 0.5)
        assert amounts.sum() <= 13 + 1e-9
        assert steps == pytest.approx(steps.round(), abs=1e-6)
        assert (np.append(np.diff(times), np.diff(experiment.times)) >= gap - 1e-8).all()
        assert 0 <= min(experiment.times) <= max(experiment.times) <= 25


@pytest.fixture(scope="module")
def aerated():
    keys = {"model": measured_model("single-monod", "do"), "duration": 40, "sigma": 0.02, "effort": 0.2}
    return keys | {"sampling": {"interval": 0.5}, "nuisance": ["tau", "kLa", "DO_eq"]}


def test_oxygen_stays_above_its_limit_between_the_samples_too(aerated):
    found = design(
        aerated, doses=[dose({"max": 2}, 0, "sample")], limits={"trajectory": {"DO": {"min": 7.2}}}
    )
    fine = found.experiment.replace(times=np.linspace(0, 40, 40_001))
    assert 7.2 - 1e-5 <= simulate(aerated["model"], fine).outputs["DO"].min() < 7.22
    assert "breaks the limit on DO above 7.2" in found.warnings[-1]


def test_a_dose_of_nothing_does_not_restart_the_lag(aerated):
    first = dose(1, 0, "sample")
    found = design(aerated, doses=[first, dose({"max": 1}, 5, "sample")], limits={"total": 1})
    assert found.value == pytest.approx(design(aerated, doses=[first]).value)
    assert [entry["amount"] for entry in found.to_dict()["doses"]] == [1, 0]
    assert len(found.protocol) == 2


def test_a_cost_leaves_out_the_doses_that_gain_less(batch):
    keys = batch | {"doses": [dose({"max": 4})] * 2, "criterion": "E", "effort": 0.2}
    assert [len(design(keys, cost={"dose": cost}).doses) for cost in (0, 1)] == [2, 0]


def test_the_protocol_gives_millilitres_and_stopwatch_times(batch):
    found = design(batch, doses=[dose(8, 14.5)], bench={"volume": 2, "stock": 100})
    assert found.protocol == [
        "Log OUR every 15 s from 0 to 25 min.",
        "At 14.5 min (14 min 30 s), add 160 mL of stock (8 mg COD/L of S).",
    ]
    assert "add 8% to the volume" in found.warnings[0]


def test_a_dose_that_no_sample_sees_is_pointed_out(batch):
    found = design(batch, doses=[dose(8, 24)], sampling={"times": [1, 12, 13]})
    assert "followed by no sample" in found.warnings[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"doses": [dose(8), dose(8)], "limits": {"total": 10}}, "limits.total: the doses add up to 16"),
        ({"doses": [dose(1, 3), dose(1, 4)], "limits": {"gap": 2}}, "limit on the gap of 2 between doses"),
        ({"doses": [dose(8)], "limits": {"trajectory": {"S": {"max": 20}}}}, "limit on S below 20.*to 23"),
        ({"doses": [dose({"min": 1.1, "max": 1.9})], "limits": {"resolution": 1}}, "no multiple of 1"),
        ({"doses": [dose(8, 30)]}, "dose 1, time: this lies outside"),
        ({"doses": [dose({"min": 1})]}, "dose 1, amount: this range needs a min and a max"),
        ({"doses": [dose(8, state="s")]}, "Did you mean 'S'"),
        ({"sampling": {"count": 10, "gap": 5}}, "10 samples 5 apart do not fit"),
        ({"sampling": {"count": 1}}, "no allowed design identifies V, K .*Take more samples"),
        ({"values": {"S0": 0}}, "no allowed design identifies V, K"),
        ({"estimate": ["Vmax"]}, "unknown parameter 'Vmax'"),
        ({"criterion": "G"}, "unknown criterion 'G'"),
        ({"criterion": "T"}, "T tells models apart"),
        ({"criterion": "c", "function": "S0"}, "depends on no estimated parameter"),
        ({"robust": "mean"}, "nothing says how uncertain"),
        ({"sigma": -1}, "sigma"),
        ({"duraton": 3}, "Did you mean 'duration'"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_what_cannot_be_done_is_named(batch, keys, message):
    with pytest.raises(InputError, match=message):
        design(batch, effort=0.1, **keys)


def test_only_the_parameters_that_no_design_identifies_are_named(formula):
    model = formula("a * b * exp(-k*t)", k=1, a=2, b=3)
    with pytest.raises(InputError, match=r"identifies a, b of .* leave b out of estimate"):
        design(model=model, duration=5, sigma=1, sampling={"interval": 0.5})
