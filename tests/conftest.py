import os
import tempfile
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure(config):
    """One empty cache of programs for the whole run. Workers and subprocesses inherit it."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="skhsmm-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["SKHSMM_CACHE_DIR"] = folder.name


@pytest.fixture(autouse=True)
def _no_cache_where_compilations_are_counted(request, monkeypatch):
    if "compilations" in request.fixturenames:
        monkeypatch.setenv("SKHSMM_CACHE_DIR", "")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public recordings; docs/development.md says where they come from."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKHSMM_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"the public recordings are not in {folder}; set SKHSMM_DATA")
    return folder
