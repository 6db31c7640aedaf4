"""What the reader of a format hands on, so that all later steps are written once."""

from dataclasses import dataclass

from .stamps import Stamps
from .tables import Table


@dataclass(frozen=True)
class Export:
    """A table of epochs, and what the rest of its file says about it."""

    format: str
    table: Table
    epoch: float | None = None  # in seconds
    first: Stamps | None = None  # the start of rows that have no stamps
    dayfirst: bool | None = None  # the order of dates that do not show their own
    wall_clock: bool = False  # the rows keep to local time across a clock change
    empty_line: int | None = None  # the first that was passed over
    unit: str = "line"  # what `table.lines` counts
