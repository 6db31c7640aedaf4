"""The error of blending a few tables is as the page of formulas states it, for SciPy's laws."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from skhsmm._hsmm._dwells import CLOSE_KNOTS, USUAL_KNOTS
from skhsmm.likelihood._blend import LARGEST_LOGIT, logits_at

EDGES = np.arange(400) + 0.5


def log_t(spread, median):
    return stats.t(3, np.log(median), spread), np.log(EDGES)


def gamma(spread, mean):
    return stats.gamma(spread**-2, scale=mean * spread**2), EDGES


def pmf_and_logits(law, edges):
    below, above = law.cdf(edges), law.sf(edges)
    pmf = np.where(below < 0.5, np.diff(below, prepend=0), -np.diff(above, prepend=1))
    return pmf, np.log(np.maximum(pmf, 1e-300)) - np.log(np.maximum(above, 1e-303))


@pytest.mark.parametrize(
    ("family", "knots", "spread", "stated"),
    [
        (gamma, USUAL_KNOTS, 0.2, 0.002),
        (gamma, USUAL_KNOTS, 0.1, 0.015),
        (gamma, USUAL_KNOTS, 0.05, 0.07),
        (log_t, CLOSE_KNOTS, 0.1, 0.002),
        (log_t, CLOSE_KNOTS, 0.05, 0.01),
        (log_t, CLOSE_KNOTS, 0.03, 0.05),
    ],
)
def test_total_variation_within_a_factor_of_two(family, knots, spread, stated):
    def exact(stretch):
        return pmf_and_logits(*family(spread, 30 * np.exp(stretch)))

    tables = np.clip([exact(knot)[1] for knot in knots.stretches], -LARGEST_LOGIT, LARGEST_LOGIT)
    stretches = np.linspace(-np.log(2), np.log(2), 100)
    hazards = expit(logits_at(tables[None], knots.positions(stretches)))
    blended = hazards * np.cumprod(np.insert(1 - hazards[:, :-1], 0, 1, axis=1), axis=1)
    errors = np.abs(blended - [exact(stretch)[0] for stretch in stretches]).sum(axis=1) / 2
    assert errors.max() < stated
