"""Finds, probes and calls the C++ kernel."""

import ctypes
import filecmp
import functools
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from .._warn import warn
from ..exceptions import BackendWarning
from ._chain import Array, Chain, Extra, Layout, Sweep, sweep_shapes

_TARGET = "skhsmm_sweep"
_LIBRARY = "_kernel.native.so"
_SOURCES = ("_kernel.cc", "_numbers.h", "_recursion.h")
_CURE = (
    "Install a C++17 compiler (GCC or Clang) and install skhsmm again; if there is one already, "
    "add --no-build-isolation, so that the kernel is built for the jaxlib you have."
)
_loading = threading.Lock()


def sweep(
    log_emissions: Array, chain: Chain, layout: Layout, extra: Extra, linear: bool, lanes: int = 8
) -> Sweep:
    """One call of the kernel. `lanes` caps the SIMD width, and 0 forces the log-space pass."""
    # Linear sweeps serve the public functions. Turning their (T, K) arrays back saves two copies.
    given = log_emissions.T if linear else log_emissions
    shapes = sweep_shapes(log_emissions, chain, extra)
    shapes = shapes._replace(smoothed=shapes.smoothed.update(shape=given.shape))
    call = jax.ffi.ffi_call(_TARGET, tuple(shapes), vmap_method="sequential")
    options = {"linear": linear, "time_first": linear, "max_lanes": np.int64(lanes)}
    found = Sweep(*call(given, *chain, *layout, **options))
    return found._replace(smoothed=found.smoothed.T) if linear else found


def resolve_backend(backend: str) -> str:
    """Turn the user's choice into ``"native"`` or ``"jax"``."""
    if backend not in ("auto", "native", "jax"):
        raise ValueError(f"backend must be 'auto', 'native' or 'jax', got {backend!r}.")
    if backend == "jax" or (backend == "auto" and jax.default_backend() != "cpu"):
        return "jax"
    with _loading:
        problem = _load()
    if problem is None:
        return "native"
    if backend == "native":
        raise RuntimeError(f"backend='native' is not available: {problem}. {_CURE}")
    _warn_once(problem)
    return "jax"


@functools.cache
def _warn_once(problem: str) -> None:
    message = f"skhsmm is using its much slower pure-JAX back end: {problem}. {_CURE}"
    warn(message, BackendWarning)


def _libraries() -> Iterator[Path]:
    here = Path(__file__).parent
    if (here / _LIBRARY).exists():
        yield here / _LIBRARY
    # Python started in a clone imports the unbuilt source folder. An installed copy's kernel
    # serves it just as well, provided that it was built from the same sources.
    for folder in (Path(entry, "skhsmm", "likelihood") for entry in sys.path):
        same, _, _ = filecmp.cmpfiles(here, folder, _SOURCES, shallow=False)
        if len(same) == len(_SOURCES) and (folder / _LIBRARY).exists():
            yield folder / _LIBRARY


@functools.cache
def _load() -> str | None:
    """Register the kernel, and return what is wrong if it does not work."""
    path = next(_libraries(), None)
    if path is None:
        return "the C++ kernel was not built"
    if jax.default_backend() != "cpu":
        return "JAX is not running on the CPU"
    try:
        # The line above started XLA, so a kernel that it rejects fails here and not at start-up.
        symbol = getattr(ctypes.CDLL(str(path)), _TARGET)
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(symbol), platform="cpu")
        return None if _probe() == -1.0 else "the C++ kernel gave a wrong answer"
    except (OSError, AttributeError, RuntimeError, ValueError) as error:
        return f"the C++ kernel does not load ({error})"


def _probe() -> float:
    zero = np.zeros((1, 1))
    chain = Chain(zero, zero[:, :0], zero[None], zero)
    layout = Layout(np.ones(1, np.int32), np.ones(1, bool), np.int32(1))
    with jax.enable_x64(True):
        # Compiled ahead of time, because the first use may come in the middle of a user's trace.
        program = jax.jit(functools.partial(sweep, extra="none", linear=False))
        return float(program.lower(zero - 1, chain, layout).compile()(zero - 1, chain, layout)[0])
