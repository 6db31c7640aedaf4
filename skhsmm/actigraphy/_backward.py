"""The former home of `sample_paths`."""

from ._decoding import sample_paths

__all__ = ["sample_paths"]
