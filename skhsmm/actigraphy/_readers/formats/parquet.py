"""Parquet tables, whose numbers and times are kept as such and not turned into text."""

import io

import pandas as pd

from ..parsing import Document, Export, check_bytes, check_size, quote, require
from ..parsing.names import distinct


def read(document: Document) -> Export | None:
    content = document.content
    if not content.startswith(b"PAR1") or b"\0" not in content:
        return None
    pyarrow = require("pyarrow", "a Parquet table")
    parquet = require("pyarrow.parquet", "a Parquet table")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        check_size(facts.num_rows, facts.num_rows * facts.num_columns, facts.num_columns)
        check_bytes(sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups)))
        for field in file.schema_arrow:
            if pyarrow.types.is_nested(field.type):
                raise ValueError(f"column {quote(field.name)} is nested; save flat columns only")
        # As a dictionary, text that repeats on every row is unpacked once.
        stored = parquet.ParquetFile(io.BytesIO(content), read_dictionary=file.schema_arrow.names)
        frame = stored.read().to_pandas(ignore_metadata=True, date_as_object=False)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"the Parquet table cannot be read: {error}") from None
    if frame.empty:
        raise ValueError("the file has no rows of data")
    frame = frame.set_axis(distinct(frame.columns), axis=1).set_axis(range(1, len(frame) + 1))
    others = [name for name in frame.columns if frame[name].dtype.kind == "O"]
    return Export("table", frame.assign(**{n: _spelled(frame[n]) for n in others}), unit="row")


def _spelled(values: pd.Series) -> pd.Series:
    """Turn a column of text, or of a type that pandas lacks such as decimals, into strings."""
    codes, uniques = pd.factorize(values)
    # The code of a missing value is -1.
    spelled = pd.Series([*(str(value).strip() for value in uniques), ""], dtype=object)
    check_bytes(spelled.map(len).iloc[codes].sum())
    return spelled.iloc[codes].set_axis(values.index)
