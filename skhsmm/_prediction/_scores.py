"""Scores of forecasts: of later rows, and of the steps that are left in a visit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data._future import history_for, horizon_steps
from .._data._sequences import Frame, Grid
from .._fitting._posterior import resampled
from .._hsmm._draws import log_forecast_density
from .._hsmm._rows import Rows
from .._limits import MAX_ROWS, check_cells, check_choice, check_fraction
from .._runtime._progress import progress
from .._warn import warn
from ..exceptions import DataWarning
from ..likelihood._stepping import log_sum
from ._decoding import segments
from ._filter import Filter, filter_after, new_filter
from ._forecasts import Unit, count_exact, future_paths, modelled_units
from ._hook import subjects_are_alike
from ._model import FittedModel
from ._predictive import Ensemble, Predictive, Rescale, mixed_laws
from ._remaining import remaining_laws

METRICS = ("log_score", "crps", "coverage")

_BATCH = 5119  # rows that are scored together; with the row before them, they fill a padded length
_N_PATHS = 2048  # that are simulated for each forecast of an autoregression

Laws = Iterable[tuple[slice, Predictive]]


def evaluate(
    model: FittedModel,
    X: Any,
    groups: Any,
    horizon: Any,
    level: float,
    metrics: Sequence[str],
    units: Sequence[Unit] = (),
) -> pd.DataFrame:
    """Score rolling forecasts of the rows of `X`, which continue the training data."""
    frame, level = model.read(X, groups, continues=True), check_fraction("level", level)
    metrics = [check_choice("metrics", metric, METRICS) for metric in metrics]
    with progress("Scoring forecasts", len(frame.values), "row") as advance:
        units = units or modelled_units(model)
        scores = _Scorer(model, horizon, level, metrics, units, advance)(frame)
    return pd.DataFrame(scores, X.index if hasattr(X, "iloc") else None, metrics)


@dataclass(frozen=True)
class _Scorer:
    """Forecasts a block of rows, scores it, lets the filter see it, and repeats."""

    model: FittedModel
    horizon: Any
    level: float
    metrics: Sequence[str]
    units: Sequence[Unit]
    advance: Callable[[int], None]  # reports the rows that have been scored

    def __call__(self, frame: Frame) -> np.ndarray:
        """Return the scores, with a row for each of the frame's and a column for each metric."""
        if np.isnan(frame.values[:, self.model.design.roles.observed]).all():
            raise ValueError("X is all NaN, so there is nothing to score.")
        scores = np.full((len(frame.values), len(self.metrics)), np.nan)
        for label, which in frame.each_subject():
            subject = frame.alone(which)
            filter_ = self._after_training(label, subject)
            axis = (filter_.timeline.recent or frame).axis
            block = None if self.horizon is None else horizon_steps(axis, self.horizon)
            by_paths = self.model.design.feedback and block != 1
            scores[which] = (self._by_paths if by_paths else self._exactly)(filter_, subject, block)
        return scores

    def _after_training(self, label: Any, frame: Frame) -> Filter:
        """Make a filter that has seen any training rows of this subject that precede the frame."""
        training = self.model.training
        known = {} if training is None or frame.anonymous else dict(training.each_subject())
        if label is None and len(known) > 1:
            raise ValueError(
                f"The model was fitted to {len(known)} sequences, so X must say whose rows it "
                "holds: give it a (subject, time) index, or pass groups."
            )
        rows = next(iter(known.values()), None) if label is None else known.get(label)
        if training is not None and rows is not None:
            history = history_for(frame, training.alone(rows))
            return new_filter(self.model) if history is None else filter_after(self.model, history)
        if alike := [other for other in known if other is not None and str(other) == str(label)]:
            raise ValueError(
                f"X labels a sequence {label!r}, but in training it was {alike[0]!r}. Give it a "
                "label of the same type to continue that sequence, or another to start a new one."
            )
        if None in known:
            warn(
                f"{label!r} is not among the training labels {list(known)[:5]}, so it is forecast "
                "as a new subject. To continue a sequence, label it as it was labelled in fit.",
                DataWarning,
            )
        if not frame.timed:
            self.model.check_phase(frame)
        return new_filter(self.model)

    def _exactly(self, filter_: Filter, frame: Frame, block: int | None) -> np.ndarray:
        """Score one subject's rows under a model whose forecasts all have a closed form."""
        parts = []
        cut_every = None
        if not subjects_are_alike(self.model) and block != 1:
            cut_every = block or MAX_ROWS  # A new subject's draws may change after any block.
        for rows, places in filter_.stretches(frame, cut_every):
            size = block or len(rows)
            cells = 4 * size * len(filter_.draws) * self.model.hsmm.n_states
            check_cells("Scoring this forecast", cells, "Give a horizon.")
            n_rows = size * max(1, _BATCH // size)
            batches = (rows[first : first + n_rows] for first in range(0, len(rows), n_rows))
            parts.append(np.vstack([self._batch(filter_, one, size) for one in batches])[places])
        return np.vstack(parts)

    def _batch(self, filter_: Filter, rows: Rows, block: int) -> np.ndarray:
        """Score some whole blocks of rows by the closed forms of their forecasts."""
        draws = filter_.draws
        log_weights, log_emissions = filter_.take_in_blocks(rows, block)
        density = log_forecast_density(log_weights, log_emissions, rows)
        weights = np.exp(log_weights)
        laws = [mixed_laws(draws, weights, rows, c) for c in range(len(self.units))]
        return self._table(rows, log_sum(density, axis=0), laws)

    def _by_paths(self, filter_: Filter, frame: Frame, block: int | None) -> np.ndarray:
        """Score one subject's rows under lags, by simulation wherever those are not yet known.

        A sequence's first modelled row is forecast one step ahead, from the rows before it.
        """
        rng, parts = np.random.default_rng([self.model.seed, 3]), []
        for rows, places in filter_.stretches(frame, block or MAX_ROWS):
            if rows.ages[0] <= self.model.design.n_conditioned and (
                len(rows) == 1 or not rows.observed.any()
            ):
                scores = self._batch(filter_, rows, 1)
            elif count_exact(self.model, rows) == len(rows):
                scores = self._batch(filter_, rows, len(rows))
            else:
                scores = self._simulated(filter_, rows, rng)
            parts.append(scores[places])
        return np.vstack(parts)

    def _simulated(self, filter_: Filter, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Score one block of rows against simulated paths."""
        paths = future_paths(filter_, rows, _N_PATHS, rng)
        draws, densities = filter_.draws.only(resampled(filter_.weights, _N_PATHS)), []
        filter_.take_in(rows)
        # The paths supply any lags that are missing, so a value that lacks one can be scored too.
        rows = replace(rows, y=rows.table[:, self.model.design.roles.observed], emission_weight=1.0)
        assert paths.regressors is not None
        by_row = [paths.regressors(t) for t in range(len(rows))]
        by_path = {name: np.stack([x[name] for x in by_row], axis=1) for name in rows.x}
        for i in range(len(draws)):
            states = paths.states[i :: len(draws)]
            x = {
                name: np.concatenate(columns[i :: len(draws)]) for name, columns in by_path.items()
            }
            tiled = replace(rows[np.tile(np.arange(len(rows)), len(states))], x=x)
            logs = draws.only(slice(i, i + 1)).log_emissions(tiled)[0]
            densities.append(logs[np.arange(len(logs)), states.ravel()].reshape(states.shape))
        laws = [[(slice(None), Ensemble(values))] for values in np.moveaxis(paths.values, 2, 0)]
        return self._table(rows, log_sum(np.vstack(densities), axis=0) - np.log(_N_PATHS), laws)

    def _table(self, rows: Rows, log_density: np.ndarray, laws: Sequence[Laws]) -> np.ndarray:
        """Work out each metric, from the rows' log densities and each column's forecast laws."""
        design = self.model.design
        # Symbols have no order, and so no intervals or distances.
        seen = ~np.isnan(rows.y) & ~np.isin(design.roles.observed, list(design.columns.symbols))
        each = {name: np.zeros_like(rows.y) for name in self.metrics if name != "log_score"}
        for c, unit in enumerate(self.units if each else ()):
            y = np.nan_to_num(
                rows.y[:, c], nan=rows.y[seen[:, c].argmax(), c] if seen[:, c].any() else 0
            )
            for where, law in laws[c]:
                if "crps" in each:
                    each["crps"][where, c] = law.crps(y[where], unit.rescale)
                if "coverage" in each:
                    each["coverage"][where, c] = law.covers(y[where], self.level)
        with np.errstate(invalid="ignore"):
            scores = {
                name: v.sum(axis=1, where=seen) / seen.sum(axis=1) for name, v in each.items()
            }
        scores["log_score"] = np.where(rows.observed, log_density - self._log_slopes(rows), np.nan)
        self.advance(len(rows))
        return np.column_stack([scores[name] for name in self.metrics])

    def _log_slopes(self, rows: Rows) -> np.ndarray:
        """Return each row's log Jacobian to the user's scale. Only densities need one."""
        total, model = np.zeros(len(rows)), self.model
        for c, unit in enumerate(self.units if "log_score" in self.metrics else ()):
            family, y = model.hsmm.emissions.families[c], rows.y[:, c]
            dense = ~np.isnan(y) & ~np.isin(y, family.atoms) & (not family.discrete)
            if unit.rescale is not None and dense.any():
                training = model.history("a score").values[:, model.design.roles.observed[c]]
                total[dense] += _log_slope(unit.rescale, y[dense], training)
        return total


def _log_slope(rescale: Rescale, y: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return the log slope of the map at each `y`.

    Where the map is flat, as a square is at 0, it is the slope to the next training value.
    """
    step = 1e-6 * np.nanstd(training)
    below, here, above = rescale(np.array([y - step, y, y + step]))
    slopes = np.abs(above - below) / (2 * step)
    flat = (below == here) | (above == here) | ((above - here) * (here - below) < 0)
    for value in np.unique(y[flat]):
        others = training[np.abs(training - value) > 2 * step]
        pair = np.array([value, others[np.abs(others - value).argmin()]])
        slopes[y == value] = np.abs(np.diff(rescale(pair)) / np.diff(pair))
    return np.log(slopes)


UNKNOWN = -1


def remaining_crps(model: FittedModel, frame: Frame, labels: np.ndarray | None) -> np.ndarray:
    """Score each row's law of the steps left in its visit, with NaN for a row that has no score.

    `labels` are the codes of the true states, or `UNKNOWN`. Without them, the decoded visits serve.
    """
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
    """Put a subject's training rows before these rows of it, if these come later."""
    training = model.training
    known = {} if training is None or frame.anonymous else dict(training.each_subject())
    rows = next(iter(known.values())) if label is None and len(known) == 1 else known.get(label)
    if training and rows is not None and (earlier := history_for(frame, training.alone(rows))):
        last = earlier.take(slice(-1, None))
        if not frame.timed or (
            frame.axis.kind == last.axis.kind and frame.ticks[0] > last.ticks[0]
        ):
            return earlier.followed_by(frame.after(last))
    if not frame.timed:
        model.check_phase(frame)
    return frame


def _steps_ahead(truth: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Count from each step the further ones in its visit, and those before the labels stop."""
    unknown = truth == UNKNOWN
    view_ends = unknown | np.append(unknown[1:] | grid.starts[1:], True)
    visit_ends = view_ends | np.append(np.diff(truth) != 0, True)
    return _steps_until(visit_ends), _steps_until(view_ends)


def _steps_until(marked: np.ndarray) -> np.ndarray:
    """Count the steps from each one to the next that is marked, which may be itself."""
    steps = np.arange(len(marked))
    return np.minimum.accumulate(np.where(marked, steps, len(steps))[::-1])[::-1] - steps
