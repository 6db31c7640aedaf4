"""The fit of an `HSMMClassifier`, from its arguments and labelled rows to a fitted model."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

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
from ..estimators._settings import durations, one_each, read_allowed
from ..estimators._values import read_min_dwell
from ..exceptions import DataWarning
from ..families import DWELLS, Dwell
from ._chain import UNKNOWN, fit_chain
from ._classes import classes_among, codes_of, read_y
from ._weighing import Weighing, choose_weighing
from ._wrapped import WrappedInput, WrappedTraining, probabilities

Candidates = list[Dwell]
"""The dwell families from which one class takes the best."""

_AUTOMATIC = ("geometric", "negative_binomial", "lognormal")
_MAX_WEIGHT = 1e6  # The durations have no say long before the emission weight gets this large.


@dataclass(frozen=True)
class ClassifierSettings:
    """The classifier's arguments, checked as far as is possible before the classes are known."""

    estimator: Any
    dwell: Candidates | tuple[Candidates, ...]  # one list for all classes, or one for each
    min_dwell: _types.MinDwell
    allowed_transitions: _types.NameOrArray | None
    weight: float | None  # None if it is to be chosen
    correction: float | None
    cv: Any

    @classmethod
    def checked(
        cls,
        estimator: Any,
        dwell: Any,
        min_dwell: Any,
        allowed: Any,
        weight: object,
        correction: object,
        cv: Any,
    ) -> Self:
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
            dwell=tuple(map(_candidates, dwell)) if is_listed else _candidates(dwell),
            min_dwell=min_dwell,
            allowed_transitions=allowed,
            weight=_number("emission_weight", weight, 1 / _MAX_WEIGHT, _MAX_WEIGHT),
            correction=_number("prior_correction", correction, 0, 1),
            cv=cv,
        )


def _candidates(given: object) -> Candidates:
    """List the families that one entry of ``dwell`` stands for."""
    if isinstance(given, Dwell):
        return [given]
    name = check_choice("dwell", given, ("auto", *DWELLS))
    return [DWELLS[one]() for one in (_AUTOMATIC if name == "auto" else [name])]


def _number(argument: str, given: object, low: float, high: float) -> float | None:
    """Check that an argument is a number in a range, or return None if it is ``"auto"``."""
    if isinstance(given, str) and given == "auto":
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not low <= float(given) <= high:
        raise ValueError(f"{argument} must be 'auto', or from {low:g} to {high:g}; got {given!r}.")
    return float(given)


class ClassifierFit(NamedTuple):
    """Everything that a fit learns, of which `estimator` is the fitted wrapped classifier."""

    estimator: Any
    classes: np.ndarray
    dwells: list[Dwell]
    weighing: Weighing
    model: FittedModel


def fit_classifier(
    settings: ClassifierSettings, X: Any, y: Any, groups: Any, params: dict[str, Any]
) -> ClassifierFit:
    """Fit the wrapped classifier, then the chain of its labels, then how to weigh the two."""
    features = WrappedInput.of(X)
    labels = read_y(y, X, len(features))
    weights = np.asarray(params.get("sample_weight"))
    if weights.shape == labels.shape:
        # A categorical keeps the type of the labels when some become missing.
        labels = labels.astype("category").mask(weights == 0)
    classes, codes = _read_classes(settings.estimator, labels, features.present)
    blank = np.zeros((len(features), len(classes)))
    frame = read_frame(features.in_time(blank), blank, groups)
    allowed = _read_moves(settings.allowed_transitions, labels, classes, codes, frame)
    candidates = one_each("dwell", settings.dwell, len(classes), "class")
    min_dwell = durations("min_dwell", settings.min_dwell, len(classes))
    shortest = read_min_dwell(min_dwell, len(classes), frame.axis)

    training = WrappedTraining(settings.estimator, features, classes, codes, params)
    training.check_pairwise()
    estimator = training.fitted(features.present)
    grid = frame.grid()
    steps = grid.spread(codes, UNKNOWN)
    chain, dwells = fit_chain(steps, grid.starts, allowed, candidates, shortest)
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
                "No fold could be fitted and tested, so what was left to 'auto' keeps its safe "
                f"value: emission_weight is {weighing.weight:g} and prior_correction is "
                f"{weighing.correction:g}. To use the durations more, give numbers or another cv.",
                DataWarning,
            )
    return ClassifierFit(estimator, classes, dwells, weighing, model)


def _read_classes(
    estimator: Any, labels: pd.Series, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the sorted classes, and code each row by its position among them or as `UNKNOWN`."""
    is_frozen = isinstance(estimator, FrozenEstimator)
    classes = np.asarray(estimator.classes_) if is_frozen else classes_among(labels)
    if len(classes) > MAX_STATES:
        raise ValueError(f"y has {len(classes):,} classes; the limit is {MAX_STATES}.")
    codes, labelled = codes_of(labels, classes), labels.notna().to_numpy()
    if (strange := labelled & (codes == UNKNOWN)).any():
        raise ValueError(
            f"y has {labels[strange].tolist()[0]!r} at {name_rows(strange)}, but the classes of "
            f"the frozen estimator are {classes.tolist()}. Use None or NaN for no label."
        )
    if not (labelled & present).any():
        raise ValueError("No row has both a label in y and values in X.")
    return classes, codes


def _read_moves(
    given: Any, labels: pd.Series, classes: np.ndarray, codes: np.ndarray, frame: Frame
) -> np.ndarray:
    """Turn ``allowed_transitions`` into a matrix that is true where one class may follow another.

    A name such as ``"cycle"`` needs an order of the classes. The order of a categorical ``y``, the
    sorted order and the order of appearance are tried in turn, until the labels obey one.
    """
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


def _held_out(training: WrappedTraining, cv: Any, frame: Frame) -> np.ndarray:
    """Predict each row's class probabilities with a classifier that has not seen that row.

    A frozen classifier is assumed to have seen none of the rows.
    """
    if isinstance(training.estimator, FrozenEstimator):
        return probabilities(training.estimator, training.X, training.X.present, training.classes)
    return training.out_of_fold(training.folds(cv, frame.subjects))


def _model_of(chain: Draws, frame: Frame, classes: np.ndarray) -> FittedModel:
    """Wrap the chain as a `FittedModel`, which the decoders and filters of every HSMM take.

    It needs the length of a step and the number of training sequences, so it keeps the time of one
    training row. It keeps none of the values, and none of the subjects' names.
    """
    count, point = len(classes), chain[0]
    nameless = replace(frame.take(np.array([-1])), labels=[None] * len(frame.labels))
    return FittedModel(
        spec=Specification.of(chain.hsmm, Beliefs.of_no_data(count, 1), False, {}),
        design=Design(Columns.numbered(count), Roles.all_observed(count)),
        posterior=Posterior("given", (Mode(point, point),)),
        thresholds=chain.thresholds,
        approximation_errors=np.zeros(count),
        training=nameless,
        state_names=classes.tolist(),
    )
