"""The table of nights and naps, and the figures that summarise a recording's rest."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import circmean

from ._steps import DAY, HOUR, clock_hours, long_runs, runs

_FLICKER = HOUR / 6  # A probability near one half crosses it for minutes at a time.
_SHORTEST_GAP = HOUR / 2
_LONGEST_BRIDGE = 4 * HOUR
_SHORTEST_MAIN = 3 * HOUR
_SAME_DAY = 14 * HOUR  # Of two periods whose middles are closer, only one can be the night.


def find_periods(
    rest: pd.Series,
    observed: np.ndarray,
    step: pd.Timedelta,
    extent: pd.Interval,
    margins: Callable[[list[tuple[int, int]]], np.ndarray],
) -> pd.DataFrame:
    """Make the table of `RestActivityModel.rest_periods` from the probability of `rest`.

    No time lies outside `extent`. `margins` takes the start and stop of each period, and returns
    how many steps the intervals of its onset, end and duration reach below and above them, in an
    array of shape (periods, 3, 2).
    """
    p, gaps = rest.to_numpy(), long_runs(~observed, _SHORTEST_GAP / step)
    spans = runs(_resting(p, gaps, step))
    starts, stops = np.array(spans, int).reshape(-1, 2).T
    (before, after_onset), (before_end, beyond), spread = margins(spans).transpose(1, 2, 0)

    def length(count: np.ndarray) -> pd.TimedeltaIndex:
        return pd.to_timedelta(count * step.total_seconds(), "s").round("s").as_unit("us")

    def inside(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        # The first and the last step may reach beyond the rows that are in them.
        times = times.where(times > extent.left, extent.left)
        return times.where(times < extent.right, extent.right)

    onset, end = inside(rest.index[starts]), inside(rest.index[stops - 1] + step)
    shorter, longer = map(length, spread)
    unseen = np.concatenate([[True], gaps, [True]])
    columns = {
        "onset": onset,
        "end": end,
        "duration": end - onset,
        "onset_lower": inside(onset - length(before)),
        "onset_upper": inside(onset + length(after_onset)),
        "end_lower": inside(end - length(before_end)),
        "end_upper": inside(end + length(beyond)),
        "duration_lower": np.maximum(end - onset - shorter, 0 * shorter),
        "duration_upper": end - onset + longer,
        "probability": np.array([p[start:stop].mean() for start, stop in spans]),
        "missing": np.array([1 - observed[start:stop].mean() for start, stop in spans]),
        "censored": unseen[starts] | unseen[stops + 1],
        "main": _is_main(starts, stops, observed, step),
    }
    return pd.DataFrame(columns)


def complete_nights(periods: pd.DataFrame) -> pd.DataFrame:
    """Select the main periods of rest whose onset and end were both seen."""
    return periods[periods["main"] & ~periods["censored"]]


def _resting(p: np.ndarray, gaps: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    """Mark the steps of rest, given its probability `p` and the `gaps` in the data.

    Very short changes are smoothed over. A gap counts as rest only if it is short and has rest on
    both sides.
    """
    resting, least = np.concatenate([[False], p > 0.5, [False]]), _FLICKER / step
    for start, stop in runs(~resting)[1:-1]:
        resting[start:stop] = stop - start < least
    resting = long_runs(resting, least)
    for start, stop in runs(gaps):
        enclosed = resting[start : stop + 2].all()
        resting[start + 1 : stop + 1] = enclosed and stop - start <= _LONGEST_BRIDGE / step
    return resting[1:-1]


def _is_main(
    starts: np.ndarray, stops: np.ndarray, observed: np.ndarray, step: pd.Timedelta
) -> np.ndarray:
    """Mark the periods that are nights: those that are long, with no longer one on the same day."""
    seen = np.append(0, np.cumsum(observed))
    lengths, middles = seen[stops] - seen[starts], (starts + stops) / 2
    main = np.zeros(len(starts), bool)
    for i in np.argsort(-lengths, kind="stable"):
        rivals = main & (np.abs(middles - middles[i]) < _SAME_DAY / step)
        main[i] = lengths[i] >= _SHORTEST_MAIN / step and not rivals.any()
    return main


def average_day(proba: pd.DataFrame, observed: np.ndarray, step: pd.Timedelta) -> pd.DataFrame:
    """Average the state probabilities of the observed steps by the time on the wall clock."""
    count = round(DAY / step)
    slots = (clock_hours(proba.index + step / 2) * count / 24).astype(int)
    means = proba[observed].groupby(slots[observed]).mean().reindex(range(count))
    return means.set_axis(pd.Index(np.arange(count) * 24 / count, name="hour"))


def summarise(
    proba: pd.DataFrame, observed: np.ndarray, periods: pd.DataFrame, step: pd.Timedelta
) -> pd.Series:
    """Compute the figures that `RestActivityModel.summary` documents."""
    nights = complete_nights(periods)
    hours = nights["duration"] / HOUR
    middles = clock_hours(nights["onset"] + nights["duration"] / 2)
    midpoint = _mean_hour(middles)
    figures = {
        "observed_days": observed.sum() * step / DAY,
        "missing": 1 - observed.mean(),
        # The average day weighs all hours alike, so gaps and part days do not bias the total.
        "rest_hours_per_day": 24 * average_day(proba, observed, step)["state_0"].mean(skipna=False),
        "n_nights": len(nights),
        "night_hours": hours.mean(),
        "night_hours_sd": hours.std(),
        "onset_hour": _mean_hour(clock_hours(nights["onset"])),
        "midpoint_hour": midpoint,
        "end_hour": _mean_hour(clock_hours(nights["end"])),
        "midpoint_sd_hours": pd.Series((middles - midpoint + 12) % 24).std(),
        "regularity": _regularity((proba["state_0"] > 0.5)[observed], step),
    }
    return pd.Series(figures, dtype=float)


def _mean_hour(hours: np.ndarray) -> float:
    return float(circmean(hours, high=24)) if len(hours) else np.nan


def _regularity(resting: pd.Series, step: pd.Timedelta) -> float:
    """Compute the Sleep Regularity Index, from how often a step agrees with that a day earlier."""
    earlier = resting.set_axis(resting.index + round(DAY / step) * step)
    now, then = resting.align(earlier, join="inner")
    return 200 * (now == then).mean() - 100 if len(now) >= DAY / step else np.nan
