"""The first half of the report, which says what the person did."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._decoding import Decoded
from .._hsmm import STATES
from .._rhythms import VALID_HOURS
from .._steps import HOUR
from ._charts import actogram, clock, states_by_hour
from ._html import element, group, legend, section, table

STATE_NAMES = {f"state-{state}": name.capitalize() for state, name in enumerate(STATES)}


def format_hours(hours: float) -> str:
    """Write a length of time in hours and minutes, such as ``7 h 05 min``."""
    whole, minutes = divmod(round(hours * 60), 60)
    return f"{whole} h {minutes:02} min" if whole else f"{minutes} min"


def extent(times: pd.DatetimeIndex, epoch: pd.Timedelta, summary: pd.Series) -> str:
    """Describe the recording's span, its epoch, and how much of it is usable."""
    zone = f" ({times.tz})" if times.tz else ""
    words = (
        f"{times[0]:%d %b %Y, %H:%M} to {times[-1]:%d %b %Y, %H:%M}{zone} · a reading every "
        f"{epoch.total_seconds():g} s · {summary['observed_days']:.1f} days of usable data · "
        f"{summary['missing']:.0%} missing or not worn"
    )
    return element("p", words, "extent")


def columns_used(uses: dict[str, str]) -> str:
    words = " · ".join(f"{role}: {source}" for role, source in uses.items())
    return element("p", f"Read from the file · {words}", "extent") if uses else ""


def cautions(summary: pd.Series) -> list[str]:
    """List what limits the figures: much missing time, or very few nights."""
    notes = []
    if summary["missing"] > 0.2:
        notes.append(
            f"For {summary['missing']:.0%} of the time there are no data, or the device seems not "
            "to have been worn. The figures describe only the remainder."
        )
    if summary["n_nights"] < 3:
        notes.append("With fewer than three complete nights, averages say little about habits.")
    return notes


def headlines(summary: pd.Series) -> str:
    def shown(name: str, spell: Callable[[float], str]) -> str:
        return "n/a" if pd.isna(summary[name]) else spell(summary[name])

    cards = [
        ("Rest a day", shown("rest_hours_per_day", format_hours), "naps included"),
        (
            f"Average night, of {summary['n_nights']:.0f}",
            shown("night_hours", format_hours),
            f"{shown('onset_hour', clock)} to {shown('end_hour', clock)}",
        ),
        (
            "Midpoint of the night",
            shown("midpoint_hour", clock),
            f"give or take {shown('midpoint_sd_hours', format_hours)} (SD)",
        ),
        (
            "Sleep Regularity Index",
            shown("regularity", "{:.0f}".format),
            "100 if every day is alike",
        ),
    ]
    drawn = (
        group("card", [element("span", name), element("strong", value), element("span", note)])
        for name, value, note in cards
    )
    return group("cards", drawn)


def days(decoded: Decoded, step: pd.Timedelta) -> str:
    return section(
        "Day by day",
        "Each row of this actogram shows a day and the day after it, so that a night can be seen "
        "whole. The bars are activity, on a square-root scale. The strip below them is the state.",
        legend(STATE_NAMES | {"absent": "Missing or not worn"}),
        group("scroll wide", [actogram(decoded, step)]),
    )


def nights(periods: pd.DataFrame) -> str:
    if periods.empty:
        return section("Nights and naps", "No period of rest was found.")
    return section(
        "Nights and naps",
        "The longest rest of a day counts as its night. Brackets hold 90% intervals for falling "
        "asleep and waking. Someone who lies still for long can fall outside them.",
        table(
            ["Began on", "Kind", "Onset", "End", "Length", "Note"],
            map(_night, periods.itertuples()),
        ),
    )


def _night(period: Any) -> list[str]:
    notes = ["cut short by missing data"] * period.censored
    notes += [f"{period.missing:.0%} missing"] * (period.missing >= 0.05)
    notes += ["uncertain"] * (period.probability < 0.8)
    return [
        f"{period.onset:%a %d %b}",
        "Night" if period.main else "Other rest",
        f"{period.onset:%H:%M} ({period.onset_lower:%H:%M} to {period.onset_upper:%H:%M})",
        f"{period.end:%H:%M} ({period.end_lower:%H:%M} to {period.end_upper:%H:%M})",
        format_hours(period.duration / HOUR),
        ", ".join(notes),
    ]


def average_day(profile: pd.DataFrame) -> str:
    return section(
        "The average day",
        "How likely each state is at each time of day, over the days with data at that time. "
        "Steep sides to the block of rest mean regular hours.",
        legend(STATE_NAMES),
        group("scroll wide", [states_by_hour(profile)]),
    )


_ratio = "{:.3f}".format


def _level(value: float) -> str:
    """Write a level of activity, which may be thousands of counts or thousandths of g."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


_FIGURES: dict[str, tuple[str, Callable[[float], str], str]] = {
    "interdaily_stability": ("Interdaily stability (IS)", _ratio, "1 if every day is alike"),
    "intradaily_variability": (
        "Intradaily variability (IV)",
        _ratio,
        "near 0 for a smooth wave, 2 for noise",
    ),
    "relative_amplitude": ("Relative amplitude (RA)", _ratio, "M10 less L5, over their sum"),
    "l5": ("L5", _level, "mean of the least active 5 hours"),
    "l5_start_hour": ("L5 start", clock, ""),
    "m10": ("M10", _level, "mean of the most active 10 hours"),
    "m10_start_hour": ("M10 start", clock, ""),
    "cosinor_mesor": ("Cosinor mesor", _level, "middle of the 24-hour cosine that fits best"),
    "cosinor_amplitude": ("Cosinor amplitude", _level, "from its middle to its peak"),
    "cosinor_acrophase_hour": ("Cosinor acrophase", clock, "time of its peak"),
}


def figures(rhythm: pd.Series) -> str:
    """Make the section with the figures of the daily rhythm."""
    rows = [
        [label, "n/a" if pd.isna(rhythm[name]) else spell(rhythm[name]), meaning]
        for name, (label, spell, meaning) in _FIGURES.items()
    ]
    return section(
        "Daily rhythm",
        "These figures come from the activity itself, in the device's units, with time that is "
        "missing or not worn left out. IS and IV follow Witting's definitions, on clock hours.",
        table(["Figure", "Value", "Meaning"], rows),
    )


def wear(days: pd.DataFrame) -> str:
    """Make the section that lists each day's wear, and whether it is enough to count."""
    valid = days[days["valid"]]
    return section(
        "Days and wear",
        f"A day runs from midnight to midnight, and is valid with {VALID_HOURS} hours of wear. "
        f"Valid days: {len(valid)} of {len(days)}, with {valid['weekend'].sum()} at a weekend. "
        "The other figures use all time that was worn, on any day.",
        table(
            ["Date", "Kind", "Worn", "Rest", "Mean activity", "Valid wear"],
            map(_day, days.itertuples()),
        ),
    )


def _day(day: Any) -> list[str]:
    return [
        f"{day.Index:%a %d %b}",
        "Weekend" if day.weekend else "Weekday",
        format_hours(day.worn_hours),
        format_hours(day.rest_hours) if day.worn_hours else "n/a",
        _level(day.activity) if day.worn_hours else "n/a",
        "Yes" if day.valid else "No",
    ]
