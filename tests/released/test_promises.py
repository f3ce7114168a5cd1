"""Programs written against a release keep working, and what it stored opens whole.

Each folder here holds what that release wrote for simulated records (scripts/save_release.py).
"""

import csv
import importlib
import inspect
import json
import shutil
from pathlib import Path

import pytest
import typer

import respirokit as rk
from respirokit.cli import build_app

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def content(path):
    return json.loads(path.read_text(encoding="utf-8"))


def assert_holds_all_of(new, old, place=""):
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{place}/{key} is gone"
            assert_holds_all_of(new[key], value, f"{place}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for i, value in enumerate(old):
            assert_holds_all_of(new[i], value, f"{place}/{i}")
    elif "/correlation/" in place and isinstance(old, float):
        assert new == pytest.approx(old, abs=0.01), place  # Not read back, but computed again.
    else:
        assert new == (pytest.approx(old, rel=1e-3, abs=1e-6) if isinstance(old, float) else old), place


def test_public_names_keep_their_arguments_and_members(release):
    for name, old in content(release / "interface.json")["names"].items():
        found = getattr(rk, name)
        assert [member for member in old["members"] if not hasattr(found, member)] == [], name
        if old["arguments"]:
            new = [[a.name, a.kind.name] for a in inspect.signature(found).parameters.values()]
            by_position = [argument for argument in old["arguments"] if argument[1].startswith("POSITIONAL")]
            assert new[: len(by_position)] == by_position, name
            assert [argument for argument in old["arguments"] if argument not in new] == [], name


def test_commands_keep_their_flags(release):
    commands = typer.main.get_command(build_app()).commands
    for name, flags in content(release / "interface.json")["flags"].items():
        now = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(flags) <= now, name


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("analysis", "analyse"),
        ("candidates", "BOOK_MODELS"),
        ("candidates", "load_candidates"),
        ("measurement", "measured_model"),
        ("next_experiment", "design_after"),
        ("pulses", "find_onsets"),
        ("respirogram", "Respirogram"),
        ("stored", "load"),
        ("trace", "prepare"),
    ],
)
def test_modules_keep_their_import_paths(release, module, name):
    assert hasattr(importlib.import_module(f"respirokit.respirometry.{module}"), name)


@pytest.mark.parametrize(
    "folder", ["analysis-rate", "analysis-do", "analysis-ammonium", "fit", "design", "next-experiment"]
)
def test_a_saved_result_opens_whole_and_can_be_saved_again(release, folder, tmp_path):
    saved, loaded = content(release / folder / "result.json"), rk.load(release / folder)
    del saved["stored"]
    assert_holds_all_of(json.loads(loaded.to_json()), saved)
    (tmp_path / "result.json").write_text(loaded.to_json(stored=True), encoding="utf-8")
    assert_holds_all_of(json.loads(rk.load(tmp_path).to_json()), saved)
    assert loaded.plot().axes


def test_a_saved_analysis_still_gives_its_next_experiment(release):
    found = rk.next_experiment(rk.load(release / "analysis-do").respirograms[0], doses=2)
    old = content(release / "next-experiment/result.json")["relative_sd"]
    assert found.relative_sd["K"] == pytest.approx(old["K"], rel=0.1)


@pytest.mark.parametrize("folder", ["analysis-rate", "analysis-do", "analysis-ammonium", "fit", "design"])
def test_the_same_command_gives_the_same_keys_units_and_values(release, folder, cli, monkeypatch):
    monkeypatch.chdir(release)
    old = content(release / folder / "result.json")
    new = cli(*content(release / "interface.json")["commands"][folder].split(), "--json").json
    assert old.keys() - {"stored"} <= new.keys()
    if folder == "design":
        assert new["relative_sd"] == pytest.approx(old["relative_sd"], rel=0.01)
        return
    if folder != "fit":
        (old,), (new,) = old["respirograms"], new["respirograms"]
        for part in (lambda r: r, lambda r: r["fits"], lambda r: r["methods"], lambda r: r["verdict"]):
            assert part(old).keys() <= part(new).keys()
        old, new = old["fits"]["single-monod"], new["fits"]["single-monod"]
    for name, estimate in old["parameters"].items():
        assert new["parameters"][name]["unit"] == estimate["unit"]
        # A term that 0.1.0 lacked, such as the probe's lag, may move an estimate within the new interval.
        reach = estimate["stderr"] + new["parameters"][name]["stderr"]
        assert new["parameters"][name]["value"] == pytest.approx(estimate["value"], abs=reach)


def test_saved_model_files_still_compete(release):
    models = [release / "model.toml", release / "candidate.toml"]
    analysis = rk.analyse(release / "records/rate.csv", dose=40, biomass=800, models=models)
    assert analysis.respirograms[0].fits["single-monod"].values["BOD"] == pytest.approx(10, rel=0.02)


def test_a_campaign_goes_on_in_its_old_folder(release, tmp_path):
    def headings(folder):
        with open(folder / "campaign/table.csv", encoding="utf-8-sig", newline="") as table:
            return set(next(csv.reader(table)))

    for name in ("records", "campaign"):
        shutil.copytree(release / name, tmp_path / name)
    models = ["first-order", "single-monod"]
    rk.campaign(tmp_path / "records", out=tmp_path / "campaign", reports=False, models=models)
    assert headings(release) <= headings(tmp_path)
