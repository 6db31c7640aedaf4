"""Module paths that pickles of earlier releases name, and that no longer hold a module.

A pickle is stored data, so each of these paths must still lead to its classes.
"""

import sys
from importlib import import_module
from types import ModuleType

PUBLIC_MODULES = {
    "skhsmm.estimators._classifier": "skhsmm",
}
"""For each former path, the public module that has its classes."""


class _FormerModule(ModuleType):
    """A stand-in that imports nothing until a pickle asks it for a class."""

    def __getattr__(self, name: str) -> object:
        if not name[0].isupper():
            raise AttributeError(name)
        return getattr(import_module(PUBLIC_MODULES[self.__name__]), name)


sys.modules.update({path: _FormerModule(path) for path in PUBLIC_MODULES})
