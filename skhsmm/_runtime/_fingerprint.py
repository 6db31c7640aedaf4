"""The keys under which compiled programs are cached on disk.

Two processes get the same key only if they would compile the same program.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType

import jax
import jaxlib
import numpy as np
import scipy

PLAIN = (type(None), bool, int, float, complex, str, bytes, range)

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = {"jax", "jaxlib", "numpy", "numpyro", "scipy"}  # Every key holds their versions.
_TRUSTED = {_PACKAGE, *_LIBRARIES, *sys.stdlib_module_names} - {"unittest"}
# Methods, properties and decorators keep the function that they wrap under these names.
_WRAPPED = ("__func__", "fget", "func", "__wrapped__")


class Foreign(Exception):
    """Raised for an object whose behaviour does not follow from our sources, such as a user's."""


def is_ours(module: str) -> bool:
    """Tell whether the module of this name is part of skhsmm."""
    return module.partition(".")[0] == _PACKAGE


def definitions(modules: Iterable[str]) -> list[tuple[str, object]]:
    """List the constants and the origins of the code in these modules and in those they use.

    The list changes if anything in them is patched at run time, which the sources would not show.
    """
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
    """Tell whether a module of this name could hold code of ours that ends up in a program."""
    return is_ours(module) and not module.startswith(__package__)


def _members(module: ModuleType) -> Iterator[tuple[str, object]]:
    """Yield the names and values in a module and its classes, except those that Python adds."""
    members = dict(vars(module))
    for name, value in list(members.items()):
        if isinstance(value, type) and value.__module__ == module.__name__:
            members |= {f"{name}.{inner}": member for inner, member in dict(vars(value)).items()}
    for name, value in members.items():
        if not name.endswith("__") or _is_written(value):
            yield name, value


def _is_written(value: object) -> bool:
    """Tell whether a value is a function from a source file, and not a generated method."""
    return isinstance(value, FunctionType) and value.__code__.co_filename != "<string>"


def _origins(value: object) -> Iterator[tuple[str, str]]:
    """Yield the module and the name of a piece of code, and of everything that it wraps."""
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
            return  # A mock object would claim to wrap another one, without end.
    for attribute in _WRAPPED:
        if (inner := getattr(value, attribute, None)) is not None:
            yield from _origins(inner)


_FOLDER = Path(__file__).parents[1]
# The lines of /proc/cpuinfo that say which instructions there are, on x86 and on Arm.
_CPU_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


def of_recipe(recipe: object) -> str | None:
    """Return the key of the program that these objects would give, without tracing it.

    The result is None unless all code among them is ours, since a user's code may read anything
    from anywhere.
    """
    if not _IMPORTED_SOURCES or _sources() != _IMPORTED_SOURCES:
        return None  # The files have changed, so we cannot know which version is running.
    modules: set[str] = set()
    try:
        description = _describe(recipe, modules)
        return _key(repr((description, definitions(modules))))
    except (Foreign, RecursionError):
        return None


def of_lowered(lowered: jax.stages.Lowered) -> str | None:
    """Return the key of a traced program from its operations and constants, or None on failure."""
    try:
        # JAX leaves large constants and unused arguments out of the text, and has no public name
        # for either.
        constants = [np.asarray(constant) for constant in lowered._lowering.const_args]
        used = sorted(lowered._lowering.compile_args["kept_var_idx"])
        signature = lowered.args_info, used, lowered.out_tree
        return _key(f"{lowered.as_text()} {signature} {_describe(constants, set())}")
    except (AttributeError, KeyError, TypeError, Foreign):
        return None


def _key(program: str) -> str:
    """Hash a program's description with our sources, the versions, the CPU and JAX's settings."""
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    parts = program, _IMPORTED_SOURCES, _versions(), _cpu(), settings
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: object, modules: set[str]) -> object:
    """Turn `value` into plain values whose ``repr`` differs whenever its behaviour could.

    The modules of its classes and functions are added to `modules`.
    """
    kind = type(value)
    if kind in PLAIN:
        return value
    if isinstance(value, np.dtype):
        return "dtype", repr(value)
    if kind is np.ndarray or isinstance(value, np.generic):
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise Foreign
        return kind.__name__, repr(array.dtype), array.shape, array.tobytes()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data(), modules), _describe(value.children(), modules)
    if isinstance(value, type | FunctionType):
        return "code", _name(value, modules)
    return _name(kind, modules), [_describe(part, modules) for part in _parts(value)]


def _parts(value: object) -> list:
    """List the items of a container, or the attributes of an instance."""
    attributes = dict(getattr(value, "__dict__", {}))
    if isinstance(value, tuple | list | dict):
        return [*(value.items() if isinstance(value, dict) else value), *attributes.items()]
    if dataclasses.is_dataclass(value):
        attributes |= {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    elif not hasattr(value, "__dict__") or getattr(value, "__slots__", None):
        raise Foreign
    # A cached property follows from the rest, and is there or not depending on what ran before.
    return [
        (name, attribute)
        for name, attribute in attributes.items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    ]


def _name(code: type | FunctionType, modules: set[str]) -> str:
    """Return the full name of a built-in container, or of a class or function of ours."""
    if code in (tuple, list, dict, type(None)):
        return code.__name__
    defined = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        defined = getattr(defined, name, None)
    if not is_ours(str(code.__module__)) or defined is not code:
        raise Foreign  # Code that is not found under its own name is a closure or was replaced.
    modules.add(code.__module__)
    return f"{code.__module__}.{code.__qualname__}"


def _sources() -> list[bytes]:
    """Return a digest of each of our source files, or an empty list if they cannot be read."""
    try:
        paths = sorted(_FOLDER.rglob("*.py"))
        return [hashlib.sha256(path.read_bytes()).digest() for path in paths]
    except OSError:
        return []


_IMPORTED_SOURCES = _sources()


@functools.cache
def _versions() -> list[str]:
    """List the versions of Python and of the libraries that shape a program."""
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__]
    with suppress(importlib.metadata.PackageNotFoundError):
        versions.append(importlib.metadata.version("numpyro"))
    return versions


@functools.cache
def _cpu() -> list[str]:
    """Describe the kind of processor or, where the system does not say, name the machine."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    kind = sorted({line for line in lines if line.startswith(_CPU_FIELDS)})
    return [sys.platform, platform.machine(), *(kind or [platform.node()])]
