from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from skhsmm import EMApproxHSMM
from skhsmm._fitting import _starts
from skhsmm._fitting._em import Ascent
from skhsmm._fitting._search import Ranking, excerpt_of, follow, missed_something, shortlist
from skhsmm._fitting._starts import Starts
from skhsmm._hsmm._symmetry import Symmetry
from skhsmm.inference._optimiser import Maximum
from tests.fitting.targets import target_of, three_regimes

Y, STATES = three_regimes(16_000)
EXCHANGEABLE = Symmetry.within(((0, 1, 2),), 3)


@pytest.fixture(scope="module")
def target():
    return target_of(EMApproxHSMM(), Y)


def test_the_first_labelling_does_not_split_a_state_that_has_most_rows():
    labels = next(_starts.by_value(Y, 3, 1, np.random.default_rng(0)))
    assert np.mean(labels == STATES) > 0.9


def test_a_rearrangement_mends_a_split_state_and_a_merged_pair():
    y, states = three_regimes(means=(0, 8, 16))
    poor = np.where(states == 0, y[:, 0] > 0, 2)
    moves = _starts.rearranged(y, [lambda _: y], poor, 3, np.random.default_rng(0))
    assert max(adjusted_rand_score(states, labels) for labels in moves) > 0.99


def ascent(theta, history, labels, ending="out of iterations"):
    return Ascent(Maximum(theta, history, ending, None), np.eye(3)[labels].T, move=None)


def test_laggards_and_repeats_drop_out(target):
    theta, rng = target.space.centre, np.random.default_rng(0)
    best = ascent(theta, [0.0], STATES, "converged")
    relabelled = ascent(theta, [-9.0, -5.0, -1.0], (STATES + 1) % 3)
    climbing = ascent(theta, [-70.0, -60.0, -50.0], rng.permutation(STATES))
    crawling = ascent(theta, [-20.2, -20.1, -20.0], rng.permutation(STATES))
    going, ranking = [relabelled, climbing, crawling], Ranking(target)
    assert shortlist(going, [best], ranking, EXCHANGEABLE, margin=3) == [climbing]
    assert shortlist(going, [best], ranking, EXCHANGEABLE, margin=30) == [crawling, climbing]
    assert shortlist(going, [best], ranking, Symmetry.none(3), margin=3) == [relabelled, climbing]


def test_a_crowd_loses_its_least_promising(target):
    theta, rng = target.space.centre, np.random.default_rng(0)
    steady = [ascent(theta, [-i - 4, -i - 2, -i], rng.permutation(STATES)) for i in range(19)]
    rising = ascent(theta, [-45.0, -35.0, -25.0], rng.permutation(STATES))
    kept = shortlist([*steady, rising], [], Ranking(target), EXCHANGEABLE, margin=3)
    assert kept == [*steady[:15], rising]


def test_a_crowd_of_hopefuls_does_not_put_out_the_best(target):
    theta, rng = target.space.centre, np.random.default_rng(0)
    best = ascent(theta, [0.0], STATES, "converged")
    hopefuls = [ascent(theta, [-90, -50, -i], rng.permutation(STATES)) for i in range(1, 20)]
    assert best in shortlist([*hopefuls, best], [], Ranking(target), EXCHANGEABLE, margin=3)


def test_no_rearrangement_is_tried_twice(target):
    starts, rng = Starts(target, {}), np.random.default_rng(0)
    rounds = [starts.near(target.space.centre, np.eye(3)[STATES].T, 5, rng) for _ in range(3)]
    points = [point.tobytes() for points in rounds for point in points]
    assert len(rounds[0]) == 5 < len(points) == len(set(points))
    assert rounds[2] == []


def test_a_leader_that_ends_on_a_spike_gives_way_to_those_it_put_out(target):
    sound = target.space.centre
    params = target.space.constrain(sound)
    params["emission_sd"][0] = 0.0
    doomed = ascent(sound, [-30.0, -20.0, 0.0], STATES[::-1])
    spike = ascent(target.space.unconstrain(params), [900.0], STATES[::-1], "converged")
    slow = ascent(sound, [-50.0], STATES, "converged")
    ascents = SimpleNamespace(
        target=target,
        advance=lambda going, _: going,
        to_quasi_newton=lambda going: [spike if one is doomed else one for one in going],
        is_over=lambda one: one.reached.converged,
    )
    assert follow(ascents, [doomed, slow], [], Ranking(target)) == [slow, spike]


def test_a_spike_neither_leads_nor_goes_on(target):
    params = target.space.constrain(target.space.centre)
    params["emission_sd"][0] = 0.0
    spike = ascent(target.space.unconstrain(params), [900.0], STATES[::-1])
    sound = ascent(target.space.centre, [-3.0, -2.0, -1.0], STATES)
    assert shortlist([spike, sound], [], Ranking(target), EXCHANGEABLE, margin=3) == [sound]
    assert Ranking(target).improves(sound.reached, spike.reached, by=0.5)


def test_an_excerpt_is_spread_over_a_series_that_is_long_enough(target):
    excerpt = excerpt_of(target, 8)
    assert excerpt.rows.lengths.tolist() == [400] * 8
    assert excerpt.rows.y[[0, -1]].tolist() == Y[[0, -1]].tolist()
    assert excerpt_of(target, 50) is None
    assert excerpt_of(target_of(EMApproxHSMM(initial="fitted"), Y), 8) is None
    for gain, missed in [(30.0, False), (3000.0, True)]:
        extended = Maximum(None, [0.0, gain], "converged", None)
        assert missed_something(excerpt, target, extended) == missed
