"""Expectation-maximisation, with a quasi-Newton finish."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hsmm._blocks import Block
from .._hsmm._model import HSMM
from .._hsmm._padded import Padded
from .._hsmm._parameter import Params
from .._hsmm._space import Maps
from .._runtime._compile import compiled
from ..families import Emission
from ..inference._optimiser import Curvature, Maximum
from ..likelihood._chain import Array
from ..likelihood._sweep import chain_log_likelihood
from ._target import Target

_SLOW_GAIN = 2e-3  # per row and iteration; below it, quasi-Newton steps usually gain more
_FAST_RATE = 0.7  # EM goes on regardless while each gain is under this share of the last
_WIDE = 200  # coordinates, from which quasi-Newton steps learn too slowly to beat EM's
_LONGEST_STEP = 1.0  # of a coordinate that follows its gradient


class Expectation(NamedTuple):
    value: float
    gradient: np.ndarray
    states: np.ndarray  # (K, T) P(state | all rows)


def _expectation(
    hsmm: HSMM, all_closed: bool, theta: Array, arguments: tuple[Maps, Padded, Array]
) -> Array:
    """The fields of `Expectation` in one array, because each costs time to fetch."""
    maps, data, _ = arguments

    def likelihood(theta: Array, nudge: Array) -> Array:
        params = maps.constrain(theta)
        logs = hsmm.log_emissions(params, data)
        logs = nudge + (jax.lax.stop_gradient(logs) if all_closed else logs)
        chain = hsmm.chain(params, data)
        return chain_log_likelihood(logs, chain, data.layout, hsmm.backend) - maps.penalty(theta)

    nudge = jnp.zeros((hsmm.n_states, data.y.shape[1]))
    value, (gradient, states) = jax.value_and_grad(likelihood, (0, 1))(theta, nudge)
    return jnp.concatenate([value[None], gradient, states.ravel()])


class _Steps:
    """The E-step and the M-step of one target."""

    def __init__(self, target: Target, theta: np.ndarray, closed: list[Block[Emission]]) -> None:
        self.target, self.closed = target, closed
        self.names = [block.prefix + name for block in closed for name in block.shapes]
        static = target.hsmm, len(closed) == len(target.hsmm.emissions.blocks)
        self._program = compiled(_expectation, static, theta, target.density.arguments)

    def expect(self, theta: np.ndarray) -> Expectation:
        flat = np.asarray(self._program(theta, self.target.density.arguments))
        value = float(flat[0]) if np.isfinite(flat).all() else -np.inf
        states = flat[1 + len(theta) :].reshape(self.target.hsmm.n_states, -1)
        return Expectation(value, flat[1 : 1 + len(theta)], states[:, : len(self.target.rows)])

    def maximise(self, theta: np.ndarray, states: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The point `moved`, with the closed forms at `theta` in place of what they cover."""
        space = self.target.space
        old, new = space.constrain(theta, self.names), space.constrain(moved, self.names)
        for block in self.closed:
            before = block.own(old)
            after = _closed_form(self.target, block, before, states) or before
            # A state that holds no rows keeps its parameters.
            sound = [
                np.isfinite(values).reshape(len(values), -1).all(1) for values in after.values()
            ]
            held = np.all(sound, axis=0)
            block.update(new, {n: np.where(held, after[n].T, before[n].T).T for n in before})
        return np.clip(space.unconstrain(new, rest=moved), *self.target.box or (None, None))


def _closed_form(
    target: Target, block: Block[Emission], own: Params, states: np.ndarray
) -> Params | None:
    tied = [name for name in block.shapes if block.prefix + name in target.spec.tied]
    with np.errstate(invalid="ignore", divide="ignore"):
        return block.family.maximise(target.rows.y.T[block.members], states, own, tied)


def closed_blocks(target: Target) -> list[Block[Emission]]:
    """The emission families whose M-step has a closed form in this model."""
    spec, blank = target.spec, target.space.constrain(target.space.centre)
    if spec.bayesian or spec.walls or spec.hsmm.emissions.has_regressors:
        return []
    even, closed = np.ones((spec.hsmm.n_states, len(target.rows))), []
    for block in spec.hsmm.emissions.blocks:
        if not any(block.prefix + name in spec.fixed for name in block.shapes):
            found = _closed_form(target, block, block.own(blank), even)
            closed += [block] if found is not None and found.keys() == block.shapes.keys() else []
    return closed


def maximise_by_em(
    closed: list[Block[Emission]],
    target: Target,
    theta: np.ndarray,
    curvature: Curvature,
    *,
    max_iter: int,
    tol: float,
) -> Maximum:
    """Iterate EM while it is quick, then finish on the likelihood itself.

    Parameters without a closed form take one scaled step up their gradient, which the E-step gives
    for nothing. That step is halved whenever it overshoots, so the likelihood never falls.
    """
    steps = _Steps(target, theta, closed)
    now = steps.expect(theta)
    history, scales = [now.value], curvature.scales
    wide = target.space.size > _WIDE
    slow, last_gain = _SLOW_GAIN * (1 if wide else len(target.rows)), np.inf
    while np.isfinite(now.value) and len(history) <= max_iter:
        moved = theta + np.clip(scales * now.gradient, -_LONGEST_STEP, _LONGEST_STEP)
        proposal = steps.maximise(theta, now.states, moved)
        after = steps.expect(proposal)
        if not after.value > now.value:
            scales = scales / 2
            proposal = steps.maximise(theta, now.states, theta)
            after = steps.expect(proposal)
        if not (gain := after.value - now.value) > 0:
            break
        theta, now = proposal, after
        history.append(now.value)
        if wide and max(gain, curvature.scales @ now.gradient**2 / 2) < tol:
            return Maximum(theta, history, "converged", curvature)
        if gain < tol or _FAST_RATE * last_gain < gain < slow:
            break
        last_gain = gain
    left = max_iter + 1 - len(history)
    if left <= 0:
        return Maximum(theta, history, "out of iterations", curvature)
    return target.maximise(theta, curvature, max_iter=left, tol=tol).after(history)
