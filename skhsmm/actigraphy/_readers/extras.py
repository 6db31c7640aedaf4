"""The packages that only some formats need."""

from importlib import import_module
from types import ModuleType


def require(module: str, kind: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"the file is {kind}, and reading it takes {module.partition('.')[0]}; run "
            "pip install 'skhsmm[tables]', or save it as CSV"
        ) from None
