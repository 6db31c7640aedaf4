"""Saved files and pickles, which hold the same versioned plain state."""

from ._files import Storable, load

__all__ = ["Storable", "load"]
