"""What comes after the rows that a filter has seen, for one sequence or for many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data._future import horizon_steps, share_out
from .._data._sequences import Frame
from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._limits import check_cells, check_count, check_fraction
from ._feedback import Histories
from ._filter import Filter, frame_after
from ._model import FittedModel
from ._predictive import Ensemble, Predictive, Rescale, mixtures
from ._recall import remembered, with_columns
from ._simulation import simulate_states, simulate_values
from ._subjects import resampled

_FEWEST_PATHS, _MOST_PATHS = 2**10, 2**15  # of an autoregressive forecast
_PATH_CELLS = 2**22  # the simulated values that it aims at, between those limits


class Unit(NamedTuple):
    """How one observed column is reported."""

    name: str
    rescale: Rescale | None = None


def modelled_units(model: FittedModel) -> list[Unit]:
    """A model of scores has none, and forecasts only its states."""
    has_laws = bool(model.hsmm.emissions.families)
    return [Unit(name) for name in model.design.observed_names] if has_laws else []


class Paths(NamedTuple):
    values: np.ndarray  # (paths, rows, columns)
    states: np.ndarray  # (paths, rows)
    regressors: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]  # at paths and rows


class Outlook(NamedTuple):
    """The future rows of some sequences, one sequence after another."""

    frame: Frame
    rows: Rows
    weights: np.ndarray  # (draw, rows, K) the probability of each draw and state


def each_filter(
    model: FittedModel, history: Frame, horizon: Any, covariates: Any
) -> Iterator[tuple[Filter, Any]]:
    """For each subject, a filter that has seen its rows, and its share of the covariates."""
    count = None if horizon is None else horizon_steps(history.axis, horizon)
    shares = share_out(covariates, history.labels, count)
    for (_, rows), share in zip(history.each_subject(), shares, strict=True):
        yield Filter.after(model, history.alone(rows)), share


def forecast(
    model: FittedModel,
    horizon: Any,
    X: Any,
    groups: Any,
    covariates: Any,
    level: float,
    units: Sequence[Unit] = (),
) -> pd.DataFrame:
    history = model.read_or_recall(X, groups, "a forecast")
    if len(history.labels) == 1 or not can_batch(model):
        each = each_filter(model, history, horizon, covariates)
        return pd.concat([forecast_from(one, horizon, share, level, units) for one, share in each])
    level, count = check_fraction("level", level), _steps(model, history, horizon)
    batches = outlooks(model, history, count, share_out(covariates, history.labels, count))
    return pd.concat([_table(model, model.draws, one, None, level, units) for one in batches])


def sample_forecast(
    model: FittedModel,
    horizon: Any,
    X: Any,
    groups: Any,
    covariates: Any,
    n_paths: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    each = each_filter(model, model.read_or_recall(X, groups, "a forecast"), horizon, covariates)
    paths = [paths_from(filter_, horizon, share, n_paths, rng) for filter_, share in each]
    values, states = zip(*paths, strict=True)
    return np.concatenate(values, axis=1), np.concatenate(states, axis=1)


def _steps(model: FittedModel, history: Frame, horizon: Any) -> int:
    count = horizon_steps(history.axis, horizon)
    cells = count * len(model.draws) * model.hsmm.n_states
    check_cells("This forecast", cells, "Shorten the horizon.")
    return count


def _future(filter_: Filter, horizon: Any, covariates: Any) -> tuple[Frame, Rows]:
    last = filter_.timeline.last
    count = _steps(filter_.model, last, horizon)
    # A stream may be given the covariates of every subject.
    return filter_.future(count, share_out(covariates, last.labels, None)[0])


def forecast_from(
    filter_: Filter, horizon: Any, covariates: Any, level: float, units: Sequence[Unit] = ()
) -> pd.DataFrame:
    model, level = filter_.model, check_fraction("level", level)
    future, rows = _future(filter_, horizon, covariates)
    outlook, paths = Outlook(future, rows, np.exp(filter_.look_ahead(rows))), None
    if _n_exact(model, rows) < len(rows):
        n_paths = int(np.clip(_PATH_CELLS // rows.y.size, _FEWEST_PATHS, _MOST_PATHS))
        paths = future_paths(filter_, rows, n_paths, np.random.default_rng([model.seed, 3]))
    return _table(model, filter_.draws, outlook, paths, level, units)


def _table(
    model: FittedModel,
    draws: Draws,
    outlook: Outlook,
    paths: Paths | None,
    level: float,
    units: Sequence[Unit],
) -> pd.DataFrame:
    """`paths` stand for the rows that have no closed form, if there are any."""
    (future, rows, weights), units = outlook, units or modelled_units(model)
    n_exact = _n_exact(model, rows)
    columns: dict[str, np.ndarray] = {}
    for c, unit in enumerate(units):
        exact = [law for _, law in mixtures(draws, weights[:, :n_exact], rows[:n_exact], c)]
        simulated = [] if paths is None else [Ensemble(paths.values[:, n_exact:, c])]
        suffix = f"_{unit.name}" if len(units) > 1 else ""
        if symbols := model.design.columns.symbols.get(model.design.roles.observed[c]):
            for code, symbol in enumerate(symbols):
                chances = [law.average(law.law.probabilities[..., code]) for law in exact]
                chances += [np.mean(law.values == code, axis=0) for law in simulated]
                columns[f"probability_{symbol}{suffix}"] = np.concatenate(chances)
            continue
        laws: list[Predictive] = [*exact, *simulated]
        parts = np.hstack([_mean_and_interval(law, level, unit.rescale) for law in laws])
        names = (f"{name}{suffix}" for name in ("mean", "lower", "upper"))
        columns |= dict(zip(names, parts, strict=True))
    shares = weights.sum(axis=0)
    if paths is not None and model.design.feeds_switching:
        shares[1:] = np.mean(paths.states[:, 1:, None] == np.arange(shares.shape[1]), axis=0)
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
    return _with_symbols(filter_.model, paths.values), filter_.model.named(paths.states)


def _with_symbols(model: FittedModel, values: np.ndarray) -> np.ndarray:
    """Floats as they are or, if any column has symbols, objects with their names."""
    symbols = [model.design.columns.symbols.get(column) for column in model.design.roles.observed]
    if not any(symbols):
        return values
    named = values.astype(object)
    for c, names in enumerate(symbols):
        if names:
            named[..., c] = np.array(names, object)[values[..., c].astype(int)]
    return named


def future_paths(filter_: Filter, rows: Rows, n_paths: int, rng: np.random.Generator) -> Paths:
    """Joint draws of the rows that come next."""
    check_cells("These paths", 4 * n_paths * rows.y.size, "Ask for fewer, or a shorter horizon.")
    chosen = resampled(filter_.weights, n_paths)
    draws, design = filter_.draws, filter_.model.design
    if not np.array_equal(chosen, np.arange(len(draws))):  # the same draws keep their tables
        draws = draws.only(chosen)
    rows = filter_.held(rows)
    longer, log_start = filter_.latest.followed_by(rows), filter_.latest.log_masses[chosen]
    if not design.feedback:
        states = simulate_states(draws, longer, n_paths, rng, log_start)[:, 1:]
        return Paths(simulate_values(draws, states, rows, rng), states, lambda _, t: rows[t].x)
    # Lags that are missing are simulated too, in the state of the last row.
    past, unseen = filter_.held(filter_.timeline.past()), rows.table.copy()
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


_MOST_CELLS = 2**22  # in a batch: states times the steps, each future one once for every draw


def can_batch(model: FittedModel) -> bool:
    """Subjects with random effects have draws of their own, and lags call for simulation."""
    return model.hsmm.effects is None and not model.design.depth


def outlooks(
    model: FittedModel, history: Frame, count: int, covariates: Sequence[object]
) -> Iterator[Outlook]:
    """`count` steps after each sequence, which has its own entry of `covariates`."""
    each = [rows for _, rows in history.each_subject()]
    sizes = [len(rows) + count * len(model.draws) for rows in each]
    batches = np.cumsum(sizes) * model.hsmm.n_states // _MOST_CELLS
    for subjects in np.split(np.arange(len(each)), np.flatnonzero(np.diff(batches)) + 1):
        past = history.take(np.concatenate([each[i] for i in subjects]))
        labels = [history.labels[i] for i in subjects]
        past = replace(past, subjects=past.subjects - subjects[0], labels=labels)
        lasts = (history.take(each[i][-1:]) for i in subjects)
        futures = [
            frame_after(model, last, count, covariates[i])
            for i, last in zip(subjects, lasts, strict=True)
        ]
        future = replace(
            past,
            values=np.concatenate([one.values for one in futures]),
            ticks=np.concatenate([one.ticks for one in futures]),
            subjects=np.arange(len(subjects)).repeat(count),
        )
        yield _outlook(model, past, future)


def _outlook(model: FittedModel, past: Frame, future: Frame) -> Outlook:
    rows, grid = model.design.encode(past.followed_by(future), model.hsmm)
    ahead = grid.places[len(past.values) :]
    if (memory := model.design.memory) is not None:
        is_past = np.ones(len(rows), bool)
        is_past[ahead] = False
        columns = remembered(rows[is_past], memory).x[memory.name][memory.index]
        rows = with_columns(rows, memory, columns[np.cumsum(is_past) - 1])
    passes = model.draws.possible_passes(model.checked(rows))
    weights = np.exp([one.log_predicted[ahead] for one in passes]) / len(model.draws)
    return Outlook(future, rows[ahead], weights)
