"""Reading the arguments that the plots share: the estimator, the subject and the column."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.validation import check_is_fitted

from .._data._sequences import Frame, read_frame
from .._data._tables import Columns, as_table
from .._prediction._forecasts import Unit
from ..estimators import _pipelines
from ..estimators._units import traced_columns
from ._canvas import AS_WRITTEN, label_time, positions, title

# Absent rows are drawn as a gap only if there are more of them than a weekend and its holidays
# have, and if they take up more than a thin stripe of the picture.
_LONGEST_CLOSURE = 4  # steps
_THINNEST_GAP = 0.005  # share of the width


@dataclass(frozen=True)
class ShownColumn:
    """One observed column of one sequence, with what it takes to ask the HSMM about it."""

    model: Any
    X: Any  # this sequence alone, with all its columns, as the HSMM sees it
    groups: np.ndarray | None
    column: int  # its position among the observed columns
    times: pd.Index
    values: np.ndarray
    rescale: Callable[[np.ndarray], np.ndarray]  # from the HSMM's scale to that of `values`
    resumed: np.ndarray  # the rows that follow a gap
    name: str
    subject: Any
    symbols: list | None  # what the values stand for, if they are codes

    def broken(self, values: np.ndarray) -> np.ndarray:
        """Insert a NaN into `values` at each gap in time, so that nothing is drawn across it."""
        return np.insert(np.asarray(values, float), self.resumed, np.nan, axis=0)

    @property
    def x(self) -> np.ndarray:
        """The x coordinates of the values that `broken` returns."""
        x = positions(self.times)
        return np.insert(x, self.resumed, x[self.resumed])

    @property
    def dot_size(self) -> float:
        """The size of the markers, which is smaller the more rows there are."""
        return float(np.clip(90 / np.sqrt(len(self.values)), 1, 5))

    def label(self, ax: Any) -> None:
        """Label both axes, and name the subject in the title."""
        label_time(ax, self.times)
        ax.set_ylabel(self.name, **AS_WRITTEN)
        if self.symbols:
            ax.set_yticks(range(len(self.symbols)), list(map(str, self.symbols)), **AS_WRITTEN)
        name_subject(ax, self.subject)


def name_subject(ax: Any, subject: Any) -> None:
    if subject is not None:
        title(ax, f"subject {subject}")


def fitted_hsmm(estimator: Any, X: Any = None, groups: Any = None) -> tuple[Any, Any]:
    """Return the fitted model of states inside `estimator`, and `X` as it reaches that model."""
    check_is_fitted(last := _pipelines.layers(estimator)[1])
    if not hasattr(last, "dwell_means_"):
        raise ValueError(
            "estimator must be a fitted HSMM, or a Pipeline or a refitted selector around one; got "
            f"{type(last).__name__}."
        )
    return _pipelines.unwrap(estimator, X, groups)


def column_names(estimator: Any) -> list[str]:
    """List the observed columns, which leaves out covariates, by their names in X if possible."""
    units = _units(estimator)
    names = _modelled_names(fitted_hsmm(estimator)[0])
    return [units[place].name if place in units else name for place, name in enumerate(names)]


def _modelled_names(model: Any) -> list[str]:
    """List the names under which the model itself knows its observed columns."""
    known = getattr(model, "feature_names_in_", None)
    observed = getattr(model, "observed_columns_", range(model.n_features_in_))
    return [f"x{c}" if known is None else str(known[c]) for c in observed]


def _units(estimator: Any) -> dict[int, Unit]:
    """Trace the observed columns back through a Pipeline. Those with no way back are left out."""
    steps, model = _pipelines.layers(estimator)
    observed = list(getattr(model, "observed_columns_", ())) if steps else []
    return {observed.index(c): unit for c, unit in traced_columns(estimator, observed).items()}


def choose_column(estimator: Any, column: int | str) -> tuple[int, str]:
    """Find the position of `column` among the observed columns, and its name."""
    names = column_names(estimator)
    for known in (names, _modelled_names(fitted_hsmm(estimator)[0])):
        if column in known:
            return known.index(str(column)), names[known.index(str(column))]
    if isinstance(column, Integral) and 0 <= int(column) < len(names):
        return int(column), names[int(column)]
    raise ValueError(f"column must be a name or a position among {names}, got {column!r}.")


def choose_subject(labels: list, subject: Any) -> Any:
    """Check that `subject` is among the `labels`, or choose the first if it is None."""
    if subject is None:
        return labels[0]
    if subject not in labels:
        known = "there are no subjects" if labels == [None] else f"they begin {labels[:5]}"
        raise ValueError(f"subject={subject!r} is not among the subjects: {known}.")
    return subject


def read_series(
    estimator: Any,
    X: Any,
    groups: Any,
    subject: Any,
    column: int | str,
    original_scale: bool = True,
) -> ShownColumn:
    """Pick one subject and column from `X`, which is read just as the estimator reads it."""
    model, seen = fitted_hsmm(estimator, X, groups)
    place, name = choose_column(estimator, column)
    untransformed, seen = seen is X, as_table(seen)
    values, symbols = _read_column(model, seen, place)
    unit = _units(estimator).get(place) if original_scale else None
    rescale = np.asarray if unit is None or unit.rescale is None else unit.rescale
    is_as_given = untransformed or unit is not None or _is_a_column(values, X)
    training = model._model.training if hasattr(model, "observed_columns_") else None
    frame = read_frame(seen, values[:, None], groups, training.axis if training else None)
    subject = choose_subject(frame.labels, subject)
    rows = dict(frame.each_subject())[subject]
    ticks = frame.ticks[rows]
    steps = np.diff(ticks) / frame.axis.step
    is_gap = steps > max(_LONGEST_CLOSURE + 1.5, _THINNEST_GAP * steps.sum())
    return ShownColumn(
        model=model,
        X=_take(seen, frame, rows),
        groups=None if groups is None else np.asarray(groups)[rows],
        column=place,
        times=frame.axis.index(ticks),
        values=rescale(values[rows]),
        rescale=rescale,
        resumed=np.flatnonzero(is_gap) + 1,
        name=name if is_as_given else f"{name} (transformed)",
        subject=subject,
        symbols=symbols,
    )


def _read_column(model: Any, table: Any, place: int) -> tuple[np.ndarray, list | None]:
    """Return a column's values as numbers and, if they are codes, the symbols they stand for."""
    if not hasattr(model, "observed_columns_"):  # Its states come from scores or features of X.
        column = _safe_indexing(indexable(table)[0], [place], axis=1)
        columns, values = Columns.learn(as_table(column.toarray() if issparse(column) else column))
        return values[:, 0], columns.symbols.get(0)
    design, position = model._model.design, model.observed_columns_[place]
    values = design.values(table, check_names=False)
    return values[:, position], design.columns.symbols.get(position)


def _take(seen: Any, frame: Frame, rows: np.ndarray) -> Any:
    """Select one subject's `rows` from the table `seen`, in a form that the model can decode."""
    if not hasattr(seen, "iloc"):
        return _safe_indexing(indexable(seen)[0], rows)
    if frame.timed or seen.index.nlevels > 1:
        return seen.iloc[rows]
    # Row numbers of a long table would be read as times once the other subjects are gone.
    return seen.iloc[rows].reset_index(drop=True)


def _is_a_column(values: np.ndarray, X: Any) -> bool:
    """Tell whether `values` are a column of `X`, and so were not changed by a Pipeline."""
    columns = pd.DataFrame(as_table(X)).select_dtypes("number").astype(float).to_numpy().T
    return any(np.array_equal(values, column, equal_nan=True) for column in columns)
