"""Readers of device exports.

Each text format has a module with ``recognises(lines, options)`` and ``read(lines, options)``,
which gives an `Export`. They raise ``ValueError`` without the file's name, which is added here.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from .cohorts import join_people
from .names import listing, quote
from .options import read_options
from .sources import files_in, find_parts, label_parts, stem_of


def read_recording(
    path: str | os.PathLike[str],
    *,
    activity_column: str | None = None,
    time_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    start: str | datetime | None = None,
    epoch: float | str | timedelta | None = None,
) -> pd.DataFrame:
    """Read a wearable's export, or a plain table of one person's activity.

    The format is told from the content: an export of Actiwatch, Actical, ActiGraph, ActTrust,
    GENEActiv, MotionWatch, Fitbit or the biobank tool, or a table as CSV, Excel or Parquet. Any of
    them may be gzipped. For a file of several people, use `read_recordings`.
    Most files need no argument but `path`; where one is ambiguous, the error says which to pass.

    Parameters
    ----------
    path : str or path-like
        The file: at most 128 MiB after decompression, 3 million lines and 30 million cells.
    activity_column : str, optional
        The column to take as activity, in any letter case. By default, the format's own.
    time_column : str, optional
        The column of time stamps. Where date and time of day are apart, either of the two.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is in February. By default the file must show it, as the step
        over midnight does.
    decimal : {".", ","}, optional
        The decimal sign. The other sign then groups thousands.
    encoding : str, optional
        The encoding of a file without a byte-order mark. By default UTF-8 or UTF-16, and
        failing those Windows-1252.
    timezone : str, optional
        Where the recording was made, such as ``"Europe/Berlin"``. The index is given in this
        zone, which resolves the hour that local time repeats in autumn.
    start : str or datetime, optional
        The time of the first row, for a table without time stamps.
    epoch : float, str or timedelta, optional
        The length of a row of such a table: seconds, or text with a unit such as ``"5min"``.

    Returns
    -------
    recording : DataFrame
        One row for each epoch in the file; gaps are not filled. The index, ``time``, rises
        strictly. The first column, ``activity``, is float, and NaN where it is missing or the
        device was off the wrist. The other channels follow, with ``temperature`` in °C if the
        file has that of the skin or the device. ``attrs["format"]`` names the format and
        ``attrs["epoch_seconds"]`` gives the usual step between rows.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or holds several people, or an argument is
        invalid.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skhsmm.actigraphy import read_recording
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wrist.csv")
    ...     _ = path.write_text("Zeit;Counts\\n31.01.2024 22:00;12,5\\n31.01.2024 22:01;0\\n")
    ...     recording = read_recording(path)
    >>> recording["activity"].tolist(), recording.attrs
    ([12.5, 0.0], {'format': 'table', 'epoch_seconds': 60})
    """
    options = read_options(
        activity_column=activity_column,
        time_column=time_column,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        timezone=timezone,
        start=start,
        epoch=epoch,
    )
    with _blaming(os.fspath(path)):
        parts = find_parts(Path(os.path.expanduser(path)), options)
        if len(parts) > 1:
            subjects = listing(str(part.subject) for part in parts)
            raise ValueError(
                f"the file holds {len(parts)} people, told apart by {parts[0].told_by}: "
                f"{subjects}; read it with read_recordings"
            )
        return parts[0].read()


def read_recordings(path: str | os.PathLike[str], **arguments: Any) -> pd.DataFrame:
    """Read several people from a table, from the sheets of a workbook, or from a folder.

    Parameters
    ----------
    path : str or path-like
        A file, or a folder whose files are all read. In a table, people are told apart by a
        column with a name such as ``subject``, ``participant`` or ``id``.
    **arguments
        Those of `read_recording`. They apply to each person, so all begin at `start`.

    Returns
    -------
    recordings : DataFrame
        The columns of `read_recording`, under a (``subject``, ``time``) index. A subject is text:
        the label in the table, or else the name of the sheet or the file. ``attrs`` holds what
        all recordings have in common.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skhsmm.actigraphy import read_recordings
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.csv")
    ...     _ = path.write_text("id,counts\\nAnn,4\\nAnn,0\\nBo,7\\nBo,9\\n")
    ...     recordings = read_recordings(path, start="2024-01-31 22:00", epoch=60)
    >>> recordings.loc["Bo", "activity"].tolist()
    [7.0, 9.0]
    """
    options = read_options(**arguments)
    place = Path(os.path.expanduser(path))
    files = files_in(place) if place.is_dir() else [place]
    found = {}
    for file in files:
        with _blaming(os.fspath(file)):
            found[file.name] = find_parts(file, options)
    parts = label_parts(found, [stem_of(file) for file in files])
    if not place.is_dir() and found[place.name][0].subject is not None:
        parts = found[place.name]
    recordings = {}
    for part in parts:
        with _blaming(f"{os.fspath(path)}: subject {quote(str(part.subject))}"):
            recordings[str(part.subject)] = part.read()
    return join_people(recordings)


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as fault:
        raise ValueError(f"{source}: {fault}") from None
