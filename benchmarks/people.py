"""The 13 people of the public sleep recordings, at 10-minute steps."""

from pathlib import Path

import numpy as np
import pandas as pd

from skhsmm.actigraphy import read_recording

DAY = 144


def square_roots(data: Path) -> dict[str, pd.DataFrame]:
    """`data` is the folder of public recordings."""
    paths = sorted((data / "sleep").glob("*.csv.gz"))
    if not paths:
        raise SystemExit(f"{data / 'sleep'} holds no .csv.gz files")
    means = (read_recording(path)[["activity"]].resample("10min").mean() for path in paths)
    return {path.name.split(".")[0]: np.sqrt(own) for path, own in zip(paths, means, strict=True)}
