"""ActiGraph AGD: an SQLite database with the tables ``settings`` and ``data``."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from . import names
from .columns import activity_column
from .decoding import check_size
from .options import Options
from .recordings import assemble
from .stamps import DAY, Stamps
from .timeline import rising_index

_TIME = "dataTimestamp"
_TICKS_TO_1970 = 621_355_968_000_000_000  # A tick is 100 ns, counted from 0001-01-01.
_PLAUSIBLE = 150 * 365 * DAY  # Either side of 1970; within it a float holds microseconds exactly.


def recognises(content: bytes) -> bool:
    return content.startswith(b"SQLite format 3\0")


def read(content: bytes, path: Path, options: Options) -> pd.DataFrame:
    options.refuse_start()
    _refuse_pending_changes(path)
    try:
        # SQLite sees only a copy in memory, so it can neither change nor lock the file.
        with closing(sqlite3.connect(":memory:")) as database:
            # Bytes 18 and 19 may ask for a write-ahead log, which a copy cannot have.
            database.deserialize(content[:18] + b"\1\1" + content[20:])
            database.execute("PRAGMA query_only = ON")
            _check_tables(database)
            epoch = _epoch(database)
            ticks, channels = _read_data(database)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise ValueError(f"the database is damaged or is not an AGD file ({error})") from None
    index = rising_index(Stamps(ticks), options.timezone, range(1, len(ticks) + 1), "row")
    activity = channels.pop(activity_column(channels, options))
    return assemble("agd", index, activity, channels, epoch)


def _refuse_pending_changes(path: Path) -> None:
    log = path.with_name(path.name + "-wal")
    if log.is_file() and log.stat().st_size:
        raise ValueError(f"some rows may still be in {log.name}; close the file in ActiLife first")


def _check_tables(database: sqlite3.Connection) -> None:
    """Insist on stored tables: a view can compute rows without end."""
    query = "SELECT lower(name) FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    if absent := {"data", "settings"} - {name for (name,) in database.execute(query)}:
        raise ValueError(f"the database is not an AGD file: it has no table {min(absent)!r}")


def _epoch(database: sqlite3.Connection) -> float | None:
    query = "SELECT CAST(settingValue AS REAL) FROM settings WHERE settingName = 'epochlength'"
    (seconds,) = database.execute(query).fetchone() or (None,)
    return seconds if seconds and 0 < seconds <= 86_400 else None


def _read_data(database: sqlite3.Connection) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Microseconds since 1970, and the channels, in order of time."""
    columns = [row[1] for row in database.execute("PRAGMA table_info(data)")]
    if not names.called(_TIME, columns):
        raise ValueError(f"the database is not an AGD file: its data have no {_TIME!r}")
    channels = [name for name in columns if name.lower() != _TIME.lower()]
    (rows,) = database.execute("SELECT count(*) FROM data").fetchone()
    if not rows:
        raise ValueError("the file has no rows of data")
    check_size(rows, rows * len(columns))
    fields = [f"({_TIME} - {_TICKS_TO_1970}) / 10", *map(_as_number, channels)]
    cursor = database.execute(f"SELECT {', '.join(fields)} FROM data ORDER BY {_TIME}")
    chunks = [np.array(chunk, dtype=float) for chunk in iter(lambda: cursor.fetchmany(9999), [])]
    ticks, *values = np.concatenate(chunks or [np.full((1, len(fields)), np.nan)]).T
    _check_rows(~(np.abs(ticks) < _PLAUSIBLE), _TIME, "a time in ticks of 100 ns since the year 1")
    for name, column in zip(channels, values, strict=True):
        _check_rows(np.isinf(column), name, "a finite number")
    return ticks.astype(np.int64), dict(zip(channels, values, strict=True))


def _as_number(column: str) -> str:
    """SQL for a column in which text and blobs turn to infinity, and so get reported."""
    quoted = '"' + column.replace('"', '""') + '"'
    return f"CASE WHEN typeof({quoted}) IN ('text', 'blob') THEN 9e999 ELSE {quoted} END"


def _check_rows(faulty: np.ndarray, column: str, expected: str) -> None:
    if faulty.any():
        raise ValueError(f"row {faulty.argmax() + 1}: {names.quote(column)} is not {expected}")
