"""Putting rows together: those of one moment, of one person's files, and of several people."""

import numpy as np
import pandas as pd

from .._steps import grid_of
from .parsing import caution, check_size
from .parsing.stamps import SECOND, advise_timezone, as_times
from .parsing.timeline import usual_step


def add_up(rows: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    """One row for each of the `times`, with all the activity that was counted then."""
    groups = rows.groupby(times.rename("time"))
    return groups.first().assign(activity=groups["activity"].sum(min_count=1))


def with_zeros(rows: pd.DataFrame, epoch: float | None) -> pd.DataFrame:
    """A row for every epoch from the first to the last. Those that were absent have no activity."""
    ticks = rows.index.asi8
    step = round(epoch * SECOND) if epoch else grid_of(rows.index)
    # Records that fall on no grid go to their minute of the clock.
    first = ticks[0] - ticks[0] % step if (np.diff(ticks) % step).any() else ticks[0]
    check_size((ticks[-1] - first) // step)
    listed = add_up(rows, as_times(ticks - (ticks - first) % step, rows.index.tz))
    times = as_times(np.arange(first, ticks[-1] + 1, step), rows.index.tz).rename("time")
    activity = listed["activity"].reindex(times, fill_value=0.0)
    return listed.reindex(times).assign(activity=activity)


def without_repeats(rows: pd.DataFrame, places: pd.Index) -> pd.DataFrame:
    """In order of time, each moment once. `places` says where each row is from."""
    moments = rows.groupby("time")
    kept = moments["activity"].transform("first")
    if (differs := (rows["activity"] - kept).abs() > 0).any():
        row = differs.argmax()
        other = ((rows.index == rows.index[row]) & rows["activity"].notna()).argmax()
        raise ValueError(
            f"{places[other]} and {places[row]} overlap and disagree: at {rows.index[row]} the "
            f"activity is {kept.iloc[row]:g} and {rows['activity'].iloc[row]:g}; remove one, "
            "give each person a label of their own or, if the clocks went back, pass timezone"
        )
    return moments.first()


def join_files(pieces: dict[str, pd.DataFrame], regular: bool) -> pd.DataFrame:
    """One person's files, by name, as one recording. If `regular`, they must share an epoch."""
    files = sorted(pieces, key=lambda name: pieces[name].index.asi8[0])
    zones = {name: pieces[name].index.tz for name in files}
    if naive := [name for name in files if (zones[name] is None) != (zones[files[0]] is None)]:
        raise ValueError(f"only one of {files[0]} and {naive[0]} gives its zone; pass timezone")
    if len(set(map(str, zones.values()))) > 1:
        advise_timezone(f"The files' zones differ, and all times are in {zones[files[0]]}.")
        pieces = {name: pieces[name].tz_convert(zones[files[0]]) for name in files}
    rows = pd.concat([pieces[name] for name in files])
    places = pd.Index(files, object).repeat([len(pieces[name]) for name in files])
    epochs = {usual_step(pieces[name].index): name for name in files if len(pieces[name]) > 3}
    if regular and len(epochs) > 1:
        found = " and ".join(f"{name} every {epoch:g} s" for epoch, name in epochs.items())
        raise ValueError(f"the epochs differ, with rows in {found}; export them alike")
    joined = without_repeats(rows, places)
    owners = pd.Series(places, rows.index).groupby("time").first().to_numpy()
    crowded = np.diff(joined.index.asi8) < 0.9 * SECOND * min(epochs, default=0)
    if regular and (clashes := np.flatnonzero(crowded & (owners[1:] != owners[:-1]))).size:
        raise ValueError(
            f"{owners[clashes[0]]} and {owners[clashes[0] + 1]} overlap at "
            f"{joined.index[clashes[0]]}, and disagree on the rows' times; remove one of them"
        )
    return joined


def join_people(recordings: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if len({str(recording.index.tz) for recording in recordings.values()}) > 1:
        caution(
            "The recordings are in different time zones, which one index cannot hold. Each is "
            "given without its zone, on the clock that it began on. If all were made in one "
            "place, pass timezone."
        )
        for rows in recordings.values():  # In elapsed time, so that no hour repeats.
            rows.index = rows.index[0].tz_localize(None) + (rows.index - rows.index[0])
    joined = pd.concat(recordings, names=["subject", "time"], sort=False)
    first, *others = (recording.attrs.items() for recording in recordings.values())
    joined.attrs = dict(item for item in first if all(item in attrs for attrs in others))
    return joined
