"""Columns bound to a model: their units, and a word on all that is dropped or pooled."""

import numpy as np
import pandas as pd
import pytest

import respirokit as rk
from respirokit.identify.tables import load_experiments
from respirokit.simulate.quantities import quantity_units

T = np.linspace(0, 8, 9)
TANK = {
    "time_unit": "h",
    "states": {"S": {"initial": "S0", "unit": "mg COD/L"}, "X": {"initial": 100, "unit": "mg COD/L"}},
    "parameters": {"S0": 100, "k": {"value": 0.5, "unit": "1/h"}, "K": 5, "Y": 0.6, "gain": 2},
    "inputs": {"D": {"value": 0, "unit": "1/h"}, "T": {"value": 20, "unit": "°C"}, "bare": 0},
    "derivatives": {"S": "-k * S - D * S"},
    "outputs": {"y": "S"},
}
BOD = 'name = "bod"\n[parameters]\nL = 200\nk = 0.2\n[outputs]\nBOD = "L * (1 - exp(-k * t))"\n'


def tank(**outputs):
    return rk.Model(TANK | ({"outputs": outputs} if outputs else {}))


@pytest.fixture
def bound(tmp_path):
    def bind(text, model=None, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        _, (experiment,), warnings = load_experiments(model or tank(), tmp_path / "data.csv", **options)
        return experiment, " ".join(warnings)

    return bind


@pytest.mark.parametrize(
    ("expression", "unit", "sure"),
    [
        ("S", "mg COD/L", True),
        ("S + X", "mg COD/L", True),
        ("max(S - 3, 0)", "mg COD/L", True),
        ("k * S", "mg/L/h", True),
        ("(1 - Y) / Y * k * monod(S, K) * X", "mg/L/h", True),
        ("S / X", "", True),
        ("0.75 * X", "mg/L", False),
        ("S / 1000", "", False),
        ("gain * S", "", False),
        ("S + k", "", False),
    ],
)
def test_an_output_inherits_the_unit_of_its_parts(expression, unit, sure):
    units, unsure = quantity_units(tank(y=expression))
    assert (sorted(units["y"].split("/")), "y" not in unsure) == (sorted(unit.split("/")), sure)


def test_outputs_inputs_and_deviations_are_converted(bound):
    found, said = bound("t (h),y (g/L),y_sd (mg/L),D (1/d),T (°F)\n0,0.4,5,12,68\n1,0.2,5,24,50\n")
    assert found.data["y"].values.tolist() == [400, 200]
    assert found.data["y"].sigma.tolist() == [5, 5]
    assert found.inputs["D"].values == pytest.approx([0.5, 1])
    assert found.inputs["T"].values == pytest.approx([20, 10])
    assert not said
    assert bound("t (h),y (g/L),y_sd (%)\n0,0.4,5\n1,0.2,5\n")[0].data["y"].sigma.tolist() == [20, 10]


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("t (h),y (furlongs)", "not understood"),
        ("t (h),y mg/Lx", "not understood"),
        ("t (h),y (mg N/L)", "cannot be converted to mg COD/L"),
        ("t (h),y (mmol/L)", "cannot be converted"),
        ("t (fortnights),y", "no known unit of time"),
    ],
)
def test_a_unit_that_is_not_understood_is_an_error(bound, heading, message):
    with pytest.raises(rk.InputError, match=message):
        bound(f"{heading}\n0,1\n1,2\n")


@pytest.mark.parametrize(
    ("text", "model", "warning"),
    [
        ("t (h),y (g/L)\n0,1\n1,2", tank(y="gain * S"), "declares no unit for y"),
        ("t (h),y (AU)\n0,1\n1,2", tank(y="0.4 * S"), "declares no unit for y"),
        ("t (h),y,bare (1/d)\n0,1,1\n1,2,1", None, "declares no unit for bare"),
        ("t (h),y (ng/L)\n0,1\n1,2", None, "a factor of 1e-06"),
        ("t (h),y\n0,1\n1,n/a\n2,<0.5\n3,4", None, "'n/a' was taken as missing and left out (line 3)"),
        ("t (h),y\n0,1\n1,n/a\n2,<0.5\n3,4", None, "'<0.5' was taken as missing and left out (line 4)"),
        ("t (h),y,pH,who\n0,1,7,A\n1,2,7,A", None, "no output or input has the name: pH, who"),
        ("t (h),OUR\n0,-4\n1,-3\n2,-2", tank(OUR="k * S"), "sign of the DO slope"),
    ],
)
def test_what_is_doubtful_or_left_out_is_said(bound, text, model, warning):
    assert warning in bound(text + "\n", model)[1]


def test_files_agree_on_a_unit_that_the_model_leaves_open(tmp_path):
    (tmp_path / "a.csv").write_text("t,BOD (mg/L)\n1,50\n2,90\n")
    (tmp_path / "b.csv").write_text("t,BOD (g/L)\n1,0.05\n2,0.09\n")
    _, (_, second), _ = load_experiments(rk.Model.from_toml(BOD), [tmp_path / "a.csv", tmp_path / "b.csv"])
    assert second.data["BOD"].values == pytest.approx([50, 90])


def test_a_frame_is_bound_as_a_file_is():
    frame = pd.DataFrame({"time (min)": 60 * T, "Y (g/L)": 0.4 * np.exp(-0.5 * T), "note": "ok"})
    found = rk.fit(tank().fixing("K", "Y", "gain"), frame, noise="white")
    assert (found.values["S0"], 60 * found.values["k"]) == pytest.approx((400, 0.5), rel=1e-5)
    assert any("note" in text for text in found.warnings)


def test_steady_states_are_converted(tmp_path):
    content = TANK | {"derivatives": {"S": "D * (S0 - S) - k * S"}, "outputs": {"y": "S"}}
    content["states"] = {"S": TANK["states"]["S"]}
    D = np.array([0.1, 0.3, 0.6, 1.2])
    found = rk.fit_steady(rk.Model(content), {"D (1/d)": 24 * D, "y (g/L)": 0.4 * D / (D + 0.25)})
    assert (found.values["S0"], found.values["k"]) == pytest.approx((400, 0.25), rel=1e-5)


@pytest.mark.parametrize("layout", ["labelled", "row by row", "unlabelled", "repeated header"])
def test_bottles_in_one_column(cli, tmp_path, layout):
    noise = iter(np.random.default_rng(0).normal(0, 0.5, 27))
    bottles = {"A": 150, "B": 250, "C": 400}
    rows = [(t, name, L * -np.expm1(-0.25 * t) + next(noise)) for name, L in bottles.items() for t in T]
    rows = sorted(rows) if layout == "row by row" else rows
    if layout in ("labelled", "row by row"):
        lines = ["t,flask,BOD", *(f"{t},{name},{y}" for t, name, y in rows)]
    else:
        lines = ["t,BOD"] + [
            ("t,BOD\n" * (layout[0] == "r" and name != "A" and bool(t == 0))) + f"{t},{y}"
            for t, name, y in rows
        ]
    (tmp_path / "bottles.csv").write_text("\n".join(lines) + "\n")
    (tmp_path / "bod.toml").write_text(BOD)
    pooled = cli("fit", "bod.toml", "bottles.csv", "--noise", "white", "--json").json
    assert any("3 runs" in text and "pooled" in text for text in pooled["warnings"])
    apart = cli("fit", "bod.toml", "bottles.csv", "--per-experiment", "L", "--noise", "white", "--json").json
    values = [one["value"] for name, one in apart["parameters"].items() if name.startswith("L")]
    assert values == pytest.approx([150, 250, 400], rel=0.02)
    assert len(rk.read_experiments(tmp_path / "bod.toml", tmp_path / "bottles.csv", group=True)) == 3


def test_runs_cannot_be_one_signal_but_late_samples_can(tmp_path):
    (tmp_path / "two.csv").write_text("t (h),D\n0,1\n1,1\n2,1\n0,2\n1,2\n2,2\n")
    with pytest.raises(rk.InputError, match="2 runs"):
        rk.read_inputs(tank(), tmp_path / "two.csv")
    rows = [f"{t},{100 - t},\n" for t in range(12)] + [f"{t},,100\n" for t in (1, 5, 9)]
    (tmp_path / "lab.csv").write_text("t (h),S,X\n" + "".join(rows))
    _, (found,), warnings = load_experiments(tank(S="S", X="X"), tmp_path / "lab.csv")
    assert (found.data["X"].times.tolist(), warnings) == ([1, 5, 9], ())


def test_only_takes_what_free_made(cli, tmp_path):
    model = rk.Model(TANK | {"states": {"S": {"initial": 100, "unit": "mg/L"}}})
    rk.write_model(model, tmp_path / "m.toml")
    pd.DataFrame({"t (h)": T, "y": 400 * np.exp(-0.5 * T)}).to_csv("d.csv", index=False)
    found = cli("fit", "m.toml", "d.csv", "--free", "S", "--only", "S_0", "--json").json["parameters"]
    assert {name: one["value"] for name, one in found.items()} == pytest.approx({"S_0": 400}, rel=1e-5)


@pytest.mark.parametrize(
    ("states", "derivatives", "warned"),
    [
        ({"S": {"initial": 10, "unit": "mg/L"}}, {"S": "-2"}, True),
        ({"S_NH": 0}, {"S_NH": "-0.001"}, True),
        ({"S": {"initial": 10, "unit": "mg/L"}}, {"S": "-2 * monod(S, 1e-6)"}, False),
        ({"S": {"initial": -1, "unit": "mg/L"}}, {"S": "-2"}, False),
        ({"S": {"initial": 10, "unit": "mg/L"}}, {"S": "-0.5002"}, False),
        ({"S": 0, "X": 5000}, {"S": "-1e-9"}, False),
        ({"angle": 1, "T": {"initial": 1, "unit": "°C"}}, {"angle": "-2", "T": "-1"}, False),
    ],
)
def test_a_concentration_clearly_below_zero(states, derivatives, warned):
    model = rk.Model({"states": states, "derivatives": derivatives, "outputs": {"y": next(iter(states))}})
    assert any("below zero" in text for text in rk.simulate(model, np.linspace(0, 20, 21)).warnings) == warned


def test_a_fit_that_drives_an_unmeasured_concentration_below_zero():
    states = {"S": {"initial": 10, "unit": "mg/L"}, "P": 0}
    content = {"parameters": {"k": 1}, "derivatives": {"S": "-k", "P": "k"}, "outputs": {"P": "P"}}
    times = np.arange(10.0)
    found = rk.fit(
        rk.Model({"states": states, **content}), rk.Experiment(times, data={"P": 2 * times + 0.01})
    )
    assert any("below zero: S" in text for text in found.warnings)


def test_in_before_a_unit_may_be_the_influent(bound):
    model = rk.Model(TANK | {"inputs": {"D": 0, "S_in": {"value": 0, "unit": "mg/L"}}, "outputs": {"S": "S"}})
    found, _ = bound("t (h),S in g/L,S_in_g_L\n0,1,5\n1,2,5\n", model)
    assert (found.data["S"].values[0], found.inputs["S_in"].values[0]) == (1000, 5000)
