"""How the columns of a `Memory` are made.

States are hidden, so the lengths of past visits are not among the data. A *pilot*, the same model
without terms on its mean dwells, is fitted first. Its filter then gives their expected values at
each row. The rest of the package meets this in four places: `with_pilot` in a fit, `remembered`
where whole sequences are encoded, `MemoryFilter` in a stream, and `PathMemories` in a simulation.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._fitting._search import Search, numbered
from .._fitting._smoothing import first_roughness, with_roughness
from .._fitting._target import Target
from .._fitting._thresholds import Rule
from .._hsmm._draws import FEW_ROWS, Draws, check_possible
from .._hsmm._dwell_laws import dwell_laws
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm
from .._hsmm._rows import Padded, Rows
from .._runtime._arrays import Array
from .._runtime._compile import run
from .._runtime._progress import progress
from ..likelihood._visits import Averaging, Carried, tight_width, track_visits
from ..terms._memory import Memory, log_ratios

_MAX_ITER, _TOL = 500, 1e-2  # of the pilot's fit
_STRAY = 0.025  # the share of the pilot's dwells, at each end, that may be pulled in
_LEAST_REACH = 2.0  # A dwell within this factor of the median is never pulled in.
_BLOCK = 2048  # rows that one call of the filter takes


def with_pilot(
    placed: PlacedTerm, target: Target, rule: Rule, starting: Params, n_init: int, seed: int
) -> tuple[Target, Params]:
    """Fit the term's pilot. Return the target with the term's columns, and values to start from.

    A term from an earlier fit keeps the pilot that it has, if that suits this model.
    """
    term = _term(placed)
    hsmm = replace(target.hsmm, dwells=replace(target.hsmm.dwells, stretch=None))
    portable = replace(hsmm, backend="jax")  # The pilot's filter does not use the kernel.
    lead_in = target.rows.lead_in
    if term._pilot is None or term._pilot.hsmm != portable:
        search = Search(n_init, _MAX_ITER, _TOL, _of_pilot(starting, hsmm, target))
        fitted, pilot = _fit_pilot(hsmm, target, rule, search, np.random.default_rng([seed, 5]))
        term._pilot, lead_in = replace(pilot, hsmm=portable), fitted.rows.lead_in
        term.typical_dwells_, term.dwell_ranges_ = _usual_dwells(pilot, term.states_)
        term._pilot_lead_in = None
    if lead_in is not None and term._pilot_lead_in is None:
        # The model's own lead-in may yet grow, and the columns must not change when it does.
        term._pilot_lead_in = lead_in.length
    thresholds = np.maximum(target.thresholds, term._pilot.thresholds)
    if rule.numbers is not None or rule.wanted == "prior":
        thresholds = target.thresholds
    target = replace(target, rows=remembered(target.rows, placed), thresholds=thresholds)
    return target, starting | term._pilot[0]


def _of_pilot(params: Params, hsmm: HSMM, target: Target) -> Params:
    """Keep the parameters that the pilot's `hsmm` has."""
    names = hsmm.parameters(target.spec.beliefs)
    return {name: values for name, values in params.items() if name in names}


def _fit_pilot(
    hsmm: HSMM, whole: Target, rule: Rule, search: Search, rng: np.random.Generator
) -> tuple[Target, Draws]:
    """Maximise the pilot's density. Return that density and the parameters at its maximum."""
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
    return target, Draws.at(hsmm, target.space.constrain(best.theta), target.thresholds[order])


def _usual_dwells(pilot: Draws, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each state's geometric mean dwell under the pilot, and the range of its usual dwells."""
    laws = dwell_laws(pilot.hsmm.dwells, pilot[0])
    typical, ranges = [], []
    for law in (laws[state] for state in states):
        median, pmf = law.quantile(0.5), np.exp(law.log_pmf)
        shortest = max(min(law.quantile(_STRAY), median / _LEAST_REACH), 1.0)
        longest = max(law.quantile(1 - _STRAY), median * _LEAST_REACH)
        logs = np.log(np.clip(np.arange(1, len(pmf) + 1), shortest, longest))
        typical.append(np.exp(pmf @ logs + np.exp(law.log_survival[-1]) * logs[-1]))
        ranges.append((shortest, longest))
    return np.array(typical), np.array(ranges, float)


def remembered(rows: Rows, placed: PlacedTerm | None) -> Rows:
    """Give whole sequences the columns of the `Memory`, if the model has one."""
    return rows if placed is None else MemoryFilter.blank(placed).through(rows)[0]


def with_columns(rows: Rows, placed: PlacedTerm, columns: np.ndarray | float) -> Rows:
    """Copy the rows, with these values in the term's columns."""
    regressors = rows.x[placed.name].copy()
    regressors[placed.index] = columns
    return replace(rows, x=rows.x | {placed.name: regressors})


def tightly_padded(draws: Draws, rows: Rows, length: int) -> Padded:
    """Pad rows without a lead-in for `likelihood._visits`, whose tables are narrow."""
    data, _ = draws.hsmm.pad(rows, draws.thresholds, length)
    return data._replace(ages=np.arange(1, tight_width(draws.thresholds) + 1))


def _filter_program(
    hsmm: HSMM, params: Params, weights: Array, usual: Array, data: Padded, carried: Carried
) -> tuple[Array, Carried]:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    averaging = Averaging(weights, partial(log_ratios, usual=usual[..., None]))
    found, carried = track_visits(
        *arrays,
        carried,
        long_run=hsmm.start.kind == "stationary",
        start_follows_terms=hsmm.start.follows_terms,
        averaging=averaging,
    )
    return found.averages, carried


@dataclass(frozen=True)
class MemoryFilter:
    """What the pilot's filter knows after the rows so far."""

    placed: PlacedTerm
    columns: np.ndarray  # the term's columns at the last of those rows
    carried: Carried

    @classmethod
    def blank(cls, placed: PlacedTerm) -> "MemoryFilter":
        """Make a filter that has seen no rows."""
        thresholds, n_columns = _term(placed)._pilot.thresholds, len(placed.labels)
        return cls(placed, np.zeros(n_columns), Carried.blank(thresholds, n_columns))

    def state(self) -> list[np.ndarray]:
        """List the arrays that a pickled stream keeps."""
        return [self.columns, *map(np.asarray, self.carried)]

    def resumed(self, state: list[np.ndarray]) -> "MemoryFilter":
        """Go on from such a `state`, whose tables may have more padding than ours."""
        width = tight_width(_term(self.placed)._pilot.thresholds)
        carried = Carried(*(table[:, :width] for table in state[1:]))
        return MemoryFilter(self.placed, state[0], carried)

    def held(self, rows: Rows) -> Rows:
        """Give the next rows the columns of the last row seen, as a forecast does."""
        return with_columns(rows, self.placed, self.columns)

    def through(self, rows: Rows) -> tuple[Rows, "MemoryFilter"]:
        """Return the next rows with their columns, and the filter after them."""
        term, carried, lead_in = _term(self.placed), self.carried, rows.lead_in
        pilot: Draws = term._pilot
        rule = term._weights(pilot.hsmm.n_states), term._usual(pilot.hsmm.n_states)
        if lead_in is not None and term._pilot_lead_in is not None:
            lead_in = replace(lead_in, length=term._pilot_lead_in)
        # Labels constrain a fit but no prediction, and the columns must be the same in both.
        unlabelled = replace(rows, ruled_out=rows.ruled_out[:, :0], lead_in=lead_in)
        longer, places = unlabelled.with_lead_in()
        length, parts = FEW_ROWS if len(longer) <= FEW_ROWS else _BLOCK, []
        with progress("Remembering visits", len(longer), "row") as advance:
            for first in range(0, len(longer), length):
                block = replace(longer[first : first + length], lead_in=None)
                data = tightly_padded(pilot, block, length)
                found, carried = run(_filter_program, (pilot.hsmm,), pilot[0], *rule, data, carried)
                parts.append(found[: len(block)])
                advance(len(block))
        columns = np.concatenate(parts)[places]
        check_possible(columns)
        after = MemoryFilter(self.placed, columns[-1], carried)
        return with_columns(rows, self.placed, columns), after


class PathMemories:
    """The columns of a `Memory` along simulated paths, which know their own visits exactly."""

    def __init__(self, placed: PlacedTerm, draws: Draws, n_paths: int) -> None:
        term, n_states = _term(placed), draws.hsmm.n_states
        self._weights, self._usual = term._weights(n_states), term._usual(n_states)
        self._coefficients = draws.params[placed.name][placed.index]
        self._columns = np.zeros((n_paths, len(placed.labels)))

    def forget(self) -> None:
        """Begin a new sequence on every path."""
        self._columns[:] = 0.0

    def record(self, paths: np.ndarray, states: np.ndarray, dwells: np.ndarray) -> None:
        """Take note that these paths have ended visits of these states and lengths."""
        latest = log_ratios(dwells, self._usual[:, states])[:, None]
        self._columns[paths] += self._weights[:, states].T * (latest - self._columns[paths])

    def stretches(self, paths: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return what the memory adds to the log mean dwell of each of these paths' states."""
        coefficients = self._coefficients[paths % len(self._coefficients), states]
        return np.sum(coefficients * self._columns[paths], axis=1)


def _term(placed: PlacedTerm) -> Memory:
    assert isinstance(placed.term, Memory)
    return placed.term
