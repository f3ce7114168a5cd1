"""Slow noise is no pulse, and a pulse is no slow noise."""

import numpy as np
import pytest
import respirograms as made
from closed_forms import ar1
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import respirokit as rk
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.read.trace import prepare
from respirokit.respirometry.recognise.recognition import recognise, recognise_instrument

T = np.linspace(0, 45, 240)
LEVELS = {"do": 8.0, "our": 0.4, "our-ex": 0.0}
NOISES = {
    "ar1": lambda rng: ar1(T.size, 0.97, rng),
    "smoothed": lambda rng: gaussian_filter1d(rng.standard_normal(3 * T.size), 14)[T.size : -T.size],
    "wave": lambda rng: np.sin(T / 2.5 + np.cumsum(rng.normal(0, 0.08, T.size))),
    "walk": lambda rng: np.cumsum(rng.standard_normal(T.size)),
}


def noise_alone(name, kind, seed, sd=0.04):
    noise = NOISES[name](np.random.default_rng(seed))
    return made.record(T, LEVELS[kind] + sd * noise / noise.std(), kind, sd=0)


def recognised(record, **asked):
    trace = prepare(record, None)
    found = recognise(trace, Bench(), recognise_instrument(trace, Bench(), asked.pop("on", None)), **asked)
    return found, [onset for window in found.test.windows(found.clues, False) for onset in window.onsets]


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("kind", LEVELS)
def test_slow_noise_gives_no_dose(name, kind):
    said = []
    for seed in range(4):
        try:
            found, onsets = recognised(noise_alone(name, kind, seed))
            assert (found.test.name, onsets) == ("activity", [])
        except rk.InputError as error:
            said.append(str(error))
    assert any("no pulse found" in text and "slow noise" in text for text in said)


def test_a_leap_from_rest_is_proof_enough(monkeypatch):
    """The search for a response misses about 1 in 200 such long, smoothed pulses."""
    monkeypatch.setattr("respirokit.respirometry.curves.wander.sets_in", lambda *_: False)
    rate = made.dosed(lambda t: np.exp(-((t / 32) ** 5)), T, 6.0)
    noisy = rate + 0.01 * np.random.default_rng(0).standard_normal(T.size)
    _, onsets = recognised(made.record(T, lfilter([0.2], [1, -0.8], noisy), sd=0))
    assert [onset.time for onset in onsets] == pytest.approx([6.0], abs=0.4)


@pytest.mark.parametrize("model", ["haldane", "monod-growth", "nitrite-oxidation"])
def test_a_record_that_opens_with_its_pulse_and_rests_briefly_or_never(model):
    for seed in range(6):
        assert len(recognised(rk.datasets.simulated(model, seed=seed).record)[1]) == 1


def test_noise_that_looks_like_switched_air_gives_no_dose():
    said = []
    for seed in range(6):
        with pytest.raises(rk.InputError) as error:
            recognised(noise_alone("ar1", "do", seed, sd=0.3), on="on-off", test="pulse")
        said.append(str(error.value))
    assert any("slow noise" in text for text in said)


def test_a_declared_dose_is_fitted_with_a_warning_and_a_given_time_is_trusted():
    record = made.record(T, 0.4 + 0.05 * np.sin(T / 9), "our", sd=0.002)
    with pytest.raises(rk.InputError, match=r"slow noise.*--pulse.*--dose.*--test activity"):
        rk.analyse(record)
    assert any("doubtful" in text for text in rk.analyse(record, dose=5, models=["first-order"]).warnings)
    assert [onset.time for onset in recognised(record, pulses=[1.0])[1]] == [1.0]


def _train(t):
    return sum(made.dosed(made.first_order, 2 * t, start) for start in range(6, 90, 14))


@pytest.mark.parametrize(
    ("kind", "values", "count"),
    [
        pytest.param("our-ex", made.dosed(made.single_monod, T, 0, 1.5), 1, id="comes to rest"),
        pytest.param("our", 0.2 + made.first_order(T / 5), 1, id="dies away"),
        pytest.param("our", 0.2 + made.dosed(made.single_monod, T, 30), 1, id="sets in"),
        pytest.param("our", 0.2 + _train(T), 6, id="never at rest"),
        pytest.param(
            "do", made.dissolved_oxygen(lambda t: made.dosed(made.single_monod, t, 18), T), 1, id="DO"
        ),
    ],
)
def test_one_sign_of_a_pulse_is_enough(kind, values, count):
    assert len(recognised(made.record(T, values, kind, phi=0.7))[1]) == count


def test_growth_that_is_cut_short_is_still_growth():
    record = made.record(8 * T, 0.1 * np.exp(T / 25), "our-ex", sd=0.006)
    assert recognised(record)[0].test.name == "growth"


def test_decubbers_smallest_dose_is_found_on_its_own(data_folder):
    whole = rk.datasets.decubber().record
    rows = (whole.time > 5300) & (whole.time < 7700)
    part = rk.Record(whole.time[rows], whole.values[rows], whole.time_unit, whole.unit, kind="do")
    assert [onset.time for onset in recognised(part)[1]] == pytest.approx([5510], abs=30)
