"""What differs on Windows, where the shell leaves wildcards alone and a system library may be missing."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from respirokit.cli import build_app, wildcards

ROOT = Path(__file__).parents[2]
MODEL = '[parameters]\na = 1\nb = 1\n[outputs]\ny = "a + b * t"\n'


@pytest.fixture
def tables(tmp_path):
    (tmp_path / "line.toml").write_text(MODEL)
    (tmp_path / "DO [mg]").mkdir()
    for offset, name in enumerate(["b.csv", "C.csv", "a[1].csv", "a1.csv", "DO [mg]/d.csv", "~$b.csv"]):
        rows = (f"{t},{offset + 2 * t + 0.01 * (-1) ** t}\n" for t in range(8))
        (tmp_path / name).write_text("t,y\n" + "".join(rows))


@pytest.mark.usefixtures("tables")
class TestWildcards:
    def test_files_come_in_sorted_order(self, cli):
        found = cli("fit", "li?e.toml", "*.csv", "DO [mg]/*.csv", "--per-experiment", "a", "--json").json
        offsets = [round(p["value"]) for name, p in found["parameters"].items() if name != "b"]
        assert offsets == [3, 2, 0, 1, 4]

    def test_brackets_and_products_stand_for_themselves(self, cli):
        Path("a=1b").touch()
        found = cli("fit", "line.toml", "a[1].csv", "--tie", "a=1*b", "--json").json
        assert found["ssr"] < 1e-3
        assert list(found["parameters"]) == ["b"]

    @pytest.mark.skipif(os.name == "nt", reason="Windows allows no such name")
    def test_a_file_with_a_wildcard_in_its_name(self, cli):
        Path("b.csv").rename("*.csv")
        assert cli("fit", "line.toml", "*.csv", "--json").json["n"] == 8

    def test_a_file_option(self, cli):
        by_name, by_wildcard = (
            cli("fit", "line.toml", "b.csv", *words, "--json").json["validation_rmse"]
            for words in (["--validate", "a1.csv", "--validate", "a[1].csv"], ["--validate", "a*.csv"])
        )
        assert by_wildcard == by_name

    def test_the_pattern_of_a_campaign_is_left_alone(self, cli, monkeypatch):
        calls = []
        monkeypatch.setattr("respirokit.cli.commands.analyse._campaign", lambda *given: calls.append(given))
        cli("analyse", "DO*", "--pattern", "*.csv", "--dose", "10", "20")
        [(files, keywords, *_)] = calls
        assert (files, keywords["pattern"], keywords["dose"]) == (["DO [mg]"], "*.csv", [10, 20])

    @pytest.mark.parametrize(
        ("words", "message"),
        [(["analyse", "*.xlsx"], "No file fits *.xlsx"), (["read", "*.csv"], "fits 4 files")],
    )
    def test_too_few_or_too_many(self, cli, words, message):
        outcome = cli(*words)
        assert outcome.code == 2
        assert message in outcome.err


def test_every_file_parameter_is_known_as_an_input_or_an_output():
    commands = typer.main.get_command(build_app()).commands.values()
    files = {
        parameter.name
        for command in commands
        for parameter in command.params
        if parameter.param_type_name == "argument" or parameter.metavar in ("FILE", "RESULT")
    }
    assert files - wildcards.INPUTS == {"target", "save"}


def run_with_broken_symengine(folder, message, code):
    (folder / "symengine").mkdir(exist_ok=True)
    (folder / "symengine/__init__.py").write_text(f"raise ImportError({message!r})")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)


DLL = "DLL load failed while importing symengine_wrapper: The specified module could not be found."


def test_a_missing_runtime_is_named_without_a_traceback(tmp_path):
    done = run_with_broken_symengine(tmp_path, DLL, "from respirokit.cli import main; main(['models'])")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: Windows cannot load SymEngine")
    assert "Visual C++ Redistributable" in done.stderr


@pytest.mark.parametrize(("message", "named"), [(DLL, True), ("something else", False)])
def test_python_names_it_at_every_attempt_and_for_that_cause_only(tmp_path, message, named):
    code = (
        "for line in ('import respirokit as rk; rk.Model', 'import respirokit.model.algebra'):\n"
        "    try: exec(line)\n"
        "    except ImportError as error: print('Visual C++' in str(error))"
    )
    assert run_with_broken_symengine(tmp_path, message, code).stdout.split() == [str(named)] * 2


def test_the_check_of_versions_names_real_tests_and_sees_an_untried_limit():
    script = runpy.run_path(str(ROOT / "scripts/check_platforms.py"))
    assert [
        path for path in (*script["QUICK"], *script["QUICK_OF_EXTRAS"]) if not (ROOT / path).exists()
    ] == []
    unreached = script["unreached_limits"](["SALib>=1.5", "pandas>=2.2"], ["salib==1.5.0", "pandas==2.2.2"])
    assert unreached == ["pandas>=2.2"]
