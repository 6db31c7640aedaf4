"""The period of a series, and the phase of new rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._limits import check_count
from .._warn import warn
from ..exceptions import DataWarning, PeriodWarning
from ..inference._frequency import FrequencyPosterior, sample_frequency
from ._seeds import RandomState, generator
from ._sequences import Frame, read_frame
from ._tables import read_values
from ._time_axis import TimeAxis

_earlier: ContextVar[Frame | None] = ContextVar("earlier", default=None)


def estimate_frequency(
    X: Any,
    *,
    groups: Any = None,
    max_frequency: float = 0.1,
    n_draws: int = 5000,
    n_warmup: int = 500,
    random_state: RandomState = None,
) -> FrequencyPosterior:
    """Find the length of the dominant cycle in a series, with its uncertainty.

    One sinusoid plus noise is fitted to the standardised series by Metropolis-within-Gibbs, with
    periodogram and random-walk proposals. It warns when no period stands out.

    Parameters
    ----------
    X : array or DataFrame of shape (n_rows,) or (n_rows, n_columns)
        The first column is used. It may have missing values and absent rows.
    groups : array of shape (n_rows,), optional
        The sequence of each row. All sequences share one phase.
    max_frequency : float, default=0.1
        Upper end of the uniform prior, in cycles per step. At most 0.5.
    n_draws : int, default=5000
        Iterations to keep.
    n_warmup : int, default=500
        Iterations to discard before them.
    random_state : int, RandomState or Generator, optional
        Seeds the sampler.

    Returns
    -------
    FrequencyPosterior
        With ``draws``, their mean ``frequency``, and ``period`` in steps.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022), arXiv:2006.09061.

    Examples
    --------
    >>> import numpy as np
    >>> from skhsmm import estimate_frequency
    >>> t = np.arange(600)
    >>> y = np.cos(2 * np.pi * t / 50) + np.random.default_rng(0).normal(size=600)
    >>> round(estimate_frequency(y, n_draws=500, random_state=0).period)
    50
    """
    column = np.reshape(X, (-1, 1)) if np.ndim(X) == 1 and not hasattr(X, "iloc") else X
    frame = read_frame(X, read_values(None, column, reset=True, least=2), groups)
    if not 0 < max_frequency <= 0.5:
        raise ValueError(f"max_frequency must be above 0 and at most 0.5, got {max_frequency!r}.")
    n_draws, n_warmup = check_count("n_draws", n_draws), check_count("n_warmup", n_warmup, low=0)
    posterior = _sample(frame, 0, generator(random_state), max_frequency, n_draws, n_warmup)
    _warn_if_unclear(posterior)
    return posterior


def _sample(
    frame: Frame,
    column: int,
    rng: np.random.Generator,
    max_frequency: float = 0.1,
    n_draws: int = 5000,
    n_warmup: int = 500,
) -> FrequencyPosterior:
    values, grid = frame.values[:, column], frame.grid()
    seen = ~np.isnan(values)
    if len(np.unique(values[seen])) < 2:
        raise ValueError("A period cannot be estimated from a series that is constant or all NaN.")
    stretches = np.split(grid.spread(values, np.nan), np.flatnonzero(grid.starts)[1:])
    return sample_frequency(
        frame.axis.steps(frame.ticks[seen]),
        values[seen],
        max(stretches, key=lambda stretch: np.count_nonzero(~np.isnan(stretch))),
        rng,
        n_draws=n_draws,
        n_warmup=n_warmup,
        max_frequency=max_frequency,
    )


def _warn_if_unclear(posterior: FrequencyPosterior) -> None:
    if not posterior.clear:
        warn(
            f"The series shows no clear period: the estimate of {posterior.period:.4g} steps does "
            "not stand out from the rest of its spectrum. Give the period if you know it.",
            PeriodWarning,
        )


def resolve_frequency(
    period: Any, frame: Frame, column: int, rng: np.random.Generator
) -> tuple[float, np.ndarray | None]:
    """Cycles per step for the `period` argument, with the draws if it had to be estimated."""
    if isinstance(period, str) and period == "auto":
        posterior = _sample(frame, column, rng)
        # The paper's prior rules out periods under ten steps, such as a week of daily rows.
        if not posterior.clear and (shorter := _sample(frame, column, rng, 0.5)).clear:
            posterior = shorter
        _warn_if_unclear(posterior)
        return posterior.frequency, posterior.draws
    steps = frame.axis.to_steps("period", period)
    if not 2 <= steps < np.inf:
        raise ValueError(f"period must be 'auto' or at least 2 steps, got {period!r}.")
    return 1 / steps, None


@contextmanager
def following(earlier: Frame | None) -> Iterator[None]:
    """Tell each clock, however deep in a Pipeline, which rows the next ones come after."""
    token = _earlier.set(earlier)
    try:
        yield
    finally:
        _earlier.reset(token)


def phase_steps(frame: Frame, axis: TimeAxis, openings: list[np.ndarray]) -> np.ndarray:
    """Each row's time on the training clock, in steps."""
    earlier = _earlier.get()
    follows = frame.labels == [None] and _has_no_clock(frame)
    if earlier is not None and follows and earlier.axis.has_clock_of(axis):
        return axis.steps(earlier.ticks[-1]) + 1 + frame.ticks
    check_phase(frame, axis, openings)
    return axis.steps(frame.ticks)


def _has_no_clock(frame: Frame) -> bool:
    """An index that counts from 0 may have been reset, and says as little as none."""
    counting = frame.axis.kind == "integer" and frame.labels == [None]
    return not frame.timed or (counting and frame.ticks[0] == 0)


def check_phase(frame: Frame, axis: TimeAxis, openings: list[np.ndarray]) -> None:
    """Make sure that rows get their phase from the training clock, and not by accident.

    `openings` are the first few rows of each training sequence.
    """
    if frame.axis.kind != axis.kind:
        raise ValueError(
            f"The phase of X is unknown: its index is of kind {frame.axis.kind!r}, and that of "
            f"the training data was {axis.kind!r}. Give both the same kind of time index."
        )
    if not _has_no_clock(frame):
        return
    for _, rows in frame.each_subject():
        pairs = ((frame.values[rows[: len(known)]], known[: len(rows)]) for known in openings)
        if not any(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            warn(
                "X has no time index but its row numbers, so its phase is taken to be that of the "
                "first training row. If it starts at another time, as a test fold does, pass "
                "DataFrames that keep their index.",
                DataWarning,
            )
            return


def openings_of(frame: Frame) -> list[np.ndarray]:
    """What `check_phase` needs to recognise the training sequences."""
    return [frame.values[rows[:32]] for _, rows in frame.each_subject()]
