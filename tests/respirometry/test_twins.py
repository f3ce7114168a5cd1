"""Simulated records that two sets of values fit about equally, or that a fit misses in one place."""

import numpy as np
import pytest
import respirograms as made
from scipy.integrate import solve_ivp

import respirokit as rk

T = np.arange(0, 150, 0.1)
SHARE, POURED = 0.2, 10.0


def sample_under_air(start_up, kLa=0.57, ready=25.0, slow=36.0):
    """A sample without oxygen, poured into aerated sludge, as a probe with a lag of 15 s shows it."""

    def slopes(t, y):
        rate = 1.8 * y[0] / (2 + abs(y[0])) * -np.expm1(-(t - POURED) / start_up)
        return [0.027 * y[1] - rate, -0.027 * y[1], kLa * (8.9 - y[2]) - 0.33 * rate, (y[2] - y[3]) / 0.25]

    after = T[T >= POURED]
    start = [ready, slow, 8.9 * (1 - SHARE), 8.9]
    shown = solve_ivp(slopes, (POURED, T[-1]), start, t_eval=after, rtol=1e-8).y[3]
    return np.append(np.full(T.size - after.size, 8.9), shown)


def analysed(values):
    record = made.record(T, values, "do", sd=0.01, phi=0.5)
    return rk.analyse(record, sample_share=SHARE, biomass=5000, models=["first-order-hydrolysis"])


@pytest.mark.parametrize(("start_up", "kLa"), [(0.75, 0.57), (0.05, 0.97)])
def test_a_slow_start_under_little_air_or_a_quick_one_under_much_is_within_the_interval(start_up, kLa):
    scale = kLa / 0.57
    (entry,) = analysed(sample_under_air(start_up, kLa, 25 * scale, 36 * scale)).respirograms
    low, high = entry.answers["S_S"].interval
    assert low < 25 * scale / SHARE < high


def test_a_short_large_miss_is_named_with_its_time():
    knock = 0.1 * np.sin(2.6 * (T - 61)) * (np.abs(T - 61) < 1.2)
    warnings = analysed(sample_under_air(0.75) + knock).warnings
    assert any(text.startswith("Near 6") and "S_S" in text for text in warnings)
    assert not any(text.startswith("Near") for text in analysed(sample_under_air(0.75)).warnings)


def test_the_dose_of_ammonium_tells_a_slow_start_from_the_aeration():
    def slopes(t, y):
        rate = 0.25 * y[0] / (0.5 + abs(y[0])) * -np.expm1(-(t - POURED) / 2.0)
        return [-rate, 0.8 * (8.5 - y[1]) - 4.33 * rate]

    time = T[:800]
    after = solve_ivp(slopes, (POURED, time[-1]), [10, 8.5], t_eval=time[time >= POURED], rtol=1e-8).y[1]
    record = made.record(time, np.append(np.full(time.size - after.size, 8.5), after), "do", sd=0.005)
    (entry,) = rk.analyse(record, dose=10, substrate="ammonium", models=["nitrification"]).respirograms
    assert entry.answers["r_NH"].value == pytest.approx(15, rel=0.03)
    assert entry.fit.values["kLa"] == pytest.approx(0.8, rel=0.1)


def test_hydrolysis_that_outruns_the_uptake_gets_a_warning():
    def slopes(t, y):
        return [0.05 * y[1] - 1.2 * y[0] / (2 + abs(y[0])), -0.05 * y[1]]

    time = np.arange(0, 240, 2.0)
    ready = solve_ivp(slopes, (0, 240), [3, 100], t_eval=time, rtol=1e-8).y[0]
    record = made.record(time, 0.05 + 0.4 * ready / (2 + ready), "our", sd=0.003)
    analysis = rk.analyse(record, sample_share=0.5, biomass=1e5, lag=False, models=["first-order-hydrolysis"])
    assert any("unusual order" in text for text in analysis.warnings)
