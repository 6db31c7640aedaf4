"""The report's charts, each from a few arrays."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._steps import HOUR, clock_hours
from ._svg import Chart, round_ticks

_SHARES = {share: f"{share:.0%}" for share in (0, 0.25, 0.5, 0.75, 1)}


def clock(hour: float) -> str:
    """Hours after midnight as on a clock."""
    return "{:02}:{:02}".format(*divmod(round(hour * 60) % 1440, 60))


def average_day(profile: pd.DataFrame) -> str:
    """From noon to noon, which keeps most people's night in one piece."""
    ticks = {hour: clock(hour) for hour in range(12, 37, 3)}
    chart = Chart(ticks, _SHARES, "Time of day", "Share of days in each state", width=920)
    stacked = profile.set_axis((profile.index - 12) % 24 + 12).sort_index().cumsum(axis=1)
    edges, low = np.repeat([*stacked.index, 36], 2)[1:-1], np.zeros(2 * len(stacked))
    for state, high in enumerate(np.repeat(stacked.to_numpy(), 2, axis=0).T):
        chart.band(edges, low, high, f"state-{state}")
        low = high
    return chart.draw()


def rest_dwells(pmf: pd.Series, step: pd.Timedelta, seen: pd.Series) -> str:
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
    chart = Chart(round_ticks(4), _SHARES, "Length in hours", "Waking bouts that last longer")
    hours = np.arange(len(pmf) + 1) * (step / HOUR)
    for state, name in enumerate(pmf.columns, start=1):
        survival = 1 - np.append(0, pmf[name].cumsum())
        chart.line(hours[hours <= 4], survival[hours <= 4], f"state-{state}")
    return chart.draw()


def forecast(
    table: pd.DataFrame, profile: pd.DataFrame, floor: float, scale: float
) -> tuple[str, str]:
    """The chance of rest and the level of activity, from a forecast with dates as its index."""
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


def residual_memory(residuals: pd.Series, step: pd.Timedelta) -> str:
    ticks = {value: f"{value:g}" for value in (-0.5, 0, 0.5, 1)}
    chart = Chart(round_ticks(4), ticks, "Hours apart", "Correlation of residuals")
    chart.band([0, 4], -(chance := 2 / residuals.count() ** 0.5), chance, "state-1 pale")
    for lag in range(1, 4 * HOUR // step + 1):
        chart.line([lag * step / HOUR] * 2, [0, residuals.autocorr(lag)], "mark")
    return chart.draw()
