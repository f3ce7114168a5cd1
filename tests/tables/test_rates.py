"""Simulated uptake rates per gram of solids, with a part of their unit, or with the sign of the DO slope."""

import numpy as np
import pytest
import respirograms as made

import respirokit as rk
from respirokit.data.signs import has_slope_sign

MINUTES = np.arange(0, 45, 0.25)
PER_HOUR = 60 * (0.1 + made.dosed(made.single_monod, MINUTES, 4)) + np.random.default_rng(0).normal(
    0, 0.4, 180
)


@pytest.fixture
def analysed(tmp_path):
    def run(heading, factor, **options):
        rows = "".join(f"{t},{y * factor}\n" for t, y in zip(MINUTES, PER_HOUR, strict=True))
        (tmp_path / "rate.csv").write_text(f"time (min),{heading}\n{rows}", encoding="utf-8")
        found = rk.analyse(tmp_path / "rate.csv", models=["single-monod"], **options)
        return found.respirograms[0].answers, " ".join(found.warnings)

    return run


@pytest.mark.parametrize(
    ("heading", "factor", "options", "said"),
    [
        ("OUR per hour", 1, {}, "mg/L/h is assumed"),
        ("OUR_h", 1, {}, "mg/L/h is assumed"),
        ("OUR per 10 min", 1 / 6, {}, "is assumed"),
        ("Sauerstoffverbrauchsrate pro Tag", 24, {}, "mg/L/d is assumed"),
        ("dDO/dt (mg/L/min)", -1 / 60, {}, "sign was turned"),
        ("SOUR", 1 / 2.5, {"vss": 2500}, "mg/g/h is assumed"),
        ("OUR per g VSS", 1 / 2.5, {"vss": "2.5 g/L"}, "is assumed"),
        ("OUR (mg O2 gVSS-1 d-1)", -24 / 2.5, {"vss": 2500}, "sign was turned"),
        ("qO2 (g O2/g COD/d)", 24 / 800, {"biomass": 800}, ""),
    ],
)
def test_the_answers_are_those_of_the_plain_rate(analysed, heading, factor, options, said):
    answers, warnings = analysed(heading, factor, **options)
    assert (answers["BOD"].value, answers["OUR_end"].value) == pytest.approx((11, 6), rel=0.03)
    assert said in warnings
    assert "was not used" not in warnings


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("SOUR", "--vss"),
        ("specific oxygen uptake rate", "--vss"),
        ("OUR (mg/g COD/h)", "--biomass"),
        ("OUR per blue moon", "--unit"),
        ("OUR (mg/L/h) x 1000", "--unit"),
        ("OUR mg/L/hourz", "--unit"),
    ],
)
def test_what_cannot_be_converted_is_refused(analysed, heading, message):
    with pytest.raises(rk.InputError, match=message):
        analysed(heading, 1)


def test_a_baseline_below_zero_is_no_turned_sign():
    assert has_slope_sign(-PER_HOUR)
    assert has_slope_sign(6 - PER_HOUR)
    assert not has_slope_sign(PER_HOUR - 26)
    short = np.where(np.abs(np.arange(4000) - 2050) < 10, 30.0, -2.0)
    assert not has_slope_sign(short)
