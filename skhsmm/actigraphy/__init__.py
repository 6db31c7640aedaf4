"""From a wearable's export to rest and activity."""

from ._readers import read_recording

__all__ = ["read_recording"]
