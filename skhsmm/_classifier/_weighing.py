"""Turn a classifier's probabilities into emission scores, and choose how far to trust them.

Each pair of an emission weight and a prior correction on a grid is tried on out-of-fold
probabilities. The pair with the greatest merit is kept, where `choose_weighing` defines merit.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._runtime._threads import count_threads, side_by_side
from ._chain import UNKNOWN, LabelledVisits

# The greatest weight with no correction is safe: it gives nearly the classifier's own predictions.
_WEIGHTS = 2.0 ** np.arange(-4, 7)
_CORRECTIONS = np.linspace(0, 1, 5)

# Merit is the mean gain in accuracy and macro F1 over the classifier alone, less these costs.
_HARM = 3.0  # per unit by which a gain falls short of _STANDARD_ERRORS of its standard errors
_STANDARD_ERRORS = 1.5
_BRIER = 0.25  # per unit of Brier score, which favours calibrated probabilities among equals
_HALVING = 0.003  # per halving of the weight, since new data may have other durations
_HALVING_IF_SCARCE = 0.025  # more per halving, times the scarcity of tested visits
_CORRECTION_IF_SCARCE = 0.2  # per unit of correction, times that scarcity
_PLENTY = 50  # With so many tested visits, a class adds nothing to the scarcity.

_N_BLOCKS = 10  # The jackknife leaves out each of so many blocks of time.
_STATE_COST = 200  # The work for one state at one row, in units of the work for one sub-state.
_BUDGET = 1e8  # The most work, in those units, that is spent on trying one pair.
_STRETCH = 4096  # A series that exceeds the budget is sampled in stretches of so many rows.


@dataclass(frozen=True)
class Weighing:
    """The numbers that turn a classifier's probabilities into the HSMM's log emission scores."""

    weight: float
    correction: float
    shares: np.ndarray  # each class's share of the training rows
    floor: float = 1e-3  # the least probability over its class's share, as forests give exact zeros

    @classmethod
    def of(
        cls, labels: np.ndarray, n_classes: int, weight: float | None, correction: float | None
    ) -> "Weighing":
        """Count the classes' shares in `labels`, and take the safe value for a number that is None.

        A class without rows gets an even share, so that the correction does not favour it.
        """
        counts = np.bincount(labels, minlength=n_classes)
        shares = np.where(counts > 0, counts / len(labels), 1 / n_classes)
        return cls(weight or float(_WEIGHTS[-1]), correction or 0.0, shares)

    def scores(self, proba: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(proba, self.floor * self.shares))
        return self.weight * (logs - self.correction * np.log(self.shares))


def choose_weighing(
    given: Weighing,
    chain: Draws,
    rows: Rows,
    labels: np.ndarray,
    any_weight: bool,
    any_correction: bool,
) -> Weighing:
    """Choose the weight, the correction or both, whichever is free, to decode `labels` best.

    `rows` holds out-of-fold class probabilities, and is missing where no fold could give any.
    """
    scarcity = _scarcity(labels, rows, len(given.shares))
    labels = np.where(rows.observed, labels, UNKNOWN)
    rows, labels = _affordable(rows, labels, chain.thresholds)
    judged = np.flatnonzero(labels != UNKNOWN)
    truth = labels[judged]
    alone = _jackknifed(rows.y[judged], truth)

    def merit(weighing: Weighing) -> float:
        proba = chain.smoothed(replace(rows, y=weighing.scores(rows.y)))[judged]
        gains, *replicates = _jackknifed(proba, truth) - alone
        errors = np.sqrt(_N_BLOCKS - 1) * np.std(replicates, axis=0)
        harm = np.maximum(_STANDARD_ERRORS * errors - gains, 0).sum()
        halvings = np.log2(_WEIGHTS[-1] / weighing.weight)
        risk = _HALVING * halvings + scarcity * (
            _HALVING_IF_SCARCE * halvings + _CORRECTION_IF_SCARCE * weighing.correction
        )
        return gains.mean() - _HARM * harm - _BRIER * _brier(proba, truth) - risk

    weights = _WEIGHTS.tolist() if any_weight else [given.weight]
    corrections = _CORRECTIONS.tolist() if any_correction else [given.correction]
    pairs = product(weights, corrections)
    weighings = [replace(given, weight=w, correction=c) for w, c in pairs]
    return weighings[np.argmax(side_by_side(merit, weighings, count_threads(None)))]


def _scarcity(labels: np.ndarray, rows: Rows, n_classes: int) -> float:
    """Measure how little the folds can tell, from the visits of each class that they test.

    A class with n such visits counts about 1 / (1 + n), and nothing once it has plenty. The result
    is the mean over the classes.
    """
    known = np.flatnonzero(labels != UNKNOWN)
    starts = np.diff(np.cumsum(rows.starts)[known], prepend=-1) > 0
    visits = LabelledVisits.of(labels[known], starts)
    tested = np.logical_or.reduceat(rows.observed[known], visits.lengths.cumsum() - visits.lengths)
    counts = np.bincount(visits.states, tested, n_classes)[np.unique(visits.states)]
    return float(np.mean(np.maximum(1 / (1 + counts) - 1 / (1 + _PLENTY), 0)))


def _affordable(rows: Rows, labels: np.ndarray, thresholds: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Keep the stretches of rows that have labels, thinned evenly if they exceed the budget."""
    stretches = np.arange(len(rows)) // max(_STRETCH, 4 * thresholds.sum())
    labelled = np.unique(stretches[labels != UNKNOWN])
    cost = np.isin(stretches, labelled).sum() * (_STATE_COST + thresholds).sum()
    count = int(np.ceil(len(labelled) * min(_BUDGET / cost, 1)))
    chosen = [labelled[np.linspace(0, len(labelled) - 1, count).astype(int)]]
    for label in np.unique(labels[labels != UNKNOWN]):  # Each class keeps its fullest stretch.
        chosen.append(np.bincount(stretches[labels == label]).argmax(axis=0, keepdims=True))
    kept = np.flatnonzero(np.isin(stretches, np.concatenate(chosen)))
    starts = rows.starts[kept] | (np.diff(kept, prepend=-2) > 1)
    return replace(rows[kept], starts=starts), labels[kept]


def _jackknifed(proba: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Compute accuracy and macro F1 on all rows, and then without each block of time in turn."""
    shape = _N_BLOCKS, proba.shape[1], proba.shape[1]
    blocks = np.arange(len(truth)) * _N_BLOCKS // len(truth)
    cells = np.ravel_multi_index((blocks, truth, proba.argmax(axis=1)), shape)
    by_block = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    confusions = by_block.sum(axis=0) - np.insert(by_block, 0, 0, axis=0)
    n_right, n_true = confusions.diagonal(axis1=1, axis2=2), confusions.sum(axis=2)
    f1 = 2 * n_right / np.maximum(n_true + confusions.sum(axis=1), 1)
    totals = np.column_stack([n_right.sum(axis=1), f1.sum(axis=1)])
    counts = np.column_stack([n_true.sum(axis=1), np.count_nonzero(n_true, axis=1)])
    return totals / np.maximum(counts, 1)


def _brier(proba: np.ndarray, truth: np.ndarray) -> float:
    """Compute the Brier score: the mean squared distance of the probabilities from the truth."""
    of_truth = proba[np.arange(len(truth)), truth]
    return float(np.square(proba).sum() - 2 * of_truth.sum()) / len(truth) + 1
