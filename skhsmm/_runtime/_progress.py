"""The one progress bar, for work that keeps a user waiting."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 3.0  # seconds of work before a bar appears


class _Bar:
    """A count of finished work, which tqdm draws once the work has lasted for `_DELAY`."""

    def __init__(self, shown: bool, **options: Any) -> None:
        self.due = time.monotonic() + _DELAY if shown else float("inf")
        self.options = options
        self.count = 0
        self.drawn: Any = None

    def advance(self, count: int = 1) -> None:
        with _lock:
            self.count += count
            if self.drawn is not None:
                self.drawn.update(count)
            elif time.monotonic() >= self.due:
                from tqdm.auto import tqdm  # Most calls end too soon to need it.

                self.drawn = tqdm(initial=self.count, leave=False, miniters=0, **self.options)

    def close(self) -> None:
        self.due = float("inf")
        if self.drawn is not None:
            self.drawn.close()


_lock = threading.Lock()
_outermost: _Bar | None = None


@contextmanager
def progress(
    title: str, total: int | None = None, unit: str = "step", verbose: bool | str = "auto"
) -> Iterator[Callable[..., None]]:
    """Show the progress of slow work. Call the yielded ``advance(count=1)`` from any thread.

    Nothing appears in the first few seconds and, under ``verbose="auto"``, nothing outside a
    terminal or a notebook. A process shows one bar at a time: work that begins while another's
    scope is open only keeps that bar's clock running, and is silent if that one is.
    """
    global _outermost
    shown = _is_watched() if verbose == "auto" else bool(verbose)
    own = _Bar(shown, desc=title, total=total, unit=unit)
    with _lock:
        bar = _outermost = _outermost or own
    try:
        yield own.advance if bar is own else lambda count=1: bar.advance(0)
    finally:
        if bar is own:
            with _lock:
                _outermost = None
                own.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
