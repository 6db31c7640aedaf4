"""The public transformer `WaveformFeatures`."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data._seeds import RandomState, draw_seed
from .._data._sequences import Frame, read_frame
from .._data._tables import check_y, read_values
from .._data._time_axis import TimeAxis
from .._limits import MAX_ROWS, check_count
from ..preprocessing import _KeepsIndex
from ._slow import MAX_COMPONENTS, SlowFeatures, TrainingWindows


class WaveformFeatures(_KeepsIndex):
    """Describe how a raw signal moves around each row, in a few slowly changing features.

    Regimes of an accelerometer, a heart or a machine often differ in rhythm or shape, and not in
    level. This counts how often a window around each row matches each of several hundred random
    patterns, and keeps the combinations of those counts that change most slowly, without labels.

    The window looks both ways, so the features are not for forecasts or streams. A DataFrame keeps
    its index, as under `SqrtScaler`, and no window reaches from one sequence into another.

    Parameters
    ----------
    window : "auto", int or duration, default="auto"
        About how many rows each feature looks at, or a duration such as ``"2s"``. It should hold a
        cycle of the signal, and fit a few times into a visit. ``"auto"`` takes a 33rd of the rows,
        down to a 66th for four or more columns, or a shorter window that shows clearer regimes.
    n_components : int, default=12
        The number of features, from 1 to 100.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the patterns.

    Attributes
    ----------
    window_ : int
        The window in rows.
    n_features_in_, feature_names_in_
        As in `SqrtScaler`.

    References
    ----------
    Dempster, Schmidt and Webb (2021). MiniRocket: a very fast (almost) deterministic transform for
    time series classification. Proceedings of KDD 2021, 248-257.

    Wiskott and Sejnowski (2002). Slow feature analysis: unsupervised learning of invariances.
    Neural Computation 14, 715-770.

    Examples
    --------
    A simulated tone changes its pitch halfway, and the first feature changes its sign:

    >>> import numpy as np
    >>> from skhsmm import WaveformFeatures
    >>> X = np.sin(np.repeat([0.5, 0.9], 1000).cumsum())[:, None]
    >>> features = WaveformFeatures(n_components=2).fit_transform(X)
    >>> features.shape
    (2000, 2)
    >>> bool(features[500, 0] * features[1500, 0] < 0)
    True
    """

    _saved: ClassVar = ("n_features_in_", "feature_names_in_", "_slow", "_axis", "_index_columns")
    _optional: ClassVar = ("feature_names_in_",)

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(
        self, window: Any = "auto", *, n_components: int = 12, random_state: RandomState = 0
    ) -> None:
        self.window = window
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Choose the window, and learn the features. If that fails, nothing changes.

        Parameters
        ----------
        X, y, groups : as in `ApproxHSMM.fit`
            The signal, with a column for each channel. It must be at least three windows long.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._learn(X, y, groups)
        return self

    def transform(self, X: Any, *, groups: Any = None) -> Any:
        """Compute the features of each row.

        Parameters
        ----------
        X, groups : as in `fit`
            A signal with the same columns and step, at least one window long.

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_components)
            A DataFrame if `X` has an index, times or several sequences to keep. A row is NaN if it
            is all NaN in `X`, or if one column is missing throughout its window.
        """
        frame = self._read(X, groups)
        grid = frame.grid()
        signal = self._slow.cut(frame, grid)
        by_block, shares = self._slow.of_blocks(signal)
        known, size = np.flatnonzero(shares), signal.window.block
        rows, centres = signal.places[grid.places], known * size + (size - 1) / 2
        features = np.empty((len(rows), by_block.shape[1]))
        for place, column in enumerate(by_block[known].T):
            features[:, place] = np.interp(rows, centres, column)
        features[np.isnan(frame.values).all(axis=1) | (shares[rows // size] == 0)] = np.nan
        return self._output(X, features)

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Fit, and compute the features of the same rows.

        Parameters
        ----------
        X, y, groups : as in `fit`

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_components)
            As from `transform`.
        """
        return self.fit(X, y, groups=groups).transform(X, groups=groups)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : list of str, optional
            The input's names, which are only checked.

        Returns
        -------
        ndarray of shape (n_components,)
            ``waveform_0``, ``waveform_1``, ..., and any names that carry the index.
        """
        check_is_fitted(self, "_slow")
        added = [f"waveform_{place}" for place in range(len(self._slow.slowness))]
        return self._names_out(input_features, added)[self.n_features_in_ :]

    @property
    def window_(self) -> int:
        return self._slow.window.n_rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _learn(self, X: Any, y: Any, groups: Any) -> TrainingWindows:
        """Fit, and return the windows that the features were learnt on."""
        n_components = check_count("n_components", self.n_components, high=MAX_COMPONENTS)
        frame = read_frame(X, read_values(None, X, reset=True, least=2), groups)
        check_y(y, X, len(frame.values))
        window = _read_window(self.window, frame.axis)
        slow, sample = SlowFeatures.learn(frame, window, n_components, draw_seed(self.random_state))
        read_values(self, X, reset=True)  # The columns are recorded only once the fit has worked.
        self._slow, self._axis = slow, frame.axis
        self._learn_index(X)
        return sample

    def _read(self, X: Any, groups: Any) -> Frame:
        """Check a new signal against the training columns, and place its rows in time."""
        check_is_fitted(self, "_slow")
        return read_frame(X, read_values(self, X, reset=False), groups, self._axis)


def _read_window(window: Any, axis: TimeAxis) -> float | None:
    """Turn the argument ``window`` into a number of rows, or into None for ``"auto"``."""
    if isinstance(window, str) and window == "auto":
        return None
    if not 2 <= (n_rows := axis.to_steps("window", window)) <= MAX_ROWS:
        raise ValueError(f"window must be 'auto', or from 2 to {MAX_ROWS:,} rows; got {window!r}.")
    return n_rows
