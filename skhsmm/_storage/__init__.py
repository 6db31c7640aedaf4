"""Saved files and pickles, which hold the same versioned plain state."""

from ._files import Storable, load, pack, unpack

__all__ = ["Storable", "load", "pack", "unpack"]
