"""The third step of a fit: the search for maxima, and what they say about the training rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._fitting._estimation import Found
from .._fitting._search import Search, numbered
from .._hsmm._draws import Draws, Pass
from .._hsmm._dwell_laws import capped
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._prediction._memory import with_pilot
from ._problem import Problem
from ._settings import Settings


class PathVisits(NamedTuple):
    """The unbroken stretches of one state along a decoded path."""

    firsts: np.ndarray  # the row at which each begins
    lengths: np.ndarray
    states: np.ndarray
    are_whole: np.ndarray  # false where the start or the end of a sequence cuts the visit off


@dataclass(frozen=True)
class Searched:
    """A fit that has found its maxima, with what the best of them says about the training rows."""

    problem: Problem
    found: Found
    search: Search
    rng: np.random.Generator

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def rows(self) -> Rows:
        return self.found.target.rows

    @cached_property
    def draws(self) -> Draws:
        """The model at the maximum, with its states in their final order."""
        target = self.found.target
        best, order = numbered(target, self.found.maxima[0])
        return Draws.at(target.hsmm, target.space.constrain(best.theta), target.thresholds[order])

    @property
    def params(self) -> Params:
        return self.draws[0]

    @cached_property
    def sweep(self) -> Pass:
        return self.draws.first_pass(self.rows)

    @cached_property
    def path(self) -> np.ndarray:
        return self.draws.best_path(self.rows)

    @cached_property
    def visits(self) -> PathVisits:
        starts = self.rows.starts
        firsts = np.flatnonzero(starts | (np.diff(self.path, prepend=-1) != 0))
        is_cut = starts[firsts] | np.append(starts[firsts][1:], True)
        return PathVisits(firsts, np.diff(firsts, append=len(starts)), self.path[firsts], ~is_cut)

    def regressors(self, column: int) -> np.ndarray:
        """Give the (rows, P) regressors of the terms on one observed column's mean."""
        on_mean = (p for p in self.problem.design.terms if p.target == "emission_mean")
        parts = [self.rows.x[p.name][p.index] for p in on_mean if column in p.columns]
        return np.nan_to_num(np.hstack([np.zeros((len(self.rows), 0)), *parts]))


def search(problem: Problem, earlier: Searched | None = None) -> Searched:
    """Climb from many starting points, or else from the states of an `earlier`, similar model."""
    settings, target, starting = problem.settings, problem.target, problem.starting
    estimation, n_init, path = settings.estimation, settings.estimation.n_init, None
    if earlier is not None:
        starting, n_init, path = _carried_over(earlier, problem), 1, earlier.path
        if problem.rule.numbers is None:
            wide = np.maximum(target.thresholds, earlier.draws.thresholds)
            target = replace(target, thresholds=capped(target.hsmm.dwells, wide))
    if (memory := problem.design.memory) is not None:
        target, starting = with_pilot(memory, target, problem.rule, starting, n_init, settings.seed)
        n_init = 1
    plan = Search(n_init, estimation.max_iter, estimation.tol, starting, path)
    rng = np.random.default_rng([settings.seed, 1])
    return Searched(problem, estimation.search(target, problem.rule, plan, rng), plan, rng)


def _carried_over(fit: Searched, problem: Problem) -> Params:
    """Give those values of a fit that mean the same in a revised model, to start its search."""
    old, new = fit.draws.hsmm, problem.target.hsmm
    changed = ["emission_"] * (old.emissions != new.emissions)
    if old.dwells != new.dwells:
        shapes = old.dwells.family_params(fit.params).keys() - {"dwell_mean"}
        changed += shapes if (old.dwells.shortest == new.dwells.shortest).all() else ["dwell_"]
    kept = (name for name in problem.target.space.parameters if not name.startswith(tuple(changed)))
    return {name: fit.params[name] for name in kept if name in fit.params}
