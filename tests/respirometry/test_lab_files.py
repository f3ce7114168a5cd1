"""Simulated logger files of each test on each instrument, with only what the bench knows."""

import json
from functools import cache

import pytest
from lab_generator import simulate

import respirokit as rk
from respirokit.report.figures import gallery
from respirokit.respirometry.instruments import INSTRUMENTS
from respirokit.respirometry.lab_tests import TESTS

MODELS = {
    "acetate_aerated": {"single-monod", "pulse-growth"},
    "acetate_few_rates": {"single-monod", "pulse-growth"},
    "acetate_timer": {"single-monod", "pulse-growth"},
    "acetate_closed": {"single-monod", "pulse-growth"},
    "acetate_cumulative": {"single-monod", "pulse-growth"},
    "storage_aerated": {"storage"},
    "ammonium_nitrite": {"two-step-nitrification"},
    "ammonium_on_off": {"nitrification", "two-step-nitrification"},
    "wastewater_aerated": {"first-order-hydrolysis"},
    "saturating_rates": {"saturating-hydrolysis"},
    "nitrifying_rates": {"first-order-hydrolysis-nitrifying"},
    "activity_addition": {"constant-rate"},
    "activity_endogenous": {"constant-rate"},
    "growth_rates": {"batch-growth"},
    "decay_rates": {"endogenous-decay"},
    "bod_first_order": {"first-order"},
    "bod_lag": {"first-order-lag"},
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    @cache
    def analysed(kind):
        run, path = simulate(kind, 0), tmp_path_factory.mktemp("lab") / "record.csv"
        run.write(path)
        return run, path, rk.analyse(path, **run.keywords, recommend=False)

    return analysed


@pytest.mark.parametrize("kind", MODELS)
def test_a_raw_file_is_recognised_answered_drawn_and_stored(lab, kind, tmp_path):
    run, _, analysis = lab(kind)
    (entry,) = analysis.respirograms
    assert (entry.instrument, entry.test) == (run.instrument, run.test)
    assert MODELS[kind] & {entry.selected, *entry.verdict.rivals}
    for name, (low, high) in run.right.items():
        found, truth = entry.answers[name], run.truth[name]
        # One answer in twenty misses its tolerance by chance, and then only narrowly.
        assert low < found.value < high or abs(found.value - truth) < min(3 * found.stderr, high - low), name
    assert not [text for text in analysis.warnings if "Implausible" in text]
    assert "--test and --instrument" in entry.remarks[0]
    assert next(gallery(analysis))[1].axes

    (tmp_path / "result.json").write_text(analysis.to_json(stored=True), encoding="utf-8")
    (loaded,) = rk.load(tmp_path).respirograms
    assert loaded.answers == entry.answers
    assert loaded.fit.fitted == pytest.approx(entry.fit.fitted, rel=1e-4, abs=1e-6)


def test_the_files_above_cover_every_instrument_and_test():
    runs = [simulate(kind, 0) for kind in MODELS]
    assert {run.instrument for run in runs} == INSTRUMENTS.keys()
    assert {run.test for run in runs} == TESTS.keys()


def test_the_command_line_gives_the_same_answers_in_the_fields_units(lab, cli):
    run, path, analysis = lab("saturating_rates")
    (shown,) = cli("analyse", path, *run.options, "--json").json["respirograms"]
    assert shown["answers"] == json.loads(analysis.to_json())["respirograms"][0]["answers"]
    units = {name: shown["answers"][name]["unit"] for name in ("S_S", "k_h", "OUR_max")}
    assert units == {"S_S": "mg COD/L", "k_h": "1/d", "OUR_max": "mg O2/(L h)"}
    assert any("Y_H" in text for text in shown["answers"]["S_S"]["rests_on"])


def test_amounts_are_per_litre_of_sample_only_where_its_share_is_given(lab):
    run, path, analysis = lab("saturating_rates")
    known = {"known": run.given["known"], "test": "wastewater", "models": ["saturating-hydrolysis"]}
    vessel = rk.analyse(path, **known)
    in_sample = analysis.respirograms[0].answers["X_S"].value * run.given["sample_share"]
    assert vessel.respirograms[0].answers["X_S"].value == pytest.approx(in_sample, rel=0.1)
    assert any("--sample-share" in text for text in vessel.warnings)


def test_a_copy_of_a_library_model_under_another_name_gives_the_same_answers(lab):
    run, path, analysis = lab("saturating_rates")
    content = rk.load_model("saturating-hydrolysis").to_dict()
    mine = rk.Model(content | {"name": "mine"})
    (entry,) = rk.analyse(path, **run.keywords, models=["first-order-hydrolysis", mine]).respirograms
    assert (entry.selected, entry.test) == ("mine", "wastewater")
    for name, answer in analysis.respirograms[0].answers.items():
        assert entry.answers[name].value == pytest.approx(answer.value, rel=0.02)


def test_a_users_model_joins_the_tests_own_and_brings_its_answer(lab):
    run, path, _ = lab("decay_rates")
    mine = rk.Model(
        {
            "name": "straight",
            "time_unit": "d",
            "states": {"R": {"initial": "R0", "unit": "mg O2/L/d"}},
            "parameters": {
                "R0": {"value": 100, "min": 0, "unit": "mg O2/L/d"},
                "half": {"value": 3, "min": 0, "unit": "d"},
            },
            "derivatives": {"R": "-log(2) / half * R"},
            "outputs": {"OUR": "R"},
            "candidate": {
                "tests": ["decay"],
                "answers": {"half_life": {"expression": "half", "unit": "h"}},
                "start": {"R0": "peak", "half": "span / 2"},
            },
        }
    )
    (both,) = rk.analyse(path, models=["auto", mine]).respirograms
    assert {"straight", "endogenous-decay"} <= both.fits.keys()
    (alone,) = rk.analyse(path, models=[mine]).respirograms
    assert alone.test == "decay"
    assert alone.answers["half_life"].value == pytest.approx(24 * 0.693 / run.truth["b_H"], rel=0.1)


def test_what_was_recognised_can_be_overruled_but_not_with_nonsense(lab, cli):
    _, path, _ = lab("bod_first_order")
    (entry,) = rk.analyse(path, test="decay").respirograms
    assert entry.test == "decay"
    assert "asked for" in entry.remarks[0]
    assert "Did you mean 'decay'" in cli("analyse", path, "--test", "dekay").err
    assert "Change --instrument" in cli("analyse", path, "--instrument", "closed").err


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("wastewater_on_off", 8103), ("wastewater_on_off", 8104), ("acetate_cumulative", 8105)],
    ids=["a spell of air between two rows", "rest before a large sample", "a step in coarse slopes"],
)
def test_rough_slopes_give_no_second_dose_and_no_growth(kind, seed, tmp_path):
    run = simulate(kind, seed)
    run.write(tmp_path / "record.csv")
    (entry,) = rk.analyse(tmp_path / "record.csv", **run.keywords, recommend=False).respirograms
    assert entry.test == run.test
    name = next(iter(run.truth))
    assert entry.answers[name].value == pytest.approx(run.truth[name], rel=0.15)
    assert not [text for text in entry.warnings if "goes below zero" in text]


@pytest.mark.parametrize(
    ("kind", "seed", "model"),
    [("saturating_aerated", 8209, "saturating-hydrolysis"), ("ammonium_on_off", 8205, "nitrification")],
    ids=["a shoulder that is small beside the drop of DO", "a sawtooth is no set point"],
)
def test_records_that_a_rule_could_mistake(kind, seed, model, tmp_path):
    run = simulate(kind, seed)
    run.write(tmp_path / "record.csv")
    (entry,) = rk.analyse(tmp_path / "record.csv", **run.keywords, recommend=False).respirograms
    assert entry.selected == model
