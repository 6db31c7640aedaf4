"""The likelihood of the approximate HSMM, as plain JAX functions.

All work under ``jit`` and ``vmap``, and `log_likelihood` and `initial_distribution` under ``grad``,
so they can go into your own numpyro model. They compute in float64 whatever JAX's setting is, and
answer in the precision of their arguments.
"""

from ._functions import (
    filter_proba,
    initial_distribution,
    log_likelihood,
    smooth_proba,
    viterbi,
)

__all__ = ["filter_proba", "initial_distribution", "log_likelihood", "smooth_proba", "viterbi"]
