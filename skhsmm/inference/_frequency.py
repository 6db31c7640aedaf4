"""The paper's Metropolis-within-Gibbs sampler for the frequency of a single sinusoid."""

from dataclasses import dataclass

import numpy as np

from .._former_paths import PicklesByPublicName

_COEF_VARIANCE = 5.0  # of the normal prior of the cosine's and the sine's coefficient
_NOISE_SHAPE, _NOISE_SCALE = 2.0, 0.5  # of the inverse gamma prior of the noise variance
_JUMP_SHARE = 0.1  # of the proposals, which come from the periodogram and not the random walk


@dataclass(frozen=True)
class FrequencyPosterior(PicklesByPublicName):
    """What `estimate_frequency` learnt about the rhythm of a series.

    The draws are those after warm-up, from a model of the standardised series as one sinusoid
    plus noise.

    Attributes
    ----------
    draws : ndarray of shape (n_draws,)
        Frequencies in cycles per step.
    coefficients : ndarray of shape (n_draws, 2)
        The coefficients of the cosine and the sine.
    variances : ndarray of shape (n_draws,)
        The variance of the noise.
    acceptance_rate : float
        The share of proposed frequencies that were accepted, warm-up included.
    clear : bool
        Whether one period stands out from the rest of the spectrum.

    Examples
    --------
    >>> from skhsmm import estimate_frequency
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> posterior = estimate_frequency(X, n_draws=500, random_state=0)
    >>> posterior.draws.shape, round(posterior.frequency, 2), posterior.clear
    ((500,), 0.02, True)
    """

    draws: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    acceptance_rate: float
    clear: bool

    @property
    def frequency(self) -> float:
        """The posterior mean, in cycles per step."""
        return float(self.draws.mean())

    @property
    def period(self) -> float:
        """1 / `frequency`, in steps."""
        return 1 / self.frequency


def sample_frequency(
    times: np.ndarray,
    values: np.ndarray,
    stretch: np.ndarray,
    rng: np.random.Generator,
    *,
    n_draws: int,
    n_warmup: int,
    max_frequency: float,
) -> FrequencyPosterior:
    """Draw from the posterior of a sinusoid's frequency, given the observed values at their times.

    `stretch` is the longest sequence, one value per step with NaN in its gaps. Its periodogram
    guides the jumps, so a long gap between sequences costs no memory.
    """
    y = (values - values.mean()) / values.std(ddof=1)
    centred, length = np.nan_to_num(stretch - np.nanmean(stretch)), len(stretch)
    power = np.abs(np.fft.rfft(centred))[: int(max_frequency * length) + 1] ** 2 + 1e-300
    power += 1e-6 * power.mean()  # so that every frequency can be left again
    fine = np.abs(np.fft.rfft(centred, 8 * length))[1 : max(2, int(8 * length * max_frequency))]
    frequency = min((1 + fine.argmax()) / (8 * length), 0.999 * max_frequency)

    def regression(frequency: float) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * frequency * times
        basis = np.array([np.cos(angles), np.sin(angles)])
        return basis @ basis.T, basis @ y

    def squares(fit: tuple[np.ndarray, np.ndarray], beta: np.ndarray) -> float:
        return len(y) - 1 - 2 * beta @ fit[1] + beta @ fit[0] @ beta

    total = n_warmup + n_draws
    jumps = (rng.choice(len(power), total, p=power / power.sum()) + rng.random(total)) / length
    walks = rng.normal(0, 1 / (25 * (np.ptp(times) + 1)), total)
    fit, variance = regression(frequency), 1.0
    accepted = 0
    trace = np.empty((total, 4))
    for i in range(total):
        covariance = np.linalg.inv(np.eye(2) / _COEF_VARIANCE + fit[0] / variance)
        beta = covariance @ fit[1] / variance + np.linalg.cholesky(covariance) @ rng.normal(size=2)
        variance = (_NOISE_SCALE + squares(fit, beta) / 2) / rng.gamma(_NOISE_SHAPE + len(y) / 2)
        jump = rng.random() < _JUMP_SHARE
        proposed = jumps[i] if jump else frequency + walks[i]
        if 0 < proposed < max_frequency:
            other = regression(proposed)
            log_ratio = (squares(fit, beta) - squares(other, beta)) / (2 * variance)
            if jump:
                log_ratio += np.log(power[int(frequency * length)] / power[int(proposed * length)])
            if -rng.exponential() < log_ratio:
                frequency, fit, accepted = proposed, other, accepted + 1
        trace[i] = frequency, *beta, variance
    kept = trace[n_warmup:]
    clear = _stands_out(power, kept[:, 0] * length)
    return FrequencyPosterior(kept[:, 0], kept[:, 1:3], kept[:, 3], accepted / total, clear)


def _stands_out(power: np.ndarray, cycles: np.ndarray) -> bool:
    """Tell whether the draws agree, span two cycles, and lie on a peak too high for chance.

    `cycles` holds each draw's number of cycles in the series. The peak of the periodogram is
    compared with its neighbours, because regimes alone put much power at low frequencies.
    """
    peak = min(round(cycles.mean()), len(power) - 1)
    if cycles.mean() < 1.9 or cycles.std() > 0.5 or len(power) < 5:
        return False
    reach = min(peak + 3, 20)
    level = np.median(power[max(1, peak - reach) : peak + reach + 1]) / np.log(2)
    return bool(power[max(1, peak - 1) : peak + 2].max() > level * np.log(len(power) / 0.01))
