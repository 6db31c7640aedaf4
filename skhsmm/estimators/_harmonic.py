"""The Bayesian estimator with an oscillating emission mean."""

from inspect import signature
from typing import Any

import numpy as np

from .._clock import harmonic_names, harmonics
from .._limits import MAX_HARMONICS, check_count
from .._model import Params
from .._periodicity import check_phase, openings_of, resolve_frequency
from .._sequences import Frame
from ..priors import Prior
from ._bayes import ApproxHSMM
from ._core import Roles
from ._parameters import labelled_entries


class HarmonicApproxHSMM(ApproxHSMM):
    """`ApproxHSMM` in which each state's emission mean follows its own sum of sinusoids.

    It is the same model as `CircadianFeatures` followed by ``ApproxHSMM(covariates=...)``. The
    phase of new rows comes from their time index. `summary` adds each wave's ``amplitude``, its
    ``peak_time`` in steps after the first training row and, for dated rows, the ``peak_hour`` on
    the clock of that first peak.

    Parameters
    ----------
    period : "auto", float or duration, default="auto"
        In steps, or a duration such as ``"24h"``. ``"auto"`` is the posterior mean from
        `estimate_frequency` on the first observed column, as in `CircadianFeatures`.
    n_harmonics : int, default=1
        How many multiples of the frequency to use.
    **others
        As in `ApproxHSMM`.

    Attributes
    ----------
    frequency_ : float
        Cycles a step.
    period_ : float
        Steps a cycle.
    frequency_draws_ : ndarray or None
        The sampler's draws, when the period was estimated.
    """

    def __init__(
        self,
        n_states: int = 3,
        *,
        period: Any = "auto",
        n_harmonics: int = 1,
        dwell: Any = "negative_binomial",
        emission: Any = "gaussian",
        thresholds: Any = "auto",
        prior: Prior | None = None,
        initial: str = "stationary",
        covariates: Any = None,
        hazard_covariates: Any = None,
        transition_covariates: Any = None,
        inference: str = "nuts",
        n_chains: int = 4,
        n_warmup: int = 150,
        n_draws: int = 500,
        target_accept: float = 0.8,
        n_init: int = 10,
        backend: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: Any = "auto",
    ) -> None:
        # scikit-learn reads the arguments from this signature, so they must be spelt out again.
        self.period = period
        self.n_harmonics = n_harmonics
        given = locals()
        super().__init__(**{name: given[name] for name in signature(ApproxHSMM).parameters})

    def _fit_waves(self, frame: Frame, roles: Roles, seed: int) -> None:
        self._n_waves = check_count("n_harmonics", self.n_harmonics, high=MAX_HARMONICS)
        rng, column = np.random.default_rng(seed), roles.observed[0]
        self.frequency_, self.frequency_draws_ = resolve_frequency(self.period, frame, column, rng)
        self.period_ = 1 / self.frequency_

    def _waves(self, steps: np.ndarray) -> np.ndarray:
        return harmonics(steps, self.frequency_, self._n_waves)

    def _wave_names(self) -> list[str]:
        return harmonic_names(self._n_waves)

    def _check_phase(self, frame: Frame) -> None:
        training = self._training("the phase")
        check_phase(frame, training.clock, openings_of(training))

    def _entries(self, parameters: Params) -> dict[str, np.ndarray]:
        coefficients = parameters["emission_coef"][..., -2 * self._n_waves :]
        waves = coefficients[..., ::2] + 1j * coefficients[..., 1::2]
        cycles = self.period_ / np.arange(1, self._n_waves + 1)
        # Angles are unwrapped around their circular mean, so that an interval can straddle 0.
        usual = np.angle((waves / np.abs(waves)).mean(axis=0))
        first = (usual / (2 * np.pi) * cycles - 1) % cycles
        peaks = first + np.angle(waves * np.exp(-1j * usual)) / (2 * np.pi) * cycles
        derived = {"emission_amplitude": np.abs(waves), "emission_peak_time": peaks}
        clock, roles = self._training("the phase").clock, self._fit.roles
        if clock.kind in ("naive", "zoned"):
            start, hours = clock.index(np.array([clock.origin]))[0], clock.step / 3.6e9
            at_first = (start.hour + start.minute / 60 + start.second / 3600 + first * hours) % 24
            derived["emission_peak_hour"] = at_first + (peaks - first) * hours
        numbers = [str(n + 1) for n in range(self._n_waves)]
        extra = labelled_entries(
            derived, roles.named(roles.observed), dict.fromkeys(derived, numbers)
        )
        return super()._entries(parameters) | {
            k.removeprefix("emission_"): v for k, v in extra.items()
        }
