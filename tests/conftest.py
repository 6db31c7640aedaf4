import os
import sys
import tempfile
from pathlib import Path

import pytest

from skhsmm import ApproxHSMM, EMApproxHSMM
from tests.simulate import SHORT_RUN, dated, two_regimes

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


def require(path: Path) -> None:
    if not path.exists():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"{path} is missing: run `tox -e data` (tests/public/README.md lists the rest)")


class PublicFolder(type(Path())):  # Path itself can be subclassed only from Python 3.12
    """A folder whose ``/`` stops the test that asks for a missing file."""

    def __truediv__(self, name: str) -> Path:
        path = Path(self, name)
        require(path)
        return PublicFolder(path) if path.is_dir() else path


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of public recordings; tests/public/README.md says where they come from."""
    clone = Path(__file__).parents[1]
    defaults = [clone / "data", clone.parent / "shared" / "data"]
    default = next(filter(Path.is_dir, defaults), defaults[0])
    folder = Path(os.environ.get("SKHSMM_DATA") or default)
    require(folder)
    return PublicFolder(folder)


@pytest.fixture(autouse=True)
def _no_figure_left_by_a_docstring():
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def series():
    return dated(two_regimes()[0])


@pytest.fixture(scope="session")
def em(series):
    return EMApproxHSMM(2, n_init=3, random_state=0).fit(series)


@pytest.fixture(scope="session")
def bayes(series):
    return ApproxHSMM(2, **SHORT_RUN).fit(series)


@pytest.fixture(params=["em", "bayes"])
def fitted(request):
    return request.getfixturevalue(request.param)
