"""What the formats share: from bytes to lines, tables, numbers and times."""
# ruff: noqa: F401

from .decoding import caution, check_bytes, check_size, doubt, require
from .documents import Document, Export
from .names import quote
from .numbers import is_missing, is_number, read_channel, read_numbers
from .options import Options
from .tables import as_text, check_cells, convert, is_blank, split_line
