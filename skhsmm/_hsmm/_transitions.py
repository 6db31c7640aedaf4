"""The transitions: which state comes next when a visit ends."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from .._runtime._arrays import Array
from ..families.laws import Dirichlet, namespace
from ._beliefs import Beliefs
from ._parameter import Parameter, Params
from ._predictor import Predictor, Regressors


@dataclass(frozen=True)
class Transitions:
    """The states that may follow each state, and any terms on the choice between them.

    A state with no destination is absorbing, and has a 1 on the diagonal of the matrix.
    """

    destinations: tuple[tuple[int, ...], ...]
    choice: Predictor | None = None

    @classmethod
    def allowing(cls, allowed: np.ndarray, choice: Predictor | None = None) -> "Transitions":
        """Build them from a boolean matrix of allowed moves, whose diagonal is ignored."""
        others = allowed & ~np.eye(len(allowed), dtype=bool)
        return cls(tuple(tuple(np.flatnonzero(row).tolist()) for row in others), choice)

    @property
    def allowed(self) -> np.ndarray:
        """A (K, K) mask of the moves that are allowed."""
        states = range(len(self.destinations))
        return np.array([[k in targets for k in states] for targets in self.destinations])

    @property
    def irreducible(self) -> bool:
        """Whether every state can be reached from every other."""
        return bool(reachable(self.allowed).all())

    @property
    def interchangeable(self) -> np.ndarray:
        """Whether states j and k may lead to the same others, as a (K, K) matrix."""
        reach = self.allowed | np.eye(len(self.destinations), dtype=bool)
        return (reach[:, None] == reach).all(axis=2)

    def parameters(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the matrix as a parameter. A row is free if it has several destinations."""
        concentrations = beliefs.prior.transitions
        slots = [
            (Dirichlet(concentrations[j, list(targets)]), (j, list(targets)))
            for j, targets in enumerate(self.destinations)
            if len(targets) > 1
        ]
        allowed = self.allowed
        constants = allowed + np.diag(~allowed.any(axis=1)).astype(float)
        parameter = Parameter.of("transitions", ("state", "next_state"), "shape", constants, slots)
        return [replace(parameter, shown=allowed)]

    def coefficients(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the terms' coefficients, which are 0 for each state's first destination."""
        if self.choice is None:
            return []
        later = self.allowed & (self.allowed.cumsum(axis=1) > 1)
        free = later[..., None].repeat(self.choice.width, axis=-1)
        scale, units = beliefs.prior.switching_scale, beliefs.units_of(self.choice)
        return self.choice.parameters(["state", "next_state"], free, scale, units)

    def guess(self, visits: np.ndarray) -> Params:
        """Count the moves in a sequence of visits, plus one so that none is ruled out."""
        switches = np.ones(self.allowed.shape)
        np.add.at(switches, (visits[:-1], visits[1:]), 1)
        return self.with_matrix(switches)

    def with_matrix(self, matrix: np.ndarray) -> Params:
        """Return the parameters that give this matrix of transitions."""
        return {"transitions": matrix}

    def matrix(self, params: Params) -> Array:
        """Return the matrix of transitions where every term is 0."""
        return params["transitions"]

    def log_matrices(self, params: Params, x: Regressors) -> Array:
        """Return each row's log matrix, as (..., T, K, K). Without any terms, T is 1."""
        matrix = self.matrix(params)
        xp = namespace(matrix)
        logs = log_probabilities(matrix)[..., None, :, :]
        if self.choice is None:
            return logs
        logs = logs + xp.moveaxis(self.choice.shifts(params, x), -1, -3)
        if xp is np:
            return logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)
        return jax.nn.log_softmax(logs)

    def rebased(self, params: Params) -> Params:
        """Bring each first destination's coefficients back to 0, after a relabelling."""
        if "transition_coef" not in params:
            return params
        allowed, coefficients = self.allowed, params["transition_coef"]
        first = coefficients[..., np.arange(len(allowed)), allowed.argmax(axis=1), :]
        rebased = np.where(allowed[..., None], coefficients - first[..., None, :], 0.0)
        return params | {"transition_coef": rebased}

    @property
    def favours_a_destination(self) -> bool:
        """Whether the coefficients' prior depends on which destination comes first."""
        return self.choice is not None and max(map(len, self.destinations)) > 2


def log_probabilities(probabilities: Array) -> Array:
    """Take logs, so that a probability of 0 gives -inf but no NaN in the gradient."""
    xp, possible = namespace(probabilities), probabilities > 0
    return xp.where(possible, xp.log(xp.where(possible, probabilities, 1.0)), -np.inf)


def reachable(moves: Array) -> np.ndarray:
    """Return a (K, K) mask of whether state j leads to state k in zero or more of the moves."""
    reach = np.asarray(moves) | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    return reach
