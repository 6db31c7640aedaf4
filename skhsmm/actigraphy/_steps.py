"""Checking a recording, and averaging its rows over the even steps that the model sees."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data._tables import as_table
from .._warn import warn
from ..exceptions import DataWarning

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
MAX_SPAN = 1000 * DAY
LACKS_ZEROS = (
    "The activity is never zero and many rows are absent, as in exports that list only the minutes "
    "with steps. If this is one, pass absent='zero' when reading it; if not, list the rows as NaN."
)

_FINEST_STEP = pd.Timedelta(minutes=10)
_FINEST_TICK = pd.Timedelta(seconds=10)  # Finer ticks add no precision, and cost memory.
_POSSIBLE_CELSIUS = (-30, 60)
_FAR_ABOVE = 3  # No movement is so many times all others, and then recurs exactly.
_COUNTER_LIMITS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)


class Stepped(NamedTuple):
    """A recording averaged over even steps, and over the finer ticks that divide them.

    The model sees the steps. A tick is about as long as a row, and the edges of rest are placed to
    the tick.
    """

    steps: pd.DataFrame  # mean activity and temperature
    step: pd.Timedelta
    places: np.ndarray  # the step of each row
    ticks: pd.Series  # mean activity
    row_ticks: np.ndarray  # the tick of each row
    extent: pd.Interval  # from the start of the first row to the end of the last

    @property
    def ticks_per_step(self) -> int:
        return len(self.ticks) // len(self.steps)

    @property
    def tick(self) -> pd.Timedelta:
        return self.step / self.ticks_per_step


def _as_frame(recording: Any) -> pd.DataFrame:
    if isinstance(recording, pd.Series):
        recording = recording.rename("activity")
    frame = None if isinstance(recording, dict | list | np.ndarray) else as_table(recording)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            "The recording must be a DataFrame or a Series with a DatetimeIndex, as read_recording "
            f"returns; got a {type(recording).__name__}."
        )
    return frame


def read_activity(recording: Any) -> pd.Series:
    """Check a recording's times and activity, and return the activity with NaN for error codes."""
    recording = _as_frame(recording)
    if (count := list(recording.columns).count("activity")) != 1:
        raise ValueError(
            f"The recording must have one column named 'activity', but has {count} among "
            f"{list(recording.columns)[:10]}. Rename the column, or pass it as a Series."
        )
    _check_times(recording.index)
    try:
        values = recording["activity"].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Activity must hold numbers: {error}.") from None
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"Activity is infinite at {recording.index[infinite][0]}; make it NaN.")
    return pd.Series(_without_codes(values), recording.index.as_unit("us"), name="activity")


def read_temperature(recording: Any) -> np.ndarray:
    """Return a recording's temperature in °C, with NaN where it is absent or impossible."""
    recording = _as_frame(recording)
    if "temperature" not in recording:
        return np.full(len(recording), np.nan)
    try:
        values = recording["temperature"].to_numpy(float, na_value=np.nan).reshape(len(recording))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Temperature must be one column of numbers: {error}. Correct it, or drop it."
        ) from None
    impossible = (values < _POSSIBLE_CELSIUS[0]) | (values > _POSSIBLE_CELSIUS[1])
    if impossible.any():
        example = values[impossible][0]
        # A column that is mostly impossible is in another unit, and its other values are too.
        if 2 * impossible.sum() > np.isfinite(values).sum():
            impossible = ~np.isnan(values)
        warn(
            f"Temperature that cannot be in °C, such as {example:g}, is taken as "
            f"missing: {impossible.sum():,} of {len(values):,} rows.",
            DataWarning,
        )
    return np.where(impossible, np.nan, values)


def _check_times(index: pd.Index) -> None:
    if not len(index):
        raise ValueError("The recording is too short: it has no rows.")
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError(
            f"The recording must have a DatetimeIndex, got a {type(index).__name__}. Use "
            "set_index on its time column, and pass one person at a time."
        )
    if index.hasnans:
        raise ValueError(f"The recording has no time at row {index.isna().argmax()}.")
    if (back := np.diff(index.asi8) <= 0).any():
        raise ValueError(
            f"The recording's times must rise, but {index[back.argmax() + 1]} follows "
            f"{index[back.argmax()]}. Sort the rows, or give the time zone if the clocks went back."
        )
    if index[-1] - index[0] > MAX_SPAN:
        jump = np.diff(index.asi8).argmax()
        raise ValueError(
            f"The recording spans more than the limit of {MAX_SPAN.days:,} days, with its longest "
            f"gap from {index[jump]} to {index[jump + 1]}. Correct the dates, or split it."
        )


def _without_codes(values: np.ndarray) -> np.ndarray:
    """Make the values missing that devices use as error codes, which are negative or huge.

    Many different negative values are refused, because they show that the data were transformed.
    """
    negative = values < 0
    if negative.mean() > 0.1 and len(np.unique(values[negative])) > 10:
        raise ValueError(
            f"{negative.mean():.0%} of the activity is negative, as after centring or a logarithm. "
            "Pass it as the device gave it, with 0 for no movement."
        )
    codes = {"Negative activity": negative, "Activity far above all the rest": _huge_code(values)}
    for kind, is_code in codes.items():
        if is_code.any():
            warn(
                f"{kind}, such as {values[is_code][0]:g}, is taken as missing: "
                f"{is_code.sum():,} of {len(values):,} rows.",
                DataWarning,
            )
            values = np.where(is_code, np.nan, values)
    return values


def _huge_code(values: np.ndarray) -> np.ndarray:
    """Mark the highest value, if it is far above many others and recurs or is a counter's limit."""
    distinct, counts = np.unique(values[values > 0], return_counts=True)
    stands_out = len(distinct) > 10 and distinct[-1] > _FAR_ABOVE * distinct[-2]
    if stands_out and (counts[-1] > 2 or distinct[-1] in _COUNTER_LIMITS):
        return values == distinct[-1]
    return np.zeros(len(values), bool)


def usual_epoch(times: pd.DatetimeIndex) -> pd.Timedelta:
    """Find the median time from a row to the next, rounded to the minute if rows are long."""
    if len(times) < 2:
        raise ValueError("The recording is too short: it has one row.")
    epoch = (times[1:] - times[:-1]).median()
    return epoch.round("min") if epoch > _FINEST_STEP / 2 else epoch


def grid_of(times: pd.DatetimeIndex) -> int:
    """Find the epoch, in microseconds, of a table that may list only a few of its epochs.

    If the times fall on no common grid, the epoch is taken to be a minute.
    """
    steps, minute = np.diff(times.asi8), 60_000_000
    grid = int(np.gcd.reduce(steps))
    return grid if grid >= minute or np.count_nonzero(steps == grid) > len(steps) / 4 else minute


def lacks_zeros(activity: pd.Series, gaps_a_day: float = 0) -> bool:
    """Tell whether the table seems to list only the epochs that had some activity.

    That is so if no row is zero and a quarter of the rows are absent, in at least `gaps_a_day` gaps
    a day.
    """
    epoch, span = pd.Timedelta(grid_of(activity.index), "us"), np.ptp(activity.index)
    gaps = np.count_nonzero(activity.index.diff() >= 2 * epoch)
    if epoch > HOUR or gaps < max(2, gaps_a_day * span / DAY):
        return False
    return bool(activity.min() > 0 and len(activity) < 0.75 * span / epoch)


def choose_step(epoch: pd.Timedelta) -> pd.Timedelta:
    """Choose the length of the model's step: ten minutes, or one row if rows are longer.

    Shorter steps are so correlated that the model would count one quiet spell many times over.
    """
    if epoch > HOUR:
        raise ValueError(f"Rows must be at most an hour apart to show rest, got {epoch}.")
    return max(epoch, _FINEST_STEP)


def to_steps(
    activity: pd.Series, temperature: np.ndarray, step: pd.Timedelta, epoch: pd.Timedelta
) -> Stepped:
    """Average the rows, which last an `epoch` each, over steps and over their ticks."""
    extent = pd.Interval(activity.index[0], activity.index[-1] + epoch)
    epoch = min(epoch, step)
    means, places = resample(activity, step, epoch)
    warmth = pd.Series(temperature).groupby(places).mean().reindex(range(len(means)))
    steps = pd.DataFrame({"activity": means, "temperature": warmth.to_numpy()})
    per_step = round(step / max(epoch, _FINEST_TICK))
    row_ticks = np.asarray((activity.index + epoch / 2 - means.index[0]) * per_step // step)
    numbers = np.arange(len(means) * per_step)
    times = means.index[0] + pd.to_timedelta(numbers * step.as_unit("us").to_numpy() // per_step)
    ticks = activity.groupby(row_ticks).mean().reindex(numbers).set_axis(times)
    return Stepped(steps, step, places, ticks, row_ticks, extent)


def resample(
    activity: pd.Series, step: pd.Timedelta, epoch: pd.Timedelta
) -> tuple[pd.Series, np.ndarray]:
    """Return the mean activity of every step, NaN where there is none, and the step of each row."""
    first = activity.index[0]
    # A row goes where its middle is, so that jitter does not move it. The rounding is done in
    # elapsed time, since a wall clock can be ambiguous.
    middle = first + epoch / 2
    start = middle - (middle - pd.Timestamp(0, tz=first.tz)) % step if epoch < step else first
    places = np.asarray((activity.index + epoch / 2 - start) // step)
    means = activity.groupby(places).mean().reindex(range(places[-1] + 1))
    # The step at either end may hold a single row, and one still minute is no sign of rest.
    for end in (0, places[-1]):
        if np.count_nonzero(places == end) * epoch < step / 3:
            means[end] = np.nan
    times = pd.date_range(
        start.as_unit("us"), periods=len(means), freq=step, name="time", unit="us"
    )
    return means.set_axis(times), places


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """List the start and the stop, as in a slice, of each stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def long_runs(mask: np.ndarray, least: float) -> np.ndarray:
    """Keep only those stretches of true values that are at least `least` long."""
    kept = np.zeros(len(mask), bool)
    for start, stop in runs(mask):
        kept[start:stop] = stop - start >= least
    return kept


def nearly_unbroken(mask: np.ndarray, width: int, share: float) -> np.ndarray:
    """Mark the stretches in which more than `share` of every `width` values are true.

    A stretch runs from its first true value to its last, and includes the false ones between.
    """
    ends = pd.Series(mask).rolling(width).mean().to_numpy() > share
    found = np.zeros(len(mask), bool)
    for start, stop in runs(ends):
        inside = start + 1 - width + np.flatnonzero(mask[start + 1 - width : stop])
        found[inside[0] : inside[-1] + 1] = True
    return found


def clock_hours(times: pd.DatetimeIndex | pd.Series) -> np.ndarray:
    """Give the time on the wall clock, in hours after midnight."""
    wall = pd.DatetimeIndex(times).tz_localize(None)
    return np.asarray((wall - wall.normalize()) / HOUR)


def daily_cosine(values: pd.Series) -> np.ndarray:
    """Regress the values on a constant, and on the cosine and sine of the time of day."""
    angles = 2 * np.pi * clock_hours(values.index) / 24
    design = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    return np.linalg.lstsq(design, values.to_numpy())[0]
