"""What is stored of an estimator."""

from inspect import Parameter, signature
from typing import Any, ClassVar


class Stateful:
    """An estimator is stored as its arguments and the fitted attributes that its class names.

    Anything that scikit-learn or the user has attached to it goes along.
    """

    _saved: ClassVar[tuple[str, ...]]
    _optional: ClassVar[tuple[str, ...]] = ()  # those of them that a fit may lack
    _derived: tuple[str, ...] = ()  # attributes that `_restored` makes again

    def _state(self) -> dict[str, Any]:
        rest = {name: value for name, value in vars(self).items() if name not in self._derived}
        arguments = {
            name: rest.pop(name) for name in signature(type(self)).parameters if name in rest
        }
        fitted = {name: rest.pop(name) for name in self._saved if name in rest}
        return {"arguments": arguments, "fitted": fitted, "attached": rest}

    def _restore(self, state: dict[str, Any]) -> None:
        """Arguments that were added since the state was stored get their defaults."""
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
        """Derive what is not stored."""
