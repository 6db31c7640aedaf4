"""Tables with an hour or a day on each row, in columns such as ``Steps00`` to ``Steps59``."""

import re
from collections import defaultdict
from itertools import chain

import numpy as np

from .columns import names_activity
from .decoding import check_size
from .names import quote
from .options import Options
from .stamps import DAY, HOUR, Stamps
from .tables import Table

_NUMBERED = re.compile(r"(.*?)[\s_.]*(\d{1,4})")
# The time that so many columns cover: minutes of an hour, hours of a day, and so on.
_SPANS = dict.fromkeys((60, 120, 240), HOUR) | dict.fromkeys((24, 48, 96, 144, 288, 720, 1440), DAY)
_MOST_CHANNELS = 50  # More numbered columns than this are epochs, and not sensors or animals.


def epochs_in_a_row(table: Table, options: Options) -> int:
    series = _find_series(table, options)
    return _width(series) if series else 1


def unfold(table: Table, dated: bool, options: Options) -> Table:
    """A table without stamps, with a row for each epoch."""
    series = _find_series(table, options)
    if not series or (_width(series) < _MOST_CHANNELS and not dated):
        return table
    return _unfolded(table, series)


def unfold_stamped(table: Table, stamps: Stamps, options: Options) -> tuple[Table, Stamps]:
    """A table with a row for each epoch, if its stamps leave room for them."""
    if not (series := _find_series(table, options)):
        return table, stamps
    width = _width(series)
    span = _SPANS.get(width, HOUR)
    if len(stamps.ticks) > 1 and np.median(np.diff(stamps.ticks)) < span:
        return table, stamps
    ticks = stamps.ticks[:, None] + np.arange(width) * (span // width)
    return _unfolded(table, series), stamps._replace(ticks=ticks.ravel())


def _find_series(table: Table, options: Options) -> dict[str, list[str]]:
    """The runs of numbered columns by their stem, unless activity has a column of its own."""
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    for name in table.columns:
        if match := _NUMBERED.fullmatch(name):
            numbered[match[1] or "value"][int(match[2])] = name
    series = {
        stem: [columns[number] for number in sorted(columns)]
        for stem, columns in numbered.items()
        if len(columns) in _SPANS or len(columns) > _MOST_CHANNELS
    }
    series = {stem: run for stem, run in series.items() if len(run) == _width(series)}
    others = table.without(chain(*series.values())).columns
    return {} if names_activity(others, options) and not names_activity(series, options) else series


def _width(series: dict[str, list[str]]) -> int:
    return max(map(len, series.values()))


def _unfolded(table: Table, series: dict[str, list[str]]) -> Table:
    rest, width = table.without(chain(*series.values())), _width(series)
    if width not in _SPANS:
        run = next(iter(series.values()))
        raise ValueError(
            f"the {width} columns from {quote(run[0])} to {quote(run[-1])} make up neither an "
            "hour nor a day; restore those that are missing, or give each epoch a row"
        )
    rows = len(table.lines) * width
    check_size(rows, rows * (len(rest.columns) + len(series)))
    repeated = rest.take(np.arange(len(table.lines)).repeat(width).tolist())
    values = {
        stem: list(chain(*zip(*(table.columns[name] for name in run), strict=True)))
        for stem, run in series.items()
    }
    return Table({**repeated.columns, **values}, repeated.lines, table.separator)
