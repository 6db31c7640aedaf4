"""How good the laws of the steps left in a visit are, against labels or the decoded visits."""

import numpy as np

from .._data._sequences import Frame, Grid
from ._decoding import segments
from ._model import FittedModel
from ._remaining import remaining_laws

UNKNOWN = -1


def remaining_crps(model: FittedModel, frame: Frame, labels: np.ndarray | None) -> np.ndarray:
    """Of each row, and NaN where it has none. `labels` are codes, or `UNKNOWN`."""
    scores = np.full(len(frame.values), np.nan)
    for label, which in frame.each_subject():
        longer = _after_training(model, label, frame.alone(which))
        n_old, grid = len(longer.values) - len(which), longer.grid()
        if labels is None:
            lengths = segments(model, longer)["length"].to_numpy()
            truth = np.repeat(np.arange(len(lengths)), lengths)
        else:
            truth = grid.spread(np.append(np.full(n_old, UNKNOWN), labels[which]), UNKNOWN)
        left, in_view = (steps[grid.places] for steps in _steps_ahead(truth, grid))
        observed = ~np.isnan(longer.values[:, model.design.roles.observed]).all(axis=1)
        wanted = observed & (in_view > 0) & (np.arange(len(left)) >= n_old)
        for rows, laws in remaining_laws(model, longer, wanted):
            scores[which[rows - n_old]] = laws.crps(left[rows], in_view[rows])
    return scores


def _after_training(model: FittedModel, label: object, frame: Frame) -> Frame:
    """One subject's rows, after its training rows if they follow those."""
    training = model.training
    known = {} if training is None or frame.anonymous else dict(training.each_subject())
    rows = next(iter(known.values())) if label is None and len(known) == 1 else known.get(label)
    if training is not None and rows is not None:
        earlier = training.alone(rows)
        last = earlier.take(slice(-1, None))
        if not frame.timed or (
            frame.axis.kind == last.axis.kind and frame.ticks[0] > last.ticks[0]
        ):
            return earlier.followed_by(frame.after(last))
    if not frame.timed:
        model.check_phase(frame)
    return frame


def _steps_ahead(truth: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """At each step, how many more are seen in its visit, and how many before the labels stop."""
    unknown = truth == UNKNOWN
    view_ends = unknown | np.append(unknown[1:] | grid.starts[1:], True)
    visit_ends = view_ends | np.append(np.diff(truth) != 0, True)
    return _steps_until(visit_ends), _steps_until(view_ends)


def _steps_until(marked: np.ndarray) -> np.ndarray:
    steps = np.arange(len(marked))
    return np.minimum.accumulate(np.where(marked, steps, len(steps))[::-1])[::-1] - steps
