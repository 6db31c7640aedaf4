"""ActiGraph AGD: an SQLite database with the tables ``settings`` and ``data``."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

from ..parsing import Document, Export, check_size, names
from ..parsing.stamps import DAY, as_times

_TIME = "dataTimestamp"
# This SQL gives microseconds since 1970 from the stored ticks, which are 100 ns from 0001-01-01.
_TICKS = f"({_TIME} - 621355968000000000) / 10"
_PLAUSIBLE = 150 * 365 * DAY  # This close to 1970, a float holds microseconds exactly.


def read(document: Document) -> Export | None:
    content = document.content
    if not content.startswith(b"SQLite format 3\0"):
        return None
    log = document.path.with_name(document.path.name + "-wal")
    if log.is_file() and log.stat().st_size:
        raise ValueError(f"some rows may still be in {log.name}; close the file in ActiLife first")
    try:
        # SQLite sees only a copy in memory, so it can neither change nor lock the file.
        with closing(sqlite3.connect(":memory:")) as database:
            # Bytes 18 and 19 may ask for a write-ahead log, which a copy cannot have.
            database.deserialize(content[:18] + b"\1\1" + content[20:])
            database.execute("PRAGMA query_only = ON")
            _check_tables(database)
            return Export("agd", _read_data(database), _epoch(database), unit="row")
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise ValueError(f"the database is damaged or is not an AGD file ({error})") from None


def _check_tables(database: sqlite3.Connection) -> None:
    """Refuse a database unless it stores both tables, since a view could yield rows without end."""
    query = "SELECT lower(name) FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    if absent := {"data", "settings"} - {name for (name,) in database.execute(query)}:
        raise ValueError(f"the database is not an AGD file: it has no table {min(absent)!r}")


def _epoch(database: sqlite3.Connection) -> float | None:
    query = "SELECT CAST(settingValue AS REAL) FROM settings WHERE settingName = 'epochlength'"
    (seconds,) = database.execute(query).fetchone() or (None,)
    return seconds if seconds and 0 < seconds <= 86_400 else None


def _read_data(database: sqlite3.Connection) -> pd.DataFrame:
    (rows,) = database.execute("SELECT count(*) FROM data").fetchone()
    cursor = database.execute(f"SELECT {_TICKS}, * FROM data ORDER BY {_TIME}")
    _, *columns = (column[0] for column in cursor.description)
    check_size(rows, rows * len(columns))
    chunks = [pd.DataFrame(chunk) for chunk in iter(lambda: cursor.fetchmany(9999), [])]
    if not chunks:
        raise ValueError("the file has no rows of data")
    stored = pd.concat(chunks, ignore_index=True).rename(lambda row: row + 1)
    ticks = stored.pop(0).to_numpy(float)
    stored = stored.set_axis(names.distinct(columns), axis=1)
    time = names.called(_TIME, stored.columns)[0]
    if (wild := ~(np.abs(ticks) < _PLAUSIBLE)).any():
        raise ValueError(f"row {wild.argmax() + 1}: {time!r} is not a time in ticks of 100 ns")
    text = {name: cells.map(str) for name, cells in stored.items() if cells.dtype.kind == "O"}
    return stored.assign(**text | {time: as_times(ticks)})
