"""The public class `HSMMClassifier`, whose fit is in `_fit`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, NoReturn, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, MetaEstimatorMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, check_consistent_length, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._prediction import _decoding, _remaining, _replicates
from .._prediction._model import FittedModel
from .._runtime._progress import progress
from ..estimators import _types
from ..estimators._core import Core
from ..estimators._online import OnlineFilter, stream
from ..estimators._pipelines import _follows_requests
from ..families import Dwell
from . import _classes
from ._classes import codes_of, read_y
from ._fit import ClassifierSettings, fit_classifier
from ._wrapped import WrappedInput, probabilities


class HSMMClassifier(ClassifierMixin, MetaEstimatorMixin, Core):
    """A classifier of the rows of a series, which knows how long each class lasts.

    The wrapped `estimator` gives each row's class probabilities. The labels give each class's dwell
    law, what follows it, and how sequences start. An HSMM joins the two, with the emission score
    ``emission_weight * (log p(class | row) - prior_correction * log p(class))``.

    Parameters
    ----------
    estimator : classifier with ``predict_proba``
        A clone of it is fitted. It may be a Pipeline, or a ``FrozenEstimator``, which is used as it
        is: fit to rows that that has not seen, or its probabilities will be trusted too much.
    dwell : str, Dwell or list of them, default="auto"
        The family of dwell laws, or one per class in the order of ``classes_``. ``"auto"`` chooses
        by BIC among the geometric, negative binomial and lognormal laws.
    min_dwell : int or duration, or one per class; optional
        The shortest visit, in steps or as a duration such as ``"30s"``. No predicted visit is
        shorter, unless the start or the end of its sequence cuts it off. A labelled visit that is
        shorter counts as one of this length.
    allowed_transitions : "cycle", "left_to_right" or square array of bool, optional
        True where one class may follow another, in the order of ``classes_`` or by the labels of a
        DataFrame. The two names go by the order of a categorical ``y``, or else by that of
        ``classes_``, or else by the order of appearance: the first that the labels obey.
    emission_weight : float or "auto", default="auto"
        Above 0. The greater it is, the more the `estimator` counts against the durations.
    prior_correction : float or "auto", default="auto"
        From 0 to 1. The greater it is, the more rare classes are favoured.
    cv : int, splitter or iterable of folds, default=5
        Gives the out-of-fold probabilities on which ``"auto"`` chooses those two numbers. An int
        holds out whole sequences. With one sequence, or if most rows are of a class that the other
        folds lack, it holds out blocks of time.

    Attributes
    ----------
    estimator_ : classifier
        Fitted to all labelled rows.
    classes_, state_names_ : ndarray of shape (n_classes,)
        The labels, sorted. They are the states of the HSMM.
    emission_weight_, prior_correction_ : float
        The numbers in use.
    dwells_ : list of Dwell
        Each class's family.
    min_dwell_ : ndarray of shape (n_classes,)
        Each class's shortest visit, in steps.
    dwell_means_, thresholds_ : ndarray of shape (n_classes,)
        In steps: each class's mean dwell, and the age from which its hazard is constant.
    transitions_ : ndarray of shape (n_classes, n_classes)
        Where a visit goes when it ends.
    n_features_in_, feature_names_in_
        Those of ``estimator_``, if it has them.

    Notes
    -----
    Visits are censored at the ends of a sequence, and at gaps in the labels. A gap under half the
    median visit is bridged instead. Of a class's n visits, a share 1 / (n + 2), but at least 1%, is
    taken to be stray, with a geometric length. At least 0.1% go to any allowed class. So a length
    or a move that was never seen stays possible. Nor does any of the `estimator`'s probabilities
    count as under 0.1% of its class's share of the rows.

    ``"auto"`` tries weights from 1/16 to 64, and maximises the out-of-fold accuracy and macro F1.
    It pays heavily where either is not 1.5 standard errors above the `estimator`'s own, and lightly
    for the Brier score. The safe values are a weight of 64 and no correction, which give nearly the
    `estimator`'s own predictions. The fewer visits of each class the folds can test, the greater
    the gain that it takes to move away from them.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skhsmm import EMApproxHSMM, HSMMClassifier
    >>> X, y = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [0, 1], "sd": [1, 1]},
    ...     dwell="poisson",
    ...     dwell_params={"mean": [30, 20]},
    ... ).sample(2000, random_state=0)
    >>> model = HSMMClassifier(LogisticRegression()).fit(X[:1000], y[:1000])
    >>> round(model.estimator_.score(X[1000:], y[1000:]), 1)
    0.7
    >>> round(model.score(X[1000:], y[1000:]), 1)
    0.9
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    _saved: ClassVar = ("_fitted", "_weighing", "estimator_", "classes_", "dwells_")
    backend = "auto"

    def __init__(
        self,
        estimator: Any,
        *,
        dwell: _types.DwellLike = "auto",
        min_dwell: _types.MinDwell = None,
        allowed_transitions: _types.NameOrArray | None = None,
        emission_weight: float | Literal["auto"] = "auto",
        prior_correction: float | Literal["auto"] = "auto",
        cv: _types.Folds = 5,
    ) -> None:
        self.estimator = estimator
        self.dwell = dwell
        self.min_dwell = min_dwell
        self.allowed_transitions = allowed_transitions
        self.emission_weight = emission_weight
        self.prior_correction = prior_correction
        self.cv = cv

    def fit(self, X: Any, y: Any, *, groups: Any = None, **params: Any) -> Self:
        """Fit the classifier and the chain. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : whatever the `estimator` takes, with n_rows rows, or a list of sequences
            One row per time step. Time and sequences are read as in `ApproxHSMM.fit`. Absent rows
            and rows that are all NaN are missing steps, which the `estimator` never sees.
        y : array of shape (n_rows,), or a list with one for each sequence
            Numbers or text, with None or NaN where a row has no label. Every other value, such as
            -1, is a class.
        groups : array of shape (n_rows,), optional
            The sequence that each row belongs to.
        **params
            For the ``fit`` of the `estimator`, such as ``sample_weight``. If metadata routing is
            on, the `estimator` must request them. A row of weight 0 counts as having no label.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = ClassifierSettings.checked(
            self.estimator,
            self.dwell,
            self.min_dwell,
            self.allowed_transitions,
            self.emission_weight,
            self.prior_correction,
            self.cv,
        )
        if _follows_requests(self):
            given = params if groups is None else params | {"groups": groups}
            params = process_routing(self, "fit", **given).estimator.fit
        with progress("Fitting", unit="pass"):
            fit = fit_classifier(settings, X, y, groups, params)
        self.estimator_, self.classes_ = fit.estimator, fit.classes
        self.dwells_: list[Dwell] = fit.dwells
        self._weighing = fit.weighing
        self._adopt(fit.model)
        return self

    def predict(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """Each row's likeliest class under `predict_proba`.

        If that would break ``allowed_transitions`` or ``min_dwell``, it is the allowed path that is
        expected to get the most rows right.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from ``classes_``.
        """
        model = self._model
        path = _classes.likeliest(model, model.read(self._modelled(X), groups))
        return self.classes_[path]

    def predict_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The probability of each class at each row, given the whole sequence.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of ``classes_``.
        """
        model = self._model
        return _classes.smoothed(model, model.read(self._modelled(X), groups))

    def filter_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The probability of each class at each row, given only that row and earlier ones.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of ``classes_``.
        """
        model = self._model
        return _decoding.filtered(model, model.read(self._modelled(X), groups))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> float:
        """The accuracy of `predict` on the rows that have a label.

        Parameters
        ----------
        X, y, groups : as in `fit`
        sample_weight : array of shape (n_rows,), optional
            How much each row counts.

        Returns
        -------
        float
            From 0 to 1.
        """
        predicted = pd.Index(self.classes_).get_indexer(self.predict(X, groups=groups))
        labels = read_y(y, X, len(predicted))
        codes, labelled = codes_of(labels, self.classes_), labels.notna().to_numpy()
        if not labelled.any():
            raise ValueError("No row has a label in y, so there is nothing to score.")
        check_consistent_length(codes, sample_weight)
        weights = None if sample_weight is None else np.asarray(sample_weight)[labelled]
        return accuracy_score(codes[labelled], predicted[labelled], sample_weight=weights)

    def segments(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """The classes of `predict` as a table of visits.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        DataFrame
            As from `ApproxHSMM.segments`, with the class as ``state``.
        """
        model = self._model
        return _classes.segments(model, model.read(self._modelled(X), groups))

    def remaining_times(
        self,
        X: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        groups: Any = None,
        until: Any = None,
    ) -> pd.DataFrame:
        """At every row, how many more steps its visit will last, from that row and earlier ones.

        Parameters
        ----------
        X, quantiles, groups
            As in `ApproxHSMM.remaining_times`.
        until : a class or a list of classes, optional
            Count instead the steps until any of these classes is reached.

        Returns
        -------
        DataFrame
            One row per row of `X`, with the columns of `ApproxHSMM.remaining_times`.
        """
        # Without its names, the model cannot mistake a class's position for a numeric label.
        model = replace(self._model, state_names=None)
        targets = None if until is None else _classes.positions_of(until, self.classes_)
        frame = model.read(self._modelled(X), groups)
        table = _remaining.remaining_times(model, frame, quantiles, targets)
        return table.set_axis(X.index) if hasattr(X, "iloc") else table

    def stream(self, X: Any = None) -> OnlineFilter:
        """Start a filter for rows that arrive one by one.

        Parameters
        ----------
        X : as in `fit`, optional
            The rows of one sequence so far.

        Returns
        -------
        OnlineFilter
            It holds a copy of this model. Its forecasts are of the classes, and of no values.
        """
        return stream(self, X)

    def dwell_pmf(self, max_dwell: int | None = None) -> pd.DataFrame:
        """The dwell laws, stray visits included.

        Parameters
        ----------
        max_dwell : int, optional
            The last dwell in the table; by default, the largest 99.9% quantile.

        Returns
        -------
        DataFrame
            Indexed by ``dwell`` = 1, 2, ... in steps. Column ``state_j`` is of ``classes_[j]``.
        """
        return _replicates.dwell_pmf(self._model, max_dwell, exact=False)

    def save(self, path: str | os.PathLike) -> NoReturn:
        """Raise a TypeError, and leave `path` alone: a saved file holds no code. Use pickle."""
        raise TypeError(
            f"save cannot hold an HSMMClassifier, since its {type(self.estimator).__name__} is "
            "code and a saved file holds none. Use pickle or joblib.dump."
        )

    def get_metadata_routing(self) -> MetadataRouter:
        """The metadata that this object takes: ``groups``, and what its ``estimator`` requests."""
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=self).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def __sklearn_tags__(self) -> Tags:
        tags, wrapped = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags = wrapped.input_tags
        tags.non_deterministic = wrapped.non_deterministic
        return tags

    def _modelled(self, X: Any) -> pd.DataFrame:
        """Turn `X` into each row's log score for each class, which is what the HSMM reads."""
        features = WrappedInput.of(X)
        found = probabilities(self.estimator_, features, features.present, self.classes_)
        return features.in_time(self._weighing.scores(found))

    def _attributes(self, model: FittedModel) -> dict[str, Any]:
        point, wrapped = model.posterior.point, self.estimator_
        of_columns = ("n_features_in_", "feature_names_in_")
        return {name: getattr(wrapped, name) for name in of_columns if hasattr(wrapped, name)} | {
            "state_names_": self.classes_.astype(object),
            "emission_weight_": self._weighing.weight,
            "prior_correction_": self._weighing.correction,
            "min_dwell_": _classes.shortest_visits(model),
            "dwell_means_": model.hsmm.dwells.means(point).copy(),
            "transitions_": model.hsmm.transitions.matrix(point).copy(),
            "thresholds_": model.thresholds.copy(),
        }
