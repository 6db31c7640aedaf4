"""Several people's recordings as one DataFrame."""

import pandas as pd

from ..._warn import warn
from ...exceptions import DataWarning


def join_people(recordings: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if len({str(recording.index.tz) for recording in recordings.values()}) > 1:
        warn(
            "The recordings are in different time zones, which one index cannot hold. Each is "
            "given without its zone, on the clock that it began on. If all were made in one "
            "place, pass timezone.",
            DataWarning,
        )
        recordings = {subject: _without_zone(own) for subject, own in recordings.items()}
    joined = pd.concat(recordings, names=["subject", "time"], sort=False)
    first, *others = (recording.attrs for recording in recordings.values())
    joined.attrs = {
        key: value for key, value in first.items() if all(own.get(key) == value for own in others)
    }
    return joined


def _without_zone(recording: pd.DataFrame) -> pd.DataFrame:
    """In elapsed time from the first clock reading, so that no hour repeats."""
    times = recording.index
    return recording.set_axis(times[0].tz_localize(None) + (times - times[0]))
