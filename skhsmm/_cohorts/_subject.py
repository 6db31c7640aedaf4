"""One subject of a cohort: known from training, or learnt from its own rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from .._data._sequences import Frame
from .._fitting._posterior import Mode, Posterior, evenly, resampled
from .._fitting._target import log_likelihood
from .._hsmm._draws import Draws
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, Rows
from .._hsmm._specification import Specification
from .._prediction._model import PREDICTION_DRAWS, FittedModel
from .._prediction._widening import Widening
from .._runtime._arrays import Array
from .._runtime._compile import Shared
from ..inference._density import Density
from ..inference._optimiser import Curvature, hessian_times, maximise
from ._effects import RandomEffects, Transport, effects_of


def subject_draws(model: FittedModel, numbers: list[int] | slice = slice(None)) -> Params:
    """Return the (draw, subject, ...) values of the parameters that vary, for training subjects."""
    effects, links = effects_of(model.hsmm), _links(model)[:, numbers]
    draws = model.posterior.thinned(len(links))
    personal = effects.personal({name: values[:, None] for name, values in draws.items()}, links)
    return {name: personal[name] for name in effects.names}


def _links(model: FittedModel) -> np.ndarray:
    """Return the training subjects' own values on their link scales, as (draw, subject, link)."""
    links = model.posterior.modes[0].links
    assert links is not None
    return links.reshape(-1, *links.shape[2:])


def _log_density(
    hsmm: HSMM,
    effects: RandomEffects,
    scores: Array,
    params: Params,
    expected: Array,
    data: Padded,
) -> Array:
    """Return the log posterior of one subject's `scores`, for given population values.

    The scores are the offsets of the subject's links, each divided by its spread.
    """
    personal = effects.personal(params, expected + effects.spreads(params) * scores)
    return log_likelihood(hsmm, personal, data) - (scores**2).sum() / 2


@dataclass(frozen=True)
class Subject:
    """One subject's rows, with the cohort's model that is to be applied to them."""

    model: FittedModel
    frame: Frame

    @property
    def effects(self) -> RandomEffects:
        return effects_of(self.model.hsmm)

    @cached_property
    def number(self) -> int | None:
        """The subject's position among the training subjects, or None if it is a new one."""
        training, label = self.model.history("a subject"), self.frame.labels[0]
        if label not in training.labels:
            return None
        number = training.labels.index(label)
        if not (self.frame.anonymous or training.anonymous):
            return number
        training_values = training.values[training.subjects == number]
        is_the_same = np.array_equal(training_values, self.frame.values, equal_nan=True)
        return number if is_the_same else None

    def draws(self, rows: Rows | None) -> tuple[Draws, np.ndarray]:
        """Draw the subject's parameters, with log weights that lack the likelihood of `rows`.

        A subject from training has its posterior, and needs no weights. A new one's draws come
        from a normal approximation given `rows` or, without any, from the population.
        """
        population = self.model.posterior.thinned(PREDICTION_DRAWS)
        count, thresholds = len(self.model.draws), self.model.thresholds
        if self.number is not None:
            known = _links(self.model)[:, self.number]
            links: Array = known[evenly(len(known), count)]
            log_weights = np.zeros(count)
        else:
            transport = Transport.none(self.effects.size)
            if rows is not None:
                _, transport, thresholds = self._fitted(rows)
            shape = (count + 1) // 2, self.effects.size
            noise = np.random.default_rng([self.model.seed, 4]).normal(size=shape)
            noise = np.vstack([noise, -noise])[:count]
            spreads = self.effects.spreads(population)
            links, log_densities = transport.apply(self._expected(population), spreads, noise)
            log_weights = np.asarray(log_densities) + (noise**2).sum(axis=1) / 2
        draws = Draws(self._pooled.hsmm, self.effects.personal(population, links), thresholds)
        if self.number is None and not draws.hsmm.dwells.predictors:
            draws = draws.widened(self.widening(draws).without_terms())
        return draws, log_weights

    def widening(self, draws: Draws) -> Widening:
        """Return what the subject's draws need of the thresholds.

        A new subject's mean dwells can be far from certain, so the longest that were drawn count.
        """
        point = {name: values.mean(axis=0) for name, values in draws.params.items()}
        if self.number is None and "dwell_mean" in self.effects.names:
            point["dwell_mean"] = draws.params["dwell_mean"].max(axis=0)
        return self.model.widening_at(Draws.at(draws.hsmm, point, draws.thresholds))

    def alone(self, with_draws: bool) -> FittedModel:
        """Return a model without random effects that has this subject's own parameters."""
        model, rows = self.model, self.model.encode(self.frame)[0]
        point, chains = self.effects.population(model.posterior.point), None
        thresholds = model.thresholds
        if self.number is None:
            links, _, thresholds = self._fitted(rows)
            point = self.effects.personal(point, links)
        else:
            own = subject_draws(model, [self.number])
            point |= {name: draws[:, 0].mean(axis=0) for name, draws in own.items()}
        if with_draws:
            draws, log_weights = self.draws(rows)
            if self.number is None:
                log_weights += [one.value for one in draws.possible_passes(rows)]
            chosen, thresholds = resampled(softmax(log_weights), len(draws)), draws.thresholds
            chains = {name: values[None, chosen] for name, values in draws.params.items()}
        posterior = Posterior(model.posterior.method, (Mode(point, point, chains),))
        return replace(model, spec=self._pooled, posterior=posterior, thresholds=thresholds)

    @property
    def _pooled(self) -> Specification:
        """The specification of the model without its random effects."""
        return self.model.spec.pooled

    def _expected(self, params: Params) -> Array:
        """Return the links that the population expects of a subject with these covariates."""
        return self.effects.expected(params, self.model.design.subject_covariates(self.frame)[0])

    def _fitted(self, rows: Rows) -> tuple[Array, Transport, np.ndarray]:
        """Fit a new subject to its rows, raising any thresholds that its visits outgrow."""
        model, thresholds = self.model, self.model.thresholds
        while True:
            links, transport = self._fitted_under(thresholds, rows)
            if not model.thresholds_can_grow:
                return links, transport, thresholds
            own = self.effects.personal(model.posterior.point, links)
            widening = model.widening_at(Draws.at(self._pooled.hsmm, own, thresholds))
            needed = widening.needed(rows.regressors)[-1]
            if (needed == thresholds).all():
                return links, transport, thresholds
            thresholds = needed

    def _fitted_under(self, thresholds: np.ndarray, rows: Rows) -> tuple[Array, Transport]:
        """Find the subject's likeliest links given its rows, and the quadratic around them."""
        params, hsmm, size = self.model.posterior.point, self._pooled.hsmm, self.effects.size
        expected, spreads = self._expected(params), self.effects.spreads(params)
        arguments = Shared.of((params, expected, hsmm.pad(rows, thresholds)[0]))
        density = Density(_log_density, (hsmm, self.effects), arguments, size)
        diagonal = np.diag(hessian_times(density, np.zeros(size), np.eye(size)))
        start = Curvature.diagonal(1 / np.maximum(np.abs(diagonal), 1.0))
        scores = maximise(density, np.zeros(size), start, max_iter=100, tol=1e-3).theta
        curvature = hessian_times(density, scores, np.eye(size)) - np.eye(size)
        links = expected + spreads * scores
        return links, Transport.measured(links, spreads, density(scores)[1] + scores, curvature)
