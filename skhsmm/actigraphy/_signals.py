"""Turning a device's readings into the model's columns, whatever their units or the bedtime."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._steps import HOUR, clock_hours, daily_cosine, long_runs

CEILING = 3.0
"""The cap on the root of scaled activity, so that a few wild readings cannot take a state."""

CLOCK = ["clock_cos", "clock_sin"]

_FAINT = 0.0005  # Activity under this share of a busy step's is only the vibration of a desk.
_NOISE_WIDTHS = 3  # Noise reaches this many times the width of its lower tail, or about 3 sd.
_STUCK = HOUR  # Nobody holds their activity exactly level for longer than this.
_COLDER = 3.5  # A device this many °C under the wrist at night is colder than an arm out of bed.
_STILL_PER_MOVING = 4  # A sleeper has fewer still steps than this for each that shows movement.
_HALF_A_NIGHT = 4  # hours


class Signals(NamedTuple):
    """The calibration of one device and wearer, which turns readings into the model's columns.

    The fields are the attributes of `RestActivityModel` that have the same names.
    """

    floor: float
    scale: float
    still_below: float
    night_hour: float
    cold_below: float  # NaN if temperature is not used

    def levels(self, activity: pd.Series) -> pd.Series:
        """Scale activity so that a still device reads 0 and a busy step about 1."""
        return (activity - self.floor).clip(lower=0) / self.scale

    def observations(self, steps: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
        """Make the table that the HSMM is fitted to, indexed by elapsed time.

        It has the root of the scaled activity, whether the device is cold if temperature is used,
        and the cosine and sine of the person's clock.
        """
        activity = steps["activity"]
        still = (activity <= self.still_below) | long_runs(stuck(activity), _STUCK / step + 1)
        roots = np.sqrt(self.levels(activity).mask(still, 0.0)).clip(upper=CEILING)
        table = roots.to_frame("root_activity")
        if not np.isnan(self.cold_below):
            cold = (steps["temperature"] < self.cold_below).astype(float)
            table["cold"] = cold.where(steps["temperature"].notna() & activity.notna())
        table = table.join(self.clock(steps.index + step / 2).set_axis(steps.index))
        return table.set_axis(pd.timedelta_range(0, periods=len(table), freq=step))

    def clock(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Give the cosine and sine of the time of day, counted from the middle of the night."""
        angles = _angles(clock_hours(times) - self.night_hour)
        return pd.DataFrame(np.column_stack([np.cos(angles), np.sin(angles)]), columns=CLOCK)


def learn_signals(rows: pd.Series, steps: pd.DataFrame, step: pd.Timedelta) -> Signals:
    """Calibrate a recording from its `rows` of activity and their means over `steps`."""
    activity = steps["activity"]
    floor, noise = floor_and_noise(rows, activity)
    scale = _scale(activity - floor)
    still_below = floor + max(noise, _FAINT * scale)
    signals = Signals(floor, scale, still_below, night_hour=0.0, cold_below=np.nan)
    roots = signals.observations(steps, step)["root_activity"].set_axis(steps.index + step / 2)
    signals = signals._replace(night_hour=_trough(roots.dropna()))
    night, moving = at_night(signals.clock(roots.index)), (roots > 0).to_numpy()
    still = (roots == 0).to_numpy()
    # The wrist is warmest at night. But if the nights hardly move, the device may have been off
    # then, and only the hours with movement show how warm it is when worn.
    nights_move = _STILL_PER_MOVING * (night & moving).sum() >= (night & still).sum()
    worn = night & moving if nights_move else moving
    temperature = steps["temperature"].where(activity.notna())
    return signals._replace(cold_below=_cold_below(temperature, worn))


def at_night(clock: pd.DataFrame) -> np.ndarray:
    """Mark the times that are within four hours of the middle of the person's night."""
    return (clock["clock_cos"] > np.cos(_angles(_HALF_A_NIGHT))).to_numpy()


def stuck(values: pd.Series) -> np.ndarray:
    """Mark the values that equal the one before or after, as those of a stuck sensor do."""
    repeats = np.isclose(values, values.shift(), rtol=1e-9, atol=0)
    return repeats | np.append(repeats[1:], False)


def _angles(hours: np.ndarray | float) -> np.ndarray:
    return np.asarray(hours) * 2 * np.pi / 24


def floor_and_noise(rows: pd.Series, steps: pd.Series) -> tuple[float, float]:
    """Estimate what the device reads when it is still, and how far noise reaches above that.

    Some devices repeat one lowest value, such as 0 counts. Others scatter around a level.
    """
    # In coarse rows a sleeper's movement looks like noise, and a higher floor would erase sleep.
    noisy = rows.quantile(0.01) > rows.min() and rows.count() > 1.5 * steps.count()
    if not noisy:
        return float(rows.min()), 0.0
    # The lowest readings hold no movement, so their spread is that of the noise alone.
    lowest, floor = steps.quantile([0.005, 0.05])
    return float(floor), float(_NOISE_WIDTHS * (floor - lowest))


def _scale(steps: pd.Series) -> float:
    """Find the activity of a busy step, as the 90th percentile of the steps that show movement."""
    moving = steps[(steps > 0) & ~stuck(steps)]
    if moving.empty:
        raise ValueError("The recording shows no movement: its activity is missing or constant.")
    return float(moving.quantile(0.9))


def _trough(roots: pd.Series) -> float:
    """Find the hour at which a daily cosine through the activity is lowest.

    Activity is first capped at that of a busy step, so that exercise does not shift the cosine.
    """
    _, cos, sin = daily_cosine(roots.clip(upper=1))
    return float(np.arctan2(-sin, -cos) / _angles(1) % 24)


def _cold_below(temperature: pd.Series, worn: np.ndarray) -> float:
    """Find the temperature under which the device counts as cold, from the steps it was `worn`.

    It is NaN if there is no sensor, or if the sensor is never that cold and so may be broken.
    """
    known = temperature[worn].dropna()
    limit = known.median() - _COLDER if len(known) else np.nan
    return float(limit) if (temperature < limit).any() else np.nan
