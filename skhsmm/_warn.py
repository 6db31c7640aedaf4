"""Warnings that point at the user's own line, and that one thread can keep to itself."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_BETWEEN = ("skhsmm", "sklearn", "joblib")

_Classes = tuple[type[Warning], ...]
_Trap = tuple[_Classes, _Classes, list[Warning]]
_traps: ContextVar[tuple[_Trap, ...]] = ContextVar("traps", default=())
_subject: ContextVar[str] = ContextVar("subject", default="")


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the nearest caller outside skhsmm and the pipelines and selectors around it."""
    for categories, exempt, found in reversed(_traps.get()):
        if issubclass(category, categories) and not issubclass(category, exempt):
            found.append(category(message))
            return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level += 1
    if subject := _subject.get():
        message += f" This concerns {subject}."
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """End each warning that is shown by saying which of several fits it comes from."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def caught(*categories: type[Warning], but: _Classes = ()) -> Iterator[list[Warning]]:
    """Collect our warnings of these classes in a list, and do not show them.

    ``warnings.catch_warnings`` would change the filters of every thread.
    """
    found: list[Warning] = []
    token = _traps.set((*_traps.get(), (categories, but, found)))
    try:
        yield found
    finally:
        _traps.reset(token)
