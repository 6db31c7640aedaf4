"""Finding, checking and calling the C++ kernel, which is the native back end."""

import ctypes
import functools
import sys
import threading
import zlib
from pathlib import Path

import jax
import numpy as np

from .._runtime._arrays import Array
from .._runtime._compile import device, our_settings
from .._warn import warn
from ..exceptions import BackendWarning
from . import _reference
from ._blend import Blend
from ._chain import Chain, Layout, Sweep, sweep_shapes

_TARGET = "skhsmm_sweep"
_LIBRARY = "_kernel.native.so"
_HERE = Path(__file__).parent
_SOURCES = (_HERE / "_kernel.cc", *sorted(_HERE.glob("*.h")))
_CURE = (
    "The kernel does not build on Windows; run skhsmm under WSL to have it."
    if sys.platform == "win32"
    else "Install a C++17 compiler (GCC or Clang), then repeat the pip command that installed "
    "skhsmm with --force-reinstall --no-deps --no-cache-dir."
)
_loading = threading.Lock()


def sweep(
    log_emissions: Array, chain: Chain, layout: Layout, filters: bool, linear: bool, lanes: int = 8
) -> Sweep:
    """Run the forward and backward passes in the kernel.

    Tests use `lanes` to cap the SIMD width. A width of 0 forces the pass with unbounded range.
    """

    def kernel(log_emissions: Array, chain: Chain, layout: Layout) -> Sweep:
        no_paths = np.zeros((len(layout.starts), 0))
        return _call(log_emissions, chain, layout, no_paths, filters, linear, lanes)[0]

    if _default_platform() == "cpu":
        return kernel(log_emissions, chain, layout)
    # This is part of a user's own program, which may well be compiled for their GPU.
    portable = functools.partial(_reference.sweep, filters=filters, linear=linear)
    return jax.lax.platform_dependent(log_emissions, chain, layout, cpu=kernel, default=portable)


def drawn_paths(
    log_emissions: Array, chain: Chain, layout: Layout, uniforms: Array, lanes: int = 8
) -> tuple[Array, Array]:
    """Draw paths of states with the kernel, as `_reference.drawn_paths` does in JAX."""
    found, paths = _call(log_emissions, chain, layout, uniforms, False, False, lanes)
    return found.value, paths


def _default_platform() -> str:
    """Name the kind of device for which JAX compiles by default, such as cpu or gpu."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def _call(
    log_emissions: Array,
    chain: Chain,
    layout: Layout,
    uniforms: Array,
    filters: bool,
    linear: bool,
    lanes: int,
) -> tuple[Sweep, Array]:
    """Call the kernel, which sweeps and also draws a path for each column of `uniforms`."""
    # Linear sweeps serve the public functions, whose arrays are (T, K). The kernel can read and
    # write that layout, which saves two copies.
    given = log_emissions.T if linear else log_emissions
    n_states, width = chain.logits.shape
    no_blend = Blend(np.zeros((n_states, 0, width)), np.zeros((n_states, 0)))
    whole_chain = chain._replace(blend=chain.blend or no_blend)
    shapes = sweep_shapes(log_emissions, whole_chain, filters, time_first=linear)
    results, structure = jax.tree.flatten((shapes, jax.ShapeDtypeStruct(uniforms.shape, np.int8)))
    call = jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential")
    options = {"linear": linear, "time_first": linear, "max_lanes": np.int64(lanes)}
    arrays = jax.tree.leaves((given, whole_chain, layout, uniforms))
    found, paths = jax.tree.unflatten(structure, call(*arrays, **options))
    if chain.blend is None:
        found = found._replace(d_blend=None)
    return found._replace(smoothed=found.smoothed.T) if linear else found, paths


def resolve_backend(backend: str) -> str:
    """Turn the user's choice into ``"native"`` or ``"jax"``."""
    if backend not in ("auto", "native", "jax"):
        raise ValueError(f"backend must be 'auto', 'native' or 'jax', got {backend!r}.")
    if backend == "jax":
        return "jax"
    if device().platform == "cpu":
        with _loading:
            problem = _load()
        cure = _CURE
    else:
        problem = "JAX was started without the CPU, where the C++ kernel runs"
        cure = "Add cpu to JAX_PLATFORMS, or pass backend='jax' to stay on this device."
    if problem is None:
        return "native"
    if backend == "native":
        raise RuntimeError(f"backend='native' is not available: {problem}. {cure}")
    _warn_once(f"skhsmm is using its slower pure-JAX back end: {problem}. {cure}")
    return "jax"


@functools.cache
def _warn_once(message: str) -> None:
    """Warn of the slower back end, but only once in a process."""
    warn(message, BackendWarning)


def _libraries() -> list[Path]:
    """List the built kernels on Python's path, with any installed one first.

    Python that is started in a clone imports the source folder, which may have no kernel.
    """
    folders = [Path(entry, "skhsmm", "likelihood").resolve() for entry in sys.path]
    installed = [folder for folder in folders if folder != _HERE.resolve()]
    return [folder / _LIBRARY for folder in (*installed, _HERE) if (folder / _LIBRARY).exists()]


def _is_current(library: ctypes.CDLL) -> bool:
    """Tell whether a kernel was built from today's C++ sources, by the checksum from setup.py."""
    checksum = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))
    stamp = "skhsmm_sources"
    return hasattr(library, stamp) and ctypes.c_uint32.in_dll(library, stamp).value == checksum


@functools.cache
def _load() -> str | None:
    """Load and register the kernel. Return None if it works, and otherwise what is wrong."""
    problem = "the C++ kernel was not built"
    for path in _libraries():
        try:
            library = ctypes.CDLL(str(path))
            if _is_current(library):
                return _register(library)
            problem = "the C++ kernel was built from other sources"
        except (OSError, RuntimeError, ValueError) as error:
            problem = f"the C++ kernel does not load ({error})"
    return problem


def _register(library: ctypes.CDLL) -> str | None:
    """Register a kernel with XLA and try it. Return None if it works, and otherwise the fault."""
    # Finding the device starts XLA, so a kernel that it rejects fails here and not at start-up.
    with jax.default_device(device()):
        handler = jax.ffi.pycapsule(getattr(library, _TARGET))
        jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
        return None if _probe() == -1.0 else "the C++ kernel gave a wrong answer"


def _probe() -> float:
    """Run the kernel on one row with a log density of -1, and return the log-likelihood."""
    zero = np.zeros((1, 1))
    chain = Chain(zero, zero[:, :0], zero[None], zero)
    layout = Layout(np.ones(1, np.int32), np.ones(1, bool), np.int32(1))
    with our_settings():
        # We compile ahead of time, because the first use may come in the middle of a user's trace.
        program = jax.jit(functools.partial(sweep, filters=False, linear=False))
        return float(program.lower(zero - 1, chain, layout).compile()(zero - 1, chain, layout)[0])
