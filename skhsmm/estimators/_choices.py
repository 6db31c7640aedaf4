"""The choices behind ``"auto"``: the number of states, the families, and the start law.

A first choice is made from the data alone. Each of the revisions then looks at the fitted states
and may propose other settings, which the fit tries. Most series need none.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._fitting._em import ROUGH
from .._fitting._regimes import MOST_REGIMES, Regimes, count_regimes, regimes_of
from .._fitting._starts import rough_labels
from .._hsmm._transitions import reachable
from ..families import (
    DWELLS,
    EMISSIONS,
    CategoricalEmission,
    Dwell,
    DwellBelief,
    Emission,
    GammaDwell,
    GaussianEmission,
    GeometricDwell,
    MultivariateGaussianEmission,
    NegativeBinomialDwell,
)
from ..families._automatic import Column, family_by_fit, family_by_values, move_together
from ..families._shortest import split_shortest
from ..terms import Term
from ._problem import specify
from ._searched import Searched, search
from ._settings import Settings, one_each
from ._training import Training, not_numeric

_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*%?")
_DOUBT = 0.02  # the share of each row's chances that is spread evenly over the states
_ROUGH_DOUBT = 0.1  # the same before there is a fit
_ROWS_PER_STATE = 10  # No more states are tried than would have this many rows each.
_DRIFT = 0.01  # A column drifts if its step-to-step variance is under this share of its variance.
_COLLAPSED = 0.5  # A dwell law has collapsed if it gives this share to the shortest visit.
_REGULAR = 0.02  # the p-value from which visits are more regular than Poisson counts
_CLEAR_GAIN = 3.0  # in log-likelihood, between laws with the same number of parameters
_FIRST_VISITS = 0.03  # The start law matters from this share of all visits on.
_SMOOTH = 3.0  # the correlation time from which a signal has swings, which last up to twice as long
_CLEAR_VISIT = 6.0  # the lead in log density per row from which a short visit is no mere swing
_FLOORS = np.array([1, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
"""The shortest visits that can be learnt. Like series then share a compiled program."""


def with_number_of_states(asked: Settings, training: Training) -> Settings:
    """Settle ``n_states="auto"``: count the regimes, from quick fits with more and more states."""
    if asked.warm_start and asked.last is not None:
        return _as_last_fitted(asked)
    if not asked.counts_states:
        return asked
    quick = replace(asked.estimation, n_init=min(asked.estimation.n_init, 4), tol=ROUGH)
    n_rows = len(training.in_time)

    def each() -> Iterator[Regimes]:
        yield Regimes(1, n_rows, persistence=0.0, separation=np.inf, abruptness=1.0)
        # The model with one state too many shows whether the gains stop at the most.
        for n_states in range(2, min(MOST_REGIMES + 1, n_rows // _ROWS_PER_STATE) + 1):
            plain = replace(asked, n_states=n_states, estimation=quick)
            if plain.dwell is None and not _Named(asked).of("dwell") - {"mean"}:
                plain = replace(plain, dwell=GeometricDwell())
            fit = search(specify(first_choice(plain, training), training))
            yield regimes_of(fit.sweep, fit.rows)

    return replace(asked, n_states=min(count_regimes(each()), MOST_REGIMES), counts_states=False)


def first_choice(asked: Settings, training: Training) -> Settings:
    """Name every family and the start law, from the data alone."""
    named = _Named(asked)
    given = one_each("emission", asked.emission, training.in_time.shape[1], "observed column")
    return replace(
        asked,
        emission=_emissions(asked, training),
        dwell=tuple(
            family or named.dwell(state) or NegativeBinomialDwell()
            for state, family in enumerate(asked.dwells)
        ),
        initial=_first_start(asked, named),
        chosen_columns=tuple(c for c, family in enumerate(given) if family is None),
    )


def _as_last_fitted(asked: Settings) -> Settings:
    """Fill each automatic setting with what the estimator's last fit chose."""
    assert asked.last is not None
    hsmm = asked.last.hsmm
    if asked.counts_states:
        asked = replace(asked, n_states=hsmm.n_states, counts_states=False)
    if asked.n_states != hsmm.n_states:
        return asked
    dwells, shortest = zip(*map(split_shortest, hsmm.dwells.families), strict=True)
    families = hsmm.emissions.families
    emissions = one_each("emission", asked.emission, len(families), "observed column")
    return replace(
        asked,
        emission=tuple(new or old for new, old in zip(emissions, families, strict=True)),
        dwell=tuple(new or old for new, old in zip(asked.dwells, dwells, strict=True)),
        min_dwell=shortest if _may_learn_shortest(asked) else asked.min_dwell,
        initial=hsmm.start.kind if asked.start == "auto" else asked.initial,
    )


class _Named:
    """The parameters that the user's arguments name, which a chosen family must have."""

    def __init__(self, asked: Settings) -> None:
        self.values = {**asked.start_params, **asked.fixed}
        keys = {request.key.partition("[")[0] for request in asked.terms} - {"emission_mean"}
        self.names = {*self.values, *asked.tied, *asked.random_effects, str(asked.order_by), *keys}
        prior = asked.estimation.prior
        for setting, value in prior.get_params().items() if prior else ():
            if value is not None:
                self.names.add(_OF_PRIOR.get(setting.partition("_")[0], setting))
        # The values of a whole earlier fit name the parameters of whatever family it chose.
        self.is_a_whole_fit = {"dwell_mean", "transitions"} <= self.values.keys()

    def of(self, part: str) -> set[str]:
        """Give the named parameters of ``"emission"`` or ``"dwell"``, as families call them."""
        of_terms = re.compile(r"_(coef|ar|roughness|spread|effect)$")
        stems = (of_terms.sub("", str(name)) for name in self.names)
        return {stem.removeprefix(f"{part}_") for stem in stems if stem.startswith(f"{part}_")}

    def dwell(self, state: int) -> Dwell | None:
        """Give the dwell family that the named parameters imply for one state, if any."""
        names = {name for name in self.of("dwell") - {"mean"} if self._concerns(name, state)}
        families = (DWELLS[name]() for name in ("negative_binomial", *DWELLS))
        having = (one for one in families if names <= one.priors(DwellBelief(2.0, 1.0)).keys())
        return next(having, None) if names else None

    def _concerns(self, name: str, state: int) -> bool:
        """Whether a dwell parameter is named for this state. A fit has NaN in those without it."""
        given = np.asarray(self.values.get(f"dwell_{name}", ()))
        is_by_state = self.is_a_whole_fit and given.dtype.kind == "f" and given.ndim
        return not (is_by_state and state < len(given) and np.isnan(given[state]).all())


_OF_PRIOR = {
    "mean": "emission_mean",
    "variance": "emission_sd",
    "dispersion": "dwell_dispersion",
    "dwell": "dwell_mean",
}
"""The parameter that a setting of `Prior` speaks of, by the first word of its name."""


def _first_start(asked: Settings, named: _Named) -> str | np.ndarray:
    if asked.start != "auto":
        return asked.initial
    has_long_run = reachable(asked.allowed).all()
    return "stationary" if has_long_run and "initial" not in named.names else "fitted"


def _emissions(
    asked: Settings, training: Training, fit: Searched | None = None
) -> tuple[Emission, ...]:
    """Choose each automatic column's family, by the states of a `fit` or else by rough labels."""
    design, named = training.design, _Named(asked)
    y = training.in_time if fit is None else fit.rows.y
    given = one_each("emission", asked.emission, y.shape[1], "observed column")
    is_text = [column in design.columns.symbols for column in design.roles.observed]
    for place, family in zip(design.roles.observed, given, strict=True):
        if fit is None and family is None and place in design.columns.symbols:
            _check_symbols(training, place)
    free = [c for c, family in enumerate(given) if family is None and not is_text[c]]
    families = [family or CategoricalEmission() for family in given]
    names, values = named.of("emission"), training.in_time
    if not free or (names and names <= {"mean", "sd"} and not named.is_a_whole_fit):
        return tuple(GaussianEmission() if c in free else one for c, one in enumerate(families))

    if fit is None:
        states = np.arange(asked.n_states)[:, None]
        chances = _blurred(rough_labels(y, asked.n_states) == states, _ROUGH_DOUBT)
    else:
        chances = _blurred(fit.sweep.held_out.T, _DOUBT)
    on_mean = _terms_on_the_mean(training)
    drifts = _drifts(values) if y.shape[1] > 1 else np.zeros(y.shape[1], bool)
    for c in free:
        seen = ~np.isnan(y[:, c])
        regressors = fit.regressors(c) if fit else np.zeros((len(y), len(on_mean)))
        column = Column(
            y[seen, c],
            chances[:, seen],
            regressors[seen],
            has_lags=any(term.depth for term in on_mean),
            may_be_histogram=y.shape[1] == 1 and not on_mean and not asked.counts_states,
            awaits_covariates=fit is None and _has_covariates(training),
            drifts=drifts[c],
            is_beside_drift=bool(np.delete(drifts, c).any()),
        )
        every = values[~np.isnan(values[:, c]), c]
        families[c] = family_by_values(every) or _holding(family_by_fit(column), every)
    are_bells = len(free) == len(families) and all(one == GaussianEmission() for one in families)
    if are_bells and (not on_mean or (fit is not None and _has_covariates(training))):
        labels = chances.argmax(axis=0)
        left = fit.draws.hsmm.emissions.residuals(fit.rows, labels) if fit and on_mean else y
        if move_together(left, labels):
            families = [MultivariateGaussianEmission()] * len(families)

    offered = {name for c, one in enumerate(families) for name in _parameters(one, values[:, c])}
    if names - offered or (named.is_a_whole_fit and names and offered - names):
        for c in free:
            having = (one for one in _listed_emissions(values[:, c]) if names <= one[1])
            families[c] = next(having, (families[c],))[0]
    return tuple(families)


def _terms_on_the_mean(training: Training) -> list[Term]:
    return [one.term for one in training.terms if one.key.startswith("emission_mean")]


def _has_covariates(training: Training) -> bool:
    """Whether terms act on the emission means, and none of them is a lag."""
    on_mean = _terms_on_the_mean(training)
    return bool(on_mean) and not any(term.depth for term in on_mean)


def _check_symbols(training: Training, column: int) -> None:
    """Refuse text that is more likely to be misread numbers, or names of subjects, than symbols."""
    symbols, codes = training.design.columns.symbols[column], training.frame.values[:, column]
    codes = codes[~np.isnan(codes)].astype(int)
    are_numbers = np.array([bool(_NUMBER.fullmatch(str(symbol))) for symbol in symbols])
    never_returns = np.count_nonzero(np.diff(codes)) < len(symbols)
    if are_numbers[codes].mean() > 0.5 or never_returns:
        cure = "Convert it with pd.to_numeric if they are numbers, or use emission='categorical'"
        raise not_numeric(training.design, column, cure)


def _holding(family: Emission, values: np.ndarray) -> Emission:
    """Give the family if it can hold these values, of which lags may have hidden some."""
    return family if family.allowed(values)[1].all() else GaussianEmission()


def _parameters(family: Emission, column: np.ndarray) -> set[str]:
    return set(family.for_values(column[~np.isnan(column)])._parameter_names)


def _listed_emissions(column: np.ndarray) -> Iterator[tuple[Emission, set[str]]]:
    """List the families that have a name and can hold a column, each with its parameters."""
    for kind in EMISSIONS.values():
        if kind().allowed(column[~np.isnan(column)])[1].all():
            yield kind(), _parameters(kind(), column)


def _drifts(y: np.ndarray) -> np.ndarray:
    """Find the columns that wander slowly, and never move far within a few rows."""
    found = []
    for column in y.T:
        seen = column[~np.isnan(column)]
        steps = np.diff(seen)
        found.append(np.mean(steps**2) / 2 < _DRIFT * seen.var() and max(abs(steps)) < seen.std())
    return np.array(found)


def _blurred(chances: np.ndarray, doubt: float) -> np.ndarray:
    return (1 - doubt) * chances + doubt / len(chances)


class Revision(NamedTuple):
    """Other settings for a fit to try."""

    settings: Settings
    price: float = -np.inf  # They are kept if they gain more log-likelihood than this.
    afresh: bool = False  # whether the present states are too poor to go on from


def _automatic_states(asked: Settings, fit: Searched) -> list[int]:
    """List the states whose dwell law is ours to choose, and is still the negative binomial."""
    named, pairs = _Named(asked), zip(asked.dwells, fit.settings.dwells, strict=True)
    return [
        state
        for state, (given, chosen) in enumerate(pairs)
        if given is None and named.dwell(state) is None and chosen == NegativeBinomialDwell()
    ]


def _with_dwell(fit: Searched, states: Iterable[int], family: Dwell) -> Settings:
    dwells = dict(enumerate(fit.settings.dwells)) | dict.fromkeys(states, family)
    return replace(fit.settings, dwell=tuple(dwells.values()))


def _without_collapse(asked: Settings, fit: Searched) -> Revision | None:
    """Make a dwell law geometric if it has closed in on single steps.

    Such a law lets a state collect the odd rows of another, and its visits then mean nothing.
    """
    if not (states := _automatic_states(asked, fit)):
        return None
    shortest = fit.draws.hsmm.dwells.shortest
    excess = (fit.params["dwell_mean"] - shortest)[states]
    dispersions = fit.params["dwell_dispersion"][states]
    at_shortest = (1 + excess / dispersions) ** -dispersions
    collapsed = np.compress(at_shortest > np.maximum(_COLLAPSED, 1.5 / (1 + excess)), states)
    if not collapsed.size:
        return None
    # Visits of several rows still mark out real stretches, so the search can go on from them.
    afresh = bool((shortest[collapsed] == 1).any())
    return Revision(_with_dwell(fit, collapsed, GeometricDwell()), afresh=afresh)


def _with_better_emissions(asked: Settings, fit: Searched) -> Revision | None:
    """Choose the emissions again, now that the states and the terms are known."""
    families = _emissions(asked, fit.problem.training, fit)
    if families == fit.settings.emission:
        return None
    n_rows = np.bincount(fit.path, minlength=asked.n_states)
    n_visits = np.bincount(fit.visits.states, minlength=asked.n_states)
    # Under covariates a correlation shows only now, and it may have taken up the states.
    is_joint = MultivariateGaussianEmission() in families and _has_covariates(fit.problem.training)
    afresh = is_joint or any(n_rows <= 2 * n_visits)
    return Revision(replace(fit.settings, emission=families), afresh=afresh)


def _may_learn_shortest(asked: Settings) -> bool:
    """Whether nothing that the user has said speaks of the lengths of visits."""
    return (
        asked.min_dwell == (None,)
        and not any(asked.dwells)
        and asked.thresholds == "auto"
        and not _Named(asked).of("dwell")
    )


def _with_shortest_visits(asked: Settings, fit: Searched) -> Revision | None:
    """Forbid the visits that are shorter than the swings of a smooth signal.

    The model takes rows to be independent, so it sees overwhelming evidence in a swing that lasts
    for a few rows. Visits that stand out clearly from all other states are left alone.
    """
    design, rows = fit.problem.design, fit.rows
    is_handled = design.n_conditioned or design.emission_weight != 1 or rows.ruled_out.size
    if is_handled or asked.n_states == 1 or not _may_learn_shortest(asked):
        return None
    visits, is_own = fit.visits, fit.path[:, None] == np.arange(asked.n_states)
    logs = np.maximum(fit.sweep.log_emissions, -1e30)
    leads = logs[is_own] - np.where(is_own, -np.inf, logs).max(axis=1)
    leads = np.add.reduceat(leads, visits.firsts) / visits.lengths
    shortest = np.ones(asked.n_states, int)
    for state in np.unique(visits.states):
        lengths = visits.lengths[visits.states == state]
        usual = np.median(lengths.repeat(lengths))  # the length of the visit around a typical row
        time = _correlation_time(fit, state)
        limit = min(2 * time, usual / 4) if time >= _SMOOTH else 1
        floor = _FLOORS[max(np.searchsorted(_FLOORS, limit, "right") - 1, 0)]
        too_short = (visits.states == state) & visits.are_whole & (visits.lengths < floor)
        if too_short.any() and np.median(leads[too_short]) < _CLEAR_VISIT:
            shortest[state] = floor
    if (shortest == 1).all():
        return None
    return Revision(replace(fit.settings, min_dwell=tuple(shortest.tolist())))


def _correlation_time(fit: Searched, state: int) -> float:
    """Estimate how many rows of a visit count as one independent row, in the median column."""
    members, times = fit.path == state, []
    for c, column in enumerate(fit.rows.y.T):
        inside = members & ~np.isnan(column)
        pairs = inside[1:] & inside[:-1] & ~fit.rows.starts[1:]
        values, x = column[inside], fit.regressors(c)[inside]
        if pairs.sum() < 30 or values.min() == values.max():
            continue
        if x.size:
            x = x - x.mean(axis=0)
            values = values - x @ np.linalg.lstsq(x, values, rcond=1e-6)[0]
        # Ranks keep outliers and skew from hiding the dependence.
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = np.zeros(len(column))
        ranks[inside] = (np.cumsum(counts) - counts / 2)[places] / len(values) - 0.5
        correlation = np.mean((ranks[1:] * ranks[:-1])[pairs]) / np.mean(ranks[inside] ** 2)
        times.append((1 + correlation) / max(1 - correlation, 1e-3))
    return float(np.median(times)) if times else 1.0


def _with_regular_visits(asked: Settings, fit: Searched) -> Revision | None:
    """Try gamma dwells where visits vary less than a negative binomial law allows."""
    regular = []
    for state in _automatic_states(asked, fit):
        visits, shortest = fit.visits, fit.draws.hsmm.dwells.shortest[state]
        counts = visits.lengths[visits.are_whole & (visits.states == state)] - shortest
        if len(counts) >= 3 and counts.any():
            # For Poisson counts, which are the most regular that it allows, this is chi-squared.
            statistic = len(counts) * counts.var() / counts.mean()
            if special.chdtr(len(counts) - 1, statistic) < _REGULAR:
                regular.append(state)
    return Revision(_with_dwell(fit, regular, GammaDwell()), _CLEAR_GAIN) if regular else None


def _with_fitted_start(asked: Settings, fit: Searched) -> Revision | None:
    """Try a start at the beginning of a visit, if many visits are the first of their sequence."""
    n_sequences = int(np.sum(fit.rows.starts & np.append(~fit.rows.starts[1:], True)))
    if asked.start != "auto" or fit.settings.start != "stationary" or n_sequences <= 3:
        return None
    if n_sequences <= _FIRST_VISITS * len(fit.visits.firsts):
        return None
    price = (asked.n_states - 1) * np.log(n_sequences) / 2
    return Revision(replace(fit.settings, initial="fitted"), max(price, _CLEAR_GAIN))


def _with_start_under_way(asked: Settings, fit: Searched) -> Revision | None:
    """Where sequences favour some first states, try meeting those visits at a random moment."""
    was_chosen = asked.start == "auto" and _Named(asked).names.isdisjoint(["initial"])
    has_memory = fit.draws.thresholds.max() > 1 and fit.rows.starts.sum() > 3
    if not (was_chosen and has_memory and fit.settings.start == "fitted"):
        return None
    return Revision(replace(fit.settings, initial="under way"), _CLEAR_GAIN)


_REVISIONS: tuple[Callable[[Settings, Searched], Revision | None], ...] = (
    _with_better_emissions,
    _without_collapse,
    _with_shortest_visits,
    _without_collapse,
    _with_fitted_start,
    _with_start_under_way,
    _with_regular_visits,
)
"""In the order in which they are tried. Curing one state's collapse can bring on another's."""


def revised(asked: Settings, fit: Searched) -> Searched:
    """Try each revision that the fit calls for. A warm start keeps the choices of the last fit."""
    if asked.warm_start and asked.last is not None:
        return fit
    for revise in _REVISIONS:
        if (revision := revise(asked, fit)) is not None:
            problem = specify(revision.settings, fit.problem.training)
            # A posterior may have rival modes, which only a whole search would find.
            trial = search(problem, None if revision.afresh or asked.bayesian else fit)
            if trial.sweep.value > fit.sweep.value + revision.price:
                fit = trial
    return fit
