"""Warnings about a fit that runs, but may not be what the user wants."""

import numpy as np

from .._model import Params
from .._rows import MANY_TIES, commonest
from .._warn import warn
from ..exceptions import RepeatedValueWarning, SlowFitWarning, ThresholdWarning, UnusedStateWarning
from ..families import Emission
from ..inference._decode import Draws
from ..inference._dwell_laws import sufficient_thresholds
from ..inference._target import Target
from ..inference._unused import unused_states

_SLOW = 1e11  # draws times rows times sub-states; the paper's case study has 1e9


def warn_of_cost(target: Target, n_draws: int) -> None:
    """Say so before a sampler begins that will take a hundred times as long as usual."""
    n_rows, size = len(target.rows.y), int(target.thresholds.sum())
    if n_draws * n_rows * size > _SLOW:
        warn(
            f"Sampling will be slow: every gradient covers {n_rows:,} rows and {size:,} "
            "sub-states. Steps twice as long take a quarter of the time. Lower thresholds, "
            "geometric dwells, inference='laplace' or EMApproxHSMM are quicker too.",
            SlowFitWarning,
        )


def warn_of_ties(y: np.ndarray, emissions: tuple[Emission, ...], names: list[str]) -> None:
    """A density has no answer to a value that comes up again and again."""
    for column, family, name in zip(y.T, emissions, names, strict=True):
        value, share = commonest(column)
        expected = family.support == "counts" or (family.support == "non_negative" and value == 0)
        if share >= MANY_TIES and np.sum(column == value) >= 20 and not expected:
            warn(
                f"{share:.0%} of column {name!r} is exactly {value:g}, so a state may close in on "
                "that value. A better emission is 'zero_inflated_gamma' for zeros among positive "
                "values, and 'zero_inflated_negative_binomial' or 'categorical' for whole numbers.",
                RepeatedValueWarning,
            )


def warn_of_thresholds(point: Draws, params: Params, errors: np.ndarray) -> None:
    if (poor := np.flatnonzero(errors > 0.05)).size:
        enough = np.maximum(sufficient_thresholds(point.model, params), point.thresholds)
        warn(
            f"The thresholds {point.thresholds.tolist()} distort the dwell law of state "
            f"{', '.join(map(str, poor))}, by up to {errors.max():.2f} in total variation. "
            f"thresholds={enough.tolist()} would do for the fitted laws; a low threshold biases "
            "them, so check again after refitting.",
            ThresholdWarning,
        )


def warn_of_unused_states(target: Target, params: Params) -> None:
    n_states = target.model.n_states
    if (unused := unused_states(target, params)).size:
        warn(
            f"State {', '.join(map(str, unused))} of {n_states} is as good as unused: it holds "
            "under two rows, or another state explains its rows as well. Try a smaller n_states, "
            "and look for outliers.",
            UnusedStateWarning,
        )
