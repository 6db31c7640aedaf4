"""Paths of states drawn from their posterior. Each draw filters once for all of its paths."""

import numpy as np

from .._hsmm._draws import FEW_ROWS, Draws, check_possible
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, Rows, bucket
from .._runtime._arrays import Array
from .._runtime._compile import Shared, run
from ..likelihood._sweep import drawn_paths

_MOST_UNIFORMS = 2**25  # in one call: 256 MB


def _program(hsmm: HSMM, params: Params, data: Padded, uniforms: Array) -> tuple[Array, Array]:
    log_emissions, chain = hsmm.log_emissions(params, data), hsmm.chain(params, data)
    return drawn_paths(log_emissions, chain, data.layout, uniforms, hsmm.backend)


def posterior_paths(draws: Draws, rows: Rows, n_paths: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (n_paths, rows) states given the rows. The paths take the draws in turn."""
    data, places = draws.hsmm.pad(rows, draws.thresholds, FEW_ROWS)
    shared, length = Shared.of(data), len(data.layout.starts)
    paths_per_draw = -(-n_paths // len(draws))
    batch = min(bucket(paths_per_draw, 1, 2), max(1, _MOST_UNIFORMS // length))
    paths = np.empty((n_paths, len(rows)), np.int64)
    for i in range(min(n_paths, len(draws))):
        of_draw = paths[i :: len(draws)]
        for first in range(0, len(of_draw), batch):
            count = min(batch, len(of_draw) - first)
            uniforms = np.zeros((length, batch))
            # The last row comes first. Saved models' answers depend on this order.
            uniforms[places, :count] = rng.random((len(rows), count))[::-1]
            value, drawn = run(_program, (draws.hsmm,), draws[i], shared, uniforms)
            check_possible(value)
            of_draw[first : first + count] = drawn[places, :count].T
    return paths
