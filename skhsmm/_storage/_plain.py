"""Turning objects into JSON values and plain arrays, and back, under the names in `_schema`."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from datetime import date, timedelta
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import MetadataRequest

from ..families._base import Family
from ..terms import Term
from . import _version_1, _version_2, _version_3
from ._schema import RECORDS, VERSION, Stateful, public_class, record_name

# A range is stored as three numbers, so without a limit a tiny file could ask for a huge list.
_LONGEST_RANGE = 100_000

_EARLIER = {
    1: _version_3.RECORDS | _version_1.RECORDS,
    2: _version_3.RECORDS | _version_2.RECORDS,
    3: _version_3.RECORDS,
}
"""For each earlier format version, the builders of the objects that it saved in another form."""

_UFUNCS = {
    function.__name__: function
    for function in (np.log, np.log1p, np.exp, np.expm1, np.sqrt, np.square)
}
_REQUESTED = ("fit", "transform", "predict", "predict_proba", "score", "split")


def _check_version(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"it was saved by a newer skhsmm, in format version {version}, and this one reads up "
            f"to version {VERSION}. Upgrade skhsmm"
        )


def _state_of(value: Any) -> dict[str, Any]:
    if isinstance(value, Stateful):
        return value._state()
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return vars(value)


class Encoder:
    """A function from an object to a tree of JSON values, whose arrays it collects in `parts`.

    With `foreign`, which pickles use, objects that the format does not know go to `parts` as well.
    Otherwise they are an error.
    """

    def __init__(self, *, foreign: bool) -> None:
        self.foreign = foreign
        self.parts: list[Any] = []

    def _part(self, value: Any) -> int:
        """Set a value aside, and return the number by which the tree refers to it."""
        self.parts.append(value)
        return len(self.parts) - 1

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in (list, tuple):
            return [kind.__name__, *map(self, value)]
        if kind in (dict, Bunch):
            return [kind.__name__, *([self(key), self(item)] for key, item in value.items())]
        if kind is range:
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, np.ndarray) and value.dtype == object:
            return ["objects", self(value.shape), self(value.ravel().tolist())]
        if isinstance(value, np.ndarray | np.generic):
            return [
                "array" if isinstance(value, np.ndarray) else "scalar",
                self._part(np.asarray(value)),
            ]
        if kind is pd.DataFrame:
            columns = {name: column.to_numpy() for name, column in value.items()}
            return ["table", self(columns), self(value.index.tolist()), value.index.name]
        if isinstance(value, pd.Series | pd.Index):
            return self(value.to_numpy())
        if isinstance(value, timedelta):
            return ["duration", self(pd.Timedelta(value).to_numpy())]
        if kind in (pd.Timestamp, date):
            return [kind.__name__, value.isoformat()]
        if kind is pd.Period:
            return ["Period", value.ordinal, value.freqstr]
        if kind is pd.Interval:
            return ["Interval", self(value.left), self(value.right), value.closed]
        if isinstance(value, pd.offsets.Tick | pd.offsets.Day):
            return ["offset", value.freqstr]
        if kind is UUID:
            return ["UUID", str(value)]
        return self._object(value)

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if (name := record_name(kind)) is not None:
            return ["object", name, self(RECORDS[name].state_of(value))]
        ours = kind.__module__.startswith("skhsmm.")
        if public_class(kind.__name__) is kind and (ours or not self.foreign):
            return ["object", kind.__name__, self(_state_of(value))]
        if self.foreign:
            return ["foreign", self._part(value)]
        if isinstance(value, Family | Term):
            return ["object", kind.__name__, self(vars(value))]
        if kind is np.random.RandomState:
            return ["RandomState", self(value.get_state())]
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            return ["Generator", self(value.bit_generator.state)]
        if kind is MetadataRequest:
            return ["requests", self({name: getattr(value, name).requests for name in _REQUESTED})]
        if kind is np.ufunc and value in _UFUNCS.values():
            return ["ufunc", value.__name__]
        if isinstance(value, np.dtype) and not value.names:
            return ["dtype", value.str]
        raise TypeError(
            f"save cannot hold a {kind.__module__}.{kind.__name__}, because loading runs no code. "
            "Use pickle or joblib.dump for a model that contains one."
        )


class Decoder:
    """A function from a tree that `Encoder` made, in any format version, back to the object.

    It builds only the classes in the schema, and those of the user's own in `families`.
    """

    def __init__(self, version: Any, parts: Any, families: Iterable[type] = ()) -> None:
        _check_version(version)
        self.version = version
        self.parts = parts
        self.families = {family.__name__: family for family in families}

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        match node:
            case ["list" | "tuple" as kind, *items]:
                return (list if kind == "list" else tuple)(map(self, items))
            case ["dict" | "Bunch" as kind, *pairs]:
                mapping = {self(key): self(item) for key, item in pairs}
                return mapping if kind == "dict" else Bunch(**mapping)
            case ["range", start, stop, step]:
                if len(range(start, stop, step)[: _LONGEST_RANGE + 1]) > _LONGEST_RANGE:
                    raise ValueError(f"it holds a range beyond the limit of {_LONGEST_RANGE:,}")
                return range(start, stop, step)
            case ["objects", shape, ["list", *_] as items]:
                return np.fromiter(self(items), object).reshape(self(shape))
            case ["array" | "foreign", place]:
                return self.parts[place]
            case ["scalar", place]:
                return self.parts[place][()]
            case ["table", columns, index, name]:
                return pd.DataFrame(self(columns), index=pd.Index(self(index), name=name))
            case ["duration", length]:
                return pd.Timedelta(self(length))
            case ["Timestamp", text]:
                return pd.Timestamp(text)
            case ["date", text]:
                return date.fromisoformat(text)
            case ["Period", ordinal, frequency]:
                return pd.Period(ordinal=ordinal, freq=frequency)
            case ["Interval", left, right, closed]:
                return pd.Interval(self(left), self(right), closed)
            case ["offset", text]:
                return pd.tseries.frequencies.to_offset(text)
            case ["UUID", text]:
                return UUID(text)
            case ["object", name, state]:
                return self._object(name, self(state))
            case ["RandomState", state]:
                (legacy := np.random.RandomState()).set_state(self(state))
                return legacy
            case ["Generator", state]:
                (generator := np.random.default_rng()).bit_generator.state = self(state)
                return generator
            case ["requests", methods]:
                return _requests(self(methods))
            case ["ufunc", name]:
                return _UFUNCS[name]
            case ["dtype", text]:
                return np.dtype(text)
        raise ValueError(f"it holds an entry of unknown kind {str(node)[:40]}")

    def _object(self, name: str, state: dict) -> Any:
        earlier = _EARLIER.get(self.version, {})
        if name in earlier:
            return earlier[name](**state)
        if name in RECORDS and name not in self.families:
            return RECORDS[name].built(state)
        kind = self.families.get(name) or public_class(name)
        if kind is None:
            raise ValueError(
                f"it holds a {name}, which skhsmm does not know. If that is a class of your own, "
                f"pass families=[{name}] or terms=[{name}]"
            )
        if is_dataclass(kind) and name not in self.families:
            return kind(**state)
        result: Any = object.__new__(kind)
        if isinstance(result, Stateful):
            self.restore(result, state)
        else:
            vars(result).update(state)
        return result

    def restore(self, estimator: Stateful, state: dict[str, Any]) -> None:
        """Give a blank estimator its stored state, brought up to today's format."""
        if self.version == 1:
            state = _version_1.estimator_state(type(estimator), state)
        if self.version <= 3:
            state = _version_3.estimator_state(type(estimator), state)
        estimator._restore(state)


def _requests(methods: dict[str, dict]) -> MetadataRequest:
    """Rebuild scikit-learn's record of the metadata that each method asks for."""
    request = MetadataRequest(owner="a loaded model")
    for method in _REQUESTED:
        getattr(request, method).requests.update(methods[method])
    return request
