"""The term for how long recent visits lasted. `_prediction._memory` makes its columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._limits import check_fraction
from .._runtime._arrays import Array
from ..families.laws import namespace
from ._base import Term
from ._steps import Steps

_PRIOR_UNIT = 3.0  # This gives the default prior of a coefficient an sd of 0.5.


class Memory(Term):
    """The lengths of the recent visits, for cycles that drift. It goes on ``"dwell_mean"``.

    It makes two columns for each state: the log of its last dwell, and a moving average of its log
    dwells. All of them act on every state, so that a long rest can lengthen the next run. A
    coefficient of 0.5 makes a visit 5% longer after one that was 10% longer than usual.

    The columns are much alike, and a recording holds few visits. So EM too takes the coefficients'
    default prior, a normal with an sd of 0.5, as a penalty. AIC and BIC count their effective
    number.

    States are hidden, so the columns are expected values, given each row and those before it. They
    come from the filter of a *pilot*: the same model without terms on its mean dwells, which `fit`
    fits first and then starts from. So they never see the future, and a gap lets them fade. They
    are 0 at the start of a sequence, and a forecast holds them at their last values. A dwell far
    outside the pilot's law is pulled in, so that one stray visit does not upset those that follow.

    ``effect`` and ``dwell_pmf`` take the columns by their labels, ``last_dwell_0``,
    ``average_dwell_0`` and so on, in steps.

    Parameters
    ----------
    weight : float, default=0.3
        The weight of the last visit in the moving average.

    Attributes
    ----------
    states_ : ndarray
        The states whose visits end, and so are remembered.
    typical_dwells_ : ndarray
        For each of those, the dwell at which its columns are 0.
    dwell_ranges_ : ndarray of shape (states, 2)
        The shortest and the longest dwell that each is remembered as.

    Examples
    --------
    Simulated visits, whose lengths drift between 10 and 30 steps:

    >>> import numpy as np
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.terms import Memory
    >>> rng = np.random.default_rng(0)
    >>> lengths = 1 + rng.poisson(19 + 10 * np.sin(np.arange(60) / 5))
    >>> X = rng.normal(np.repeat(np.arange(60) % 2 * 8, lengths))[:, None]
    >>> terms = {"dwell_mean": [Memory()]}
    >>> model = EMApproxHSMM(2, dwell="poisson", terms=terms, random_state=0)
    >>> (model.fit(X).params_["dwell_mean_coef"].sum(axis=1) > 0.5).tolist()
    [True, True]
    """

    typical_dwells_: np.ndarray
    dwell_ranges_: np.ndarray
    _is_of_states = True
    _pilot: Any = None  # the fitted pilot, whose type belongs to a layer above the terms
    _pilot_lead_in: int | None = None  # its steps before a periodic start; None for the model's

    def __init__(self, weight: float = 0.3) -> None:
        self.weight = check_fraction("Memory's weight", weight)

    def fit(self, steps: Steps) -> None:
        self.states_ = np.array(steps._purpose.ending_states, int)

    def transform(self, steps: Steps) -> np.ndarray:
        """Refuse, since these columns depend on the hidden states and not on the `steps` alone."""
        raise TypeError("A Memory has no transform: a fitted estimator's filter makes its columns.")

    def labels(self, steps: Steps) -> list[str]:
        return [f"{kind}_dwell_{state}" for state in self.states_ for kind in ("last", "average")]

    def _check_place(self, target: str, beside: list[Term], ending_states: Sequence[int]) -> None:
        if target != "dwell_mean":
            raise ValueError(f"{self!r} goes on 'dwell_mean', but terms puts it on {target!r}.")
        if any(isinstance(term, Memory) for term in beside):
            raise ValueError(f"{self!r} duplicates another Memory on 'dwell_mean'. Drop one.")
        if list(self.states_) != list(ending_states):
            raise ValueError(f"{self!r} was fitted with other states. Give a new Memory().")

    def _weights(self, n_states: int) -> np.ndarray:
        """Return the weight that each column (first axis) gives to a visit of each state."""
        own_state = self.states_.repeat(2)[:, None] == np.arange(n_states)
        return own_state * np.tile([1.0, self.weight], len(self.states_))[:, None]

    def _usual(self, n_states: int) -> np.ndarray:
        """Return the shortest, the longest and the typical dwell of each state, as three rows."""
        usual = np.ones((3, n_states))
        usual[:, self.states_] = [*self.dwell_ranges_.T, self.typical_dwells_]
        return usual

    def _columns_of(self, dwells: np.ndarray) -> np.ndarray:
        """Return the columns that stand for these dwells, which have a column each."""
        usual = self._usual(self.states_.max() + 1)[:, self.states_.repeat(2)]
        return np.asarray(log_ratios(dwells, usual))

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        return np.full(columns.shape[1], _PRIOR_UNIT)

    @property
    def _is_shrunk(self) -> bool:
        return True

    @property
    def _is_of_time(self) -> bool:
        return False


def log_ratios(dwells: Array, usual: Array) -> Array:
    """Pull dwells into their usual range, and return their log ratios to the typical dwell."""
    xp, (shortest, longest, typical) = namespace(dwells, usual), usual
    return xp.log(xp.clip(dwells, shortest, longest) / typical)
