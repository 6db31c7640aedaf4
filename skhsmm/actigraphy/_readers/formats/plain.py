"""Plain CSV and TSV tables, as people save them."""

from ..parsing import Document, Export


def read(document: Document) -> Export:
    return Export("table", document.main_table())
