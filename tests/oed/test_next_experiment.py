"""The recommendation after a fit or an analysis. The records are simulated, except that of Cierkens."""

import shlex

import numpy as np
import pytest
from closed_forms import ar1, monod_our

import respirokit as rk
from respirokit.datasets import cierkens, simulated
from respirokit.errors import InputError
from respirokit.respirometry.design.next_experiment import design_after, next_experiment

QUICK = {"effort": 0.1}


@pytest.fixture(scope="module")
def pulse():
    return rk.analyse(simulated().record, models=["first-order", "single-monod"], dose=50).respirograms[0]


def test_the_weakest_parameter_is_tightened_within_the_bench_s_limits(pulse):
    found = next_experiment(pulse, volume=2, stock=20_000, pipette=0.1, gap=3, doses=3, duration=30, **QUICK)
    shown = found.to_dict()
    volumes = np.array([dose["stock_mL"] for dose in shown["doses"]])
    assert 1 < volumes.size <= 3
    assert volumes.sum() <= 5 + 1e-9
    assert volumes * 10 == pytest.approx(np.round(volumes * 10))
    assert np.diff([dose.time for dose in found.doses]).min() >= 3 - 1e-9
    assert found.sampling_times[-1] == pytest.approx(30)
    assert shown["relative_sd_with_earlier"]["K"] < shown["relative_sd"]["K"]
    assert shown["relative_sd"]["K"] < 0.85 * shown["relative_sd_now"]["K"]


def test_the_protocol_s_last_step_analyses_the_record_to_the_promised_precision(pulse, cli):
    found = next_experiment(pulse, doses=3, **QUICK)
    times = found.sampling_times
    our = rk.simulate(pulse.fit.model, found.experiment).outputs["OUR"]
    our += 0.012 * np.random.default_rng(0).standard_normal(times.size)
    np.savetxt(
        "new.csv", np.c_[times, our], delimiter=",", header="time (min),OUR_ex (mg/L/min)", comments=""
    )
    words = shlex.split(found.protocol[-1].partition("respirokit ")[2].replace("FILE", "new.csv"))
    (result,) = cli(*words, "--json").json["respirograms"]
    assert list(result["fits"]) == ["first-order", "single-monod"]
    K = result["fits"]["single-monod"]["parameters"]["K"]
    assert K["stderr"] / K["value"] == pytest.approx(found.relative_sd["K"], rel=0.25)


def test_the_last_step_keeps_what_the_analysis_was_told_also_after_saving(cli):
    model = rk.load_model("single-monod").to_dict() | {"name": "mine"}
    rk.write_model(rk.Model(model), "my model.toml")
    told = {"biomass": "1.5 g/L", "known": {"tau": "30 s"}, "noise": "white", "drift": False}
    rk.analyse(simulated().record, models=["my model.toml"], dose=50, recommend=False, **told).save("saved")
    last = next_experiment(rk.load("saved").respirograms[0], doses=2, **QUICK).protocol[-1]
    wanted = [
        "--models",
        "my model.toml",
        "--biomass",
        "1500",
        "--fix",
        "tau=30 s",
        "--noise",
        "white",
        "--no-drift",
    ]
    assert shlex.split(last)[-len(wanted) :] == wanted


@pytest.mark.parametrize(
    ("options", "name"),
    [({"lowest_do": 3}, "--lowest-do"), ({"volume": 2}, "--volume"), ({"gap": 2, "doses": 1}, "--gap")],
)
def test_a_limit_without_effect_is_named(pulse, options, name):
    warnings = next_experiment(pulse, **options, **QUICK).warnings
    assert [text.split()[0] for text in warnings if "was not used" in text] == [name]


@pytest.mark.parametrize(
    ("lines", "models"),
    [
        ("", ["single-monod"]),
        ('model = "first-order"', ["first-order"]),
        ('criterion = "T"', ["single-monod", "first-order"]),
    ],
)
def test_a_design_file_builds_on_an_analysis(pulse, tmp_path, lines, models):
    file = tmp_path / "next.toml"
    file.write_text(
        lines + '\nduration = 30\nsampling = { interval = 0.2 }\ndoses = [{ state = "sample", amount = 1 }]'
    )
    shown = design_after(pulse, file).to_dict()
    assert shown["models"] == models
    assert shown["relative_sd"]["BOD"] < shown["relative_sd_now"]["BOD"]


def test_where_one_pulse_is_best_it_says_so():
    (pulse,) = rk.analyse(simulated("first-order").record, models=["first-order"]).respirograms
    found = next_experiment(pulse, **QUICK)
    assert [dose.amount for dose in found.doses] == [1]
    assert "no allowed design does much better" in found.summary()[0]


def test_an_ambiguous_verdict_gets_a_design_that_discriminates():
    times = np.linspace(0, 80, 161)
    our = rk.simulate("modified-asm1", times).outputs["OUR"] + 0.02 * ar1(161, 0.7, np.random.default_rng(0))
    record = rk.Record(times, our, "min", "mg/L/min", kind="our-ex")
    (pulse,) = rk.analyse(record, models=["modified-asm1", "double-monod"], lag=False).respirograms
    assert pulse.verdict.rivals
    found = next_experiment(pulse, doses=2, effort=0.05)
    assert found.criterion == "T"
    assert sum(dose.amount for dose in found.doses) <= 1 + 1e-9
    assert found.gain["T"] > 2


def test_rivals_that_no_dosing_tells_apart_leave_a_design_for_a_parameter():
    twin = rk.Model(rk.load_model("single-monod").to_dict() | {"name": "twin"})
    (both,) = rk.analyse(simulated().record, models=["single-monod", twin], lag=False).respirograms
    found = next_experiment(both, doses=2, **QUICK)
    assert "No way of dosing this sample tells" in found.warnings[0]
    assert found.criterion == "Ds+D"


def test_a_model_that_does_not_fit_gives_a_design_with_a_warning():
    (poor,) = rk.analyse(simulated().record, models=["first-order"], lag=False).respirograms
    assert poor.selected is None
    assert "does not fit the data" in next_experiment(poor, doses=2, **QUICK).warnings[0]


def test_a_user_s_model_with_idle_parameters_is_designed_with_one_held():
    model = rk.Model({
        "time_unit": "min", "states": {"S": "S0"}, "derivatives": {"S": "-mu * X * monod(S, K)"},
        "parameters": {"mu": 0.3, "X": 2, "K": 0.5, "S0": 10}, "outputs": {"OUR": "mu * X * monod(S, K)"},
    })  # fmt: skip
    (pulse,) = rk.analyse(simulated().record, models=[model], lag=False).respirograms
    found = next_experiment(pulse, doses=2, **QUICK)
    assert "identifies mu, X. The design takes X as known" in found.warnings[0]
    assert np.isfinite(list(found.relative_sd.values())).all()


def test_a_fit_of_a_library_model_is_dosed_and_can_be_robust():
    times = np.linspace(0, 30, 61)
    our = monod_our(times, 0.6, 0.5, 10) + 0.02 * np.random.default_rng(1).standard_normal(61)
    fit = rk.fit("single-monod", rk.Experiment(times, data={"OUR": our}), noise="white")
    found = next_experiment(fit, doses=2, robust="worst", effort=0.05)
    now = found.to_dict()["relative_sd_now"]
    assert now == pytest.approx({name: e.stderr / e.value for name, e in fit.parameters.items()}, rel=0.02)
    assert len(found.doses) == 2
    assert found.gain["Ds"] > 1.1


def test_a_logged_batch_of_a_user_s_model_gets_its_substrate_in_parts(batch):
    times = np.linspace(0, 25, 61)
    our = monod_our(times, 2, 1, 23) + 0.05 * np.random.default_rng(1).standard_normal(61)
    fit = rk.fit(batch["model"], rk.Experiment(times, data={"OUR": our}), noise="white")
    found = next_experiment(fit, doses=3, **QUICK)
    shown = found.to_dict()
    assert "taken to be the initial S," in found.warnings[0]
    assert shown["plain"]["relative_sd_alone"] == pytest.approx(shown["relative_sd_now"])
    assert found.gain["Ds"] > 1.3


def test_a_fit_to_steady_states_is_refused():
    content = {"states": {"S": 1}, "parameters": {"k": 1}, "inputs": {"D": 1}, "outputs": {"y": "S"}}
    model = rk.Model(content | {"derivatives": {"S": "D - k * S"}})
    fit = rk.fit_steady(model, {"D": [1, 2, 3], "y": [0.51, 0.98, 1.5]}, starts=1)
    for attempt in (next_experiment, lambda fit: rk.design(model=fit, duration=1, sampling={"count": 1})):
        with pytest.raises(InputError, match="no time course"):
            attempt(fit)


def test_a_regression_gets_sampling_times(formula):
    times = np.linspace(1, 10, 4)
    data = rk.Experiment(times, data={"y": times / (1 + times) + [0.01, -0.01, 0.005, 0]})
    found = next_experiment(rk.fit(formula("V * t / (K + t)", V=1, K=1), data, noise="white"), **QUICK)
    assert found.sampling_times.size == 4
    assert found.sampling_times[[0, -1]] == pytest.approx([1, 10], rel=0.01)
    assert found.gain["Ds"] > 1.1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"total": 0}, "--total must be a positive number"),
        ({"gap": -1}, "--gap must be zero or"),
        ({"doses": 2.5}, "--doses must be a whole number"),
        ({"duration": 0.1}, "holds hardly any samples"),
        ({"target": "k"}, "Did you mean 'K'"),
        ({"stock": 100}, "need the reactor's volume"),
    ],
)
def test_bad_limits_are_named(pulse, keys, message):
    with pytest.raises(InputError, match=message):
        next_experiment(pulse, **keys)


def test_after_cierkens_the_variance_of_k_is_at_least_halved(data_folder):
    (pulse,) = rk.analyse(cierkens().record, models=["single-monod"]).respirograms
    shown = next_experiment(pulse).to_dict()
    assert sum(dose["amount"] for dose in shown["doses"]) <= 1 + 1e-9
    assert shown["sampling_times"][-1] <= pulse.time[-1] - pulse.origin + 1e-9
    assert (shown["plain"]["relative_sd"]["K"] / shown["relative_sd"]["K"]) ** 2 >= 2
    with pytest.raises(InputError, match=r"no allowed design meets the limit on DO above 9"):
        next_experiment(pulse, lowest_do=9, **QUICK)
