"""Conversion between an index of dates, durations or numbers and whole ticks of time."""

import re
from dataclasses import dataclass
from datetime import date, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_HOUR = 3_600_000_000  # in microseconds, as are the next three
_DAY = 24 * _HOUR
_MONTH = 2_629_746_000_000  # the mean Gregorian month
_BUSINESS_DAY = _DAY * 7 // 5  # so that a week is five of them
_EPOCH = np.datetime64("1970-01-01")

NO_COMMON_ZONE = "UTC+00:00"
"""The zone of stamps whose offsets differ. It acts as UTC, and says that local time is unknown."""
_NO_COMMON_ZONE = timezone(timedelta(0), NO_COMMON_ZONE)

_ISO_DATE = re.compile(r"\d{4}-\d\d|\d{4}([-/.])\d\d\1\d\d([T ]\d\d.*)?")
_QUARTER = r"\d{4}Q[1-4]"  # as pandas writes one
_ISO_OFFSET = r"[T ]\d\d[\d:.,]* ?(Z|[+-]\d\d(?::?\d\d)?)$"
_YEAR = r"(?<!\d)(19|20)\d\d(?!\d)"
_MONTH_NAME = (
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_OTHER_TIMES = re.compile(
    "|".join(
        [
            r"^\d{1,4}([-/.])\d\d?\1\d{1,4}",  # 4/3/24
            r"\d:\d\d",  # a time of day
            r"^\d{6,}($|[T_ .])",  # 20240304, or seconds since 1970
            rf"{_YEAR}([-/.年]\d|[-_ ]?[QWM]\d)",  # 2024/03, 2024Q1
            rf"^Q?\d\d?(\W+[^\W\d]+)?\W+{_YEAR}",  # 03/2024, Q1 2024, 4 März 2024
            rf"{_MONTH_NAME}\W*\d|\d\W*{_MONTH_NAME}\b",  # March 4, 4-Mar
        ]
    ),
    re.IGNORECASE,
)
_DATES_IN_DIGITS = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_LAST_BEFORE_A_CARRY = (12, 23, 24, 30, 31, 52, 53, 59)  # month, hour, day, week and minute


@dataclass(frozen=True)
class TimeAxis:
    """The rule that turns an index into ticks, and ticks into the steps of a model.

    A tick is a microsecond, or 1 of an integer index. Real days and months differ in length, so
    rows that follow a calendar have kinds of their own, in which each takes equally many ticks:
    "local days", "business days", "month starts" (any fixed day of the month) and "month ends".
    """

    kind: str  # one of those, or "integer", "elapsed" (durations), "naive" or "zoned" (dates)
    step: int  # ticks from one row to the next
    origin: int  # the tick of step 1
    zone: str | None = None
    unit: str = "us"

    def steps(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks to the paper's t, which is 1 at the first training row."""
        return (ticks - self.origin) / self.step + 1

    def local_steps(self, steps: np.ndarray) -> np.ndarray:
        """Convert elapsed steps to steps on the local clock, which jumps when summer time does."""
        ticks = self.origin + np.rint((np.append(1, steps) - 1) * self.step).astype(np.int64)
        local = pd.DatetimeIndex(ticks.astype("M8[us]"), tz="UTC").tz_convert(self.zone)
        offsets = local.tz_localize(None).asi8 - ticks
        return steps + (offsets[1:] - offsets[0]) / self.step

    def is_local_period(self, steps: float) -> bool:
        """Whether a cycle of so many steps follows the local clock, and not elapsed time.

        People keep to the local clock over days, weeks and shifts that divide the day. A cycle of
        any other length, such as the tide, knows nothing of summer time.
        """
        hours = round(steps * self.step / _HOUR)
        is_whole = hours > 0 and np.isclose(hours * _HOUR, steps * self.step, rtol=1e-6)
        return bool(self.kind == "zoned" and is_whole and (hours % 24 == 0 or 24 % hours == 0))

    def has_clock_of(self, other: "TimeAxis") -> bool:
        """Whether both axes give each tick the same step number."""
        return (self.kind, self.step, self.origin) == (other.kind, other.step, other.origin)

    def describe_step(self) -> str:
        """Say how long a step is, for a message."""
        if self.step % _MONTH == 0:
            return f"{self.step // _MONTH} month(s)"
        if self.kind == "business days":
            return f"{self.step / _BUSINESS_DAY:g} business day(s)"
        return str(pd.Timedelta(self.step, "us"))

    def index(self, ticks: np.ndarray) -> pd.Index:
        """Convert ticks back to an index of the user's kind."""
        if self.kind == "integer":
            return pd.Index(ticks)
        if self.kind == "elapsed":
            return pd.TimedeltaIndex(ticks.astype("m8[us]")).as_unit(self.unit)
        dates = ticks.astype("M8[us]")
        if self.kind.startswith("month"):
            months, within = np.divmod(ticks, _MONTH)
            ends = int(self.kind == "month ends")
            dates = (months + ends).astype("M8[M]") + (within - ends * _DAY).astype("m8[us]")
        if self.kind == "business days":
            days, time_of_day = np.divmod(ticks, _BUSINESS_DAY)
            dates = np.busday_offset(_EPOCH, days) + time_of_day.astype("m8[us]")
        index = pd.DatetimeIndex(dates.astype("M8[us]")).as_unit(self.unit)
        if self.kind == "zoned":
            return index.tz_localize("UTC").tz_convert(self.zone)
        summer = np.ones(len(index), bool)
        return index.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    def to_steps(self, name: str, value: Any) -> float:
        """Read the argument `name`, a number of steps or a duration like ``"7.5h"``, as steps."""
        if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
            return float(value)
        if self.kind == "business days" and re.fullmatch(r"\d+B", str(value)):
            return float(value[:-1])
        problem = f"{name} must be a number of steps or a duration such as '7.5h', got {value!r}"
        given = _length_of(value) or value
        worded = isinstance(given, str) and any(map(str.isalpha, given))
        if not (worded or isinstance(given, timedelta | np.timedelta64)):
            raise ValueError(f"{problem}.")
        in_days = ValueError(f"{problem}. Give months and years in days: '365.25D'.")
        # Among months, "6m" and "6MS" do not mean minutes and milliseconds, as pandas reads them.
        if self.kind.startswith("month") and re.fullmatch(r"(?i)[\d. ]+ms?", str(given)):
            raise in_days
        try:
            duration = pd.Timedelta(given)
        except ValueError:
            raise in_days from None
        if self.kind == "integer":
            raise ValueError(
                f"{name}={value!r} is a duration, but X has no DatetimeIndex to say how long a "
                "step is. Give X one, or give a number of steps."
            )
        return duration / pd.Timedelta(microseconds=self.step)


def _length_of(offset: Any) -> pd.Timedelta | None:
    """The length of a pandas offset that has a fixed one. From pandas 3 on, a Day is no Tick."""
    if isinstance(offset, pd.offsets.Day | pd.offsets.Week):
        return pd.Timedelta(days=offset.n * (7 if isinstance(offset, pd.offsets.Week) else 1))
    return pd.Timedelta(offset) if isinstance(offset, pd.offsets.Tick) else None


def plain_times(index: pd.Index) -> pd.Index:
    """Convert dates to a DatetimeIndex and durations to a TimedeltaIndex, however they were held.

    Any other index comes back as it is. Nothing else needs to know how libraries hold time.
    """
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.dtype.kind in "iufb":
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        times = index.array.__arrow_array__().to_pandas(date_as_object=False)
        return pd.Index(times, name=index.name)
    first = _first_present(index)
    if isinstance(first, str) and _ISO_DATE.fullmatch(first):
        return _from_iso(index.astype(object))
    if isinstance(first, str) and re.fullmatch(_QUARTER, first):
        are_quarters = index.astype(str).str.fullmatch(_QUARTER).all()
        return (
            pd.PeriodIndex(index.astype(object), freq="Q").to_timestamp() if are_quarters else index
        )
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
    return pd.to_datetime(objects, utc=True).tz_convert(
        zone if len(zones) == 1 else _NO_COMMON_ZONE
    )


def _first_present(index: pd.Index) -> Any:
    return next(iter(index[index.notna()][:1]), None)


def _from_iso(texts: pd.Index) -> pd.Index:
    """Parse ISO 8601 dates. If any is invalid they stay text, which `read_ticks` refuses."""
    offsets = texts.dropna().str.extract(_ISO_OFFSET, expand=False).unique()
    if len(offsets) > 1 and offsets.hasnans:
        return texts
    dates = pd.to_datetime(texts, format="ISO8601", utc=len(offsets) > 1, errors="coerce")
    if (dates.isna() != texts.isna()).any():
        return texts
    return dates.tz_convert(_NO_COMMON_ZONE) if len(offsets) > 1 else dates


def read_ticks(index: pd.Index, fitted: TimeAxis | None) -> tuple[np.ndarray, TimeAxis] | None:
    """Read an index as ticks on an axis of its kind. Return None if it holds labels, not times.

    `fitted` is the axis of the training data, or None if these are the training data.
    """
    index = plain_times(index)
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not dated and index.inferred_type not in ("integer", "floating", "mixed-integer-float"):
        _refuse_unread_times(_first_present(index))
        return None
    if index.hasnans:
        raise ValueError(f"The time index has no value at {name_rows(index.isna())}.")
    if isinstance(index, pd.TimedeltaIndex):
        axis = TimeAxis("elapsed", _stated_step(index), 0, None, index.unit)
        return index.as_unit("us").asi8, axis
    if dated:
        return _read_dates(index, fitted)
    numbers = np.asarray(index, float)
    if (fractional := numbers != np.round(numbers)).any():
        raise ValueError(
            f"The index must hold dates or whole step numbers, but {name_rows(fractional)} "
            f"has {numbers[fractional][0]}. Use X.reset_index(drop=True) for consecutive steps."
        )
    return np.asarray(index, np.int64), TimeAxis("integer", 1, 0)


def _refuse_unread_times(label: Any) -> None:
    """Refuse an index whose labels are times that we cannot read, since gaps would go unseen."""
    label = label.left if isinstance(label, pd.Interval) else label
    if hasattr(label, "strftime") or (isinstance(label, str) and _OTHER_TIMES.search(label)):
        raise ValueError(
            f"The index of X holds times such as {label!r}, but text is read as dates only if all "
            "of it is valid ISO 8601, as in '2024-03-04 10:00'. Convert the index with "
            "pd.to_datetime and its format, or use X.reset_index(drop=True) if the rows are "
            "consecutive steps."
        )


def check_step_numbers(numbers: np.ndarray, gaps: np.ndarray, fitted: TimeAxis | None) -> None:
    """Refuse an integer index that holds time stamps, or that counts in units other than steps.

    `gaps` are the differences between successive `numbers` of the same sequence.
    """
    if len(gaps) < 2 or gaps.max() == 1:
        return
    is_stamp = numbers.min() > 1e8 and np.median(gaps) > 1
    if fitted is not None and fitted.kind == "integer" and fitted.origin > 1e5:
        return  # The training rows were numbered like these.
    # The days of a single year are rightly read as steps.
    if (form := _date_format(numbers)) and (form != "%Y%j" or np.ptp(numbers // 1000)):
        raise ValueError(
            f"The integer index of X counts steps, but it holds dates such as {numbers[0]}. "
            f"Convert it with pd.to_datetime(X.index.astype(str), format={form!r})."
        )
    if is_stamp or (fitted is None and gaps.min() > 1):
        raise ValueError(
            f"The integer index of X counts steps, but its rows are usually {np.median(gaps):,.0f} "
            "apart, so most steps would be missing. Convert time stamps with "
            "pd.to_datetime(X.index, unit='s'), or use X.reset_index(drop=True) for consecutive "
            "steps. If those steps really are missing, add rows of NaN with X.reindex."
        )
    hundreds, rest = np.divmod(numbers, 100)
    carries = rest.max() in _LAST_BEFORE_A_CARRY
    if fitted is None and carries and len(np.unique(hundreds)) > 2 - (numbers[0] > 1e5):
        raise ValueError(
            f"The integer index of X counts steps, but numbers such as {numbers[0]} and "
            f"{numbers[-1]} never end in more than {rest.max()}, so they seem to spell dates or "
            "times. Convert them with pd.to_datetime and their format, or use "
            "X.reset_index(drop=True) for consecutive steps. If those steps really are missing, "
            "add rows of NaN with X.reindex."
        )


def _date_format(numbers: np.ndarray) -> str | None:
    """The format under which all these numbers are dates, such as 20240304, if there is one."""
    first = str(numbers[0])
    if (form := _DATES_IN_DIGITS.get(len(first))) is None or first[:2] not in ("18", "19", "20"):
        return None
    dates = pd.to_datetime(np.unique(numbers).astype(str), format=form, errors="coerce")
    return None if dates.hasnans else form


def _read_dates(index: pd.DatetimeIndex, fitted: TimeAxis | None) -> tuple[np.ndarray, TimeAxis]:
    zone, wall = zone_name(index.tz), index.tz_localize(None).as_unit("us")
    fitted = None if fitted is None or fitted.kind == "integer" else fitted
    kind = _calendar(wall, zone, fitted)
    if fitted is None and kind in (None, "local days"):
        _refuse_other_calendars(wall, index.freq)
    if kind is None:
        axis = TimeAxis("zoned" if zone else "naive", _stated_step(index), 0, zone, index.unit)
        return index.as_unit("us").asi8, axis
    step = _BUSINESS_DAY if kind == "business days" and index.freq is None else 0
    return _calendar_ticks(wall, kind), TimeAxis(kind, step, 0, zone, index.unit)


def _calendar(wall: pd.DatetimeIndex, zone: str | None, fitted: TimeAxis | None) -> str | None:
    """Name the calendar that these local times follow, among those that suit the fitted step."""
    if fitted is not None and fitted.kind == "business days":
        return fitted.kind
    if spread := np.ptp(wall.asi8 % _DAY):
        # A daily reading may be taken a little early or late, or on another zone's clock.
        is_daily = fitted is None and spread < _DAY / 4 and _usual_gap(wall) > _DAY / 2
        return "business days" if is_daily and _skips_weekends(wall) else None
    if fitted is None and len(wall) == 1:
        return None
    if fitted is None or fitted.kind.startswith("month"):
        # pandas takes a month's first or last business day for its start or end, if the index
        # states that frequency. We could not continue such dates, so we accept them only later.
        if (wall.day == wall.days_in_month if fitted is None else wall.is_month_end).all():
            return "month ends"
        if wall.day.min() == wall.day.max() <= 28 or (fitted and wall.is_month_start.all()):
            return "month starts"
    if fitted is None and _skips_weekends(wall):
        return "business days"
    counts_days = fitted is None or fitted.kind == "local days"
    if fitted is not None and fitted.kind in ("naive", "elapsed"):
        counts_days = fitted.step % _DAY == 0
    return "local days" if zone is not None and counts_days else None


def _calendar_ticks(wall: pd.DatetimeIndex, kind: str) -> np.ndarray:
    """Count ticks as if all of the calendar's days or months were equally long."""
    if kind == "local days":
        return wall.asi8
    if kind.startswith("month"):
        months = wall.to_numpy().astype("M8[M]").astype(np.int64)
        days = (
            0
            if kind == "month ends" or wall.is_month_start.all()
            else wall.day.to_numpy(np.int64) - 1
        )
        return months * _MONTH + days * _DAY + wall.asi8 % _DAY
    if (weekend := wall.day_of_week > 4).any():
        raise ValueError(
            f"The model counts business days, since it was fitted to weekdays alone, but X has "
            f"{wall[weekend][0]:%A %Y-%m-%d} at {name_rows(weekend)}."
        )
    days = np.busday_count(_EPOCH, wall.to_numpy().astype("M8[D]"))
    return days * _BUSINESS_DAY + wall.asi8 % _DAY


def _usual_gap(wall: pd.DatetimeIndex) -> float:
    """Return the median number of ticks between distinct times."""
    return float(np.median(np.diff(np.unique(wall.asi8))))


def _skips_weekends(wall: pd.DatetimeIndex) -> bool:
    """Whether these rows come on most weekdays and on no Saturday or Sunday, and not by chance."""
    if (wall.day_of_week > 4).any():
        return False
    if isinstance(wall.freq, pd.offsets.BusinessDay):
        return True
    days = np.unique(wall.asi8 // _DAY)
    n_weeks = len(np.unique(wall.asi8 // _DAY - wall.day_of_week))
    return n_weeks > 2 and np.mean(np.diff(days) == 1) > 0.5


def _refuse_other_calendars(wall: pd.DatetimeIndex, stated: Any) -> None:
    """Refuse rows on a calendar that we cannot continue, such as business hours.

    Read as elapsed time, they would get forecasts for times at which no row can come.
    """
    if _length_of(stated):
        return
    calendar = stated or _unstated_calendar(np.unique(wall.asi8))
    if calendar is not None:
        raise ValueError(
            f"The dates of X follow a calendar that skhsmm cannot continue: {calendar}. Use "
            "X.reset_index(drop=True) if each row is one step after the last, X.to_period('M') "
            "for one row a month, or X.asfreq with the length of a step if time passes between "
            "the rows."
        )


def _unstated_calendar(times: np.ndarray) -> str | None:
    """Recognise the commonest of those calendars in distinct local times, which are in order."""
    if len(times) < 12:
        return None
    gaps, hours = np.diff(times), np.ptp(times % _DAY) / _HOUR
    dates = pd.DatetimeIndex(times.astype("M8[us]"))
    if np.median(gaps) < _DAY / 2:
        return "business hours" if 1 <= hours < 18 and _skips_weekends(dates) else None
    if not (gaps % gaps.min()).any():
        return None
    is_monthly = gaps.min() > 24 * _DAY
    if is_monthly and np.ptp((times - times[0] + _MONTH // 2) % _MONTH) < 5 * _DAY:
        return "months, on a changing day or at a changing hour"
    if hours:
        return None
    if (dates.day.isin([1, 15, 16]) | dates.is_month_end).all():
        return "half months"
    return "a weekday of each month" if is_monthly and dates.day_of_week.max() < 5 else None


def _stated_step(index: pd.Index) -> int:
    """The index's own frequency in ticks, or 0 if it states none of a fixed length."""
    length = _length_of(index.freq)
    return 0 if length is None else length // pd.Timedelta(1, "us")


def zone_name(zone: Any) -> str | None:
    """A name under which pandas finds this time zone again, so that it can be saved as text."""
    if zone is None:
        return None
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.+)'\)$", r"\1", str(zone))  # dateutil's spelling
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        if (offset := zone.utcoffset(None)) is None:
            raise ValueError(
                f"The time zone of X, {zone}, has no name, so its clock cannot be continued. Name "
                "it, as in X.tz_convert('Europe/Berlin')."
            ) from None
        return str(timezone(offset))
    return name


def usual_step(gaps: np.ndarray) -> int:
    """Estimate the step behind these positive gaps, of which some span absent rows or jitter."""
    if not len(gaps):
        raise ValueError("The length of a step is unknown, since no sequence in X has two rows.")
    short = np.quantile(gaps, 0.1, method="higher")
    single = gaps[gaps < 1.5 * short]
    median = int(np.quantile(single, 0.5, method="lower"))
    # Jitter cancels in the mean of successive gaps, and steps are round numbers.
    return median if np.mean(single == median) > 0.5 else int(float(f"{single.mean():.3g}"))


def name_rows(which: np.ndarray) -> str:
    """List the first few positions of a mask, or of an array of positions, for a message."""
    rows = np.flatnonzero(which) if which.dtype == bool else np.sort(which)
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
