"""The filter and its parts, on a model that is given, against a dense forward pass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhsmm import EMApproxHSMM
from skhsmm._prediction import _forecasts
from skhsmm._prediction._filter import Filter, Timeline, filter_after
from tests import dense

THRESHOLDS, MEANS = (9, 6), (6, 3)
Y = np.random.default_rng(0).normal(np.arange(90) // 5 % 2 * 2.0)


@pytest.fixture(scope="module")
def estimator():
    return EMApproxHSMM.from_params(
        emission_params={"mean": [0, 2], "sd": [1, 1]},
        dwell="poisson",
        dwell_params={"mean": MEANS},
        thresholds=THRESHOLDS,
        initial=[1, 0],
    )


def frame(estimator, times):
    return estimator._model.read(pd.DataFrame(Y[times], index=times), None, continues=True)


def dense_states(y):
    """P(state | earlier rows) and P(state | that row too)."""
    laws = [
        (stats.poisson(mean - 1), np.arange(a)) for mean, a in zip(MEANS, THRESHOLDS, strict=True)
    ]
    hazards = np.concatenate([law.pmf(ages) / law.sf(ages - 1) for law, ages in laws])
    matrices = dense.dense_matrices(len(y), hazards, 1 - np.eye(2), THRESHOLDS)
    logs = np.nan_to_num(stats.norm.logpdf(y[:, None], [0, 2]))
    forward = dense.log_space(logs, matrices, np.eye(sum(THRESHOLDS))[0], THRESHOLDS)[0]
    seen = forward + logs[:, dense.owners(THRESHOLDS)]
    return dense.by_state(forward, THRESHOLDS), dense.by_state(seen, THRESHOLDS)


@pytest.mark.parametrize("cuts", [[], [1, 2, 50], [40, 45]])  # by the kernel, and in steps
def test_any_pieces_give_the_dense_filter(estimator, cuts):
    times = np.setdiff1d(np.arange(90), np.arange(40, 47))
    filter_ = Filter(estimator._model)
    found = np.vstack([filter_.update(frame(estimator, part)) for part in np.split(times, cuts)])
    expected = dense_states(np.where(np.isin(np.arange(90), times), Y, np.nan))[1][times]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-14)
    assert_allclose(filter_.proba(), expected[-1], rtol=1e-9)


def test_looking_ahead_sees_nothing_and_changes_nothing(estimator):
    filter_ = filter_after(estimator._model, frame(estimator, np.arange(20)))
    state, filter_ = filter_.state(), Filter(estimator._model)
    filter_.resume(state)
    rows, _ = next(filter_.stretches(frame(estimator, np.arange(20, 30))))
    blind = dense_states(np.append(Y[:20], np.full(10, np.nan)))[0]
    assert_allclose(np.exp(filter_.look_ahead(rows)[0]), blind[20:], rtol=1e-9)
    assert_allclose(np.exp(filter_.take_in(rows)[0][0]), dense_states(Y[:30])[0][20:], rtol=1e-9)


def test_a_timeline_cuts_across_gaps_and_keeps_one_row(estimator):
    timeline = Timeline(estimator._model)
    with pytest.raises(ValueError, match="has seen no rows"):
        timeline.check_has_rows()
    found = []
    for rows, places in timeline.stretches(frame(estimator, np.array([0, 1, 2, 9, 10])), 4):
        found.append((len(rows), places.tolist(), timeline.recent and timeline.last.ticks[0]))
    assert found == [(4, [0, 1, 2], None), (4, [], 3), (3, [1, 2], 7)]
    assert_array_equal(timeline.recent.ticks, [10])
    assert_array_equal(timeline.future(2, None)[0].ticks, [11, 12])


def test_batches_of_interleaved_sequences_give_each_its_own_forecast(estimator, monkeypatch):
    monkeypatch.setattr(_forecasts, "_MOST_CELLS", 160)
    groups = np.array(list("cab") * 30)
    table = estimator.forecast(8, Y[:, None], groups=groups)
    waits = estimator.remaining_time(Y[:, None], groups=groups)
    assert table.index.unique(0).tolist() == waits.index.unique(0).tolist() == list("cab")
    for label in "cab":
        y = Y[groups == label]
        expected = dense_states(np.append(y, np.full(8, np.nan)))[0][-8:]
        assert_allclose(table.loc[label][["state_0", "state_1"]], expected, rtol=1e-9)
        pd.testing.assert_frame_equal(waits.loc[label], estimator.remaining_time(y[:, None]))


@pytest.mark.whole
def test_paths_give_symbols_by_name_and_numbers_as_floats(estimator):
    X = pd.DataFrame({"level": Y, "mode": np.where(np.arange(90) // 5 % 2, "run", "idle")})
    options = {"emission": ["gaussian", "categorical"], "dwell": "geometric", "n_init": 1}
    model = EMApproxHSMM(2, random_state=0, **options).fit(X)
    values, states = model.sample_forecast(5, n_paths=200)
    assert np.mean(values[..., 1] == np.array(["idle", "run"])[states]) > 0.99
    assert np.isfinite(values[..., 0].astype(float)).all()
    assert estimator.sample_forecast(5, Y[:, None], n_paths=2)[0].dtype == float
