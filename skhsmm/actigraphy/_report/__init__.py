"""A self-contained HTML report on one recording."""

import pandas as pd

from ... import __version__
from .._decoding import Decoded
from .._model import RestActivityModel
from .._readers.recordings import Reading
from . import _findings, _model_checks
from ._html import element, page

_NOTICE = (
    "This is a research tool, not a medical device. Rest here means sustained low movement. It is "
    "not clinically scored sleep: lying still awake can count as rest, and restless sleep can be "
    "missed."
)


def render_report(
    model: RestActivityModel,
    reading: Reading,
    decoded: Decoded,
    rhythm: pd.Series,
    days: pd.DataFrame,
    title: str,
    notes: list[str],
) -> str:
    """Make the page for a `model` that was fitted to the `reading`, with warnings as `notes`."""
    summary, periods, profile = decoded.summary(), decoded.periods, decoded.daily_profile()
    parts = [
        element("p", "Rest and activity report", "kicker"),
        element("h1", title),
        _findings.extent(reading.recording.index, model.epoch_, summary),
        _findings.columns_used(reading.uses),
        element("p", _NOTICE, "notice"),
        *(element("p", note, "notice warning") for note in notes + _findings.cautions(summary)),
        _findings.headlines(summary),
        _findings.days(decoded, model.step_),
        _findings.nights(periods),
        _findings.wear(days),
        _findings.average_day(profile),
        _findings.figures(rhythm),
        _model_checks.dwell_laws(model, periods),
        _model_checks.dwell_comparison(periods, model.step_),
        _model_checks.forecast(model, decoded, profile),
        _model_checks.diagnostics(model, decoded),
        element("footer", f"Made by skhsmm {__version__} with seed {model.random_state}."),
    ]
    return page(f"{title}: rest and activity", parts)
