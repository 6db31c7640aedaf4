"""The steps left in each row's visit, through a Pipeline or a selector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data._labels import in_one_piece
from .._prediction._remaining_scores import UNKNOWN, remaining_crps
from ._pipelines import fitted_hsmm, unwrap, unwrap_continuation


def remaining_times(
    estimator: Any, X: Any, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, groups: Any = None
) -> pd.DataFrame:
    """The steps left in the visit at every row, through any preprocessing.

    A Pipeline has no ``remaining_times`` method, so this passes `X` through its transformers.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        The model to ask.
    X, quantiles, groups
        As in `ApproxHSMM.remaining_times`.

    Returns
    -------
    DataFrame
        One row per row of `X`, with the columns of `ApproxHSMM.remaining_times`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skhsmm import EMApproxHSMM, SqrtScaler, remaining_times
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]]
    >>> hsmm = EMApproxHSMM(2, dwell="geometric", random_state=0)
    >>> list(remaining_times(make_pipeline(SqrtScaler(), hsmm).fit(X), X))
    ['mean', 'q0.05', 'q0.5', 'q0.95', 'age']
    """
    fitted_hsmm(estimator)
    hsmm, seen = unwrap(estimator, X, groups)
    table = hsmm.remaining_times(seen, quantiles, groups=groups)
    return table.set_axis(X.index) if hasattr(X, "iloc") and len(X) == len(table) else table


def mean_crps(estimator: Any, X: Any, y: Any, groups: Any) -> float:
    """Of the steps left, against the labels `y` or else the decoded visits."""
    hsmm, seen = unwrap_continuation(estimator, X, groups)
    model = hsmm._model
    frame = model.read(hsmm._modelled(seen), groups, continues=True)
    labels = None if y is None else _codes(in_one_piece(y, X), len(frame.values))
    scores = remaining_crps(model, frame, labels)
    if np.isnan(scores).all():
        raise ValueError(
            "No observed row of X is followed by a step whose state is known, so there is nothing "
            "to score."
        )
    return float(np.nanmean(scores))


def _codes(y: Any, n_rows: int) -> np.ndarray:
    labels = np.asarray(y, object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"y must hold one label for each of the {n_rows} rows of X, got shape {labels.shape}."
        )
    codes, names = pd.factorize(labels.ravel())
    return np.where(np.isin(codes, np.flatnonzero(names == UNKNOWN)), UNKNOWN, codes)
