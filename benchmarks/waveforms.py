"""Find regimes in raw signals with no settings: `HSMMSegmenter` beside CLaP.

``python waveforms.py FOLDER`` takes the folder of public data. Without one it prints only the time
and memory for a million simulated rows. CLaP's scores are the published ones.

``--clap PYTHON`` also times CLaP, on ``--series`` series that are spread evenly over the lengths.
PYTHON is the interpreter of an environment with the package claspy, which needs one of its own
because it asks for an older scikit-learn than ours.
"""

import argparse
import json
import resource
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import unit
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from skhsmm import HSMMSegmenter

CLAP = """
import json, sys, time
import numpy as np
from claspy.state_detection import AgglomerativeCLaPDetection
for line in sys.stdin:
    values = np.array(json.loads(line))
    clock, cpu = time.perf_counter(), time.process_time()
    AgglomerativeCLaPDetection().fit_predict(values)
    print(json.dumps([time.perf_counter() - clock, time.process_time() - cpu]), flush=True)
"""


def ours(X: np.ndarray) -> np.ndarray:
    return HSMMSegmenter().fit_predict(X)


def timed(call: Callable[[], object]) -> np.ndarray:
    """The seconds that a call takes: by the clock, and of all CPUs together."""
    began = np.array([time.perf_counter(), time.process_time()])
    call()
    return [time.perf_counter(), time.process_time()] - began


def read_series(folder: Path, name: str) -> dict[str, pd.DataFrame]:
    return dict(list(pd.read_csv(folder / "waveforms" / f"{name}.csv.gz").groupby("series")))


def accuracies(folder: Path) -> None:
    published = pd.read_csv(folder / "waveforms" / "clap.csv").groupby("collection")["ami"].mean()
    print("| data | series | score | `HSMMSegmenter` | told the number of states | published |")
    print("|---" * 6 + "|")
    collections = {name: list(read_series(folder, name).values()) for name in ("tssb", "utsa")}
    for name, tables in collections.items():
        cells = mean_scores(
            [table[["value", "label"]] for table in tables], adjusted_mutual_info_score
        )
        print(
            f"| {name} | {len(tables)} | AMI | {cells} | {published[name]:.2f}, CLaP |", flush=True
        )
    tables = [pd.read_csv(path) for path in sorted((folder / "mocap").glob("*.csv.gz"))]
    cells = mean_scores(tables, adjusted_rand_score)
    print(f"| motion captures | {len(tables)} | ARI | {cells} | 0.81, AutoPlait |", flush=True)


def mean_scores(tables: list[pd.DataFrame], score: Callable) -> str:
    """The mean score with no arguments, and when the true number of states is given."""
    scores = []
    for table in tables:
        X, y = table.drop(columns="label").to_numpy(), table["label"]
        scores.append([score(y, ours(X)), score(y, HSMMSegmenter(y.nunique()).fit_predict(X))])
    return " | ".join(f"{mean:.3f}" for mean in np.mean(scores, axis=0))


def times(folder: Path, python: str, count: int) -> None:
    """Time both methods warm, taking turns on each series."""
    tables = read_series(folder, "tssb") | read_series(folder, "utsa")
    names = sorted(tables, key=lambda name: len(tables[name]))
    print("\nEach cell is seconds by the clock, and of CPU.\n")
    print("| series | rows | `HSMMSegmenter` | CLaP |\n|---|---|---|---|")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", CLAP], **pipes) as peer:

        def clap(name: str) -> list[float]:
            print(json.dumps(tables[name]["value"].tolist()), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        clap(names[0])
        for place in (np.arange(count) + 0.5) * len(names) / count:
            X = tables[name := names[int(place)]][["value"]].to_numpy()
            ours(X)
            cells = ("{:.2f}, {:.2f}".format(*t) for t in (timed(partial(ours, X)), clap(name)))
            print(f"| {name} | {len(X):,} | {' | '.join(cells)} |", flush=True)


def million_rows() -> None:
    rng, one = np.random.default_rng(0), unit()
    print(f"\nA million simulated rows of a tone with three pitches. One unit is {one:.3f} s.\n")
    print("| visits | AMI | warm units | CPU seconds | peak memory so far, GB |")
    print("|---" * 5 + "|")
    for count in (10, 1000):
        lengths = rng.multinomial(10**6, rng.dirichlet(np.full(count, 6)))
        y = np.repeat(rng.integers(1, 3, count).cumsum() % 3, lengths)
        X = rng.normal(np.sin(np.array([0.3, 0.5, 0.8])[y].cumsum()), 0.5)[:, None]
        score = adjusted_mutual_info_score(y, ours(X))
        seconds, cpu = timed(partial(ours, X))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes.
        print(
            f"| {count} | {score:.3f} | {seconds / one:.1f} | {cpu:.1f} | {peak:.2f} |", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--clap", metavar="PYTHON")
    parser.add_argument("--series", type=int, default=3)
    options = parser.parse_args()
    million_rows()
    if options.folder:
        print()
        accuracies(options.folder)
    if options.folder and options.clap:
        times(options.folder, options.clap, options.series)
