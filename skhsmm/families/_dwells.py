"""The dwell families. In all of them, dwell - 1 is the count that the name refers to."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.special import gammainc, log_ndtr

from .._limits import MAX_THRESHOLD, check_count
from .._runtime._arrays import Array
from ._base import Dwell, DwellBelief
from ._special import gamma_log_pdf, negative_binomial_log_pmf, poisson_log_pmf
from ._structured_laws import RandomWalk
from ._survival import NEVER
from .laws import Beta, Law, LogNormal, Odds

_TYPED = 1e-4  # This is how far from 1 the sum of typed probabilities may be.
_FINE = 64  # Short steps need so many nodes, since a peak may be far narrower than a step.
_ORDERS = np.arange(2.0)  # The partial moments of these orders are the cdf and the partial mean.


def _excess(mean: Array) -> Array:
    """Give the mean dwell less 1, which is the paper's λ, kept just above 0."""
    return jnp.maximum(mean - 1, 1e-14)


class GeometricDwell(Dwell):
    """Visits with no memory, which are as likely to end at one step as at any other.

    The family ``"geometric"``, which gives the plain hidden Markov model. Its parameter ``mean`` is
    the mean dwell in steps, and the chance of leaving at each step is 1 / ``mean``.

    Examples
    --------
    The probabilities of a visit of 1, 2 and 3 steps:

    >>> from skhsmm.families import GeometricDwell
    >>> import numpy as np
    >>> logs = GeometricDwell().log_pmf(np.array([1.0, 2.0, 3.0]), mean=2.0)
    >>> np.exp(logs).astype(float).round(3).tolist()
    [0.5, 0.25, 0.125]
    """

    @property
    def exact_threshold(self) -> int:
        return 1

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        # As in the paper, the chance of staying has a beta prior. Its shapes are chosen so that the
        # mean dwell has the mean and the sd of the belief.
        excess = belief.mean - 1
        leave = 2 + excess * belief.mean / belief.sd**2
        return {"mean": Odds(excess * (leave - 1), leave, floor=1.0)}

    def log_pmf(self, dwell: Array, mean: Array) -> Array:
        return -(dwell - 1) * jnp.log1p(1 / _excess(mean)) - jnp.log(mean)

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        logs = self.log_pmf(np.arange(1.0, length + 2), **params)
        return logs[:-1], logs - logs[0]


class PoissonDwell(Dwell):
    """Visits of nearly equal length.

    The family ``"poisson"``. The dwell minus 1 is a Poisson count, so with the parameter ``mean``
    its variance is ``mean - 1``.

    Examples
    --------
    The probabilities of a visit of 1, 2 and 3 steps:

    >>> from skhsmm.families import PoissonDwell
    >>> import numpy as np
    >>> logs = PoissonDwell().log_pmf(np.array([1.0, 2.0, 3.0]), mean=3.0)
    >>> np.exp(logs).astype(float).round(3).tolist()
    [0.135, 0.271, 0.271]
    """

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law()}

    def log_pmf(self, dwell: Array, mean: Array) -> Array:
        return poisson_log_pmf(dwell - 1, _excess(mean))


class NegativeBinomialDwell(Dwell):
    """Visits whose lengths may be regular or erratic, as the data decide.

    The family ``"negative_binomial"``. The dwell minus 1 is a negative
    binomial count, with the parameters ``mean``, the mean dwell in steps, and ``dispersion``. A
    dispersion of 1 is geometric, less is more variable, and infinity is Poisson.

    Examples
    --------
    At a dispersion of 1, the probabilities of 1, 2 and 3 steps are those of `GeometricDwell`:

    >>> from skhsmm.families import NegativeBinomialDwell
    >>> import numpy as np
    >>> logs = NegativeBinomialDwell().log_pmf(np.array([1.0, 2.0, 3.0]), mean=2.0, dispersion=1.0)
    >>> np.exp(logs).astype(float).round(3).tolist()
    [0.5, 0.25, 0.125]
    """

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "dispersion": belief.dispersion_law()}

    def log_pmf(self, dwell: Array, mean: Array, dispersion: Array) -> Array:
        return negative_binomial_log_pmf(dwell - 1, _excess(mean), dispersion)


class MixtureDwell(Dwell):
    """Visits of two kinds, such as short naps beside long nights.

    The family ``"mixture"``, of two `NegativeBinomialDwell` laws. ``mean`` is that of all visits. A
    share ``weight`` of them is short: their mean minus 1 is ``ratio`` times that of the long ones.
    The short ones have ``short_dispersion``, and the long ones ``dispersion``.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, MixtureDwell
    >>> list(MixtureDwell().priors(DwellBelief(mean=20, sd=5)))
    ['mean', 'weight', 'ratio', 'short_dispersion', 'dispersion']
    """

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {
            "mean": belief.mean_law(),
            "weight": Beta(2, 2),
            "ratio": Beta(1, 5),
            "short_dispersion": belief.dispersion_law(),
            "dispersion": LogNormal(10, 1.25),
        }

    def log_pmf(
        self,
        dwell: Array,
        mean: Array,
        weight: Array,
        ratio: Array,
        short_dispersion: Array,
        dispersion: Array,
    ) -> Array:
        long = _excess(mean) / (1 - weight + weight * ratio)
        means = jnp.array([ratio * long, long])
        dispersions = jnp.array([short_dispersion, dispersion])
        short, other = negative_binomial_log_pmf(dwell - 1, means[:, None], dispersions[:, None])
        return jnp.logaddexp(jnp.log(weight) + short, jnp.log1p(-weight) + other)


class UnstructuredDwell(Dwell):
    """Visits whose first steps each have their own chance of ending, with no set shape.

    The family ``"unstructured"``. After the free steps that chance, the hazard, is constant. The
    parameter ``offsets`` holds the logits of the free hazards less that of the tail, which follows
    from ``mean``, the mean dwell in steps.

    Parameters
    ----------
    n_free : int, default=10
        How many steps have a hazard of their own. At most 200.
    roughness : float, default=0.5
        Prior standard deviation of the change in the logit from one step to the next.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, UnstructuredDwell
    >>> family = UnstructuredDwell(n_free=4)
    >>> family.priors(DwellBelief(mean=20, sd=5))["offsets"].centre.shape
    (4,)
    >>> family.exact_threshold  # no approximation is needed
    5
    """

    def __init__(self, n_free: int = 10, roughness: float = 0.5) -> None:
        if not roughness > 0:
            raise ValueError(f"roughness must be positive, got {roughness!r}.")
        self.n_free = check_count("n_free", n_free, high=200)
        self.roughness = roughness

    @property
    def exact_threshold(self) -> int:
        return self.n_free + 1

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "offsets": RandomWalk(self.n_free, self.roughness)}

    def _logits(self, mean: Array, offsets: Array) -> Array:
        """Find the logits of the hazards, by solving for the last one so that `mean` holds."""

        def miss(tail: Array) -> Array:
            survival = np.tri(self.n_free) @ log_sigmoid(-tail - offsets)
            return logsumexp(jnp.append(survival, survival[-1] - tail)) - jnp.log(_excess(mean))

        def newton(tail: Array) -> Array:
            value, slope = jax.jvp(miss, (tail,), (jnp.ones(()),))
            return tail - value / lax.stop_gradient(slope)

        # The loop finds the root; one more step outside it carries the implicit derivative.
        def solve(_: Array, tail: Array) -> Array:
            return lax.stop_gradient(newton(tail))

        tail = lax.fori_loop(0, 12, solve, lax.stop_gradient(-jnp.log(_excess(mean))))
        return newton(tail) + jnp.append(offsets, 0.0)

    def log_pmf(self, dwell: Array, mean: Array, offsets: Array) -> Array:
        logits, steps = self._logits(mean, offsets), np.asarray(dwell, int) - 1
        return self._survival(logits, steps) + log_sigmoid(logits)[np.minimum(steps, self.n_free)]

    def _survival(self, logits: Array, steps: np.ndarray) -> Array:
        """Compute log P(D > d) for each d in `steps`, where the last of the `logits` goes on."""
        stays = log_sigmoid(-logits)
        free = np.tri(self.n_free + 1, k=-1) @ stays
        return free[np.minimum(steps, self.n_free)] + np.maximum(steps - self.n_free, 0) * stays[-1]

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        logits, steps = self._logits(**params), np.arange(length + 1)
        survival = self._survival(logits, steps)
        return (survival + log_sigmoid(logits)[np.minimum(steps, self.n_free)])[:-1], survival


class TableDwell(Dwell):
    """Visits whose law is known, and is given as a table of probabilities.

    It has no parameters, so a fit learns nothing about it, and terms on the mean dwell do not move
    it. Terms on the hazard do. To learn a law of any shape, use `UnstructuredDwell`.

    Parameters
    ----------
    pmf : sequence of float, dict or Series
        The probabilities of visits of 1, 2, 3, ... steps, which must add up to 1. A dict or a
        pandas Series has the numbers of steps as its keys, and may leave some out.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.families import TableDwell
    >>> model = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [0, 5], "sd": [1, 1]},
    ...     dwell=[TableDwell([0.25, 0.5, 0.25]), TableDwell({7: 0.5, 14: 0.5})],
    ...     dwell_params={},
    ... )
    >>> model.dwell_means_.tolist()
    [2.0, 10.5]
    """

    def __init__(self, pmf: Sequence[float] | Mapping[int, float] | np.ndarray) -> None:
        table = _by_length(dict(pmf.items())) if hasattr(pmf, "items") else np.array(pmf, float)
        if table.ndim != 1 or not (table >= 0).all() or not abs(table.sum() - 1) < _TYPED:
            raise ValueError(
                "pmf must be one row of probabilities that add up to 1, but it has the shape "
                f"{table.shape}, the sum {table.sum():g} and the least entry "
                f"{table.min(initial=np.inf):g}. For a table in each state, pass a list of "
                "TableDwell as dwell."
            )
        table = np.trim_zeros(table, "b")
        check_count("The longest visit in pmf", len(table), high=MAX_THRESHOLD)
        self.pmf = tuple(table.tolist())

    @property
    def exact_threshold(self) -> int:
        return len(self.pmf)

    @property
    def _known_mean(self) -> float:
        return float(np.average(np.arange(1, len(self.pmf) + 1), weights=self.pmf))

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {}

    def log_pmf(self, dwell: Array) -> Array:
        return self._logs(np.array(self.pmf), np.asarray(dwell, int) - 1)

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        survival, steps = np.cumsum(self.pmf[::-1])[::-1], np.arange(length + 1)
        return self.log_pmf(steps[1:]), self._logs(survival, steps)

    def _logs(self, masses: np.ndarray, places: np.ndarray) -> Array:
        """Look up the logs of some `masses`, as shares of the whole table and 0 beyond its end."""
        shares = np.append(masses, 0.0)[np.minimum(places, len(masses))] / sum(self.pmf)
        return jnp.asarray(np.log(shares, out=np.full(len(shares), NEVER), where=shares > 0))


def _by_length(probabilities: dict) -> np.ndarray:
    """Lay out probabilities that are keyed by the length of a visit as a table that starts at 1."""
    lengths = [check_count("Each key of pmf", key, high=MAX_THRESHOLD) for key in probabilities]
    return np.bincount(np.array(lengths, int), list(probabilities.values()))[1:]


SHORT = 16
"""The number of steps up to which a continuous law is rounded at random."""


class RoundedDwell(Dwell):
    """A dwell that is 1 plus a positive variable with mean ``mean - 1``, rounded to whole steps.

    Rounding to the nearest step would move the mean of short visits, by up to half a step. So a
    value below `SHORT` is rounded up or down at random, with the chances that keep its mean: 2.3
    becomes 3 with probability 0.3. Larger values go to the nearest step, which is cheaper.
    """

    _to_nearest = False  # Models saved in formats 1 to 3 rounded all values to the nearest step.


class _FromDensity(RoundedDwell):
    """A rounded law whose probabilities are integrals of its density.

    Differences of the cdf would lose their precision in the tail.
    """

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "cv": LogNormal(0.7, 0.75, floor=0.02)}

    @abstractmethod
    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array:
        """Compute the log density of the variable before it is rounded."""

    @abstractmethod
    def _log_partial_moments(self, x: float, mean: Array, cv: Array) -> Array:
        """Compute log P(X < x) and log E[X; X < x], for the variable X before it is rounded."""

    def log_pmf(self, dwell: Array, mean: Array, cv: Array) -> Array:
        counts, mean = np.asarray(dwell) - 1, _excess(mean)
        short = self._log_short(mean, cv)[np.minimum(counts, SHORT).astype(int)]
        long = self._log_terms(np.maximum(counts, SHORT) - 0.5, 1.0, 8, mean, cv)[1]
        return jnp.where(counts <= SHORT, short, logsumexp(long, axis=1))

    def _log_terms(
        self, starts: np.ndarray, width: float, n_nodes: int, mean: Array, cv: Array
    ) -> tuple[np.ndarray, Array]:
        """Integrate the density over intervals of this `width`, by Gauss-Legendre quadrature.

        Returns the nodes' offsets within an interval, and the (intervals, nodes) log terms to sum.
        """
        nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
        offsets = width * (1 + nodes) / 2
        logs = self._log_pdf(starts[:, None] + offsets, mean, cv)
        return offsets, logs + np.log(width * weights / 2)

    def _log_short(self, mean: Array, cv: Array) -> Array:
        """Compute the log probabilities that the variable is rounded to 0, 1, ..., `SHORT`."""
        terms = partial(self._log_terms, n_nodes=_FINE, mean=mean, cv=cv)
        if self._to_nearest:
            others = logsumexp(terms(np.arange(0.5, SHORT), 1.0)[1], axis=1)
            return jnp.append(self._log_partial_moments(0.5, mean, cv)[0], others)
        # The density may be infinite at 0, so the values below 1 are shared out in closed form.
        below, up_to_one = self._log_partial_moments(1.0, mean, cv)
        down_to_zero = below + jnp.log(jnp.maximum(-jnp.expm1(up_to_one - below), 1e-150))
        offsets, logs = terms(np.arange(1.0, SHORT), 1.0)
        up = jnp.append(up_to_one, logsumexp(logs, b=offsets, axis=1))
        last = logsumexp(terms(np.array([SHORT]), 0.5)[1])
        down = jnp.append(logsumexp(logs, b=1 - offsets, axis=1), last)
        return jnp.append(down_to_zero, jnp.logaddexp(up, down))


class GammaDwell(_FromDensity):
    """Visits with a gamma law, which suits long visits at a fine step.

    The family ``"gamma"``. The dwell minus 1 is a gamma variable with mean ``mean - 1`` and
    coefficient of variation ``cv``, rounded to whole steps. Values below 16 are rounded up or down
    at random, so that ``mean`` is the mean dwell even of the shortest visits.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, GammaDwell
    >>> list(GammaDwell().priors(DwellBelief(mean=20, sd=5)))
    ['mean', 'cv']
    """

    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array:
        return gamma_log_pdf(x, mean, cv * mean)

    def _log_partial_moments(self, x: float, mean: Array, cv: Array) -> Array:
        moments = gammainc(cv**-2 + _ORDERS, x / (mean * cv**2)) * mean**_ORDERS
        seen = moments > 1e-300
        return jnp.where(seen, jnp.log(jnp.where(seen, moments, 1.0)), NEVER)


class LogNormalDwell(_FromDensity):
    """Visits with a lognormal law, of which a few are very long.

    The family ``"lognormal"``. Its parameters ``mean`` and ``cv``, and its rounding to whole steps,
    are as in `GammaDwell`.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, LogNormalDwell
    >>> list(LogNormalDwell().priors(DwellBelief(mean=20, sd=5)))
    ['mean', 'cv']
    """

    @staticmethod
    def _score(x: Array | float, mean: Array, cv: Array) -> tuple[Array, Array]:
        """Standardise the logarithm of `x`, and give the sd of that logarithm too."""
        sd = jnp.sqrt(jnp.log1p(cv**2))
        return (np.log(x) - jnp.log(mean)) / sd + sd / 2, sd

    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array:
        z, sd = self._score(x, mean, cv)
        return -(z**2) / 2 - jnp.log(sd) - np.log(x * np.sqrt(2 * np.pi))

    def _log_partial_moments(self, x: float, mean: Array, cv: Array) -> Array:
        z, sd = self._score(x, mean, cv)
        return log_ndtr(z - _ORDERS * sd) + _ORDERS * jnp.log(mean)


class EndlessDwell(Dwell):
    """The visit to an absorbing state, which never ends."""

    @property
    def exact_threshold(self) -> int:
        return 1

    @property
    def _known_mean(self) -> float:
        return np.inf

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {}

    def log_pmf(self, dwell: Array) -> Array:
        return jnp.full(len(dwell), NEVER)
