"""Rows that hold many epochs: in columns such as ``Steps00`` to ``Steps59``, or as one bout."""

import re
from collections import defaultdict
from itertools import chain

import numpy as np
import pandas as pd

from .columns import names_activity
from .decoding import check_size
from .names import quote
from .options import Options
from .stamps import DAY, HOUR, SECOND, as_times
from .tables import as_text

_NUMBERED = re.compile(r"(.*?)[\s_.]*(\d{1,4})")
# The time that a row covers, by its number of columns: 60 minutes, 24 hours, and so on.
_SPANS = dict.fromkeys((60, 120, 240), HOUR) | dict.fromkeys((24, 48, 96, 144, 288, 720, 1440), DAY)
_MOST_CHANNELS = 50  # More numbered columns than this are epochs, and not sensors or animals.


def epochs_in_a_row(table: pd.DataFrame, options: Options) -> int:
    """Count the epochs that each row holds in numbered columns, which is 1 in a plain table."""
    return max(map(len, _find_series(table, options).values()), default=1)


def unfold(table: pd.DataFrame, dated: bool, options: Options) -> pd.DataFrame:
    """Give each epoch a row of its own, if the table holds many in numbered columns."""
    series, width = _find_series(table, options), epochs_in_a_row(table, options)
    if not series or (width < _MOST_CHANNELS and not dated):
        return table
    if width not in _SPANS:
        run = next(iter(series.values()))
        raise ValueError(
            f"the {width} columns from {quote(run[0])} to {quote(run[-1])} make up neither an "
            "hour nor a day; restore those that are missing, or give each epoch a row"
        )
    rest = table.drop(columns=list(chain(*series.values())))
    check_size(len(table) * width, len(table) * width * (len(rest.columns) + len(series)))
    rest = rest.iloc[np.arange(len(table)).repeat(width)]
    for stem, run in series.items():
        numeric = all(dtype.kind in "fiu" for dtype in table[run].dtypes)
        cells = table[run] if numeric else table[run].apply(as_text)
        rest = rest.assign(**{stem: cells.to_numpy().ravel()})
    return rest


def unfold_stamped(
    table: pd.DataFrame, times: pd.DatetimeIndex, options: Options
) -> tuple[pd.DataFrame, pd.DatetimeIndex]:
    """Give each epoch a row and a time of its own, if the rows are far enough apart for that."""
    width = epochs_in_a_row(table, options)
    span = _SPANS.get(width, HOUR)
    if width == 1 or (len(times) > 1 and np.median(np.diff(times.asi8)) < span):
        return table, times
    ticks = times.asi8[:, None] + np.arange(width) * (span // width)
    return unfold(table, True, options), as_times(ticks.ravel(), times.tz)


def _find_series(table: pd.DataFrame, options: Options) -> dict[str, list[str]]:
    """Group numbered columns, such as ``Steps00`` to ``Steps59``, under their common name.

    The result is empty if the activity is in an ordinary column instead.
    """
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    for match in filter(None, map(_NUMBERED.fullmatch, table.columns)):
        numbered[match[1] or "value"][int(match[2])] = match[0]
    widths = [n for n in map(len, numbered.values()) if n in _SPANS or n > _MOST_CHANNELS]
    stems = [stem for stem, run in numbered.items() if len(run) == max(widths, default=0)]
    series = {stem: [name for _, name in sorted(numbered[stem].items())] for stem in stems}
    others = table.columns.drop(list(chain(*series.values())))
    return {} if names_activity(others, options) and not names_activity(series, options) else series


def by_the_minute(starts: pd.DatetimeIndex, seconds: np.ndarray, steps: pd.Series) -> pd.DataFrame:
    """Spread the steps of each bout evenly over rows of a minute, which keep the bout's line."""
    minutes = np.maximum(np.round(np.nan_to_num(seconds) / 60), 1)
    check_size(minutes.sum())
    bouts = np.arange(len(steps)).repeat(minutes.astype(int))
    elapsed = np.arange(len(bouts)) - bouts.searchsorted(bouts)
    ticks = (starts.as_unit("us").asi8[bouts] // (60 * SECOND) + elapsed) * 60 * SECOND
    table = (steps / minutes).iloc[bouts].to_frame("value")
    return table.assign(start=as_times(ticks, starts.tz))
