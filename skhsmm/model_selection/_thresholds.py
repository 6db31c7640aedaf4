"""The paper's check that thresholds are large enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from .._data._seeds import RandomState
from .._former_paths import PicklesByPublicName
from .._limits import MAX_THRESHOLD, check_fraction
from .._warn import caught
from ..estimators._pipelines import fit_with, unwrap
from ..exceptions import ThresholdWarning


@dataclass(frozen=True)
class ThresholdCheck(PicklesByPublicName):
    """Whether each state's threshold is high enough, as `check_thresholds` found.

    Attributes
    ----------
    table : DataFrame
        One row per state: its ``threshold``; the ``fitted`` and ``refitted`` mean dwell, with the
        latter's ``std_error`` and their ``relative_change``; the ``approximation_error``; whether
        the threshold is ``sufficient``; and the ``recommended`` one.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.model_selection import check_thresholds
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> check = check_thresholds(EMApproxHSMM(2, dwell="geometric", random_state=0), X)
    >>> check.table[["threshold", "sufficient"]].to_dict("list")
    {'threshold': [1, 1], 'sufficient': [True, True]}
    """

    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether every state's threshold is sufficient."""
        return bool(self.table["sufficient"].all())

    @property
    def flagged(self) -> list[int]:
        """The states whose threshold is too low."""
        return self.table.index[~self.table["sufficient"]].tolist()

    @property
    def recommended(self) -> tuple[int, ...]:
        """Thresholds to use: the same where they passed, and larger where they did not."""
        return tuple(self.table["recommended"].tolist())


def check_thresholds(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    tolerance: float = 0.1,
    random_state: RandomState = None,
) -> ThresholdCheck:
    """Test whether a model's thresholds are high enough to leave its mean dwells unbiased.

    A dwell law is followed exactly only up to its threshold, and one that is too low biases the
    fit. This function simulates from the exact HSMM at the estimates and refits, which shows that
    bias a second time.

    A state is flagged when its mean dwell moves by more than `tolerance` and by more than three
    standard errors, unless its ``approximation_error`` is at most 1e-4. It is also flagged when
    that error is above 0.2, which a short series can hide. Its recommended threshold comes from a
    further fit with ``thresholds="auto"``, and is at least half as large again as before.

    Parameters
    ----------
    estimator : an HSMM, or a Pipeline or selector around one
        If it is fitted already, that fit is the one checked. It is not changed.
    X, groups
        The training series, as in `skhsmm.ApproxHSMM.fit`.
    tolerance : float, default=0.1
        The relative change in a mean dwell that is acceptable.
    random_state : int, RandomState or Generator, optional
        Seeds the simulation; by default the estimator's.

    Returns
    -------
    ThresholdCheck
        With ``passed``, the ``flagged`` states, ``recommended`` thresholds and a ``table``.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022), arXiv:2006.09061.

    Examples
    --------
    A geometric dwell is exact at a threshold of 1:

    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.model_selection import check_thresholds
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> check = check_thresholds(model, X)
    >>> check.passed, check.recommended
    (True, (1, 1))
    """
    check_fraction("tolerance", tolerance)
    with caught(ThresholdWarning):  # this function is the answer to it
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            estimator = fit_with(clone(estimator), X, groups=groups)
        model, seen = unwrap(estimator, X, groups)
        _check_applies(model)
        thresholds = model.thresholds_
        # Starting from the fit keeps the states' numbers.
        twin = clone(model).set_params(thresholds=thresholds, start_params=model.params_)
        twin.set_params(
            n_states=model.n_states_,
            emission=model.emissions_,
            dwell=model.dwells_,
            min_dwell=model.min_dwell_,
            initial=model.initial_ if isinstance(model.initial, str) else model.initial,
        )
        if hasattr(model, "period_"):
            twin.set_params(period=model.period_)
        refit = clone(twin).fit(_simulated(model, seen, groups, random_state))

    errors = refit._model.hsmm.dwells.means(refit._std_errors())
    endless = np.isinf(model.dwell_means_)
    change = np.where(endless, 0.0, refit.dwell_means_) - np.where(endless, 0.0, model.dwell_means_)
    noticed = np.abs(change) > np.maximum(tolerance * model.dwell_means_, 3 * errors)
    # Where the approximation is the law itself, any change is chance.
    inexact, distorted = model.approximation_error_ > 1e-4, model.approximation_error_ > 0.2
    flagged, recommended = (noticed & inexact) | distorted, thresholds
    if flagged.any():
        automatic = twin.set_params(thresholds="auto").fit(seen, groups=groups).thresholds_
        larger = np.minimum(np.maximum(automatic, thresholds * 3 // 2 + 1), MAX_THRESHOLD)
        recommended = np.where(flagged, larger, thresholds)
    columns = {
        "threshold": thresholds,
        "fitted": model.dwell_means_,
        "refitted": refit.dwell_means_,
        "std_error": errors,
        "relative_change": change / model.dwell_means_,
        "approximation_error": model.approximation_error_,
        "sufficient": ~flagged,
        "recommended": recommended,
    }
    return ThresholdCheck(pd.DataFrame(columns).rename_axis("state"))


def _check_applies(model: Any) -> None:
    if np.isinf(model.dwell_means_).all():
        raise ValueError("A model with one state has no thresholds to check.")
    if hasattr(model, "subject_params_"):
        raise ValueError("check_thresholds does not take random_effects: check the pooled model.")


def _simulated(model: Any, seen: Any, groups: Any, random_state: RandomState) -> Any:
    """From the exact HSMM, with a sequence of the same length and covariates for each in X."""
    fitted = model._model
    frame, columns = fitted.read(seen, groups), fitted.design.roles.covariates
    covariates = pd.DataFrame(frame.values[:, columns])
    covariates = covariates.fillna(covariates.mean()).to_numpy()
    rng = model._generator(random_state) if len(frame.labels) > 1 else random_state
    sequences = [
        model.sample(
            len(rows),
            covariates=covariates[rows] if columns else None,
            exact=True,
            random_state=rng,
        )[0]
        for _, rows in frame.each_subject()
    ]
    return sequences if len(sequences) > 1 else sequences[0]
