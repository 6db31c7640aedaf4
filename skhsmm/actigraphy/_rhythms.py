"""The figures of the rest-activity rhythm that studies publish. None of them needs a model."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ._doubts import refuse_absent_zeros
from ._signals import floor_and_noise
from ._steps import (
    HOUR,
    choose_step,
    daily_cosine,
    nearly_unbroken,
    read_activity,
    resample,
    usual_epoch,
)

_MINUTES = 24 * 60
_NEARLY_AN_HOUR = pd.Timedelta(minutes=55)
_LONGER_THAN_ANY_REST = 20 * HOUR
_MOST_KNOCKS = 2  # A device that lies aside for that long may be knocked in this many steps.
VALID_HOURS = 16  # Most studies count a calendar day only if it has this many hours of wear.


def rhythm_summary(recording: pd.DataFrame | pd.Series) -> pd.Series:
    """Measure how stable, fragmented and strong a person's daily rhythm is, and when it peaks.

    These are the figures that actigraphy studies publish. No model is fitted.

    Parameters
    ----------
    recording : DataFrame or Series
        As `RestActivityModel` takes it. NaN, negative values and absent rows are gaps, and never
        count as zero. So is a stretch of 20 hours or more without movement. Shorter non-wear
        cannot be told from rest without a model, so make it NaN first.

    Returns
    -------
    Series
        ``interdaily_stability`` and ``intradaily_variability``, from the activity of each clock
        hour, by GGIR's formulas. ``l5`` and ``m10``, the mean activity of the least active
        5 hours and the most active 10 of the average day, with ``l5_start_hour``,
        ``m10_start_hour`` and ``relative_amplitude``. ``cosinor_mesor``, ``cosinor_amplitude``
        and ``cosinor_acrophase_hour``, the mean, the half range and the time of the peak of a
        24-hour cosine. Times are hours after midnight on the local clock. All are NaN unless every
        hour of the clock has data, and the stability unless every hour has data on two days.

    Notes
    -----
    An hour with data for under half of its time is left out, and so are the differences to its
    neighbours. In other hours, gaps count at the hour's mean. The first and the last hour are
    left out unless the recording covers 55 minutes of them.

    References
    ----------
    Witting, Kwa, Eikelenboom, Mirmiran and Swaab (1990). Alterations in the circadian
    rest-activity rhythm in aging and Alzheimer's disease. Biological Psychiatry 27, 563-572.

    Examples
    --------
    >>> from skhsmm.actigraphy import rhythm_summary
    >>> from skhsmm.datasets import make_actigraphy
    >>> rhythm = rhythm_summary(make_actigraphy(n_days=7))
    >>> round(float(rhythm["relative_amplitude"]), 1)
    0.9
    """
    activity = read_activity(recording)
    refuse_absent_zeros(activity)
    epoch = usual_epoch(activity.index)
    if epoch > HOUR:
        raise ValueError(f"Rows must be at most an hour apart to show a rhythm, got {epoch}.")
    activity = activity.mask(_on_motionless_days(activity, epoch))
    hourly = _hourly(activity, epoch)
    days_seen = hourly.groupby(hourly.index.hour).count().reindex(range(24), fill_value=0).min()
    seen = activity.dropna() if days_seen else activity.fillna(0)
    figures = pd.Series(
        _stability_and_variability(hourly, days_seen) | _extremes(seen) | _cosinor(seen),
        dtype=float,
    )
    return figures if days_seen else figures * np.nan


def _on_motionless_days(activity: pd.Series, epoch: pd.Timedelta) -> np.ndarray:
    """Find the rows in stretches that show no movement for longer than anybody rests."""
    step = choose_step(epoch)
    steps, step_of_row = resample(activity, step, epoch)
    floor, noise = floor_and_noise(activity, steps)
    still = (steps <= floor + noise).to_numpy()
    width = _LONGER_THAN_ANY_REST // step
    # The allowance is for steps of ten minutes, and shrinks for longer ones.
    allowed = _MOST_KNOCKS * (HOUR / 6) // step
    idle = nearly_unbroken(still, width, 1 - (allowed + 0.5) / width)
    # A sensor may also stick at a value above its floor.
    run_of_step = np.cumsum(~np.isclose(steps, steps.shift(), rtol=1e-9, atol=0))
    idle |= np.bincount(run_of_step)[run_of_step] >= width
    return idle[step_of_row]


def _hourly(activity: pd.Series, epoch: pd.Timedelta) -> pd.Series:
    """Compute the mean activity of each clock hour, or NaN if too little of the hour was seen."""
    hours = activity.tz_localize(None).resample("h")
    seen = hours.count() * epoch
    # Scattered gaps leave a fair sample of an hour, but a recording that begins or ends in the
    # middle of one does not.
    cut = (hours.size() * epoch < _NEARLY_AN_HOUR) & seen.index.isin(seen.index[[0, -1]])
    return hours.mean().where((seen >= HOUR / 2) & ~cut)


def _stability_and_variability(hourly: pd.Series, days_seen: int) -> dict[str, float]:
    """Compute Witting's interdaily stability and intradaily variability from hourly means."""
    average_day = hourly.groupby(hourly.index.hour).mean()
    constant = np.isclose(hourly.min(), hourly.max(), rtol=1e-12, atol=0)
    variance = np.nan if constant else ((hourly - average_day.mean()) ** 2).mean()
    return {
        "interdaily_stability": average_day.var(ddof=0) / variance if days_seen > 1 else np.nan,
        "intradaily_variability": (hourly.diff() ** 2).mean() / variance,
    }


def _extremes(activity: pd.Series) -> dict[str, float]:
    """Find the least active 5 hours (L5) and the most active 10 (M10) of the average day.

    The windows move by the minute, and may pass midnight.
    """
    minutes = 60 * activity.index.hour + activity.index.minute
    day = activity.groupby(minutes).mean()
    # A minute without a row of its own lies in the row before it.
    profile = day.to_numpy()[day.index.searchsorted(np.arange(_MINUTES), side="right") - 1]
    quiet, busy = (
        sliding_window_view(np.tile(profile, 2), 60 * hours)[:_MINUTES].mean(axis=1)
        for hours in (5, 10)
    )
    low, high = quiet.min(), busy.max()
    varies = np.ptp(profile) > 0
    return {
        "relative_amplitude": (high - low) / (high + low) if high else np.nan,
        "l5": low,
        "l5_start_hour": quiet.argmin() / 60 if varies else np.nan,
        "m10": high,
        "m10_start_hour": busy.argmax() / 60 if varies else np.nan,
    }


def _cosinor(activity: pd.Series) -> dict[str, float]:
    """Describe the 24-hour cosine that fits the activity best."""
    mesor, cosine, sine = daily_cosine(activity)
    peak = np.arctan2(sine, cosine) * 24 / (2 * np.pi) % 24
    return {
        "cosinor_mesor": mesor,
        "cosinor_amplitude": np.hypot(cosine, sine),
        "cosinor_acrophase_hour": peak if activity.nunique() > 1 else np.nan,
    }


def table_of_days(activity: pd.Series, resting: np.ndarray) -> pd.DataFrame:
    """Tabulate wear, rest and activity by calendar day. `activity` is NaN where it was not worn."""
    epoch = usual_epoch(activity.index)
    # A row lasts an epoch, unless a press of the button began the next one early.
    lengths = (-activity.index.to_series().diff(-1)).fillna(epoch).clip(upper=epoch) / HOUR
    worn = lengths * activity.notna()
    rows = pd.DataFrame({"worn_hours": worn, "rest_hours": worn * resting, "activity": activity})
    days = rows.tz_localize(None).resample("D")
    table = days.agg({"worn_hours": "sum", "rest_hours": "sum", "activity": "mean"})
    return table.assign(
        weekend=table.index.day_of_week >= 5, valid=table["worn_hours"].round(6) >= VALID_HOURS
    )
