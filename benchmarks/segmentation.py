"""The motion-capture benchmark, beside hmmlearn. Takes the folder of public recordings."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM
from sklearn.metrics import adjusted_rand_score

from skhsmm import DwellSelector, EMApproxHSMM

EVERY = 8  # frames, of 120 a second
PUBLISHED = {"AutoPlait": 0.81, "Time2State": 0.75, "TICC": 0.72, "HDP-HSMM": 0.55, "HMM": 0.37}


def segmenter(n_rows: int, n_states: int) -> EMApproxHSMM:
    """Each state is expected twice."""
    return EMApproxHSMM(
        n_states,
        emission="multivariate_gaussian",
        emission_weight="auto",
        fixed={"dwell_mean": n_rows / (2 * n_states), "dwell_dispersion": 10},
        random_state=0,
    )


def given(X: np.ndarray, n_states: int) -> np.ndarray:
    return segmenter(len(X), n_states).fit_predict(X)


def selected(X: np.ndarray, _: int) -> np.ndarray:
    candidates = [segmenter(len(X), n).set_params(n_init=4) for n in range(2, 11)]
    return DwellSelector(candidates, criterion="aic").fit(X).predict(X)


def peer(X: np.ndarray, n_states: int) -> np.ndarray:
    fits = [GaussianHMM(n_states, "full", n_iter=100, random_state=s).fit(X) for s in range(10)]
    return max(fits, key=lambda fit: fit.score(X)).predict(X)


METHODS = {
    "skhsmm, given the number of states": given,
    "skhsmm, choosing 2 to 10 states by AIC": selected,
    "hmmlearn, given the number, best of ten starts": peer,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = sorted((parser.parse_args().data / "mocap").glob("*.csv.gz"))
    warnings.simplefilter("ignore")  # segmentations are judged by their scores alone
    print("| method | mean ARI | lowest |\n|---|---|---|")
    for name, method in METHODS.items():
        scores = []
        for table in map(pd.read_csv, paths):
            labels = table.pop("label")
            found = method(table.to_numpy()[::EVERY], labels.nunique())
            scores.append(adjusted_rand_score(labels, found.repeat(EVERY)[: len(labels)]))
        print(f"| {name} | {np.mean(scores):.3f} | {min(scores):.2f} |", flush=True)
    for name, score in PUBLISHED.items():
        print(f"| {name}, as published | {score} | |")
