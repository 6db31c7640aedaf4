"""Just enough plotting for the report, as inline SVG. Classes refer to ``style.css``."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from .._steps import runs


def picture(width: float, height: float, label: str, parts: Iterable[str]) -> str:
    opening = f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(label)}">'
    return f"{opening}{''.join(parts)}</svg>"


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def path(outline: str, kind: str) -> str:
    return f'<path class="{kind}" d="{outline}"/>' if outline else ""


def box(x: float, y: float, width: float, height: float) -> str:
    """The outline of a rectangle, for `path`."""
    return f"M{x:.1f} {y:.1f}h{width:.1f}v{height:.1f}h{-width:.1f}z"


def round_ticks(top: float) -> dict[float, str]:
    """About four round values from 0 to at least `top`."""
    power = 10 ** np.floor(np.log10(top / 4))
    step = min(s * power for s in (1, 2, 5, 10) if s * power >= top / 5)
    return {value: f"{value:,g}" for value in step * np.arange(np.ceil(top / step) + 1)}


class Chart:
    """Axes that run from their first tick to their last."""

    _HEIGHT, _LEFT, _TOP, _BOTTOM = 236, 48, 30, 194

    def __init__(
        self,
        x_ticks: Mapping[Any, str],
        y_ticks: Mapping[Any, str],
        x_label: str,
        y_label: str,
        width: int = 440,
    ) -> None:
        self.width, self.label = width, f"{y_label}, by {x_label.lower()}"
        self.x_range, self.y_range = (min(x_ticks), max(x_ticks)), (min(y_ticks), max(y_ticks))
        self.parts = [
            text(0, 14, y_label, "start"),
            text(self._x(np.mean(self.x_range)), self._HEIGHT - 4, x_label),
            *(text(self._x(x), self._BOTTOM + 17, words) for x, words in x_ticks.items()),
        ]
        for y, words in y_ticks.items():
            self.line(self.x_range, [y, y], "grid")
            self.parts.append(text(self._LEFT - 7, self._y(y) + 4, words, "end"))

    def _x(self, x: Any) -> Any:
        return np.interp(x, self.x_range, [self._LEFT, self.width - 20])

    def _y(self, y: Any) -> Any:
        return np.interp(y, self.y_range, [self._BOTTOM, self._TOP])

    def _outline(self, x: Any, y: Any) -> str:
        points = zip(self._x(x), self._y(y), strict=True)
        return "M" + "L".join(f"{across:.1f} {down:.1f}" for across, down in points)

    def line(self, x: Any, y: Any, kind: str) -> None:
        """A line that breaks where `y` is NaN."""
        x, y = np.asarray(x), np.asarray(y)
        pieces = (self._outline(x[a:b], y[a:b]) for a, b in runs(~np.isnan(y)))
        self.parts.append(path("".join(pieces), f"line {kind}"))

    def band(self, x: Any, low: Any, high: Any, kind: str) -> None:
        """The area between two lines, which breaks where `high` is NaN."""
        x, low, high = np.broadcast_arrays(x, low, high)
        pieces = (
            self._outline([*x[a:b], *x[a:b][::-1]], [*high[a:b], *low[a:b][::-1]]) + "z"
            for a, b in runs(~np.isnan(high))
        )
        self.parts.append(path("".join(pieces), kind))

    def draw(self) -> str:
        return picture(self.width, self._HEIGHT, self.label, self.parts)
