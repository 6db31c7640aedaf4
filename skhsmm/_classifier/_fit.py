"""The steps of an `HSMMClassifier`'s fit."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._data._design import Design
from .._data._labels import barred_moves
from .._data._roles import Roles
from .._data._sequences import Frame, read_frame
from .._data._tables import Columns
from .._data._time_axis import name_rows
from .._fitting._posterior import Mode, Posterior
from .._hsmm._beliefs import Beliefs
from .._hsmm._draws import Draws
from .._hsmm._specification import Specification
from .._limits import MAX_STATES, check_choice
from .._prediction._model import FittedModel
from .._warn import warn
from ..estimators import _types
from ..estimators._settings import one_each, read_allowed
from ..exceptions import DataWarning
from ..families import DWELLS, Dwell
from ..likelihood._native import resolve_backend
from ._chain import UNKNOWN, fit_chain
from ._classes import classes_among, codes_of, read_y
from ._weighing import Weighing, choose_weighing
from ._wrapped import Features, Training, probabilities

if TYPE_CHECKING:
    from ._estimator import HSMMClassifier

Candidates = list[Dwell]

_AUTOMATIC = ("geometric", "negative_binomial", "lognormal")
_HEAVIEST = 1e6  # weight; long before it, the durations have no say


@dataclass(frozen=True)
class ClassifierSettings:
    """The classifier's arguments, checked as far as can be without the classes."""

    estimator: Any
    dwell: Candidates | tuple[Candidates, ...]  # for all classes, or for each
    allowed_transitions: _types.NameOrArray | None
    weight: float | None  # None if it is to be chosen
    correction: float | None
    cv: Any

    @classmethod
    def of(cls, classifier: "HSMMClassifier") -> "ClassifierSettings":
        estimator, dwell = classifier.estimator, classifier.dwell
        if isinstance(estimator, FrozenEstimator):
            check_is_fitted(estimator)
        if not hasattr(estimator, "predict_proba"):
            raise TypeError(
                f"estimator must be a classifier with predict_proba, got {estimator!r}. Wrap one "
                "that has none in CalibratedClassifierCV."
            )
        is_listed = isinstance(dwell, list | tuple | np.ndarray)
        return cls(
            estimator=estimator,
            dwell=tuple(map(_candidates, dwell)) if is_listed else _candidates(dwell),  # type: ignore[arg-type]
            allowed_transitions=classifier.allowed_transitions,
            weight=_number("emission_weight", classifier.emission_weight, 1 / _HEAVIEST, _HEAVIEST),
            correction=_number("prior_correction", classifier.prior_correction, 0, 1),
            cv=classifier.cv,
        )


def _candidates(given: object) -> Candidates:
    if isinstance(given, Dwell):
        return [given]
    name = check_choice("dwell", given, ("auto", *DWELLS))
    return [DWELLS[one]() for one in (_AUTOMATIC if name == "auto" else [name])]


def _number(argument: str, given: object, low: float, high: float) -> float | None:
    if isinstance(given, str) and given == "auto":
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not low <= float(given) <= high:
        raise ValueError(f"{argument} must be 'auto', or from {low:g} to {high:g}; got {given!r}.")
    return float(given)


class ClassifierFit(NamedTuple):
    estimator: Any
    classes: np.ndarray
    dwells: list[Dwell]
    weighing: Weighing
    model: FittedModel


def fit_classifier(
    settings: ClassifierSettings, X: Any, y: Any, groups: Any, params: dict[str, Any]
) -> ClassifierFit:
    features = Features.of(X)
    labels = read_y(y, X, len(features))
    classes, codes = _read_classes(settings.estimator, labels, features.present)
    blank = np.zeros((len(features), len(classes)))
    frame = read_frame(features.in_time(blank), blank, groups)
    allowed = _read_moves(settings.allowed_transitions, labels, classes, codes, frame)
    candidates = one_each("dwell", settings.dwell, len(classes), "class")

    training = Training(settings.estimator, features, classes, codes, params)
    estimator = training.fitted(features.present)
    grid = frame.grid()
    steps = grid.spread(codes, UNKNOWN)
    chain, dwells = fit_chain(steps, grid.starts, allowed, candidates, resolve_backend("auto"))
    model = _model_of(chain, frame, classes)

    weighing = Weighing.of(
        codes[training.usable], len(classes), settings.weight, settings.correction
    )
    if None in (settings.weight, settings.correction):
        rows, _ = model.encode(replace(frame, values=_held_out(training, settings.cv, frame)))
        if (rows.observed & (steps != UNKNOWN)).any():
            free = settings.weight is None, settings.correction is None
            weighing = choose_weighing(weighing, chain, rows, steps, *free)
        else:
            warn(
                f"No fold could be fitted and tested, so emission_weight is {weighing.weight:g} "
                f"and prior_correction is {weighing.correction:g}. Give numbers, or another cv.",
                DataWarning,
            )
    return ClassifierFit(estimator, classes, dwells, weighing, model)


def _read_classes(
    estimator: Any, labels: pd.Series, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and each row's place among them."""
    is_frozen = isinstance(estimator, FrozenEstimator)
    classes = np.asarray(estimator.classes_) if is_frozen else classes_among(labels)
    if len(classes) > MAX_STATES:
        raise ValueError(f"y has {len(classes):,} classes; the limit is {MAX_STATES}.")
    codes, labelled = codes_of(labels, classes)
    if (strange := labelled & (codes == UNKNOWN)).any():
        raise ValueError(
            f"y has {labels[strange].tolist()[0]!r} at {name_rows(strange)}, but the classes of "
            f"the frozen estimator are {classes.tolist()}."
        )
    if not (labelled & present).any():
        raise ValueError("No row has both a label in y and values in X.")
    return classes, codes


def _read_moves(
    given: Any, labels: pd.Series, classes: np.ndarray, codes: np.ndarray, frame: Frame
) -> np.ndarray:
    """Which class may follow which."""
    names = classes.tolist()
    if isinstance(given, pd.DataFrame) and {*given.index} == {*given.columns} == {*names}:
        given = given.loc[names, names]
    allowed = read_allowed(given, len(classes))
    if given is None:
        return allowed
    orders = [names]
    if isinstance(given, str):
        orders.append(labels.dropna().unique().tolist())
        if isinstance(labels.dtype, pd.CategoricalDtype):
            orders.insert(0, labels.cat.categories.tolist())
    barred = []
    for order in orders:
        listed = [name for name in dict.fromkeys([*order, *names]) if name in names]
        places = [listed.index(name) for name in names]
        barred.append(barred_moves(codes, frame, moves := allowed[np.ix_(places, places)]))
        if not barred[-1].size:
            return moves
    raise ValueError(
        f"y makes a move that allowed_transitions forbids, at {name_rows(min(barred, key=len))}. "
        f"The classes are {names}. A matrix has them in that order; to give 'cycle' or "
        "'left_to_right' another, pass a pd.Categorical. Several sequences need groups."
    )


def _held_out(training: Training, cv: Any, frame: Frame) -> np.ndarray:
    """Each row's probabilities from a fit to other rows, which a frozen one is taken to be."""
    if isinstance(training.estimator, FrozenEstimator):
        return probabilities(training.estimator, training.X, training.X.present, training.classes)
    return training.out_of_fold(training.folds(cv, frame.subjects))


def _model_of(chain: Draws, frame: Frame, classes: np.ndarray) -> FittedModel:
    """Of the training data it keeps one row, for the step and the names of the sequences."""
    count, point = len(classes), chain[0]
    return FittedModel(
        spec=Specification.of(chain.hsmm, Beliefs.of_no_data(count, 1), False, {}),
        design=Design(Columns.numbered(count), Roles.all_observed(count)),
        posterior=Posterior("given", (Mode(point, point),)),
        thresholds=chain.thresholds,
        approximation_errors=np.zeros(count),
        training=frame.take(np.array([-1])),
        state_names=classes.tolist(),
    )
