"""What the studies have in common: their options, their random streams and the paper's prior."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skhsmm import Prior
from skhsmm.exceptions import ThresholdWarning, UnusedStateWarning

# These moments make the mean dwell, less 1, Gamma(0.01, 0.01).
WEAK = Prior(
    dwell_mean=2, dwell_sd=10, mean_loc=0, mean_scale=10, variance_shape=2, variance_scale=0.5
)


def read_options(
    description: str | None, argv: Sequence[str] | None, **settings: tuple
) -> argparse.Namespace:
    """Parse the command line. Each setting is an option, given as its (quick, full) values."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="use the full value of each option")
    for name, (quick, full) in settings.items():
        several = isinstance(quick, list)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(quick[0] if several else quick),
            nargs="+" if several else None,
            help=f"quick: {quick}; full: {full}",
        )
    args = parser.parse_args(argv)
    for name, values in settings.items():
        if getattr(args, name) is None:
            setattr(args, name, values[args.full])
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {args.repeats}")
    return args


def streams(repeats: int) -> list[np.random.Generator]:
    """A generator a repeat, so that a longer run begins with the repeats of a shorter one."""
    return np.random.default_rng(0).spawn(repeats)


@contextmanager
def expected_warnings() -> Iterator[None]:
    """Hide the advice that a study would get at every repeat.

    Thresholds are low on purpose, and each study counts its unconverged fits and keeps them.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ThresholdWarning)
        warnings.simplefilter("ignore", UnusedStateWarning)
        yield
