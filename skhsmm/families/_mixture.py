"""A mixture of any emission family within each state."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from scipy import special

from .._limits import check_count
from .._runtime._arrays import Array
from .._runtime._compile import run
from ._base import ANY_BELIEF, ColumnBelief, Declaration, Emission, Params, Peak
from ._histogram import HistogramEmission
from ._structured_laws import Angle, Correlation, Correlations, Repeated
from ._wrapper import Wrapper
from .laws import Dirichlet, Law, namespace

_PREFIX = "component_"
_MOST_COMPONENTS = 50
_K_MEANS_STEPS = 10
_CONCENTRIC = 0.25  # In this share of the guesses, components differ in spread and not in place.


class Mixture(Wrapper):
    """Several components of another family in each state, for values with several modes.

    A row's columns all come from one component, as in hmmlearn's ``GMMHMM``: a ``"gaussian"`` base
    gives its diagonal covariances, and ``"multivariate_gaussian"`` its full ones.

    The parameters are the ``weights``, with a uniform prior, and each parameter of the base as
    ``component_<name>``. In ``params_`` their axes are state, column and component, so the weights
    are repeated for each column. Terms on the mean move all components alike.

    Under a prior, each state's components are kept in the order of their first column, and the
    evidence counts each relabelling of them once. ``fixed`` or ``tied`` components are not ordered.

    Parameters
    ----------
    base : str or Emission
        The components' family: a name in `EMISSIONS`, or any instance.
    n_components : int, default=2
        How many there are in each state.

    Examples
    --------
    >>> import numpy as np
    >>> from skhsmm.families import Mixture
    >>> law = Mixture("gaussian").distribution(
    ...     weights=np.array([0.75, 0.25]),
    ...     component_mean=np.array([0.0, 8.0]),
    ...     component_sd=np.array([1.0, 1.0]),
    ... )
    >>> float(law.mean()), round(float(law.cdf(4.0)), 2)
    (2.0, 0.75)
    """

    _independent = False

    def __init__(self, base: Emission | str, n_components: int = 2) -> None:
        super().__init__(base)
        self.n_components = check_count("n_components", n_components, high=_MOST_COMPONENTS)
        if self.base._component_key is not None:
            raise ValueError(f"A mixture of mixtures is one with more n_components; got {base!r}.")

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.base.atoms

    @property
    def _adds(self) -> bool:
        return self.base._adds

    @property
    def _component_key(self) -> str:
        if isinstance(self.base, HistogramEmission):  # It has no priors until it has bins.
            return _PREFIX + "probabilities"
        laws = self.base.joint_priors([ANY_BELIEF])
        orderable = [name for name, law in laws.items() if not isinstance(law, Angle | Correlation)]
        return _PREFIX + ("mean" if "mean" in orderable else orderable[0])

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        def for_each_component(law: Law) -> Law:
            if isinstance(law, Correlation):
                return Correlations(law, self.n_components)
            return jax.tree.map(lambda field: np.stack([field] * self.n_components, axis=1), law)

        laws = self.base.joint_priors(beliefs)
        weights: Law = Dirichlet(np.ones((1, self.n_components)))
        if len(beliefs) > 1:
            weights = Repeated(weights.part(0), len(beliefs))
        each = {_PREFIX + name: for_each_component(law) for name, law in laws.items()}
        return each | {"weights": weights}

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        declared = _prefixed(self.base.declarations(_unprefixed(laws)))
        return declared | {"weights": Declaration("shape", laws["weights"].link)}

    def _by_component(self, params: Params) -> Params:
        """Give the parameters under the base's names, with the components on the first axis."""
        laws = self.base.joint_priors([ANY_BELIEF])
        components = {}
        if "trials" in params:
            components["trials"] = namespace(params["trials"]).stack(
                [params["trials"]] * self.n_components
            )
        for name, value in _unprefixed(params).items():
            n_later_axes = np.ndim(laws[name].constrain(laws[name].centre)) - 1
            components[name] = namespace(value).moveaxis(value, -1 - n_later_axes, 0)
        return components

    def _components(self, params: Params) -> list[Params]:
        stacked = self._by_component(params)
        return [{name: v[i] for name, v in stacked.items()} for i in range(self.n_components)]

    def log_density(self, y: Array, **params: Array) -> Array:
        of_column: Params = {name: jnp.asarray(value)[None] for name, value in params.items()}
        return self.joint_log_density(y[None], np.ones((1, len(y)), bool), of_column)

    def _mask(self, observed: np.ndarray) -> Any:
        return self.base._mask(observed)

    def joint_log_density(self, y: Array, observed: Array, params: Params) -> Array:
        return logsumexp(self._log_shares(y, observed, params), axis=0)

    def _log_shares(self, y: Array, observed: Array, params: Params) -> Array:
        """Compute log(weight x density) of each component at each row, as (components, rows)."""
        of_component = partial(self.base.joint_log_density, y, observed)
        logs = jax.vmap(of_component, axis_size=self.n_components)(self._by_component(params))
        return logs + jnp.log(jnp.atleast_2d(params["weights"][0])).T

    def distribution(self, **params: Array) -> Any:
        laws = [self.base.distribution(**component) for component in self._components(params)]
        weights = np.moveaxis(np.asarray(params["weights"]), -1, 0)
        return _Mixed(weights, laws, self.discrete, self.atoms)

    def joint_ranks(self, uniform: np.ndarray, params: Params) -> np.ndarray:
        if len(uniform) == 1:
            return uniform
        # The first number picks the component, and its place within that share is uniform again.
        weights = np.asarray(params["weights"][0])
        chosen = np.cumsum(weights)[:-1].searchsorted(uniform[0])
        within = (uniform[0] - (np.cumsum(weights) - weights)[chosen]) / weights[chosen]
        uniform = np.vstack([np.clip(within, 1e-16, 1 - 1e-16), uniform[1:]])
        values = np.empty(uniform.T.shape)
        for i, component in enumerate(self._components(params)):
            ranks = self.base.joint_ranks(uniform[:, chosen == i], component)
            values[chosen == i] = self.base.distribution(**component).ppf(ranks.T)
        ranks = self.distribution(**params).cdf(values).T
        if self.support == "circle":
            return ranks % 1
        return ranks * (1 - 1e-12)  # Rounding must not carry a rank past its value's atom.

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        y = y[:, ~np.isnan(y).all(axis=0)]
        if y.shape[1] < 2 * self.n_components:
            return {}
        # The seed varies with the rows, so that the starts of a search split their states anew.
        rng = np.random.default_rng(y.shape[1])
        if rng.random() < _CONCENTRIC:
            labels = _in_shells(y, self.n_components)
        else:
            labels = clustered(y, self.n_components, rng)
        members = labels == np.arange(self.n_components)[:, None]
        # A component that k-means leaves with next to no rows starts as the whole state.
        guesses = [self.base.joint_guess(y[:, rows] if rows.sum() > 1 else y) for rows in members]
        shared = [name for name in guesses[0] if all(name in guess for guess in guesses)]
        stacked = {name: np.stack([guess[name] for guess in guesses], axis=1) for name in shared}
        weights = (members.sum(axis=1) + 1) / (len(labels) + self.n_components)
        return self._sorted(_prefixed(stacked) | {"weights": np.tile(weights, (len(y), 1))})

    def _sorted(self, params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Sort one state's components by their mean, or the like, in the first column."""
        if self._component_key not in params:
            return params
        values = params[self._component_key][0]
        # Vectors of probabilities are sorted by the odds of their second entry to their first.
        order = np.argsort(values if values.ndim == 1 else values[:, 1] / values[:, 0])
        return {name: value[:, order] for name, value in params.items()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        shares = weights[:, None] * self._memberships(y, params) * ~np.isnan(y).all(axis=0)
        # To the base, each component of each state is a state.
        before: Params = {
            name: np.concatenate(v.swapaxes(1, 2)) for name, v in _unprefixed(params).items()
        }
        after = self.base.maximise(y, np.concatenate(shares), before, tied)
        if after is None:
            return None
        best = {}
        for name, values in after.items():
            held = np.where(np.isfinite(values), values, before[name])  # An empty component stays.
            best[_PREFIX + name] = np.stack(np.split(held, len(weights))).swapaxes(1, 2)
        totals = shares.sum(axis=-1)[:, None]
        best["weights"] = np.repeat(totals / totals.sum(axis=-1, keepdims=True), len(y), axis=1)
        states = [self._sorted({n: v[j] for n, v in best.items()}) for j in range(len(weights))]
        return {name: np.stack([state[name] for state in states]) for name in best}

    def _memberships(self, y: np.ndarray, params: Params) -> np.ndarray:
        """Compute P(component | row, state), of shape (states, components, rows)."""
        n_rows = y.shape[1]
        # Padding lets series of similar lengths share a compiled program.
        y = np.pad(y, ((0, 0), (0, max(1 << (n_rows - 1).bit_length(), 1024) - n_rows)), "edge")
        observed = ~np.isnan(y)
        stand_in = np.nan_to_num(y[np.arange(len(y)), observed.argmax(axis=1)], nan=1.0)
        filled = np.where(observed, y, stand_in[:, None])
        logs = run(_log_shares_by_state, (self,), filled, self._mask(observed), params)
        return np.nan_to_num(special.softmax(logs[..., :n_rows], axis=1))

    def expectation(self, params: Params) -> Array:
        levels = map(self.base.expectation, self._components(params))
        return cast(Array, sum(params["weights"][..., i] * level for i, level in enumerate(levels)))

    def shifted(self, params: Params, by: Array) -> Params:
        return params | _prefixed(self.base.shifted(_unprefixed(params), by[..., None]))

    @property
    def _mean_and_zeros(self) -> tuple[str, str] | None:
        names = self.base._mean_and_zeros
        return names and (_PREFIX + names[0], _PREFIX + names[1])

    def _replaced(self, params: Params, name: str, value: Array) -> Params:
        if not name.startswith(_PREFIX):
            return params | {name: value}
        inner = self.base._replaced(_unprefixed(params), name.removeprefix(_PREFIX), value)
        return params | _prefixed(inner)

    def _peaks(self, params: Params) -> list[Peak]:
        return [peak for one in self._components(params) for peak in self.base._peaks(one)]

    def _correlations(self, params: Params) -> list[Array]:
        return [each for one in self._components(params) for each in self.base._correlations(one)]


def _log_shares_by_state(family: Mixture, y: Array, observed: Array, params: Params) -> Array:
    return jax.vmap(partial(family._log_shares, y, observed))(params)


def _prefixed(inner: dict) -> dict:
    return {_PREFIX + name: value for name, value in inner.items()}


def _unprefixed(params: dict) -> dict:
    return {n.removeprefix(_PREFIX): value for n, value in params.items() if n.startswith(_PREFIX)}


def _standardised(y: np.ndarray) -> np.ndarray:
    seen = np.ma.masked_invalid(y.T)
    return ((seen - seen.mean(axis=0)) / seen.std(axis=0)).filled(0.0)


def _in_shells(y: np.ndarray, count: int) -> np.ndarray:
    """Split the rows of (columns, rows) values into equal groups, by distance from the centre."""
    ranks = np.argsort(np.argsort((_standardised(y) ** 2).sum(axis=1)))
    return ranks * count // len(ranks)


def clustered(y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Label the rows of (columns, rows) values with one of `count` clusters, by k-means++."""
    points = _standardised(y)
    chosen = points[rng.integers(len(points), size=1)]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - chosen[-1]) ** 2).sum(axis=1) + 1e-12)
        chosen = np.vstack([chosen, rng.choice(points, p=nearest / nearest.sum())])
    for _ in range(_K_MEANS_STEPS):
        labels = ((chosen**2).sum(axis=1) - 2 * points @ chosen.T).argmin(axis=1)
        members = labels == np.arange(count)[:, None]
        chosen = members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return labels


@dataclass
class _Mixed:
    """The distribution of a mixture of `laws`, whose `weights` are on the first axis."""

    weights: np.ndarray
    laws: list
    discrete: bool
    atoms: tuple[float, ...]

    def _average(self, method: str, *arguments: Any) -> Any:
        pairs = zip(self.weights, self.laws, strict=True)
        return sum(weight * getattr(law, method)(*arguments) for weight, law in pairs)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self._average("cdf", y)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return self._average("sf", y)

    def mean(self) -> np.ndarray:
        if hasattr(self.laws[0], "resultant"):
            return np.angle(self.resultant())
        return self._average("mean")

    def resultant(self) -> np.ndarray:
        return self._average("resultant")

    @property
    def probabilities(self) -> np.ndarray:
        """The mixture's probability of each category, if its components are categorical."""
        pairs = zip(self.weights, self.laws, strict=True)
        return np.sum([weight[..., None] * law.probabilities for weight, law in pairs], axis=0)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        """Find the quantiles by bisection, between the least and the greatest component's."""
        each = np.broadcast_arrays(*(law.ppf(q) for law in self.laws))
        low, high = np.min(each, axis=0) - self.discrete, np.max(each, axis=0)
        for _ in range(40):
            if self.discrete and (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2) if self.discrete else (low + high) / 2
            reached = self.cdf(middle) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for atom in self.atoms:
            high = np.where((low <= atom) & (atom <= high), atom, high)
        return high
