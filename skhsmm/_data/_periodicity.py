"""The period of a series, and the phase of new rows."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from .._limits import check_count
from .._warn import warn
from ..exceptions import PeriodWarning
from ..inference._frequency import FrequencyPosterior, sample_frequency
from ..terms import Periodic
from ._seeds import RandomState, generator
from ._sequences import Frame, read_frame
from ._tables import read_values
from ._time_axis import NO_COMMON_ZONE, TimeAxis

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
    """Sample the posterior of the frequency of one column."""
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
    """Turn the `period` argument into cycles per step, with the draws if it had to be estimated."""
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
    """Tell every `CircadianFeatures` in a Pipeline which rows the next ones follow."""
    token = _earlier.set(earlier)
    try:
        yield
    finally:
        _earlier.reset(token)


Digests = dict[str, dict[int, str]]
"""By the digest of a training sequence's label, the digests of its first 1, 2, 4, ... rows.

They let a clock recognise its training rows when those come without times, and store no values.
"""


def phase_steps(frame: Frame, axis: TimeAxis, digests: Digests, is_local: bool) -> np.ndarray:
    """Give each row its time in steps on the training `axis`, by the local clock if `is_local`."""
    earlier = _earlier.get()
    follows = frame.labels == [None] and _has_no_clock(frame, axis)
    if earlier is not None and follows and earlier.axis.has_clock_of(axis):
        steps = axis.steps(earlier.ticks[-1]) + 1 + frame.ticks
    else:
        check_phase(frame, axis, lambda: digests, is_local)
        steps = axis.steps(frame.ticks)
    return axis.local_steps(steps) if is_local else steps


def _has_no_clock(frame: Frame, axis: TimeAxis) -> bool:
    """Whether the rows have no times. An index from 0 may have been reset, and counts as none.

    The exception is an index that runs up to the training rows, as a first test fold's does.
    """
    counting = frame.axis.kind == "integer" and frame.labels == [None] and frame.ticks[0] == 0
    return not frame.timed or (counting and frame.ticks[-1] + 1 != axis.origin)


def check_phase(
    frame: Frame, axis: TimeAxis, digests: Callable[[], Digests], is_local: bool
) -> None:
    """Refuse rows whose place in the cycle cannot be read from the training `axis`.

    Rows without times begin at step 1. That is right for a training sequence, which the `digests`
    recognise, and it is the convention for a sequence with a new label.
    """
    if frame.axis.kind != axis.kind:
        raise ValueError(
            f"The phase of X is unknown: its index is of kind {frame.axis.kind!r}, and that of "
            f"the training data was {axis.kind!r}. Give both the same kind of time index."
        )
    if is_local:
        _check_zone(frame, axis)
    if not _has_no_clock(frame, axis):
        return
    known = digests()
    for label, rows in frame.each_subject():
        if label is not None and _digest(str(label).encode()) not in known:
            continue
        values = frame.values[rows]
        if not any(_begins_like(values, starts) for starts in known.values()):
            raise ValueError(
                "The phase of X is unknown: it has no time index but its row numbers, and it is "
                "not the training data. Pass DataFrames that keep their index, here and in fit, "
                "and let each step of a Pipeline keep it with set_output(transform='pandas'). If X "
                "begins at the same phase as the training data, say so by passing the list [X]."
            )


def _check_zone(frame: Frame, axis: TimeAxis) -> None:
    """Refuse rows in another time zone than the training data: either clock could be meant."""
    zones = [str(one.zone) for one in (frame.axis, axis)]
    if zones[0] == zones[1] or not all("/" in zone and "Etc/" not in zone for zone in zones):
        return
    given, fitted = (one.index(frame.ticks).tz_localize(None) for one in (frame.axis, axis))
    if not given.equals(fitted):
        raise ValueError(
            f"X is in the time zone {zones[0]}, but the model's clock follows local time in "
            f"{zones[1]}. For rows from that place, use X.tz_convert({zones[1]!r}). To follow the "
            "clock wherever the rows were taken, use X.tz_localize(None), here and in fit."
        )


def digests_of(frame: Frame) -> Digests:
    """Summarise the training rows for `check_phase`. Dated rows never need to be recognised."""
    if frame.axis.kind != "integer":
        return {}
    return digests_by_label((label, frame.values[rows]) for label, rows in frame.each_subject())


def digests_by_label(sequences: Iterable[tuple[Any, np.ndarray]]) -> Digests:
    """Compute the `Digests` of some sequences, each of which comes after its label."""
    return {
        _digest(str(label).encode()): {
            length: _digest_of_rows(values[:length])
            for length in (2**power for power in range(len(values).bit_length()))
        }
        for label, values in sequences
    }


def _begins_like(values: np.ndarray, starts: dict[int, str]) -> bool:
    """Whether these rows match the longest of a training sequence's `starts` that they cover."""
    length = max(length for length in starts if length <= len(values))
    return _digest_of_rows(values[:length]) == starts[length]


def _digest_of_rows(values: np.ndarray) -> str:
    """Hash values in single precision, since a transformer may round differently each time."""
    with np.errstate(over="ignore"):
        return _digest(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f4").tobytes())


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def follows_local_time(axis: TimeAxis, period: float) -> bool:
    """Whether a `period` in steps follows the local clock. Refuse it if that clock is unknown."""
    is_local = axis.is_local_period(period)
    if is_local and axis.zone == NO_COMMON_ZONE:
        raise ValueError(
            "A period of a day or a week follows the local clock, but the times of X have changing "
            "offsets from UTC and no time zone. Name the zone, as in "
            "X.set_axis(pd.to_datetime(X.index, utc=True).tz_convert('Europe/Berlin'))."
        )
    return is_local


def set_clock(term: Periodic, frame: Frame) -> None:
    """Tie a periodic term to the times of the training rows.

    A term that comes from another fit keeps the phase that it had there, so that the coefficients
    of that fit keep their meaning.
    """
    axis, earlier = frame.axis, term._axis
    if isinstance(earlier, TimeAxis):
        if earlier.kind == axis.kind and earlier.step != axis.step:
            raise ValueError(
                f"{term!r} was fitted to steps of {earlier.describe_step()}, but those of X are "
                f"{axis.describe_step()}. Give a new Periodic."
            )
        check_phase(frame, earlier, lambda: term._digests, term._is_local)
        term._shift = float(term._clock_time(earlier.steps(np.array([axis.origin])))[0]) - 1
        axis = replace(axis, zone=earlier.zone)
    else:
        term._is_local = follows_local_time(axis, 1 / term.frequency_)
    term._axis, term._digests = axis, digests_of(frame)
