"""The report's charts, drawn as inline SVG. The classes of their parts are in ``style.css``."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._decoding import Decoded, likeliest
from .._steps import HOUR, clock_hours, runs

_SHARES = {share: f"{share:.0%}" for share in (0, 0.25, 0.5, 0.75, 1)}
_LEFT, _TOP, _HOUR_WIDTH, _STRIP = 84, 24, 17, 6
_HATCH = (
    '<pattern id="hatch" width="6" height="6" patternUnits="userSpaceOnUse" '
    'patternTransform="rotate(45)"><path class="line hatch" d="M3 0V6"/></pattern>'
)


def picture(width: float, height: float, label: str, parts: Iterable[str]) -> str:
    opening = f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(label)}">'
    return f"{opening}{''.join(parts)}</svg>"


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def path(outline: str, kind: str) -> str:
    return f'<path class="{kind}" d="{outline}"/>' if outline else ""


def box(x: float, y: float, width: float, height: float) -> str:
    """Trace a rectangle, as an outline that `path` can draw."""
    return f"M{x:.1f} {y:.1f}h{width:.1f}v{height:.1f}h{-width:.1f}z"


def round_ticks(top: float) -> dict[float, str]:
    """Choose about four round values from 0 to at least `top`, each with its label."""
    power = 10 ** np.floor(np.log10(top / 4))
    step = min(s * power for s in (1, 2, 5, 10) if s * power >= top / 5)
    return {value: f"{value:,g}" for value in step * np.arange(np.ceil(top / step) + 1)}


class Chart:
    """A chart under construction, whose axes run from their first tick to their last."""

    _HEIGHT, _LEFT, _TOP, _BOTTOM = 236, 48, 30, 194

    def __init__(
        self,
        x_ticks: Mapping[Any, str],
        y_ticks: Mapping[Any, str],
        x_label: str,
        y_label: str,
        width: int = 440,
    ) -> None:
        self.width, self.label = width, f"{y_label}, by {x_label.lower()}"
        self.x_range, self.y_range = (min(x_ticks), max(x_ticks)), (min(y_ticks), max(y_ticks))
        self.parts = [
            text(0, 14, y_label, "start"),
            text(self._x(np.mean(self.x_range)), self._HEIGHT - 4, x_label),
            *(text(self._x(x), self._BOTTOM + 17, words) for x, words in x_ticks.items()),
        ]
        for y, words in y_ticks.items():
            self.line(self.x_range, [y, y], "grid")
            self.parts.append(text(self._LEFT - 7, self._y(y) + 4, words, "end"))

    def _x(self, x: Any) -> Any:
        return np.interp(x, self.x_range, [self._LEFT, self.width - 20])

    def _y(self, y: Any) -> Any:
        return np.interp(y, self.y_range, [self._BOTTOM, self._TOP])

    def _outline(self, x: Any, y: Any) -> str:
        points = zip(self._x(x), self._y(y), strict=True)
        return "M" + "L".join(f"{across:.1f} {down:.1f}" for across, down in points)

    def line(self, x: Any, y: Any, kind: str) -> None:
        """Add a line, which breaks where `y` is NaN."""
        x, y = np.asarray(x), np.asarray(y)
        pieces = (self._outline(x[a:b], y[a:b]) for a, b in runs(~np.isnan(y)))
        self.parts.append(path("".join(pieces), f"line {kind}"))

    def band(self, x: Any, low: Any, high: Any, kind: str) -> None:
        """Fill the area between two lines, except where `high` is NaN."""
        x, low, high = np.broadcast_arrays(x, low, high)
        pieces = (
            self._outline([*x[a:b], *x[a:b][::-1]], [*high[a:b], *low[a:b][::-1]]) + "z"
            for a, b in runs(~np.isnan(high))
        )
        self.parts.append(path("".join(pieces), kind))

    def draw(self) -> str:
        return picture(self.width, self._HEIGHT, self.label, self.parts)


def clock(hour: float) -> str:
    """Write hours after midnight as a clock shows them, such as ``07:30``."""
    return "{:02}:{:02}".format(*divmod(round(hour * 60) % 1440, 60))


def states_by_hour(profile: pd.DataFrame) -> str:
    """Draw the average day's states from noon to noon, which keeps most nights in one piece."""
    ticks = {hour: clock(hour) for hour in range(12, 37, 3)}
    chart = Chart(ticks, _SHARES, "Time of day", "Share of days in each state", width=920)
    stacked = profile.set_axis((profile.index - 12) % 24 + 12).sort_index().cumsum(axis=1)
    edges, low = np.repeat([*stacked.index, 36], 2)[1:-1], np.zeros(2 * len(stacked))
    for state, high in enumerate(np.repeat(stacked.to_numpy(), 2, axis=0).T):
        chart.band(edges, low, high, f"state-{state}")
        low = high
    return chart.draw()


def rest_dwells(pmf: pd.Series, step: pd.Timedelta, seen: pd.Series) -> str:
    """Draw the dwell law of the night, with a tick for the length of each night that was `seen`."""
    hours, density = pmf.index * (step / HOUR), pmf.to_numpy() * (HOUR / step)
    ticks = round_ticks(max(hours[-1], seen.max() / HOUR if len(seen) else 0))
    shares = {value: f"{value:.0%}" for value in round_ticks(density.max())}
    chart = Chart(ticks, shares, "Length in hours", "Nights, per hour of length")
    chart.band(hours, 0, density, "state-0 pale")
    chart.line(hours, density, "state-0")
    for length in seen / HOUR:
        chart.line([length, length], [0, density.max() / 7], "mark")
    return chart.draw()


def waking_dwells(pmf: pd.DataFrame, step: pd.Timedelta) -> str:
    """Draw, for each waking state, the share of its bouts that last longer than each length."""
    chart = Chart(round_ticks(4), _SHARES, "Length in hours", "Waking bouts that last longer")
    hours = np.arange(len(pmf) + 1) * (step / HOUR)
    for state, name in enumerate(pmf.columns, start=1):
        survival = 1 - np.append(0, pmf[name].cumsum())
        chart.line(hours[hours <= 4], survival[hours <= 4], f"state-{state}")
    return chart.draw()


def forecast(
    table: pd.DataFrame, profile: pd.DataFrame, floor: float, scale: float
) -> tuple[str, str]:
    """Draw a forecast's chance of rest and its level of activity, as two charts."""
    hours = np.asarray((table.index - table.index[0]) / HOUR)
    marks = table.index[0] + pd.to_timedelta([0, 3, 6, 9, 12], "h")
    ticks = dict(zip(range(0, 13, 3), map(clock, clock_hours(marks)), strict=True))
    rest = Chart(ticks, _SHARES, "Time of day", "Chance of rest")
    usual = np.interp(clock_hours(table.index), profile.index, profile["state_0"], period=24)
    rest.line(hours, usual, "reference")
    rest.line(hours, table["state_0"], "state-0")

    lower, middle, upper = (floor + scale * table[name] ** 2 for name in ("lower", "mean", "upper"))
    level = Chart(ticks, round_ticks(upper.max()), "Time of day", "Activity, in the device's units")
    level.band(hours, lower, upper, "state-2 pale")
    level.line(hours, middle, "state-3")
    return rest.draw(), level.draw()


def residual_histogram(residuals: pd.Series) -> str:
    density, edges = np.histogram(residuals.dropna().clip(-3.9, 3.9), 24, (-4, 4), density=True)
    ticks = {value: str(value) for value in range(-4, 5, 2)}
    chart = Chart(ticks, round_ticks(max(density.max(), 0.4)), "Residual", "Density")
    chart.band(np.repeat(edges, 2)[1:-1], 0, np.repeat(density, 2), "state-1")
    grid = np.linspace(-4, 4, 81)
    chart.line(grid, norm.pdf(grid), "reference")
    return chart.draw()


def residual_autocorrelation(residuals: pd.Series, step: pd.Timedelta) -> str:
    """Draw the autocorrelation of the residuals, with the band that chance alone would give."""
    ticks = {value: f"{value:g}" for value in (-0.5, 0, 0.5, 1)}
    chart = Chart(round_ticks(4), ticks, "Hours apart", "Correlation of residuals")
    chart.band([0, 4], -(chance := 2 / residuals.count() ** 0.5), chance, "state-1 pale")
    for lag in range(1, 4 * HOUR // step + 1):
        chart.line([lag * step / HOUR] * 2, [0, residuals.autocorr(lag)], "mark")
    return chart.draw()


def actogram(decoded: Decoded, step: pd.Timedelta) -> str:
    """Draw the double-plotted actogram, in which each row shows one day and the next.

    Showing every day twice means that no night is cut in two.
    """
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
    """List the dates to draw, with a count of days in place of each long run without data."""
    empty = ~pd.Series(observed).groupby(dates).any()
    days = list(empty.index)
    for start, stop in reversed(runs(empty.to_numpy())):
        if stop - start > 4:
            days[start + 1 : stop - 1] = [stop - start - 2]
    return days


def _day(x: np.ndarray, width: float, tops: np.ndarray, states: np.ndarray, height: float) -> str:
    """Draw one day's bars of activity over a strip of its states, in which -1 means no data."""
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
