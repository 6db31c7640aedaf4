import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public recordings; docs/development.md says where they come from."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKHSMM_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"the public recordings are not in {folder}; set SKHSMM_DATA")
    return folder
