import pickle
import pickletools
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, f1_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import estimator_checks

from skhsmm import HSMMClassifier, forecast, plotting, remaining_times
from skhsmm.exceptions import DataWarning
from skhsmm.families import GeometricDwell, LogNormalDwell
from skhsmm.metrics import RemainingTimeScorer, neg_crps

pytestmark = pytest.mark.whole

NAMES = np.array(["wash", "rinse", "spin"], object)  # in the order of their cycle
QUICK = {"dwell": "geometric", "emission_weight": 1.0, "prior_correction": 1.0}


def cycle(seed, n_rows=1000, means=(20, 10, 15), cv=0.15, signal=1.5, step=1):
    """Simulated features and states, which follow one another in turn."""
    rng = np.random.default_rng(seed)
    states = step * np.arange(n_rows) % 3
    lengths = rng.gamma(cv**-2, np.array(means)[states] * cv**2).round().clip(1).astype(int)
    y = np.repeat(states, lengths)[:n_rows]
    return signal * np.eye(3)[y] + rng.normal(size=(n_rows, 3)), y


def table(X):
    return pd.DataFrame(X, columns=["a", "b", "c"])


def merits(y, predicted):
    return np.array([accuracy_score(y, predicted), f1_score(y, predicted, average="macro")])


@pytest.fixture(scope="module")
def model():
    X, y = cycle(0)
    return HSMMClassifier(LogisticRegression()).fit(table(X), NAMES[y])


@pytest.fixture(scope="module")
def new():
    X, y = cycle(1, 300)
    return table(X), NAMES[y]


CHECKS = estimator_checks.parametrize_with_checks(
    [HSMMClassifier(LogisticRegression(), dwell="geometric", prior_correction=1.0, cv=2)],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_subset_invariance", "check_methods_sample_order_invariance"],
        "rows are time steps",
    ),
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "check"), list(CHECKS.args[1]), **CHECKS.kwargs)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_learns_the_chain_and_beats_its_classifier(model, new):
    assert model.classes_.tolist() == ["rinse", "spin", "wash"]
    # Each mean is of 22 visits with a cv of 0.15, so 10% is three standard errors.
    assert_allclose(model.dwell_means_, [10, 15, 20], rtol=0.1)
    assert model.transitions_.argmax(axis=1).tolist() == [1, 2, 0]
    assert (model.transitions_[~np.eye(3, dtype=bool)] > 0.001).all()
    assert model.dwells_[2] == LogNormalDwell()
    assert model.score(*new) > 0.93 > 0.8 > model.estimator_.score(*new)


def test_probabilities_are_those_of_the_dense_chain_and_the_stated_scores():
    X, y = cycle(0, means=(6, 3, 4), cv=0.3)
    model = HSMMClassifier(GaussianNB(), emission_weight=0.7, prior_correction=0.4).fit(X, y)
    shares, X = np.bincount(y) / len(y), cycle(1, 40, means=(6, 3, 4))[0]
    proba = np.maximum(model.estimator_.predict_proba(X), 1e-3 * shares)
    pmf = model.dwell_pmf(300).to_numpy().T
    survival = pmf[:, ::-1].cumsum(axis=1)[:, ::-1]
    assert_allclose(survival.sum(axis=1), model.dwell_means_, rtol=1e-9)
    # A state for each class and each number of steps that are left in its visit.
    matrix = np.kron(np.eye(3), np.eye(300, k=-1))
    matrix[::300] = (model.transitions_[:, :, None] * pmf).reshape(3, -1)
    first = model._fitted.posterior.point["initial"] / model.dwell_means_
    emissions = ((proba / shares**0.4) ** 0.7).repeat(300, axis=1)
    forward, backward = [(first[:, None] * survival).ravel() * emissions[0]], [np.ones(900)]
    for t in range(1, len(X)):
        forward.append(forward[-1] @ matrix * emissions[t])
        backward.insert(0, matrix @ (emissions[-t] * backward[0]))
    for method, masses in (
        ("filter_proba", forward),
        ("predict_proba", np.multiply(forward, backward)),
    ):
        expected = np.reshape(masses, (-1, 3, 300)).sum(axis=2)
        expected /= expected.sum(axis=1, keepdims=True)
        assert_allclose(getattr(model, method)(X), expected, atol=1e-9)


def test_its_methods_agree(model, new):
    X, y = new
    predicted, visits = model.predict(X), model.segments(X)
    assert_array_equal(predicted, model.classes_[model.predict_proba(X).argmax(axis=1)])
    assert_array_equal(np.repeat(visits["state"], visits["length"]), predicted)
    online = pickle.loads(pickle.dumps(model.stream(X[:50])))
    rows = [online.update(X.iloc[t]) for t in range(50, 55)]
    assert_allclose(np.vstack(rows), model.filter_proba(X)[50:55], atol=1e-9)
    assert list(online.forecast(2)) == ["state_0", "state_1", "state_2"]
    left = model.remaining_times(X)
    assert left["mean"][54] == pytest.approx(online.remaining_time()["survival"].sum(), rel=0.01)
    assert_allclose(remaining_times(model, X), left)
    assert RemainingTimeScorer()(model, X, y) > -3  # ignoring the age would cost about 4 steps


@pytest.mark.parametrize(
    "ask",
    [
        plotting.plot_residuals,
        plotting.plot_predictive,
        lambda model, X: plotting.plot_effect(model, "dwell_mean", "b"),
        lambda model, X: plotting.plot_forecast(model, 2, X),
        lambda model, X: forecast(model, 2, X),
        neg_crps,
    ],
)
def test_what_needs_a_law_of_the_values_is_refused_by_name(model, new, ask):
    with pytest.raises(ValueError, match="HSMMClassifier models only their classes"):
        ask(model, new[0])


def test_plots(model, new):
    X, _ = new
    ax = plotting.plot_states(model, X, column="b")
    assert_array_equal(ax.lines[0].get_ydata(), X["b"])
    assert ax.get_legend_handles_labels()[1] == ["rinse", "spin", "wash"]
    assert len(plotting.plot_transitions(model).get_yticklabels()) == 6
    X, y = cycle(0)
    numbered = HSMMClassifier(GaussianNB(), **QUICK).fit(X, y + 5)
    assert len(plotting.plot_states(numbered, X).lines) == 4
    assert [ax.get_title(loc="left") for ax in plotting.plot_dwells(numbered, X)] == list("567")


def test_it_pickles_as_a_versioned_state_and_refuses_to_save(model, new, tmp_path):
    content = pickle.dumps(model)
    assert_array_equal(pickle.loads(content).predict_proba(new[0]), model.predict_proba(new[0]))
    words = {word for _, word, _ in pickletools.genops(content) if isinstance(word, str)}
    assert not [word for word in words if "skhsmm._classifier" in word]
    with pytest.raises(TypeError, match=r"HSMMClassifier.*LogisticRegression.*pickle"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_gaps_and_sequences_are_read_as_everywhere(model, new):
    X = new[0].copy()
    X[100:130] = np.nan
    kept = X.dropna()
    assert_allclose(model.predict_proba(kept), model.predict_proba(X)[kept.index], atol=1e-12)
    parts = [new[0][:7], new[0][7:8], new[0][8:]]
    apart = np.vstack([model.predict_proba(part) for part in parts])
    assert_allclose(model.predict_proba(parts), apart, atol=1e-12)
    groups = np.repeat([0, 1, 2], list(map(len, parts)))
    assert_allclose(model.predict_proba(new[0], groups=groups), apart, atol=1e-12)
    times = pd.date_range("2025", periods=300, freq="h")[kept.index]
    dated = pl.DataFrame({"t": times.to_numpy(), **{c: kept[c].to_numpy() for c in kept}})
    assert_allclose(model.predict_proba(dated), model.predict_proba(kept), atol=1e-12)


@pytest.mark.parametrize("routing", [False, True])
def test_cross_validation_never_runs_sequences_together(routing):
    X, y = cycle(0, 600, signal=0.7)
    X, groups = table(X), np.arange(600) // 50
    indexed = X.set_index([groups, np.arange(600) % 50])
    model, folds = HSMMClassifier(LogisticRegression(), **QUICK), GroupKFold(2)
    expected, scores = np.empty(600, int), []
    for train, test in folds.split(X, y, groups):
        model.fit(indexed.iloc[train], y[train])
        expected[test] = np.concatenate(
            [model.predict(indexed.loc[[g]]) for g in set(groups[test])]
        )
        scores.append(np.mean(expected[test] == y[test]))
    given = {"params": {"groups": groups}} if routing else {"groups": groups}
    grid = {
        "estimator": [DummyClassifier(), LogisticRegression()],
        "dwell": ["geometric", "lognormal"],
    }
    with sklearn.config_context(enable_metadata_routing=routing):
        plain = X.to_numpy() if routing else indexed
        assert_allclose(cross_val_score(model, plain, y, cv=folds, **given), scores)
        assert_array_equal(cross_val_predict(model, indexed, y, cv=folds, **given), expected)
        search = GridSearchCV(model, grid, cv=folds).fit(plain, y, groups=groups)
        assert isinstance(search.best_params_["estimator"], LogisticRegression)
        if routing:  # scikit-learn gives `predict` no metadata here, which must not pass unsaid
            with pytest.warns(DataWarning, match="taken as one"):
                cross_val_predict(model, plain, y, cv=folds, **given)


def test_parameters_of_fit_reach_every_copy_of_the_estimator():
    X, y = cycle(0)
    weights = np.where(y == 1, 5.0, 1.0)
    expected = LogisticRegression().fit(X, y, weights).coef_
    model = HSMMClassifier(LogisticRegression(), dwell="geometric", cv=KFold(2))
    assert_allclose(model.fit(X, y, sample_weight=weights).estimator_.coef_, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        model.estimator.set_fit_request(sample_weight="w")
        model.fit(X, y, groups=np.arange(1000) // 500, w=weights)
        assert_allclose(model.estimator_.coef_, expected)


def test_a_row_of_weight_zero_teaches_the_chain_nothing():
    X, y = cycle(0)
    counts, model = np.arange(1000) < 600, HSMMClassifier(GaussianNB(), **QUICK)
    expected = clone(model).fit(X, np.where(counts, y, np.nan))
    model.fit(X, np.where(counts, y, 0), sample_weight=1.0 * counts)
    assert model.classes_.dtype == y.dtype
    assert_allclose(model.predict_proba(X), expected.predict_proba(X))


def test_x_may_hold_whatever_the_estimator_takes():
    X, y = cycle(0)
    words = NAMES[X.argmax(axis=1)]
    mixed = table(X).assign(word=words, a=np.where(np.arange(1000) % 7, X[:, 0], np.nan))
    columns = make_column_transformer((OneHotEncoder(), ["word"]), remainder=SimpleImputer())
    for step, features in [
        (columns, mixed),
        (CountVectorizer(), words.tolist()),
        (StandardScaler(with_mean=False), sparse.coo_array(X)),
    ]:
        model = HSMMClassifier(make_pipeline(step, LogisticRegression()), dwell="geometric", cv=2)
        model.fit(features, y)
        assert model.score(features, y) > model.estimator_.score(features, y) + 0.1


@pytest.mark.parametrize(
    "labels",
    [
        lambda y, known: np.where(known, y, np.nan),
        lambda y, known: np.ma.masked_array(y, ~known),
        lambda y, known: pd.Series(y, dtype="Int64").where(known),
        lambda y, known: pd.Series(NAMES[y], dtype="category").where(known),
        lambda y, known: np.where(known, NAMES[y], None).tolist(),
    ],
)
def test_rows_may_lack_a_label(labels):
    X, y = cycle(0)
    known = np.arange(1000) % 250 < 150
    model = HSMMClassifier(GaussianNB(), **QUICK).fit(X, labels(y, known))
    assert model.estimator_.class_count_.sum() == 600
    assert len(model.classes_) == 3
    right = model.predict(X) == np.asarray(labels(y, known | True))
    assert model.score(X, labels(y, known)) == pytest.approx(right[known].mean())


@pytest.mark.parametrize("names", [[-1, 0, 1], [-1, 1, 2], ["", "-1", "nan"], ["NA", "None", "x"]])
def test_every_label_but_none_and_nan_is_a_class(names):
    X, y = cycle(0, 300)
    numbered = HSMMClassifier(GaussianNB(), **QUICK).fit(X, y)
    labels = np.array(names)[y]
    named = clone(numbered).fit(X, labels)
    assert_array_equal(named.predict(X), np.array(names)[numbered.predict(X)])
    assert named.score(X, labels) == np.mean(numbered.predict(X) == y)
    scorer = RemainingTimeScorer()
    assert scorer(named, X, labels) == pytest.approx(scorer(numbered, X, y))


def test_no_predicted_visit_is_shorter_than_min_dwell():
    def dated(X):
        return table(X).set_axis(pd.date_range("2025", periods=len(X), freq="30s"))

    (X, y), new = cycle(0), dated(cycle(1, means=(5, 5, 5), cv=0.8, signal=2.5)[0])
    free = HSMMClassifier(GaussianNB(), **QUICK).fit(dated(X), y)
    assert free.segments(new)["length"].min() == 1
    model = clone(free).set_params(min_dwell=["4min", 1, 16]).fit(dated(X), y)
    assert pickle.loads(pickle.dumps(model)).min_dwell_.tolist() == [8, 1, 16]
    shortest = model.segments(new).query("not censored").groupby("state")["length"].min()
    assert shortest.tolist() == [8, 1, 16]
    assert (model.dwell_pmf(15)["state_2"] == 0).all()
    assert model.dwell_means_[0] == pytest.approx(free.dwell_means_[0], rel=0.02)
    assert_allclose(model.stream().update(new[:40]), model.filter_proba(new[:40]), atol=1e-9)
    assert np.isfinite(model.remaining_times(new[:40])["mean"]).all()


def test_the_wait_for_a_class_goes_by_its_label_and_not_its_position():
    X, y = cycle(0, 300, signal=9)
    model = HSMMClassifier(GaussianNB(), **QUICK).fit(X, y + 1)
    assert_array_equal(model.remaining_times(X, until=1)["q0.5"] == 0, y == 0)
    assert_array_equal(model.remaining_times(X, until=[2, 3])["q0.5"] == 0, y > 0)
    with pytest.raises(ValueError, match=r"until must be among the classes \[1, 2, 3\], got 0"):
        model.remaining_times(X, until=0)


def test_a_precomputed_matrix_gives_what_its_features_give():
    (X, y), new = cycle(0, 400), cycle(1, 100)[0]
    plain = HSMMClassifier(KNeighborsClassifier(9), dwell="geometric").fit(X, y)
    model = clone(plain).set_params(estimator__metric="precomputed").fit(cdist(X, X), y)
    assert_allclose(model.predict_proba(cdist(new, X)), plain.predict_proba(new))
    with pytest.raises(ValueError, match="every row needs a label"):
        model.fit(cdist(X, X), np.where(np.arange(400) < 9, np.nan, y))


@pytest.mark.parametrize("names", [["Patient-A"], ["Patient-A", "Patient-B"]])
def test_a_stored_classifier_names_no_subject(names):
    X, y = cycle(0, 200)
    X, y = pd.concat(dict.fromkeys(names, table(X))), np.tile(y, len(names))
    model = HSMMClassifier(GaussianNB(), **QUICK).fit(X, y)
    assert b"Patient" not in pickle.dumps(model)
    assert model.segments(X)["subject"].unique().tolist() == names
    assert_allclose(model.stream().update(X[:9]), model.filter_proba(X[:9]), atol=1e-9)


def test_a_frozen_estimator_is_taken_as_it_is():
    fitted = LogisticRegression().fit(*cycle(5))
    coefficients, (X, y) = fitted.coef_.copy(), cycle(0)
    model = HSMMClassifier(FrozenEstimator(fitted)).fit(X, np.where(y == 1, np.nan, y))
    assert_array_equal(model.estimator_.coef_, coefficients)
    assert set(model.predict(X)) <= set(model.classes_) == {0, 1, 2}
    with pytest.raises(ValueError, match=r"y has 3 at row.*frozen"):
        model.fit(X, y + 1)


def test_forbidden_moves_are_never_predicted():
    X, y = cycle(0, signal=1.0)
    model = HSMMClassifier(GaussianNB(), allowed_transitions="cycle", **QUICK).fit(X, NAMES[y])
    backwards = cycle(1, means=(3, 3, 3), step=-1)[0]

    def moves(path):
        return {(a, b) for a, b in pairwise(path) if a != b}

    onward = set(zip(NAMES, np.roll(NAMES, -1), strict=True))
    assert moves(model.classes_[model.predict_proba(backwards).argmax(axis=1)]) > onward
    assert moves(model.predict(backwards)) == onward


def test_stages_whose_classes_no_other_fold_has():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [200, 150, 50])
    X, X_new = 1.5 * np.eye(3)[y] + rng.normal(size=(2, 400, 3))
    model = HSMMClassifier(GaussianNB(), allowed_transitions="left_to_right").fit(X, y)
    assert model.dwell_means_[2] == np.inf
    assert model.score(X_new, y) > 0.97
    assert model.remaining_times(X_new[-40:])["age"].iloc[-1] < 400
    # A recording of each class: no move is seen, and whole sequences are no use as folds.
    assert HSMMClassifier(GaussianNB()).fit(X, y, groups=y).score([X_new], y) > 0.95


def unordered(seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, 1200, p=[0.7, 0.25, 0.05])
    return 1.5 * np.eye(3)[y] + rng.normal(size=(1200, 3)), y


@pytest.mark.parametrize(
    ("estimator", "train", "test"),
    [
        (LogisticRegression(class_weight="balanced"), unordered(0), unordered(1)),
        (DecisionTreeClassifier(random_state=0), unordered(0), unordered(1)),
        (
            DecisionTreeClassifier(random_state=0),
            cycle(0, signal=2.5),
            cycle(1, signal=2.5, step=-1),
        ),
        (GaussianNB(), cycle(0, signal=3.5), cycle(1, means=(3, 3, 3), signal=3.5, step=-1)),
        (GaussianNB(), cycle(0, signal=2), cycle(1, means=(90, 90, 90), signal=2)),
        (GaussianNB(), cycle(0, means=(60, 1, 60), cv=0.6), cycle(1, means=(60, 1, 60), cv=0.6)),
    ],
    ids=["no order", "exact zeros", "new moves", "shorter visits", "longer visits", "rare class"],
)
def test_smoothing_does_no_real_harm(estimator, train, test):
    model, (X, y) = HSMMClassifier(estimator).fit(*train), test
    assert (merits(y, model.predict(X)) > merits(y, model.estimator_.predict(X)) - 0.02).all()


def test_folds_that_cannot_be_fitted_are_left_out():
    X, y = cycle(0)
    words = pd.DataFrame({"word": np.where(np.arange(1000) == 3, "odd", NAMES[X.argmax(axis=1)])})
    model = HSMMClassifier(make_pipeline(OneHotEncoder(), LogisticRegression()), dwell="geometric")
    with pytest.warns(DataWarning, match="failed on 1 of 5 folds.*odd"):
        assert model.fit(words, y).score(words, y) > 0.85
    with pytest.warns(DataWarning, match="No fold could be fitted"):
        assert HSMMClassifier(LogisticRegression()).fit(X[:2], [0, 1]).emission_weight_ == 64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": LinearSVC()}, "predict_proba"),
        ({"dwell": "normal"}, "dwell must be one of 'auto'"),
        ({"dwell": ["auto", GeometricDwell()]}, r"one per class \(3\)"),
        ({"emission_weight": 0}, "emission_weight must be"),
        ({"prior_correction": 2}, "prior_correction must be"),
        ({"min_dwell": [2, 3]}, r"min_dwell must be .* \(3\)"),
        ({"min_dwell": "1h"}, "X has no DatetimeIndex"),
        ({"cv": 1}, "cv must be"),
        ({"allowed_transitions": np.eye(3, k=-1)}, "forbids, at rows"),
    ],
)
def test_bad_arguments_are_named_and_leave_the_fit_alone(arguments, message):
    X, y = cycle(0)
    model = HSMMClassifier(GaussianNB(), dwell="geometric").fit(X, y)
    before = model.predict_proba(X)
    with pytest.raises((ValueError, TypeError), match=message):
        model.set_params(**arguments).fit(X[:500], y[:500])
    assert_array_equal(model.predict_proba(X), before)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda y: y[1:], "one label for each of the 1000 rows"),
        (lambda y: y * np.nan, "0 class"),
        (lambda y: y[::-1], "another order"),
        (lambda y: y.astype(object).replace(0, "a"), "mixes text and numbers"),
    ],
)
def test_bad_labels_are_named(labels, message):
    X, y = cycle(0)
    with pytest.raises(ValueError, match=message):
        HSMMClassifier(GaussianNB()).fit(table(X), labels(pd.Series(y)))


def held_out_merits(path, subject, estimator, cv):
    """Those of the estimator alone, and with durations."""
    X = pd.read_csv(path)
    y, groups = X.pop("label").to_numpy(), X.pop(subject)
    X.index = pd.MultiIndex.from_arrays([groups, X.groupby(groups).cumcount()])
    kept = {"return_estimator": True, "return_indices": True}
    found = cross_validate(HSMMClassifier(estimator), X, y, groups=groups, cv=cv, **kept)
    alone, smoothed = y.copy(), y.copy()
    for model, test in zip(found["estimator"], found["indices"]["test"], strict=True):
        alone[test] = model.estimator_.predict(X.iloc[test])
        smoothed[test] = model.predict(X.iloc[test])
    return merits(y, alone), merits(y, smoothed)


def test_heart_sounds(data_dir):
    path = data_dir / "labelled" / "hearts.csv.gz"
    alone, smoothed = held_out_merits(path, "recording", LogisticRegression(), LeaveOneGroupOut())
    assert alone[0] < 0.65
    assert smoothed[0] > 0.95


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(StandardScaler(), LogisticRegression(max_iter=300)),
        pytest.param(RandomForestClassifier(random_state=0), marks=pytest.mark.slow),
    ],
    ids=["logistic", "forest"],
)
@pytest.mark.parametrize("person", [0, 1])
def test_one_recording_with_few_visits_does_no_harm_to_another(data_dir, estimator, person):
    X = pd.read_csv(data_dir / "labelled" / "walking.csv.gz")
    y, train = X.pop("label"), X.pop("person") == person
    model, X, y = HSMMClassifier(estimator).fit(X[train], y[train]), X[~train], y[~train]
    assert (merits(y, model.predict(X)) > merits(y, model.estimator_.predict(X)) - 0.02).all()


@pytest.mark.slow
def test_postures(data_dir):
    path, forest = data_dir / "labelled" / "postures.csv.gz", RandomForestClassifier(random_state=0)
    alone, smoothed = held_out_merits(path, "trial", forest, GroupKFold(3))
    assert (smoothed - alone > [0, 0.03]).all()
