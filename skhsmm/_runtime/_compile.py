"""Compiling JAX functions into programs that run in float64 and can be shared by threads.

A program is compiled once for each set of shapes, and is then kept in memory and on disk.
"""

import functools
import math
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Compiled, Lowered

from . import _cache, _fingerprint
from ._arrays import Array
from ._forks import inherits_jax
from ._progress import note_activity

T = TypeVar("T")


@contextmanager
def our_settings() -> Iterator[None]:
    """Use float64 and NumPy's rules of promotion on this thread, whatever the user has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def device() -> jax.Device:
    """Return the device on which the estimators run: the CPU, unless JAX started without it."""
    if inherits_jax():
        raise RuntimeError(
            "skhsmm cannot run in a process that was forked after its parent had used JAX, whose "
            "threads do not survive a fork. Start workers with "
            "multiprocessing.get_context('spawn'), or use joblib's default back end."
        )
    return _first_device()


@functools.cache
def _first_device() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_device(arrays: T) -> T:
    """Copy a tree of arrays to the device once, so that later calls need not copy it."""
    with jax.enable_x64(True), jax.default_device(device()):
        return jax.device_put(arrays)


_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
_hints_allowed = ContextVar("hints_allowed", default=False)


def as_one_function(loop: Callable[[], T]) -> T:
    """Call `loop` while tracing, and ask XLA to compile all of it as one piece of machine code.

    On a CPU, XLA otherwise dispatches each operation of a loop's body on its own, which takes 5 to
    20 times as long as the arithmetic of a step. The request is an undocumented hint that changes
    no result. It needs options of the compiler, so it is made only in the programs of `compiled`
    and not in a user's own. The loop must not sort, use LAPACK or call the C++ kernel.
    """
    if not _hints_allowed.get():
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    # XLA aborts the process if it finds an argument of such a function unused, which its own
    # simplifications can bring about. So a barrier keeps it from copying constant arguments in, and
    # spare results hold one entry of each argument.
    arguments = jax.lax.optimization_barrier([jnp.asarray(x) for x in traced.consts])

    def whole() -> tuple[list, list]:
        used = [x if np.size(x) else jnp.zeros(x.shape, x.dtype) for x in arguments]
        spare = [jnp.ravel(x)[:1] for x in used if np.size(x)]
        return jax.core.eval_jaxpr(traced.jaxpr, used), spare

    results, spare = jax.jit(whole)()
    results, _ = jax.lax.optimization_barrier((results, set_xla_metadata(spare, **_HINT)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_SMALL = 64  # entries; a larger array takes longer to copy out of a bundle than to pass


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A tree of arrays that stays on the device, for use in many calls of a compiled program.

    The compiled function receives the original tree. Each argument costs a call a few microseconds,
    and a prior has dozens of tiny arrays. So those are packed into one `bundle` of float64, which
    holds flags and indices exactly.
    """

    bundle: Array
    large: tuple[Array, ...]
    structure: Any = field(metadata={"static": True})
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, nest: Any) -> "Shared":
        """Pack a tree of arrays and copy it to the device."""
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, nest))
        small = [leaf.ravel() for leaf in leaves if leaf.size <= _SMALL]
        large = tuple(leaf for leaf in leaves if leaf.size > _SMALL)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        shared = cls(np.concatenate([np.zeros(0), *small]), large, structure, shapes)
        return on_device(shared)

    def nest(self) -> Any:
        """Unpack the original tree of arrays."""
        leaves, large, first = [], iter(self.large), 0
        for shape, dtype in self.shapes:
            size = math.prod(shape)
            if size > _SMALL:
                leaves.append(next(large))
            else:
                leaves.append(self.bundle[first : first + size].reshape(shape).astype(dtype))
                first += size
        return jax.tree.unflatten(self.structure, leaves)


def opened(arguments: tuple) -> tuple:
    """Replace each `Shared` among the arguments by the tree of arrays that it holds."""

    def is_shared(node: Any) -> bool:
        return isinstance(node, Shared)

    return jax.tree.map(
        lambda node: node.nest() if is_shared(node) else node, arguments, is_leaf=is_shared
    )


# The programs are hundreds of tiny operations around the kernel. These options halve the time to
# compile them and do not slow them down. They apply to our programs alone.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# On a short series, XLA spends longer on splitting an operation over threads than on doing it.
_SHORT = 4096
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
# XLA hands large sums and products to a library, which `as_one_function` cannot call.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A loaded program takes hundreds of memory maps, and Linux allows a process 65,530 by default.
_MOST_LOADED = 64


class _Slot:
    """The place of one program in memory, with a lock so that only one thread compiles it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable | None = None


_slots = threading.Lock()


@functools.lru_cache(maxsize=_MOST_LOADED)
def _slot(key: Hashable) -> _Slot:
    return _Slot()


def compiled(function: Callable, static: tuple, *examples: Any) -> Callable:
    """Compile ``function(*static, *arguments)`` for arguments that are shaped like the examples."""
    where = device()  # This comes first, as a forked child may have inherited a held lock.
    leaves, structure = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    recipe = function, static, structure, shapes
    with _slots:
        slot = _slot(recipe)
    with slot.lock:
        if slot.program is None:
            with our_settings(), jax.default_device(where):
                slot.program = _load_or_compile(recipe, examples)
    return functools.partial(_run, slot.program)


def _run(program: Callable, *arguments: Any) -> Any:
    note_activity()
    with jax.enable_x64(True):
        return program(*arguments)


def run(function: Callable, static: tuple, *arguments: Any) -> Any:
    """Call ``function(*static, *arguments)`` as a compiled program, and return NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(function, static, *arguments)(*arguments))


def _load_or_compile(recipe: tuple, examples: tuple) -> Compiled:
    """Load a program from the cache on disk, or else compile it and store it there.

    The `recipe` is the function, its static arguments, and the structure and shapes of the rest.
    """
    function, static, *_ = recipe

    @functools.cache
    def lowered(with_hints: bool) -> Lowered:
        named = functools.wraps(function)(lambda *arguments: function(*static, *opened(arguments)))
        token = _hints_allowed.set(with_hints)
        try:
            # Under keep_unused=True, JAX 0.12 would hold on to the program after we have let it go.
            return jax.jit(named).lower(*examples)
        finally:
            _hints_allowed.reset(token)

    def compile_anew() -> Compiled:
        try:
            return _compile(lowered(True), examples)
        except jax.errors.JaxRuntimeError:  # No release of XLA promises to take the hints.
            return _compile(lowered(False), examples)

    if device().platform != "cpu":  # The hints, the options and the keys are made for a CPU.
        return lowered(False).compile()
    folder = _cache.folder()
    if folder is None:
        return compile_anew()
    key = _fingerprint.of_recipe(recipe) or _fingerprint.of_lowered(lowered(True))
    if key is None:
        return compile_anew()
    program = _load(folder, key, examples)
    if program is None:
        program = compile_anew()
        _store(folder, key, program)
    return program


def _compile(lowered: Lowered, examples: tuple) -> Compiled:
    """Compile with those of our options that suit this program and that this XLA knows."""
    wanted = dict(_QUICK)
    if all(leaf.size <= _SHORT for leaf in jax.tree.leaves(examples)):
        wanted |= _UNSPLIT
    if "xla_cpu_small_call" in lowered.as_text():
        wanted |= _NO_LIBRARY_CALLS
    return lowered.compile({name: value for name, value in wanted.items() if _known(name, value)})


@functools.cache
def _known(option: str, value: Any) -> bool:
    """Tell whether this release of XLA accepts a compiler option, since options come and go."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _store(folder: Path, key: str, program: Compiled) -> None:
    """Write a compiled program to the cache on disk, if it can be serialised."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return  # A program from JAX's own cache would be serialised without its machine code.
    # Not every program can be stored: one that calls back into Python cannot.
    with suppress(Exception):
        code, _, results = serialize(program)
        _cache.write(folder, key, pickle.dumps((code, results)))


def _load(folder: Path, key: str, examples: tuple) -> Compiled | None:
    """Read a compiled program from the cache on disk, or return None if that fails."""
    content = _cache.read(folder, key)
    if content is None:
        return None
    _link_lapack()
    arguments = jax.tree.structure((examples, {}))
    try:
        code, results = pickle.loads(content)
        return deserialize_and_load(code, arguments, results, device().client, [device()])
    except Exception:  # Whatever went wrong, the caller can compile the program again.
        return None


@functools.cache
def _link_lapack() -> None:
    """Make JAX load LAPACK, without which a program from the cache would crash on calling it."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
