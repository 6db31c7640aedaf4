"""The dwell families. In all of them, dwell - 1 is the count that the name refers to."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.special import gammainc, log_ndtr

from .._limits import check_count
from .._runtime._arrays import Array
from ._base import Dwell, DwellBelief
from ._special import gamma_log_pdf, negative_binomial_log_pmf, poisson_log_pmf
from ._structured_laws import RandomWalk
from ._survival import NEVER
from .laws import Beta, Law, LogNormal, Odds


def _excess(mean: Array) -> Array:
    """The paper's λ. A mean of exactly 1 is taken as a limit."""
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
        # The paper's Dirichlet row, whose mean dwell has the mean and the sd of the belief.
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

    The family ``"negative_binomial"``, and the estimators' default. The dwell minus 1 is a negative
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
        stays = log_sigmoid(-logits)
        free = np.tri(self.n_free + 1, k=-1) @ stays
        return free[np.minimum(steps, self.n_free)] + np.maximum(steps - self.n_free, 0) * stays[-1]

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        logits, steps = self._logits(**params), np.arange(length + 1)
        survival = self._survival(logits, steps)
        return (survival + log_sigmoid(logits)[np.minimum(steps, self.n_free)])[:-1], survival


class _Rounded(Dwell):
    """A positive variable with mean ``mean - 1``, rounded to the nearest step.

    Rounding moves the true mean a little: by under 0.05 steps for a ``mean`` of 2 or more and a
    ``cv`` of at most 1.
    """

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "cv": LogNormal(0.7, 0.75, floor=0.02)}

    @abstractmethod
    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array: ...

    @abstractmethod
    def _log_cdf(self, x: float, mean: Array, cv: Array) -> Array: ...

    def log_pmf(self, dwell: Array, mean: Array, cv: Array) -> Array:
        # Differences of the cdf cancel in the tail, so each step's density is integrated.
        def log_steps(middles: np.ndarray, n_nodes: int) -> jax.Array:
            nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
            logs = self._log_pdf(middles + nodes[:, None] / 2, _excess(mean), cv)
            return logsumexp(logs + np.log(weights / 2)[:, None], axis=0)

        middles = np.maximum(np.asarray(dwell) - 1, 1)
        # At the least cv, the peak of a short dwell is far narrower than one step.
        short = np.flatnonzero(middles <= 10)
        logs = log_steps(middles, 8).at[short].set(log_steps(middles[short], 64))
        return jnp.where(dwell == 1, self._log_cdf(0.5, _excess(mean), cv), logs)


class GammaDwell(_Rounded):
    """Visits with a gamma law, which suits long visits at a fine step.

    The family ``"gamma"``. The dwell minus 1 is a gamma variable with mean ``mean - 1`` and
    coefficient of variation ``cv``, rounded to the nearest step. Rounding moves the true mean by
    under 0.05 steps for a ``mean`` of 2 or more and a ``cv`` of at most 1.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, GammaDwell
    >>> list(GammaDwell().priors(DwellBelief(mean=20, sd=5)))
    ['mean', 'cv']
    """

    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array:
        return gamma_log_pdf(x, mean, cv * mean)

    def _log_cdf(self, x: float, mean: Array, cv: Array) -> Array:
        probability = gammainc(cv**-2, x / (mean * cv**2))
        seen = probability > 1e-300
        return jnp.where(seen, jnp.log(jnp.where(seen, probability, 1.0)), NEVER)


class LogNormalDwell(_Rounded):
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
        sd = jnp.sqrt(jnp.log1p(cv**2))
        return (np.log(x) - jnp.log(mean)) / sd + sd / 2, sd

    def _log_pdf(self, x: Array, mean: Array, cv: Array) -> Array:
        z, sd = self._score(x, mean, cv)
        return -(z**2) / 2 - jnp.log(sd) - np.log(x * np.sqrt(2 * np.pi))

    def _log_cdf(self, x: float, mean: Array, cv: Array) -> Array:
        return log_ndtr(self._score(x, mean, cv)[0])


class EndlessDwell(Dwell):
    """The visit to an absorbing state, which never ends."""

    @property
    def exact_threshold(self) -> int:
        return 1

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {}

    def log_pmf(self, dwell: Array) -> Array:
        return jnp.full(len(dwell), NEVER)
