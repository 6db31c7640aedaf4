"""Checks of a sample: the R-hat and effective sizes of chains, and the Pareto k of weights.

The methods are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and of Vehtari,
Simpson, Gelman, Yao and Gabry (2024). The values equal ArviZ's.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

_MIN_DRAWS = 4  # each half of a chain needs two draws to have a variance
_TAILS = (0.05, 0.95)  # the ends of a 90% interval
_MIN_TAIL = 5  # fewer weights say nothing of a tail's shape
_MAX_K = 0.7  # above it, Vehtari et al. find that no practical sample is large enough
# Vehtari et al. shrink the estimate of k, as if 10 more weights had shown a shape of 0.5.
_PRIOR_K, _PRIOR_COUNT = 0.5, 10


class Mixing(NamedTuple):
    """How well some Markov chains have mixed. Each field has one entry for each quantity."""

    rhat: np.ndarray
    """The larger of the rank-normalised split R-hats of the values and of their spread."""
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""


def mixing(draws: np.ndarray) -> Mixing:
    """Diagnose the mixing of (chain, draw, ...) values. A single chain's halves are compared.

    Every result is NaN for a quantity that is constant or not finite, and for chains that are too
    short to split.
    """
    _, n_draws, *shape = draws.shape
    results = np.full((len(Mixing._fields), *shape), np.nan)
    varies = (draws != draws[:1, :1]).any(axis=(0, 1))
    usable = varies & np.isfinite(draws).all(axis=(0, 1))
    if n_draws >= _MIN_DRAWS and usable.any():
        # Chains that are frozen, or never enter a tail, have no variance to divide by.
        with np.errstate(invalid="ignore", divide="ignore"):
            results[:, usable] = _mixing(np.moveaxis(draws[:, :, usable], -1, 0).astype(float))
    return Mixing(*results)


def _mixing(chains: np.ndarray) -> Mixing:
    """Diagnose (quantity, chain, draw) values, the layout that all the functions below take."""
    half = chains.shape[2] // 2
    halves = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
    scores = _normal_scores(halves)
    folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    low, high = np.quantile(chains, _TAILS, axis=(1, 2), keepdims=True)
    return Mixing(
        rhat=np.fmax(_rhat(scores), _rhat(folded)),
        ess_bulk=_ess(scores),
        ess_tail=np.minimum(_ess(halves <= low), _ess(halves <= high)),
    )


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace each value by Blom's normal quantile of its rank among all chains."""
    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each quantity's variance within chains, and its variance over all chains together."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / chains.shape[2]) + between


def _rhat(chains: np.ndarray) -> np.ndarray:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _autocorrelations(chains: np.ndarray) -> np.ndarray:
    """Return the (quantity, lag) autocorrelations, which rise if the chains disagree."""
    n_draws = chains.shape[2]
    length = fft.next_fast_len(2 * n_draws)
    power = abs(fft.rfft(chains - chains.mean(axis=2, keepdims=True), length)) ** 2
    covariances = fft.irfft(power.mean(axis=1), length)[:, :n_draws] / n_draws
    within, total = _variances(chains)
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    return correlations


def _ess(chains: np.ndarray) -> np.ndarray:
    """Estimate each quantity's effective sample size by Geyer's initial monotone sequence.

    Autocorrelations are added up in pairs of lags, until a pair's sum is not positive.
    """
    _, n_chains, n_draws = chains.shape
    n_pairs = max((n_draws - 1) // 2, 1)
    correlations = _autocorrelations(chains)[:, : 2 * n_pairs]
    even = correlations[:, ::2]
    pairs = even + correlations[:, 1::2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=counted) - 1

    # The even lag of the next pair steadies the estimate for antithetic chains, as does the cap.
    following = np.arange(len(chains)), counted.sum(axis=1)
    time += np.where(pairs[following] < 0, np.maximum(even[following], 0), even[following])
    count = n_chains * n_draws
    ess = count / np.maximum(time, 1 / np.log10(count))
    return np.where((chains == chains[:, :1, :1]).all(axis=(1, 2)), count, ess)


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' upper tail, or return infinity if too few are in it."""
    n_tail = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    if n_tail < _MIN_TAIL or not np.isfinite(log_weights.max()):
        return np.inf
    largest = np.exp(np.sort(log_weights)[-n_tail - 1 :] - log_weights.max())
    excesses = largest - max(largest[0], np.finfo(float).tiny)
    excesses = excesses[excesses > 0]
    count = len(excesses)
    if count < _MIN_TAIL:
        return np.inf
    return (count * _pareto_shape(excesses) + _PRIOR_COUNT * _PRIOR_K) / (count + _PRIOR_COUNT)


def pareto_k_limit(count: int) -> float:
    """Return the highest Pareto k at which so many importance weights can be trusted."""
    return min(1 - 1 / float(np.log10(count)), _MAX_K)


def _pareto_shape(excesses: np.ndarray) -> float:
    """Estimate a generalised Pareto shape from sorted excesses, as Zhang and Stephens (2009) do."""
    count = len(excesses)
    n_grid = 30 + int(np.sqrt(count))
    quartile = excesses[int(count / 4 + 0.5) - 1]
    grid = 1 / excesses[-1] + (1 - np.sqrt(n_grid / np.arange(0.5, n_grid))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excesses).mean(axis=1)
    profile_log_likelihood = count * (np.log(-grid / shapes) - shapes - 1)
    posterior_mean = softmax(profile_log_likelihood) @ grid
    return float(np.log1p(-posterior_mean * excesses).mean())
