"""`WaveformFeatures` and `HSMMSegmenter`, on simulated tones and on public recordings."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from skhsmm import HSMMClassifier, HSMMSegmenter, WaveformFeatures, load, plotting
from skhsmm._data._sequences import read_frame
from skhsmm._waveforms._blocks import Blocks, Window
from skhsmm._waveforms._kernels import Kernels

pytestmark = pytest.mark.whole

PITCHES = np.array([0.3, 0.55, 0.9])  # radians a row


def tones(states, lengths=800, seed=0):
    """A simulated tone in noise, whose regimes have the same mean and the same variance."""
    y = np.repeat(states, lengths)
    noise = np.random.default_rng(seed).normal(0, 0.3, len(y))
    return pd.DataFrame({"sound": np.sin(PITCHES[y].cumsum()) + noise}), y


def dated(X):
    return X.set_axis(pd.date_range("2025", periods=len(X), freq="20ms"))


@pytest.fixture(scope="module")
def signal():
    return tones([0, 1, 2, 0, 1])


@pytest.fixture(scope="module")
def model(signal):
    return HSMMSegmenter().fit(signal[0])


CHECKS = estimator_checks.parametrize_with_checks(
    [WaveformFeatures(), HSMMSegmenter()],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_subset_invariance", "check_methods_sample_order_invariance"],
        "rows are time steps",
    ),
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "check"), list(CHECKS.args[1]), **CHECKS.kwargs)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_rates_are_the_shares_of_rows_that_match_each_pattern():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2)).astype(np.float32)
    blocks = Blocks.of(X, read_frame(X, X, None).grid(), Window(block=5, span=13))
    kernels, level, first = Kernels.draw(blocks, rng), 6, 200
    step = kernels.dilations[level]
    sums = [
        kernels.weights[level] @ X[row - 4 * step : row + 4 * step + 1 : step].T.ravel()
        for row in range(first, first + 5)
    ]
    flags = np.transpose(sums > kernels.cuts[level])
    codes = [1, 2, 4, 8] @ flags.reshape(4, -1)
    expected = np.mean(codes.reshape(-1, 5) == np.arange(16)[:, None, None], axis=2)
    found = kernels.rates(blocks, blocks.places[[first]] // 5).reshape(len(kernels.cuts), -1)
    assert_allclose(found[level], expected.ravel(), rtol=1e-6)


def test_it_finds_the_regimes_with_their_dwells_and_moves(model, signal):
    X, y = signal
    assert model.n_states_ == 3
    assert np.mean(model.predict(X) == y) > 0.98
    assert model.transitions_.argmax(axis=1).tolist() == [1, 2, 0]
    # Five visits, of which two are cut off, say little more than the order of magnitude.
    assert_allclose(model.dwell_means_, 800, rtol=0.6)


def test_its_methods_agree(model, signal):
    X, _ = signal
    states, visits, pmf = model.predict(X), model.segments(X), model.dwell_pmf(30_000)
    assert_array_equal(np.repeat(visits["state"], visits["length"]), states)
    assert visits["censored"].tolist() == [True, False, False, False, True]
    assert np.mean(model.predict_proba(X).argmax(axis=1) == states) > 0.99
    assert_allclose(pmf.sum(), 1, rtol=1e-6)
    assert_allclose(pmf.index @ pmf, model.dwell_means_, atol=0.6)  # An even block has no middle.


def test_a_new_recording_gets_the_same_states_in_any_order(model):
    X, y = tones([2, 1, 0, 2], [500, 400, 900, 300], seed=1)
    assert np.mean(model.predict(X) == y) > 0.97
    assert (model.predict(tones([1], 300, seed=2)[0]) == 1).all()


def test_many_short_visits_get_a_shorter_window_and_a_dwell_law():
    lengths = np.random.default_rng(0).gamma(20, np.tile([600, 1200], 20) / 20).astype(int)
    X, y = tones(np.tile([0, 1], 20), lengths)
    model = HSMMSegmenter().fit(X)
    assert model.window_ < 300
    assert np.mean(model.predict(X) == y) > 0.97
    assert_allclose(model.dwell_means_, [lengths[::2].mean(), lengths[1::2].mean()], rtol=0.05)
    assert model.dwell_pmf(400)["state_1"].sum() < 0.01  # A geometric law would give over 0.1.


@pytest.mark.parametrize("n_rows", [60, 300, 8000])
@pytest.mark.parametrize("kind", ["white", "red", "skewed", "tone", "pure tone"])
def test_a_signal_that_never_changes_gets_one_state(kind, n_rows):
    noise = np.random.default_rng(n_rows).normal(size=n_rows)
    x = {
        "white": noise,
        "red": lfilter([1], [1, -0.6], noise),
        "skewed": np.exp(noise),
        "tone": np.sin(np.arange(n_rows)) + 0.3 * noise,
        "pure tone": 3 + np.sin(0.2 * np.pi * np.arange(n_rows)),
    }[kind]
    assert not HSMMSegmenter().fit_predict(x[:, None]).any()


def test_noise_never_gets_a_second_state_but_a_change_of_its_spread_does():
    noise = np.random.default_rng(0).normal(size=(20, 1200, 1))
    assert [HSMMSegmenter().fit(X).n_states_ for X in noise] == [1] * 20
    y = np.arange(1200) // 600
    assert np.mean(HSMMSegmenter().fit_predict(noise[0] * (1 + y[:, None])) == y) > 0.95


def test_the_number_of_states_and_the_shortest_visit_can_be_given():
    X = dated(tones([0, 1, 0, 1, 0], [900, 250, 900, 900, 900])[0])
    free = HSMMSegmenter(2, window="1.5s").fit(X)
    assert free.window_ == pytest.approx(75, abs=free.block_size_)
    assert free.segments(X)["length"].min() < 300
    visits = HSMMSegmenter(2, window="1.5s", min_dwell="8s").fit(X).segments(X)
    assert visits.query("not censored")["duration"].min() >= pd.Timedelta("8s")


def test_units_glitches_and_idle_columns_change_nothing(signal):
    X, y = signal
    X = (1e9 + 1e-3 * X).assign(constant=1.0, empty=np.nan)
    X.iloc[100, 0] = 1e30
    assert np.mean(HSMMSegmenter().fit_predict(X) == y) > 0.98


def test_gaps_invent_no_state_and_absent_rows_are_missing_rows(signal):
    X, y = dated(signal[0]), signal[1]
    X[np.random.default_rng(0).random(len(X)) < 0.05] = np.nan
    X.iloc[1000:1400] = X.iloc[2600:2630] = np.nan
    X.iloc[[0, -1]] = 0.0
    model, kept = HSMMSegmenter().fit(X), X["sound"].notna()
    assert np.mean(model.predict(X) == y) > 0.97
    assert_allclose(model.predict_proba(X[kept]), model.predict_proba(X)[kept])
    assert model.segments(X[kept])["missing"][1] == pytest.approx(0.52, abs=0.03)
    features = model.features_.transform(X)
    assert features.index.equals(X.index)
    assert_array_equal(features.notna().all(axis=1), kept)


def test_no_window_reaches_into_another_sequence(model):
    parts = [tones([state], 400 + state, seed=state)[0] for state in (2, 0, 1)]
    apart = np.vstack([model.features_.transform(part) for part in parts])
    named = pd.concat(dict(zip("abc", parts, strict=True)))
    groups = named.index.get_level_values(0)
    for X, given in (parts, None), (named, None), (named.reset_index(drop=True), groups):
        # The rates are multiplied in float32, in batches that differ.
        assert_allclose(model.features_.transform(X, groups=given), apart, atol=1e-4)
    visits = model.segments(named)
    assert visits[["subject", "state"]].to_numpy().tolist() == [["a", 2], ["b", 0], ["c", 1]]


def test_it_learns_from_recordings_that_each_hold_one_regime():
    X, y = tones([0, 1, 0, 1, 1, 0], 600)
    assert_array_equal(HSMMSegmenter().fit_predict(X, groups=np.arange(3600) // 600), y)


def test_polars_output_carries_the_dates(signal):
    X = dated(signal[0])
    table = pl.DataFrame({"time": X.index.to_numpy(), "sound": X["sound"].to_numpy()})
    found = WaveformFeatures(n_components=2).set_output(transform="polars").fit_transform(table)
    assert found.columns == ["waveform_0", "waveform_1", "time"]
    assert_allclose(found[:, :2], WaveformFeatures(n_components=2).fit_transform(X))


def test_saved_files_and_pickles_give_the_same_answers(model, signal, tmp_path):
    X, _ = signal
    for fitted, method in (model, "predict_proba"), (model.features_, "transform"):
        fitted.save(tmp_path / "model")
        for copy in load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted)):
            assert_array_equal(getattr(copy, method)(X), getattr(fitted, method)(X))
            assert copy.window_ == model.window_


def test_plots(model, signal):
    X, _ = signal
    assert_array_equal(plotting.plot_states(model, X).lines[0].get_ydata(), X["sound"])
    assert len(plotting.plot_dwells(model, X)) == 3
    assert len(plotting.plot_transitions(model).get_yticklabels()) == 6


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        ({}, lambda X: X[:5], "too short for a window of 3 rows: it has 5"),
        ({"window": 500}, lambda X: X[:1000], "too short for a window"),
        ({}, lambda X: 0 * X, "constant"),
        ({}, lambda X: np.nan * X, "all NaN"),
        ({"window": 0}, None, "window must be"),
        ({"window": "2s"}, None, "no DatetimeIndex"),
        ({"min_dwell": -1}, None, "min_dwell must be"),
        ({"n_states": "many"}, None, "n_states must be"),
        ({"n_states": 40}, None, "too short for n_states=40"),
    ],
)
def test_bad_input_is_named_and_leaves_the_fit_alone(model, signal, arguments, change, message):
    X, copy = signal[0], pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match=message):
        copy.set_params(**arguments).fit(change(X) if change else X)
    assert_array_equal(copy.predict(X), model.predict(X))


def test_a_new_recording_must_fill_a_window(model, signal):
    with pytest.raises(ValueError, match=f"too short for a window of {model.window_} rows"):
        model.predict(signal[0][:50])


def test_the_features_help_a_linear_classifier_with_another_persons_arm(data_dir):
    X = pd.read_csv(data_dir / "labelled" / "walking.csv.gz")
    y, train = X.pop("label"), X.pop("person") == 0
    classifier = HSMMClassifier(make_pipeline(StandardScaler(), LogisticRegression(max_iter=300)))
    plain, with_features = (
        model.fit(X[train], y[train]).score(X[~train], y[~train])
        for model in (classifier, make_pipeline(WaveformFeatures(), classifier))
    )
    assert with_features > plain


@pytest.mark.slow
def test_it_does_as_well_as_the_best_published_method(data_dir):
    table = pd.read_csv(data_dir / "waveforms" / "tssb.csv.gz")
    scores = [
        adjusted_mutual_info_score(rows["label"], HSMMSegmenter().fit_predict(rows[["value"]]))
        for _, rows in table.groupby("series")
    ]
    assert np.mean(scores) > 0.76  # the published figure of CLaP


@pytest.mark.slow
def test_motion_captures(data_dir):
    tables = map(pd.read_csv, sorted((data_dir / "mocap").glob("*.csv.gz")))
    scores = [adjusted_rand_score(X.pop("label"), HSMMSegmenter().fit_predict(X)) for X in tables]
    assert np.mean(scores) > 0.81  # the published figure of AutoPlait
