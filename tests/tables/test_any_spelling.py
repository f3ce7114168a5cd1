"""The same measurements in random units, spellings and layouts give the same answers from every command."""

import numpy as np
import pytest
import respirograms as made
import spellings as spelt
from observer_cases import AM2_TRUTH, am2_steady_states, chemostat, record

import respirokit as rk

SEEDS = range(12)
HOURS = np.linspace(0, 30, 121)
DILUTION = 0.03 + 0.01 * np.sin(HOURS / 3)


@pytest.fixture
def rng(request):
    return np.random.default_rng([request.node.callspec.params["seed"], len(request.node.originalname)])


@pytest.fixture(scope="module")
def plant():
    """A chemostat in hours, whose outputs declare no unit, and its noise-free record."""
    content = chemostat().to_dict() | {"time_unit": "h"}
    content["parameters"]["mu_max"] |= {"value": 0.1, "unit": "1/h"}
    content["inputs"] = {"D": {"value": 0.03, "unit": "1/h"}, "S_in": {"value": 200, "unit": "mg/L"}}
    model = rk.Model(content)
    return model, record(model, HOURS, D=DILUTION)


@pytest.fixture
def table(plant, rng, tmp_path):
    """Writes the model's file, and these columns of its record. X is sampled off line."""
    model, truth = plant
    rk.write_model(model, tmp_path / "plant.toml")
    columns = {
        "S": (truth["S"], spelt.CONCENTRATIONS),
        "X": (np.where(np.arange(HOURS.size) % 10, np.nan, truth["X"]), spelt.CONCENTRATIONS),
        "D": (DILUTION, spelt.PER_HOUR),
    }

    def write(*names):
        chosen = {"time": (HOURS, spelt.TIMES)} | {name: columns[name] for name in names}
        return spelt.write(tmp_path / "data.csv", chosen, rng)[0]

    return write


def hours(found):
    return {"s": 1 / 3600, "min": 1 / 60, "h": 1, "d": 24}[found["time_unit"]]


@pytest.mark.parametrize("seed", SEEDS)
def test_fit(cli, table, seed):
    arguments = ["--only", "mu_max,K_S", "--noise", "white", "--starts", 1, "--intervals", "quadratic"]
    found = cli("fit", "plant.toml", table("S", "X", "D"), *arguments, "--set", "K_S=25", "--json").json
    assert found["parameters"]["K_S"]["value"] == pytest.approx(40, rel=1e-3)
    assert found["parameters"]["mu_max"]["value"] / hours(found) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_simulate(cli, plant, table, seed):
    found = cli("simulate", "plant.toml", "--inputs", table("D"), "--json").json
    assert found["states"]["X"][-1] == pytest.approx(plant[1]["X"][-1], rel=1e-5)
    assert not found["warnings"]


@pytest.mark.parametrize("seed", SEEDS)
def test_observe(cli, plant, table, seed):
    found = cli("observe", "plant.toml", table("S", "D"), "--json").json
    assert found["estimates"]["X"][-1] == pytest.approx(plant[1]["X"][-1], rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_schemes(cli, table, seed):
    data = table("S", "X", "D")
    (scheme,) = (
        cli("schemes", "plant.toml", "--data", data, "--set", "Y=0.3", "--json").json["schemes"].values()
    )
    assert scheme["yields"]["Y"]["value"] == pytest.approx(0.5, rel=5e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_am2(cli, rng, tmp_path, seed):
    grams = {unit: x / 1e3 for unit, x in spelt.CONCENTRATIONS.items()}
    units = dict.fromkeys(("S1_in", "S1", "VSS"), grams)
    units |= dict.fromkeys(("S2_in", "S2", "C_in", "C", "Z"), spelt.MOLAR)
    units |= dict.fromkeys(("q_M", "q_C"), spelt.MOLAR_PER_DAY)
    units |= {
        "D": {unit: 24 * x for unit, x in spelt.PER_HOUR.items()},
        "P_C": {"atm": 1, "kPa": 1 / 101.325},
    }
    columns = {
        name: (x, units.get(name)) for name, x in am2_steady_states().items() if name in {*units, "pH"}
    }
    found = cli("am2", spelt.write(tmp_path / "steady.csv", columns, rng)[0], "--json").json
    assert {name: one["value"] for name, one in found["parameters"].items()} == pytest.approx(
        AM2_TRUTH, rel=1e-3
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_analyse(cli, rng, tmp_path, seed):
    minutes = np.arange(0, 45, 0.25)
    rate = 60 * (0.1 + made.dosed(made.single_monod, minutes, 4)) + np.random.default_rng(1).normal(
        0, 0.5, 180
    )
    columns = {"time": (minutes / 60, spelt.TIMES), "OUR": (rate * rng.choice([1, -1]), spelt.UPTAKES)}
    path = spelt.write(tmp_path / "rate.csv", columns, rng)[0]
    (found,) = cli("analyse", path, "--models", "single-monod", "--json").json["respirograms"]
    answers = {name: found["answers"][name]["value"] for name in ("BOD", "OUR_max", "OUR_end")}
    assert answers == pytest.approx({"BOD": 11, "OUR_max": 36, "OUR_end": 6}, rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_our(cli, rng, tmp_path, seed):
    minutes = np.arange(0, 60, 0.1)
    oxygen = made.dissolved_oxygen(lambda t: made.dosed(made.single_monod, t, 4), minutes)
    oxygen += np.random.default_rng(1).normal(0, 0.005, minutes.size)
    columns = {"time": (minutes / 60, spelt.TIMES), "DO": (oxygen, spelt.CONCENTRATIONS)}
    found = cli("our", spelt.write(tmp_path / "do.csv", columns, rng)[0], "--json").json
    plain = rk.online_our(rk.Record(minutes, oxygen, "min", "mg/L"))
    assert found["estimates"]["consumed"][-1] == pytest.approx(plain["consumed"][-1], rel=1e-5)
