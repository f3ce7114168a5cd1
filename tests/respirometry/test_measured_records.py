"""Public measured records, against plain least squares with SciPy on the same data."""

import math

import numpy as np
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


@pytest.fixture(scope="module")
def decubber(data_folder):
    dataset = rk.datasets.decubber()
    return rk.analyse(dataset.record, dose=dataset.doses, biomass=dataset.biomass)


def test_decubber_has_five_pulses_of_which_the_smallest_says_little(decubber):
    dataset, pulses = rk.datasets.decubber(), decubber.respirograms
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


def test_decubbers_yields_come_with_their_mean_or_a_reason(decubber):
    (remark,) = decubber.to_dict()["remarks"]
    assert "agree on" in remark or "Take 0.7" in remark


def test_the_wastewater_has_saturating_hydrolysis_and_the_demand_of_its_area(data_folder):
    (entry,) = rk.analyse(data_folder / "respilab-wastewater/our.csv").respirograms
    shoulder = (entry.time > 40) & (entry.time < 140)
    assert entry.selected == "saturating-hydrolysis"
    assert entry.fit.fitted[shoulder] == pytest.approx(entry.values[shoulder], rel=0.07)
    assert entry.answers["BOD"].interval == pytest.approx((59, 59), rel=0.2)
    assert entry.answers["BOD"].value == pytest.approx(59, rel=0.1)


def test_closed_cells_give_their_plain_slopes(data_folder):
    phases = rk.analyse(data_folder / "closed-cells/intermittent.csv").respirograms
    assert [r.answers["OUR_end"].value for r in phases] == pytest.approx([2.08, 2.12, 2.26], rel=0.03)
    path = data_folder / "closed-cells/urchins.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    slopes = {name: -60 * np.polyfit(table["timemin"], table[name], 1)[0] for name in table.dtype.names[1:]}
    chambers = rk.analyse(path).respirograms
    assert len(chambers) == 18
    assert {r.vessel: r.answers["OUR_end"].value for r in chambers} == pytest.approx(slopes, rel=0.01)
    net = rk.analyse(path, blank=["b1", "b2"]).respirograms
    assert (len(net), net[0].answers["OUR_end"].value) == (16, pytest.approx(1.62, rel=0.01))


def test_methane_bottles_give_their_potentials_with_the_spread(data_folder):
    groups = rk.analyse(data_folder / "bmp-bottles/volumes.csv").replicates
    found = [x for group in groups for x in (group.answers["BMP"].value, group.answers["BMP"].sd)]
    assert found == pytest.approx([376.6, 4.1, 498.9, 4.0, 300.3, 1.2], abs=0.06)


@pytest.mark.parametrize(
    ("pattern", "options", "looks_like"),
    [
        ("reaeration/*.xls", {}, "reaeration"),
        ("tracer/*.xls", {}, "tracer"),
        ("nitrification-labview/respirometry.txt", {}, "under control"),
        ("nitrification-labview/respirometry.txt", {"signal": "DO Filt", "time_unit": "s"}, "under control"),
        ("nitrification-labview/respirometry2.txt", {}, "table of different analyses"),
        ("exports/Kor*", {}, "field sonde"),
        ("exports/2022*", {}, "field sonde"),
    ],
)
def test_other_files_are_named_for_what_they_are(data_folder, pattern, options, looks_like):
    paths = list(data_folder.glob(pattern))
    assert paths
    for path in paths:
        with pytest.raises(rk.InputError, match=looks_like):
            rk.analyse(path, **options)
