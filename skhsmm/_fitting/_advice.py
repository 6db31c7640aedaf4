"""Findings about a fit that runs, but may not be what the user wants."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import special, stats

from .._hsmm._parameter import Params
from .._warn import Finding, warn
from ..exceptions import (
    RepeatedValueWarning,
    SkhsmmWarning,
    SlowFitWarning,
    StartWarning,
    ThresholdWarning,
    UnusedStateWarning,
)
from ..families import Emission
from ._degenerate import MANY_TIES, commonest, is_flat, on_the_floor
from ._identification import RUNS_AWAY, runaways
from ._posterior import Posterior
from ._target import Target
from ._thresholds import DISTORTED, automatic_thresholds

_NEIGHBOURS = 0.1  # Two states seldom follow each other if under this share of visits do.
_LARGE_SHARE, _LARGE_ROWS = 0.1, 20  # A large state holds at least this share and number of rows.
_CLEAR_LEAD = 1.0  # A state clearly fits its rows best if it leads by this much log density a row.
_BEYOND_DOUBT = 100  # Two states that lead each other by so many times their cost need no test.


def unused_states(target: Target, params: Params) -> dict[int, int | None]:
    """Find the states that are almost never visited, or that nearly repeat another state.

    Return each with the state that it repeats, its twin, or with None if it is nearly empty. A
    state repeats its twin if making the two alike loses less log-likelihood than the state's
    parameters cost. That cost is BIC's, or AIC's for a large state that clearly fits its own rows
    best. A state that the user has told apart from its twin is always needed.
    """
    spec, rows = target.spec, target.rows
    fitted = target.at(params).first_pass(rows)
    shares = fitted.smoothed[rows.observed]
    occupancy = shares.sum(axis=0)
    fits = shares.T @ np.maximum(fitted.log_emissions[rows.observed], -1e30)
    leads = np.diag(fits)[:, None] - fits
    tied = target.space.coordinates(target.space.parameters[name] for name in spec.tied)
    n_parameters = np.sum(~tied) / len(occupancy)
    is_large = occupancy >= max(_LARGE_SHARE * len(shares), _LARGE_ROWS)
    unnamed = spec.numbering.orbits & ~np.eye(len(occupancy), dtype=bool)
    for group in spec.ordered:
        unnamed[np.ix_(group, group)] = ~np.eye(len(group), dtype=bool)
    unnamed &= spec.hsmm.transitions.interchangeable
    unused = occupancy < 2
    twin_of: dict[int, int] = {}
    for state in np.argsort(occupancy):
        twins = unnamed[state] & ~unused
        if twins.any() and not unused[state]:
            twin = int(np.where(twins, fits[state], -np.inf).argmax())
            is_clear = is_large[state] and leads[state, twin] >= _CLEAR_LEAD * occupancy[state]
            price = n_parameters * (1.0 if is_clear else np.log(len(shares)) / 2)
            if min(leads[state, twin], leads[twin, state]) > _BEYOND_DOUBT * price:
                continue
            options = _made_alike(target, params, shares, state, twin)
            best = max(target.at(option).log_likelihood(rows) for option in options)
            unused[state] = fitted.value - best < price
            twin_of[state] = twin
    allowed = ~rows.ruled_out
    known = np.nonzero(allowed[allowed.sum(axis=1) == 1])[1]
    return {j: twin_of.get(j) for j in np.setdiff1d(np.flatnonzero(unused), known).tolist()}


def _made_alike(
    target: Target, params: Params, shares: np.ndarray, state: int, twin: int
) -> list[Params]:
    """Return two sets of parameters in which `state` and `twin` have the same emissions.

    The first gives both the twin's emissions, and the second those of their pooled rows.
    """
    hsmm, pair = target.hsmm, [state, twin]
    rows = target.rows[target.rows.observed]
    labels = np.where(np.isin(shares.argmax(axis=1), pair), twin, -1)
    alike = _with_pooled_switching(target, params, shares.sum(axis=0), pair)
    options = []
    for source in (params, params | hsmm.emissions.guess(params, rows, labels)):
        option = dict(alike)
        for one in target.space.parameters.values():
            if "column" in one.dims:
                option[one.name] = params[one.name].copy()
                option[one.name][pair] = source[one.name][twin]
        options.append(option)
    return options


def _with_pooled_switching(
    target: Target, params: Params, occupancy: np.ndarray, pair: list[int]
) -> Params:
    """Pool the dwells and destinations of two states, if they seldom follow each other.

    Such states could otherwise differ in those alone, though their emissions were made alike.
    """
    dwells, transitions = target.hsmm.dwells, target.hsmm.transitions
    means, matrix = dwells.means(params).copy(), np.array(transitions.matrix(params))
    visits = (occupancy / means)[pair]
    meetings = visits @ matrix[pair, pair[::-1]]
    if not meetings < _NEIGHBOURS * visits.min():
        return params
    means[pair] = occupancy[pair].sum() / visits.sum()
    pooled = visits @ matrix[pair]
    pooled[pair] = 0.0
    matrix[pair] = pooled / pooled.sum()
    return params | dwells.with_means(means) | transitions.with_matrix(matrix)


Labels = Mapping[str, Sequence]
"""The names of the entries along each dimension, such as "column"."""

VARIANCE_FLOOR = "variance floor"
"""The topic of the finding that a state's variance is held up by its floor."""

_SLOW = 1e11  # Draws times rows times sub-states above this are slow. The paper's study has 1e9.
_PLAINLY = 1e-4  # First states contradict the start law if their p-value is below this.
_FIRST_VISITS = 0.05  # A wrong start law biases the dwells if first visits have this share of all.
_FEWEST_TIES = 20  # In a short series, fewer equal values than this can be chance.
_FEW_READINGS = 30  # A column with up to so many distinct values can be taken as categories.
_ENOUGH_ROWS = 10  # A state with fewer rows than this has too few to show its spread.
_MOST_NAMED = 4  # One warning names at most so many entries.


def warn_of_cost(n_rows: int, thresholds: np.ndarray, n_draws: int) -> None:
    """Warn before a sampler begins that will take a hundred times as long as usual."""
    size = int(thresholds.sum())
    if n_draws * n_rows * size > _SLOW:
        warn(
            f"Sampling will be slow: every gradient covers {n_rows:,} rows and {size:,} "
            "sub-states. Steps twice as long take a quarter of the time. Lower thresholds, "
            "geometric dwells, inference='importance' or EMApproxHSMM are quicker too.",
            SlowFitWarning,
        )


def findings_of_ties(
    y: np.ndarray, families: Sequence[Emission], names: Sequence[str], chosen: Sequence[int]
) -> Iterator[Finding]:
    """Name the columns in which one value is so common that a density could collapse on it."""
    for c in sorted({*range(len(names))} - {*chosen}):
        column, family, name = y[:, c], families[c], names[c]
        value, share = commonest(column)
        expected = family.discrete or value in family.atoms
        if share >= MANY_TIES and np.sum(column == value) >= _FEWEST_TIES and not expected:
            yield Finding(
                f"repeated value in {name}",
                f"{share:.0%} of column {name!r} is exactly {value:g}, so a state may close in on "
                f"that value. {_cure_for_ties(column[~np.isnan(column)], value)}",
                RepeatedValueWarning,
            )


def _cure_for_ties(values: np.ndarray, commonest_value: float) -> str:
    """Suggest an emission or another cure for a column that often repeats one value."""
    counts = (values == np.round(values)).all() and values.min() >= 0
    n_readings = len(np.unique(values))
    if commonest_value == 0 == values.min() and n_readings > 2:
        family = "zero_inflated_negative_binomial" if counts else "zero_inflated_gamma"
        return f"Try emission='auto', or else {family!r}."
    if n_readings <= _FEW_READINGS:
        cure = "If the sensor has only a few readings, code them and use emission='categorical'."
    else:
        cure = "If it marks a fault or a limit of the sensor, make it NaN."
    if counts and commonest_value < _FEW_READINGS:
        cure += " If these are counts, use emission='negative_binomial'."
    return f"Try emission='auto'. {cure}"


def findings_of_fit(
    target: Target,
    posterior: Posterior,
    approximation_errors: np.ndarray,
    alike: bool,
    labels: Labels,
) -> Iterator[Finding]:
    """Check a finished fit. Those checks that compare it with the rows need subjects `alike`."""
    params = posterior.point
    if RUNS_AWAY in posterior.problems:
        yield from _findings_of_runaways(target, params, labels)
    yield from _findings_of_thresholds(target, params, approximation_errors)
    if not alike:
        return
    yield from _findings_of_start(target, params)
    yield from _findings_of_unused(target, params)


def findings_of_floors(
    target: Target, params: Params, labels: Labels, chosen: Sequence[int]
) -> Iterator[Finding]:
    """Name the states whose variance is on its floor, each with its cause and its cure."""
    findings = []
    if floored := on_the_floor(target.spec, params):
        path = target.at(params).first_pass(target.rows).smoothed.argmax(axis=1)
        for state, column in floored[:_MOST_NAMED]:
            values = target.rows.y[:, column]
            seen = ~np.isnan(values)
            of_state = values[seen & (path == state)]
            if column in chosen and _rests(of_state):
                continue  # That family was chosen to give the resting value a state.
            cause = _cause_of_floor(values[seen], of_state)
            name = _label(labels, "column", column)
            findings.append(f"In column {name!r}, state {state} {cause}")
    if is_flat(target.spec, params):
        findings.append("Within a state, one column follows from the others. Leave it out.")
    if findings:
        yield Finding(
            VARIANCE_FLOOR,
            "A state's variance is held up by variance_floor, so the likelihood, AIC and BIC "
            f"depend on that floor. {' '.join(findings)}",
            RepeatedValueWarning,
        )


def _rests(of_state: np.ndarray) -> bool:
    """Whether a state has enough rows, and many of them hold one and the same value."""
    return len(of_state) >= _ENOUGH_ROWS and commonest(of_state)[1] >= MANY_TIES


def _cause_of_floor(column: np.ndarray, of_state: np.ndarray) -> str:
    """Say why a state's variance is on its floor, given its values and the whole column's."""
    if len(of_state) < _ENOUGH_ROWS:
        return f"holds only {len(of_state)} of the rows. Try fewer states, or heavier tails."
    value, share = commonest(of_state)
    if share < MANY_TIES:
        return "varies less than the floor allows. Lower variance_floor."
    return (
        f"has closed in on {value:g}, the value of {np.mean(column == value):.0%} of the rows. "
        f"{_cure_for_ties(column, value)}"
    )


def _findings_of_runaways(target: Target, params: Params, labels: Labels) -> Iterator[Finding]:
    """Name the estimates that grow without limit, as when a term separates the outcomes."""
    space = target.space
    masks = runaways(target, space.unconstrain(params)).masks
    if not masks:
        return
    entries = []
    for name in sorted(masks, key=lambda name: space.parameters[name].kind != "coefficient"):
        dims, shape = space.parameters[name].dims, masks[name].shape
        # As in a summary, the only column goes without saying.
        axes = [i for i, dim in enumerate(dims) if dim != "column" or shape[i] > 1]
        for place in np.argwhere(masks[name]).tolist():
            index = ", ".join(str(_label(labels, dims[i], place[i])) for i in axes)
            entries.append(f"{name}[{index}] = {params[name][tuple(place)]:.3g}")
    more = f", and {len(entries) - _MOST_NAMED} more" if len(entries) > _MOST_NAMED else ""
    yield Finding(
        "runaway",
        "Some estimates run away, with hardly a limit from the data: "
        f"{', '.join(entries[:_MOST_NAMED])}{more}. A term may separate the outcomes, or nearly "
        "repeat another. Predictions for rows like the training rows can still be sound. For "
        "estimates that you can read, use fewer terms, a penalised smooth (skhsmm.terms.Spline), "
        "or ApproxHSMM, whose prior holds them in.",
        SkhsmmWarning,
    )


def _label(labels: Labels, dim: str, position: int) -> object:
    """Return the name of a position along a dimension, or else its number."""
    return labels[dim][position] if labels.get(dim) else position


def _findings_of_unused(target: Target, params: Params) -> Iterator[Finding]:
    """Name the states that the data do not need."""
    unused = unused_states(target, params)
    if not unused:
        return
    reasons = [
        f"state {state} holds under two rows"
        if twin is None
        else f"state {twin} explains the rows of state {state} about as well"
        for state, twin in unused.items()
    ]
    outliers = ", and look for outliers" if None in unused.values() else ""
    yield Finding(
        "unused state",
        f"State {_listed(unused)} of {target.hsmm.n_states} is as good as unused: "
        f"{'; '.join(reasons[:_MOST_NAMED])}. Try a smaller n_states{outliers}.",
        UnusedStateWarning,
    )


def _findings_of_thresholds(
    target: Target, params: Params, errors: np.ndarray
) -> Iterator[Finding]:
    """Name the thresholds that distort a dwell law, if higher ones could change the fit."""
    if not (errors > DISTORTED).any():
        return
    enough = np.maximum(automatic_thresholds(target, params), target.thresholds)
    can_matter = enough > target.thresholds
    if not target.hsmm.start.has_long_run_ages:
        can_matter &= target.thresholds < target.rows.lengths.max()
    if (poor := np.flatnonzero((errors > DISTORTED) & can_matter)).size:
        yield Finding(
            "threshold",
            f"The thresholds {target.thresholds.tolist()} distort the dwell law of state "
            f"{_listed(poor)}, by up to {errors[poor].max():.2f} in total variation. "
            f"thresholds={enough.tolist()} would do for the fitted laws; a low threshold biases "
            "them, so check again after refitting.",
            ThresholdWarning,
        )


def _findings_of_start(target: Target, params: Params) -> Iterator[Finding]:
    """Test the sequences' first states against a start law that is not fitted, by a G-test."""
    rows, hsmm = target.rows, target.hsmm
    first = rows.starts & rows.observed
    if hsmm.start.is_a_parameter or hsmm.n_states == 1 or first.sum() < 2:
        return
    fitted = target.at(params).first_pass(rows)
    found = fitted.smoothed[first].sum(axis=0)
    expected = np.exp(fitted.log_predicted[first]).sum(axis=0)
    p_value = stats.chi2.sf(2 * special.rel_entr(found, expected).sum(), hsmm.n_states - 1)
    if not p_value < _PLAINLY:
        return
    n_visits = (fitted.smoothed.sum(axis=0) / target.mean_dwells(params)).sum()
    if first.sum() > _FIRST_VISITS * n_visits:
        state = (found - expected).argmax()
        yield Finding(
            "start law",
            f"{found[state] / first.sum():.0%} of the sequences begin in state {state}, where "
            f"initial={hsmm.start.kind!r} expects {expected[state] / first.sum():.0%}. That biases "
            "the dwells. Use initial='fitted', or give the probabilities.",
            StartWarning,
        )


def _listed(states: Iterable[int]) -> str:
    return ", ".join(map(str, states))
