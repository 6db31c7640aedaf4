"""From each person's tables to the DataFrame that the readers return."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .._steps import LACKS_ZEROS, grid_of, lacks_zeros
from .parsing import (
    Export,
    Options,
    as_text,
    caution,
    check_size,
    doubt,
    names,
    read_channel,
    read_numbers,
)
from .parsing.columns import activity_column
from .parsing.events import refuse_changing_epoch, refuse_events, refuse_running_total
from .parsing.stamps import SECOND, advise_timezone, as_times
from .parsing.timing import check_rising, in_zone, time_rows, usual_step
from .sources import (
    Part,
    find_parts,
    legible,
    locating_errors,
    warn_of_unnamed_people,
    with_one_order,
)

_FAHRENHEIT = re.compile(r"[\W_](deg\w*\s*)?F(ahrenheit)?\W*$|temp\w*f$", re.IGNORECASE)
_ADD_UP = "if only the minutes with steps are listed, pass absent='zero' to add them up; or else, "


class Reading(NamedTuple):
    """One person's recording, with a note of the columns that it was read from."""

    recording: pd.DataFrame
    uses: dict[str, str]  # the columns that gave time, activity and so on, for the report


def read_person(parts: Sequence[Part], options: Options) -> Reading:
    """Read one person's parts of one or more files as a single recording."""
    if len(parts) > 1 and options.start is not None:
        raise ValueError(
            f"start would lay the {len(parts)} files over each other, since each would begin at "
            f"{options.start}; read them one at a time, each with its own start"
        )
    parts = [part if part.export else _only_part(part.path, options) for part in parts]
    exports = [cast(Export, part.export) for part in parts]
    readings = {}
    for part, export in zip(parts, with_one_order(exports, options), strict=True):
        place = legible(part.path) + (f": subject {part.subject!r}" if part.told_by else "")
        with locating_errors(place, export.sheet, export.unit):
            readings[place] = _listed_rows(export, options)
    recording, uses = readings[place]
    attrs = recording.attrs
    zeros = options.absent == "zero" or all(export.omits_zeros for export in exports)
    if len(signals := {reading.uses["activity"].lower() for reading in readings.values()}) > 1:
        raise ValueError(f"the files hold different activity: {' and '.join(sorted(signals))}")
    if len(parts) > 1 and any("placeholder_dates" in r.recording.attrs for r in readings.values()):
        raise ValueError(
            f"{' and '.join(list(readings)[:2])} have no dates, so they cannot be put in order as "
            "one recording; read them one at a time"
        )
    if len(parts) > 1:
        recording = join_files({name: r.recording for name, r in readings.items()}, not zeros)
    with locating_errors(place):
        if zeros:
            recording = with_zeros(recording, attrs["epoch_seconds"])
            uses["absent rows"] = "zero"
        seconds = usual_step(recording.index, attrs["epoch_seconds"])
        refuse_changing_epoch(recording.index, seconds)
    recording.attrs = attrs | {"epoch_seconds": int(seconds) if seconds % 1 == 0 else seconds}
    if not parts[0].subject:
        warn_of_unnamed_people(recording)
    steps = bool(names.matching(names.STEPS, signals)) or attrs["format"] == "fitbit"
    if steps and lacks_zeros(recording["activity"]):
        doubt(LACKS_ZEROS)
    return Reading(recording, uses)


def _only_part(path: Path, options: Options) -> Part:
    """Read a file that must hold the rows of a single person."""
    first, *others = parts = find_parts(path, options)
    if others:
        raise ValueError(
            f"{legible(path)}: the file holds {len(parts)} people, told apart by "
            f"{first.told_by}: {names.listing(p.subject for p in parts)}; use read_recordings"
        )
    return first


def _listed_rows(export: Export, options: Options) -> Reading:
    """Read the rows that a table lists, with their times, activity and other channels.

    Absent rows are not filled in yet. ``attrs`` has the epoch that the file declares, if any.
    """
    table, times, epoch, source, placeholder_dates = time_rows(export, options)
    refuse_events(table, times, options)
    chosen = activity_column(table.columns, options)
    activity = read_numbers(table, chosen, options.decimal)
    refuse_running_total(chosen, activity)
    numbering = len(activity) > 2 and (np.diff(activity) == 1).all()
    if names.called("step", [chosen]) and not options.activity_column and numbering:
        raise ValueError(f"column {chosen!r} only numbers the rows; pass activity_column")
    others = table.columns.drop(chosen)
    marked = []
    for pattern, mark in (names.MARKS | export.marks).items():
        for name in names.matching(pattern, others):
            cells = as_text(table[name])
            activity[cells.isin(list(filter(mark.fullmatch, cells.unique())))] = np.nan
            marked.append(name)
    channels = {name: read_channel(table, name, options.decimal) for name in others}
    warmth = ["temperature"] if "temperature" in channels else []
    for name in names.matching(names.TEMPERATURE, others):
        if not warmth and channels[name].dtype != float:
            caution(f"Column {name!r} holds more than numbers, so it is not used as temperature.")
        elif not warmth:
            warmth, values = [name], channels[name]
            channels["temperature"] = (values - 32) / 1.8 if _FAHRENHEIT.search(name) else values
    labels = ["activity", *names.distinct(channels, taken=("activity", "time"))]
    columns = dict(zip(labels, [activity, *channels.values()], strict=True))
    recording = pd.DataFrame(columns, in_zone(times, options.timezone).rename("time"))
    if export.omits_zeros or options.absent == "zero":
        recording = add_up(recording, recording.index)
    elif export.unordered:
        recording = without_repeats(recording, "line " + table.index.astype(str))
    else:
        lacks_zeros = names.matching(names.STEPS, [chosen]) and activity.all()
        check_rising(recording.index, table.index, _ADD_UP if lacks_zeros else "")
    recording.attrs = {"format": export.format, "epoch_seconds": epoch}
    if placeholder_dates:
        recording.attrs["placeholder_dates"] = True
    roles = {"activity": [chosen], "temperature": warmth, "rows to leave out": marked}
    uses = {role: names.listing(found) for role, found in roles.items() if found}
    return Reading(recording, {"time": source} | uses)


def add_up(rows: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    """Merge the rows that have the same value in `times`, and sum their activity."""
    groups = rows.groupby(times.rename("time"))
    return groups.first().assign(activity=groups["activity"].sum(min_count=1))


def with_zeros(rows: pd.DataFrame, epoch: float | None) -> pd.DataFrame:
    """Give every epoch from the first to the last a row, with zero activity if it was absent."""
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
    """Sort the rows and keep each time once, refusing repeats whose activity differs.

    `places` names the file or line of each row, for the error.
    """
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
    """Join the recordings from one person's files, which `pieces` holds by the files' names.

    If `regular` is true, each file lists all its epochs, so all must have the same epoch.
    """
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
    """Stack several people's recordings under a (subject, time) index."""
    if len({str(recording.index.tz) for recording in recordings.values()}) > 1:
        caution(
            "The recordings are in different time zones, which one index cannot hold. Each is "
            "given without its zone, on the clock that it began on. If all were made in one "
            "place, pass timezone."
        )
        for rows in recordings.values():  # Counting elapsed time repeats no hour.
            rows.index = rows.index[0].tz_localize(None) + (rows.index - rows.index[0])
    joined = pd.concat(recordings, names=["subject", "time"], sort=False)
    first, *others = (recording.attrs.items() for recording in recordings.values())
    joined.attrs = dict(item for item in first if all(item in attrs for attrs in others))
    return joined
