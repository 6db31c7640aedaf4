"""Forecasts of the rows after those that a filter has seen, for one sequence or for many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data._future import horizon_steps, share_out
from .._data._sequences import Frame
from .._fitting._posterior import resampled
from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._limits import MAX_LAGS, check_cells, check_count, check_fraction
from .._runtime._progress import progress
from ..terms import Lag
from ._filter import Filter, filter_after, frame_after
from ._hook import subjects_are_alike
from ._memory import remembered, with_columns
from ._model import FittedModel
from ._predictive import Ensemble, Predictive, Rescale, mixed_laws
from ._simulation import Feedback, simulate_states, simulate_values

_FEWEST_PATHS, _MOST_PATHS = 2**10, 2**15  # of an autoregressive forecast
_PATH_CELLS = 2**21  # the number of simulated values to aim for, within those limits


class Unit(NamedTuple):
    """The name under which an observed column is reported, and any map to the user's scale."""

    name: str
    rescale: Rescale | None = None


def modelled_units(model: FittedModel) -> list[Unit]:
    """Report each column on the model's own scale. A classifier's chain has no such columns."""
    has_laws = bool(model.hsmm.emissions.families)
    return [Unit(name) for name in model.design.observed_names] if has_laws else []


class Paths(NamedTuple):
    """Joint draws of some future rows."""

    values: np.ndarray  # (paths, rows, columns)
    states: np.ndarray  # (paths, rows)
    regressors: Callable[[int], dict[str, np.ndarray]] | None  # each path's at a row, under lags


class FutureRows(NamedTuple):
    """The future rows of some sequences, laid end to end, and the states' probabilities there."""

    frame: Frame
    rows: Rows
    weights: np.ndarray  # (draw, rows, K) the probability of each draw and state


def each_filter(
    model: FittedModel, history: Frame, horizon: Any, covariates: Any
) -> Iterator[tuple[Filter, Any]]:
    """Yield for each subject a filter that has seen its rows, and its share of the covariates."""
    count = None if horizon is None else horizon_steps(history.axis, horizon)
    shares = share_out(covariates, history.labels, count)
    with progress("Forecasting", len(shares), "sequence") as advance:
        for (_, rows), share in zip(history.each_subject(), shares, strict=True):
            yield filter_after(model, history.alone(rows)), share
            advance()


def forecast(
    model: FittedModel,
    horizon: Any,
    X: Any,
    groups: Any,
    covariates: Any,
    level: float,
    units: Sequence[Unit] = (),
) -> pd.DataFrame:
    """Tabulate the forecast of each sequence in `X`, or else in the training data."""
    history = model.read_or_recall(X, groups, "a forecast")
    if len(history.labels) == 1 or not _can_batch(model):
        each = each_filter(model, history, horizon, covariates)
        return pd.concat([forecast_from(one, horizon, share, level, units) for one, share in each])
    level, count = check_fraction("level", level), _steps(model, history, horizon)
    batches = _in_batches(model, history, count, share_out(covariates, history.labels, count))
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
    """Draw paths of the values and states after each sequence, laid end to end."""
    each = each_filter(model, model.read_or_recall(X, groups, "a forecast"), horizon, covariates)
    paths = [paths_from(filter_, horizon, share, n_paths, rng) for filter_, share in each]
    values, states = zip(*paths, strict=True)
    return np.concatenate(values, axis=1), np.concatenate(states, axis=1)


def _steps(model: FittedModel, history: Frame, horizon: Any) -> int:
    """Convert the horizon to steps, and refuse one that is too long to hold in memory."""
    count = horizon_steps(history.axis, horizon)
    cells = count * len(model.draws) * model.hsmm.n_states
    check_cells("This forecast", cells, "Shorten the horizon.")
    return count


def _future(filter_: Filter, horizon: Any, covariates: Any) -> tuple[Frame, Rows]:
    """Make and encode the rows to be forecast."""
    last = filter_.timeline.last
    count = _steps(filter_.model, last, horizon)
    # A stream may be given the covariates of every subject.
    return filter_.future(count, share_out(covariates, last.labels, None)[0])


def forecast_from(
    filter_: Filter, horizon: Any, covariates: Any, level: float, units: Sequence[Unit] = ()
) -> pd.DataFrame:
    """Tabulate the forecast after the last row that a filter has seen."""
    model, level = filter_.model, check_fraction("level", level)
    future, rows = _future(filter_, horizon, covariates)
    ahead, paths = FutureRows(future, rows, np.exp(filter_.look_ahead(rows))), None
    if count_exact(model, rows) < len(rows):
        n_missing = np.isnan(filter_.timeline.past().table[:, model.design.roles.observed]).sum()
        n_paths = int(np.clip(_PATH_CELLS // (rows.y.size + n_missing), _FEWEST_PATHS, _MOST_PATHS))
        paths = future_paths(filter_, rows, n_paths, np.random.default_rng([model.seed, 3]))
    return _table(model, filter_.draws, ahead, paths, level, units)


def _table(
    model: FittedModel,
    draws: Draws,
    ahead: FutureRows,
    paths: Paths | None,
    level: float,
    units: Sequence[Unit],
) -> pd.DataFrame:
    """Tabulate means, intervals and states. `paths` stand in for laws without a closed form."""
    (future, rows, weights), units = ahead, units or modelled_units(model)
    n_exact = count_exact(model, rows)
    columns: dict[str, np.ndarray] = {}
    for c, unit in enumerate(units):
        exact = [law for _, law in mixed_laws(draws, weights[:, :n_exact], rows[:n_exact], c)]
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


def count_exact(model: FittedModel, rows: Rows) -> int:
    """Count the next rows whose forecasts have a closed form, because all their lags are known."""
    design = model.design
    if not design.feedback:
        return len(rows)
    nearest = min(
        min(placed.term.lags_) if isinstance(placed.term, Lag) and not placed.on_switching else 1
        for placed in design.feedback
    )
    lacking = [np.isnan(x[:nearest]).reshape(-1, x[0].size).any(axis=1) for x in rows.x.values()]
    return int(np.argmax(np.append(np.any(lacking, axis=0), True)))


def _mean_and_interval(law: Predictive, level: float, rescale: Rescale | None) -> np.ndarray:
    """Return the mean and the ends of the central interval, as three rows."""
    ends = np.array([law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)])
    ends = ends if rescale is None else np.sort(rescale(ends), axis=0)
    return np.vstack([law.mean(rescale), ends])


def paths_from(
    filter_: Filter, horizon: Any, covariates: Any, n_paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw paths of the values and states after the last row that a filter has seen."""
    _, rows = _future(filter_, horizon, covariates)
    paths = future_paths(filter_, rows, check_count("n_paths", n_paths), rng)
    values, states = np.ascontiguousarray(paths.values), paths.states.astype(np.int64)
    return _with_symbols(filter_.model, values), filter_.model.named(states)


def _with_symbols(model: FittedModel, values: np.ndarray) -> np.ndarray:
    """Replace the codes of symbols by their names. Values without any symbols stay floats."""
    symbols = [model.design.columns.symbols.get(column) for column in model.design.roles.observed]
    if not any(symbols):
        return values
    named = values.astype(object)
    for c, names in enumerate(symbols):
        if names:
            named[..., c] = np.array(names, object)[values[..., c].astype(int)]
    return named


def future_paths(filter_: Filter, rows: Rows, n_paths: int, rng: np.random.Generator) -> Paths:
    """Draw the next rows jointly, given those that the filter has seen."""
    check_cells("These paths", 4 * n_paths * rows.y.size, "Ask for fewer, or a shorter horizon.")
    chosen = resampled(filter_.weights, n_paths)
    rows, design = filter_.held(rows), filter_.model.design
    draws, latest = filter_.ready_for(rows)
    if not np.array_equal(chosen, np.arange(len(draws))):  # Unchanged draws keep their tables.
        draws = draws.only(chosen)
    longer, log_start = latest.followed_by(rows), latest.log_masses[chosen]
    if not design.feedback:
        states = simulate_states(draws, longer, n_paths, rng, log_start)[:, 1:]
        return Paths(simulate_values(draws, states, rows, rng), states, None)
    past, unseen = filter_.held(filter_.timeline.past()), rows.table.copy()
    unseen[:, design.roles.observed] = np.nan
    both = Rows.join([past, replace(rows, table=unseen)]).as_one_sequence()
    # Lags that are missing are simulated too, in the state of the last row. The latest rows take
    # random numbers even if they are known, because saved models' answers depend on that.
    is_simulated = np.isnan(both.table[:, design.roles.observed]).any(axis=1)
    is_simulated[: len(past)][-design.depth if design.depth <= MAX_LAGS else -1 :] = True
    simulated = np.flatnonzero(is_simulated)
    n_past = len(simulated) - len(rows)
    check_cells("Filling the gaps in these lags", 4 * n_paths * n_past, "Fill them in X.")
    feedback = Feedback(draws, design, both, n_paths, simulated, n_past - 1)
    if design.feeds_switching:
        states = simulate_states(draws, longer, n_paths, rng, log_start, feedback=feedback)
    else:
        states = simulate_states(draws, longer, n_paths, rng, log_start)
        feedback.along(states, rng)
    values = feedback.values[:, n_past:]
    return Paths(values, states[:, 1:], lambda t: feedback.regressors(n_past + t))


_MOST_CELLS = 2**22  # in a batch: states times steps, where a future step counts once per draw


def _can_batch(model: FittedModel) -> bool:
    """Say whether many sequences can share one pass.

    They cannot under random effects, which give each its own draws, or under lags, which call for
    simulation.
    """
    return subjects_are_alike(model) and not model.design.depth


def _in_batches(
    model: FittedModel, history: Frame, count: int, covariates: Sequence[object]
) -> Iterator[FutureRows]:
    """Yield the `count` steps after each sequence, which has its own entry of `covariates`."""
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
        yield _future_rows(model, past, future)


def _future_rows(model: FittedModel, past: Frame, future: Frame) -> FutureRows:
    """Filter some sequences through their `past` and their unobserved `future` in one pass."""
    rows, grid = model.design.encode(past.followed_by(future), model.hsmm)
    places = grid.places[len(past.values) :]
    if (memory := model.design.memory) is not None:
        is_past = np.ones(len(rows), bool)
        is_past[places] = False
        columns = remembered(rows[is_past], memory).x[memory.name][memory.index]
        rows = with_columns(rows, memory, columns[np.cumsum(is_past) - 1])
    passes = model.suited_to(rows).draws.possible_passes(rows)
    weights = np.exp([one.log_predicted[places] for one in passes]) / len(model.draws)
    return FutureRows(future, rows[places], weights)
