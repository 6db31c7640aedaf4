"""The formats of device exports, each a module with a function ``read(document)``.

That function returns an `Export`, or None if the file is of another format. A workbook returns its
sheets by name instead. Errors are ``ValueError`` without the file's name, which the caller adds.
"""

from importlib import import_module

from ..parsing import Document, Export

# Formats are tried in this order: first those that are known by their bytes, then by their first
# lines, and last by the names of their columns.
_BY_BYTES = ("agd", "parquet", "workbook", "geneactiv", "refusals")
_BY_OPENING = ("json_records", "motionwatch", "actical", "acttrust", "actiware", "actilife", "awd")
_BY_COLUMNS = ("biobank", "withings", "apple_health", "google_fit")
_FORMATS = [import_module(f".{name}", __name__) for name in _BY_BYTES + _BY_OPENING + _BY_COLUMNS]


def read_document(document: Document) -> Export | dict[str, Document]:
    """Read the document in the first format that recognises it, or else as a plain table."""
    found = next(filter(None, (module.read(document) for module in _FORMATS)), None)
    return found or Export("table", document.main_table())
