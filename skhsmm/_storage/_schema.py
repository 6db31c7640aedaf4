"""What is saved of each of our objects, and under which names.

The saved names are the format, and the classes that they point to are free to change. To rename or
move a class or an attribute, change only what its saved name points to. A new field needs a
default that gives the old behaviour. Any other change needs a new `VERSION`, and a builder in a
module like `_version_3` that reads the old form.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from inspect import Parameter, signature
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

from .. import families, terms
from .._former_paths import PicklesByPublicName
from ..families._base import Family

VERSION = 4


class Stateful(PicklesByPublicName):
    """An estimator that is stored as its arguments and the fitted attributes that its class names.

    Anything that scikit-learn or the user has attached to it is stored too.
    """

    _saved: ClassVar[tuple[str, ...]]  # the fitted attributes to store
    _optional: ClassVar[tuple[str, ...]] = ()  # those of `_saved` that a fitted estimator may lack
    _derived: tuple[str, ...] = ()  # attributes that are not stored, since `_restored` makes them

    def _state(self) -> dict[str, Any]:
        """Sort the attributes into arguments, fitted state, and whatever else was attached."""
        rest = {name: value for name, value in vars(self).items() if name not in self._derived}
        arguments = {
            name: rest.pop(name) for name in signature(type(self)).parameters if name in rest
        }
        fitted = {name: rest.pop(name) for name in self._saved if name in rest}
        return {"arguments": arguments, "fitted": fitted, "attached": rest}

    def _restore(self, state: dict[str, Any]) -> None:
        """Set the attributes from a stored state. Arguments that it lacks get their defaults."""
        if state["fitted"] and (lacking := {*self._saved} - {*self._optional, *state["fitted"]}):
            raise ValueError(f"its {type(self).__name__} lacks {min(lacking)}")
        for kind in reversed(type(self).__mro__):
            if issubclass(kind, Stateful):
                arguments = signature(kind).parameters.values()
                vars(self).update(
                    {a.name: a.default for a in arguments if a.default is not Parameter.empty}
                )
        vars(self).update(state["attached"] | state["arguments"] | state["fitted"])
        self._restored()

    def _restored(self) -> None:
        """Work out the attributes that are not stored from those that are."""


class Record(NamedTuple):
    """How one private class is saved: where it is defined, and the fields that rebuild it."""

    home: str  # "module:class"
    fields: str  # each as "saved" or, if its attribute has another name, "saved=attribute"

    @property
    def attributes(self) -> dict[str, str]:
        """The name of each attribute, keyed by the name that it is saved under."""
        pairs = (field.partition("=") for field in self.fields.split())
        return {saved: attribute or saved for saved, _, attribute in pairs}

    def state_of(self, value: object) -> dict[str, object]:
        return {saved: getattr(value, attribute) for saved, attribute in self.attributes.items()}

    def built(self, state: dict[str, object]) -> object:
        attributes = self.attributes
        return _imported(self.home)(**{attributes[saved]: item for saved, item in state.items()})


RECORDS = {
    "FittedModel": Record(
        "skhsmm._prediction._model:FittedModel",
        "spec design posterior thresholds approximation_errors seed training known_states "
        "state_names digest origins_assumed earlier paused thresholds_can_grow",
    ),
    "EarlierRows": Record(
        "skhsmm._fitting._earlier_rows:EarlierRows", "centre value gradient information n_rows"
    ),
    "Posterior": Record(
        "skhsmm._fitting._posterior:Posterior",
        "method modes problems diagnostics history penalty n_effective mean_dwells",
    ),
    "Mode": Record(
        "skhsmm._fitting._posterior:Mode", "peak point draws statistics evidence weight links"
    ),
    "Evidence": Record("skhsmm:Evidence", "value standard_error converged method problem"),
    "Specification": Record(
        "skhsmm._hsmm._specification:Specification",
        "hsmm beliefs bayesian fixed tied symmetry numbering ordered order_by roughness",
    ),
    "Symmetry": Record("skhsmm._hsmm._symmetry:Symmetry", "classes moves"),
    "Beliefs": Record(
        "skhsmm._hsmm._beliefs:Beliefs",
        "prior sd_floors units subject_units information without_zeros",
    ),
    "HSMM": Record(
        "skhsmm._hsmm._model:HSMM", "start dwells transitions emissions backend effects"
    ),
    "Start": Record("skhsmm._hsmm._start:Start", "kind n_states choice follows_terms"),
    "Dwells": Record("skhsmm._hsmm._dwells:Dwells", "families hazard stretch"),
    "DelayedDwell": Record("skhsmm.families._shortest:DelayedDwell", "base shortest"),
    "Draws": Record("skhsmm._hsmm._draws:Draws", "hsmm params thresholds"),
    "Transitions": Record("skhsmm._hsmm._transitions:Transitions", "destinations choice"),
    "Emissions": Record("skhsmm._hsmm._emissions:Emissions", "families n_states predictors"),
    "Scores": Record("skhsmm._classifier._chain:Scores", "families n_states predictors"),
    "TabulatedDwell": Record("skhsmm._classifier._chain:TabulatedDwell", "width"),
    "Weighing": Record("skhsmm._classifier._weighing:Weighing", "weight correction shares floor"),
    "Kernels": Record("skhsmm._waveforms._kernels:Kernels", "dilations weights cuts"),
    "SlowFeatures": Record(
        "skhsmm._waveforms._slow:SlowFeatures",
        "centres scales block span kernels means directions slowness",
    ),
    "Predictor": Record(
        "skhsmm._hsmm._predictor:Predictor", "target smooths acts_on of_each_column"
    ),
    "RandomEffects": Record("skhsmm._cohorts._effects:RandomEffects", "each n_terms"),
    "Varying": Record("skhsmm._cohorts._effects:Varying", "name shape places link floor"),
    "Design": Record(
        "skhsmm._data._design:Design",
        "columns roles terms clocks lead_in_length emission_weight frequency_draws",
    ),
    "PlacedTerm": Record(
        "skhsmm._hsmm._predictor:PlacedTerm", "term target labels first columns of_each_column"
    ),
    "Columns": Record("skhsmm._data._tables:Columns", "names named symbols"),
    "Roles": Record("skhsmm._data._roles:Roles", "observed covariates of_subjects typical origins"),
    "Dial": Record("skhsmm._data._clocks:Clock", "columns step zone"),
    "Frame": Record(
        "skhsmm._data._sequences:Frame", "values ticks subjects labels axis timed index_names"
    ),
    "TimeAxis": Record("skhsmm._data._time_axis:TimeAxis", "kind step origin zone unit"),
}


def _subclasses(module: ModuleType, base: type) -> str:
    """List the subclasses of `base` that a module exports, separated by spaces."""
    classes = (getattr(module, name) for name in module.__all__)
    return " ".join(
        one.__name__ for one in classes if isinstance(one, type) and issubclass(one, base)
    )


_PUBLIC = {
    "skhsmm": "ApproxHSMM HarmonicApproxHSMM EMApproxHSMM DwellSelector Prior "
    "SqrtScaler CircadianFeatures WaveformFeatures HSMMSegmenter",
    "skhsmm.actigraphy": "RestActivityModel",
    "skhsmm.families": _subclasses(families, Family),
    "skhsmm.families._dwells": "EndlessDwell",
    "skhsmm.terms": _subclasses(terms, terms.Term),
    "skhsmm.metrics": "ForecastScorer RemainingTimeScorer",
    "sklearn.pipeline": "Pipeline",
    "sklearn.preprocessing": "StandardScaler MinMaxScaler MaxAbsScaler RobustScaler "
    "PowerTransformer QuantileTransformer FunctionTransformer",
    "sklearn.impute": "SimpleImputer",
    "sklearn.model_selection": "TimeSeriesSplit GroupKFold LeaveOneGroupOut KFold",
}
"""Classes that are saved under their own names, with their arguments and fitted attributes."""

_HOME = {name: module for module, names in _PUBLIC.items() for name in names.split()}


def public_class(name: str) -> type | None:
    """Look up the public class that is saved under this name, if there is one."""
    return getattr(import_module(_HOME[name]), name) if name in _HOME else None


def record_name(kind: type) -> str | None:
    """Look up the name that a private class is saved under, if it has one."""
    return _record_names().get(kind)


@cache
def _record_names() -> dict[Callable, str]:
    return {_imported(record.home): name for name, record in RECORDS.items()}


def _imported(home: str) -> Callable:
    module, _, name = home.partition(":")
    return getattr(import_module(module), name)
