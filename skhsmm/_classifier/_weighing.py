"""From a classifier's probabilities to emission scores, and how far to trust them."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._runtime._threads import count_threads, side_by_side
from ._chain import UNKNOWN

# At the greatest weight and no correction, the classifier all but has its own way.
_WEIGHTS = 2.0 ** np.arange(-4, 5)
_CORRECTIONS = np.linspace(0, 1, 5)

# The terms of a weighing's merit, in points of accuracy and macro F1.
_HARM = 3.0  # for each point by which either may be below the classifier's own
_DOUBT = 1.5  # standard errors, which say how far below that is
_BRIER = 0.25  # keeps the probabilities honest where the classes would come out the same
_DOUBLING = 0.003  # of the weight, which is the guard against new data with other durations

_N_BLOCKS = 10  # of time, for those errors
_STATE_COST = 200  # at one row, beside 1 for each of its sub-states
_BUDGET = 1e8  # of rows times their cost, for each weighing that is tried
_STRETCH = 4096  # rows


@dataclass(frozen=True)
class Weighing:
    weight: float
    correction: float
    shares: np.ndarray  # of the classes, among the training rows
    floor: float = 1e-3  # of a probability, over its class's share; forests give exact zeros

    @classmethod
    def of(
        cls, labels: np.ndarray, n_classes: int, weight: float | None, correction: float | None
    ) -> "Weighing":
        """With middling numbers for those not given. A class without rows is not taken as rare."""
        counts = np.bincount(labels, minlength=n_classes)
        shares = np.where(counts > 0, counts / len(labels), 1 / n_classes)
        return cls(weight or 1.0, 0.5 if correction is None else correction, shares)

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
    """The best for `rows` of held-out probabilities, which have these `labels`."""
    labels = np.where(rows.observed, labels, UNKNOWN)
    rows, labels = _affordable(rows, labels, chain.thresholds)
    judged = np.flatnonzero(labels != UNKNOWN)
    truth = labels[judged]
    alone = _jackknifed(rows.y[judged], truth)

    def merit(weighing: Weighing) -> float:
        proba = chain.smoothed(replace(rows, y=weighing.scores(rows.y)))[judged]
        gains, *replicates = _jackknifed(proba, truth) - alone
        errors = np.sqrt(_N_BLOCKS - 1) * np.std(replicates, axis=0)
        harm = np.maximum(_DOUBT * errors - gains, 0).sum()
        caution = np.log2(weighing.weight)
        return gains.mean() - _HARM * harm - _BRIER * _brier(proba, truth) + _DOUBLING * caution

    weights = _WEIGHTS.tolist() if any_weight else [given.weight]
    corrections = _CORRECTIONS.tolist() if any_correction else [given.correction]
    pairs = product(weights, corrections)
    weighings = [replace(given, weight=w, correction=c) for w, c in pairs]
    return weighings[np.argmax(side_by_side(merit, weighings, count_threads(None)))]


def _affordable(rows: Rows, labels: np.ndarray, thresholds: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The stretches that have labels or, if those are too many, some from all over."""
    stretches = np.arange(len(rows)) // max(_STRETCH, 4 * thresholds.sum())
    labelled = np.unique(stretches[labels != UNKNOWN])
    cost = np.isin(stretches, labelled).sum() * (_STATE_COST + thresholds).sum()
    count = int(np.ceil(len(labelled) * min(_BUDGET / cost, 1)))
    chosen = [labelled[np.linspace(0, len(labelled) - 1, count).astype(int)]]
    for label in np.unique(labels[labels != UNKNOWN]):  # so that no rare class is left out
        chosen.append(np.bincount(stretches[labels == label]).argmax(axis=0, keepdims=True))
    kept = np.flatnonzero(np.isin(stretches, np.concatenate(chosen)))
    starts = rows.starts[kept] | (np.diff(kept, prepend=-2) > 1)
    return replace(rows[kept], starts=starts), labels[kept]


def _jackknifed(proba: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Accuracy and macro F1: of all rows, and then without each block of time in turn."""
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
    of_truth = proba[np.arange(len(truth)), truth]
    return float(np.square(proba).sum() - 2 * of_truth.sum()) / len(truth) + 1
