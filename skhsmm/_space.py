"""All parameters of a model as one vector of free real numbers."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ._model import Model, Params, blocks, without_diagonal
from ._rows import Rows
from .families import ColumnBelief, DwellBelief
from .families._structured_laws import Ordered
from .families.laws import Dirichlet, Law, Normal
from .likelihood._chain import Array
from .priors import Prior


class Space(NamedTuple):
    """The law of every parameter. Leading axes of `theta` and of parameters are draws."""

    laws: dict[str, Law]
    constant: Array  # of the joint prior

    @property
    def size(self) -> int:
        return sum(law.centre.size for law in self.laws.values())

    def split(self, theta: Array) -> Params:
        parts, start = {}, 0
        for name in sorted(self.laws):
            shape, stop = self.laws[name].centre.shape, start + self.laws[name].centre.size
            parts[name], start = theta[..., start:stop].reshape(theta.shape[:-1] + shape), stop
        return parts

    def join(self, parts: Params) -> np.ndarray:
        flat = []
        for name in sorted(self.laws):
            centre = self.laws[name].centre
            draws = parts[name].shape[: parts[name].ndim - centre.ndim]
            flat.append(parts[name].reshape(*draws, centre.size))
        return np.concatenate(flat, axis=-1)

    def constrain(self, theta: Array) -> Params:
        return {name: self.laws[name].constrain(u) for name, u in self.split(theta).items()}

    def unconstrain(self, params: Params) -> np.ndarray:
        return self.join({name: law.unconstrain(params[name]) for name, law in self.laws.items()})

    def log_prior(self, theta: Array) -> Array:
        parts = self.split(theta).items()
        return self.constant + sum(self.laws[name].log_kernel(u).sum() for name, u in parts)

    def centre(self) -> np.ndarray:
        return self.join({name: law.centre for name, law in self.laws.items()})

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.join({name: law.sample(rng) for name, law in self.laws.items()})


def build_space(model: Model, prior: Prior, rows: Rows, sd_floors: Array = 0.0) -> Space:
    """The laws that a prior with no blanks gives to each parameter of the model."""
    n_states, laws = model.n_states, dict[str, Law]()
    settings = (prior.dwell_mean, prior.dwell_sd, prior.dispersion_shape, prior.dispersion_rate)
    dwell_beliefs = [DwellBelief(*state) for state in zip(*settings, strict=True)]
    for prefix, dwell, states in blocks(model.dwells, "dwell"):
        each = [dwell.priors(dwell_beliefs[j]) for j in states]
        laws |= {prefix + name: Law.stack([own[name] for own in each]) for name in each[0]}

    settings = (prior.mean_loc, prior.mean_scale, prior.variance_shape, prior.variance_scale)
    beliefs = [ColumnBelief(*column) for column in np.broadcast(*settings, sd_floors)]
    for prefix, emission, columns in blocks(model.emissions, "emission"):
        shared = emission.joint_priors([beliefs[c] for c in columns])
        laws |= {prefix + name: Law.stack([law] * n_states) for name, law in shared.items()}

    laws["destinations"] = Dirichlet(without_diagonal(prior.transitions))
    for name, shape, scale, covariates in (
        ("emission_coef", (n_states, len(beliefs)), prior.coef_scale[:, None], rows.emission_x),
        ("hazard_coef", (n_states * (n_states > 1),), prior.switching_scale, rows.hazard_x),
        ("transition_coef", (n_states, n_states - 2), prior.switching_scale, rows.transition_x),
    ):
        if covariates.size and min(shape) > 0:
            half_range = np.ptp(covariates, axis=0) / 2
            scales = scale / np.where(half_range > 0, half_range, 1.0)
            laws[name] = Normal(np.zeros((*shape, len(half_range))), scales)

    constant = sum(law.constant.sum() for law in laws.values()) + gammaln(n_states + 1)
    if "emission/0/mean" in laws:
        laws["emission/0/mean"] = Ordered(laws["emission/0/mean"])
    return Space(laws, np.float64(constant))
