"""The module paths by which pickles name our classes.

A pickle is stored data, so every path that it names must keep working. New pickles name public
paths, through `PicklesByPublicName`. Earlier releases named the private module that defined each
class, and `PUBLIC_MODULES` stands in for those modules that have since been moved or merged.
"""

import sys
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, SupportsIndex

PUBLIC_MODULES = {
    "skhsmm.estimators._classifier": "skhsmm",
    "skhsmm.families._bounded": "skhsmm.families",
    "skhsmm.families._emissions": "skhsmm.families",
    "skhsmm.families._skewed": "skhsmm.families",
    "skhsmm.terms._factor": "skhsmm.terms",
    "skhsmm.terms._linear": "skhsmm.terms",
    "skhsmm.terms._spline": "skhsmm.terms",
}
"""Each module that no longer exists, with the public module that offers its classes today."""


class _FormerModule(ModuleType):
    """A stand-in for a former module, which imports nothing until a pickle asks it for a name."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(import_module(PUBLIC_MODULES[self.__name__]), name)


sys.modules.update({path: _FormerModule(path) for path in PUBLIC_MODULES})


class PicklesByPublicName:
    """A base class whose public subclasses are pickled under the path that users import them by.

    Setting ``__module__`` would do the same, but would hide the source from doctest and `inspect`.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        path = _public_path(type(self))
        if path is None:
            return super().__reduce_ex__(protocol)
        return blank_instance, (path,), self.__getstate__()


def blank_instance(path: str) -> object:
    """Make an empty instance of the class at `path`. Pickles name this function: keep it."""
    return object.__new__(resolve_name(path))


def _public_path(kind: type) -> str | None:
    """Find the shortest "module:class" that exports a class of ours, or None if there is none."""
    parts = kind.__module__.split(".")
    if parts[0] != __package__:
        return None
    for length in range(1, len(parts) + 1):
        module = sys.modules[".".join(parts[:length])]
        is_listed = kind.__name__ in getattr(module, "__all__", ())
        if is_listed and getattr(module, kind.__name__) is kind:
            return f"{module.__name__}:{kind.__name__}"
    return None
