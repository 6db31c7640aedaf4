"""The public estimator `HSMMSegmenter`."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data._seeds import RandomState
from .._data._sequences import Frame, Grid
from .._hsmm._rows import Rows
from .._limits import MAX_ROWS, MAX_STATES, MAX_THRESHOLD, check_count
from .._prediction._decoding import visits_along
from .._storage import Storable
from ..estimators._em import EMApproxHSMM
from ._features import WaveformFeatures
from ._grouping import count_moves, group, state_means

_LEAST_OBSERVED = 0.25  # A block is missing if less than this share of its window is observed.
_LEAST_SPREAD = 1e-3  # The features of a signal without noise may not vary within a state.
_ENOUGH_VISITS = 10  # With so many visits to each state, the shape of a dwell law can be learnt.


class _BlockSeries(NamedTuple):
    """A signal as the HSMM reads it, with the way back from its blocks to the rows."""

    features: np.ndarray  # (blocks, components), NaN where missing
    sequences: np.ndarray  # (blocks,)
    of_steps: np.ndarray  # (steps of the grid,) the block that each step is in
    frame: Frame
    grid: Grid

    @classmethod
    def of(cls, transformer: WaveformFeatures, X: Any, groups: Any) -> Self:
        frame = transformer._read(X, groups)
        signal = transformer._slow.cut(frame, grid := frame.grid())
        features, shares = transformer._slow.of_blocks(signal)
        features[(shares < min(_LEAST_OBSERVED, shares.max())) | (signal.weights == 0)] = np.nan
        inside = signal.sequences >= 0
        of_steps = (np.cumsum(inside) - 1)[signal.places // signal.window.block]
        return cls(features[inside], signal.sequences[inside], of_steps, frame, grid)

    @property
    def of_rows(self) -> np.ndarray:
        """The block that each row of the input is in."""
        return self.of_steps[self.grid.places]


class HSMMSegmenter(Storable, BaseEstimator):
    """Split a raw signal into regimes that differ in how it moves, with no setting needed.

    It computes `WaveformFeatures` for blocks of a few rows, chooses the number of states, and fits
    an `EMApproxHSMM` to the blocks. All results are by the row. A fitted segmenter labels new
    recordings with the same states. The features look ahead, so it has no forecasts or streams.

    Parameters
    ----------
    n_states : int or "auto", default="auto"
        The number of regimes. ``"auto"`` chooses from 1 to 10, and gives 1 for noise.
    window : "auto", int or duration, default="auto"
        As in `WaveformFeatures`.
    min_dwell : int or duration, optional
        The shortest visit, in rows or as a duration; by default one window. It is rounded up to
        whole blocks. Only a visit that a sequence's start or end cuts off can be shorter.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the features.

    Attributes
    ----------
    n_states_ : int
        The number of states, which are numbered in order of appearance.
    window_, block_size_, min_dwell_ : int
        In rows: the window, a block, and the shortest visit. States change only between blocks.
    dwell_means_ : ndarray of shape (n_states,)
        The mean length of a visit to each state, in rows.
    transitions_ : ndarray of shape (n_states, n_states)
        Row j holds the probabilities of the next state when a visit to state j ends.
    features_ : WaveformFeatures
        The fitted transformer.
    hsmm_ : EMApproxHSMM
        The fitted model, whose steps are blocks.
    n_features_in_, feature_names_in_
        As in `SqrtScaler`.

    Notes
    -----
    The states are Gaussian in the features, with a shared spread. Beyond `min_dwell`, dwells are
    negative binomial if every state has at least ten visits, and otherwise geometric. With
    fewer visits, each state also counts one made-up move that is shared among all the others, so
    that a new recording can take the regimes in a new order.

    Examples
    --------
    A simulated tone changes its pitch, and changes back:

    >>> import numpy as np
    >>> from skhsmm import HSMMSegmenter
    >>> noise = np.random.default_rng(0).normal(0, 0.2, 3000)
    >>> X = (np.sin(np.repeat([0.5, 0.9, 0.5], 1000).cumsum()) + noise)[:, None]
    >>> visits = HSMMSegmenter().fit(X).segments(X)
    >>> visits["state"].tolist(), visits["start"].round(-2).tolist()
    ([0, 1, 0], [0, 1000, 2000])
    """

    _saved: ClassVar = ("features_", "hsmm_")

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        window: Any = "auto",
        min_dwell: Any = None,
        random_state: RandomState = 0,
    ) -> None:
        self.n_states = n_states
        self.window = window
        self.min_dwell = min_dwell
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Learn the features, the states and their dwells. If that fails, nothing changes.

        Parameters
        ----------
        X, y, groups : as in `ApproxHSMM.fit`
            The signal, with a column for each channel. It must be at least three windows long.

        Returns
        -------
        self
            The fitted estimator.
        """
        is_automatic = isinstance(self.n_states, str) and self.n_states == "auto"
        n_states = None if is_automatic else check_count("n_states", self.n_states, high=MAX_STATES)
        features = WaveformFeatures(self.window, random_state=self.random_state)
        sample = features._learn(X, y, groups)
        span, shortest = features._slow.span, _shortest_in_blocks(self.min_dwell, features)
        if n_states is not None and n_states * span > len(sample.times):
            raise ValueError(
                f"X is too short for n_states={n_states}: each state needs a window of "
                f"{features.window_:,} rows. Ask for fewer states, or for a shorter window."
            )
        series = _BlockSeries.of(features, X, groups)
        points, states = group(sample, span, n_states, series.frame.values)
        self.hsmm_ = _fit_hsmm(series, points, states, span, shortest)
        self.features_ = features
        self._restored()
        return self

    def fit_predict(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """Fit, and give the state of each of the same rows.

        Parameters
        ----------
        X, y, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows,)
            As from `predict`.
        """
        return self.fit(X, y, groups=groups).predict(X, groups=groups)

    def predict(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The most probable path of states through a signal.

        Parameters
        ----------
        X, groups : as in `fit`
            A signal with the same columns and step, at least one window long.

        Returns
        -------
        ndarray of shape (n_rows,)
            Each row's state, from 0 to ``n_states_ - 1``.
        """
        series = self._by_block(X, groups)
        return self.hsmm_.predict(series.features, groups=series.sequences)[series.of_rows]

    def predict_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The probability of each state at each row, given the whole sequence.

        Parameters
        ----------
        X, groups : as in `predict`

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            Rows sum to 1.
        """
        series = self._by_block(X, groups)
        return self.hsmm_.predict_proba(series.features, groups=series.sequences)[series.of_rows]

    def segments(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """The path of `predict` as a table of visits, each an unbroken stretch in one state.

        Parameters
        ----------
        X, groups : as in `predict`

        Returns
        -------
        DataFrame
            As from `ApproxHSMM.segments`, with lengths in rows.
        """
        series = self._by_block(X, groups)
        path = self.hsmm_.predict(series.features, groups=series.sequences)[series.of_steps]
        frame, grid = series.frame, series.grid
        rows = Rows.of(grid.spread(frame.values, np.nan))
        return visits_along(path, self.hsmm_._model, frame, rows, grid)

    def dwell_pmf(self, max_dwell: int | None = None) -> pd.DataFrame:
        """The law of the length of a visit to each state.

        Parameters
        ----------
        max_dwell : int, optional
            The last dwell in the table, in rows; by default, the largest 99.9% quantile.

        Returns
        -------
        DataFrame
            Indexed by ``dwell`` = 1, 2, ... in rows, with a column for each state. The probability
            of each number of blocks is spread over the lengths that round to it.
        """
        check_is_fitted(self)
        size = self.block_size_
        if max_dwell is not None:
            max_dwell = check_count("max_dwell", max_dwell, high=MAX_ROWS)
        by_block = self.hsmm_.dwell_pmf(max_dwell and max_dwell // size + 1)
        by_row = np.pad(by_block.to_numpy().repeat(size, axis=0) / size, ((size // 2, 0), (0, 0)))
        table = pd.DataFrame(by_row[:max_dwell], columns=by_block.columns)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="dwell"))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _by_block(self, X: Any, groups: Any) -> _BlockSeries:
        check_is_fitted(self)
        return _BlockSeries.of(self.features_, X, groups)

    def _restored(self) -> None:
        """Derive the public attributes from the transformer and the HSMM, in rows."""
        if not hasattr(self, "hsmm_"):
            return
        hsmm, features, size = self.hsmm_, self.features_, self.features_._slow.block
        of_columns = ("n_features_in_", "feature_names_in_")
        found = {
            name: getattr(features, name) for name in of_columns if hasattr(features, name)
        } | {
            "n_states_": hsmm.n_states_,
            "window_": features.window_,
            "block_size_": size,
            "min_dwell_": int(hsmm.min_dwell_[0]) * size,
            "dwell_means_": hsmm.dwell_means_ * size,
            "transitions_": hsmm.transitions_.copy(),
        }
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(found, _derived=(*found, "_derived"))


def _shortest_in_blocks(min_dwell: Any, features: WaveformFeatures) -> int:
    """Turn the argument ``min_dwell`` into whole blocks."""
    if min_dwell is None:
        return features._slow.span
    n_rows = features._axis.to_steps("min_dwell", min_dwell)
    limit = MAX_THRESHOLD * features._slow.block
    if not 0 < n_rows <= limit:
        raise ValueError(f"min_dwell must be from 1 to {limit:,} rows, got {min_dwell!r}.")
    return int(np.ceil(round(n_rows / features._slow.block, 9)))


def _fit_hsmm(
    series: _BlockSeries, points: np.ndarray, states: np.ndarray, span: int, shortest: int
) -> EMApproxHSMM:
    """Fit an HSMM to the blocks, given the `states` that were found for some of their `points`.

    The states' means are held. EM would move them to follow the slow drift within a regime.
    """
    means, visits = state_means(points, states), states[np.diff(states, prepend=-1) != 0]
    spread = np.sqrt(np.square(points - means[states]).mean()) + _LEAST_SPREAD
    n_states, n_visits = len(means), np.bincount(visits)
    has_few_visits = n_visits.min() < _ENOUGH_VISITS
    fixed, start = {"emission_mean": means, "emission_sd": spread}, {}
    if n_states > 1:
        start["dwell_mean"] = np.maximum(np.bincount(states) / n_visits, 2 * shortest)
    if n_states > 2 and has_few_visits:
        # One more move from each state, shared out evenly, keeps unseen moves possible.
        moves = count_moves(visits) + (1 - np.eye(n_states)) / (n_states - 1)
        fixed["transitions"] = moves / moves.sum(axis=1, keepdims=True)
    hsmm = EMApproxHSMM(
        n_states,
        dwell="geometric" if has_few_visits else "negative_binomial",
        min_dwell=shortest,
        emission="gaussian",
        emission_weight=1 / span,  # Each row is in the windows of so many blocks.
        initial="stationary",
        fixed=fixed,
        start_params=start,
        order_by=None,
        n_init=1,
        tol=1e-3,
        random_state=0,
    )
    return hsmm.fit(series.features, groups=series.sequences)
