"""Several vessels in one simulated file: layouts, blanks, replicates and the one table."""

import csv
import string

import numpy as np
import pytest
from scipy import stats

import respirokit as rk

T = np.arange(0, 40, 0.5)
RATES = {"sludge 1": 5.8, "sludge 2": 6.0, "sludge 3": 6.5, "blank 1": 0.4, "blank 2": 0.6}


def curves(rates, seed=0):
    rng = np.random.default_rng(seed)
    return {name: 8.5 - rate / 60 * T + rng.normal(0, 0.002, T.size) for name, rate in rates.items()}


def write(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


def side_by_side(path, series, time=T, heading="time (min)"):
    return write(path, [[heading, *series], *zip(time, *series.values(), strict=True)])


def stacked(path, series, interleaved=False):
    rows = [(name, t, y) for name, values in series.items() for t, y in zip(T, values, strict=True)]
    rows = sorted(rows, key=lambda row: row[1]) if interleaved else rows
    return write(path, [["bottle", "time (min)", "DO (mg/L)"], *rows])


def rates_of(analysis):
    return {r.vessel: r.answers["OUR_end"].value for r in analysis.respirograms}


@pytest.mark.parametrize("layout", [side_by_side, stacked, lambda *args: stacked(*args, interleaved=True)])
def test_any_layout_gives_rates_net_of_the_blanks_and_their_mean(layout, tmp_path):
    analysis = rk.analyse(layout(tmp_path / "run.csv", curves(RATES)))
    net = {"sludge 1": 5.3, "sludge 2": 5.5, "sludge 3": 6.0}
    assert rates_of(analysis) == pytest.approx(net, abs=0.01)
    (group,) = analysis.replicates
    mean, sd = group.answers["OUR_end"], np.std(list(net.values()), ddof=1)
    assert (group.group, mean.n) == ("sludge", 3)
    assert (mean.value, mean.sd) == pytest.approx((5.6, sd), abs=0.01)
    # The mean of two blanks 0.2 apart has a standard error of 0.1, which the replicates share.
    assert mean.interval[1] - mean.value == pytest.approx(
        stats.t.ppf(0.975, 2) * np.hypot(sd / 3**0.5, 0.1), rel=0.02
    )
    assert analysis.to_frame()["vessel"].tolist() == [*net, "mean of 3"]


def test_labels_with_spaces_are_read_where_a_space_follows_each_comma(tmp_path):
    path = stacked(tmp_path / "run.csv", curves(RATES))
    path.write_text(path.read_text().replace(",", ", ").replace("sludge 1", "sludge\u00a01", 1), "utf-8")
    assert [(r.vessel, r.time.size) for r in rk.read_vessels(path)] == [(name, T.size) for name in RATES]


def test_a_blank_without_readings_is_not_passed_over_in_silence(tmp_path):
    series = curves({"a": 6, "b": 5}) | {"blank": [""] * T.size}
    assert any(
        "holds no readings" in text
        for text in rk.analyse(side_by_side(tmp_path / "run.csv", series)).warnings
    )


def test_intervals_hold_the_true_net_rate_when_the_background_varies_between_vessels():
    rng, held = np.random.default_rng(1), []
    for seed in range(40):
        background = rng.normal(0.5, 0.1, 4)
        rates = dict(
            zip(["a", "blank 1", "blank 2", "blank 3"], background + np.array([6, 0, 0, 0]), strict=True)
        )
        records = [
            rk.Record(T, values, "min", "mg/L", source="run", kind="do", vessel=name)
            for name, values in curves(rates, seed).items()
        ]
        low, high = rk.analyse(records).respirograms[0].answers["OUR_end"].interval
        held.append(low < 6 < high and high - low < 3)
    assert sum(held) >= 35


def test_blanks_are_named_by_option_and_one_alone_gets_a_warning(tmp_path, cli):
    path = side_by_side(tmp_path / "run.csv", curves({"left": 6, "right": 5, "water": 1}))
    shown = cli("analyse", path, "--blank", "water", "--json").json
    assert [r["answers"]["OUR_end"]["value"] for r in shown["respirograms"]] == pytest.approx(
        [5, 4], abs=0.01
    )
    assert any("one blank" in text for text in shown["warnings"])
    assert "Did you mean 'water'" in cli("analyse", path, "--blank", "watr").err
    assert "every vessel is a blank" in cli("analyse", path, "--blank", "left,right,water").err


def test_vessels_named_by_letters_include_n_and_t(tmp_path):
    rates = {letter: 3 + i / 10 for i, letter in enumerate(string.ascii_uppercase[11:21])}
    assert rates_of(rk.analyse(side_by_side(tmp_path / "run.csv", curves(rates)))) == pytest.approx(
        rates, abs=0.01
    )


def test_a_dead_channel_is_left_out_with_a_warning(tmp_path):
    series = curves({"DO 1": 6, "DO 2": 5}) | {"DO 3": np.zeros(T.size)}
    analysis = rk.analyse(side_by_side(tmp_path / "run.csv", series))
    assert rates_of(analysis).keys() == {"DO 1", "DO 2"}
    assert any("DO 3 was left out" in text for text in analysis.warnings)


@pytest.fixture
def bottles(tmp_path):
    days = np.arange(31.0)
    inoculum, made = 2 * -np.expm1(-0.1 * days), -np.expm1(-0.35 * days)
    contents = [
        ("1", "inoculum", 0, 100),
        ("2", "inoculum", 0, 200),
        ("3", "@sludge", 2, 150),
        ("4", "@sludge", 4, 150),
    ]
    write(tmp_path / "setup.csv", [["id", "description", "substrate VS (g)", "inoculum (g)"], *contents])
    series = {f"{name}": grams * inoculum + 300 * vs * made for name, _, vs, grams in contents}
    return side_by_side(tmp_path / "gas.csv", series, days, "time (d)")


def test_the_bmp_is_net_of_the_inoculums_gas_by_its_mass(bottles):
    analysis = rk.analyse(bottles)
    assert [r.answers["BMP"].value for r in analysis.respirograms] == pytest.approx([300, 300], rel=1e-3)
    assert any("setup.csv" in text for text in analysis.respirograms[0].remarks)
    with pytest.raises(rk.InputError, match="nothing to design"):
        rk.next_experiment(analysis.respirograms[0])
    analysis.save(bottles.parent / "out")
    assert ",'@sludge," in (bottles.parent / "out/table.csv").read_text("utf-8-sig")


def test_a_campaign_reads_the_vessel_sheet_and_notices_when_it_changes(bottles):
    def potentials():
        found = rk.campaign(bottles.parent, out=bottles.parent / "out", reports=False, executor=1)
        assert not found.failures
        assert found.to_frame()["vessel"].tolist() == ["3", "4"]
        assert ("BMP", "mL/g VS") in found.trends
        return found.to_frame()["answer BMP (mL/g VS)"].tolist()

    assert potentials() == pytest.approx([300, 300], rel=1e-3)
    sheet = bottles.parent / "setup.csv"
    sheet.write_text(sheet.read_text().replace(",4,150", ",8,150"))
    assert potentials() == pytest.approx([300, 150], rel=1e-3)


def test_a_sample_sheet_gives_bench_values_and_keeps_a_labs_own_labels(tmp_path):
    write(tmp_path / "a.csv", [["time (min)", "DO (mg/L)"], *zip(T, curves({"a": 6})["a"], strict=True)])
    write(
        tmp_path / "samples.csv",
        [["file", "VSS (g/L)", "test", "instrument"], ["a.csv", 2, "T-17", "closed"]],
    )
    (row,) = rk.campaign(tmp_path, executor=1).to_frame().to_dict("records")
    assert (row["test"], row["recognised test"], row["recognised instrument"]) == (
        "T-17",
        "activity",
        "closed",
    )
    assert row["answer SOUR (mg O2/(g VSS h))"] == pytest.approx(3, rel=0.01)
