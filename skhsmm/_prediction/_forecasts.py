"""What comes after the rows that a filter has seen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data._future import horizon_steps, share_out, steps_covered
from .._data._sequences import Frame
from .._hsmm._rows import Rows
from .._hsmm._transitions import reachable
from .._limits import MAX_HORIZON, check_cells, check_count, check_fraction
from ._feedback import Histories
from ._filter import Filter
from ._model import FittedModel
from ._predictive import Ensemble, Predictive, Rescale, mixtures
from ._simulation import simulate_states, simulate_values
from ._stepping import Move, moves
from ._subjects import resampled

_FEWEST_PATHS, _MOST_PATHS = 2**10, 2**15  # of an autoregressive forecast
_PATH_CELLS = 2**22  # the simulated values that it aims at, between those limits
_BLOCK = 256  # rows whose moves are worked out together
_LEFT_OVER = 1e-4  # the probability at which an open-ended table of remaining time stops


class Unit(NamedTuple):
    """How one observed column is reported."""

    name: str
    rescale: Rescale | None = None


def own_units(model: FittedModel) -> list[Unit]:
    return [Unit(name) for name in model.design.observed_names]


class Paths(NamedTuple):
    values: np.ndarray  # (paths, rows, columns)
    states: np.ndarray  # (paths, rows)
    regressors: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]  # at paths and rows


def _each_filter(
    model: FittedModel, horizon: Any, X: Any, groups: Any, covariates: Any
) -> Iterator[tuple[Filter, Any]]:
    """For each subject, a filter that has seen its rows, and its share of the covariates."""
    history = model.read_or_recall(X, groups, "a forecast")
    count = None if horizon is None else horizon_steps(history.axis, horizon)
    shares = share_out(covariates, history.labels, count)
    for (_, rows), own in zip(history.each_subject(), shares, strict=True):
        yield Filter.after(model, history.alone(rows)), own


def forecast(
    model: FittedModel,
    horizon: Any,
    X: Any,
    groups: Any,
    covariates: Any,
    level: float,
    units: Sequence[Unit] = (),
) -> pd.DataFrame:
    each = _each_filter(model, horizon, X, groups, covariates)
    return pd.concat([forecast_from(one, horizon, own, level, units) for one, own in each])


def sample_forecast(
    model: FittedModel,
    horizon: Any,
    X: Any,
    groups: Any,
    covariates: Any,
    n_paths: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    each = _each_filter(model, horizon, X, groups, covariates)
    values, states = zip(
        *(paths_from(one, horizon, own, n_paths, rng) for one, own in each), strict=True
    )
    return np.concatenate(values, axis=1), np.concatenate(states, axis=1)


def remaining_time(
    model: FittedModel, horizon: Any, X: Any, groups: Any, covariates: Any, until: Any
) -> pd.DataFrame:
    each = _each_filter(model, horizon, X, groups, covariates)
    return pd.concat([remaining_from(one, horizon, own, until) for one, own in each])


def _future(filter_: Filter, horizon: Any, covariates: Any) -> tuple[Frame, Rows]:
    last = filter_.last
    count = horizon_steps(last.axis, horizon)
    size = len(filter_.draws) * filter_.model.hsmm.n_states
    check_cells("This forecast", count * size, "Shorten the horizon.")
    # A stream may be given the covariates of every subject.
    return filter_.future(count, share_out(covariates, last.labels, None)[0])


def forecast_from(
    filter_: Filter, horizon: Any, covariates: Any, level: float, units: Sequence[Unit] = ()
) -> pd.DataFrame:
    model, level = filter_.model, check_fraction("level", level)
    units = units or own_units(model)
    future, rows = _future(filter_, horizon, covariates)
    weights = np.exp(filter_.look_ahead(rows))
    n_exact = _n_exact(model, rows)
    shares = weights.sum(axis=0)
    if n_exact < len(rows):
        n_paths = int(np.clip(_PATH_CELLS // rows.y.size, _FEWEST_PATHS, _MOST_PATHS))
        paths = future_paths(filter_, rows, n_paths, np.random.default_rng([model.seed, 3]))
        simulated = paths.values[:, n_exact:]
        if model.design.feeds_switching:
            shares[1:] = np.mean(paths.states[:, 1:, None] == np.arange(shares.shape[1]), axis=0)
    columns: dict[str, np.ndarray] = {}
    for c, unit in enumerate(units):
        exact = [law for _, law in mixtures(filter_.draws, weights[:, :n_exact], rows[:n_exact], c)]
        suffix = f"_{unit.name}" if len(units) > 1 else ""
        if symbols := model.design.columns.symbols.get(model.design.roles.observed[c]):
            for code, symbol in enumerate(symbols):
                chances = [law.average(law.law.probabilities[..., code]) for law in exact]
                if n_exact < len(rows):
                    chances.append(np.mean(simulated[..., c] == code, axis=0))
                columns[f"probability_{symbol}{suffix}"] = np.concatenate(chances)
            continue
        laws: list[Predictive] = [*exact]
        laws += [Ensemble(simulated[..., c])] if n_exact < len(rows) else []
        parts = np.hstack([_mean_and_interval(law, level, unit.rescale) for law in laws])
        names = (f"{name}{suffix}" for name in ("mean", "lower", "upper"))
        columns |= dict(zip(names, parts, strict=True))
    columns |= {f"state_{j}": share for j, share in enumerate(shares.T)}
    return pd.DataFrame(columns, index=future.index())


def _n_exact(model: FittedModel, rows: Rows) -> int:
    """Beyond the rows whose lags are known, an autoregression has no closed form."""
    if not model.design.feedback:
        return len(rows)
    return int(not any(np.isnan(columns[0]).any() for columns in rows.x.values()))


def _mean_and_interval(law: Predictive, level: float, rescale: Rescale | None) -> np.ndarray:
    ends = np.array([law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)])
    ends = ends if rescale is None else np.sort(rescale(ends), axis=0)
    return np.vstack([law.mean(rescale), ends])


def paths_from(
    filter_: Filter, horizon: Any, covariates: Any, n_paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    _, rows = _future(filter_, horizon, covariates)
    paths = future_paths(filter_, rows, check_count("n_paths", n_paths), rng)
    return paths.values, filter_.model.named(paths.states)


def future_paths(filter_: Filter, rows: Rows, n_paths: int, rng: np.random.Generator) -> Paths:
    """Joint draws of the rows that come next."""
    check_cells("These paths", 4 * n_paths * rows.y.size, "Ask for fewer, or a shorter horizon.")
    chosen = resampled(filter_.weights, n_paths)
    draws, design = filter_.draws.only(chosen), filter_.model.design
    longer, log_start = filter_.from_last_row(rows), filter_.log_masses[chosen]
    if not design.feedback:
        states = simulate_states(draws, longer, n_paths, rng, log_start)[:, 1:]
        return Paths(simulate_values(draws, states, rows, rng), states, lambda _, t: rows[t].x)
    # Lags that are missing are simulated too, in the state of the last row.
    past, unseen = filter_.past(), rows.table.copy()
    unseen[:, design.roles.observed] = np.nan
    both = Rows.join([past, replace(rows, table=unseen)]).as_one_sequence()
    histories, n_past = Histories(draws, design, both, n_paths), len(past)
    if design.feeds_switching:
        states = histories.with_states(rng, log_start, first=n_past - 1)
    else:
        states = simulate_states(draws, longer, n_paths, rng, log_start)
        states = np.pad(states, ((0, 0), (n_past - 1, 0)), mode="edge")
        histories.along(states, rng)
    return Paths(
        histories.values[:, n_past:],
        states[:, n_past:],
        lambda paths, t: histories.regressors(paths, n_past + t),
    )


def remaining_from(filter_: Filter, horizon: Any, covariates: Any, until: Any) -> pd.DataFrame:
    model, last = filter_.model, filter_.last
    target = None if until is None else model.state_number("until", until)
    log_masses = filter_.log_masses + filter_.log_weights[:, None, None]
    if target is None:
        step, can_end = Move.of_stayers, ~model.hsmm.dwells.absorbing
    else:
        step = Move.of_all
        can_end = reachable(model.hsmm.transitions.matrix(model.posterior.point) > 0)[:, target]
    each_move, count = _moves_ahead(filter_, horizon, covariates, destinations=target is not None)
    survival: list[float] = []
    while len(survival) < count:
        # A visit goes on for 0 more steps if the next row is elsewhere; a state is 0 away if now.
        if survival or target is None:
            log_masses = step(next(each_move), log_masses)
        if target is not None:
            log_masses[:, target] = -np.inf
        by_state = np.exp(log_masses).sum(axis=(0, 2))
        survival.append(min(by_state.sum(), 1.0))
        if horizon is None and by_state[can_end].sum() < _LEFT_OVER:
            break
    columns = {"probability": np.maximum(-np.diff(survival, prepend=1.0), 0), "survival": survival}
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(survival), name="steps"))
    return table if last.labels == [None] else pd.concat({last.labels[0]: table})


def _moves_ahead(
    filter_: Filter, horizon: Any, covariates: Any, destinations: bool
) -> tuple[Iterator[Move], int]:
    """The moves from the last row on, and how many there are."""
    last, design = filter_.last, filter_.model.design
    targets = ("hazard", "transitions") if destinations else ("hazard",)
    if any(placed.target in targets for placed in design.feedback):
        raise ValueError(
            "remaining_time has no exact table where lags act on switching. Count along the paths "
            "of sample_forecast."
        )
    count = MAX_HORIZON if horizon is None else horizon_steps(last.axis, horizon)
    if not design.acts_on(*targets):
        assert filter_.previous is not None
        return repeat(next(moves(filter_.draws, filter_.previous))), count
    covariates = share_out(covariates, last.labels, None)[0]
    if horizon is None and covariates is not None:
        count = steps_covered(covariates, last)
    rows = filter_.from_last_row(filter_.future(count, covariates)[1])
    blocks = (rows[first : first + _BLOCK] for first in range(0, count, _BLOCK))
    return (move for block in blocks for move in moves(filter_.draws, block)), count
