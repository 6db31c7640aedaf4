"""From a wearable's export to rest and activity."""

from ._model import RestActivityModel
from ._readers import read_recording, read_recordings
from ._rhythms import rhythm_summary

__all__ = ["RestActivityModel", "read_recording", "read_recordings", "rhythm_summary"]
