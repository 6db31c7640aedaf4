"""Reading ``known_states``: the states that the user has given for some or all of the rows."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._sequences import Frame
from ._tables import IN_A_LIST, as_table, plain_label
from ._time_axis import name_rows


class Labels(NamedTuple):
    """What is known of the states of the rows."""

    ruled_out: np.ndarray | None = None  # (rows, K), true for the states that a row cannot be in
    names: list | None = None  # of the states, unless they were given as numbers


def read_labels(known: Any, X: Any, frame: Frame, allowed: np.ndarray) -> Labels:
    """Read and check ``known_states``. The matrix `allowed` says which state may follow which."""
    if known is None:
        return Labels()
    n_rows, n_states = len(frame.values), len(allowed)
    known = in_one_piece(known, X)
    if hasattr(known, "iloc") and hasattr(X, "iloc") and not known.index.equals(X.index):
        raise ValueError("known_states has another index than X: reindex it, or pass an array.")
    if np.shape(known) == (n_rows, n_states):
        labels = Labels(~_as_mask(known))
    elif np.shape(known) == (n_rows,):
        codes, names = _coded(known, frame, allowed)
        _refuse_probabilities(codes, codes != np.round(codes))
        labels = Labels((codes[:, None] != -1) & (codes[:, None] != np.arange(n_states)), names)
        if (barred := barred_moves(codes, frame, allowed)).size:
            raise ValueError(
                f"known_states makes a move that allowed_transitions forbids, at "
                f"{name_rows(barred)}. To say which name is which state, pass a pd.Categorical."
            )
    else:
        raise ValueError(
            f"known_states must have shape ({n_rows},), a state per row, or ({n_rows}, "
            f"{n_states}), true for the states that a row may be in; got shape {np.shape(known)}."
        )
    if (impossible := np.all(labels.ruled_out, axis=1)).any():
        raise ValueError(
            f"known_states allows no state at {name_rows(impossible)}. Use 0 to {n_states - 1} or "
            "names, and -1 or NaN where the state is unknown."
        )
    return labels


def in_one_piece(known: Any, X: Any, argument: str = "known_states") -> Any:
    """Join labels that come as one list per sequence of `X`. Return other labels as they are."""
    if not isinstance(known, list | tuple | np.ndarray) or not any(map(np.ndim, known[:1])):
        return known
    table = as_table(X)
    if not isinstance(table, pd.DataFrame) or table.index.names[0] != IN_A_LIST:
        return known
    if len(known) == len(table) and table.index.levshape[0] < len(table):  # a mask, row by row
        return known
    lengths = table.groupby(level=0, sort=False).size().tolist()
    given = [len(part) if np.ndim(part) else 0 for part in known]
    if len(given) != len(lengths):
        raise ValueError(f"{argument} has {len(given)} parts, but X has {len(lengths)} sequences.")
    for number, (n_labels, n_rows) in enumerate(zip(given, lengths, strict=True)):
        if n_labels != n_rows:
            raise ValueError(
                f"Part {number} of {argument} has length {n_labels}, but that sequence of X has "
                f"{n_rows} rows."
            )
    if np.ndim(known[0]) == 2:
        return np.concatenate(known)
    return pd.concat(map(pd.Series, known), ignore_index=True).array


def _as_mask(known: Any) -> np.ndarray:
    """Read a table that is true for the states that each row may be in. Missing counts as true."""
    entries = pd.DataFrame(np.asarray(known)).astype("Float64").to_numpy(float, na_value=1.0)
    _refuse_probabilities(entries, (entries != 0) & (entries != 1))
    return entries == 1


def _refuse_probabilities(entries: np.ndarray, wrong: np.ndarray) -> None:
    if wrong.any():
        rows = np.unique(wrong.nonzero()[0])
        raise ValueError(
            f"known_states has {entries[wrong][0]:g} at {name_rows(rows)}, but it takes states, or "
            "true and false for each state, and not probabilities. To rule out the unlikely "
            "states, pass a mask such as probabilities > 0.05."
        )


def _coded(known: Any, frame: Frame, allowed: np.ndarray) -> tuple[np.ndarray, list | None]:
    """Number the labels, with -1 where there is none. Also return the names, if they are names."""
    column = _as_column(known, len(allowed))
    seen = [plain_label(label) for label in column.dropna().unique() if not _is_minus_one(label)]
    if all(isinstance(label, Real | np.bool_) for label in seen):
        return column.astype(object).where(column.isin(seen), -1).to_numpy(float), None
    if isinstance(column.dtype, pd.CategoricalDtype):
        orders = [[name for name in column.cat.categories if not _is_minus_one(name)]]
    else:
        orders = [sorted(seen, key=str), seen]
    if len(orders[0]) > len(allowed):
        raise ValueError(
            f"known_states has {len(orders[0])} names, {orders[0]}, but n_states is {len(allowed)}."
        )
    # Sorted names may not fit a cycle or a series of stages, where their order of appearance does.
    labels = pd.Index(column, object)
    options = [(pd.Index(names, object).get_indexer(labels), names) for names in orders]
    codes, names = min(options, key=lambda option: barred_moves(option[0], frame, allowed).size)
    return codes, names + [f"state_{j}" for j in range(len(names), len(allowed))]


def _is_minus_one(label: Any) -> bool:
    return isinstance(label, Real) and label == -1


def _as_column(known: Any, n_states: int) -> pd.Series:
    """Put the labels in a Series, and undo what an array of text has made of numbers and NaN."""
    if not isinstance(known, np.ndarray) or known.dtype.kind != "U":
        keeps_types = isinstance(known, pd.Series | pd.api.extensions.ExtensionArray | pd.Index)
        return pd.Series(known if keeps_types or isinstance(known, list) else np.asarray(known))
    if (is_nan := known == "nan").any():
        raise ValueError(
            f"known_states is an array of text with 'nan' at {name_rows(is_nan)}, which may be a "
            "name or a missing label. Pass a list or a Series, with None where the state is "
            "unknown."
        )
    if np.isin(known, np.arange(-1, n_states).astype(str)).all():
        return pd.Series(known.astype(int))
    return pd.Series(known).where(known != "-1")


def barred_moves(codes: np.ndarray, frame: Frame, allowed: np.ndarray) -> np.ndarray:
    """Find the rows whose label may not follow the label of the step before."""
    grid = frame.grid()
    states = grid.spread(np.where(np.isin(codes, range(len(allowed))), codes, -1).astype(int), -1)
    before, after = states[:-1], states[1:]
    moves = (before >= 0) & (after >= 0) & (before != after) & ~grid.starts[1:]
    return np.flatnonzero(np.append(False, moves & ~allowed[before, after])[grid.places])
