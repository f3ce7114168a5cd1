"""The design of a sample's share, a dose, the duration and the aeration, after simulated tests."""

import numpy as np
import pytest
import respirograms as made
from lab_generator import simulate
from scipy.integrate import solve_ivp

import respirokit as rk
from respirokit.respirometry.design.rehearsal import Choice, Limits, Rehearsal


def uptake(t, y, share):
    """Readily and slowly biodegradable COD, and the sludge as a multiple of that at the start."""
    rate = 3.0 * (1 - share) * y[0] / (1.5 + abs(y[0])) * y[2]
    return [
        0.03 * y[1] - rate,
        -0.03 * y[1],
        0.67 * rate / (2000 * (1 - share)) - 0.2 / 1440 * y[2],
    ], 0.33 * rate


def rates(time, share):
    paths = solve_ivp(
        lambda t, y: uptake(t, y, share)[0],
        (0, time[-1]),
        [30 * share, 50 * share, 1],
        t_eval=time,
        rtol=1e-8,
    ).y
    return uptake(time, paths, share)[1] + 0.8 * 0.2 / 1440 * 2000 * (1 - share) * paths[2]


@pytest.fixture(scope="module")
def sample():
    time = np.arange(0, 240, 3.0)
    record = made.record(time, rates(time, 0.5), "our", sd=0.004)
    return rk.analyse(record, sample_share=0.5, biomass=2000, lag=False, nitrifying=False, recommend=False)


def entry_of(kind, folder):
    run = simulate(kind, 0)
    run.write(folder / "record.csv")
    return rk.analyse(folder / "record.csv", **run.keywords).respirograms[0]


def test_another_share_is_predicted_with_the_sludge_diluted(sample):
    rehearsal = Rehearsal(sample.respirograms[0])
    experiment = rehearsal.run(Choice(0.5, 240, None), 2).experiment
    predicted = rk.simulate(rehearsal.model, experiment).outputs["OUR"]
    assert np.mean(np.abs(predicted / rates(experiment.times, 0.25) - 1)) < 0.02


def test_the_designed_share_halves_the_variance_in_refits(sample):
    design = rk.next_experiment(sample.respirograms[0])
    ours, usual = (outcome.relative_sd["S_S0"] for outcome in design.check(60, executor=1).outcomes.values())
    assert 2 * ours**2 < usual**2
    assert ours == pytest.approx(design.relative_sd["S_S0"], rel=0.3)
    assert f"--sample-share {design.settings['sample_share']:g}" in design.protocol[-1]


def test_a_design_that_cannot_halve_the_variance_says_so(sample):
    design = rk.next_experiment(sample.respirograms[0], share=0.1, duration=240)
    assert design.settings["sample_share"] <= 0.1
    assert design.settings["duration"] <= 240
    assert any("halves the variance of S_S" in text for text in design.warnings)


def test_the_command_line_designs_from_a_saved_analysis_and_saves_the_design(sample, cli, tmp_path):
    (tmp_path / "result.json").write_text(sample.to_json(stored=True), encoding="utf-8")
    shown = cli("design", "result.json", "--share", 0.3, "--target", "k_h", "--json", "--out", "next").json
    assert shown["settings"]["sample_share"] <= 0.3
    loaded = rk.load("next")
    assert (loaded.settings, loaded.protocol) == (shown["settings"], shown["protocol"])
    assert "from 0 to 1" in cli("design", "result.json", "--share", 30).err


def test_the_air_is_switched_at_the_limits_and_do_stays_above_the_lowest(tmp_path):
    entry = entry_of("wastewater_on_off", tmp_path)
    design = rk.next_experiment(entry, lowest_do=3)
    low, high = design.settings["air_on_below"], design.settings["air_off_above"]
    rehearsal = Rehearsal(entry)
    shown = rk.simulate(rehearsal.model, design.experiment).outputs["DO"]
    at_switches = np.interp(design.experiment.inputs["air_"].times[1:], design.sampling_times, shown)
    assert isinstance(rehearsal.aeration, Limits)
    assert at_switches == pytest.approx(np.resize([low, high], at_switches.size), abs=0.25)
    assert shown.min() > 3
    with pytest.raises(rk.InputError, match="one dose"):
        rk.next_experiment(entry, doses=3)


def test_a_closed_bottle_is_logged_only_while_it_has_oxygen():
    time = np.arange(0, 20, 0.05)
    (entry,) = rk.analyse(made.record(time, 8 - 0.25 * time, "do")).respirograms
    assert rk.next_experiment(entry).settings["duration"] == pytest.approx(24, abs=0.2)
