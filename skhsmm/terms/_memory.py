"""How long the recent visits lasted."""

from typing import TYPE_CHECKING

import numpy as np

from .._limits import check_fraction
from .._runtime._arrays import Array
from ..families.laws import namespace
from ._base import Term
from ._steps import Steps

if TYPE_CHECKING:
    from .._hsmm._draws import Draws

_PRIOR_UNIT = 3.0  # so that the default prior of a coefficient has an sd of 0.5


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
        That of the last visit in the moving average.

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
    >>> model = EMApproxHSMM(2, dwell="poisson", terms={"dwell_mean": [Memory()]}, random_state=0)
    >>> (model.fit(X).params_["dwell_mean_coef"].sum(axis=1) > 0.5).tolist()
    [True, True]
    """

    _pilot: "Draws | None" = None

    def __init__(self, weight: float = 0.3) -> None:
        self.weight = check_fraction("Memory's weight", weight)

    def fit(self, steps: Steps) -> None:
        self.states_ = np.array(steps._purpose.ending_states, int)

    def transform(self, steps: Steps) -> np.ndarray:
        """Zeros at the `steps`, which stand for typical dwells until a filter has filled them."""
        return np.zeros((len(steps), 2 * len(self.states_)))

    def labels(self, steps: Steps) -> list[str]:
        return [f"{kind}_dwell_{state}" for state in self.states_ for kind in ("last", "average")]

    def _follow(self, pilot: "Draws", typical_dwells: np.ndarray, ranges: np.ndarray) -> None:
        self._pilot, self.typical_dwells_, self.dwell_ranges_ = pilot, typical_dwells, ranges

    @property
    def _rule(self) -> dict[str, np.ndarray]:
        """For each column, what `after_visit` needs."""
        shortest, longest = self.dwell_ranges_.repeat(2, axis=0).T
        return {
            "states": self.states_.repeat(2),
            "weights": np.tile([1.0, self.weight], len(self.states_)),
            "typical": self.typical_dwells_.repeat(2),
            "shortest": shortest,
            "longest": longest,
        }

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        return np.full(columns.shape[1], _PRIOR_UNIT)

    @property
    def _is_shrunk(self) -> bool:
        return True

    @property
    def _is_of_time(self) -> bool:
        return False


def as_columns(rule: dict, dwells: Array) -> Array:
    """The value that each column, on the last axis, gives to these dwells."""
    xp = namespace(dwells)
    return xp.log(xp.clip(dwells, rule["shortest"], rule["longest"]) / rule["typical"])


def after_visit(rule: dict, columns: Array, states: Array, dwells: Array) -> Array:
    """The (..., P) columns, once visits of these (...) states and dwells have ended."""
    weights = rule["weights"] * (states[..., None] == rule["states"])
    return columns + weights * (as_columns(rule, dwells[..., None]) - columns)
