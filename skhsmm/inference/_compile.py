"""Compiled programs: float64, compiled once for each shape, and safe to share between threads."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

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


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable | None = None


_slots = threading.Lock()


@functools.lru_cache(maxsize=256)
def _slot(key: Hashable) -> _Slot:
    return _Slot()


def compiled(function: Callable, static: tuple, *examples: Any) -> Callable:
    """``function(*static, *arguments)`` for arguments that are shaped like the examples."""
    leaves, structure = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _slots:
        slot = _slot((function, static, structure, shapes))
    with slot.lock, jax.enable_x64(True):
        if slot.program is None:
            named = functools.wraps(function)(lambda *arguments: function(*static, *arguments))
            lowered = jax.jit(named).lower(*examples)
            short = all(leaf.size <= _SHORT for leaf in leaves)
            try:
                slot.program = lowered.compile(_QUICK | _UNSPLIT if short else _QUICK)
            except jax.errors.JaxRuntimeError:  # an XLA that does not know one of the options
                slot.program = lowered.compile()
    return functools.partial(_run, slot.program)


def _run(program: Callable, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return program(*arguments)


def run(function: Callable, static: tuple, *arguments: Any) -> Any:
    """Compile if need be, run, and return NumPy arrays."""
    return jax.device_get(compiled(function, static, *arguments)(*arguments))


def on_device(tree: Any) -> Any:
    """Arrays that many calls will share, copied once."""
    with jax.enable_x64(True):
        return jax.device_put(tree)
