"""The law of an observation: a mixture over draws and states."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._model import Model, Params, blocks, under
from .._rows import Rows
from ._decode import Draws


def column_params(model: Model, params: Params, covariates: np.ndarray, column: int) -> Params:
    """One column's emission parameters, from (draw, K, ...) to (draw, rows or 1, K, ...)."""
    prefix, family, columns = next(b for b in blocks(model.emissions, "emission") if column in b[2])
    place = list(columns).index(column)
    own = {name: value[:, None, :, place] for name, value in under(params, prefix).items()}
    if "emission_coef" not in params:
        return own
    return family.shifted(
        own, np.einsum("dkp,tp->dtk", params["emission_coef"][:, :, column], covariates)
    )


def column_law(model: Model, params: Params, covariates: np.ndarray, column: int) -> Any:
    """The SciPy-like law of those parameters."""
    return model.emissions[column].distribution(**column_params(model, params, covariates, column))


def _just_below(y: np.ndarray, counts: bool) -> np.ndarray:
    """Where the cdf is P(Y < y). A law that is not of counts can have an atom only at 0."""
    return y - 0.5 if counts else np.where(y == 0, -np.finfo(float).tiny, y)


@dataclass(frozen=True)
class Mixture:
    """One column's predictive law at each of some rows."""

    weights: np.ndarray  # (draw, rows, K), summing to 1 over draws and states
    law: Any
    counts: bool

    def _average(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values).sum(axis=(0, 2))

    def mean(self) -> np.ndarray:
        return self._average(self.law.mean())

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self._average(self.law.cdf(y[:, None]))

    def quantile(self, level: float) -> np.ndarray:
        """By bisection, between the least and the largest of the components' quantiles."""
        each = np.broadcast_to(self.law.ppf(level), self.weights.shape)
        low, high = each.min(axis=(0, 2)), each.max(axis=(0, 2))
        high = np.where(self.cdf(low) >= level, low, high)
        for _ in range(64 if self.counts else 40):
            if self.counts and (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2) if self.counts else (low + high) / 2
            reached = self.cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def covers(self, y: np.ndarray, level: float) -> np.ndarray:
        """Whether `y` lies between the quantiles of the central interval."""
        below = self.cdf(_just_below(y, self.counts))
        return (self.cdf(y) >= (1 - level) / 2) & (below < (1 + level) / 2)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The integral of (cdf - step at y)², by the midpoint rule on the states' quantiles."""
        levels = np.concatenate([[1e-6, 1e-4], np.linspace(0.002, 0.998, 60), [1 - 1e-4, 1 - 1e-6]])
        quantiles = self.law.ppf(levels[:, None, None, None]).mean(axis=1)
        knots = np.sort(quantiles.transpose(0, 2, 1).reshape(-1, quantiles.shape[1]), axis=0)
        knots = np.round(knots) if self.counts else knots
        # Without covariates the knots, and so the components' cdfs, are the same for every row.
        total = np.maximum(knots[0] - y, 0) + np.maximum(y - knots[-1], 0)
        for low, high in pairwise(knots):
            if (high > low).any():
                cdf, cut = self.cdf((low + high) / 2), np.clip(y, low, high)
                total += (cut - low) * cdf**2 + (high - cut) * (1 - cdf) ** 2
        return total


def mixtures(
    draws: Draws, weights: np.ndarray, covariates: np.ndarray, column: int
) -> Iterator[tuple[slice, Mixture]]:
    """The predictive law for (draw, rows, K) state probabilities, some rows at a time."""
    counts = draws.model.emissions[column].support == "counts"
    size = max(1, 200_000 // (len(draws) * draws.model.n_states))
    for first in range(0, weights.shape[1], size):
        part = slice(first, first + size)
        law = column_law(draws.model, draws.params, covariates[part], column)
        yield part, Mixture(weights[:, part] / len(draws), law, counts)


def pseudo_residuals(draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of P(Y < y | all other rows), drawn uniformly across any atom at y."""
    lower, upper, share = np.zeros_like(rows.y), np.zeros_like(rows.y), rng.random(rows.y.shape)
    for i, one in enumerate(draws.possible_passes(rows)):
        params = {name: values[i : i + 1] for name, values in draws.params.items()}
        for c, (y, u) in enumerate(zip(rows.y.T[:, :, None], share.T[:, :, None], strict=True)):
            law = column_law(draws.model, params, rows.emission_x, c)
            below = _just_below(y, draws.model.emissions[c].support == "counts")
            for total, tail in ((lower, law.cdf), (upper, law.sf)):
                total[:, c] += (one.held_out * (u * tail(y) + (1 - u) * tail(below)))[0].sum(axis=1)
    # Each tail is accurate only while it is the smaller one.
    scores = ndtri(np.maximum(np.minimum(lower, upper) / len(draws), 1e-300))
    return np.where(np.isnan(rows.y), np.nan, np.where(lower < upper, scores, -scores))
