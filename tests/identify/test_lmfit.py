"""Fits from lmfit Parameters against lmfit's own, and the way back."""

import lmfit
import numpy as np
import pytest

import respirokit as rk

T = np.linspace(0, 10, 40)
DECAY = rk.Model({"parameters": {"A": 5, "k": 1, "c": 1}, "outputs": {"y": "A * exp(-k * t) + c"}})
BOUNDED = DECAY.with_parameters({"k": {"min": 0.5, "max": 3}})


def curve(p, own=""):
    return p[f"A{own}"] * np.exp(-p["k"] * T) + p["c"]


def measured(amplitude=7.0, seed=0):
    return curve({"A": amplitude, "k": 0.4, "c": 2}) + 0.05 * np.random.default_rng(seed).standard_normal(
        T.size
    )


Y = measured()
RUN = rk.Experiment(T, data={"y": Y})
AMPLITUDES = {"_run_1": 7.0, "_run_2": 3.0}
RUNS = [
    rk.Experiment(T, data={"y": measured(amplitude, seed)}, name=f"run {seed}")
    for seed, amplitude in enumerate(AMPLITUDES.values(), 1)
]


def fit(*subject, start=None):
    return rk.fit(*subject, start=start, noise="white", intervals="quadratic")


def by_lmfit(parameters, runs=None):
    pairs = zip(AMPLITUDES, (run.data["y"].values for run in runs), strict=True) if runs else [("", Y)]
    data = dict(pairs)
    return lmfit.minimize(
        lambda p: np.concatenate([curve(p.valuesdict(), own) - y for own, y in data.items()]),
        parameters, xtol=1e-13, ftol=1e-13,
    )  # fmt: skip


def assert_agree(found, theirs, errors=True):
    ours = found.to_lmfit()
    assert found.ssr == pytest.approx(theirs.chisqr, rel=1e-6)
    assert ours.valuesdict() == pytest.approx(theirs.params.valuesdict(), rel=1e-4)
    for key, parameter in theirs.params.items():
        assert ours[key].vary == parameter.vary
        if errors and parameter.vary:
            assert ours[key].stderr == pytest.approx(parameter.stderr, rel=1e-2)


CASES = {
    "idle bounds": ({"k": {"value": 1, "min": 0, "max": 9}}, None),
    "held": ({"c": {"value": 1.9, "vary": False}}, None),
    "on a bound": ({"k": {"value": 1, "min": 0.5}}, "k is on its bound"),
    "tie": ({"c": {"expr": "A / 3"}}, None),
    "tie within its bounds": ({"c": {"expr": "A / 3", "min": 0, "max": 5}}, None),
    "tie on its max": ({"c": {"expr": "A / 3", "max": 1.5}}, "c is held on its bound, 1.5"),
    "tie on its min": ({"c": {"expr": "-A / 3", "min": 2.1, "max": 9}}, "c is held on its bound, 2.1"),
    "helper": ({"half": {"value": 1, "min": 0}, "k": {"expr": "log(2) / half"}}, None),
    "chain": ({"u": {"expr": "A / 4", "max": 1}, "c": {"expr": "u + A / 7"}}, "u is held on its bound"),
    "constants": ({"c": {"expr": "A / e - pi / 6"}}, None),
    "condition": ({"c": {"expr": "A / 3.4 if k <= 2 else 0"}}, None),
    "numpy": ({"c": {"expr": "minimum(fabs(A) / 3, power(A, 2))"}}, None),
}


@pytest.mark.parametrize(("changes", "warning"), CASES.values(), ids=CASES)
def test_a_fit_agrees_with_lmfit_and_comes_back_in(changes, warning):
    given = lmfit.Parameters()
    for key, keys in ({"A": {"value": 5}, "k": {"value": 1}, "c": {"value": 1}} | changes).items():
        given[key] = lmfit.Parameter(key, **{k: v for k, v in ({"value": 1} | keys).items() if k != "expr"})
    for key, keys in changes.items():
        given[key].expr = keys.get("expr")
    found = fit(DECAY, RUN, start=given)
    assert_agree(found, by_lmfit(given), errors=warning is None)
    assert any(warning in text for text in found.warnings) if warning else not found.notes
    assert_agree(found, by_lmfit(found.to_lmfit()), errors=False)
    for subject in ((DECAY, RUN), (found.problem,)):
        assert fit(*subject, start=found.to_lmfit()).values == pytest.approx(found.values, rel=1e-6)


def test_a_tie_has_the_standard_error_that_lmfit_gives_it():
    ours = fit(DECAY.tying({"c": "A^2 / 24"}), RUN).to_lmfit()
    assert ours["c"].stderr == pytest.approx(by_lmfit(ours).params["c"].stderr, rel=1e-3)


def test_infinite_bounds_leave_those_of_the_model():
    found = fit(BOUNDED, RUN, start=lmfit.create_params(k={"value": 1, "max": 2}))
    assert (found.problem.unknowns["k"].min, found.problem.unknowns["k"].max) == (0.5, 2)
    assert_agree(found, by_lmfit(lmfit.create_params(A=5, k={"value": 1, "min": 0.5}, c=1)), errors=False)


@pytest.mark.parametrize(
    ("keys", "k", "warning"),
    [
        ({"value": 0.1}, 0.5, "began on the bound"),
        ({"value": 0.1, "vary": False}, 0.1, "set aside"),
        ({"value": 0.1, "max": 0.45}, 0.4, "set aside"),
        ({"expr": "0.4"}, 0.4, "comes to 0.4, outside the model's bounds"),
        ({"value": 0.1, "min": 0}, 0.4, None),
    ],
)
def test_a_start_outside_the_bounds_of_the_model_still_runs(keys, k, warning):
    found = fit(BOUNDED, RUN, start=lmfit.create_params(k=keys))
    assert found.to_lmfit()["k"].value == pytest.approx(k, rel=0.02)
    assert [warning in text for text in found.notes] == [True] * bool(warning)


def test_a_parameter_without_a_value_starts_from_that_of_the_model():
    given = lmfit.Parameters()
    given.add("k")
    assert fit(DECAY, RUN, start=given).values == pytest.approx(fit(DECAY, RUN).values)


@pytest.mark.parametrize("name", ["lambda", "yield", "in", "None", "eval", "e", "exp", "max", "µ", "k²"])
def test_any_name_goes_out_and_comes_back(name):
    outputs = {"y": f"A * exp(-{name} * t) + c + 0 * lambda_"}
    parameters = {"A": 5, name: 1, "c": 1, "lambda_": {"value": 3, "fixed": True}}
    model = rk.Model({"parameters": parameters, "outputs": outputs})
    tied = model.tying({"c": f"max(exp({name}), 0.1) + 0.5"})
    for subject in (model, tied):
        found = fit(subject, RUN)
        returned = found.to_lmfit().copy()
        assert returned["lambda_"].value == 3
        assert [p.value for p in returned.values() if p.vary] == list(found.values.values())
        assert fit(subject, RUN, start=returned).values == pytest.approx(found.values, rel=1e-6)
        if subject is tied and "c" in returned:
            assert returned["c"].value == pytest.approx(np.exp(found.values[name]) + 0.5)
    # The first two hide a function of the tie from lmfit, and Python reads the third as another letter.
    assert ("c" in returned) == (name not in ("exp", "max", "µ"))


def test_a_tie_through_a_rate_law_stays_with_the_model():
    found = fit(DECAY.tying({"c": "3 * monod(A, 3)"}), RUN)
    returned = found.to_lmfit()
    returned.add("extra", 1)
    assert list(returned) == ["A", "k", "extra"]
    assert fit(found.problem, start=found.to_lmfit()).values == pytest.approx(found.values, rel=1e-6)


@pytest.mark.parametrize("second", [{}, {"value": 2.9, "vary": False}, {"expr": "A_run_1"}])
def test_values_by_experiment_agree_with_lmfit_and_come_back_in(second):
    problem = rk.Problem(DECAY, RUNS, per_experiment=["A"])
    given = fit(problem).to_lmfit()
    given["A_run_2"].set(**second)
    theirs = by_lmfit(given, RUNS)
    for subject in ((problem,), (DECAY, RUNS)):
        found = fit(*subject, start=given)
        if "expr" in second:
            assert (found.ssr, found.values["A"]) == pytest.approx(
                (theirs.chisqr, theirs.params["A_run_2"].value)
            )
        else:
            assert_agree(found, theirs)
        assert fit(found.problem, start=found.to_lmfit()).values == pytest.approx(found.values, rel=1e-6)


def test_each_experiment_starts_from_its_own_value():
    model = rk.Model({"parameters": {"w": 1}, "outputs": {"y": "sin(w * t)"}})
    runs = [rk.Experiment(T, data={"y": np.sin(w * T) + 0.01 * (Y - Y.mean())}) for w in (3, 5)]
    found = rk.fit(model, runs, start=lmfit.create_params(w_1=3.05, w_2=4.95), starts=1, noise="white")
    assert found.values == pytest.approx({"w[1]": 3, "w[2]": 5}, rel=1e-2)


def test_a_tie_to_a_value_by_experiment_comes_back_in():
    found = fit(rk.Problem(DECAY.tying({"c": "1.5 + A / 14"}), RUNS, per_experiment=["A"]))
    returned = found.to_lmfit()
    assert returned["c_run_2"].value == pytest.approx(1.5 + found.values["A[run 2]"] / 14)
    for subject in ((found.problem,), (DECAY, RUNS)):
        assert fit(*subject, start=returned).values == pytest.approx(found.values, rel=1e-6)


def test_a_value_held_in_one_experiment_holds_in_its_validation_too():
    problem = rk.Problem(DECAY, RUNS, per_experiment=["A"]).split(2)
    held = {"A_run_2": {"value": 3, "vary": False}, "k": {"value": 0.4, "vary": False}}
    assert fit(problem, start=lmfit.create_params(**held)).validation["y"] < 0.1


def test_a_helper_may_be_named_like_a_value_by_experiment():
    given = lmfit.create_params(A=5, k=1, c_1=1, c={"expr": "2 * c_1"})
    assert_agree(fit(DECAY, RUN, start=given), by_lmfit(given))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"A_run_1": 5, "A_run_2": {"value": 2, "max": 2.5}}, "same min and max"),
        ({"A_run_1": 5, "A_run_2": {"expr": "A_run_1 / 2"}}, "ties single experiments"),
        ({"A_run_1": 5, "A_run_2": 2, "c": {"expr": "A_run_1 / 2"}}, "ties single experiments"),
        ({"kk": 1}, "Did you mean 'k'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keys, message):
    with pytest.raises(rk.InputError, match=message):
        fit(DECAY, RUNS, start=lmfit.create_params(**keys))


def test_a_misspelt_tie_is_reported():
    found = fit(DECAY, RUN, start=lmfit.create_params(A=5, cc={"expr": "A / 3"}))
    assert any("cc has no effect" in text and "Did you mean 'c'" in text for text in found.warnings)
