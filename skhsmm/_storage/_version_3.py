"""Reading format version 3, and what versions 1 and 2 have in common with it."""

from collections.abc import Callable
from typing import Any

RECORDS: dict[str, Callable] = {}
"""For each saved name whose fields or meaning have changed since, what builds today's object.

A builder gets the saved fields as keywords. Versions 1 and 2 use it too, unless they have their
own under that name. A field that was merely added needs no builder, only a default.
"""

_NAMED_MODEL = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
_DEFAULTS = dict.fromkeys(["ApproxHSMM", "HarmonicApproxHSMM", "EMApproxHSMM"], _NAMED_MODEL)


def estimator_state(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Fill in any argument that the stored estimator lacks with the default of that time."""
    arguments = state["arguments"]
    for base in kind.__mro__:
        arguments = _DEFAULTS.get(base.__name__, {}) | arguments
    return state | {"arguments": arguments}
