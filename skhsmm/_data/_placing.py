"""Fitting the terms that a user asks for, and placing each on the parameter that it moves."""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._hsmm._emissions import Emissions
from .._hsmm._predictor import PlacedTerm, by_predictor, coefficients_name
from .._hsmm._rows import Rows
from ..terms import Periodic, Steps, Term
from ..terms._steps import Purpose
from ._design import Design, ages_on, check_regressors
from ._periodicity import set_clock
from ._roles import positions
from ._sequences import Frame

SWITCHING = {"dwell_mean": "log", "hazard": "logit", "transitions": "softmax", "initial": "softmax"}
"""The keys of ``terms`` that are not an emission's, with their links."""

_KEY = re.compile(r"(\w+)(?:\[(.+)\])?", re.DOTALL)


class Request(NamedTuple):
    """A term that the user asks for, with its key in ``terms`` and the argument that gave it."""

    argument: str
    key: str
    term: Term


def place_terms(
    requests: Sequence[Request],
    design: Design,
    emissions: Emissions,
    frame: Frame,
    ending_states: Sequence[int],
    has_default_dwell_prior: bool = False,
) -> tuple[PlacedTerm, ...]:
    """Fit copies of the terms to the training rows. `design` and `emissions` have none yet."""
    grid, names = frame.grid(), design.observed_names
    families = zip(names, emissions.families, strict=True)
    circular = [name for name, family in families if family.support == "circle"]
    observed = frame.values[:, design.roles.observed]
    varies = np.nanmin(observed, axis=0) < np.nanmax(observed, axis=0)
    varying = [name for name, kept in zip(names, varies, strict=True) if kept]
    on_dwells = [one.term for one in requests if one.key in ("hazard", "dwell_mean")]
    read = positions("terms", [c for term in on_dwells for c in term.inputs], design.columns.names)
    steps = Steps(
        design.on_grid(frame, grid),
        frame.axis.steps(frame.ticks),
        ages_on(grid)[grid.places],
        grid.places,
        design.schema,
        Purpose(
            varying=varying,
            circular=circular,
            ending_states=ending_states,
            to_steps=frame.axis.to_steps,
            under_dwell_prior=design.named(read) if has_default_dwell_prior else (),
        ),
    )
    placed: list[PlacedTerm] = []
    for request in requests:
        target, columns = _acted_on(request, design, emissions)
        # A constant column shows no effect, so it takes only terms that are meant for no other.
        columns = tuple(column for column in columns if varies[column]) or columns
        of_each_column = request.term._is_of_each_column and bool(columns)
        for acted_on in [(column,) for column in columns] if of_each_column else [columns]:
            link = emissions.link(acted_on[0], target) if acted_on else SWITCHING[target]
            column = names[acted_on[0]] if of_each_column else None
            its_steps = steps._for(link=link, column=column)
            term = _fitted(request.term, its_steps, frame)
            first = _first_free(placed, coefficients_name(target, of_each_column), acted_on)
            labels = tuple(term.labels(its_steps))
            new = PlacedTerm(term, target, labels, first, acted_on, of_each_column)
            check_regressors(len(grid.starts), sum(len(one.labels) for one in (*placed, new)))
            beside = [old for old in placed if _overlap(old, new)]
            if term._is_of_states:
                term._check_place(target, [old.term for old in beside], ending_states)
            else:
                _check_new(new, beside, steps)
            placed.append(_with_distinct_labels(new, beside))
    return tuple(placed)


def _fitted(term: Term, steps: Steps, frame: Frame) -> Term:
    """Fit a copy of the term, unless it comes fitted from another model's ``terms_``."""
    term = copy.deepcopy(term)
    if not term._is_fitted:
        term.fit(steps)
        term._is_fitted = True
    if isinstance(term, Periodic):
        set_clock(term, frame)
    return term


def _first_free(placed: list[PlacedTerm], name: str, columns: tuple[int, ...]) -> int:
    """Find the first regressor of the predictor `name` that no placed term has taken."""
    rivals = (
        p for p in placed if p.name == name and (not p.of_each_column or p.columns == columns)
    )
    return max((rival.span.stop for rival in rivals), default=0)


def _overlap(one: PlacedTerm, other: PlacedTerm) -> bool:
    """Whether two terms act on the same parameter and, for an emission, on a common column."""
    share_a_column = one.on_switching or bool({*one.columns} & {*other.columns})
    return one.target == other.target and share_a_column


def _with_distinct_labels(new: PlacedTerm, beside: list[PlacedTerm]) -> PlacedTerm:
    """Add the term's name to its labels if another term on the same parameter has those too."""
    taken = {label for old in beside if old.name == new.name for label in old.labels}
    if taken.isdisjoint(new.labels):
        return new
    return replace(new, labels=tuple(f"{label} of {new.term!r}" for label in new.labels))


def _acted_on(
    request: Request, design: Design, emissions: Emissions
) -> tuple[str, tuple[int, ...]]:
    """Find the parameter that a term moves and, for an emission, in which observed columns."""
    if request.key in SWITCHING:
        return request.key, ()
    target, columns = read_key(request.argument, request.key, design, emissions, SWITCHING)
    if target != "emission_mean":
        return target, columns
    symbols, observed = design.columns.symbols, design.roles.observed
    if ordered := tuple(c for c in columns if len(symbols.get(observed[c], ())) <= 2):
        return target, ordered
    raise ValueError(
        "Covariates and harmonics shift an emission up or down, but the symbols of "
        f"{design.observed_names[columns[0]]!r} have no order. Put terms on "
        "'emission_probabilities', or use the codes 0, 1, 2, ... in an order that makes sense."
    )


def read_key(
    argument: str, key: str, design: Design, emissions: Emissions, others: Iterable[str]
) -> tuple[str, tuple[int, ...]]:
    """Split a key such as ``"emission_sd[step]"`` into its parameter and its observed columns.

    Without brackets, it means all columns that have the parameter. Errors list the `others` too.
    """
    names, targets = design.observed_names, list(_emission_targets(emissions))
    parts = _KEY.fullmatch(str(key))
    target, column = parts.groups() if parts else (key, None)
    if target not in targets:
        raise ValueError(
            f"{argument} names {key!r}, but this model takes {[*targets, *others]}. An emission's "
            "parameter may be followed by a [column]."
        )
    if column is not None and column not in names:
        raise ValueError(f"{argument} names {key!r}, but the observed columns are {names}.")
    asked = range(len(names)) if column is None else [names.index(column)]
    if having := tuple(c for c in asked if emissions.link(c, target)):
        return target, having
    family = type(emissions.families[asked[0]]).__name__
    raise ValueError(f"{argument} names {key!r}, but that column's {family} has no such parameter.")


def _emission_targets(emissions: Emissions) -> Iterator[str]:
    """Yield the names of the emission parameters that can take terms."""
    names = dict.fromkeys(["mean", *(name for block in emissions.blocks for name in block.shapes)])
    for target in (f"emission_{name}" for name in names):
        if any(emissions.link(column, target) for column in range(len(emissions.families))):
            yield target


def _check_new(new: PlacedTerm, beside: list[PlacedTerm], steps: Steps) -> None:
    """Refuse a term that adds nothing to the intercept and the terms `beside` it."""
    if np.isinf(new.at(steps)).any():
        raise ValueError(f"{new.term!r} makes infinite values from the training rows.")
    if _is_redundant(new, [], steps):
        raise ValueError(
            f"{new.term!r} on {new.target!r} is constant over the training rows, or its columns "
            "repeat one another, so its effect cannot be learnt."
        )
    twins = [old for old in beside if repr(old.term) == repr(new.term)]
    if twins or _is_redundant(new, beside, steps):
        twins = twins or [old for old in beside if _is_redundant(new, [old], steps)] or beside
        raise ValueError(
            f"{new.term!r} duplicates {' and '.join(repr(old.term) for old in twins)} on "
            f"{new.target!r}: their effects cannot be told apart. Drop one of them."
        )


def _is_redundant(new: PlacedTerm, others: list[PlacedTerm], steps: Steps) -> bool:
    """Whether the new term's columns are collinear with a constant and the other terms' columns.

    The curves of splines are left aside, since their penalty settles their coefficients.
    """
    others = [p for p in others if not p.term._is_of_states]
    parts = [p.at(steps)[:, : len(p.labels) - p.term.n_penalised] for p in (*others, new)]
    x, width = np.hstack(parts), parts[-1].shape[1]
    x = x[~np.isnan(x).any(axis=1)]
    if not width or len(x) <= x.shape[1]:
        return False
    sizes = np.abs(x).max(axis=0)
    x = (x - x.mean(axis=0)) / np.where(sizes > 1e-9 * sizes.max(), sizes, 1.0) / np.sqrt(len(x))
    rank_before = np.linalg.matrix_rank(x[:, :-width], tol=1e-9) if x.shape[1] > width else 0
    return np.linalg.matrix_rank(x, tol=1e-9) < rank_before + width


def units_of(design: Design, rows: Rows) -> dict[str, np.ndarray]:
    """Give, by predictor, a large change in each regressor. The prior is on the effect of that."""
    units = {name: np.ones(shape) for name, shape in rows.row_shapes.items()}
    for name, terms in by_predictor(design.terms).items():
        for placed in terms:
            columns = rows.x[name][placed.index]
            units[name][placed.index] = placed.term._units(columns, placed.on_switching)
    return units


def reach_of(design: Design, emissions: Emissions, rows: Rows) -> np.ndarray:
    """Measure how far from their origin each observed column's own lags lie, on average."""
    reach = np.zeros(len(emissions.families))
    for placed in (p for p in design.feedback if p.target == "emission_mean"):
        lags = np.nan_to_num(np.abs(rows.x[placed.name][placed.index]))
        for column in (c for c in placed.columns if emissions.families[c].link == "identity"):
            sources = getattr(placed.term, "columns_", [])
            if (name := design.observed_names[column]) in sources:
                reach[column] = lags[:, sources.index(name) * lags.shape[1] // len(sources)].mean()
    return reach
