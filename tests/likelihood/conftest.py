import jax
import pytest


@pytest.fixture(autouse=True)
def _quick_compilation():
    """These arrays are tiny, so optimising the machine code would be nearly all of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
