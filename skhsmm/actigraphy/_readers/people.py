"""Tables that hold several people."""

import numpy as np
import pandas as pd

from .parsing import Options, as_text, caution, check_cells, convert, is_missing, names
from .parsing.stamps import HOUR
from .parsing.wide import epochs_in_a_row

_EPOCHS_IN_A_GAP = 10  # so that a few rows lost from a coarse recording are not one


def split_people(table: pd.DataFrame, options: Options) -> tuple[str, dict[str, pd.DataFrame]]:
    """The column that names people, if any, and the rows of each in order of appearance."""
    labels = {
        name: as_text(table[name]).mask(convert(as_text(table[name]), is_missing) > 0)
        for name in names.matching(names.SUBJECT, table.columns)
        if name not in (options.activity_column, options.time_column)
    }
    # An `id` that is new on most epochs numbers the epochs.
    width = epochs_in_a_row(table, options)
    most = max(len(table) * width / 2, 1)
    named = [name for name in labels if 0 < labels[name].nunique() <= most]
    if not named:
        return "", {"": table}
    column = max(named, key=lambda name: labels[name].nunique() > 1)
    written = labels[column].dropna()
    if written.nunique() == 1:
        return column, {written.iloc[0]: table}
    # Merged cells leave the label on each person's first row alone.
    owners = labels[column].ffill() if written.is_unique else labels[column]
    cause = "does not say whose row this is; fill it in, or delete the row"
    check_cells(table[column], owners.isna(), cause)
    cause = "has this row alone, as a total or a slip would; correct or delete it"
    check_cells(table[column], ~owners.duplicated(keep=False) & (width == 1), cause)
    return column, dict(iter(table.drop(columns=column).groupby(owners.to_numpy(), sort=False)))


def warn_of_unnamed_people(recording: pd.DataFrame) -> None:
    """People who follow one another show as a column that changes only across long gaps."""
    steps = np.diff(recording.index.asi8)
    if len(steps) < 2:
        return
    gaps = steps > max(HOUR, _EPOCHS_IN_A_GAP * np.median(steps))
    for name in recording.columns[1:] if gaps.any() else ():
        changes = np.diff(pd.factorize(recording[name])[0]) != 0
        if changes.any() and gaps[changes].all():
            caution(
                f"Column {names.quote(name)} changes only across gaps in time, and all rows are "
                "taken as one person's. If it tells people apart, name it 'subject'."
            )
            return
