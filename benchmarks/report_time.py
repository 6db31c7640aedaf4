"""The time from a simulated week of minutes to its report, from a cold start."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from peers import unit

from skhsmm.datasets import make_actigraphy


def report(path: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        week = Path(folder, "simulated.csv")
        make_actigraphy(n_days=7, epoch="1min")[["activity"]].to_csv(week)
        command = [sys.executable, "-m", "skhsmm", "analyze", str(week), "--out", folder]
        before, began = unit(), time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        units = (time.perf_counter() - began) / ((before + unit()) / 2)
    print(f"A week of minutes goes from file to report in {units:.0f} units (target 50).\n")
