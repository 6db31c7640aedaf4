"""From parameters to the hazards, transitions and log emissions that the likelihood takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._rows import Padded
from .families import Dwell, Emission
from .families._survival import NEVER
from .families.laws import namespace
from .likelihood._chain import Array, Chain
from .likelihood._start import log_start

Params = dict[str, Array]
"""Parameters by name, with the state on the first axis (after any axes of draws).

``dwell/0/mean`` belongs to the states of the first dwell family, and ``emission/0/sd`` to the
columns of the first emission family. ``destinations`` is the transition matrix without its
diagonal. ``emission_coef``, ``hazard_coef`` and ``transition_coef`` come with their covariates.
"""

F = TypeVar("F", bound=Hashable)


def blocks(families: Sequence[F], kind: str) -> list[tuple[str, F, np.ndarray]]:
    """Each distinct family, with the prefix of its parameters and the places where it is used."""
    return [
        (f"{kind}/{i}/", family, np.flatnonzero([family == other for other in families]))
        for i, family in enumerate(dict.fromkeys(families))
    ]


def under(params: Params, prefix: str) -> Params:
    """The parameters whose names start with `prefix`, without it."""
    return {name[len(prefix) :]: value for name, value in params.items() if name.startswith(prefix)}


def with_diagonal(off_diagonal: Array, fill: float = 0.0) -> Array:
    """(..., K, K - 1) to (..., K, K). A single state can only be followed by itself."""
    n = off_diagonal.shape[-2]
    if n == 1:
        return off_diagonal
    xp, columns = namespace(off_diagonal), np.arange(n)
    places = np.minimum(columns - (columns > columns[:, None]), n - 2)
    return xp.where(np.eye(n, dtype=bool), fill, off_diagonal[..., columns[:, None], places])


def without_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The inverse of `with_diagonal`, for one matrix."""
    n = len(matrix)
    return matrix[~np.eye(n, dtype=bool)].reshape(n, n - 1, *matrix.shape[2:]) if n > 1 else matrix


def dwell_tables(dwells: tuple[Dwell, ...], length: int, params: Params) -> tuple[Array, Array]:
    """`Dwell.table` for every state, of shapes (K, length) and (K, length + 1)."""
    tables, order = [], list[int]()
    for prefix, family, states in blocks(dwells, "dwell"):
        table = jax.vmap(partial(family.table, length), axis_size=len(states))
        tables.append(table(**under(params, prefix)))
        order.extend(states)
    if len(tables) == 1:
        return tables[0]
    log_pmf, log_survival = (jnp.concatenate(parts) for parts in zip(*tables, strict=True))
    return log_pmf[np.argsort(order)], log_survival[np.argsort(order)]


def hazard_logits(log_pmf: Array, log_survival: Array) -> Array:
    """The odds of leaving are P(D = d) / P(D > d). With no mass left, leaving is certain."""
    later = log_survival[..., 1:]
    return namespace(log_pmf).where(later <= NEVER, -NEVER, log_pmf - later)


@dataclass(frozen=True)
class Model:
    """The structure of an HSMM: all that a compiled program depends on, besides shapes."""

    dwells: tuple[Dwell, ...]  # one a state
    emissions: tuple[Emission, ...]  # one a column
    initial: str
    backend: str

    @property
    def n_states(self) -> int:
        return len(self.dwells)

    def log_emissions(self, params: Params, data: Padded) -> Array:
        """The (K, T) log densities, with -inf for states that are known not to hold."""
        total = 0.0
        for prefix, family, columns in blocks(self.emissions, "emission"):
            which = slice(None) if len(columns) == len(self.emissions) else columns
            own = under(params, prefix)
            if "emission_coef" in params:
                shifts = params["emission_coef"][:, which] @ data.emission_x
                own = jax.vmap(jax.vmap(family.shifted))(own, shifts)
            density = partial(family.joint_log_density, data.y[which], data.observed[which])
            total += jax.vmap(density)(own)
        return jnp.where(data.ruled_out, -jnp.inf, total) if data.ruled_out.size else total

    def chain(self, params: Params, data: Padded) -> Chain:
        """The hidden process. Its start is that of the chain with all covariates at 0."""
        log_pmf, log_survival = dwell_tables(self.dwells, len(data.ages), params)
        logits, matrix = hazard_logits(log_pmf, log_survival), with_diagonal(params["destinations"])
        start = log_start(
            self.initial, logits, log_survival[:, :-1], matrix, data.layout.thresholds
        )
        shifts = jnp.zeros((self.n_states, 0))
        if "hazard_coef" in params:
            shifts = params["hazard_coef"] @ data.hazard_x
        log_transitions = log_destinations(params, data.transition_x.T)
        return Chain(logits, shifts, with_diagonal(log_transitions, -np.inf), start)

    def log_order(self, params: Params, soft: Array = False) -> Array:
        """What keeps the states in order where their means are not parameters: 0 or -inf.

        NUTS diverges at a wall, so a prior has a `soft` one: a steep logistic in each gap.
        """
        if "emission/0/mean" in params:
            return 0.0
        gaps = jnp.diff(self.emissions[0].expectation(under(params, "emission/0/"))[:, 0])
        wall = jnp.where((gaps >= 0).all(), 0.0, -jnp.inf)
        return jnp.where(soft, jax.nn.log_sigmoid(gaps / 0.02).sum(), wall)


def log_destinations(params: Params, covariates: Array) -> Array:
    """Log probabilities of shape (rows or 1, K, K - 1); the first destination is the reference."""
    xp = namespace(params["destinations"])
    logs = xp.log(params["destinations"])[None]
    if "transition_coef" not in params:
        return logs
    effects = xp.einsum("jkp,tp->tjk", params["transition_coef"], covariates)
    logs = logs + xp.pad(effects, ((0, 0), (0, 0), (1, 0)))
    return (
        jax.nn.log_softmax(logs) if xp is jnp else logs - np.logaddexp.reduce(logs, -1)[..., None]
    )
