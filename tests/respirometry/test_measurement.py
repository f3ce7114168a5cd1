"""What measured records have beyond the kinetics, on simulated records with a known truth."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from respirograms import MONOD, assert_holds, dissolved_oxygen, dosed, first_order, record, single_monod
from scipy.signal import lfilter

import respirokit as rk
from respirokit.respirometry.curves.pulses import find_onsets
from respirokit.respirometry.read.trace import prepare

T = np.linspace(0, 55, 440)
TWO = ["first-order", "single-monod"]


def only(found, **options):
    (pulse,) = rk.analyse(found, **{"models": TWO} | options).respirograms
    return pulse


def says(result, text):
    return any(text in warning for warning in result.warnings)


def test_a_plain_record_gets_no_measurement_terms_and_no_warnings():
    pulse = only(record(T, single_monod(T)))
    assert (pulse.start, pulse.fit.names, pulse.warnings) == (0, tuple(MONOD), ())
    assert_holds(pulse.fit, MONOD)


def test_lag_baseline_a_stretch_before_the_dose_and_spikes():
    values = 0.2 + dosed(single_monod, T, 7.3, 0.9)
    values[[20, 150, 400]] += [0.5, -0.4, 0.9]
    pulse = only(record(T, values, "our"), dose=50, biomass=800)
    assert pulse.start == pytest.approx(7.3, abs=0.06)
    assert np.flatnonzero(pulse.spikes).tolist() == [20, 150, 400]
    assert says(pulse, "3 spikes")
    biology = {"Y": 0.78, "K_S": 0.6 / 0.22, "mu_max": 0.6 * 0.78 / 0.22 / 800}
    assert_holds(pulse.fit, MONOD | biology | {"tau": 0.9, "OUR_end": 0.2})
    per_minute = pulse.fit.parameters["mu_max"]
    assert pulse.fit.derive("1440 * mu_max").interval == pytest.approx(np.multiply(1440, per_minute.interval))


def test_the_posterior_has_the_derived_quantities():
    fit = only(record(T[::3], single_monod(T[::3])), dose=50, models=["single-monod"]).fit
    posterior = rk.sample(fit, effective=300)
    assert posterior.parameters["Y"].value == pytest.approx(1 - np.median(posterior.draws["BOD"]) / 50)
    assert "K_S" in posterior.to_dict()["parameters"]


@pytest.mark.parametrize(("kLa", "tau"), [(0.32, 0.7), (0.7, 0.3), (1.2, 2.0)])
def test_raw_do_gives_kLa_apart_from_the_lag(kLa, tau):
    values = dissolved_oxygen(lambda t: dosed(single_monod, t, 6, tau), T, kLa)
    assert_holds(only(record(T, values, "do", 0.003)).fit, MONOD | {"kLa": kLa, "tau": tau, "DO_eq": 8.6})


def test_of_first_order_uptake_and_aeration_the_faster_is_kLa():
    pulse = only(record(T, dissolved_oxygen(first_order, T, 0.6), "do", 0.005))
    assert_holds(pulse.fit, {"k": 0.2, "BOD": 4.0, "kLa": 0.6})
    assert says(pulse, "can be swapped")


def test_a_known_probe_time_constant_is_taken_out():
    fine = np.linspace(0, 55, 55_001)
    kept = np.exp(-fine[1] / 0.5)
    deficit = lfilter([1 - kept], [1, -kept], 8.6 - dissolved_oxygen(single_monod, fine))
    pulse = only(record(T, 8.6 - np.interp(T, fine, deficit), "do", 0.003), probe_tau=0.5)
    assert_holds(pulse.fit, MONOD | {"kLa": 0.35})


def test_drift_is_not_taken_for_a_second_substrate():
    values = 0.2 + 0.0012 * T + dosed(single_monod, T, 9, 0.5)
    pulse = only(record(T, values, "our"), models=["single-monod", "double-monod"])
    assert pulse.selected == "single-monod"
    assert_holds(pulse.fit, MONOD | {"drift": 0.0012})
    assert "drift" not in only(record(T, values, "our"), drift=False).fit.names


def test_a_dose_between_two_samples_widens_the_interval_of_the_demand():
    times = np.arange(0, 55, 0.25)
    found = record(times, dosed(single_monod, times, 5.01), sd=0.001)
    guessed, told = only(found).fit.parameters["BOD"], only(found, pulses=[5.01]).fit.parameters["BOD"]
    assert guessed.interval[0] < 11 < guessed.interval[1]
    assert guessed.stderr == pytest.approx(single_monod(0.0) * 0.25 / 12**0.5, rel=0.1)
    assert told.stderr < 0.2 * guessed.stderr


def test_pulses_are_fitted_apart_or_together():
    times, starts, sizes = np.linspace(0, 120, 900), [4, 45, 75], [1, 0.5, 0.8]
    values = sum(
        dosed(lambda t, z=z: single_monod(t, z), times, s, 0.6) for s, z in zip(starts, sizes, strict=True)
    )
    found, doses = record(times, 0.15 + values, "our"), [50, 25, 40]
    apart = rk.analyse(found, dose=doses, models=TWO).respirograms
    assert [pulse.start for pulse in apart] == pytest.approx(starts, abs=0.1)
    for pulse, size in zip(apart, sizes, strict=True):
        assert_holds(pulse.fit, {"BOD": 11 * size, "Y": 0.78})
    together = only(found, dose=doses, joint=True)
    assert_holds(together.fit, MONOD)
    assert together.fit.parameters["K"].stderr < min(pulse.fit.parameters["K"].stderr for pulse in apart)
    with pytest.raises(rk.InputError, match="2 doses were given, but there are 3 pulses"):
        rk.analyse(found, dose=[1, 2])


@settings(max_examples=40)
@example("our", 7.25, 0, 172)
@given(st.sampled_from(["our", "do"]), st.floats(2, 15), st.sampled_from([0, 0.5, 1.2]), st.integers(0, 999))
def test_doses_are_found_on_uneven_times_under_correlated_noise(kind, first, tau, seed):
    times = np.sort(np.r_[0, np.random.default_rng(seed).uniform(0, 110, 1200)])

    def uptake(t):
        return dosed(single_monod, t, first, tau) + dosed(lambda t: single_monod(t, 0.4), t, 65, tau)

    values = dissolved_oxygen(uptake, times) if kind == "do" else 0.2 + uptake(times)
    onsets = find_onsets(prepare(record(times, values, kind, phi=0.7, seed=seed), None))
    assert [onset.time for onset in onsets] == pytest.approx([first, 65], abs=1.0)


def test_an_unfinished_pulse_and_an_impossible_yield_are_named():
    assert says(only(record(T[:140], single_monod(T[:140]), sd=0.003)), "extrapolated")
    pulse = only(record(T, single_monod(T)), dose=5)
    assert "Y" not in pulse.fit.parameters
    assert says(pulse, "no yield")


def test_ammonium_has_its_own_yield():
    assert_holds(
        only(record(T, single_monod(T)), dose=2.55, substrate="ammonium").fit, {"Y": 4.57 - 11 / 2.55}
    )


def test_a_probe_that_sticks_for_a_while_loses_only_those_rows():
    found = record(T, single_monod(T))
    values = found.values.copy()
    values[60:100] = values[60]
    analysis = rk.analyse(record(T, values, sd=0), models=TWO)
    assert says(analysis, "stuck")
    assert_holds(analysis.respirograms[0].fit, MONOD)


@pytest.mark.parametrize(
    ("found", "message"),
    [
        (record(T, 0 * T + 0.3, sd=0), "flat"),
        (record(T, 0 * T + 0.3, "our"), "no pulse found"),
        (record(T, 0 * T + 8, "do", phi=0.8), "no pulse found"),
        (record(T, np.where(T < 8, record(T, 8 - 0.1 * T).values, 0), "do", sd=0), "probe"),
        (record(T, 0 * T - 999, "do"), "impossible"),
        (record(T[:9], single_monod(T[:9])), "too few"),
    ],
)
def test_a_record_without_a_usable_pulse_is_refused(found, message):
    with pytest.raises(rk.InputError, match=message):
        rk.analyse(found)
