"""The double-plotted actogram: a row shows one day and the next, so no night is cut in two."""

import numpy as np
import pandas as pd

from .._decoding import Decoded, likeliest
from .._steps import HOUR, clock_hours, runs
from ._svg import box, path, picture, text

_LEFT, _TOP, _HOUR_WIDTH, _STRIP = 84, 24, 17, 6
_HATCH = (
    '<pattern id="hatch" width="6" height="6" patternUnits="userSpaceOnUse" '
    'patternTransform="rotate(45)"><path class="line hatch" d="M3 0V6"/></pattern>'
)


def actogram(decoded: Decoded, step: pd.Timedelta) -> str:
    dates = decoded.levels.index.tz_localize(None).normalize()
    days = _days_to_show(dates, decoded.observed)
    height = 48 if len(days) <= 16 else 30
    bottom = _TOP + height * len(days)
    hours, width = clock_hours(decoded.levels.index), step / HOUR * _HOUR_WIDTH
    roots = np.sqrt(decoded.levels.to_numpy())
    tops = np.minimum(roots / np.nanquantile(roots, 0.99), 1)
    states = np.where(decoded.observed, likeliest(decoded.proba.to_numpy()), -1)

    parts = []
    for row, day in enumerate(days):
        y = _TOP + row * height
        if isinstance(day, int):
            parts.append(
                text(_LEFT + 24 * _HOUR_WIDTH, y + height / 2, f"{day} more days without data")
            )
            continue
        of_day = dates == day
        drawn = _day(hours[of_day] * _HOUR_WIDTH, width, tops[of_day], states[of_day], height - 4)
        parts.append(text(_LEFT - 10, y + height / 2 + 4, f"{day:%a %d %b}", "end"))
        parts.append(f'<g transform="translate({_LEFT} {y})">{drawn}</g>')
        if row and not isinstance(days[row - 1], int):
            shifted = f"{_LEFT + 24 * _HOUR_WIDTH} {y - height}"
            parts.append(f'<g transform="translate({shifted})">{drawn}</g>')
    grid = []
    for hour in range(0, 49, 6):
        x = _LEFT + hour * _HOUR_WIDTH
        grid += [path(f"M{x} {_TOP - 4}V{bottom}", "line grid"), text(x, 13, f"{hour % 24:02}:00")]
    label = "Activity and states, two days to a row"
    return picture(_LEFT + 48 * _HOUR_WIDTH + 20, bottom, label, [_HATCH, *grid, *parts])


def _days_to_show(dates: pd.DatetimeIndex, observed: np.ndarray) -> list[pd.Timestamp | int]:
    """The dates, with a count in place of the middle of each long run of empty ones."""
    empty = ~pd.Series(observed).groupby(dates).any()
    days = list(empty.index)
    for start, stop in reversed(runs(empty.to_numpy())):
        if stop - start > 4:
            days[start + 1 : stop - 1] = [stop - start - 2]
    return days


def _day(x: np.ndarray, width: float, tops: np.ndarray, states: np.ndarray, height: float) -> str:
    """Bars of activity over a strip of states, in which -1 is no data."""
    floor = height - _STRIP - 1

    def spans(state: int, top: float, depth: float) -> str:
        # Where the clocks go back, a stretch does not end at its last step.
        edges = ((x[a:b].min(), x[a:b].max() + width) for a, b in runs(states == state))
        return "".join(box(left, top, right - left, depth) for left, right in edges)

    bars = "".join(
        f"M{left + width / 2:.1f} {floor}v{-top * floor:.1f}"
        for left, top in zip(x, tops, strict=True)
        if top > 0
    )
    return "".join(
        [
            path(spans(-1, 0, height), "absent"),
            path(spans(0, 0, height), "state-0 pale"),
            f'<path class="bars" stroke-width="{0.8 * width:.1f}" d="{bars}"/>' if bars else "",
            *(path(spans(k, floor + 1, _STRIP), f"state-{k}") for k in range(states.max() + 1)),
        ]
    )
