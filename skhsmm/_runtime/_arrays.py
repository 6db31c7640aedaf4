"""The type of the arrays in code that runs in both JAX and NumPy."""

import jax
import numpy as np

Array = jax.Array | np.ndarray
"""A JAX or NumPy array, or a tracer of one."""
