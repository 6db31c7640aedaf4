"""Fits in pieces, on simulated series.

    python benchmarks/pieces.py agreement
    python benchmarks/pieces.py large [--rows 100000000]

The first compares a fit in 40 pieces with one fit to the same 200,000 rows. The second fits more
rows than it ever holds, and then decodes them on a local Dask cluster.
"""

import argparse
import pickle
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from skhsmm import EMApproxHSMM

MODEL = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
MEANS, SDS = np.array([0.0, 3, 6]), np.array([1, 1.2, 1.5])
DWELL_MEANS, DISPERSIONS = np.array([20.0, 8, 12]), np.array([5.0, 2, 10])
PIECE = 100_000
OVERLAP = 1000  # Each piece is decoded with this many rows of its neighbours on either side.


def simulated(n_rows, size, seed=0):
    """Yield the values and the states of one long series, `size` rows at a time."""
    rng, states, last = np.random.default_rng(seed), np.zeros(0, np.int8), 0
    for first in range(0, n_rows, size):
        length = min(size, n_rows - first)
        while len(states) < length:
            visits = (last + np.cumsum(rng.integers(1, 3, 1000))) % 3
            shapes, excess = DISPERSIONS[visits], DWELL_MEANS[visits] - 1
            dwells = 1 + rng.negative_binomial(shapes, shapes / (shapes + excess))
            states, last = np.append(states, visits.astype(np.int8).repeat(dwells)), visits[-1]
        piece, states = states[:length], states[length:]
        yield rng.normal(MEANS[piece], SDS[piece])[:, None], piece


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def agreement():
    pieces = [values for values, _ in simulated(200_000, 5000)]
    model, costs = EMApproxHSMM(3, random_state=0, **MODEL), []
    for piece in pieces:
        start = time.process_time()
        model.partial_fit(piece)
        costs.append(
            (time.process_time() - start, len(pickle.dumps(model)) / 1e3, peak_megabytes())
        )
    table = pd.DataFrame(costs, columns=["CPU seconds", "stored kB", "peak MB"])
    print(table.groupby(table.index // 10).median().rename_axis("ten pieces").round(3))

    whole = EMApproxHSMM(3, random_state=0, **MODEL).fit(np.vstack(pieces))
    ours, theirs = model.summary(), whole.summary()
    shifts = (ours["estimate"] - theirs["estimate"]).abs() / theirs["std_error"]
    ratios = ours["std_error"] / theirs["std_error"]
    print(f"Estimates differ by at most {shifts.max():.3f} standard errors.")
    print(f"Standard errors are {ratios.min():.3f} to {ratios.max():.3f} of the whole fit's.")
    print(f"Log-likelihoods: {model.log_likelihood_:.2f} and {whole.log_likelihood_:.2f}.")


def n_decoded_rightly(model, folder, first):
    """Decode the piece that begins at row `first`, and count the rows whose state is right."""
    values, states = (np.load(folder / name, mmap_mode="r") for name in ("X.npy", "states.npy"))
    before = min(first, OVERLAP)
    path = model.predict(np.array(values[first - before : first + PIECE + OVERLAP]))
    return int(np.sum(path[before : before + PIECE] == states[first : first + PIECE]))


def write_series(folder, n_rows):
    """Write the series to two ``.npy`` files, without holding it."""
    with open(folder / "X.npy", "wb") as values, open(folder / "states.npy", "wb") as states:
        for file, kind, shape in ((values, "<f4", (n_rows, 1)), (states, "|i1", (n_rows,))):
            header = {"descr": kind, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        for X, path in simulated(n_rows, PIECE):
            values.write(X.astype("<f4").tobytes())
            states.write(path.tobytes())


def large(n_rows):
    from dask.distributed import Client

    with tempfile.TemporaryDirectory() as name:
        folder, firsts = Path(name), range(0, n_rows, PIECE)
        write_series(folder, n_rows)
        model, seconds = EMApproxHSMM(3, random_state=0, **MODEL), []
        for first in firsts:
            start = time.perf_counter()
            model.partial_fit(np.load(folder / "X.npy", mmap_mode="r")[first : first + PIECE])
            seconds.append(time.perf_counter() - start)
        print(
            f"Fitted {n_rows:,} rows in {sum(seconds):.0f} s and {peak_megabytes():.0f} MB. The "
            f"first piece took {seconds[0]:.1f} s, and the median one {np.median(seconds):.2f} s."
        )
        found = model.summary().filter(regex=r"^(emission_(mean|sd)|dwell_)", axis=0)
        found.insert(0, "truth", np.concatenate([MEANS, SDS, DISPERSIONS, DWELL_MEANS]))
        print(found[["truth", "estimate", "std_error"]].round(4))

        with Client(threads_per_worker=1, dashboard_address=None) as client:
            start, shared = time.perf_counter(), client.scatter(model, broadcast=True)
            jobs = [client.submit(n_decoded_rightly, shared, folder, first) for first in firsts]
            share = sum(client.gather(jobs)) / n_rows
            print(
                f"Decoded them on {len(client.nthreads())} workers in "
                f"{time.perf_counter() - start:.0f} s, with {share:.2%} of the states right."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fits in pieces, on simulated series.")
    parser.add_argument("which", choices=["agreement", "large"])
    parser.add_argument("--rows", type=int, default=100_000_000, help="rows of the large fit")
    arguments = parser.parse_args()
    if arguments.which == "large":
        large(arguments.rows)
    else:
        agreement()
