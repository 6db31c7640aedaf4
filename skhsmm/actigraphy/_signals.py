"""From a device's readings to what the model observes, in any units and at any hour."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._steps import HOUR, clock_hours, daily_cosine, long_runs

CEILING = 3.0
"""Of the root of activity, so that a few wild readings cannot claim a state of their own."""

CLOCK = ["clock_cos", "clock_sin"]

_FAINT = 0.0005  # of a busy step: the vibration of a desk
_NOISE_WIDTHS = 3  # of its lowest tail, each about one sd: they cover nearly all of the noise
_STUCK = HOUR  # no body holds its activity exactly level for longer
_COLDER = 3.5  # °C under the wrist at night: more than an arm out of bed, less than a warm room
_HALF_A_NIGHT = 4  # hours


class Signals(NamedTuple):
    """What one recording shows of its device and its wearer."""

    floor: float
    scale: float
    still_below: float
    night_hour: float
    cold_below: float  # NaN if temperature says nothing

    def levels(self, activity: pd.Series) -> pd.Series:
        return (activity - self.floor).clip(lower=0) / self.scale

    def observations(self, steps: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
        """The model's columns, in elapsed time."""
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
        """The person's own time of day, as a turn that begins in the middle of their night."""
        angles = _angles(clock_hours(times) - self.night_hour)
        return pd.DataFrame(np.column_stack([np.cos(angles), np.sin(angles)]), columns=CLOCK)


def learn_signals(rows: pd.Series, steps: pd.DataFrame, step: pd.Timedelta) -> Signals:
    activity = steps["activity"]
    floor, noise = floor_and_noise(rows, activity)
    scale = _scale(activity - floor)
    still_below = floor + max(noise, _FAINT * scale)
    signals = Signals(floor, scale, still_below, night_hour=0.0, cold_below=np.nan)
    roots = signals.observations(steps, step)["root_activity"].set_axis(steps.index + step / 2)
    signals = signals._replace(night_hour=_trough(roots.dropna()))
    worn_at_night = at_night(signals.clock(roots.index)) & (roots > 0).to_numpy()
    temperature = steps["temperature"].where(activity.notna())
    return signals._replace(cold_below=_cold_below(temperature, worn_at_night))


def at_night(clock: pd.DataFrame) -> np.ndarray:
    return (clock["clock_cos"] > np.cos(_angles(_HALF_A_NIGHT))).to_numpy()


def stuck(values: pd.Series) -> np.ndarray:
    """Where a value is that of a neighbour."""
    repeats = np.isclose(values, values.shift(), rtol=1e-9, atol=0)
    return repeats | np.append(repeats[1:], False)


def _angles(hours: np.ndarray | float) -> np.ndarray:
    return np.asarray(hours) * 2 * np.pi / 24


def floor_and_noise(rows: pd.Series, steps: pd.Series) -> tuple[float, float]:
    """A still device reads a lowest value that recurs, or else scatters around a level."""
    # In coarse rows a sleeper's movement looks like noise, and a higher floor would erase sleep.
    noisy = rows.quantile(0.01) > rows.min() and rows.count() > 1.5 * steps.count()
    if not noisy:
        return float(rows.min()), 0.0
    # No movement adds to the lowest tail, so its width is that of the noise alone.
    lowest, floor = steps.quantile([0.005, 0.05])
    return float(floor), float(_NOISE_WIDTHS * (floor - lowest))


def _scale(steps: pd.Series) -> float:
    """The activity of a busy step: the 90th percentile of those that show movement."""
    moving = steps[(steps > 0) & ~stuck(steps)]
    if moving.empty:
        raise ValueError("The recording shows no movement: its activity is missing or constant.")
    return float(moving.quantile(0.9))


def _trough(roots: pd.Series) -> float:
    """The hour at which a daily cosine through the activity is lowest. Exercise counts as busy."""
    _, cos, sin = daily_cosine(roots.clip(upper=1))
    return float(np.arctan2(-sin, -cos) / _angles(1) % 24)


def _cold_below(temperature: pd.Series, worn_at_night: np.ndarray) -> float:
    """NaN for a sensor that is absent or never cold, since that may be one that does not work."""
    known = temperature[worn_at_night].dropna()
    limit = known.median() - _COLDER if len(known) else np.nan
    return float(limit) if (temperature < limit).any() else np.nan
