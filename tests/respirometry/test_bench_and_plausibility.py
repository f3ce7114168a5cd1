"""What the bench says, what cannot be, and files that are something else. All records are simulated."""

import numpy as np
import pytest
import respirograms as made
from hypothesis import given
from hypothesis import strategies as st

import respirokit as rk
from respirokit.respirometry.answer.plausibility import RANGES
from respirokit.respirometry.answer.replicates import about_yields
from respirokit.respirometry.bench import amount, in_time_unit, substrate_of
from respirokit.respirometry.quantities import QUANTITIES, Answer

T = np.linspace(0, 45, 200)
PULSE = made.record(T, made.single_monod(T))


def analysed(**bench):
    return rk.analyse(PULSE, models=["single-monod"], **bench)


@given(
    st.floats(1e-3, 1e4),
    st.sampled_from(
        [("", 1), (" mg/L", 1), (" g/L", 1e3), (" MG COD/L", 1), ("g COD/m3", 1), (" kg/m3", 1e3)]
    ),
)
def test_a_quantity_is_the_same_in_any_unit(value, unit):
    assert amount(f"{value!r}{unit[0]}", "biomass") == pytest.approx(value * unit[1])


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("2 g VSS/L", "biomass", "--vss"),
        ("20", "sample_share", "20%"),
        ("2,1", "vss", "decimal point"),
        ("3 L", "vss", "converted"),
    ],
)
def test_a_quantity_that_cannot_be_meant_is_refused(text, name, message):
    with pytest.raises(rk.InputError, match=message):
        amount(text, name)


def test_a_held_value_with_a_unit_follows_the_records_clock():
    assert in_time_unit("15 1/h", "", "min") == (pytest.approx(0.25), True)
    assert in_time_unit("30 s", "", "min") == (pytest.approx(0.5), True)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("ammonium acetate", "mixture"),
        ("NH4Cl + glucose", "mixture"),
        ("Ammonium chloride", "ammonium"),
        ("(NH4)2SO4", "ammonium"),
        ("NaNO2", "nitrite"),
        ("sodium acetate", "cod"),
        ("settled sewage", "wastewater"),
    ],
)
def test_a_substrate_is_known_by_its_whole_name(name, meant):
    assert substrate_of(name) == meant


def test_the_answers_of_a_pulse_follow_from_its_dose_and_biomass():
    analysis = analysed(dose=44, biomass="1 g/L")
    found = {name: answer.value for name, answer in analysis.respirograms[0].answers.items()}
    expected = {"BOD": 11, "OUR_max": 36, "Y_H": 0.75, "mu_H": 0.6 * 1440 * 3 / 1000, "K_S": 2.4}
    assert found == pytest.approx(expected, rel=0.06)
    assert not analysis.warnings


@pytest.mark.parametrize(
    ("bench", "slip"),
    [({"dose": 20_000}, "stock"), ({"dose": 44, "biomass": 1.0}, "g/L"), ({"dose": 12}, "too low")],
)
def test_an_implausible_answer_names_the_likely_slip_once(bench, slip):
    (warning,) = (text for text in analysed(**bench).warnings if text.startswith("Implausible"))
    assert slip in warning


def test_every_answer_with_a_published_range_is_checked():
    assert QUANTITIES.keys() - RANGES.keys() == {"OUR_phase", "f_SS", "f_XS", "gas"}


def test_a_dose_that_demands_four_times_its_mass_is_taken_for_ammonium_and_says_so():
    analysis = rk.analyse(PULSE, dose=11 / 4.33)
    assert analysis.respirograms[0].answers["r_NH"].value == pytest.approx(36 / 4.33, rel=0.05)
    assert any("--substrate ammonium" in text for text in analysis.warnings)


def test_yields_are_pooled_only_if_they_agree():
    def yields(*values):
        return [Answer(value, 0.005, (value - 0.01, value + 0.01), "") for value in values]

    assert about_yields([10, 20, 40], yields(0.70, 0.705, 0.695), "Y_H")[1]
    text, agree = about_yields([10, 20, 40], yields(0.70, 0.73, 0.76), "Y_H")
    assert not agree
    assert "follows the size of the dose" in text


MINUTES = np.arange(0, 400, 0.2)
QUARTERS = np.arange(0, 3 * 1440, 15.0)


@pytest.mark.parametrize(
    ("record", "looks_like"),
    [
        (made.record(T, 9 - 8 * np.exp(-0.2 * T), "do"), "a reaeration curve"),
        (made.record(QUARTERS, 7 + 2 * np.sin(QUARTERS / 229), "do", sd=0.05), "a field sonde"),
        (
            made.record(MINUTES, 6 - 1.5 * (MINUTES // 100) + 0.2 * np.sin(2 * MINUTES), "do"),
            "DO under control",
        ),
        (rk.Record(T, T * np.exp(-T / 5), "min", "mg/L", name="rhodamine"), "a tracer test"),
    ],
)
def test_what_is_no_respirogram_gets_no_verdict(record, looks_like):
    with pytest.raises(rk.InputError, match=f"no respirogram.*{looks_like}.*--instrument"):
        rk.analyse(record)
