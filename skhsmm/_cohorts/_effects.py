"""Parameters that differ between subjects, by a normal offset on the scale of their link."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._hsmm._beliefs import Beliefs
from .._hsmm._model import HSMM
from .._hsmm._parameter import Parameter, Params
from .._runtime._arrays import Array
from ..families._structured_laws import HalfNormal
from ..families.laws import Law, Normal, namespace


@dataclass(frozen=True)
class Varying:
    """The entries of one parameter that vary between subjects on the scale of one link."""

    name: str
    shape: tuple[int, ...]
    places: tuple[int, ...]  # positions in the flattened parameter
    link: str  # "identity", "log", "logit" or "simplex"
    floor: float  # A log link is the log of the value less this.

    def entries(self, values: Array, n_axes: int) -> Array:
        """Pick these entries from an array whose last `n_axes` axes span the whole parameter."""
        flat = values.reshape(*values.shape[: values.ndim - n_axes], -1)
        return flat[..., np.array(self.places)]

    def linked(self, params: Params) -> Array:
        """Return the population's values of these entries, on the scale of their link."""
        values = self.entries(params[self.name], len(self.shape))
        xp = namespace(values)
        if self.link == "identity":
            return values
        logs = xp.log(values - self.floor)
        return logs - xp.log1p(-values) if self.link == "logit" else logs

    def replaced(self, values: Array, linked: Array) -> Array:
        """Return the parameter's array with these entries set from values on the link's scale."""
        xp = namespace(values, linked)
        if self.link == "logit":
            linked = 1 / (1 + xp.exp(-linked))
        elif self.link != "identity":
            linked = self.floor + xp.exp(linked)
        sources = np.full(np.prod(self.shape), -1)
        sources[list(self.places)] = np.arange(len(self.places))
        sources = sources.reshape(self.shape)
        values = xp.where(sources >= 0, linked[..., sources], values)
        if self.link != "simplex":
            return values
        # NaN pads the categories that a column lacks, and must reach neither sums nor gradients.
        padding = xp.isnan(values)
        values = xp.where(padding, 0.0, values)
        totals = values.sum(axis=-1, keepdims=True)
        return xp.where(padding, np.nan, values / xp.where(totals > 0, totals, 1.0))


@dataclass(frozen=True)
class RandomEffects:
    """All the entries that vary between subjects.

    A subject's *links* are its own values of those entries, each on the scale of its link, laid end
    to end in one vector.
    """

    each: tuple[Varying, ...]
    n_terms: int  # the number of covariates that describe a subject

    @classmethod
    def on(cls, parameters: Iterable[Parameter], n_terms: int) -> "RandomEffects":
        """Let every free entry of these parameters vary, with `n_terms` covariates of subjects."""
        each = []
        for parameter in parameters:
            alike: dict[tuple[str, float], list[int]] = {}
            for slot in parameter.finest_slots():
                alike.setdefault(_link(parameter.name, slot.law), []).extend(
                    slot.places.ravel().tolist()
                )
            if not alike:
                raise ValueError(f"{parameter.name} has nothing that could vary between subjects.")
            each += [
                Varying(parameter.name, parameter.shape, tuple(places), *link)
                for link, places in alike.items()
            ]
        return cls(tuple(each), n_terms)

    @property
    def names(self) -> list[str]:
        """The names of the parameters that vary."""
        return list(dict.fromkeys(one.name for one in self.each))

    @property
    def spread_names(self) -> list[str]:
        """The names of the standard deviations between subjects."""
        return [f"{name}_spread" for name in self.names]

    @property
    def size(self) -> int:
        """The number of links that each subject has."""
        return sum(len(one.places) for one in self.each)

    def parameters(self, beliefs: Beliefs, varying: dict[str, Parameter]) -> Iterator[Parameter]:
        """Yield a spread for each entry that varies, and each covariate's effect on it."""
        for name in self.names:
            parameter = varying[name]
            kept = [i for i, size in enumerate(parameter.shape) if size > 1 or i == 0]
            shape = tuple(parameter.shape[i] for i in kept)
            dims = tuple(parameter.dims[i] for i in kept)
            scales = {
                tuple(np.unravel_index(place, shape)): beliefs.prior.subject_scale * _unit(slot.law)
                for slot in parameter.finest_slots()
                for place in slot.places.ravel()
            }
            spreads = [(HalfNormal(scale), index) for index, scale in scales.items()]
            yield Parameter.of(f"{name}_spread", dims, "shape", np.zeros(shape), spreads)
            if self.n_terms:
                units = beliefs.subject_units
                effects = [(Normal(0.0, scale / units), index) for index, scale in scales.items()]
                constants = np.zeros((*shape, self.n_terms))
                yield Parameter.of(
                    f"{name}_effect", (*dims, "subject_term"), "coefficient", constants, effects
                )

    def expected(self, params: Params, covariates: Array) -> Array:
        """Return the mean links of a subject with these covariates, on the last axis."""
        parts = [one.linked(params) for one in self.each]
        for i, one in enumerate(self.each if self.n_terms else ()):
            shifts = (params[f"{one.name}_effect"] * covariates).sum(axis=-1)
            parts[i] = parts[i] + one.entries(shifts, _n_axes(one))
        return namespace(*parts).concatenate(parts, axis=-1)

    def spreads(self, params: Params) -> Array:
        """Return the standard deviation of each link between subjects, on the last axis."""
        parts = [one.entries(params[f"{one.name}_spread"], _n_axes(one)) for one in self.each]
        return namespace(*parts).concatenate(parts, axis=-1)

    @property
    def parameter_names(self) -> list[str]:
        """The names of the spreads and effects, which random effects add to a model."""
        return self.spread_names + [f"{name}_effect" for name in self.names]

    def population(self, params: Params) -> Params:
        """Drop the spreads and effects, which leaves the parameters of a typical subject."""
        added = self.parameter_names
        return {name: values for name, values in params.items() if name not in added}

    def personal(self, params: Params, links: Array) -> Params:
        """Return the parameters of a subject with these links."""
        result, first = self.population(params), 0
        for one in self.each:
            result[one.name] = one.replaced(
                result[one.name], links[..., first : first + len(one.places)]
            )
            first += len(one.places)
        return result


def effects_of(hsmm: HSMM) -> RandomEffects:
    """Return the random effects of a model that is known to have some."""
    assert isinstance(hsmm.effects, RandomEffects)
    return hsmm.effects


def _n_axes(varying: Varying) -> int:
    """Count the axes of a parameter's spreads, which leave out its axes of length 1."""
    return 1 + sum(size > 1 for size in varying.shape[1:])


def _link(name: str, law: Law) -> tuple[str, float]:
    """Return the link on which entries with this prior vary, and the lower end of their range."""
    if law.link is None and not law._distinct.all():
        raise ValueError(f"random_effects cannot vary {name}, whose entries depend on each other.")
    if law.link == "log":
        return "log", float(law.floor)
    return {None: "identity", "softmax": "simplex"}.get(law.link, str(law.link)), 0.0


def _unit(law: Law) -> float:
    """Return a large difference between two subjects. For a mean, it is the column's sd."""
    return float(law.scale) / 2 if type(law) is Normal else 1.0


class Transport(NamedTuple):
    """A quadratic approximation to each subject's log-likelihood, as a function of its links.

    Given the population, the links are then about normal. Writing them as a standard normal
    vector under that law removes the funnel between spreads and links, whether the rows say much
    or little. With zeros, it is the usual non-centred form.
    """

    precision: Array  # (..., d, d)
    pull: Array  # (..., d) the gradient at links of 0

    @classmethod
    def none(cls, *shape: int) -> "Transport":
        """Make the approximation that says nothing, which gives the non-centred form."""
        return cls(np.zeros((*shape, shape[-1])), np.zeros(shape))

    @classmethod
    def measured(
        cls, links: Array, spreads: Array, slope: np.ndarray, curvature: np.ndarray
    ) -> "Transport":
        """Make it from the log-likelihood's slope and negative Hessian at some `links`.

        Both are derivatives by the links divided by their `spreads`.
        """
        values, vectors = np.linalg.eigh((curvature + np.swapaxes(curvature, -1, -2)) / 2)
        curvature = vectors * np.maximum(values, 0)[..., None, :] @ np.swapaxes(vectors, -1, -2)
        inverse = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        precision = curvature * inverse * inverse[:, None]
        return cls(precision, slope * inverse + _times(precision, links))

    def apply(self, expected: Array, spreads: Array, noise: Array) -> tuple[Array, Array]:
        """Turn standard normal `noise` into links, and return the log density of that noise."""
        xp, size = namespace(expected, spreads, noise), noise.shape[-1]
        precision = self.precision * spreads[..., :, None] * spreads[..., None, :] + np.eye(size)
        whitener = xp.linalg.inv(xp.linalg.cholesky(precision))
        pull = spreads * (self.pull - _times(self.precision, expected))
        scores = _times(xp.swapaxes(whitener, -1, -2), _times(whitener, pull) + noise)
        log_jacobian = xp.log(xp.diagonal(whitener, axis1=-2, axis2=-1)).sum(axis=-1)
        log_density = log_jacobian - ((scores**2).sum(axis=-1) + size * np.log(2 * np.pi)) / 2
        return expected + spreads * scores, log_density


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrices * vectors[..., None, :]).sum(axis=-1)
