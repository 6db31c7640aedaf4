"""From stamps to a strictly rising index, across clock changes."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from ..._steps import runs
from .stamps import HOUR, SECOND, as_times


def in_zone(times: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    if zone is None:
        return times
    return as_times(_to_utc(times.asi8, zone) if times.tz is None else times.asi8, zone)


def check_rising(times: pd.DatetimeIndex, lines: pd.Index, advice: str = "") -> None:
    """Blame the first row that is not after the one above, with any `advice` that comes first."""
    if not len(stalls := np.flatnonzero(np.diff(times.asi8) <= 0)):
        return
    row = stalls[0]
    setback = times.asi8[row] - times.asi8[row + 1]
    if setback == 0:
        cure = "remove the repeated row, or export again if a spreadsheet dropped the seconds"
    else:
        cure = "sort the rows or, if they are several people's, say whose in a column 'subject'"
    if times.tz is not None:
        cure = f"no clock change in timezone {times.tz} explains it: {cure}"
    elif setback <= HOUR:
        cure = f"if the clocks went back, pass timezone, such as 'Europe/Berlin'; if not, {cure}"
    raise ValueError(
        f"time does not advance from line {lines[row]} ({times[row]}) to line {lines[row + 1]} "
        f"({times[row + 1]}); {advice}{cure}"
    )


def usual_step(times: pd.DatetimeIndex, declared: float | None = None) -> float:
    """The epoch in seconds: the header's unless the rows contradict it, else the commonest step."""
    steps = np.diff(times.asi8) / SECOND
    if declared and (len(steps) < 3 or abs(np.median(steps) - declared) <= declared / 10):
        return declared
    if not len(steps):
        raise ValueError("the file has a single row of data, so its epoch is unknown")
    # Stamps may jitter by a fraction of a second.
    values, counts = np.unique(np.where(steps > 0.9, steps.round(), steps), return_counts=True)
    return float(values[counts.argmax()])


def _to_utc(ticks: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Place clock readings in a zone, whether or not the clock followed its changes."""
    clock = as_times(ticks)
    one, other = (
        clock.tz_localize(zone, ambiguous=np.full(len(ticks), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    early, late = np.minimum(one.asi8, other.asi8), np.maximum(one.asi8, other.asi8)
    steady = bool(one.hasnans)  # The clock showed an hour that spring skips.
    # steps[i] leads to row i; beyond the ends of the recording anything may have happened.
    steps = np.diff(ticks.astype(float), prepend=-np.inf, append=np.inf)
    utc = early.copy()
    for begin, end in runs(early != late):
        around = steps[begin : end + 1]
        # The clock went back where it stalls, or failing that during the longest gap.
        change = around.argmin() if around.min() <= 0 else around.argmax()
        utc[begin + change : end] = late[begin + change : end]
        steady |= around.min() > 0 and around.max() < 1.5 * np.median(steps)
    if not steady:
        return utc
    # Most devices keep the offset at which they were started.
    if pd.isna(one[0]):
        raise ValueError(f"the first time, {clock[0]}, does not exist in timezone {zone}")
    return ticks + (utc[0] - ticks[0])
