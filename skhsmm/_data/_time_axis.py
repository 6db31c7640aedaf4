"""Time: from an index to whole ticks, steps and durations, and back."""

import re
from dataclasses import dataclass
from datetime import date, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import DataWarning

_MONTH = 2_629_746_000_000  # the mean Gregorian month, in microseconds
_DAY = 86_400_000_000
_BUSINESS_DAY = _DAY * 7 // 5  # so that a week is five of them
_EPOCH = np.datetime64("1970-01-01")

_TEXT_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")


@dataclass(frozen=True)
class TimeAxis:
    """How ticks relate to an index. A tick is a microsecond, or 1 of an integer index.

    Days and months differ in length, so rows that follow the calendar have kinds of their own, in
    which all count the same.
    """

    kind: str  # "integer", "elapsed", "naive", "zoned", or one of `_calendars`
    step: int  # ticks from one row to the next
    origin: int  # the tick of step 1
    zone: str | None = None
    unit: str = "us"

    def steps(self, ticks: np.ndarray) -> np.ndarray:
        """The paper's t, which is 1 at the first training row."""
        return (ticks - self.origin) / self.step + 1

    def has_clock_of(self, other: "TimeAxis") -> bool:
        return (self.kind, self.step, self.origin) == (other.kind, other.step, other.origin)

    def describe_step(self) -> str:
        if self.step % _MONTH == 0:
            return f"{self.step // _MONTH} month(s)"
        if self.kind == "business days":
            return f"{self.step / _BUSINESS_DAY:g} business day(s)"
        return str(pd.Timedelta(self.step, "us"))

    def index(self, ticks: np.ndarray) -> pd.Index:
        if self.kind == "integer":
            return pd.Index(ticks)
        if self.kind == "elapsed":
            return pd.TimedeltaIndex(ticks.astype("m8[us]")).as_unit(self.unit)
        dates = ticks.astype("M8[us]")
        if self.kind.startswith("month"):
            ends = self.kind == "month ends"
            dates = (ticks // _MONTH + ends).astype("M8[M]") - np.timedelta64(int(ends), "D")
        if self.kind == "business days":
            days, time_of_day = np.divmod(ticks, _BUSINESS_DAY)
            dates = np.busday_offset(_EPOCH, days) + time_of_day.astype("m8[us]")
        index = pd.DatetimeIndex(dates.astype("M8[us]")).as_unit(self.unit)
        if self.kind == "zoned":
            return index.tz_localize("UTC").tz_convert(self.zone)
        summer = np.ones(len(index), bool)
        return index.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    def to_steps(self, name: str, value: Any) -> float:
        """A number of steps, from that or from a duration such as ``"7.5h"``."""
        if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
            return float(value)
        if self.kind == "business days" and re.fullmatch(r"\d+B", str(value)):
            return float(value[:-1])
        problem = f"{name} must be a number of steps or a duration such as '7.5h', got {value!r}"
        worded = isinstance(value, str) and any(map(str.isalpha, value))
        if not (worded or isinstance(value, timedelta | np.timedelta64 | pd.offsets.Tick)):
            raise ValueError(f"{problem}.")
        try:
            duration = pd.Timedelta(value)
        except ValueError:
            raise ValueError(f"{problem}. Give months and years in days: '365.25D'.") from None
        if self.kind == "integer":
            raise ValueError(
                f"{name}={value!r} is a duration, but X has no DatetimeIndex to say how long a "
                "step is. Give X one, or give a number of steps."
            )
        return duration / pd.Timedelta(microseconds=self.step)


def plain_times(index: pd.Index) -> pd.Index:
    """Dates as a DatetimeIndex and durations as a TimedeltaIndex, however they were held.

    Any other index comes back as it is. Nothing else needs to know how libraries hold time.
    """
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.dtype.kind in "iufb":
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        times = index.array.__arrow_array__().to_pandas(date_as_object=False)
        return pd.Index(times, name=index.name)
    first = next(iter(index[index.notna()][:1]), None)
    if not isinstance(first, date | timedelta | pd.Period | np.datetime64 | np.timedelta64):
        return index
    objects = index.astype(object)
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(objects).to_timestamp()
    if isinstance(first, timedelta | np.timedelta64):
        return pd.to_timedelta(objects)
    if (zone := getattr(first, "tzinfo", None)) is None:
        return pd.to_datetime(objects)
    # Stamps that were parsed from text have an offset each, and no zone in common.
    zones = {str(getattr(stamp, "tzinfo", None)) for stamp in objects.dropna()}
    return pd.to_datetime(objects, utc=True).tz_convert(zone if len(zones) == 1 else "UTC")


def read_ticks(index: pd.Index, fitted: TimeAxis | None) -> tuple[np.ndarray, TimeAxis] | None:
    """The ticks of an index and an axis of its kind, or None if it holds labels and not times."""
    index = plain_times(index)
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not dated and index.inferred_type not in ("integer", "floating", "mixed-integer-float"):
        is_as_in_training = fitted is not None and fitted.kind == "integer"
        if looks_like_a_date(index[0]) and not is_as_in_training:
            warn(
                f"The index of X is text such as {index[0]!r}, so rows are taken as consecutive "
                "steps and gaps go unseen. If it holds dates, convert it with pd.to_datetime, and "
                "dayfirst=True if the day comes first.",
                DataWarning,
            )
        return None
    if index.hasnans:
        raise ValueError(f"The time index has no value at {name_rows(index.isna())}.")
    if isinstance(index, pd.TimedeltaIndex):
        return index.as_unit("us").asi8, TimeAxis(
            "elapsed", _stated_step(index), 0, None, index.unit
        )
    if dated:
        return _read_dates(index, fitted)
    numbers = np.asarray(index, float)
    if (fractional := numbers != np.round(numbers)).any():
        raise ValueError(
            f"The index must hold dates or whole step numbers, but {name_rows(fractional)} "
            f"has {numbers[fractional][0]}. Use X.reset_index(drop=True) for consecutive steps."
        )
    return np.asarray(index, np.int64), TimeAxis("integer", 1, 0)


def looks_like_a_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_TEXT_DATE.match(value))


def _read_dates(index: pd.DatetimeIndex, fitted: TimeAxis | None) -> tuple[np.ndarray, TimeAxis]:
    zone, wall = zone_name(index.tz), index.tz_localize(None).as_unit("us")
    kind = _calendar(wall, zone, None if fitted is None or fitted.kind == "integer" else fitted)
    if kind is None:
        axis = TimeAxis("zoned" if zone else "naive", _stated_step(index), 0, zone, index.unit)
        return index.as_unit("us").asi8, axis
    return _calendar_ticks(wall, kind), TimeAxis(kind, 0, 0, zone, index.unit)


def _calendar(wall: pd.DatetimeIndex, zone: str | None, fitted: TimeAxis | None) -> str | None:
    """The calendar that these rows follow, among those that the fitted step belongs to."""
    if fitted is not None and fitted.kind == "business days":
        return fitted.kind
    times_of_day = wall.asi8 % _DAY
    if np.ptp(times_of_day) or (fitted is None and len(wall) == 1):
        return None
    if (fitted is None or fitted.kind.startswith("month")) and not times_of_day[0]:
        if wall.is_month_start.all():
            return "month starts"
        if wall.is_month_end.all():
            return "month ends"
    if fitted is None and _skips_weekends(wall):
        return "business days"
    counts_days = fitted is None or fitted.kind == "local days"
    if fitted is not None and fitted.kind in ("naive", "elapsed"):
        counts_days = fitted.step % _DAY == 0
    return "local days" if zone is not None and counts_days else None


def _calendar_ticks(wall: pd.DatetimeIndex, kind: str) -> np.ndarray:
    if kind == "local days":
        return wall.asi8
    if kind.startswith("month"):
        return wall.to_numpy().astype("M8[M]").astype(np.int64) * _MONTH
    if (weekend := wall.day_of_week > 4).any():
        raise ValueError(
            f"The model counts business days, since it was fitted to weekdays alone, but X has "
            f"{wall[weekend][0]:%A %Y-%m-%d} at {name_rows(weekend)}."
        )
    days = np.busday_count(_EPOCH, wall.to_numpy().astype("M8[D]"))
    return days * _BUSINESS_DAY + wall.asi8 % _DAY


def _skips_weekends(wall: pd.DatetimeIndex) -> bool:
    """Whether these are daily rows with no Saturday or Sunday, and not by chance."""
    if (wall.day_of_week > 4).any():
        return False
    if isinstance(wall.freq, pd.offsets.BusinessDay):
        return True
    gaps = np.diff(np.unique(wall.asi8)) // _DAY
    n_weeks = len(np.unique(wall.asi8 // _DAY - wall.day_of_week))
    return n_weeks > 2 and np.mean(gaps == 1) > 0.5


def _stated_step(index: pd.Index) -> int:
    """The index's own frequency in ticks, or 0."""
    return index.freq.nanos // 1000 if isinstance(index.freq, pd.offsets.Tick) else 0


def zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.+)'\)$", r"\1", str(zone))  # dateutil's spelling
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        if (offset := zone.utcoffset(None)) is not None:
            return str(timezone(offset))
        warn(
            f"The time zone {zone} has no name, so times are given in UTC; use X.tz_convert.",
            DataWarning,
        )
        return "UTC"
    return name


def usual_step(gaps: np.ndarray) -> int:
    """The step behind these positive gaps, of which some may span absent rows or jitter."""
    if not len(gaps):
        raise ValueError("The length of a step is unknown, since no sequence in X has two rows.")
    short = np.quantile(gaps, 0.1, method="higher")
    single = gaps[gaps < 1.5 * short]
    median = int(np.quantile(single, 0.5, method="lower"))
    # Jitter cancels in the mean of successive gaps, and steps are round numbers.
    return median if np.mean(single == median) > 0.5 else int(float(f"{single.mean():.3g}"))


def name_rows(which: np.ndarray) -> str:
    """The first few positions of a mask, or of an array of positions, for a message."""
    rows = np.flatnonzero(which) if which.dtype == bool else np.sort(which)
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
