"""The time from a week of minutes to its report, from a cold start.

    python benchmarks/report_time.py [FILE]

Without FILE the week is simulated. So that machines can be compared, the time is also given in
E-steps of hmmlearn on a dense chain of 350 states and 1,150 steps. The target is at most 100.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from hmmlearn import _hmmc

from skhsmm.datasets import make_actigraphy


def e_step_seconds(n_states=350, n_steps=1150, repeats=5):
    rng = np.random.default_rng(0)
    start, matrix = np.full(n_states, 1 / n_states), rng.dirichlet(np.ones(n_states), n_states)
    densities, times = rng.random((n_steps, n_states)), []
    for _ in range(repeats):
        began = time.perf_counter()
        _, forward, scaling = _hmmc.forward_scaling(start, matrix, densities)
        backward = _hmmc.backward_scaling(start, matrix, densities, scaling)
        _hmmc.compute_scaling_xi_sum(forward, matrix, backward, densities)
        times.append(time.perf_counter() - began)
    return min(times)


def report_seconds(file):
    with tempfile.TemporaryDirectory() as folder:
        if file is None:
            file = Path(folder, "simulated.csv")
            make_actigraphy(n_days=7, epoch="1min")[["activity"]].to_csv(file)
        command = [sys.executable, "-m", "skhsmm", "analyze", file, "--out", folder]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    seconds, unit = report_seconds(parser.parse_args().file), e_step_seconds()
    print(f"file to report  {seconds:6.1f} s")
    print(f"one E-step      {unit:6.2f} s")
    print(f"ratio           {seconds / unit:6.0f} (target: at most 100)")


if __name__ == "__main__":
    main()
