"""Readers of device exports: `formats` has a module for each, and `parsing` what they share."""

import os
from collections.abc import Iterable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..._warn import caught, warn
from ...exceptions import DataWarning
from .parsing import Options
from .recordings import join_people, read_person
from .sources import Part, files_in, find_parts, gather, subjects_of

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def read_recording(
    path: Paths,
    *,
    activity_column: str | None = None,
    time_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    start: str | datetime | None = None,
    epoch: float | str | timedelta | None = None,
    absent: Literal["missing", "zero"] = "missing",
) -> pd.DataFrame:
    """Read a wearable's export, or a plain table of one person's activity.

    The format is told from the content, and any file may be gzipped. Most files need no argument
    but `path`; where one is ambiguous, the error says which to pass.

    Parameters
    ----------
    path : str, path-like or list of those
        A file, or a list or a folder of one person's files, in any order. They may overlap where
        they agree. Each may hold 128 MiB after decompression, 3 million lines and 30 million cells.
        XML and JSON may nest 50 levels deep. A workbook's times are rounded to the second.
    activity_column : str, optional
        The column to take as activity, in any letter case. By default, the format's own.
    time_column : str, optional
        The column of time stamps. Where date and time of day are apart, either of the two.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is in February. By default the file must show it: by the order in
        which every date exists, by the step over midnight, or by its format's habit. Dotted dates
        are day first. Years below 100 are 1969 to 2068.
    decimal : {".", ","}, optional
        The decimal sign. The other sign then groups thousands.
    encoding : str, optional
        The encoding of a file without a byte-order mark. By default it is detected among UTF-8,
        UTF-16 and Windows-1252.
    timezone : str, optional
        Where the recording was made, such as ``"Europe/Berlin"``. The index is given in this
        zone, which resolves the hour that local time repeats in autumn. A clock that runs through
        a change is taken to keep its first offset.
    start : str or datetime, optional
        The time of the first row, for a table without time stamps. Times of day still show gaps.
    epoch : float, str or timedelta, optional
        The length of a row of such a table: seconds, or text with a unit such as ``"5min"``.
    absent : {"missing", "zero"}, default="missing"
        ``"zero"`` is for a table that lists only the epochs with steps, in any order. The others
        are filled in, and records in one epoch add up. Withings and Apple Health need no telling.

    Returns
    -------
    recording : DataFrame
        One row for each epoch in the file. The index, ``time``, rises strictly. The first column,
        ``activity``, is float, and NaN where it is missing, off the wrist, imputed or excluded.
        The other channels follow, with ``temperature`` in °C if the file has that of the skin or
        the device. ``attrs`` has the ``"format"``, the usual ``"epoch_seconds"`` between rows, and
        ``"placeholder_dates"`` if the rows had only a ``dayofweek``, where 1 is Sunday.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or holds several people, or an argument is
        invalid. A bad or repeated stamp, a bad activity value and a row of totals all count. So do
        rows that contradict `start` or `epoch`, events of different lengths, and running totals.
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
    options = Options(
        activity_column, time_column, dayfirst, decimal, encoding, timezone, start, epoch, absent
    )
    return _read([[Part(file) for file in _files(path)]], options)[0]


def read_recordings(path: Paths, **arguments: Any) -> pd.DataFrame:
    """Read several people from a table, from the sheets of a workbook, or from many files.

    Parameters
    ----------
    path : str, path-like or list of those
        A file, a list of files, or a folder. In a table, people are told apart by a column with a
        name such as ``subject``, ``participant`` or ``id``. Files with the same label and the same
        column of activity are one recording, unless all are copies of one. So are the daily files
        of Google Fit in one folder.
    **arguments
        Those of `read_recording`. They apply to each person, so all begin at `start`.

    Returns
    -------
    recordings : DataFrame
        The columns of `read_recording`, under a (``subject``, ``time``) index. A subject is text:
        the label in the table, or else the name of the sheet or the file. ``attrs`` holds what
        all recordings have in common. Recordings in different zones lose theirs, with a warning.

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
    options = Options(**arguments)
    files = _files(path)
    people = gather([part for file in files for part in find_parts(file, options)])
    subjects = subjects_of(people)
    if isinstance(path, str | os.PathLike) and files == [Path(os.path.expanduser(path))]:
        subjects = [parts[0].subject or subjects[0] for parts in people]
    return join_people(dict(zip(subjects, _read(people, options), strict=True)))


def _files(path: Paths) -> list[Path]:
    """List the files that `path` names, each once, with folders replaced by their files."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path must name at least one file, got an empty list")
    files = (file for each in paths for file in files_in(Path(os.path.expanduser(each))))
    return list(dict.fromkeys(files))


def _read(people: list[list[Part]], options: Options) -> list[pd.DataFrame]:
    """Read each person, and give each warning once however many files and people it holds for."""
    with caught(DataWarning) as warned:
        readings = [read_person(parts, options) for parts in people]
    for message in dict.fromkeys(map(str, warned)):
        warn(message, DataWarning)
    return [reading.recording for reading in readings]
