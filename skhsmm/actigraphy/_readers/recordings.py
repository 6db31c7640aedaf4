"""From one person's parts to the DataFrame that `read_recording` returns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._steps import lacks_zeros
from .joining import add_up, join_files, with_zeros, without_repeats
from .parsing import Export, Options, as_text, caution, names, read_channel, read_numbers
from .parsing.columns import activity_column
from .parsing.timeline import check_rising, in_zone, usual_step
from .parsing.timing import time_rows
from .people import warn_of_unnamed_people
from .sources import Part, blaming, find_parts, legible, with_one_order

_FAHRENHEIT = re.compile(r"[\W_](deg\w*\s*)?F(ahrenheit)?\W*$|temp\w*f$", re.IGNORECASE)
_ADD_UP = "if only the minutes with steps are listed, pass absent='zero' to add them up; or else, "


class Reading(NamedTuple):
    recording: pd.DataFrame
    uses: dict[str, str]  # for the report: each role, and the columns that filled it
    sparse: bool = False  # steps, without the rows that had none


def read_person(parts: Sequence[Part], options: Options) -> Reading:
    exports = [part.export or _only_export(part, options) for part in parts]
    readings = {}
    for part, export in zip(parts, with_one_order(exports, options), strict=True):
        place = legible(part.path) + (f": subject {part.subject!r}" if part.told_by else "")
        with blaming(place, export.sheet, export.unit):
            readings[place] = _listed_rows(export, options)
    recording, uses, _ = readings[place]
    attrs = recording.attrs
    zeros = options.absent == "zero" or all(export.omits_zeros for export in exports)
    if len(signals := {reading.uses["activity"].lower() for reading in readings.values()}) > 1:
        raise ValueError(f"the files hold different activity: {' and '.join(sorted(signals))}")
    if len(parts) > 1:
        recording = join_files({name: r.recording for name, r in readings.items()}, not zeros)
    with blaming(place):
        if zeros:
            recording = with_zeros(recording, attrs["epoch_seconds"])
            uses["absent rows"] = "zero"
        seconds = usual_step(recording.index, attrs["epoch_seconds"])
    recording.attrs = attrs | {"epoch_seconds": int(seconds) if seconds % 1 == 0 else seconds}
    warn_of_unnamed_people(recording)
    steps = bool(names.matching(names.STEPS, signals)) or attrs["format"] == "fitbit"
    return Reading(recording, uses, steps and lacks_zeros(recording["activity"]))


def _only_export(part: Part, options: Options) -> Export:
    first, *others = parts = find_parts(part.path, options)
    if others or first.export is None:
        raise ValueError(
            f"{legible(part.path)}: the file holds {len(parts)} people, told apart by "
            f"{first.told_by}: {names.listing(p.subject for p in parts)}; use read_recordings"
        )
    return first.export


def _listed_rows(export: Export, options: Options) -> Reading:
    """The rows that the file lists. ``attrs`` has the epoch that it declares, if any."""
    table, times, epoch, source, placeholder_dates = time_rows(export, options)
    chosen = activity_column(table.columns, options)
    activity = read_numbers(table, chosen, options.decimal)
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
