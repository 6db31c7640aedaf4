"""The one progress bar, for work that keeps a user waiting."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 3.0  # seconds of work before a bar appears


class _Bar:
    """A count of finished work, which tqdm draws once the work has lasted for `_DELAY`."""

    def __init__(self, title: str, total: int | None, unit: str, shown: bool) -> None:
        self.title, self.total, self.unit = title, total, unit
        self.due = time.monotonic() + _DELAY if shown else math.inf
        self.count = 0
        self.drawn: Any = None

    def advance(self, count: int = 1) -> None:
        with _lock:
            self.count += count
            if self.drawn is not None:
                self.drawn.update(count)
            elif time.monotonic() >= self.due:
                from tqdm.auto import tqdm  # Most calls end too soon to need it.

                options = {"initial": self.count, "leave": False, "miniters": 0}
                self.drawn = tqdm(desc=self.title, total=self.total, unit=self.unit, **options)

    def mention(self, inner: "_Bar") -> None:
        """Show beside this bar how far some part of its work has come."""
        self.advance(0)
        if self.drawn is not None and inner.total is not None:
            self.drawn.set_postfix_str(f"{inner.title} {inner.count}/{inner.total}", refresh=False)

    def close(self) -> None:
        self.due = math.inf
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
    terminal or a notebook. Without a `total`, the bar counts the calls of compiled programs.

    A process shows one bar at a time. Work that begins while another's scope is open is mentioned
    beside that bar, and is silent if that bar is.
    """
    global _outermost
    with _lock:
        shown = not _outermost and (_is_watched() if verbose == "auto" else bool(verbose))
        own = _Bar(title, total, unit, shown)
        outer = _outermost = _outermost or own

    def advance_within(count: int = 1) -> None:
        own.advance(count)
        outer.mention(own)

    try:
        yield own.advance if outer is own else advance_within
    finally:
        if outer is own:
            with _lock:
                _outermost = None
                own.close()


def note_activity() -> None:
    """Tell any open bar that a compiled program has been called, so that it stays up to date."""
    if (bar := _outermost) is not None:
        bar.advance(int(bar.total is None))


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
