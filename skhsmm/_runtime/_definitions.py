"""What our modules hold now, which differs from their sources if someone has patched them."""

import sys
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType

PLAIN = (type(None), bool, int, float, complex, str, bytes, range)

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = {"jax", "jaxlib", "numpy", "numpyro", "scipy"}  # whose versions are in every key
_TRUSTED = {_PACKAGE, *_LIBRARIES, *sys.stdlib_module_names} - {"unittest"}
_WRAPPED = ("__func__", "fget", "func", "__wrapped__")  # by methods, properties and decorators


class Foreign(Exception):
    """What this object does cannot be told from our sources."""


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


def definitions(modules: Iterable[str]) -> list[tuple[str, object]]:
    """The constants, and the origins of the code, in these modules and in all that they draw on."""
    found: dict[str, object] = {}
    waiting, seen = set(modules), set()
    while waiting:
        module = waiting.pop()
        seen.add(module)
        for name, value in _members(sys.modules[module]):
            origins = list(_origins(value))
            if any(home.partition(".")[0] not in _TRUSTED for home, _ in origins):
                raise Foreign
            if origins or type(value) in PLAIN:
                found[f"{module}.{name}"] = origins or value
            waiting |= {home for home, _ in origins if _may_be_traced(home)} - seen
    return sorted(found.items())


def _may_be_traced(module: str) -> bool:
    return is_ours(module) and not module.startswith(__package__)


def _members(module: ModuleType) -> Iterator[tuple[str, object]]:
    """Its names, and those of the classes that it defines, without Python's own notes."""
    members = dict(vars(module))
    for name, value in list(members.items()):
        if isinstance(value, type) and value.__module__ == module.__name__:
            members |= {f"{name}.{inner}": member for inner, member in dict(vars(value)).items()}
    for name, value in members.items():
        if not name.endswith("__") or _is_written(value):
            yield name, value


def _is_written(value: object) -> bool:
    """Whether it is a function from a file, and not one that Python made for a class."""
    return isinstance(value, FunctionType) and value.__code__.co_filename != "<string>"


def _origins(value: object) -> Iterator[tuple[str, str]]:
    """The module and the name of a piece of code, and of all that it wraps."""
    if isinstance(value, ModuleType):
        if is_ours(value.__name__):
            yield value.__name__, ""
        return
    if isinstance(value, type):
        yield value.__module__, value.__qualname__
        return
    if isinstance(value, FunctionType):
        # `functools.wraps` copies a function's names, but neither its globals nor its code.
        yield value.__globals__.get("__name__", ""), value.__code__.co_qualname
    elif callable(value):
        yield type(value).__module__, type(value).__qualname__
        if type(value).__module__.partition(".")[0] not in _TRUSTED:
            return  # a mock would claim to wrap another, without end
    for attribute in _WRAPPED:
        if (inner := getattr(value, attribute, None)) is not None:
            yield from _origins(inner)
