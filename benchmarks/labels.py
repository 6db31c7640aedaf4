"""Label held-out recordings: a classifier alone, and four ways to give it a sense of time.

``python labels.py FOLDER`` takes the folder of public data. Without one it prints only the times.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from hmmlearn import _hmmc
from peers import seconds, unit
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, f1_score
from sklearn.model_selection import GroupKFold, LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn_crfsuite import CRF

from skhsmm import HSMMClassifier

SETS = {"hearts": ("recording", LeaveOneGroupOut()), "postures": ("trial", GroupKFold(3))}
CLASSIFIERS = {
    "logistic": make_pipeline(StandardScaler(), LogisticRegression()),
    "forest": RandomForestClassifier(50, random_state=0),
}
WINDOWS = (1, 3, 5, 9, 15, 25)


def each(values: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.flatnonzero(np.diff(groups)) + 1)


def majority(proba: np.ndarray, groups: np.ndarray, window: int) -> np.ndarray:
    votes = pd.DataFrame(np.eye(proba.shape[1])[proba.argmax(axis=1)]).groupby(groups, sort=False)
    counts = votes.rolling(window, min_periods=1, center=True).sum().to_numpy()
    return (counts + proba / 2).argmax(axis=1)  # the row's own probabilities break ties


def hmm(proba: np.ndarray, groups: np.ndarray, labels: list[np.ndarray]) -> np.ndarray:
    """The textbook smoother: Viterbi, with counted moves and probabilities over class shares."""
    moves = np.ones((proba.shape[1],) * 2)
    for y in labels:
        np.add.at(moves, (y[:-1], y[1:]), 1)
    shares, moves = moves.sum(axis=1) / moves.sum(), moves / moves.sum(axis=1, keepdims=True)
    scores = each(np.log(np.maximum(proba, 1e-4) / shares), groups)
    return np.concatenate([_hmmc.viterbi(shares, moves, part)[1] for part in scores])


def crf(train: list[np.ndarray], labels: list[np.ndarray], test: list[np.ndarray]) -> np.ndarray:
    """Its features are the probabilities, with which it does better than with their logarithms."""

    def items(parts: list[np.ndarray]) -> list:
        return [[{"1": 1.0} | {f"x{j}": v for j, v in enumerate(row)} for row in x] for x in parts]

    model = CRF(c2=0.1, max_iterations=300, all_possible_states=True, all_possible_transitions=True)
    model.fit(items(train), [y.astype(str).tolist() for y in labels])
    # Each row's likeliest class, which is right more often than the CRF's best path is.
    marginals = (row for part in model.predict_marginals(items(test)) for row in part)
    return np.array([int(max(row, key=row.get)) for row in marginals])


def fold(classifier, X, y, groups, train, test) -> dict[str, np.ndarray]:
    """The filter's window and the CRF are learnt on out-of-fold probabilities, as our weight is."""
    ours = HSMMClassifier(classifier).fit(X[train], y[train], groups=groups[train])
    proba, labels = ours.estimator_.predict_proba(X[test]), each(y[train], groups[train])
    inner = {"groups": groups[train], "cv": GroupKFold(5), "method": "predict_proba"}
    held_out = cross_val_predict(classifier, X[train], y[train], **inner)
    window = max(WINDOWS, key=lambda w: macro_f1(y[train], majority(held_out, groups[train], w)))
    return {
        "alone": proba.argmax(axis=1),
        "majority filter": majority(proba, groups[test], window),
        "HMM": hmm(proba, groups[test], labels),
        "CRF": crf(each(held_out, groups[train]), labels, each(proba, groups[test])),
        "HSMMClassifier": ours.predict(X[test], groups=groups[test]),
    }


macro_f1 = partial(f1_score, average="macro")


def accuracies(folder: Path) -> None:
    print("Each cell is accuracy, macro F1.\n")
    print("| data | classifier | alone | majority filter | HMM | CRF | `HSMMClassifier` |")
    print("|---" * 7 + "|")
    for name, (subject, cv) in SETS.items():
        table = pd.read_csv(folder / "labelled" / f"{name}.csv.gz")
        y, groups = table.pop("label").factorize(sort=True)[0], table.pop(subject).to_numpy()
        X, folds = table.to_numpy(), list(cv.split(table, groups=groups))
        truth = np.concatenate([y[test] for _, test in folds])
        for title, classifier in CLASSIFIERS.items():
            found = pd.concat(pd.DataFrame(fold(classifier, X, y, groups, *one)) for one in folds)
            cells = (
                f"{accuracy_score(truth, column):.3f}, {macro_f1(truth, column):.3f}"
                for _, column in found.items()
            )
            print(f"| {name} | {title} | {' | '.join(cells)} |", flush=True)


def times(n_rows: int = 100_000, n_classes: int = 4) -> None:
    """The classifier is frozen, so its fits are left out."""
    rng, one = np.random.default_rng(0), unit()
    print(f"\n{n_rows:,} simulated rows of {n_classes} classes. One unit is {one:.3f} s.\n")
    print("| mean dwell | warm fit, units | prediction, units |\n|---|---|---|")
    for mean in (20, 200, 1000):
        visits = rng.integers(1, n_classes, n_rows).cumsum() % n_classes
        lengths = 1 + rng.gamma(3, mean / 3, 2 * n_rows // mean).astype(int)
        y = np.repeat(visits[: len(lengths)], lengths)[:n_rows]
        X = np.eye(n_classes)[y] + rng.normal(size=(n_rows, n_classes))
        model = HSMMClassifier(FrozenEstimator(LogisticRegression().fit(X, y))).fit(X, y)
        began = time.perf_counter()
        model.fit(X, y)
        fit = time.perf_counter() - began
        prediction = seconds({"": partial(model.predict, X)}, rounds=3)[""]
        print(f"| {mean} | {fit / one:.1f} | {prediction / one:.2f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        accuracies(Path(sys.argv[1]))
    times()
