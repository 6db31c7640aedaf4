"""Readers of device exports.

Each text format has a module with ``recognises(lines, options)`` and ``read(lines, options)``.
They raise ``ValueError`` without the file's name, which `read_recording` adds.
"""

import os
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

from . import actilife, actiware, acttrust, agd, awd, biobank, plain
from .decoding import decode_lines, read_bytes
from .options import Options, as_seconds, as_zone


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
    """Read a wearable's export, or a plain table of activity.

    The format is told from the content: Actiwatch AWD, Actiware CSV, ActiLife CSV, ActiGraph
    AGD, ActTrust, a biobank time series, or a CSV or TSV table. Any of them may be gzipped.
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
        device was off the wrist. The other channels follow. ``attrs["format"]`` names the
        format and ``attrs["epoch_seconds"]`` gives the usual step between rows.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or an argument is invalid.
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
        activity_column=activity_column,
        time_column=time_column,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        timezone=as_zone(timezone),
        start=None if start is None else str(start),
        epoch=as_seconds(epoch),
    )
    try:
        return _read(Path(os.path.expanduser(path)), options)
    except ValueError as fault:
        raise ValueError(f"{os.fspath(path)}: {fault}") from None


def _read(path: Path, options: Options) -> pd.DataFrame:
    content = read_bytes(path)
    if agd.recognises(content):
        return agd.read(content, path, options)
    lines = decode_lines(content, options.encoding)
    for reader in (acttrust, actiware, actilife, biobank, awd):
        if reader.recognises(lines, options):
            return reader.read(lines, options)
    # An AWD file with a damaged header deserves that format's error, not a table's.
    fallback = awd if path.suffix.lower() == ".awd" else plain
    return fallback.read(lines, options)
