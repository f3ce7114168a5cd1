from dataclasses import replace

import numpy as np
import pytest
import respirograms as made
from respirograms import record

import respirokit as rk

T = np.linspace(0, 45, 300)
TRUTHS = {
    "first-order": made.first_order,
    "single-monod": made.single_monod,
    "double-monod": made.double_monod,
    "modified-asm1": made.modified_asm1,
}


def judged(found, **options):
    (pulse,) = rk.analyse(found, **options).respirograms
    return pulse


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.parametrize(("sd", "phi"), [(0.012, 0), (0.006, 0.75), (0, 0)])
def test_the_true_model_is_chosen(name, sd, phi):
    assert judged(record(T, TRUTHS[name](T), sd=sd, phi=phi)).selected == name


@pytest.mark.parametrize("curve", [made.haldane, made.growing])
@pytest.mark.parametrize(("kind", "phi"), [("our-ex", 0), ("our-ex", 0.75), ("our", 0), ("do", 0.5)])
def test_none_of_the_books_models_fits_inhibition_or_growth(curve, kind, phi):
    values = made.dissolved_oxygen(curve, T) if kind == "do" else curve(T) + 0.2 * (kind == "our")
    pulse = judged(record(T, values, kind, phi=phi), models=list(TRUTHS))
    assert (pulse.selected, pulse.verdict.evidence) == (None, "none fits")
    assert pulse.warnings[0].startswith("None fits")


@pytest.mark.parametrize("kind", ["our-ex", "our", "do"])
def test_inhibition_is_chosen_and_says_that_growth_looks_alike(kind):
    values = (
        made.dissolved_oxygen(made.haldane, T) if kind == "do" else made.haldane(T) + 0.2 * (kind == "our")
    )
    pulse = judged(record(T, values, kind))
    assert pulse.selected == "haldane"
    assert any("Growth on the dose" in remark for remark in pulse.remarks)


def test_units_and_thinning_do_not_change_the_verdict():
    found = record(T, made.double_monod(T), phi=0.6)
    reference = judged(found)
    other = judged(replace(found, time=T * 60, values=found.values * 60, time_unit="s", unit="mg/L/h"))
    thinned = judged(replace(found, time=T[::2], values=found.values[::2]))
    for pulse in (other, thinned):
        assert (pulse.selected, pulse.verdict.evidence) == ("double-monod", "strong")
    assert other.methods == reference.methods
    assert other.fit.values["BOD2"] == pytest.approx(reference.fit.values["BOD2"], rel=1e-3)


def test_fast_mode_fits_two_candidates():
    pulse = judged(record(T, made.double_monod(T)), fast=True)
    assert (len(pulse.fits), pulse.selected) == (2, "double-monod")


def test_a_users_model_file_competes(tmp_path):
    (tmp_path / "inhibited.toml").write_text(
        'time_unit = "min"\n[states]\nS = "S0"\n[parameters]\nV = { value = 1, min = 0 }\n'
        "K = { value = 1, min = 0 }\nK_I = { value = 10, min = 0 }\nS0 = { value = 10, min = 0 }\n"
        '[processes.uptake]\nrate = "V * S / (K + S + S^2 / K_I)"\nstoichiometry = { S = -1 }\n'
        '[outputs]\nOUR = "uptake"'
    )
    pulse = judged(record(T, made.haldane(T)), models=["single-monod", tmp_path / "inhibited.toml"])
    assert pulse.selected == "inhibited"
    made.assert_holds(pulse.fit, {"V": 1.5, "K": 0.5, "K_I": 4, "S0": 12})


def _polynomials(y, *formulas):
    experiment = rk.Experiment(T, data={"y": y})
    return {
        formula: rk.fit(rk.Model({"parameters": {"a": 1, "b": 1}, "outputs": {"y": formula}}), experiment)
        for formula in formulas
    }


def test_the_bic_of_white_noise_is_that_of_statsmodels():
    import statsmodels.api as sm

    y = 1 + 0.1 * T + 0.05 * np.random.default_rng(0).standard_normal(T.size)
    verdict = rk.compare(_polynomials(y, "a + b * t", "a + b * t^2"))
    for score, column in zip(verdict.scores.values(), (T, T**2), strict=True):
        assert score.bic == pytest.approx(sm.OLS(y, sm.add_constant(column)).fit().bic)
    assert (verdict.selected, verdict.evidence) == ("a + b * t", "strong")


def test_candidates_that_predict_alike_cannot_be_told_apart():
    y = 1 + 0.1 * T + 0.05 * np.random.default_rng(0).standard_normal(T.size)
    verdict = rk.compare(_polynomials(y, "a + b * t", "a + b * t^1.001"))
    assert verdict.evidence == "ambiguous"
    assert "cannot tell" in verdict.reason


def test_fits_to_different_data_are_not_compared():
    with pytest.raises(rk.InputError, match="different data"):
        rk.compare(_polynomials(T, "a + b * t") | _polynomials(2 * T, "a * t + b"))
