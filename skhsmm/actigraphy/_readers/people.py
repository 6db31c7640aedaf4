"""Tables that hold several people."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ..._warn import warn
from ...exceptions import DataWarning
from . import names
from .numbers import is_missing
from .options import Options
from .stamps import HOUR
from .tables import Table
from .wide import epochs_in_a_row

_EPOCHS_IN_A_GAP = 10  # so that a few rows lost from a coarse recording are not one


def split_people(table: Table, options: Options) -> tuple[str, dict[str | None, Table]]:
    """The column that names people, if any, and the rows of each in order of appearance."""
    labels = {
        name: {cell for cell in table.columns[name] if not is_missing(cell)}
        for pattern in names.SUBJECT
        for name in names.matching(pattern, table.columns)
        if name not in (options.activity_column, options.time_column)
    }
    # An `id` that is new on most epochs numbers the epochs.
    width = epochs_in_a_row(table, options)
    epochs = len(table.lines) * width
    named = [name for name in labels if 0 < len(labels[name]) <= epochs / 2]
    if not named:
        return "", {None: table}
    column = max(named, key=lambda name: len(labels[name]) > 1)
    if len(labels[column]) == 1:
        return column, {labels[column].pop(): table}
    positions = defaultdict(list)
    for position, label in enumerate(_filled_down(table, column)):
        positions[label].append(position)
    for label, own in positions.items():
        if len(own) * width == 1:
            raise ValueError(
                f"line {table.lines[own[0]]}: {names.quote(label)} in column {names.quote(column)} "
                "has this row alone, as a total or a slip would; correct or delete it"
            )
    rest = table.without([column])
    return column, {label: rest.take(own) for label, own in positions.items()}


def _filled_down(table: Table, column: str) -> list[str]:
    """The label of every row. Merged cells leave it on each person's first row alone."""
    cells = table.columns[column]
    written = [cell for cell in cells if not is_missing(cell)]
    merged = len(written) == len(set(written))
    labels: list[str] = []
    for line, cell in zip(table.lines, cells, strict=True):
        if is_missing(cell) and not (merged and labels):
            raise ValueError(
                f"line {line}: column {names.quote(column)} does not say whose row this is; "
                "fill it in, or delete the row"
            )
        labels.append(labels[-1] if is_missing(cell) else cell)
    return labels


def warn_of_unnamed_people(recording: pd.DataFrame) -> None:
    """People who follow one another show as a column that changes only across long gaps."""
    steps = np.diff(recording.index.asi8)
    if len(steps) < 2:
        return
    gaps = steps > max(HOUR, _EPOCHS_IN_A_GAP * np.median(steps))
    for name in recording.columns[1:] if gaps.any() else ():
        changes = np.diff(pd.factorize(recording[name])[0]) != 0
        if changes.any() and gaps[changes].all():
            warn(
                f"Column {names.quote(name)} changes only across gaps in time, and all rows are "
                "taken as one person's. If it tells people apart, name it 'subject'.",
                DataWarning,
            )
            return
