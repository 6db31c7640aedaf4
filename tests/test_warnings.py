"""Warnings have classes, and belong to their thread."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from skhsmm._warn import caught, warn
from skhsmm.actigraphy import _analysis
from skhsmm.exceptions import DataWarning, PeriodWarning


def test_two_analyses_on_two_threads_keep_their_own_warnings(monkeypatch):
    both, filters = threading.Barrier(2, timeout=60), list(warnings.filters)

    def analyze(job, warned):
        both.wait()
        warn(job.name, DataWarning)
        both.wait()
        return list(map(str, warned))

    monkeypatch.setattr(_analysis, "_analyze", analyze)
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(_analysis.analyze, [SimpleNamespace(name=name) for name in "ab"])
    assert list(found) == [["a"], ["b"]]
    assert warnings.filters == filters


def test_only_the_named_classes_are_caught():
    with caught(PeriodWarning) as found, pytest.warns(DataWarning, match="shown"):
        [warn(*pair) for pair in (("kept", PeriodWarning), ("shown", DataWarning))]
    assert list(map(str, found)) == ["kept"]
