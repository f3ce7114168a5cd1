import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from respirokit import Dose, Experiment, Input, Model, Simulator, load_model, simulate
from respirokit.model import reactors

T = np.linspace(0, 10, 51)
TRACER = {"states": {"C": 0}}
DECAY = {"states": {"C": 0}, "parameters": {"k": 0.4}, "derivatives": {"C": "-k * C"}}
GROWTH = {
    "time_unit": "d",
    "states": {"S": 50, "X": 100, "S_O": {"initial": 2, "unit": "mg/L"}},
    "parameters": {"mu": {"value": 3, "unit": "1/d"}, "K": 20, "Y": 0.6},
    "processes": {
        "growth": {"rate": "mu * monod(S, K) * X", "stoichiometry": {"X": 1, "S": "-1/Y", "S_O": "1 - 1/Y"}}
    },
    "composition": {"COD": {"S": 1, "X": 1, "S_O": -1}},
}


def close(found, exact, tolerance=1e-6):
    np.testing.assert_allclose(found, exact, rtol=tolerance, atol=tolerance * np.abs(exact).max())


def test_a_stirred_tank_with_first_order_decay():
    run = simulate(reactors.cstr(DECAY, volume=4, flow=2, influent={"C": 9}), T)
    close(run.outputs["C"], 5 * (1 - np.exp(-0.9 * T)))


def test_a_fed_batch_dilutes_as_it_fills():
    run = simulate(reactors.fed_batch(DECAY, volume=2, flow=0.5, influent={"C": 8}), T)
    close(run.outputs["V_tank"], 2 + 0.5 * T)
    close(run.outputs["C"], 10 * (1 - np.exp(-0.4 * T)) / (2 + 0.5 * T))


@pytest.mark.parametrize("count", [2, np.int64(7), 250])
def test_tanks_in_series_follow_the_gamma_distribution(count):
    model = reactors.tanks_in_series(TRACER, count=count, volume=6, flow=2, influent={})
    residence = stats.gamma(count, scale=3 / count)
    close(simulate(model, T, {"C_in": 1}).outputs["C_effluent"], residence.cdf(T))
    pulse = Experiment(T, doses=[Dose("C_tank_1", count)])
    close(simulate(model, pulse).outputs["C_effluent"], 3 * residence.pdf(T))


def test_backflow_matches_the_matrix_exponential():
    model = reactors.tanks_in_series(
        TRACER, count=3, volume=3, flow=1, influent={}, backflow=2, initial={"C": [1, 0, 0]}
    )
    rates = np.array([[-3, 2, 0], [3, -5, 2], [0, 3, -3]])
    close(simulate(model, T).outputs["C_effluent"], [expm(rates * t)[2, 0] for t in T])


def test_interconnected_tanks_with_a_bypass_and_a_dead_zone():
    model = reactors.plant(
        TRACER,
        influent={"flow": 1, "concentrations": {"C": 1}},
        feeds={"bypass": {"flow": 0.5, "to": "last", "concentrations": {"C": 4}}},
        tanks={
            "main": {"volume": 2, "to": "last"},
            "dead": {"volume": 1, "to": "main"},
            "last": {"volume": 3},
        },
        flows={"exchange": {"source": "main", "to": "dead", "flow": 0.2}},
    )
    rates = np.array([[-0.6, 0.1, 0, 0.5], [0.2, -0.2, 0, 0], [1 / 3, 0, -0.5, 2 / 3], [0, 0, 0, 0]])
    run = simulate(model, T)
    close(run.outputs["C_effluent"], [expm(rates * t)[2, 3] for t in T])
    close(run.outputs["Q_effluent"], 1.5)


@pytest.mark.parametrize(("shape", "exponent"), [("v-notch", 2.5), ("rectangular", 1.5), ("sutro", 1)])
def test_a_weir_sets_the_level(shape, exponent):
    weir = {"shape": shape, "coefficient": 3, "area": 2, "crest": 1, "count": 2}
    run = simulate(reactors.cstr(TRACER, volume=1, flow=2, influent={"C": 1}, weir=weir), T)

    def balances(t, y):
        out = 6 * max(y[0] / 2 - 1, 0) ** exponent
        return [2 - out, 2 - out * y[1] / y[0]]

    volume, mass = solve_ivp(balances, (0, 10), [1, 0], t_eval=T, rtol=1e-11, atol=1e-12).y
    close(run.outputs["V_tank"], volume)
    close(run.outputs["C"], mass / volume)


def test_aeration_can_be_switched_on():
    model = reactors.batch({"states": {"DO": 1}}, kLa=0, DO_sat=9)
    run = simulate(model, T, inputs={"kLa_tank": Input([0, 3], [0, 0.7], "step")})
    close(run.outputs["DO"], 9 - 8 * np.exp(-0.7 * np.maximum(T - 3, 0)))


def test_a_set_point_gives_the_oxygen_that_it_takes():
    model = reactors.cstr(GROWTH, volume=1, flow=1, influent={"S": 200}, DO=2, outputs={"OTR": "OTR_tank"})
    run = simulate(model, [0, 60])
    assert run.states["S"][-1] == pytest.approx(10)
    assert run.outputs["OTR"][-1] == pytest.approx(0.4 * 190 + 2)
    assert model.outputs["OTR"].unit == "mg/L/d"


@pytest.mark.parametrize("settler", [{}, {"volume": 0.3}])
def test_recycle_and_wastage_set_the_sludge_age(settler):
    model = reactors.plant(
        GROWTH,
        influent={"flow": 4, "concentrations": {"S": 300}},
        tanks={"basin": {"volume": 1, "DO": 2, "to": "clarifier"}},
        settlers={"clarifier": {"kind": "ideal", **settler}},
        flows={
            "back": {"source": "clarifier", "to": "basin", "flow": 3},
            "waste": {"source": "basin", "flow": 0.2},
        },
    )
    run = simulate(model, [0, 300])
    substrate = 20 * 0.2 / (3 - 0.2)
    assert run.outputs["S_effluent"][-1] == pytest.approx(substrate)
    assert run.states["X_basin"][-1] == pytest.approx(0.6 * 4 * (300 - substrate) / 0.2)
    assert run.outputs["X_effluent"][-1] == 0


LOOP = reactors.plant(
    GROWTH,
    tanks={"a": {"volume": 2, "to": "b", "initial": {"S": 300}}, "b": {"volume": 3, "series": 2}},
    flows={"loop": {"source": "b", "to": "a", "flow": 5}},
)


@given(st.floats(0.1, 50), st.floats(0.1, 10), st.floats(0.1, 10))
def test_a_closed_loop_conserves_cod(flow, first, second):
    run = Simulator(LOOP, Experiment(T, inputs={"Q_loop": flow})).run({"V_a": first, "V_b": second})
    volumes = {"a": first, "b_1": second / 2, "b_2": second / 2}
    x = run.states
    close(
        sum(v * (x[f"S_{c}"] + x[f"X_{c}"] - x[f"S_O_{c}"]) for c, v in volumes.items()),
        398 * first + 148 * second,
    )
    # Nothing aerates the loop, and its growth does not stop without oxygen.
    assert [text.partition(" from")[0] for text in run.warnings] == ["A concentration goes below zero: S_O_a"]


def test_a_plant_keeps_its_composition_and_survives_toml_and_pickling():
    assert LOOP.continuity().closed
    assert Model.from_toml(LOOP.to_toml()) == LOOP == pickle.loads(pickle.dumps(LOOP))


def test_a_plant_in_another_time_unit():
    model = reactors.cstr(GROWTH, volume=1, flow=1, influent={"S": 200}, kLa=100, DO_sat=9)
    close(simulate(model.in_time_unit("h"), 24 * T).outputs["S"], simulate(model, T).outputs["S"])


@pytest.mark.parametrize(
    "name", ["haldane-chemostat", "four-population-digester", "two-step-denitrification"]
)
def test_a_library_chemostat_is_rebuilt_from_its_reactions(name):
    """Its own dilution must go, and its gas transfer must stay."""
    own = load_model(name)
    feed = {state: 7.0 + i for i, state in enumerate(own.states) if state[0] == "S"}
    rebuilt = reactors.cstr(own, volume=1, flow=0.05, influent=feed)
    closed = {state: f"+ 0.05 * ({feed.get(state, 0)} - {state})" for state in own.states}
    content = own.with_values({"D": 0}).to_dict()
    content["derivatives"] = {
        state: content["derivatives"].get(state, "") + text for state, text in closed.items()
    }
    found, exact = simulate(rebuilt, T), simulate(Model(content), T)
    for state in own.states:
        close(found.states[state], exact.states[state], 1e-5)


def test_a_controller_and_values_for_one_tank():
    model = reactors.plant(
        DECAY,
        influent={"flow": 1, "concentrations": {"C": 6}},
        tanks={
            "hot": {"volume": 1, "values": {"k": "5 * k"}, "to": "cold"},
            "cold": {"volume": 1, "sources": {"C": "u"}},
        },
        states={"u": 0},
        derivatives={"u": "3 - C_cold"},
    )
    run = simulate(model, [0, 100])
    assert run.states["C_hot"][-1] == pytest.approx(2)
    assert run.states["u"][-1] == pytest.approx(1 + 0.4 * 3)


def test_overdrawing_a_tank_between_two_samples_is_a_warning():
    flows = {"draw": {"source": "tank", "flow": 1}}
    model = reactors.cstr(DECAY, volume=1, flow=2, influent={"C": 1}, flows=flows)
    run = simulate(model, [0, 10], inputs={"Q_in": Input([0, 4, 5, 6], [2, 2, 0.5, 2])})
    assert run.warnings == ("At t = 5: More is pumped out of tank than flows into it. Lower Q_draw.",)


def test_a_tank_that_runs_empty_is_a_warning_even_if_states_are_not_recorded():
    model = reactors.batch(DECAY, overflow=False, flows={"draw": {"source": "tank", "flow": 0.3}})
    assert "run empty" in Simulator(model, T, states=False).run().warnings[0]
