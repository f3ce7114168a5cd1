"""No option is ignored: every public function names a misspelt keyword, and what was meant."""

import inspect
from importlib import import_module

import numpy as np
import pytest
from observer_cases import am2_steady_states

import respirokit as rk
from respirokit.datasets import simulated

MODEL = "haldane-chemostat"
TIMES = np.linspace(0, 2, 30)
TABLE = {"t": TIMES, "S": 20 + np.sin(TIMES), "X": 200 + TIMES, "D": np.ones(30)}
FED = {"volume": 1, "flow": 1, "influent": {}}
# Those that pass further keywords on: a call that works, and one of those keywords.
PASSING_ON = {
    "analyse": (["do.csv"], {}, "time_unit"),
    "campaign": (["."], {}, "biomass"),
    "read_vessels": (["do.csv"], {}, "time_unit"),
    "read_inputs": ([MODEL, "table.csv"], {}, "time_unit"),
    "read_experiments": ([MODEL, "table.csv"], {}, "time_unit"),
    "fit_steady": ([MODEL, {"D": [0.5, 1.0, 1.5], "S": [3.0, 8.0, 14.0]}], {}, "starts"),
    "identify_am2": (["steady.csv"], {}, "decimal"),
    "design": ([], {"model": "single-monod", "duration": 20, "sampling": {"interval": 1}}, "criterion"),
    "observe": ([MODEL, "table.csv"], {}, "initial_sd"),
    "online_our": (["do.csv"], {}, "time_unit"),
    "validate_schemes": ([[MODEL], "table.csv"], {}, "time_unit"),
    "batch": (["single-monod"], {}, "initial"),
    "bed": (["single-monod"], {"length": 1, "area": 1, "flow": 1, "influent": {}}, "dispersion"),
    "cstr": (["single-monod"], FED, "initial"),
    "fed_batch": (["single-monod"], FED, "initial"),
    "plant": (["single-monod"], {}, "tanks"),
    "tanks_in_series": (["single-monod"], FED | {"count": 2}, "initial"),
}


def public():
    found = {name: getattr(rk, name) for name in rk.__all__ if name not in rk._PACKAGES}
    found["simulate"] = import_module("respirokit.simulate.simulator").simulate
    for package in map(rk.__getattr__, rk._PACKAGES):
        found |= {name: getattr(package, name) for name in package.__all__}
    returned = (Exception, rk.Result, rk.Answer, rk.Estimate, rk.datasets.Dataset)
    return {
        name: thing
        for name, thing in found.items()
        if thing is rk.Record or not (inspect.isclass(thing) and issubclass(thing, returned))
    }


def misspelt(name):
    return name + name[-1]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    oxygen = {"time (min)": 20 * TIMES, "DO (mg/L)": 8 - 4 * TIMES * np.exp(-3 * TIMES)}
    for name, table in {"do": oxygen, "table": TABLE, "steady": am2_steady_states()}.items():
        rows = np.column_stack(np.broadcast_arrays(*table.values()))
        np.savetxt(f"{name}.csv", rows, delimiter=",", header=",".join(table), comments="")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("name", public())
def test_a_misspelt_keyword_is_refused_with_the_nearest(name):
    function = public()[name]
    parameters = inspect.signature(function).parameters.values()
    passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters)
    assert passes_on == (name in PASSING_ON)
    own = [p.name for p in parameters if p.kind != p.VAR_KEYWORD and len(p.name) > 2][-1:]
    arguments, keywords, further = PASSING_ON.get(name, ([], {}, own[0] if own else ""))
    with pytest.raises(rk.InputError) as refused:
        function(*arguments, **keywords, **{misspelt(further or "x"): 1})
    assert misspelt(further or "x") in str(refused.value)
    assert not further or f"Did you mean {further!r}" in str(refused.value)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: rk.analyse(simulated().record, dosage=30, models=["single-monod"]), "dose"),
        (lambda: rk.identify_am2(am2_steady_states(), nois=0.1), "noise"),
        (lambda: rk.validate_schemes([MODEL], TABLE, measured="S", asume={}), "assume"),
    ],
)
def test_with_data_in_memory_the_call_still_runs_and_warns(call, meant):
    assert f"Did you mean {meant!r}" in " ".join(call().warnings)


@pytest.mark.parametrize(
    "option",
    [
        {"sample_cod": 400},
        {"nitrifying": False},
        {"volume": 2},
        {"headspace": 1},
        {"substrate_vs": 3},
        {"temperature": 20},
        {"joint": True},
        {"skip": 2},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_of_analyse_without_effect_is_named(option):
    found = rk.analyse(
        simulated().record, models=["single-monod"], test="pulse", dose=50, biomass=900, **option
    )
    unused = [text.split()[0] for text in found.warnings if "was not used" in text]
    assert unused == ["--" + next(iter(option)).replace("_", "-")]


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("words", "unused"),
    [
        (["read", "do.csv", "--overwrite"], ["--overwrite"]),
        (["read", "do.csv", "--salinity", "30"], ["--salinity"]),
        (["read", "do.csv", "--date-order", "dmy"], ["--date-order"]),
        (["read", "do.csv", "--overwrite", "--out", "here"], []),
        (["models", "single-monod", "--save", "mine.toml", "--overwrite"], []),
    ],
)
def test_on_the_command_line(cli, words, unused):
    found = cli(*words, "--json").json["warnings"]
    assert [text.split()[0] for text in found if "was not used" in text] == unused
