"""The fit's hook for a `Memory`."""

from .._prediction._memory import with_pilot as piloted

__all__ = ["piloted"]
