"""A fit in pieces agrees with one fit to all rows. All data here are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

import skhsmm
from skhsmm import EMApproxHSMM
from skhsmm.terms import Factor, Lag, Periodic

pytestmark = pytest.mark.whole

NAMED = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
MODEL = EMApproxHSMM(2, n_init=1, random_state=0, **NAMED)
TRUTH = EMApproxHSMM.from_params(
    emission_params={"mean": [0, 2.5], "sd": [1, 1.3]}, dwell_params={"mean": [12, 6]}, **NAMED
)
N_ROWS, PIECE = 5000, 250


@pytest.fixture(scope="module")
def series():
    return TRUTH.sample(N_ROWS, random_state=0)


@pytest.fixture(scope="module")
def X(series):
    return pd.DataFrame({"y": series[0][:, 0]}, pd.date_range("2024", periods=N_ROWS, freq="h"))


def pieces_of(X, size=PIECE):
    return [X[first : first + size] for first in range(0, len(X), size)]


def in_pieces(model, pieces):
    model = clone(model)
    for piece in pieces:
        model.partial_fit(piece)
    return model


def assert_agrees(found, whole):
    """What a quadratic leaves out moves estimates by a small part of their standard errors."""
    ours, theirs = found.summary(), whole.summary()
    shift = (ours["estimate"] - theirs["estimate"]).abs()
    assert (shift <= 0.2 * theirs["std_error"] + 1e-12).all()
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.15)
    # One row that was lost or counted twice would change this by about 2.
    assert_allclose(found.log_likelihood_, whole.log_likelihood_, atol=0.3)


@pytest.fixture(scope="module")
def learnt(X):
    return in_pieces(MODEL, pieces_of(X))


def test_rows_that_follow_on_continue_their_sequence(X, learnt):
    whole = clone(MODEL).fit(X)
    assert_agrees(learnt, whole)
    assert_allclose([learnt.aic(), learnt.bic()], [whole.aic(), whole.bic()], atol=0.6)
    pd.testing.assert_frame_equal(learnt.forecast(3), learnt.forecast(3, X=X))
    assert_equal(in_pieces(MODEL, pieces_of(X.to_numpy())).params_, learnt.params_)
    with pytest.raises(ValueError, match="partial_fit does not keep"):
        learnt.icl()


def test_subjects_pause_and_return_and_lists_begin_new_sequences(X):
    # The fitted start law would be far off if a returning subject began again.
    model = clone(MODEL).set_params(initial="fitted")
    parts = [one.reset_index(drop=True) for one in pieces_of(X, 100)]
    people = pd.concat(dict(enumerate(parts)), names=["subject", "time"])
    subject, time = people.index.codes
    visits = [people[(time // 25 == i) & (subject % 2 == j)] for i in range(4) for j in range(2)]
    whole = clone(model).fit(people)
    assert_agrees(in_pieces(model, visits), whole)
    assert_agrees(in_pieces(model, pieces_of(parts, 10)), whole)


def test_lags_clocks_and_gaps_carry_over(X):
    terms = {"emission_mean": [Lag(2), Periodic("24h")]}
    X = X.drop(X.index[2245:2260])
    model = in_pieces(clone(MODEL).set_params(terms=terms), pieces_of(X, 1125))
    assert_agrees(model, clone(MODEL).set_params(terms=model.terms_).fit(X))


def test_a_level_that_the_latest_pieces_lack_keeps_its_effect_and_its_error(X):
    X = X.assign(site=np.where(np.arange(N_ROWS) // 500 == 1, "away", "home"))
    model = clone(MODEL).set_params(terms={"hazard": [Factor("site")]})
    whole, found = clone(model).fit(X), in_pieces(model, pieces_of(X, 2500))
    assert_agrees(found, whole)
    assert found.n_parameters_ == whole.n_parameters_
    assert_allclose(found.dwell_means_, whole.dwell_means_, rtol=0.02)  # a third of their errors


def test_known_states_keep_their_names_under_a_start_that_later_pieces_do_not_obey(X, series):
    labels = pd.Series(np.array(["calm", "wild"])[series[1]], X.index).mask(X["y"] > 9)
    model = clone(MODEL).set_params(initial=np.eye(2)[series[1][0]])
    whole = clone(model).fit(X, known_states=labels)
    for piece in [X[:2200], X[2200:2201], *pieces_of(X[2201:], 700)]:
        model.partial_fit(piece, known_states=labels[piece.index])
    assert_agrees(model, whole)


def test_the_pieces_that_lack_a_rare_category_count_against_it():
    codes = np.random.default_rng(0).choice(2, (20_000, 1)).astype(float)
    codes[19_000] = 2
    family = skhsmm.families.CategoricalEmission(3)
    model = in_pieces(clone(MODEL).set_params(n_states=1, emission=family), pieces_of(codes, 2500))
    # A count of 1 has a standard error of 1. The last piece alone would give 8.
    assert_allclose(model.params_["emission_probabilities"][0, 0, 2] * len(codes), 1, atol=1)


def test_automatic_choices_are_made_on_the_first_piece_and_kept(X):
    model = EMApproxHSMM("auto", random_state=0).partial_fit(X[:2500])
    chosen = model.n_states_, model.emissions_, model.dwells_, model.initial_
    # With these outliers, a new fit would choose another emission.
    model.partial_fit(X[2500:] + 15.0 * (np.arange(2500) % 200 == 0)[:, None])
    assert (model.n_states_, model.emissions_, model.dwells_, model.initial_) == chosen


def test_memory_does_not_grow(X):
    model, sizes = clone(MODEL), []
    for i in range(12):
        subjects = {f"{i}-{j}": part for j, part in enumerate(pieces_of(X[:2500]))}
        sizes.append(len(pickle.dumps(model.partial_fit(pd.concat(subjects)))))
    assert sizes[-1] < 1.01 * sizes[7]


def test_a_saved_model_goes_on_learning(X, learnt, tmp_path):
    in_pieces(MODEL, pieces_of(X[:3000])).save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    for piece in pieces_of(X[3000:]):
        loaded.partial_fit(piece)
    assert_equal(loaded.params_, learnt.params_)


def test_a_piece_that_the_model_cannot_take_leaves_it_as_it_was(X):
    counts = (X[:600].abs() * 2).round()
    model = clone(MODEL).set_params(emission="poisson").partial_fit(counts[:300])
    before, later = pickle.dumps(model), counts[300:]
    for piece, message in [
        (later - 0.5, r"whole numbers.*settled by the first piece"),
        (counts[299:], "must come after"),
        (later.rename(columns={"y": "z"}), "feature names"),
        (pd.concat({"someone": later}), "There are subjects in X, but none in the earlier rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(piece)
    assert pickle.dumps(model) == before
