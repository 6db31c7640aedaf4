"""From a wearable's export to rest and activity."""

from ._model import RestActivityModel
from ._readers import read_recording

__all__ = ["RestActivityModel", "read_recording"]
