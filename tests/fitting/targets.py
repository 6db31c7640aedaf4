"""The target that an estimator would search, and a series to make one from."""

from unittest import mock

import numpy as np

from skhsmm._fitting._search import Search


class _Reached(Exception):
    pass


def target_of(estimator, X, **metadata):
    def stop(search, target, rng):
        raise _Reached(target)

    with mock.patch.object(Search, "maxima", stop):
        try:
            estimator.fit(X, **metadata)
        except _Reached as reached:
            return reached.args[0]
    raise AssertionError("the fit did not search")


def three_regimes(n_rows=1200, means=(0, 2, 4), scales=(20, 6, 3), seed=0):
    """Dwells are 1 plus a gamma variable of shape 4, so the first state has most of the rows."""
    rng = np.random.default_rng(seed)
    visits = np.cumsum(rng.integers(1, 3, n_rows)) % 3
    dwells = 1 + rng.gamma(4, np.take(scales, visits)).round().astype(int)
    states = np.repeat(visits, dwells)[:n_rows]
    return rng.normal(np.take(means, states))[:, None], states
