"""The picture of an effect shows the numbers of its table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skhsmm import DwellSelector, EMApproxHSMM
from skhsmm.plotting import plot_effect
from skhsmm.terms import Factor

pytestmark = pytest.mark.whole


@pytest.fixture(scope="module")
def selector():
    rng = np.random.default_rng(0)
    states = np.repeat(rng.integers(1, 3, 120).cumsum() % 3, 6)
    X = pd.DataFrame({"y": rng.normal(6 * states), "dose": rng.random(720)})
    terms = {"transitions": ["dose", Factor("site")]}
    model = EMApproxHSMM(3, dwell="geometric", emission="gaussian", n_init=1, random_state=0)
    return DwellSelector([model.set_params(terms=terms)]).fit(
        X.assign(site=rng.choice(["$0_$5", "more"], 720))
    )


def test_each_move_has_a_curve(selector):
    ax = plot_effect(selector, "transitions", "dose", state_names=list("abc"))
    table = selector.effect("transitions", "dose")["estimate"].unstack(["state", "next_state"])
    assert [line.get_label() for line in ax.lines[:3]] == ["a to b", "a to c", "b to a"]
    assert_allclose([line.get_ydata() for line in ax.lines], table.sort_index(axis=1).T)
    assert_allclose(table[0].sum(axis=1), 1)


def test_values_in_any_order_and_with_repeats_make_one_curve(selector):
    doses = np.random.default_rng(0).integers(20, size=40) / 20
    drawn = plot_effect(selector, "stationary", "dose", values=doses).lines[0]
    table = selector.effect("stationary", "dose", values=np.unique(doses))
    assert_allclose(drawn.get_xydata(), table["estimate"].xs(0, level="state").reset_index())


def test_levels_are_points(selector):
    ax = plot_effect(selector, "stationary", "site")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$0_$5", "more"]
    ax.figure.draw_without_rendering()  # As a formula, the first level would be an error.
    # Visits are equally long and moves are even, so each state has a third of the time.
    assert_allclose([line.get_ydata() for line in ax.lines], 1 / 3, atol=0.08)
