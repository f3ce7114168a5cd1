"""The two public acetate records, against plain least squares with SciPy on the same data."""

import math

import pytest

import respirokit as rk


def analysed(dataset, **options):
    return rk.analyse(dataset.record, dose=dataset.doses, biomass=dataset.biomass, **options).respirograms


@pytest.fixture(scope="module")
def cierkens(data_folder):
    return {signal: analysed(rk.datasets.cierkens(signal))[0] for signal in ("OURex", "DO")}


@pytest.mark.parametrize("signal", ["OURex", "DO"])
def test_cierkens_is_single_monod_with_the_known_values(cierkens, signal):
    pulse = cierkens[signal]
    found = {name: estimate.value for name, estimate in pulse.fit.parameters.items()}
    assert pulse.selected == "single-monod"
    assert (found["OUR_max"], found["BOD"]) == pytest.approx((0.52, 12.45), rel=0.03)
    assert found["Y"] == pytest.approx(0.79, abs=0.005)
    assert math.sqrt(pulse.fit.ssr / pulse.fit.n) < 0.013
    if signal == "DO":
        assert found["kLa"] == pytest.approx(0.256, rel=0.05)


@pytest.mark.parametrize("name", ["OUR_max", "BOD"])
def test_the_intervals_from_do_and_from_the_smoothed_rate_overlap(cierkens, name):
    lows, highs = zip(*(pulse.fit.parameters[name].interval for pulse in cierkens.values()), strict=True)
    assert max(lows) < min(highs)


def test_decubber_has_five_pulses_of_which_the_smallest_says_little(data_folder):
    dataset = rk.datasets.decubber()
    pulses = analysed(dataset)
    assert [pulse.start for pulse in pulses] == pytest.approx(dataset.dose_times, abs=30)
    assert {pulse.selected for pulse in pulses} == {"single-monod"}
    for pulse, demand in ((pulses[1], 8.291), (pulses[4], 17.218)):
        low, high = pulse.fit.parameters["BOD"].interval
        assert low < demand < high
    for name in ("OUR_max", "K"):
        assert pulses[3].fit.parameters[name].status == "poorly determined"
        low, high = pulses[3].fit.parameters[name].interval
        assert high > 5 * low
    assert rk.profile(pulses[3].fit, "K")["K"].status == "poorly determined"


def test_decubbers_pulses_share_their_kinetics(data_folder):
    (together,) = analysed(rk.datasets.decubber(), joint=True, models=["single-monod"])
    found = together.fit.parameters
    assert together.selected == "single-monod"
    assert {found[name].status for name in ("OUR_max", "K", "BOD")} == {"determined"}
    assert 60 * found["OUR_max"].value == pytest.approx(0.8, rel=0.1)
    assert found["Y"].value == pytest.approx(0.755, abs=0.02)
