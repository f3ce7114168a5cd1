"""Each instrument against closed forms and SciPy, on simulated records."""

import numpy as np
import pytest
import respirograms as made
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import respirokit as rk
from respirokit.data.experiment import Dose, Experiment
from respirokit.identify.problem import Problem
from respirokit.respirometry.curves.pulses import find_onsets
from respirokit.respirometry.fit.measurement import measured_model
from respirokit.respirometry.instruments import INSTRUMENTS
from respirokit.respirometry.instruments.rate import Rate
from respirokit.respirometry.instruments.switched import AIR, SwitchedProblem
from respirokit.respirometry.lab_tests import TESTS, Finding, LabTest
from respirokit.respirometry.read.trace import prepare

T = np.arange(0, 30, 0.05)
DAYS = np.linspace(0, 20, 81)


def oxygen(values, time=T, sd=0.005):
    return made.record(time, values, "do", sd=sd)


def only(record, **options):
    (entry,) = rk.analyse(record, **options).respirograms
    return entry


@settings(max_examples=8)
@given(st.floats(2, 12), st.sampled_from(["s", "min", "h"]))
def test_a_closed_bottle_gives_its_slope_on_any_clock(rate, unit):
    found = oxygen(8.5 - rate / 60 * T)
    clock = {"s": 60, "min": 1, "h": 1 / 60}[unit]
    entry = only(rk.Record(T * clock, found.values, unit, "mg/L", kind="do"), vss="2 g/L")
    slope = -60 * np.polyfit(T, found.values, 1)[0]
    assert (entry.instrument, entry.test) == ("closed", "activity")
    assert entry.answers["OUR_end"].value == pytest.approx(slope, rel=1e-4)
    assert entry.answers["SOUR"].value == pytest.approx(slope / 2, rel=1e-4)


@pytest.mark.parametrize(("celsius", "factor"), [(25, 1.05**-5), (12, 1.07**8)])
def test_sour_is_brought_to_20_degrees(celsius, factor):
    answers = only(oxygen(8.5 - 0.1 * T), vss=2000, temperature=celsius).answers
    assert answers["SOUR_20"].value == pytest.approx(3 * factor, rel=0.01)


def test_the_stretch_where_oxygen_limits_is_left_out():
    used = solve_ivp(lambda t, y: -0.4 * y / (0.05 + abs(y)), (0, 30), [8.5], t_eval=T, rtol=1e-8).y[0]
    analysis = rk.analyse(oxygen(used))
    assert analysis.respirograms[0].answers["OUR_end"].value == pytest.approx(24, rel=0.02)
    assert any("below 2 mg/L" in text for text in analysis.warnings)


def test_an_addition_parts_a_closed_bottle_into_two_rates():
    time = T[:300]
    answers = only(oxygen(8.5 - 0.1 * time - 0.5 * np.maximum(time - 7, 0), time)).answers
    assert (answers["OUR_end"].value, answers["OUR_max"].value) == pytest.approx((6, 30), rel=0.02)


def flushed(rates, time):
    """Twenty minutes closed, then two of flushing."""

    def slope(t, y):
        return -rates[min(int(t // 22), len(rates) - 1)] + 2.0 * (t % 22 > 20) * (8.6 - y)

    return solve_ivp(slope, (0, time[-1]), [8.5], t_eval=time, max_step=0.05).y[0]


def test_each_stretch_between_flushes_has_its_own_rate_and_they_are_replicates():
    time, rates = np.arange(0, 64, 0.05), [0.1, 0.11, 0.12]
    analysis = rk.analyse(oxygen(flushed(rates, time), time))
    assert [r.answers["OUR_end"].value / 60 for r in analysis.respirograms] == pytest.approx(rates, rel=0.01)
    assert analysis.replicates[0].answers["OUR_end"].sd == pytest.approx(0.6, rel=0.1)


def test_an_addition_during_a_flush_shows_against_the_first_stretch():
    time = np.arange(0, 42, 0.05)
    _, second = rk.analyse(oxygen(flushed([0.1, 0.25], time), time)).respirograms
    assert (second.answers["OUR_end"].value, second.answers["OUR_max"].value) == pytest.approx(
        (6, 9), rel=0.02
    )


def test_a_dip_that_returns_to_the_line_is_no_flush_and_no_addition():
    dip = 0.9 * np.exp(-(((T - 18) / 1.2) ** 2)) * (T < 18) + 0.9 * np.exp(-(((T - 18) / 0.4) ** 2)) * (
        T >= 18
    )
    entry = only(oxygen(8.5 - 0.04 * T - dip), instrument="closed")
    assert not entry.dose_times
    assert any("--window" in text for text in entry.warnings)


def test_the_probes_lag_is_estimated_and_not_taken_for_the_aeration():
    time = np.arange(0, 45, 1 / 30)
    true = made.dissolved_oxygen(lambda t: made.dosed(made.single_monod, t, 5), time)
    shown = solve_ivp(
        lambda t, y: (np.interp(t, time, true) - y) / 0.4, (0, 45), [8.6], t_eval=time, max_step=0.05
    ).y[0]
    fit = only(oxygen(shown, time, 0.002), models=["single-monod"], lag=False).fit
    made.assert_holds(fit, {"tau_probe": 0.4, "kLa": 0.35, **made.MONOD})


def test_the_quick_sensitivities_to_switch_times_are_those_of_the_general_engine():
    model = measured_model("single-monod", "do", terms=["air", "probe"], instrument="closed")
    times = {"t_air_1": 4.03, "t_air_2": 6.52, "t_air_3": 11.07, "t_air_4": 12.91}
    model = model.with_parameters({name: {"value": time} for name, time in times.items()})
    switches = [Dose(AIR, (-1.0) ** i, name) for i, name in enumerate(times)]
    experiment = Experiment(T, data={"DO": np.zeros(T.size)}, doses=[Dose("sample", 1, 2.0), *switches])
    quick, general = SwitchedProblem(model, experiment), Problem(model, experiment)
    ours, theirs = quick.linearise(quick.start), general.linearise(general.start)
    assert set(quick.incidental) == times.keys()
    assert (np.abs(ours - theirs).max(axis=0) < 0.01 * np.abs(theirs).max(axis=0)).all()


def bod_curve(unit, factor, name="O2 used"):
    values = factor * 200 * -np.expm1(-0.3 * DAYS) * (1 + np.random.default_rng(0).normal(0, 1e-4, DAYS.size))
    return rk.Record(DAYS, values, "d", unit, name=name)


# 1 mL of oxygen weighs 1.4276 mg. By the gas law at 20 °C, 0.25 L of headspace loses 0.3282 mg for each hPa,
# and 0.25 L of water another 0.0107 mg.
@pytest.mark.parametrize(
    ("record", "bench"),
    [
        (bod_curve("mg/L", 1), {}),
        (bod_curve("mg", 0.25), {"volume": "250 mL"}),
        (bod_curve("mL", 0.25 / 1.4276), {"volume": 0.25}),
        (
            bod_curve("hPa", -0.25 / 0.3389, "pressure"),
            {"volume": 0.25, "headspace": 0.25, "temperature": 20},
        ),
    ],
)
def test_a_running_total_in_any_unit_gives_the_demand(record, bench):
    answers = only(record, **bench).answers
    found = [answers[name].value for name in ("BOD", "BOD5", "k")]
    assert found == pytest.approx([200, 200 * (1 - np.exp(-1.5)), 0.3], rel=0.003)


@pytest.mark.parametrize(
    ("record", "option"), [(bod_curve("mg", 1), "--volume"), (bod_curve("hPa", -1), "--headspace")]
)
def test_a_total_that_cannot_be_converted_names_the_option(record, option):
    with pytest.raises(rk.InputError, match=option):
        rk.analyse(record)


def test_a_rate_that_is_slow_for_a_substrate_and_fast_for_decay_is_asked_about():
    hours = np.linspace(0, 48, 100)
    record = rk.Record(
        hours, 20 * 0.5 ** (hours / 10) * (1 + 0.002 * np.sin(7 * hours)), "h", "mg/L/h", kind="our"
    )
    with pytest.raises(rk.InputError, match="--test decay, --test wastewater or --test pulse"):
        rk.analyse(record)


def test_a_table_that_opens_on_a_rising_plateau_has_its_dose_before_the_first_row():
    time = np.arange(2, 300, 2.0)
    rate = np.select([time < 20, time < 80], [0.60, 0.66], 0.07 + 0.2 * np.exp(-(time - 80) / 70))
    assert [onset.time for onset in find_onsets(prepare(made.record(time, rate, "our", sd=0.002), None))] == [
        0
    ]


def test_a_new_instrument_and_a_new_test_need_no_edit_elsewhere(monkeypatch):
    for registry, name in ((INSTRUMENTS, "flow-through"), (TESTS, "screening")):
        monkeypatch.setitem(registry, name, None)

    class FlowThrough(Rate):
        name, description, rank = "flow-through", "a flow-through cell", 1

        def recognise(self, trace, bench):
            return "the column says so" if trace.name == "cell" else None

    class Screening(LabTest):
        name, description, answers, rank = "screening", "a screening", ("BOD",), 1

        def recognise(self, clues):
            return Finding("it ran in that cell") if clues.instrument.name == "flow-through" else None

    time = np.linspace(0, 45, 200)
    values = made.record(time, made.single_monod(time)).values
    content = rk.load_model("single-monod").to_dict()
    content["candidate"]["tests"] = ["screening"]
    entry = only(
        rk.Record(time, values, "min", "mg/L/min", name="cell", kind="our-ex"), models=[rk.Model(content)]
    )
    assert isinstance(INSTRUMENTS[entry.instrument], FlowThrough)
    assert isinstance(TESTS[entry.test], Screening)
    assert entry.answers["BOD"].value == pytest.approx(11, rel=0.02)
