"""An estimator is its arguments and, once fitted, one `FittedModel`."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data._seeds import RandomState, generator
from .._prediction._model import FittedModel
from .._storage import Storable
from .._warn import warn
from ..exceptions import IgnoredValueWarning
from ..likelihood._native import resolve_backend
from ._attributes import attributes_of

_ESTIMATES = ("params_", "means_", "dwell_means_", "transitions_")


class Core(Storable, BaseEstimator):
    """What every group of methods builds on."""

    _saved: ClassVar[tuple[str, ...]] = ("_fitted",)

    backend: str
    random_state: RandomState
    _fitted: FittedModel

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ESTIMATES:
            warn(
                f"Assigning {name} does not change the model. Pass values as fixed to hold them, "
                "or as start_params to begin a fit there, or use EMApproxHSMM.from_params.",
                IgnoredValueWarning,
            )
        super().__setattr__(name, value)

    @property
    def _model(self) -> FittedModel:
        """On the back end that is asked for now, and that this machine has."""
        check_is_fitted(self)
        return self._fitted.on(resolve_backend(self.backend))

    def _modelled(self, X: Any) -> Any:
        """What the model reads of `X`."""
        return X

    def _attributes(self, model: FittedModel) -> dict[str, Any]:
        return attributes_of(model)

    def _adopt(self, model: FittedModel) -> None:
        attributes = self._attributes(model)
        for name in self._derived:
            self.__dict__.pop(name, None)
        self.__dict__.update(attributes, _fitted=model, _derived=(*attributes, "_derived"))

    def _restored(self) -> None:
        if hasattr(self, "_fitted"):
            self._adopt(self._fitted)

    def _generator(self, random_state: RandomState) -> np.random.Generator:
        return generator(self.random_state if random_state is None else random_state)
