"""Estimate dwell laws, transitions and a start law from a series whose states are known.

Each estimate is mixed with a small share of a vague law, so that a length or a move that the labels
never show stays possible. Visits that come from the vague law are called stray.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from scipy.optimize import minimize

from .._hsmm._draws import Draws
from .._hsmm._dwell_laws import DwellLaw
from .._hsmm._dwells import Dwells
from .._hsmm._emissions import Emissions
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, bucket
from .._hsmm._start import Start
from .._hsmm._transitions import Transitions
from .._limits import MAX_THRESHOLD
from .._runtime._arrays import Array
from .._runtime._compile import run
from ..families import Dwell, DwellBelief
from ..families._dwells import EndlessDwell
from ..families._shortest import split_shortest, with_shortest
from ..families._survival import NEVER
from ..families.laws import Law, Normal
from ..likelihood._native import resolve_backend


@dataclass(frozen=True)
class Scores(Emissions):
    """Emissions for rows that already hold each state's log score, as decoders need it.

    There are no `families`, and so no parameters and no laws of values to forecast from.
    """

    def log_densities(self, params: Params, data: Padded) -> Array:
        return jnp.where(data.observed, data.y, 0.0)

    def masks(self, observed: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return observed


class TabulatedDwell(Dwell):
    """A dwell law given by the logit of its hazard at each age, constant beyond the last age.

    Every fitted family is turned into such a table, so all classifiers share compiled programs.
    """

    def __init__(self, width: int) -> None:
        self.width = width

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "logits": Normal(np.zeros(self.width), 1.0)}

    def log_pmf(self, dwell: Array, **params: Array) -> Array:
        steps = np.asarray(dwell, int)
        return self.table(steps.max(), **params)[0][steps - 1]

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        logits = params["logits"][:length]
        logits = jnp.append(logits, jnp.full(length - len(logits), logits[-1]))
        log_survival = jnp.append(0.0, jnp.cumsum(log_sigmoid(-logits)))
        return log_survival[:-1] + log_sigmoid(logits), log_survival


UNKNOWN = -1
"""The label of a step that has none."""

_LEAST_STRAY = 0.01  # The vague law keeps this share of dwells and starts, however many are seen.
_LEAST_STRAY_MOVES = 0.001  # It keeps this share of the moves.
_SHORTEST_STRAY = 1.5  # The mean of stray visits is at least this, so they can outlast one step.
_STEEP, _SETTLED = 2.5, 1.1  # `_threshold` compares a law's rate of ending with these multiples.
_REACH = 12.0  # An unconstrained parameter stays within this distance of its prior's centre.


class LabelledVisits(NamedTuple):
    """The unbroken stretches of one label in a series, with an entry for each in every field."""

    states: np.ndarray
    lengths: np.ndarray
    began: np.ndarray  # whether the move into it was seen
    following: np.ndarray  # the next visit's state, or UNKNOWN if the move was not seen

    @classmethod
    def of(cls, labels: np.ndarray, starts: np.ndarray) -> "LabelledVisits":
        """Find the visits in `labels`, where `starts` marks the first step of each sequence."""
        first = np.flatnonzero(starts | np.append(True, labels[1:] != labels[:-1]))
        states = labels[first]
        began = ~starts[first] & (np.roll(states, 1) != UNKNOWN)
        following = np.where(np.roll(starts[first], -1), UNKNOWN, np.roll(states, -1))
        stretches = cls(states, np.diff(first, append=len(labels)), began, following)
        return stretches.only(states != UNKNOWN)

    def only(self, which: np.ndarray) -> "LabelledVisits":
        return LabelledVisits(*(field[which] for field in self))

    @property
    def ended(self) -> np.ndarray:
        """Whether each visit was seen to end, and so is not right-censored."""
        return self.following != UNKNOWN


def labelled_visits(labels: np.ndarray, starts: np.ndarray) -> LabelledVisits:
    """Find the visits, bridging gaps in the labels that are too short to hide a usual visit."""
    across_all = LabelledVisits.of(_bridged(labels, starts, np.inf), starts)
    visits = LabelledVisits.of(_bridged(labels, starts, np.median(across_all.lengths) / 2), starts)
    return visits if visits.ended.any() else across_all


def _bridged(labels: np.ndarray, starts: np.ndarray, longest: float) -> np.ndarray:
    """Fill each gap of up to `longest` steps inside a sequence with the nearer known label."""
    known, steps = np.flatnonzero(labels != UNKNOWN), np.arange(len(labels))
    before = known[np.maximum(np.searchsorted(known, steps, "right") - 1, 0)]
    after = known[np.minimum(np.searchsorted(known, steps), len(known) - 1)]
    sequences = np.cumsum(starts)
    inside = (before < after) & (sequences[before] == sequences[after])
    nearer = np.where(steps - before <= after - steps, before, after)
    return np.where(inside & (after - before - 1 <= longest), labels[nearer], labels)


def fit_chain(
    labels: np.ndarray,
    starts: np.ndarray,
    allowed: np.ndarray,
    candidates: Sequence[Sequence[Dwell]],
    shortest: np.ndarray,
) -> tuple[Draws, list[Dwell]]:
    """Fit an HSMM of `Scores` to the labels, and say which dwell family each state took."""
    visits, n_states = labelled_visits(labels, starts), len(allowed)
    usual = visits.lengths.sum() / (visits.ended.sum() + 1)
    fits = [
        _best_dwell(families, visits.only(visits.states == state), usual, int(shortest[state]))
        if allowed[state].any()
        else _ENDLESS
        for state, families in enumerate(candidates)
    ]
    thresholds = np.array([len(fit.logits) for fit in fits])
    width = bucket(thresholds.max(), 256, 4)
    tabulated = tuple(fit.family if fit is _ENDLESS else TabulatedDwell(width) for fit in fits)
    transitions = Transitions.allowing(allowed)
    start = Start("under way", n_states)
    hsmm = HSMM(
        start, Dwells(tabulated), transitions, Scores((), n_states), resolve_backend("auto")
    )
    params = {
        "dwell_mean": np.array([fit.mean for fit in fits]),
        "dwell_logits": np.array(
            [np.pad(f.logits, (0, width - len(f.logits)), "edge") for f in fits]
        ),
        **transitions.with_matrix(_moves(visits, allowed)),
        **start.with_probabilities(_first_states(labels[starts], visits, n_states)),
    }
    return Draws.at(hsmm, params, thresholds), [fit.family for fit in fits]


def _stray_share(n_seen: int) -> float:
    """Estimate the chance that the next case is unlike all those seen, by Laplace's rule."""
    return max(1 / (n_seen + 2), _LEAST_STRAY)


def _moves(visits: LabelledVisits, allowed: np.ndarray) -> np.ndarray:
    """Estimate the transition matrix from counted moves, with some mass for unseen ones.

    As in the Good-Turing estimate, that mass follows the number of moves that were seen just once.
    """
    ended, counts = visits.only(visits.ended), np.zeros(allowed.shape)
    np.add.at(counts, (ended.states, ended.following), 1)
    counts *= allowed
    n_unseen = (np.sum(counts == 1) + 0.5) / len(counts)
    n_stray = np.maximum(n_unseen, _LEAST_STRAY_MOVES * counts.sum(axis=1, keepdims=True))
    possible = allowed | np.diag(~allowed.any(axis=1))
    counts += n_stray * possible / possible.sum(axis=1, keepdims=True)
    return counts / counts.sum(axis=1, keepdims=True)


def _first_states(firsts: np.ndarray, visits: LabelledVisits, n_states: int) -> np.ndarray:
    """Estimate the start law from the first label of each sequence.

    The states' shares of all steps count as one more sequence, so that a single one settles little.
    """
    firsts, steps = firsts[firsts != UNKNOWN], np.bincount(visits.states, visits.lengths, n_states)
    counts = np.bincount(firsts, minlength=n_states) + steps / steps.sum()
    stray = _stray_share(len(firsts) + 1)
    return (1 - stray) * counts / counts.sum() + stray / n_states


class _DwellFit(NamedTuple):
    """One state's chosen dwell family, and its fitted law with stray visits mixed in."""

    family: Dwell
    logits: np.ndarray  # the logit of the hazard at each age up to the threshold
    mean: float


_ENDLESS = _DwellFit(EndlessDwell(), np.zeros(1), np.inf)


def _best_dwell(
    families: Sequence[Dwell], visits: LabelledVisits, usual: float, shortest: int
) -> _DwellFit:
    """Fit each family to one state's visits, and keep the first with the best BIC.

    A state that has no visits gets the mean dwell `usual`. No visit ends before `shortest` steps.
    """
    n_ended, delay = int(visits.ended.sum()), shortest - 1
    whole = visits.began & visits.ended
    visits = visits._replace(lengths=np.maximum(visits.lengths, np.where(whole, shortest, 1)))
    guess = visits.lengths.sum() / max(n_ended, 1) if len(visits.lengths) else usual
    guess = max(float(min(guess, MAX_THRESHOLD)), shortest + 0.05)
    longest = max(visits.lengths.max(initial=0), guess)
    length = min(bucket(int(3 * longest), 2048, 8), 2 * MAX_THRESHOLD)
    belief = DwellBelief(guess, 1.5 * (guess - shortest))
    fits = [_fit_dwell(with_shortest(one, shortest), belief, visits, length) for one in families]
    price = max(np.log(n_ended + 1) / 2, 1.0)
    best = int(np.argmax([value - price * size for value, size, _, _ in fits]))
    _, _, law, mean = fits[best]
    undelayed = DwellLaw(law.log_pmf[delay:], law.log_survival[delay:])
    threshold = min(delay + _threshold(undelayed, mean - delay), MAX_THRESHOLD)
    used = law.approximated(threshold)
    return _DwellFit(families[best], law.logits()[:threshold], np.exp(_log_tails(used)[0]))


def _fit_dwell(
    family: Dwell, belief: DwellBelief, visits: LabelledVisits, length: int
) -> tuple[float, int, DwellLaw, float]:
    """Fit one family to one state's visits, at the posterior mode under a weak prior.

    Return the log-likelihood, the number of parameters, the law on `length` steps, and its mean.
    """
    priors = family.priors(belief)
    centre = np.array([free for prior in priors.values() for free in np.ravel(prior.centre)])
    cuts = np.cumsum([prior.centre.size for prior in priors.values()], dtype=int)
    stray = _stray_share(int(visits.ended.sum()))
    log_likelihood = partial(_log_likelihood, _counts(visits, length))

    def at(theta: np.ndarray) -> tuple[DwellLaw, float, float]:
        params, log_prior = {}, 0.0
        for (name, prior), free in zip(priors.items(), np.split(theta, cuts)[:-1], strict=True):
            free = free.reshape(prior.centre.shape)
            params[name] = np.asarray(prior.constrain(free))
            log_prior += float(prior.log_kernel(free).sum())
        law = DwellLaw(*run(_table, (family, length), params))
        mean = float(params.get("mean", family._known_mean))
        return _with_stray_visits(law, mean, stray, split_shortest(family)[1]), mean, log_prior

    def loss(theta: np.ndarray) -> float:
        law, _, log_prior = at(theta)
        return -(log_likelihood(law) + log_prior) / (len(visits.lengths) + 1)

    bounds = np.column_stack([centre - _REACH, centre + _REACH])
    top = minimize(loss, centre, method="L-BFGS-B", bounds=bounds, tol=1e-6).x if priors else centre
    law, mean, _ = at(top)
    return log_likelihood(law), len(centre), law, mean


def _table(family: Dwell, length: int, params: Params) -> tuple[Array, Array]:
    return family.table(length, **params)


def _with_stray_visits(law: DwellLaw, mean: float, share: float, shortest: int) -> DwellLaw:
    """Mix a dwell law with a `share` of visits of the same mean, geometric from `shortest` on."""
    leave = 1 / max(mean - shortest + 1, _SHORTEST_STRAY)
    chances = np.arange(len(law.log_survival)) - shortest + 1  # how often it could have ended
    log_survival = np.log(share) + np.log1p(-leave) * np.maximum(chances, 0)
    stray = np.where(chances[:-1] < 0, NEVER, log_survival[:-1] + np.log(leave)), log_survival
    return DwellLaw(
        *(np.logaddexp(np.log1p(-share) + a, b) for a, b in zip(law, stray, strict=True))
    )


def _counts(visits: LabelledVisits, length: int) -> np.ndarray:
    """Count the visits by whether their beginning was seen, whether their end was, and length."""
    counts = np.zeros((2, 2, length))
    places = (
        visits.began.astype(int),
        visits.ended.astype(int),
        np.minimum(visits.lengths, length) - 1,
    )
    np.add.at(counts, places, 1)
    return counts


def _log_likelihood(counts: np.ndarray, law: DwellLaw) -> float:
    """Compute the log-likelihood of the visits that `_counts` has counted, with their censoring.

    A visit whose beginning was not seen is taken to be met at a random moment of its course.
    """
    tails, reached = _log_tails(law), law.log_survival[:-1]
    under_way = [tails - tails[0], reached - tails[0]]
    return float(np.sum(counts * np.array([under_way, [reached, law.log_pmf]])))


def _log_tails(law: DwellLaw) -> np.ndarray:
    """Compute, for d = 1, 2, ..., the log of a visit's expected steps at age d or more."""
    steps = law.log_survival[:-1].copy()
    steps[-1] += steps[-1] - law.log_pmf[-1]  # The last hazard goes on beyond the table.
    return np.logaddexp.accumulate(steps[::-1])[::-1]


def _threshold(law: DwellLaw, mean: float) -> int:
    """Choose the age from which the model holds the law's hazard constant.

    The usual choice may fall where visits end `_STEEP` times as fast as stray ones, and holding
    that hazard would all but rule out long visits. It then moves on to where stray visits prevail.
    """
    rates = -np.diff(law.log_survival)
    if np.ptp(rates) < 1e-9:
        return 1
    enough = min(law.sufficient_threshold(), len(rates))
    excess = rates[enough - 1 :] / -np.log1p(-1 / max(mean, _SHORTEST_STRAY))
    further = np.argmax(excess < _SETTLED) if excess[0] > _STEEP else 0
    return min(enough + int(further), MAX_THRESHOLD)
