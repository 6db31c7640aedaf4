"""Each picture shows the numbers that the estimator's own methods give."""

import subprocess
import sys

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skhsmm import (
    ApproxHSMM,
    CircadianFeatures,
    DwellSelector,
    EMApproxHSMM,
    SqrtScaler,
    estimate_frequency,
    plotting,
)
from skhsmm.datasets import make_actigraphy

PLAIN = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}

# The fits are small, so their advice is beside the point here.
pytestmark = [
    pytest.mark.whole,
    pytest.mark.filterwarnings(
        "ignore::skhsmm.exceptions.SelectionWarning",
        "ignore::sklearn.exceptions.ConvergenceWarning",
    ),
]


@pytest.fixture(autouse=True)
def _render_and_close():
    """Many faults of a figure only show when it is drawn."""
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def recording():
    """Dated rows, with missing values and a stretch of absent rows."""
    X = make_actigraphy(n_days=2, missing=0.02)[["activity"]]
    return X.drop(X.index[300:330])


@pytest.fixture(scope="module")
def pipeline(recording):
    hsmm = ApproxHSMM(**PLAIN, inference="importance", n_draws=125, n_init=3, random_state=0)
    selector = DwellSelector(hsmm, {"dwell": ["geometric", "negative_binomial"]})
    return make_pipeline(SqrtScaler(), selector).fit(recording)


@pytest.fixture(scope="module")
def truth():
    return EMApproxHSMM.from_params(
        emission_params={"mean": [[0, 15], [4, 12], [8, 10]], "sd": np.ones((3, 2))},
        dwell="geometric",
        dwell_params={"mean": [20, 8, 4]},
    )


@pytest.fixture(scope="module")
def cohort(truth):
    """Two subjects with two columns each, and an EM fit to them."""
    index = pd.MultiIndex.from_product([["ann", "bo"], range(100, 300)], names=["subject", "t"])
    X = pd.DataFrame(truth.sample(400, random_state=0)[0], index, ["move", "pulse"])
    return X, EMApproxHSMM(**PLAIN, n_init=2, random_state=0).fit(X)


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label)


def band(ax, label):
    """The lowest and the highest value of a filled band at each x."""
    paths = next(one for one in ax.collections if one.get_label() == label).get_paths()
    points = pd.DataFrame(np.vstack([path.vertices for path in paths]), columns=["x", "y"])
    return points.groupby("x")["y"].agg(["min", "max"])


def test_states_are_coloured_by_the_viterbi_path_in_the_units_of_x(pipeline, recording):
    names, path = ["rest", "some", "much"], pipeline.predict(recording)
    ax = plotting.plot_states(pipeline, recording, state_names=names)
    for state, name in enumerate(names):
        own = recording[path == state]
        assert_array_equal(line(ax, name).get_xdata(), mdates.date2num(own.index))
        assert_allclose(line(ax, name).get_ydata(), own["activity"])
    assert ax.get_ylabel() == "activity"


def test_nothing_is_drawn_across_absent_rows(pipeline, recording):
    ax = plotting.plot_states(pipeline, recording)
    assert np.isnan(ax.lines[0].get_ydata()[300])
    assert [len(layer.get_paths()) for layer in ax.collections] == [2, 2, 2]


@pytest.mark.parametrize("n_days", [30, 400])
def test_market_holidays_leave_no_stripes(truth, n_days):
    days = pd.bdate_range("2024-12-16", periods=n_days).drop(
        ["2024-12-25", "2024-12-26", "2025-01-01"]
    )
    ax = plotting.plot_states(truth, pd.DataFrame(truth.sample(len(days), random_state=0)[0], days))
    assert [len(layer.get_paths()) for layer in ax.collections] == [1, 1, 1]


def test_every_column_is_shown_or_named(cohort):
    X, model = cohort
    panels = plotting.plot_states(model, X).figure.axes
    assert [ax.get_ylabel() for ax in panels] == ["move", "pulse"]
    assert_array_equal(panels[1].lines[0].get_ydata(), X.loc["ann", "pulse"])
    assert not any(ax.texts for ax in panels)
    (note,) = plotting.plot_states(model, X, ax=plt.figure().subplots()).texts
    assert note.get_text().startswith("Not shown: pulse.")


def test_users_words_are_drawn_as_they_are_written(cohort):
    # Matplotlib cannot typeset the first of these, and would leave the second out of a legend.
    names, X = ["$5_$10", "_idle", "$a$"], cohort[0].rename(index={"ann": "$_$"})
    X = X.set_axis(["$_x_$", "pulse"], axis=1)
    model = clone(cohort[1]).fit(X)
    legend = plotting.plot_states(model, X, state_names=names).get_legend()
    assert [text.get_text().strip("\u200b") for text in legend.get_texts()] == names
    plotting.plot_dwells(model, state_names=names, label="$_$")
    plotting.plot_transitions(model, state_names=names)
    plotting.plot_forecast(model, 10, state_names=names)
    for number in plt.get_fignums():
        texts = [t for t in plt.figure(number).findobj(Text) if "$" in t.get_text()]
        assert texts
        assert not any(text.get_parse_math() for text in texts)


def test_visits_of_very_different_lengths_get_logarithmic_axes(truth):
    lengths = np.tile([1, 1, 2, 3, 9, 40, 400], 2)
    path = np.concatenate([[1] * 5 + [0] * length for length in lengths] + [[1] * 5])
    wide, narrow, _ = plotting.plot_dwells(truth, truth.means_[path])
    assert (wide.get_xscale(), wide.get_yscale(), narrow.get_xscale()) == ("log", "log", "linear")
    shares = np.array([bar.get_width() * bar.get_height() for bar in wide.patches])
    assert shares[0] == pytest.approx(2 / 7)  # The visits of one step have a bar of their own.
    assert shares.sum() == pytest.approx(1)


def test_zoned_times_are_labelled_by_the_local_clock(truth):
    index = pd.date_range("2025-03-03 09:00", periods=6, freq="h", tz="Asia/Tokyo")
    ax = plotting.plot_states(truth, pd.DataFrame(truth.sample(6, random_state=0)[0], index))
    labels = dict(zip(ax.get_xticks(), ax.get_xticklabels(), strict=True))
    assert labels[ax.lines[0].get_xdata()[1]].get_text() == "10:00"


def test_elapsed_time_is_in_hours(truth):
    index = pd.timedelta_range(0, periods=5, freq="30min")
    ax = plotting.plot_states(truth, pd.DataFrame(truth.sample(5, random_state=0)[0], index))
    assert ax.lines[0].get_xdata().tolist() == [0, 0.5, 1, 1.5, 2]
    assert ax.get_xlabel() == "hours"


def test_a_subject_and_a_column_can_be_chosen(cohort):
    X, model = cohort
    ax = plotting.plot_states(model, X, subject="bo", column="pulse")
    assert_array_equal(ax.lines[0].get_xydata(), X.loc["bo", "pulse"].reset_index())
    assert (ax.get_title("left"), ax.get_ylabel()) == ("subject bo", "pulse")
    assert plotting.plot_states(model, X).get_title("left") == "subject ann"


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_groups_may_take_their_rows_in_turn(truth, container):
    values, groups = truth.sample(60, random_state=0)[0], np.tile([7, 9], 30)
    ax = plotting.plot_states(truth, container(values), groups=groups, subject=9)
    path = truth.predict(values[1::2])
    assert_array_equal(ax.lines[0].get_ydata(), values[1::2, 0])
    assert_array_equal(line(ax, "state 0").get_xdata(), np.flatnonzero(path == 0))


def test_predictive_band_holds_its_share_of_data_from_the_model(truth):
    X = truth.sample(1000, random_state=0)[0]
    ax = plotting.plot_predictive(truth, X, column=1, n_draws=100, random_state=0)
    points = line(ax, "observed").get_xydata()
    assert_array_equal(points[:, 1], X[:, 1])
    for level, filled in zip((0.9, 0.5), ax.collections, strict=True):
        share = filled.get_paths()[0].contains_points(points).mean()
        # Three binomial errors, and the 2% that the quantiles of 100 replicates fall short.
        assert share == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 1000) + 0.02)


def test_residual_panels_show_the_finite_residuals(pipeline, recording):
    residuals = pipeline[-1].pseudo_residuals(np.sqrt(recording)).ravel()
    in_time, histogram, quantiles = plotting.plot_residuals(pipeline, recording)
    assert_array_equal(np.delete(in_time.lines[0].get_ydata(), 300), residuals)
    assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(residuals[~np.isnan(residuals)]))
    assert sum(bar.get_width() * bar.get_height() for bar in histogram.patches) == pytest.approx(1)


def test_dwell_laws_of_two_models_share_their_panels(cohort, truth):
    X, model = cohort
    axes = plotting.plot_dwells(model, X, label="fit")
    assert_array_equal(plotting.plot_dwells(truth, label="truth", ax=axes), axes)
    for ax, mean in zip(axes, truth.dwell_means_, strict=True):
        dwell, pmf = line(ax, "truth").get_data()
        assert_allclose(pmf, (1 - 1 / mean) ** (dwell - 1) / mean, rtol=1e-9)  # rounding
        assert pmf.sum() > 0.99
        assert line(ax, "truth").get_color() != line(ax, "fit").get_color()
        assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_transitions_show_what_each_kind_of_model_knows(pipeline, cohort, truth):
    bayes = pipeline[-1].best_estimator_
    for model, n_intervals, n_histograms in ((bayes, 6, 6), (cohort[1], 6, 0), (truth, 0, 0)):
        ax = plotting.plot_transitions(model)
        points = [one.get_xdata()[0] for one in ax.lines]
        assert_array_equal(points, model.transitions_[~np.eye(3, dtype=bool)])
        assert (len(ax.collections), len(ax.patches)) == (n_intervals, n_histograms)


def test_forecast_fan_follows_the_history(pipeline, recording):
    history = recording.iloc[:200]
    expected = pipeline[-1].forecast("2h", np.sqrt(history), level=0.5)
    ax = plotting.plot_forecast(pipeline, "2h", history, original_scale=False)
    assert_array_equal(line(ax, "mean").get_xdata(), mdates.date2num(expected.index))
    assert_array_equal(line(ax, "mean").get_ydata(), expected["mean"])
    assert_array_equal(band(ax, "50%"), expected[["lower", "upper"]])
    assert ax.lines[0].get_xdata()[-1] == mdates.date2num(history.index[-1])


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("with_history", [False, True])
def test_forecast_of_one_subject(cohort, horizon, with_history):
    X, model = cohort
    ax = plotting.plot_forecast(model, horizon, X if with_history else None, subject="bo", column=1)
    expected = model.forecast(horizon).loc["bo", "mean_pulse"].reset_index()
    # Alone and in a batch with the others, its sums are taken in another order.
    assert_allclose(line(ax, "mean").get_xydata(), expected, rtol=1e-14)
    assert ax.get_title("left") == "subject bo"


def test_covariates_are_not_taken_for_observations(recording):
    waves = CircadianFeatures(period="24h").fit_transform(np.sqrt(recording))
    X = waves[["cos_1", "sin_1", "activity"]]
    model = EMApproxHSMM(**PLAIN, covariates=["cos_1", "sin_1"], n_init=1, random_state=0)
    past, future = X.iloc[:280], X.iloc[280:290]
    ax = plotting.plot_forecast(model.fit(past), 10, past, covariates=future)
    assert_array_equal(line(ax, "mean").get_ydata(), model.forecast(10, covariates=future)["mean"])
    assert_array_equal(ax.lines[0].get_ydata(), past["activity"].iloc[-50:])


def test_comparison_puts_the_best_first(pipeline):
    table = pipeline[-1].results_.sort_values("rank")
    ax = plotting.plot_comparison(pipeline)
    assert_array_equal(ax.collections[-1].get_offsets()[:, 0], table["log_evidence"])
    assert not ax.xaxis_inverted()
    assert ax.get_yticklabels()[0].get_text() == f"dwell={pipeline[-1].best_params_['dwell']}"


@pytest.mark.parametrize(("criterion", "word"), [("bic", "BIC"), ("cv", "cross-validated")])
def test_comparison_marks_unconverged_candidates(cohort, criterion, word):
    X, model = cohort
    selector = DwellSelector(model, {"max_iter": [1, 1000]}, criterion=criterion, refit=False)
    ax = plotting.plot_comparison(selector.fit(X))
    marked = {
        tick.get_text(): "not converged" in note.get_text()
        for tick, note in zip(ax.get_yticklabels(), ax.texts, strict=True)
    }
    assert marked == {"max_iter=1": True, "max_iter=1000": False}
    assert ax.get_xlabel().startswith(word)
    assert ax.xaxis_inverted() == (criterion == "bic")


def test_comparison_shows_what_each_further_state_gains(cohort):
    selector = DwellSelector(cohort[1], {"n_states": [3, 1, 2]}, refit=False).fit(cohort[0])
    ax = plotting.plot_comparison(selector)
    one, two, three = selector.results_.sort_values("n_states")["persistence"]
    totals, gains = ([bar.get_width() for bar in bars] for bars in ax.containers)
    assert_allclose(totals, [one, two, three])
    assert_allclose(gains, [0, two - one, three - two])
    assert [label.get_text()[-1] for label in ax.get_yticklabels()] == ["1", "2", "3"]
    assert ax.texts[2].get_text() == f"+{three / two - 1:.0%}, chosen"


def test_frequency_trace_from_the_sampler_or_a_pipeline(recording):
    posterior = estimate_frequency(recording, n_draws=200, random_state=0)
    trace, mean = plotting.plot_frequency(posterior).lines
    assert_array_equal(trace.get_ydata(), posterior.draws)
    assert mean.get_ydata()[0] == posterior.frequency
    steps = make_pipeline(SqrtScaler(), CircadianFeatures(random_state=0)).fit(recording)
    trace = plotting.plot_frequency(steps).lines[0]
    assert_array_equal(trace.get_ydata(), steps[-1].frequency_draws_)


def test_given_axes_are_used_and_no_setting_changes(cohort):
    (X, model), before = cohort, dict(plt.rcParams)
    axes = plt.figure().subplots(7)
    assert plotting.plot_states(model, X, ax=axes[0]) is axes[0]
    assert plotting.plot_predictive(model, X, n_draws=5, ax=axes[1]) is axes[1]
    assert plotting.plot_forecast(model, 5, ax=axes[2]) is axes[2]
    assert plotting.plot_transitions(model, ax=axes[3]) is axes[3]
    assert_array_equal(plotting.plot_residuals(model, X, ax=list(axes[4:])), axes[4:])
    assert all(ax.has_data() for ax in axes)
    assert len(plt.get_fignums()) == 1
    assert dict(plt.rcParams) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m, X: plotting.plot_states(m, X, subject="cy"), "subject='cy'.*ann"),
        (lambda m, X: plotting.plot_states(m, X, column=2), "column must be.*pulse"),
        (lambda m, X: plotting.plot_states(m, X[["move"]]), "X has 1 columns"),
        (lambda m, X: plotting.plot_states(m, X, state_names=["a"]), "must hold 3 names"),
        (lambda m, X: plotting.plot_residuals(m, X * [np.nan, 1]), "'move' is all NaN"),
        (lambda m, X: plotting.plot_dwells(m, ax=[None]), "ax must hold 3 axes"),
        (lambda m, X: plotting.plot_dwells(SqrtScaler().fit(X.abs())), "must be a fitted HSMM"),
        (lambda m, X: plotting.plot_comparison(m), "must be a DwellSelector"),
        (lambda m, X: plotting.plot_frequency(m), "no draws of a frequency"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(cohort, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(cohort[1], cohort[0])
    assert not plt.get_fignums()


def test_an_unfitted_estimator_is_refused(recording):
    with pytest.raises(NotFittedError):
        plotting.plot_states(ApproxHSMM(), recording)
    with pytest.raises(NotFittedError):
        plotting.plot_comparison(DwellSelector(ApproxHSMM()))


def test_one_state_has_neither_dwells_nor_transitions():
    model = EMApproxHSMM.from_params(emission_params={"mean": [0], "sd": [1]}, dwell_params={})
    for draw in (plotting.plot_dwells, plotting.plot_transitions):
        with pytest.raises(ValueError, match="one state"):
            draw(model)


def test_without_matplotlib_the_import_works_and_drawing_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import numpy, skhsmm.plotting\n"
        "draws = numpy.ones(3)\n"
        "skhsmm.plotting.plot_frequency(skhsmm.FrequencyPosterior(draws, draws, draws, 1, True))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr.strip().endswith("install the extra, skhsmm[plot].")
