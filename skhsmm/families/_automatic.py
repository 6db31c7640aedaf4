"""The family that ``emission="auto"`` chooses for a column.

Flags, codes and angles are known by their values. For any other column, a few families are fitted
in NumPy, each as a mixture over the states, and the simplest that fits about as well as any is
taken. A row's mixing weights come from its neighbours in time, so that a state cannot improve its
score by specialising in the outliers.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln
from scipy.stats import rankdata

from ._angles import VonMisesEmission
from ._base import Emission
from ._continuous import GammaEmission, GaussianEmission, LogNormalEmission, StudentTEmission
from ._counts import (
    BernoulliEmission,
    CategoricalEmission,
    NegativeBinomialEmission,
    PoissonEmission,
)
from ._histogram import HistogramEmission, heaps, usual
from ._zero_inflated import (
    ZeroInflated,
    ZeroInflatedGammaEmission,
    ZeroInflatedNegativeBinomialEmission,
)

_LARGEST_CODE = 20
_SMALL_COUNT = 30  # Whole numbers that are nearly all above this are as good as real values.
_MOST_ROWS = 2000  # Families are compared on a sample of this many rows.
_N_ITERATIONS = 4  # steps of EM for each family
_MARGIN = 0.01  # the log density per row by which a family must beat the first on offer
_MARGIN_OVER_COUNTS = 0.06  # the same for a density against a law of counts, which is rougher
_USUAL_DF, _WILD_DF = 5.0, 1.5
_LONG_RUN = 5  # A value that repeats for so many rows on average is one that the series rests on.
_BINS_PER_STATE = 6
_MOST_BINS = 100
_MOST_CORRELATED = 10  # The correlations of more columns than this take too long to learn unasked.
_CORRELATION_PRICE = 3.0  # Correlations must repay so many times what BIC charges for them.
_CORRELATION_MARGIN = 0.1  # They must also gain this log density per row, as one of 0.43 does.
_COLLINEAR = 1e-5  # Columns are collinear if their correlations have a smaller eigenvalue.


class Column(NamedTuple):
    """One observed column and its surroundings. Arrays cover the rows where it is not missing."""

    y: np.ndarray
    chances: np.ndarray  # (K, rows) each state's probability, judged from the neighbouring rows
    regressors: np.ndarray  # (rows, P) those of the terms on the mean, where P may be 0
    has_lags: bool = False
    may_be_histogram: bool = True  # A histogram would hide terms, and yield to other columns.
    awaits_covariates: bool = False  # whether the `regressors` are blanks for ones still to come
    drifts: bool = False  # whether it wanders very slowly, beside other columns
    is_beside_drift: bool = False  # whether another column does so


def family_by_values(y: np.ndarray) -> Emission | None:
    """Give the family of a column of flags, codes or angles, or of a constant one; else None."""
    are_counts = _are_counts(y)
    if are_counts and y.max() <= 1:
        return BernoulliEmission()
    if y.min() == y.max():
        return HistogramEmission()
    if are_counts and _are_codes(y):
        return CategoricalEmission()
    return VonMisesEmission() if _are_angles(y) else None


def family_by_fit(column: Column) -> Emission:
    """Give the simplest family that fits the column within each state."""
    if column.drifts:  # It holds too few independent values to show their shape.
        return GaussianEmission()
    y, heaped = column.y, heaps(column.y)
    resting = [value for value in heaped if _rests_on(y, value)]
    if resting and column.is_beside_drift:
        # This family gives the resting value a state. One that could share it out between the
        # states would leave them free to follow the drift.
        return StudentTEmission()
    best = _best_candidate(column, heaped, resting)
    if column.may_be_histogram and not best.family.discrete:
        has_strays = best.df == _WILD_DF and (heaped.size or _has_plateaus(y))
        if has_strays or any(resting):
            n_states = len(column.chances)
            # Two states are an appliance's on and off, for which few bins are safer.
            bins = None if n_states <= 2 else min(_BINS_PER_STATE * n_states, _MOST_BINS)
            return HistogramEmission(bins)
    return best.family


def move_together(y: np.ndarray, states: np.ndarray) -> bool:
    """Whether (rows, columns) values are so correlated within states that a model must say so.

    A model that took them for independent would spend its states on the correlation. It is measured
    on the steps from row to row, so that states which are only roughly known cannot mimic it.
    """
    n_columns = y.shape[1]
    if not 2 <= n_columns <= _MOST_CORRELATED:
        return False
    steps = np.diff(y, axis=0)
    within = (states[1:] == states[:-1]) & ~np.isnan(steps).any(axis=1)
    if not within.any():
        return False
    gain, price = 0.0, n_columns * (n_columns - 1) / 4 * np.log(within.sum())
    for state in np.unique(states):
        rows = np.flatnonzero(within & (states[1:] == state))
        own = steps[rows[:_MOST_ROWS]]
        if len(own) <= 2 * n_columns or not np.ptp(own, axis=0).all():
            continue
        if np.linalg.eigvalsh(np.corrcoef(own.T))[0] < _COLLINEAR:
            return False
        by_row = -np.linalg.slogdet(np.corrcoef(rankdata(own, axis=0).T))[1] / 2
        gain += len(rows) * (by_row - _CORRELATION_MARGIN) - _CORRELATION_PRICE * price
    return gain > 0


def _are_counts(y: np.ndarray) -> bool:
    return bool(y.min() >= 0 and (y == np.round(y)).all())


def _are_codes(y: np.ndarray) -> bool:
    """Whether the largest of a few whole numbers is common. Counts would thin out towards it."""
    if y.max() > _LARGEST_CODE:
        return False
    counts = np.bincount(y.astype(int))
    return bool(counts[1:].all() and counts[-1] >= max(10, 0.02 * len(y)))


def _are_angles(y: np.ndarray) -> bool:
    """Whether the values run right up to -pi and pi, and no further.

    Ratings or clipped scores may come near too, but they stop short by more than their spacing.
    """
    for end in (y, -y):
        n_near, gap = len(np.unique(end[end > np.pi - 0.2])), np.pi - end.max()
        if n_near < 3 or not -1e-2 < gap < max(1 / n_near, 0.02):
            return False
    return True


def _rests_on(y: np.ndarray, value: float) -> bool:
    is_there = y == value
    return bool(is_there.sum() >= _LONG_RUN * np.sum(np.diff(is_there, prepend=False) & is_there))


def _has_plateaus(y: np.ndarray) -> bool:
    """Whether 80% of the values lie in a third of the range, and change little from row to row."""
    steady = usual(y)
    low, high = np.quantile(steady, [0.005, 0.995])
    if len(y) < 200 or np.median(np.abs(np.diff(y))) > 0.03 * (high - low):
        return False
    counts = np.sort(np.histogram(steady, 48, (low, high))[0])
    return bool(counts[-16:].sum() > 0.8 * counts.sum())


class _Sample(NamedTuple):
    """The rows on which the families are compared."""

    y: np.ndarray
    design: np.ndarray  # (rows, 1 + P) an intercept and the standardised regressors
    least_sd: float  # Readings that are rounded to a step have no spread below half of it.

    def only(self, rows: np.ndarray) -> "_Sample":
        return _Sample(self.y[rows], self.design[rows], self.least_sd)


_Fit = Callable[[_Sample, np.ndarray], np.ndarray]
"""A function that fits a law to each state, by (K, rows) weights, and gives its log densities."""


class _Candidate(NamedTuple):
    family: Emission
    fit: _Fit
    n_parameters: int  # in each state
    df: float = np.inf


def _best_candidate(column: Column, heaped: np.ndarray, resting: list[float]) -> _Candidate:
    """Compare the candidates by BIC, with margins that favour laws of counts, and then bells."""
    y = column.y
    are_counts = _are_counts(y) and np.quantile(y, 0.05) < _SMALL_COUNT
    rows = np.append(np.arange(0, len(y), 1 + len(y) // _MOST_ROWS), [y.argmin(), y.argmax()])
    rows = np.unique(rows)
    if not are_counts and 0 not in heaped:
        rows = rows[y[rows] != 0]  # A few zeros have no density under the positive families.
    x = column.regressors[rows]
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    gaps = np.diff(np.unique(y[rows]))
    step = np.median(gaps) if heaped.any() and gaps.size else 1.0 * are_counts
    least_sd = max(step / 2, 1e-4 * np.median(gaps) if gaps.size else 0.0, 1e-100)
    sample = _Sample(y[rows], np.column_stack([np.ones(len(rows)), x]), least_sd)
    chances = column.chances[:, rows]

    candidates = list(_candidates(column, are_counts, heaped, resting))
    margin = _MARGIN_OVER_COUNTS if are_counts else _MARGIN
    bell, merits = next((one for one in candidates if not one.family.discrete), None), []
    for candidate in candidates:
        price = len(chances) * candidate.n_parameters * np.log(len(rows)) / 2
        if not candidate.family.discrete:
            price += (margin - _MARGIN * (candidate is bell)) * len(rows)
        with np.errstate(all="ignore"):  # A family that overflows has lost.
            merits.append(_log_likelihood(candidate.fit, sample, chances) - price)
    return candidates[np.nan_to_num(merits, nan=-np.inf).argmax()]


def _candidates(
    column: Column, are_counts: bool, heaped: np.ndarray, resting: list[float]
) -> Iterator[_Candidate]:
    """List the families that can hold the column's values, the simplest first."""
    y = column.y
    if are_counts:
        yield _Candidate(PoissonEmission(), partial(_counts, overdispersed=False), 1)
        yield _Candidate(NegativeBinomialEmission(), _counts, 2)
        if 0 in heaped:
            yield _Candidate(ZeroInflatedNegativeBinomialEmission(), partial(_zeros, _counts), 3)
        if column.awaits_covariates:
            return  # A family that suits their unexplained spread would lose the states.
    # Zeros are a heap of their own unless the next values on a scale of readings are as common.
    has_extra_zeros = 0 in heaped and (y.min() == 0 or not heaped.any())
    bells = [_Candidate(GaussianEmission(), _bell, 2)]
    if {*heaped} <= {0.0, *resting}:  # A Student-t law would close in on any other repeated value.
        fits = {df: partial(_bell, df=df) for df in (_USUAL_DF, _WILD_DF)}
        bells += [_Candidate(StudentTEmission(), fit, 3, df) for df, fit in fits.items()]
    yield from map(_with_zeros, bells) if has_extra_zeros else bells
    # Under the log link, lags act on another scale than that of the `regressors`.
    if y.min() >= 0 and not column.has_lags:
        skewed = _Candidate(GammaEmission(), _gamma, 2), _Candidate(LogNormalEmission(), _logs, 2)
        yield from skewed if y.all() else map(_with_zeros, skewed)


def _with_zeros(base: _Candidate) -> _Candidate:
    is_gamma = isinstance(base.family, GammaEmission)
    family = ZeroInflatedGammaEmission() if is_gamma else ZeroInflated(base.family)
    return _Candidate(family, partial(_zeros, base.fit), base.n_parameters + 1, base.df)


def _log_likelihood(fit: _Fit, sample: _Sample, chances: np.ndarray) -> float:
    """Fit a mixture whose weights are the `chances`, by a few steps of EM."""
    # Rows whose state is in doubt would blur the first fit, so it leans on the others.
    weights = chances**4
    for _ in range(_N_ITERATIONS):
        logs = fit(sample, weights + 1e-300)
        highest = logs.max(axis=0)
        joint = chances * np.exp(logs - highest)
        totals = joint.sum(axis=0)
        weights = joint / totals
    return float(np.sum(np.log(totals) + highest))


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average over the rows with each state's weights, to shape (K, 1)."""
    return ((weights * values).sum(axis=1) / weights.sum(axis=1))[:, None]


def _regression(sample: _Sample, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each state's fitted values by weighted least squares."""
    level = _mean(values, weights)
    if sample.design.shape[1] == 1:
        return level
    weighted = (weights / weights.sum(axis=1, keepdims=True))[:, None] * sample.design.T
    products = weighted @ sample.design + 1e-8 * np.eye(sample.design.shape[1])
    coefficients = np.linalg.solve(products, weighted @ (values - level)[..., None])
    return level + coefficients[..., 0] @ sample.design.T


def _positive_means(sample: _Sample, weights: np.ndarray) -> np.ndarray:
    """Give each state's fitted means under a log link."""
    shapes = np.exp(_regression(sample, np.log(sample.y + sample.least_sd), weights))
    return shapes * _mean(sample.y / shapes, weights) + 1e-100


def _bell(sample: _Sample, weights: np.ndarray, df: float = np.inf) -> np.ndarray:
    """Fit normal laws or, by reweighting from the quartiles on, Student-t laws with this `df`."""
    y, least = sample.y, sample.least_sd**2
    if np.isinf(df):
        squares = (y - _regression(sample, y, weights)) ** 2
        variances = np.maximum(_mean(squares, weights), least)
        return -(squares / variances + np.log(2 * np.pi * variances)) / 2
    order = np.argsort(y)
    shares = np.cumsum(weights[:, order], axis=1) / weights.sum(axis=1, keepdims=True)
    low, middle, high = (y[order][(shares >= q).argmax(axis=1), None] for q in (0.25, 0.5, 0.75))
    squares, variances = (y - middle) ** 2, np.maximum(((high - low) / 1.5) ** 2, least)
    for _ in range(3 if sample.design.shape[1] > 1 else 2):
        discounted = weights / (df + squares / variances)
        squares = (y - _regression(sample, y, discounted)) ** 2
        variances = np.maximum(_mean(squares, discounted), least)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df * variances) / 2
    return constant - (df + 1) / 2 * np.log1p(squares / (df * variances))


def _logs(sample: _Sample, weights: np.ndarray) -> np.ndarray:
    """Fit lognormal laws."""
    logs = np.log(sample.y)
    centres = _regression(sample, logs, weights)
    squares = (logs - centres) ** 2
    variances = np.maximum(_mean(squares, weights), (sample.least_sd / np.exp(centres)) ** 2)
    return -(squares / variances + np.log(2 * np.pi * variances)) / 2 - logs


def _gamma(sample: _Sample, weights: np.ndarray) -> np.ndarray:
    """Fit gamma laws, with a closed form that is within 2% of the best shape."""
    means = _positive_means(sample, weights)
    ratios = sample.y / means
    logs = np.log(ratios)
    spread = np.maximum(-_mean(logs, weights), 1e-9)
    shapes = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    shapes = np.minimum(shapes, (_mean(means, weights) / sample.least_sd) ** 2)
    return shapes * (logs - ratios + np.log(shapes)) - gammaln(shapes) - np.log(sample.y)


def _counts(sample: _Sample, weights: np.ndarray, overdispersed: bool = True) -> np.ndarray:
    """Fit negative binomial laws by their moments, or else Poisson laws."""
    y, means = sample.y, _positive_means(sample, weights)
    if not overdispersed:
        return y * np.log(means) - means - gammaln(y + 1)
    excess = _mean((y - means) ** 2 - means, weights) / _mean(means**2, weights)
    sizes = 1 / np.maximum(excess, 1e-6)
    ways = gammaln(y + sizes) - gammaln(sizes) - gammaln(y + 1)
    return ways - sizes * np.log1p(means / sizes) - y * np.log1p(sizes / means)


def _zeros(fit: _Fit, sample: _Sample, weights: np.ndarray) -> np.ndarray:
    """Give each state its share of zeros, and `fit` the other values."""
    others = sample.y != 0
    shares = np.clip(_mean(others, weights), 1e-6, 1 - 1e-6)
    logs = np.log1p(-shares) + np.zeros_like(weights)
    logs[:, others] = np.log(shares) + fit(sample.only(others), weights[:, others])
    return logs
