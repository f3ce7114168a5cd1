import pytest

from respirokit.data.headings import parse_heading
from respirokit.data.units import conversion, conversion_factor, oxygen_factor, time_factor, time_unit
from respirokit.errors import InputError


def test_time():
    assert [time_unit(text) for text in ("Seconds", "min.", "hr", "days")] == ["s", "min", "h", "d"]
    assert (time_factor("h", "min"), time_factor("s", "d")) == (60, 1 / 86400)


@pytest.mark.parametrize(
    ("unit", "kind", "expected"),
    [
        ("", "do", 1),
        ("ppm", "do", 1),
        ("ppb", "do", 1e-3),
        ("PPB", "do", 1e-3),
        ("g O2 m-3", "do", 1),
        ("umol/L", "do", 0.0319988),
        ("µM", "do", 0.0319988),
        ("mM", "do", 31.9988),
        ("mg/dL", "do", 10),
        ("mg/L/h", "our", 1 / 60),
        ("mg/h/L", "our", 1 / 60),
        ("mg O2/(L min)", "our", 1),
        ("mgO2/l.hr", "our-ex", 1 / 60),
        ("mg COD/L/s", "our", 60),
        ("g/m3/d", "our", 1 / 1440),
        ("kg/m^3/day", "our", 1000 / 1440),
        ("mg L-1 h-1", "our", 1 / 60),
        ("mg·L⁻¹·h⁻¹", "our", 1 / 60),
        ("mg per litre per hour", "our", 1 / 60),
        ("mmol/L/h", "our", 31.9988 / 60),
        ("millimole/liter/week", "our", 31.9988 / 10080),
    ],
)
def test_oxygen_factor(unit, kind, expected):
    assert oxygen_factor(unit, kind, "min") == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("unit", "kind", "fix"),
    [
        ("% air sat.", "do", "--temperature"),
        ("mg O2/g VSS/h", "our", "biomass"),
        ("mg/gVSS.h", "our", "biomass"),
        ("volts", "do", "calibration"),
        ("mg/L", "our", "--kind do"),
        ("mg/L/h", "do", "--kind our"),
        ("mg/h", "our", "--unit"),
        ("m**9**9**9", "do", "--unit"),
    ],
)
def test_what_cannot_be_converted(unit, kind, fix):
    with pytest.raises(InputError, match=fix):
        oxygen_factor(unit, kind, "min")


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("g/L", "mg COD/L", 1000),
        ("gCOD/m3", "mg COD/L", 1),
        ("mg/L/h", "mg O2/L/min", 1 / 60),
        ("hours", "min", 60),
        ("1/h", "1/d", 24),
        ("m³/d", "L/h", 1000 / 24),
        ("widgets", "widgets", 1),
        ("mg N/L", "mg COD/L", None),
        ("mmol/L", "mg/L", None),
        ("degC", "K", None),
        ("V", "mg/L", None),
        ("NL/H", "L/d", 24),
        ("NM3/D", "L/d", 1000),
        ("ML", "L", 1e-3),
        ("NmL CH4", "L", 1e-3),
        ("MG/L COD", "g COD/L", 1e-3),
        ("RPM", "1/min", 1),
        ("U/min", "1/h", 60),
        ("m3/j", "L/d", 1000),
        ("mg NH4-N/L", "g N/m3", 1),
        ("mg NH4/L", "mg N/L", None),
        ("mM", "mg N/L", 14.007),
        ("mM", "mg COD/L", None),
        ("mg/100 mL", "g/L", 0.01),
        ("mg O2 gVSS-1 h-1", "g/g/d", 0.024),
        ("cells/mL", "cells/L", 1000),
        ("MGD", "m3/d", 3785.411784),
        ("KW", "W", 1000),
        ("mS/cm", "µS/cm", 1000),
    ],
)
def test_conversion_factor(source, target, expected):
    assert conversion_factor(source, target) == pytest.approx(expected)


def test_doubtful_conversions_are_questioned():
    assert "megalitres" in conversion("ML/d", "m3/d").doubt
    assert "millilitres" in conversion("ML/D", "L/d").doubt
    assert "1e+06" in conversion("g/L", "µg/L").doubt
    assert not conversion("m3/s", "L/d").doubt


@pytest.mark.parametrize(
    ("text", "name", "unit"),
    [
        ("X_H mg/L", "X_H", "mg/L"),
        ("q_M mmol/L/d", "q_M", "mmol/L/d"),
        ("K_S2 (mg/L)", "K_S2", "mg/L"),
        ("X_S_g_L", "X_S", "g/L"),
        ("Q_L_h", "Q", "L_h"),
        ("OUR (mg/L) per hour", "OUR", "mg/L/h"),
        ("D /h", "D", "1/h"),
        ("S (measured)", "S", ""),
        *((name, name, "") for name in ("K_d", "q_M", "V_L", "S1 in", "A/B", "DO/probe 1", "S_h2", "mu_max")),
    ],
)
def test_a_unit_without_brackets(text, name, unit):
    assert (parse_heading(text).name, parse_heading(text).unit) == (name, unit)
