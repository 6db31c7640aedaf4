"""Findings, and the warnings that are made from them for the user's own line of code."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_LIBRARIES = ("skhsmm", "sklearn", "joblib")


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a result."""

    topic: str  # It is the same in findings that differ only in their numbers.
    message: str
    category: type[Warning]

    def __str__(self) -> str:
        return self.message


_Classes = tuple[type[Warning], ...]
_Collector = tuple[_Classes, _Classes, list[Finding]]
_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())
_subject: ContextVar[str] = ContextVar("subject", default="")


def warn(message: str, category: type[Warning]) -> None:
    """Give one warning now."""
    report([Finding(message, message, category)])


def report(findings: Iterable[Finding]) -> None:
    """Give each finding as a warning, unless a `caught` scope collects its class."""
    for finding in findings:
        for categories, exempt, found in reversed(_collectors.get()):
            category = finding.category
            if issubclass(category, categories) and not issubclass(category, exempt):
                found.append(finding)
                break
        else:
            _show(finding)


def _show(finding: Finding) -> None:
    """Warn from the nearest caller outside skhsmm and the pipelines and selectors around it."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    ending = f" This concerns {subject}." if (subject := _subject.get()) else ""
    warnings.warn(finding.message + ending, finding.category, stacklevel=level)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """End each warning that is shown by saying which of several fits it comes from."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def caught(*categories: type[Warning], but: _Classes = ()) -> Iterator[list[Finding]]:
    """Collect our findings of these classes in a list, and do not show them.

    ``warnings.catch_warnings`` would change the filters of every thread.
    """
    found: list[Finding] = []
    token = _collectors.set((*_collectors.get(), (categories, but, found)))
    try:
        yield found
    finally:
        _collectors.reset(token)
