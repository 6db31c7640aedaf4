"""Fitting a model to one more piece of data, in memory that does not grow.

The model holds its latest rows as its training data, and a quadratic for the log-likelihood of all
earlier ones. A sequence that goes on in the new piece keeps its *tail*: enough of its last rows to
tell its state, its lags and its memory. The tail's own log-likelihood is taken out of the
quadratic, so that no row counts twice.
"""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data._sequences import Frame
from .._data._tables import IN_A_LIST, check_y
from .._fitting._earlier_rows import n_observed, summarised
from .._fitting._estimation import MaximumLikelihood
from .._fitting._identification import RUNS_AWAY, count_unidentified
from .._fitting._posterior import Mode, Posterior
from .._fitting._smoothing import effective_size
from .._fitting._target import Target
from .._fitting._thresholds import approximation_errors, check_stretches
from .._hsmm._parameter import Params
from .._prediction._decoding import states_ruled_out
from .._prediction._model import FittedModel
from .._runtime._threads import count_threads
from .._warn import Finding
from ._settings import Settings
from ._values import read_thresholds

# Lengths are counted in cycles, a cycle being one mean visit to each state.
_TAIL_CYCLES = 10
_MEMORY_TAIL_CYCLES = 40
_ENOUGH_CYCLES = 50  # Rows are summarised only once there are enough for a quadratic to fit.
_FEWEST_ROWS = 2000
_MOST_ROWS = 100_000  # This limits both a tail and the wait for enough rows.
_LEAST_PAUSED = 10_000  # So many rows of tails are kept for absent subjects, however small a piece.


def fit_piece(
    model: FittedModel, settings: Settings, X: object, y: object, groups: object, known: object
) -> tuple[FittedModel, list[Finding]]:
    """Update a model that EM has fitted with more rows, and say what the user should know."""
    if not model.spec.space.size:
        raise ValueError("fixed leaves partial_fit nothing to learn. To follow rows, use stream.")
    piece = _read_piece(model, X, y, groups, known)
    held = _with_known(model.history("partial_fit"), model.known_states, model.hsmm.n_states)
    held, piece = _named_alike(held, piece)
    piece = _placed_in_time(piece, _joined(model.paused, held))
    n_threads = count_threads(settings.n_jobs)
    theta = model.spec.space.unconstrain(model.posterior.point)

    enough = np.clip(_ENOUGH_CYCLES * _cycle(model), _FEWEST_ROWS, _MOST_ROWS)
    earlier, paused = model.earlier, model.paused
    returns = paused is not None and not set(paused.labels).isdisjoint(piece.labels)
    if len(held.values) >= enough or returns:
        tails = _tails(_joined(paused, held), _tail_length(model), model.hsmm.n_states)
        goes_on = _rows_of(tails, piece.labels)
        kept = _subset(tails, goes_on)
        alone = replace(model, earlier=None)
        of_kept = None if kept is None else _holding(alone, kept).target("a fit", n_threads)
        earlier = summarised(model.target("a fit", n_threads), theta, of_kept)
        room = max(2 * len(held.values), _LEAST_PAUSED)
        paused = None if held.anonymous else _latest(_subset(tails, ~goes_on), room)
        theta, rows = earlier.centre, _joined(kept, piece)
    else:
        rows = _joined(held, piece)
    model = _holding(replace(model, earlier=earlier, paused=paused, digest=None), rows)
    return _maximised(model, settings, theta, n_threads)


def _maximised(
    model: FittedModel, settings: Settings, theta: np.ndarray, n_threads: int
) -> tuple[FittedModel, list[Finding]]:
    """Climb the likelihood from `theta`, raising the thresholds until they suit the estimate."""
    estimation, target = settings.estimation, model.target("a fit", n_threads)
    assert isinstance(estimation, MaximumLikelihood)
    rule = read_thresholds(settings.thresholds, model.hsmm.dwells, model.history("a fit").axis)
    if not np.isfinite(target.density(theta)[0]):
        raise ValueError(
            "X has zero probability under the model so far, which is left as it was. Check for "
            "extreme values, and that any known states can follow those of the earlier rows."
        )
    while True:
        best = target.maximise(theta, None, max_iter=estimation.max_iter, tol=estimation.tol)
        theta, params = best.theta, target.space.constrain(best.theta) | model.spec.roughness
        wider = target.with_thresholds(np.maximum(rule.at(target, params), target.thresholds))
        if wider is target:
            break
        target = wider
    n_open, runs_away = count_unidentified(target, theta)
    problems = () if best.converged else (f"it was {best.ending} on the latest piece",)
    posterior = Posterior(
        "em",
        (Mode(params, params),),
        (RUNS_AWAY,) if runs_away else problems,
        history=np.array(best.history),
        penalty=float(target.space.maps.penalty(theta)),
        n_effective=effective_size(target, theta) - n_open,
        mean_dwells=_mean_dwells(model, target, params) if target.hsmm.dwells.predictors else None,
    )
    errors = approximation_errors(target, params)
    model = replace(
        model, posterior=posterior, thresholds=target.thresholds, approximation_errors=errors
    )
    return model, [
        Finding("convergence", f"The fit has not converged: {problem}.", ConvergenceWarning)
        for problem in posterior.problems
    ]


def _mean_dwells(model: FittedModel, target: Target, params: Params) -> np.ndarray:
    """Find the mean length of each state's visits under terms, over the earlier and latest rows."""
    expected = target.expected_counts(params)
    check_stretches(target, params, expected.states)
    latest, so_far = target.mean_dwells(params, expected), model.posterior.mean_dwells
    if model.earlier is None or so_far is None:
        return latest
    share = model.earlier.n_rows / n_observed(target)
    with np.errstate(divide="ignore", invalid="ignore"):  # An absorbing state's mean is infinite.
        # The new estimate is taken to change the earlier rows' mean as it does the latest rows'.
        change = np.nan_to_num(latest / target.mean_dwells(model.posterior.point), nan=1.0)
        return 1 / (share / (so_far * change) + (1 - share) / latest)


def criterion_of_all_pieces(name: str, model: FittedModel) -> float:
    """Compute the AIC or the BIC of all the rows that a fit in pieces has seen."""
    if name == "icl":
        raise ValueError("partial_fit does not keep the rows that ICL must decode. Pass X.")
    assert model.posterior.history is not None
    value = model.posterior.history[-1] + model.posterior.penalty
    price = 2 if name == "aic" else np.log(n_observed(model.target(name, 1)))
    return float(price * model.n_parameters - 2 * value)


def _cycle(model: FittedModel) -> float:
    """Add up the states' mean dwells. A chain that never returns to a state has no cycle."""
    if model.hsmm.n_states == 1:
        return 1.0
    means = model.hsmm.dwells.means(model.posterior.point)
    return float(means.sum()) if model.hsmm.transitions.irreducible else np.inf


def _tail_length(model: FittedModel) -> int:
    """Count the rows over which the model forgets how a sequence began."""
    cycles = _TAIL_CYCLES if model.design.memory is None else _MEMORY_TAIL_CYCLES
    return model.design.depth + int(min(cycles * _cycle(model), _MOST_ROWS))


def _read_piece(model: FittedModel, X: object, y: object, groups: object, known: object) -> Frame:
    """Validate the new rows on their own, so that errors give their numbers within `X`."""
    frame = model.read(X, groups, continues=True)
    check_y(y, X, len(frame.values))
    try:
        model.design.check_support(frame.values, model.hsmm.emissions.families)
    except ValueError as error:
        raise ValueError(
            f"{error} The families were settled by the first piece, and the model is left as it "
            "was. To change them, fit a new model that names its emission."
        ) from None
    model.design.encode(frame, model.hsmm)
    return _with_known(frame, states_ruled_out(model, known, X, frame), model.hsmm.n_states)


def _with_known(frame: Frame, ruled_out: np.ndarray | None, n_states: int) -> Frame:
    """Append a column for each state, 1 where it is ruled out, so that labels follow their rows."""
    ruled_out = np.zeros((len(frame.values), n_states)) if ruled_out is None else ruled_out
    return replace(frame, values=np.hstack([frame.values, ruled_out]))


def _holding(model: FittedModel, frame: Frame) -> FittedModel:
    """Make a frame from `_with_known` the model's training data."""
    values, ruled_out = np.hsplit(frame.values, [-model.hsmm.n_states])
    known_states = ruled_out > 0 if ruled_out.any() else None
    return replace(model, training=replace(frame, values=values.copy()), known_states=known_states)


def _named_alike(held: Frame, piece: Frame) -> tuple[Frame, Frame]:
    """Label the sequences of a piece so that those which go on have their earlier labels.

    Rows without a subject continue the last sequence, and each entry of a list begins a new one.
    """
    held_is_named = not held.anonymous and held.labels != [None]
    if piece.labels == [None] and not (held_is_named and len(held.labels) > 1):
        return held, replace(piece, labels=held.labels[-1:])
    if piece.anonymous and not held_is_named:
        if not held.anonymous:
            held = replace(held, labels=[0], index_names=[IN_A_LIST, *held.index_names])
        first = held.labels[-1] + 1
        return held, replace(piece, labels=list(range(first, first + len(piece.labels))))
    if held_is_named and not piece.anonymous and piece.labels != [None]:
        return held, piece
    named, unnamed = ("the earlier rows", "X") if held_is_named else ("X", "the earlier rows")
    raise ValueError(
        f"There are subjects in {named}, but none in {unnamed}, so it is not clear which sequences "
        "go on. Give every piece a (subject, time) index, or groups."
    )


def _placed_in_time(piece: Frame, seen: Frame) -> Frame:
    """Put a piece on the time axis of the rows `seen` so far, each subject after its own last."""
    lasts = {label: rows[-1:] for label, rows in seen.each_subject()}
    if not seen.timed and piece.axis.kind == "integer":
        piece = replace(piece, timed=False)  # Row numbers were no clock in the first piece.
    ticks = piece.ticks.copy()
    for label, rows in piece.each_subject():
        if label in lasts:
            ticks[rows] = piece.take(rows).after(seen.take(lasts[label])).ticks
        elif piece.axis.kind != seen.axis.kind:
            raise ValueError(
                f"X has an index of kind {piece.axis.kind!r}, but that of the earlier rows was "
                f"{seen.axis.kind!r}. Index every piece in the same way."
            )
        elif not piece.timed:
            ticks[rows] += seen.axis.origin - ticks[rows[0]]
    return replace(
        seen, values=piece.values, ticks=ticks, subjects=piece.subjects, labels=piece.labels
    )


def _joined(first: Frame | None, later: Frame) -> Frame:
    """Stack two frames on one time axis, in which equal labels mean the same subject."""
    if first is None:
        return later
    numbers = {label: i for i, label in enumerate(dict.fromkeys([*first.labels, *later.labels]))}
    subjects = np.array([numbers[label] for label in later.labels])[later.subjects]
    return first.followed_by(replace(later, subjects=subjects, labels=list(numbers)))


def _subset(frame: Frame, mask: np.ndarray) -> Frame | None:
    """Take some rows, with only the labels that they use; or None if there are no such rows."""
    if not mask.any():
        return None
    used, subjects = np.unique(frame.subjects[mask], return_inverse=True)
    return replace(frame.take(mask), subjects=subjects, labels=[frame.labels[i] for i in used])


def _rows_of(frame: Frame, labels: list) -> np.ndarray:
    """Mark the rows of the subjects that have these labels."""
    wanted = set(labels)
    return np.array([label in wanted for label in frame.labels])[frame.subjects]


def _tails(frame: Frame, length: int, n_states: int) -> Frame:
    """Keep the last `length` rows of each subject.

    The start law may forbid the known state of a tail's first row, so the first half of a tail that
    was cut from a longer sequence loses its labels.
    """
    kept, unlabelled = np.zeros((2, len(frame.values)), bool)
    for _, rows in frame.each_subject():
        kept[rows[-length:]] = True
        unlabelled[rows[-length : -length // 2]] = len(rows) > length
    tails = frame.take(kept)
    tails.values[unlabelled[kept], -n_states:] = 0
    return tails


def _latest(tails: Frame | None, room: int) -> Frame | None:
    """Keep the tails of the subjects that were seen last, as many as fit into `room` rows."""
    if tails is None or len(tails.values) <= room:
        return tails
    return _subset(tails, ~np.isin(tails.subjects, tails.subjects[:-room]))
