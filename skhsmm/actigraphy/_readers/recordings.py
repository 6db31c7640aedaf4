"""The last step of every reader: the DataFrame that `read_recording` returns."""

import numpy as np
import pandas as pd

from . import names
from .columns import activity_column, read_stamps, time_columns
from .numbers import is_number
from .options import Options
from .stamps import Stamps
from .tables import Table
from .timeline import rising_index, usual_step

_YES = {"1", "1.0", "1,0", "true", "yes"}


def assemble(
    format: str,
    index: pd.DatetimeIndex,
    activity: np.ndarray,
    channels: dict[str, np.ndarray],
    epoch: float | None,
) -> pd.DataFrame:
    """Join the parts. `epoch` is what the file's header declares, if anything."""
    labels = names.distinct(channels, taken=("activity", "time"))
    columns = {"activity": activity} | dict(zip(labels, channels.values(), strict=True))
    recording = pd.DataFrame(columns, index=index)
    seconds = usual_step(index, epoch)
    recording.attrs = {
        "format": format,
        "epoch_seconds": int(seconds) if seconds == int(seconds) else seconds,
    }
    return recording


def take_stamps(
    table: Table, options: Options, usually_dayfirst: bool | None = None
) -> tuple[Table, Stamps]:
    """A table without its time columns, and the stamps that they hold."""
    options.refuse_start()
    if not (timed := time_columns(table, options)):
        raise ValueError(
            f"none of {names.listing(table.columns)} holds time stamps; pass time_column or, "
            "for a table that has none, start and epoch"
        )
    if _starts_with_units(table, timed):
        table = table.without_first_row()
    rest = {name: cells for name, cells in table.columns.items() if name not in timed}
    stamps = read_stamps(table, timed, options, usually_dayfirst)
    return Table(rest, table.lines, table.separator), stamps


def _starts_with_units(table: Table, timed: list[str]) -> bool:
    """Whether the first row has neither a time nor a number, and so cannot be an epoch."""
    first = {name: cells[0] for name, cells in table.columns.items()}
    has_time = any(character.isdigit() for name in timed for character in first[name])
    return len(table.lines) > 1 and not has_time and not any(map(is_number, first.values()))


def from_table(
    format: str, table: Table, stamps: Stamps, options: Options, epoch: float | None = None
) -> pd.DataFrame:
    """The recording in a table of channels, whose rows were measured at `stamps`."""
    chosen = activity_column(table.columns, options)
    activity = table.numbers(chosen, options.decimal)
    others = [name for name in table.columns if name != chosen]
    for name in names.matching(names.OFF_WRIST, others):
        activity[[cell.lower() in _YES for cell in table.columns[name]]] = np.nan
    channels = {name: table.channel(name, options.decimal) for name in others}
    # Some apps list the newest row first. Two rows alone could as well be a clock change.
    newest_first = len(activity) > 2 and (np.diff(stamps.ticks) < 0).all()
    rows = slice(None, None, -1 if newest_first else 1)
    stamps = stamps._replace(ticks=stamps.ticks[rows])
    index = rising_index(stamps, options.timezone, table.lines[rows], "line")
    channels = {name: values[rows] for name, values in channels.items()}
    return assemble(format, index, activity[rows], channels, epoch)
