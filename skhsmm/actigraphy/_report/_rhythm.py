"""The report's tables of wear and of the daily rhythm."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._rhythms import VALID_HOURS
from ._charts import clock
from ._findings import spoken
from ._html import section, table

_ratio = "{:.3f}".format


def _level(value: float) -> str:
    """Activity may be in thousands of counts or in thousandths of g."""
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
        spoken(day.worn_hours),
        spoken(day.rest_hours) if day.worn_hours else "n/a",
        _level(day.activity) if day.worn_hours else "n/a",
        "Yes" if day.valid else "No",
    ]
