"""The first fit of a model with a `Memory`, whose filter then makes that term's columns."""

from dataclasses import replace

import numpy as np

from .._fitting._search import Search, numbered
from .._fitting._smoothing import first_roughness, with_roughness
from .._fitting._target import Target
from .._fitting._thresholds import Rule
from .._hsmm._draws import Draws
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm
from .._prediction._recall import follow_pilot, remembered
from ..terms import Memory

_MAX_ITER, _TOL = 500, 1e-2


def piloted(
    placed: PlacedTerm, target: Target, rule: Rule, starting: Params, n_init: int, seed: int
) -> tuple[Target, Params]:
    """The target with the term's columns, and values to start from. The term gets its pilot.

    A term from an earlier fit keeps the pilot that it has, if that suits this model.
    """
    term, hsmm = placed.term, _without_stretch(target.hsmm)
    assert isinstance(term, Memory)
    portable = replace(hsmm, backend="jax")  # the filter that it serves is not the kernel's
    if term._pilot is None or term._pilot.hsmm != portable:
        search = Search(n_init, _MAX_ITER, _TOL, _of_pilot(starting, hsmm, target))
        params, thresholds = _fitted(hsmm, target, rule, search, np.random.default_rng([seed, 5]))
        follow_pilot(term, Draws.at(portable, params, thresholds))
    assert term._pilot is not None
    thresholds = np.maximum(target.thresholds, term._pilot.thresholds)
    if rule.numbers is not None or rule.wanted == "prior":
        thresholds = target.thresholds
    target = replace(target, rows=remembered(target.rows, placed), thresholds=thresholds)
    return target, starting | term._pilot[0]


def _without_stretch(hsmm: HSMM) -> HSMM:
    return replace(hsmm, dwells=replace(hsmm.dwells, stretch=None))


def _of_pilot(params: Params, hsmm: HSMM, target: Target) -> Params:
    names = hsmm.parameters(target.spec.beliefs)
    return {name: values for name, values in params.items() if name in names}


def _fitted(
    hsmm: HSMM, whole: Target, rule: Rule, search: Search, rng: np.random.Generator
) -> tuple[Params, np.ndarray]:
    """The parameters at the maximum, and the thresholds."""
    spec = whole.spec
    tied = tuple(_of_pilot(dict.fromkeys(spec.tied, np.empty(0)), hsmm, whole))
    spec = replace(spec, hsmm=hsmm, fixed=_of_pilot(spec.fixed, hsmm, whole), tied=tied)
    if spec.order_by is not None and spec.order_by not in spec.unordered:
        spec = replace(spec, order_by=None, ordered=())
    target = replace(whole, spec=spec)
    if not spec.bayesian:
        target = with_roughness(target, first_roughness(spec))
    target, (best,) = rule.settle(target, search.maxima(target, rng)[:1], search)
    best, order = numbered(target, best)
    return target.space.constrain(best.theta), target.thresholds[order]
