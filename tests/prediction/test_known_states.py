"""Decoding with known states, against an enumeration of every path."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skhsmm import DwellSelector, EMApproxHSMM

MEANS, DWELLS = np.array([0.0, 1.0, 2.0]), np.array([2.0, 3.0, 4.0])
MOVES = np.array([[0, 0.7, 0.3], [0, 0, 1], [0.6, 0.4, 0]])
X = np.array([0.1, -0.3, 1.2, np.nan, 0.8, 2.1, 1.7, 2.4])[:, None]
KNOWN = [None, None, 2, None, None, None, None, 0]


def poisson_model(**options):
    return EMApproxHSMM.from_params(
        emission="gaussian",
        emission_params={"mean": MEANS, "sd": np.ones(3)},
        dwell="poisson",
        dwell_params={"mean": DWELLS},
        transitions=MOVES,
        initial="entry",
        thresholds=12,
        **options,
    )


def enumerated(allowed):
    """Every path of states, with its probability given X and the (rows, K) allowed states."""
    paths = np.array(list(itertools.product(range(3), repeat=len(X))))
    paths = paths[allowed[np.arange(len(X)), paths].all(axis=1)]
    weights = np.nanprod(stats.norm.pdf(X[:, 0], MEANS[paths]), axis=1)
    for i, path in enumerate(paths):
        states, lengths = np.array([(s, len(list(run))) for s, run in itertools.groupby(path)]).T
        extra, rates = lengths - 1, DWELLS[states] - 1
        weights[i] *= stats.poisson.pmf(extra[:-1], rates[:-1]).prod()
        weights[i] *= stats.poisson.sf(extra[-1] - 1, rates[-1])
        weights[i] *= MOVES[states[:-1], states[1:]].prod()
    return paths, weights / weights.sum()


@pytest.mark.parametrize("form", ["labels", "mask"])
def test_every_decoding_agrees_with_the_enumeration(form):
    model, allowed = poisson_model(), np.array([[k in (None, j) for j in range(3)] for k in KNOWN])
    if form == "mask":
        allowed[0, 0] = False
    known = {"known_states": allowed if form == "mask" else KNOWN}
    paths, weights = enumerated(allowed)
    best, smoothed = paths[weights.argmax()], np.einsum("p,ptk->tk", weights, np.eye(3)[paths])

    assert (model.predict(X) != best).any()
    assert_array_equal(model.predict(X, **known), best)
    visits = model.segments(X, **known)
    assert_array_equal(np.repeat(visits["state"], visits["length"]), best)
    # The check of the range adds 1e-30 to each backward variable.
    assert_allclose(model.predict_proba(X, **known), smoothed, rtol=1e-9, atol=1e-28)
    drawn = model.sample_states(X, n_paths=4000, random_state=0, **known)
    assert allowed[np.arange(len(X)), drawn].all()
    # A share of 4,000 draws has a standard error of at most 0.008.
    assert_allclose(np.eye(3)[drawn].mean(axis=0), smoothed, atol=0.03)


def test_labels_follow_their_rows_across_gaps_and_interleaved_sequences():
    model, kept = poisson_model(), [0, 1, 2, 4, 5, 6, 7]
    one = pd.DataFrame(X).assign(known=pd.array(KNOWN, "Int64")).iloc[kept]
    both = pd.concat({"a": one, "b": one.assign(known=one["known"] * pd.NA)}).sort_index(level=1)
    found = model.predict_proba(both[[0]], known_states=both["known"])
    assert_allclose(found[0::2], model.predict_proba(X, known_states=KNOWN)[kept], rtol=1e-9)
    assert_allclose(found[1::2], model.predict_proba(X)[kept], rtol=1e-9)


@pytest.mark.parametrize("method", ["predict", "predict_proba", "segments", "sample_states"])
@pytest.mark.parametrize(
    ("known", "message"),
    [
        ([-1, -1, -1, -1, 1, 0, -1, 1], "at row 5 of X"),
        (["low", *[None] * 7], r"one of the states \[0, 1, 2\], got 'low'"),
        ([0, 1], r"must have shape \(8,\)"),
    ],
)
def test_labels_that_cannot_hold_are_refused(method, known, message):
    with pytest.raises(ValueError, match=message):
        getattr(poisson_model(), method)(X, known_states=known)


def test_a_visit_that_is_shorter_than_min_dwell_is_refused():
    model = poisson_model(min_dwell=[1, 1, 3])
    assert model.predict(X, known_states=[0, 2, -1, -1, 0, -1, -1, -1])[3] == 2
    with pytest.raises(ValueError, match="at row 3 of X"):
        model.predict(X, known_states=[0, 2, -1, 0, -1, -1, -1, 2])


@pytest.mark.whole
def test_a_selector_takes_the_names_of_its_states_through_a_pipeline():
    states = np.tile(np.repeat([0, 1], 10), 5)
    y = np.random.default_rng(0).normal(4.0 * states)[:, None]
    names = np.array(["off", "on"], object)[states]
    hsmm = EMApproxHSMM(2, emission="gaussian", dwell="geometric", initial="stationary", n_init=1)
    selector = DwellSelector(make_pipeline(StandardScaler(), hsmm), {"emapproxhsmm__lags": [1]})
    selector.fit(y, known_states=names)
    # The first row is only a lag, and the last label alone would be numbered 0.
    known = ["on", *[None] * 4, "on", *[None] * 94]
    assert selector.predict(y)[[0, 5]].tolist() == ["off", "off"]
    assert selector.predict(y, known_states=known)[[0, 5]].tolist() == ["on", "on"]
