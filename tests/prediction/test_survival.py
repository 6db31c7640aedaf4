"""The engine for the time left, against products of dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from skhsmm import EMApproxHSMM
from skhsmm._hsmm._predictor import Predictor
from skhsmm._prediction._survival import FutureTerms, Origins, Wait
from tests import dense

THRESHOLDS = (9, 1, 14)
OWNERS, USED = dense.owners(THRESHOLDS), np.arange(14) < np.array(THRESHOLDS)[:, None]
MATRIX = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0.9, 0.1, 0]])
ON_HAZARD = np.array([[0.8, -0.5], [-0.6, 0.3], [0.4, 0.7]])
ON_CHOICE = np.random.default_rng(0).normal(size=(3, 3, 2))
N_ROWS, REACH = 12, 2000


def model(**options):
    settings = {"dwell_params": {"mean": [7, 3, 9]}, "transitions": MATRIX} | options
    return EMApproxHSMM.from_params(
        emission_params={"mean": [0, 100, 200], "sd": [1, 1, 1]},
        dwell=["poisson", "geometric", "poisson"],
        thresholds=THRESHOLDS,
        **settings,
    )


def with_terms(draws):
    hsmm = draws.hsmm
    hsmm = replace(
        hsmm,
        dwells=replace(hsmm.dwells, hazard=Predictor.plain("hazard", 2)),
        transitions=replace(hsmm.transitions, choice=Predictor.plain("transitions", 2)),
    )
    coefficients = {"hazard_coef": ON_HAZARD[None], "transition_coef": ON_CHOICE[None]}
    return replace(draws, hsmm=hsmm, params=draws.params | coefficients)


def dense_survival(logits, masses, x, targets, matrix=MATRIX):
    """Follow one row's masses, where `x` has the regressors of each move."""
    found, masses = [], masses[USED]
    for regressors in x:
        hazards = expit(logits + (ON_HAZARD @ regressors)[:, None])[USED]
        with np.errstate(divide="ignore"):
            choices = softmax(np.log(matrix) + ON_CHOICE @ regressors, axis=1)
        if targets is None:
            masses = masses @ dense.dense_matrix(hazards, 0 * choices, THRESHOLDS)
            found.append(masses.sum())
        else:
            masses = masses * ~targets[OWNERS]
            found.append(masses.sum())
            masses = masses @ dense.dense_matrix(hazards, choices, THRESHOLDS)
    return found


def random_masses():
    masses = np.random.default_rng(1).random((N_ROWS, *USED.shape)) * USED
    masses[::3, 0, :4] = masses[1, 2] = 0
    return masses / masses.sum(axis=(1, 2), keepdims=True)


def survival(draws, origins, targets, n_steps, reach=REACH):
    wait = Wait(draws.hsmm, targets, np.arange(n_steps), reach, negligible=1e-15)
    curves = wait.curves(N_ROWS)
    wait.add(curves, draws, origins)
    total = curves.total()
    return np.pad(total, ((0, n_steps - len(total)), (0, 0))).T


@pytest.mark.parametrize("until", [None, [1], [0, 2]])
@pytest.mark.parametrize("terms", ["none", "held", "a clock", "a clock and held"])
@pytest.mark.parametrize("min_dwell", [None, [4, 1, 3]])
def test_every_route_gives_the_dense_survival(until, terms, min_dwell):
    draws, masses, n_steps = model(min_dwell=min_dwell)._model.point, random_masses(), 70
    logits, targets = draws.tables[0][0], None if until is None else np.isin(range(3), until)
    assert (expit(logits[0, :3]) == 0).all() == (min_dwell is not None)
    places = 2 * np.arange(N_ROWS)
    clock = np.outer(np.sin(np.arange(REACH + 30) / 5), [1, 0]) * ("clock" in terms)
    held = np.outer(np.repeat([-1, 0.5, 2], 4), [0, 1]) * ("held" in terms)
    held += [0, 0.4] if terms == "a clock" else 0
    names = () if terms == "none" else ("hazard_coef", "transition_coef")
    future = FutureTerms(dict.fromkeys(names, clock), places) if "clock" in terms else None
    origins = Origins(masses[None], dict.fromkeys(names, clock[places] + held), future)
    found = survival(with_terms(draws) if names else draws, origins, targets, n_steps)
    for row, place in enumerate(places):
        x = clock[place : place + n_steps] + held[row]
        expected = dense_survival(logits, masses[row], x, targets)
        assert_allclose(found[row], expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("n_held", [1, N_ROWS])  # Rows share their future, or each has its own.
def test_visits_under_a_clock_go_on_beyond_its_reach(n_held):
    draws, masses = model(dwell_params={"mean": [7, 400, 9]})._model.point, random_masses()
    clock = np.outer(np.sin(np.arange(3000) * np.pi / 10), [1, 0])
    held = np.outer(np.arange(N_ROWS) % n_held / 10, [0, 1])
    names, places = ("hazard_coef", "transition_coef"), np.arange(N_ROWS)
    future = FutureTerms(dict.fromkeys(names, clock), places)
    origins = Origins(masses[None], dict.fromkeys(names, clock[places] + held), future)
    found = survival(with_terms(draws), origins, None, 900, reach=600)
    for row in (0, 7):
        expected = dense_survival(
            draws.tables[0][0], masses[row], clock[row:][:900] + held[row], None
        )
        assert_allclose(found[row, :600], expected[:600], rtol=1e-10)
        # The average hazard leaves out the clock's swing within a period, which is about 1%.
        assert_allclose(found[row, 600:], expected[600:], rtol=0.02)


def test_a_slow_wait_that_may_never_end_is_continued_beyond_its_reach():
    """State 1 seldom leads anywhere but back to state 0, and the absorbing state 2 is a trap."""
    matrix = np.array([[0, 0.99, 0.004, 0.006], [1, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]])
    estimator = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 100, 200, 300], "sd": 1},
        dwell="geometric",
        dwell_params={"mean": [10, 10, np.inf, 5]},
        transitions=matrix,
        initial=[1, 0, 0, 0],
    )
    table = estimator.remaining_times(np.zeros((1, 1)), [0.5, 0.59, 0.61], until=3)
    step = 0.9 * np.eye(3) + 0.1 * (matrix[:3, :3] + np.diag([0, 0, 1]))
    masses, waiting = np.eye(3)[0], []
    for _ in range(10_000):
        waiting.append(masses.sum())
        masses = masses @ step
    expected = [np.sum(np.array(waiting) > level) for level in (0.5, 0.41)]
    assert min(expected) > 2048  # the steps that are followed one by one
    assert_allclose(table[["q0.5", "q0.59"]].iloc[0], expected, atol=1.5)
    assert np.isinf(table[["mean", "q0.61"]]).all(axis=None)  # It arrives with probability 0.6.


@pytest.mark.parametrize("until", [1, [0, 2], [0, 1, 2]])
def test_waits_at_every_row_agree_with_the_table_after_that_row(until):
    estimator = model(min_dwell=[4, 1, 3])
    X, states = estimator.sample(60, random_state=0)
    table = estimator.remaining_times(X, until=until)
    assert ((table["q0.95"] == 0) == np.isin(states, until)).all()
    for end in (1, 17, 38, 60):
        law = estimator.remaining_time(X[:end], horizon=500, until=until)["survival"]
        assert_allclose(table["mean"].iloc[end - 1], law.sum(), rtol=1e-7, atol=1e-9)
        assert table["q0.5"].iloc[end - 1] == (law > 0.5).sum()


def test_rows_that_break_the_shortest_visit_are_filtered_exactly():
    """Every path then has a probability far below the smallest float."""
    estimator = model(min_dwell=[4, 1, 3], initial=[0, 1, 0])
    X = np.repeat([100.0, 0, 200, 0, 100, 200, 0], [2, 6, 1, 2, 2, 5, 3])[:, None]
    found = estimator.remaining_times(X)["mean"]
    expected = [
        estimator.remaining_time(X[: t + 1], horizon=300)["survival"].sum() for t in range(len(X))
    ]
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("until", [3, [], [0, "off"], True])
def test_unknown_targets_are_refused(until):
    with pytest.raises(ValueError, match="until must"):
        model().remaining_times(np.zeros((3, 1)), until=until)
