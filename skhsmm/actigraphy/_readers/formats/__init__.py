"""The formats, each a module with ``read(document)``.

It returns None for a file of another format, or else an `Export`; a container returns the documents
in it, by name. It raises ``ValueError`` without the file's name, which is added later.
"""

from importlib import import_module

from ..parsing import Document, Export

# In the order in which they are asked: by their bytes, their opening, and the names of columns.
_BY_BYTES = ("agd", "parquet", "workbook", "geneactiv", "refusals")
_BY_OPENING = ("json_records", "motionwatch", "actical", "acttrust", "actiware", "actilife", "awd")
_BY_COLUMNS = ("biobank", "withings", "apple_health", "google_fit")
_FORMATS = [import_module(f".{name}", __name__) for name in _BY_BYTES + _BY_OPENING + _BY_COLUMNS]


def read_document(document: Document) -> Export | dict[str, Document]:
    """Read the document in the first format that recognises it, or else as a plain table."""
    found = next(filter(None, (module.read(document) for module in _FORMATS)), None)
    return found or Export("table", document.main_table())
