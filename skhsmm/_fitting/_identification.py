"""The parameters that the data cannot identify, so that maximum likelihood has no value for them.

A coefficient may act on no row that matters, a state may have no observed value, and its visits
may never end, or last far longer than any sequence. All this shows in the expected counts of one
pass over the rows. Estimates can also run away, as they do when a term separates the outcomes.
"""

from typing import NamedTuple

import numpy as np

from .._hsmm._parameter import Parameter, Params
from .._hsmm._predictor import UNPENALISED, Predictor
from ..inference._optimiser import at_bound, covariance_at
from ._target import Expectation, Target

WIDEST = 20.0
"""The standard deviation that is given to a flat direction, in free coordinates."""

RUNS_AWAY = "some estimates run away"
"""The reason that a fit gives for not converging, when its likelihood has no finite maximum."""

_NO_ROWS = 0.01  # An expected number of rows, or of ends of visits, below this counts as none.
_FAR_BEYOND = 10  # A mean dwell of so many times the longest sequence is only extrapolated.
_INVOLVED = 1e-3  # the least share of a coefficient in a direction that the data cannot see

# A coefficient's free coordinate is 3 when its term moves a logit by 9 over its range.
_HUGE = 3.0
_VAGUE = 2.0  # A standard deviation above this, on that scale, hardly limits a coefficient.
_FIRM = 3.0  # So many standard errors from 0 show that even a huge coefficient is determined.
_PRESSING = 1e-3  # the slope at a bound which shows that the likelihood rises beyond it
_IN_STEP = 0.5  # A coefficient that grows by this share as an intercept doubles is held back by it.


class Unidentified(NamedTuple):
    """Masks of entries by parameter, and how many free numbers the data leave open among them.

    The count can be less than the entries. When a factor's first level rules no move, for example,
    the intercept and every coefficient are open, but only their common shift is unknown.
    """

    masks: Params
    n_open: int


def count_unidentified(target: Target, theta: np.ndarray) -> tuple[int, bool]:
    """Count the free numbers that the data leave open at a maximum, and say if any run away."""
    if not len(theta):
        return 0, False
    params, n_running = target.space.constrain(theta), runaways(target, theta).n_open
    idle = idle_parameters(target, params, target.expected_counts(params))
    return idle.n_open + n_running, n_running > 0


def idle_parameters(target: Target, params: Params, expected: Expectation) -> Unidentified:
    """Find the parameters that have next to no effect on the likelihood of the rows."""
    if not target.has_all_rows:  # What the latest rows leave open, earlier ones may have settled.
        return Unidentified({}, 0)
    parameters = target.space.parameters
    masks = {name: np.zeros(one.shape, bool) for name, one in parameters.items()}
    _mark_idle_states(target, params, expected, masks)
    n_open = 0
    for name in [name for name, mask in masks.items() if mask.any()]:
        # A tied entry is idle only if it is so in every state.
        slots = parameters[name].finest_slots()
        idle = [slot for slot in slots if masks[name].flat[slot.places].all()]
        masks[name][:] = False
        for slot in idle:
            masks[name].flat[slot.places] = True
            n_open += slot.law.centre.size
    n_open += _mark_unseen_correlations(target, masks)
    for predictor in target.hsmm.predictors:
        n_open += _mark_idle_coefficients(target, predictor, expected.states, masks)
    return Unidentified({name: mask for name, mask in masks.items() if mask.any()}, n_open)


def _mark_idle_states(
    target: Target, params: Params, expected: Expectation, masks: dict[str, np.ndarray]
) -> None:
    """Mark the emissions of states without values, and the laws of visits whose ends are unseen.

    A state that holds no rows at all is left alone. It is one state too many, and a comparison of
    models must still charge for its parameters.
    """
    hsmm, rows = target.hsmm, target.rows
    is_used = expected.states.sum(axis=1) >= 1
    lacks_values = (expected.states @ ~np.isnan(rows.y) < _NO_ROWS) & is_used[:, None]
    never_ends = (expected.exits < _NO_ROWS) & is_used
    # How often visits end shows any mean if their ages are steady, or if the hazard is constant.
    extrapolated = np.array([family.exact_threshold is None for family in hsmm.dwells.families])
    extrapolated &= is_used & (not hsmm.start.has_long_run_ages)
    if extrapolated.any():
        extrapolated &= target.mean_dwells(params, expected) > _FAR_BEYOND * rows.lengths.max()
    for block in hsmm.emissions.blocks:
        for name in block.shapes:
            masks[block.prefix + name][lacks_values] = True
    for name in [*hsmm.dwells.family_params(params), "transitions"]:
        masks[name][never_ends | (extrapolated & (name == "dwell_mean"))] = True


def _mark_unseen_correlations(target: Target, masks: dict[str, np.ndarray]) -> int:
    """Mark the correlations of columns that no row holds together, and return their number."""
    n_open = 0
    for block in target.hsmm.emissions.blocks:
        if block.shapes.get("correlation") == (len(block.members),):
            name, seen = block.prefix + "correlation", ~np.isnan(target.rows.y[:, block.members])
            entries = (slice(None), *block.index("correlation"))
            is_free = target.space.parameters[name].copies[entries] > 0
            unseen = (seen.T.astype(float) @ seen == 0) & is_free & ~masks[name][entries]
            masks[name][entries] |= unseen
            n_open += np.triu(unseen[:1] if name in target.spec.tied else unseen).sum()
    return int(n_open)


def _mark_idle_coefficients(
    target: Target, predictor: Predictor, states: np.ndarray, masks: dict[str, np.ndarray]
) -> int:
    """Mark the coefficients whose regressors are constant or collinear on the rows that matter.

    Return the number of directions that are open. Penalised coefficients are never open.
    """
    rows, parameters = target.rows, target.space.parameters
    coefficients = parameters[predictor.name]
    intercept = parameters.get("dwell_mean" if predictor.target == "hazard" else predictor.target)
    free = (coefficients.copies > 0) & (np.array(predictor.smooths) == UNPENALISED)
    is_tied, n_open = predictor.name in target.spec.tied, 0
    weights, cells = _weights(target, predictor, states), np.argwhere(free.any(axis=-1))
    # The first state stands for all if they are tied. Else each counts, if it holds any rows.
    cells = cells[cells[:, 0] == cells[:1, 0] if is_tied else states.sum(axis=1)[cells[:, 0]] >= 1]
    for cell in cells.tolist():
        state, used, x = cell[0], free[tuple(cell)], rows.x[predictor.name]
        x = _in_typical_steps((x[:, cell[1]] if predictor.of_each_column else x)[:, used])
        of_states = weights if is_tied else weights[[state]]
        if predictor.acts_on:
            of_states = of_states * ~np.isnan(rows.y[:, cell[1]])
        has_intercept = intercept is None or bool(intercept.copies[state].any())
        if intercept is not None and intercept.name in target.spec.tied:
            # Unless the coefficients are tied as well, the other states settle this intercept.
            of_states, has_intercept = of_states.sum(axis=0, keepdims=True), is_tied
        directions, moves_intercept = _unseen_directions(x, of_states, has_intercept)
        n_open += len(directions)
        place = (slice(None) if is_tied else state, *cell[1:])
        masks[predictor.name][(*place, used)] |= (directions**2).sum(axis=0) > _INVOLVED
        if moves_intercept and intercept is not None:
            _mark_intercept(intercept, place, masks)
    return n_open


def _weights(target: Target, predictor: Predictor, states: np.ndarray) -> np.ndarray:
    """Return how much each of the (K, T) rows says about each state's coefficients."""
    starts = target.rows.starts
    if predictor.acts_on:
        return states
    if predictor.target == "initial":
        return np.broadcast_to(starts.astype(float), states.shape)
    moving = states * ~np.append(starts[1:], True)
    if predictor.target == "transitions":
        return moving * (1 - np.roll(states, -1, axis=1))
    return moving


def _in_typical_steps(x: np.ndarray) -> np.ndarray:
    """Divide each column by its typical distance from its median, which no outlier can set."""
    x = np.nan_to_num(x)
    sample = x[:: 1 + len(x) // 2048]
    distances = np.abs(sample - np.median(sample, axis=0))
    return x / [np.median(one[one > 0]) if one.any() else 1.0 for one in distances.T]


def _unseen_directions(
    x: np.ndarray, weights: np.ndarray, has_intercept: bool
) -> tuple[np.ndarray, bool]:
    """Find the combinations of coefficients that change nothing, and whether intercepts go along.

    Each row of `weights` has an intercept of its own, which takes up a constant in its rows.
    """
    means = weights @ x / np.maximum(weights.sum(axis=1, keepdims=True), _NO_ROWS) * has_intercept
    squares = sum((x - mean).T * w @ (x - mean) for mean, w in zip(means, weights, strict=True))
    sizes, axes = np.linalg.eigh(squares)
    directions = axes.T[sizes < _NO_ROWS]
    return directions, bool(((means @ directions.T) ** 2 > _INVOLVED).any())


def _mark_intercept(intercept: Parameter, place: tuple, masks: dict[str, np.ndarray]) -> None:
    """Mark its free entries at the state, and the column or destination, of some coefficients."""
    place = place[: len(intercept.shape)]
    masks[intercept.name][place] |= intercept.copies[place] > 0


def runaways(
    target: Target, theta: np.ndarray, covariance: np.ndarray | None = None
) -> Unidentified:
    """Find the coefficients that are huge and yet hardly limited, and the means that go along."""
    space, nothing = target.space, Unidentified({}, 0)
    sizes, coefficients = np.abs(theta - space.centre), space.of_kind("coefficient")
    if not (sizes[coefficients] > _HUGE).any():
        return nothing
    if covariance is None:
        covariance = covariance_at(target.density, theta, widest=WIDEST)
    sds = np.sqrt(np.diag(covariance))
    vague = sds > np.clip(sizes / _FIRM, _VAGUE, WIDEST / 2)
    # An intercept that the optimiser's bounds hold back holds its coefficients back as well.
    pressed = at_bound(theta, target.box) & (np.abs(target.density(theta)[1]) > _PRESSING)
    following = np.abs(covariance[pressed]) * (sizes / sds**2)[pressed, None]
    held_back = (following > _IN_STEP * sizes).any(axis=0)
    running = (sizes > _HUGE) & (vague | held_back)
    if not running[coefficients].any():
        return nothing
    shares = space.coordinates(one for one in space.parameters.values() if one.holds_probabilities)
    running &= space.of_kind("coefficient", "location") & ~shares
    here, there = space.constrain(theta), space.constrain(theta + running)
    moved = {name: np.asarray((there[name] != here[name]) & ~np.isnan(here[name])) for name in here}
    variances = np.linalg.eigvalsh(covariance[np.ix_(running, running)])
    n_open = max(int(np.sum(variances > _VAGUE**2)), 1)
    return Unidentified({name: mask for name, mask in moved.items() if mask.any()}, n_open)
