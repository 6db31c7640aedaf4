"""Every example runs at its smallest setting, in this process so that compilation is shared."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import oracles

EXAMPLES = Path(__file__).parents[1] / "examples"

# Runs this short are rightly warned about. Where convergence matters, a test asserts it.
pytestmark = [
    pytest.mark.whole,
    pytest.mark.filterwarnings(
        "ignore::skhsmm.exceptions.SelectionWarning",
        "ignore::sklearn.exceptions.ConvergenceWarning",
    ),
]


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Run a script in an empty folder, with its neighbours importable, and return its names."""
    monkeypatch.chdir(tmp_path)

    def load(name, *argv):
        monkeypatch.syspath_prepend((EXAMPLES / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, argv)])
        return runpy.run_path(str(EXAMPLES / name))

    yield load
    plt.close("all")


@pytest.fixture
def run(load):
    """What a script's `main` returns for these options."""
    return lambda name, options, *paths: load(name, *paths, *options.split())["main"]()


def about(scores, n_rows):
    """Equal to any mean of so many consecutive scores that is within three Monte Carlo errors."""
    mean, error = oracles.mean_and_error(scores, n_rows)
    return pytest.approx(mean, abs=3 * error)


def test_quickstart_finds_the_states_of_the_simulated_recording(load, capsys):
    names, printed = load("quickstart.py", "--draws", 60), capsys.readouterr().out
    # Neighbouring active states overlap, so a few rows at their borders cannot be told apart.
    assert (names["states"] == names["recording"]["state"]).mean() > 0.95
    for words in ("simulated", f"Back end: {names['best'].backend_}", "log_evidence", "rest:"):
        assert words in printed
    # The negative binomial and the gamma law are much alike, and the other two are ruled out.
    assert names["selector"].bayes_factors_[:2].max() < 0.01
    assert plt.imread("quickstart.png").std() > 0


def test_quickstart_takes_the_recording_with_its_missing_values(load, data_dir, capsys):
    names = load("quickstart.py", data_dir / "S16.csv", "--draws", 60, "--out", "s16.png")
    assert "1150 rows, 3 missing" in capsys.readouterr().out
    geometric, poisson, negative_binomial, _ = names["selector"].results_["log_evidence"]
    assert min(geometric, negative_binomial) - poisson > 50
    # The paper's levels, under its own prior. No state may close in on the recording's zeros.
    assert_allclose(names["best"].means_[:, 0], [0.93, 3.18, 5.39], atol=0.1)
    assert [path.name for path in Path().iterdir()] == ["s16.png"]


def test_case_study_gives_back_the_printed_evidence(run, data_dir, capsys):
    options = (
        "--variants gaussian harmonic --dwells geometric --starts uniform --inference importance"
    )
    table = run("case_study.py", f"{options} --n-init 3", data_dir / "S16.csv")
    # The printed figures carry Monte Carlo error of their own, as do ours.
    assert_allclose(table["paper_convention"], [-1635.33, -1629.40], rtol=0, atol=0.2)
    frequency = float(capsys.readouterr().out.split()[1])
    assert frequency == pytest.approx(0.003453, abs=1e-5)  # half a posterior sd
    assert len(list(Path().glob("case_study_*.png"))) == 6


def test_cross_validation_scores_every_fold_and_ranks_by_the_same_scores(run):
    scores, selector = run("cross_validation.py", "--folds 2 --draws 8 --horizon 2h")
    assert scores.shape == (2, 4)
    assert (scores["rolling log score"] > scores["log score"]).all()
    blind, rolling = oracles.state_chances(), oracles.state_chances(24, ages=True)
    assert scores["log score"].mean() == about(oracles.log_scores(blind), 2 * 288)
    assert scores["rolling log score"].mean() == about(oracles.log_scores(rolling), 2 * 288)
    assert scores["90% coverage"].mean() == about(oracles.is_covered(blind, 0.9), 2 * 288)
    assert_allclose(selector.results_["fold_scores"][2], scores["rolling log score"], rtol=1e-9)


def test_dwell_families_forecasts_simulated_nights_better_with_the_clock(run):
    options = "--families geometric --inference importance --draws 8 --n-init 3 --folds 2"
    table = run("dwell_families.py", options).loc["geometric"]
    assert table.loc["clock", "gain"] > table.loc["constant", "gain"] == 0
    constant, clock = (
        oracles.log_scores(oracles.state_chances(24, clock=c)) for c in (False, True)
    )
    assert table.loc["constant", "cv_score"] == about(constant, 2 * 288)
    assert table.loc["clock", "gain"] == about(clock - constant, 2 * 288)
    assert np.isfinite(table[["log_evidence", "error", "cv_score", "gain_error"]]).all(axis=None)


@pytest.fixture
def show(load, monkeypatch):
    """Run a script that ends in a picture, and return its names."""
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().canvas.draw()))
    yield load
    assert shown


def test_the_remaining_life_of_machines_covers_at_its_stated_rate(show):
    names = show("machine_wear.py")
    # Intervals of whole days hold more than 90%, and each law says how much.
    laws = zip(names["cdfs"], names["lower"], names["upper"], strict=True)
    stated = np.mean([cdf[high] - np.append(0, cdf)[low] for cdf, low, high in laws])
    error = np.sqrt(stated * (1 - stated) / len(names["left"]))
    assert 0.9 < stated < 0.93
    assert names["covered"].mean() == pytest.approx(stated, abs=3 * error)
    assert np.corrcoef(names["median"], names["left"])[0, 1] > 0.7


def test_rest_and_activity_finds_every_night(show):
    names = show("rest_and_activity.py")
    assert len(names["nights"]) == 7
    assert names["period"] == pytest.approx(24, abs=0.25)  # three posterior sds


def test_the_appliances_door_light_ends_visits_only_under_the_gaussian(show):
    names = show("appliance.py")
    assert_allclose(names["automatic"].dwell_means_, [40, 20], rtol=0.15)
    assert names["gaussian"].dwell_means_[0] < 25


def test_market_regimes_have_heavy_tails(show):
    names = show("market_regimes.py")
    assert names["model"].emission == "student_t"
    assert_allclose(names["model"].params_["emission_scale"][:, 0], [0.6, 1.8], rtol=0.15)  # 3 se


def test_the_animal_is_seen_to_travel(show):
    names = show("animal_track.py")
    assert (names["states"] == names["travelling"]).mean() > 0.95


def test_labels_and_dwells_beat_a_classifier_of_rows(show):
    accuracy = show("training_on_labels.py")["accuracy"]
    assert accuracy["HSMM"] > accuracy["row by row"] + 0.1


def test_durations_steady_a_forest(show):
    accuracy = show("steady_classifier.py")["accuracy"]
    assert accuracy["forest"] + 0.1 < accuracy["from the past"] < accuracy["from all rows"]


def test_the_regimes_of_a_vibration_are_recognised_in_a_new_recording(show):
    assert show("waveform_regimes.py")["accuracy"] > 0.97


@pytest.mark.parametrize("are_elk", [True, False])
def test_animals_far_from_water_stay_in_camp(show, data_dir, monkeypatch, are_elk):
    monkeypatch.setenv("SKHSMM_DATA", str((data_dir / "elk.csv").parent) if are_elk else ".")
    model = show("distance_to_water.py")["model"]
    in_camp = model.effect("stationary", "dist_water", values=[0, 2400]).xs(0, level="state")
    assert in_camp["estimate"].iloc[1] > in_camp["upper"].iloc[0]
    assert (model.dwell_means_ < 30).all()  # unpenalised columns take the elk's to billions


def test_the_cohort_shows_that_patients_rest_longer(show):
    names = show("cohort.py")
    assert 1 < names["lower"] < 1.25 < names["upper"]


def test_tomorrow_is_forecast_best_with_the_clock(show):
    names = show("tomorrow.py")
    assert (names["crps"].idxmin(axis=1) == "2 states and the clock").all()
    assert names["crps"].min(axis=None) == about(oracles.crps_by_the_clock("20min"), 3 * 72)
    counts = oracles.long_recording("20min")["activity"].to_numpy()
    assert names["tomorrow"]["mean"].mean() == about(
        counts, 12 * 72
    )  # as the training days know it
    assert np.median(names["hours"]) == pytest.approx(7.5, abs=1)


def test_seasonal_lags_beat_recent_ones_and_last_weeks_value(show):
    crps = show("seasonal.py")["crps"]
    assert crps["a day and whole weeks"] < 0.8 * crps["last week's value"]
    assert crps["a day and whole weeks"] < 0.8 * crps["the last two hours"]


def test_a_shortest_visit_cures_too_many_segments(show):
    plain, learnt, given = show("too_many_segments.py")["counts"].values()
    assert plain > learnt >= given == 6
    assert plain > 2 * given


def test_the_studies_simulator_has_the_dwells_it_is_given(load):
    truth = load("studies/simulation.py")["Truth"]([0, 9], [1, 1], [3, 6], 1 - np.eye(2), [1, 4])
    states = truth.simulate(50_000, np.random.default_rng(0))[1]
    ends = np.flatnonzero(np.diff(states))
    for state, (mean, variance) in enumerate([(4, 12), (7, 15)]):
        dwells = np.diff(ends)[states[ends[1:]] == state]
        assert dwells.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(dwells)))
        assert dwells.var() == pytest.approx(variance, rel=0.17)  # 4 errors at a kurtosis of 9


def test_recovery_study_finds_the_emission_means(run):
    table = run("studies/recovery.py", "--repeats 2 --draws 60")
    # A state has some 20 rows or more and an sd of at most 2, so this is over two errors.
    assert (table["error"].filter(like="emission_mean", axis=0) < 1).all(axis=None)
    assert table["error"].columns.tolist() == ["Bayes", "EM"]


def test_smooths_study_recovers_the_effects(run):
    table = run("studies/smooths.py", "--repeats 3").loc["em"]
    # Twice the errors that 250 switches and 3,000 rows leave, with about 6, 5 and 13 parameters.
    assert (table["error", "mean"].to_numpy() < [0.31, 0.08, 0.1]).all()
    assert table["covered", "mean"].mean() == pytest.approx(0.9, abs=0.1)  # four errors


def test_forecast_study_adds_up_scores_over_the_horizon(run, load):
    table = run("studies/forecasts.py", "--repeats 2 --draws 60")
    each_step = table["Bayes"] / table.index
    # Knowing the state would cost 1.4 to 2.1 a step, and a flat law over 0 to 35 costs 3.6.
    assert each_step.between(1.4, 3.6).all()
    # Once the last state is forgotten, the best forecast is the long-run mixture of their laws.
    truth = load("studies/illustration.py")["TRUTH"]
    values, states = truth.simulate(100_000, np.random.default_rng(0))
    costs = -np.log(stats.norm.pdf(values, truth.means, truth.sds) @ np.bincount(states) / 100_000)
    best, error = oracles.mean_and_error(costs, 2 * 400)
    # Each parameter that is learnt from n data adds chi² / 2n: there are six from 200 rows, and two
    # shares of time from some 8 visits.
    sizes = np.array([200] * 6 + [8] * 2)
    error = np.sqrt(error**2 + np.sum(2 / (2 * sizes) ** 2) / 2)
    far = (table["Bayes"][500] - table["Bayes"][100]) / 400
    assert far == pytest.approx(best + np.sum(1 / (2 * sizes)), abs=3 * error)
    assert table.index.tolist() == [100, 300, 500]


def test_nested_study_runs_in_both_directions(run):
    table = run("studies/nested.py", "--repeats 1 --hmm-lengths 1000 --hsmm-lengths 1000")
    # The HSMM has two more parameters, so BIC charges it log(T) - 2 more than AIC does.
    extra = table["lead", "BIC"] - table["lead", "AIC"]
    assert_allclose(extra, np.array([1, -1]) * (np.log(1000) - 2), rtol=1e-9)
    assert table.loc["HMM", ("right", "evidence")].item() == 1


def test_threshold_study_shows_the_bias_of_a_low_threshold(run):
    results = run("studies/thresholds.py", "--length 250 --n-init 3")
    # So short a series does not tell all five states apart, so none is looked up by its number.
    longest = results.set_index(["data", "thresholds"])["longest_dwell"]["one long dwell"]
    assert longest["exact"] == pytest.approx(26, abs=6)  # three errors of a mean of six visits
    assert longest["auto"] == pytest.approx(longest["exact"], rel=0.01)  # a small approximation
    assert longest["all 10"] < 26 - 6


def test_intervals_cover_the_truth_as_often_as_they_should(load):
    results = load("studies/calibration.py")["calibrate"](12, length=200, n_draws=150)
    error = np.sqrt(0.9 * 0.1 / len(results))
    assert results["covered"].mean() == pytest.approx(0.9, abs=3 * error)
    # The prior alone would cover as well, so the intervals must also be narrower than its own.
    widths = results["width"].groupby("parameter").median()
    assert widths.filter(like="emission_mean").max() < 0.25
    assert widths.filter(like="emission_sd").max() < 0.5
    assert widths.median() < 1


def test_calibration_study_reports_its_error(run, capsys):
    assert len(run("studies/calibration.py", "--repeats 1 --length 100 --draws 20")) == 15
    assert "binomial_error" in capsys.readouterr().out


def test_cohort_study_scores_every_population_parameter(run):
    results = run("studies/cohorts.py", "--repeats 1 --subjects 8 --length 60 --draws 60")
    assert len(results) == 14
    assert results["covered"].mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 14))
