"""Print the tables of docs/benchmarks.md. Run it on a machine that is doing nothing else."""

import argparse
import importlib

from peers import unit

PARTS = ("fits", "r_peers", "gradients", "calls", "prediction", "wide", "scaling")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="S16.csv; by default a simulated recording")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    args = parser.parse_args()
    print(
        f"One unit is {unit():.3f} s. The case study is {args.path or 'a simulated recording'}.\n"
    )
    for part in args.only:
        importlib.import_module(part).report(args.path)
