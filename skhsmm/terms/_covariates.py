"""The terms that are functions of one covariate: a line, a set of levels, or a smooth curve."""

import numpy as np
from scipy.interpolate import CubicSpline

from .._limits import MAX_CATEGORIES, check_cells, check_count
from ._base import Term
from ._steps import Column, Steps, numbers_of

_MOST_KNOTS = 100


class Linear(Term):
    """An effect in proportion to a covariate. In ``terms``, a column's name stands for this.

    Parameters
    ----------
    column : str or int
        The covariate.

    Attributes
    ----------
    origin_ : float
        The value at which the covariate has no effect. It is 0, or the training mean if 0 is far
        outside the covariate's range.

    Examples
    --------
    >>> from skhsmm.terms import Linear, Steps
    >>> term, steps = Linear(0), Steps([[999.0], [1001.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [-1.0, 1.0]
    """

    def __init__(self, column: Column) -> None:
        self.column = column

    def fit(self, steps: Steps) -> None:
        is_strict = steps.name(self.column) in steps._purpose.under_dwell_prior
        self.origin_ = origin_of(numbers_of(self, steps, self.column), 0.1 if is_strict else 1.0)

    def transform(self, steps: Steps) -> np.ndarray:
        return steps.values(self.column) - self.origin_

    def labels(self, steps: Steps) -> list[str]:
        return [steps.name(self.column)]

    @property
    def _depends_on_training(self) -> bool:
        return self.origin_ != 0


def origin_of(values: np.ndarray, far: float = 1.0) -> float:
    """Choose where a covariate has no effect: at 0, or at its mean if 0 is far outside its range.

    Priors and the order of the states refer to the intercepts, so those should lie near the data.
    `far` is the distance from the range that counts as far, as a share of its width.
    """
    if not len(values):
        return 0.0
    is_far = max(values.min(), -values.max()) > far * np.ptp(values)
    return float(values.mean()) if is_far else 0.0


class Factor(Term):
    """An effect for each level of a covariate but the first, which is the reference.

    Levels are sorted, or in the order of a categorical column of text. One that the training data
    lacked is an error.

    Parameters
    ----------
    column : str or int
        The covariate: text, categories or a few numbers.

    Attributes
    ----------
    levels_ : list
        The levels in the training data, with the reference first.

    Examples
    --------
    >>> from skhsmm.terms import Factor, Steps
    >>> term, steps = Factor(0), Steps([[1.0], [3.0], [2.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """

    def __init__(self, column: Column) -> None:
        self.column = column

    def fit(self, steps: Steps) -> None:
        values = steps.values(self.column)
        self.levels_ = self._named(steps, np.unique(values[~np.isnan(values)]))
        if not 2 <= len(self.levels_) <= MAX_CATEGORIES:
            raise ValueError(
                f"{self!r} needs from 2 to {MAX_CATEGORIES} levels, but its column has "
                f"{len(self.levels_)}: {self.levels_[:5]}."
            )

    def transform(self, steps: Steps) -> np.ndarray:
        values = steps.values(self.column)
        seen = ~np.isnan(values)
        distinct, which = np.unique(values[seen], return_inverse=True)
        levels = self._named(steps, distinct)
        if unknown := [level for level in levels if level not in self.levels_]:
            raise ValueError(
                f"Column {steps.name(self.column)!r} has the level {unknown[0]!r}, which was never "
                f"seen in training, so its effect is unknown. {self!r} knows {self.levels_}."
            )
        numbers = np.zeros(len(values), int)
        numbers[seen] = np.array([self.levels_.index(level) for level in levels], int)[which]
        return (numbers[:, None] == np.arange(1, len(self.levels_))).astype(float)

    def labels(self, steps: Steps) -> list[str]:
        return [f"{steps.name(self.column)}={level}" for level in self.levels_[1:]]

    def _named(self, steps: Steps, codes: np.ndarray) -> list:
        """Turn the column's numeric codes back into the levels that the user gave."""
        if symbols := steps.symbols(self.column):
            return [symbols[int(code)] for code in codes]
        return [int(code) if code.is_integer() else code for code in codes.tolist()]

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        return np.ones(columns.shape[1])

    @property
    def _depends_on_training(self) -> bool:
        return False


class Spline(Term):
    """A smooth effect of a covariate, whose smoothness is learnt from the data.

    It is a cubic spline with knots at quantiles, which averages 0 over the training data and is
    level beyond them. Its first column is a straight line. The others are curves, whose
    coefficients are normal with a learnt sd: this is the usual penalty on the second derivative.

    That sd is each state's ``<name>_roughness`` in ``params_``, and is about the size of the curve
    on the scale of the link. It is a parameter under Bayes. EM chooses it by marginal likelihood,
    and counts it and the curve's effective parameters in AIC and BIC.

    Parameters
    ----------
    column : str or int
        The covariate.
    n_knots : int, default=10
        The most knots, which only bounds how wavy the effect can be.
    period : float, optional
        For a covariate that comes round again, such as 24 for the hour. There is then no line.

    Attributes
    ----------
    knots_ : ndarray of shape (knots,)
        Where the knots are.
    basis_ : ndarray of shape (knots, columns)
        The value of each column at each knot.

    References
    ----------
    Wood (2017). Generalized Additive Models: An Introduction with R, 2nd edition. CRC Press.

    Examples
    --------
    >>> import numpy as np
    >>> from skhsmm.terms import Spline, Steps
    >>> term, steps = Spline(0, n_knots=5), Steps(np.linspace(0, 1, 50)[:, None])
    >>> term.fit(steps)
    >>> term.labels(steps)
    ['x0', 'x0_curve_1', 'x0_curve_2', 'x0_curve_3']
    """

    def __init__(self, column: Column, n_knots: int = 10, period: float | None = None) -> None:
        if period is not None and not (isinstance(period, int | float | np.number) and period > 0):
            raise ValueError(
                f"Spline's period must be a positive number in the units of its column, got "
                f"{period!r}. For a rhythm in time, use Periodic."
            )
        self.column = column
        self.n_knots = check_count("n_knots", n_knots, low=3, high=_MOST_KNOTS)
        self.period = period

    def fit(self, steps: Steps) -> None:
        values = numbers_of(self, steps, self.column)
        check_cells(f"{self!r} on these rows", 3 * len(values) * self.n_knots, "Use fewer knots.")
        values = values if self.period is None else values % self.period
        self.knots_ = self._knots(values, steps.name(self.column))
        # A cardinal spline is 1 at one knot and 0 at the others. A cycle's last knot is its first.
        cardinal = np.eye(len(self.knots_))
        if self.period is not None:
            cardinal = np.vstack([cardinal[:-1, :-1], cardinal[0, :-1]])
        curves = cardinal @ _of_unit_penalty(self._spline(cardinal))
        self.basis_ = self._apart_from_the_line(curves, values)

    def transform(self, steps: Steps) -> np.ndarray:
        values = steps.values(self.column)
        if self.period is None:
            values = np.clip(values, self.knots_[0], self.knots_[-1])
        return self._spline(self.basis_)(self._scaled(values))

    def labels(self, steps: Steps) -> list[str]:
        name = steps.name(self.column)
        curves = [f"{name}_curve_{i + 1}" for i in range(self.n_penalised)]
        return [name, *curves] if self.period is None else curves

    @property
    def n_penalised(self) -> int:
        return self.basis_.shape[1] - (self.period is None)

    def _knots(self, values: np.ndarray, name: str) -> np.ndarray:
        """Place the knots at quantiles of the distinct values, or evenly around a cycle."""
        distinct = np.unique(values)
        if len(distinct) < 3:
            problem = "is constant" if len(distinct) < 2 else "has only two values; use Linear"
            raise ValueError(f"{self!r} has no curve to fit, since column {name!r} {problem}.")
        knots = np.quantile(distinct, np.linspace(0, 1, min(self.n_knots, len(distinct))))
        if self.period is None:
            return knots
        return knots[0] + np.linspace(0, self.period, len(knots) + 1)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Map the first knot to 0 and the last to 1."""
        return (values - self.knots_[0]) / np.ptp(self.knots_)

    def _spline(self, at_knots: np.ndarray) -> CubicSpline:
        """Interpolate each column of values at the knots, as a function of the scaled covariate."""
        if self.period is None:
            return CubicSpline(self._scaled(self.knots_), at_knots, bc_type="natural")
        closed = np.vstack([at_knots[:-1], at_knots[0]])
        return CubicSpline(self._scaled(self.knots_), closed, bc_type="periodic")

    def _apart_from_the_line(self, curves: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Build the basis: any straight line, and then what the `curves` add to that line.

        Over the training `values`, the curves come out uncorrelated, with a total variance of 1.
        """
        unpenalised = np.ones((len(self.knots_), 1))
        if self.period is None:
            unpenalised = np.column_stack([unpenalised, self.knots_ - values.mean()])
        places = self._scaled(values)
        plain, curved = self._spline(unpenalised)(places), self._spline(curves)(places)
        units = np.abs(plain).max(axis=0)
        overlap = np.linalg.lstsq(plain / units, curved)[0] / units[:, None]
        curved -= plain @ overlap
        variances, axes = np.linalg.eigh(curved.T @ curved / len(values))
        curves = (curves - unpenalised @ overlap) @ axes[:, ::-1] / np.sqrt(variances.sum())
        signs = np.where(curves[0] < 0, -1.0, 1.0)
        return np.column_stack([unpenalised[:, 1:], curves * signs])


def _of_unit_penalty(spline: CubicSpline) -> np.ndarray:
    """Find a basis of curves in which the integral of f''² is the sum of squared coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(2)  # exact, since f'' is piecewise linear
    widths = np.diff(spline.x)[:, None]
    places = spline.x[:-1, None] + widths * (1 + nodes) / 2
    bends = spline(places.ravel(), nu=2) * np.sqrt(widths * weights / 2).reshape(-1, 1)
    _, sizes, axes = np.linalg.svd(bends, full_matrices=False)
    n_curves = len(spline.x) - 2  # all but the constant and the line, or a cycle's repeated knot
    return axes[:n_curves].T / sizes[:n_curves]
