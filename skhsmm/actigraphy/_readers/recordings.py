"""The last step of every reader: the DataFrame that `read_recording` returns."""

import re

import numpy as np
import pandas as pd

from . import names
from .columns import activity_column
from .exports import Export
from .options import Options
from .people import warn_of_unnamed_people
from .tables import Table
from .timeline import on_wall_clock, rising_index, usual_step
from .timing import time_rows

_YES = re.compile(r"1([.,]0+)?|true|yes|wahr|vrai|waar|verdade[ir]*o|vero", re.IGNORECASE)
# The columns that can say that a row is no measurement, and the cells that do.
_MARKS = {
    names.OFF_WRIST: _YES,
    names.IMPUTED: _YES,
    names.INTERVAL_STATUS: re.compile(r"(e[xs]clu|ausge|uitge).*", re.IGNORECASE),
}
_OWN_MARKS = {"acttrust": {re.compile("state"): re.compile(r"4([.,]0+)?")}}
_FAHRENHEIT = re.compile(r"[(\[]\s*(°|deg\w*)?\s*F(ahrenheit)?\s*[)\]]", re.IGNORECASE)


def assemble(
    format: str,
    index: pd.DatetimeIndex,
    activity: np.ndarray,
    channels: dict[str, np.ndarray],
    epoch: float | None,
) -> pd.DataFrame:
    """Join the parts. `epoch` is what the file's header declares, if anything."""
    channels = channels | _temperature(channels)
    labels = names.distinct(channels, taken=("activity", "time"))
    columns = {"activity": activity} | dict(zip(labels, channels.values(), strict=True))
    recording = pd.DataFrame(columns, index=index)
    seconds = usual_step(index, epoch)
    recording.attrs = {
        "format": format,
        "epoch_seconds": int(seconds) if seconds == int(seconds) else seconds,
    }
    return recording


def _temperature(channels: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The temperature of the skin or else the device, in °C, under one name for all formats."""
    numeric = [name for name, values in channels.items() if values.dtype == float]
    found = [name for pattern in names.TEMPERATURE for name in names.matching(pattern, numeric)]
    if not found or "temperature" in channels:
        return {}
    values = channels[found[0]]
    return {"temperature": (values - 32) / 1.8 if _FAHRENHEIT.search(found[0]) else values}


def from_export(export: Export, options: Options) -> pd.DataFrame:
    """The recording of the one person in an export."""
    table, stamps, epoch, placeholder_dates = time_rows(export, options)
    if export.wall_clock and options.timezone is not None:
        rows, stamps = on_wall_clock(stamps, options.timezone)
        table = table.take(rows.tolist())
    chosen = activity_column(table.columns, options)
    activity = table.numbers(chosen, options.decimal)
    others = table.without([chosen])
    activity[_unmeasured(others, export.format)] = np.nan
    channels = {name: table.channel(name, options.decimal) for name in others.columns}
    index = rising_index(stamps, options.timezone, table.lines, "line")
    recording = assemble(export.format, index, activity, channels, epoch)
    if placeholder_dates:
        recording.attrs["placeholder_dates"] = True
    warn_of_unnamed_people(recording)
    return recording


def _unmeasured(table: Table, format: str) -> np.ndarray:
    """The rows that the file marks as off the wrist, imputed or excluded."""
    marked = np.zeros(len(table.lines), bool)
    for pattern, mark in (_MARKS | _OWN_MARKS.get(format, {})).items():
        for name in names.matching(pattern, table.columns):
            found = set(filter(mark.fullmatch, set(table.columns[name])))
            marked |= [cell in found for cell in table.columns[name]]
    return marked
