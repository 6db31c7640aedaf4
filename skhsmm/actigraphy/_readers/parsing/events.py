"""Refusing tables whose rows are events or running totals, and not the activity of equal epochs.

Such a table has times and numbers like any other, so it would be read without complaint, and every
figure that came from it would be wrong.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from ...._warn import caught
from ....exceptions import DataWarning
from ..._steps import runs
from . import names
from .numbers import read_numbers
from .options import Options
from .stamps import SECOND, parse_stamps
from .tables import as_text

_FEWEST_ROWS = 10  # Fewer rows than this can show either pattern by chance.
_SECONDS_IN_UNIT = {r"ms|millis\w*": 0.001, r"min\w*": 60, r"h|hours?": 3600}


def refuse_events(table: pd.DataFrame, times: pd.DatetimeIndex, options: Options) -> None:
    """Refuse rows that state lengths of their own, many of which span several of the shortest."""
    order = np.argsort(times.asi8, kind="stable")
    gaps = np.diff(times.asi8[order]) / SECOND
    if np.count_nonzero(gaps) < _FEWEST_ROWS:
        return
    short = np.quantile(gaps[gaps > 0], 0.1)
    for name, seconds in _stated_lengths(table, times, options):
        lengths = seconds[order][:-1]
        # A row's own length ends before the next row begins, give or take its rounding.
        is_own = (lengths <= gaps + 1).mean() > 0.9
        if is_own and (lengths > 1.5 * short).mean() > 0.1:
            raise ValueError(
                f"the rows are events of different lengths, from {np.nanmin(lengths):g} to "
                f"{np.nanmax(lengths):g} s by column {names.quote(name)}; export epochs of one "
                "fixed length instead"
            )


def refuse_changing_epoch(times: pd.DatetimeIndex, epoch: float) -> None:
    """Refuse a long run of evenly spaced rows whose spacing is not the `epoch`, in seconds."""
    gaps = np.diff(times.asi8) / SECOND
    is_other = np.abs(np.log(gaps[1:] / epoch)) > np.log(1.25)
    for start, stop in runs(is_other & np.isclose(gaps[1:], gaps[:-1], rtol=0.1)):
        if stop - start >= 2 * _FEWEST_ROWS:
            raise ValueError(
                f"the epoch changes: most rows are {epoch:g} s apart, but those from "
                f"{times[start]} to {times[stop + 1]} are {gaps[start]:g} s apart; export them "
                "alike or, if rows were left out, list them as empty"
            )


def _stated_lengths(
    table: pd.DataFrame, times: pd.DatetimeIndex, options: Options
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column of durations or of end times, with the seconds that it gives each row."""
    for name in names.matching(names.DURATION, table.columns):
        units = (size for unit, size in _SECONDS_IN_UNIT.items() if _ends_in(unit, name))
        with suppress(ValueError):  # A column that holds no numbers states no lengths.
            yield name, read_numbers(table, name, options.decimal) * next(units, 1)
    for name in names.matching(names.END, table.columns):
        with suppress(ValueError), caught(DataWarning):
            ends = parse_stamps(as_text(table[name]), options, None)
            yield name, (ends.asi8 - times.asi8) / SECOND


def _ends_in(unit: str, name: str) -> bool:
    return bool(re.search(rf"(?i)[\W_]({unit})\W*$", name))


def refuse_running_total(name: str, values: np.ndarray) -> None:
    """Refuse a column that is named as a total, or that climbs and rests but hardly ever falls.

    Activity falls about as often as it rises. A total falls only when it is reset, as at midnight.
    """
    seen = values[~np.isnan(values)]
    changes = np.diff(seen)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    rests = np.count_nonzero((changes == 0) & (seen[1:] > 0))
    climbs = rises >= _FEWEST_ROWS and rests > len(changes) / 10
    if 5 * falls < rises and (climbs or names.matching(names.CUMULATIVE, [name])):
        raise ValueError(
            f"column {names.quote(name)} is a running total, and not the activity of each row; "
            "take its differences first or, if another column holds them, pass activity_column"
        )
