import sys

import numpy as np
import pytest

from skhsmm._runtime import _progress
from skhsmm._runtime._compile import run
from skhsmm._runtime._progress import progress


@pytest.mark.parametrize(
    ("delay", "is_terminal", "verbose", "shown"),
    [
        (0, True, "auto", True),
        (0, False, True, True),
        (0, False, "auto", False),
        (0, True, False, False),
        (3600, True, "auto", False),
    ],
)
def test_only_slow_work_that_someone_watches_gets_a_bar(
    monkeypatch, capsys, delay, is_terminal, verbose, shown
):
    monkeypatch.setattr(_progress, "_DELAY", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress("Counting", 5, verbose=verbose) as advance:
        advance(2)
    assert ("2/5" in capsys.readouterr().err) == shown


def test_inner_work_shows_the_outer_bar_without_adding_to_it(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    with progress("Outer", 5, verbose=True), progress("Inner", 9, verbose=True) as advance:
        advance(2)
        _progress._outermost.drawn.refresh()
    with progress("Later", 7, verbose=True) as advance:
        advance()
    printed = capsys.readouterr().err
    assert "0/5" in printed
    assert "Inner 2/9" in printed
    assert "Inner:" not in printed
    assert "1/7" in printed


def test_work_of_unknown_length_counts_the_calls_of_compiled_programs(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    with progress("Fitting", unit="pass", verbose=True):
        run(abs, (), np.ones(1))
    assert "Fitting: 1pass" in capsys.readouterr().err
