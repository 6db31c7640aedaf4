"""A prior with nothing left out, and the scales of the data that its defaults come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..families import ColumnBelief, DwellBelief, Emission, GaussianEmission
from ..priors import Prior
from ._predictor import Predictor
from ._rows import Rows

ToSteps = Callable[[str, Any], float]
"""A function that takes an argument's name and a number or a duration, and returns steps."""

_NEXT_TO_NO_COUNT = 0.1  # A run of zero counts is taken to have this mean.
_QUIET_STRETCH = 10  # the number of steps over which the noise of a quiet state shows


@dataclass(frozen=True)
class Beliefs:
    """All the numbers that set the priors of a model's parameters.

    Maximum likelihood has no prior, but takes the scales of its coordinates from these.
    """

    prior: Prior
    sd_floors: np.ndarray  # (columns,) the least sd of a state, which is 0 under a prior
    units: dict[str, np.ndarray] = field(default_factory=dict)
    """For each predictor, the change in each regressor whose effect has the prior's scale."""
    subject_units: np.ndarray = field(default_factory=lambda: np.ones(0))
    information: dict[str, np.ndarray] = field(default_factory=dict)
    """For each predictor with smooths, roughly the precision that the data give each coefficient.

    It scales the coordinates so that a sampler moves well, and does not change the model.
    """
    without_zeros: bool = False
    """Whether the prior of a zero-inflated mean is for the other values, as the default is."""

    @classmethod
    def of_no_data(cls, n_states: int, n_columns: int, n_subject_terms: int = 0) -> "Beliefs":
        """Make beliefs whose priors have the right ranges, for use where there are no data."""
        rows = Rows.of(np.tile([[1.0], [3.0]], n_columns))
        prior = complete(Prior(), rows, n_states, [GaussianEmission()] * n_columns, as_number)
        return cls(prior, np.zeros(n_columns), {}, np.ones(n_subject_terms))

    def units_of(self, predictor: Predictor) -> np.ndarray:
        """Return the change in each of a predictor's regressors that counts as one unit."""
        return self.units.get(predictor.name, np.ones(predictor.width))

    def of_dwell(self, state: int) -> DwellBelief:
        """Return what the prior says of one state's dwell law."""
        prior = self.prior
        settings = prior.dwell_mean, prior.dwell_sd, prior.dispersion_shape, prior.dispersion_rate
        return DwellBelief(*(setting[state] for setting in settings))

    def of_columns(self, state: int) -> list[ColumnBelief]:
        """Return what the prior says of one state's emissions, for each observed column."""
        prior = self.prior
        settings = prior.mean_loc, prior.mean_scale, prior.variance_shape, prior.variance_scale
        of_state = (setting[state] if setting.ndim == 2 else setting for setting in settings)
        return [ColumnBelief(*column) for column in zip(*of_state, self.sd_floors, strict=True)]


def complete(
    prior: Prior,
    rows: Rows,
    n_states: int,
    families: Sequence[Emission],
    to_steps: ToSteps,
    reach: np.ndarray | float = 0.0,
    shortest: np.ndarray | int = 1,
    unexplained: np.ndarray | None = None,
) -> Prior:
    """Fill each blank of the prior from the data, and turn every setting into an array.

    With lags the mean is an intercept, which may lie as far from the level as they `reach`. If
    there are terms on the means, `unexplained` holds the values without their effect.
    """
    centres, spreads, noises = column_scales(rows.y, unexplained)
    logged = np.array([family.link == "log" for family in families])
    each_state, each_column = np.ones(n_states), np.ones(len(families))

    def setting(
        name: str, default: np.ndarray, above: float = 0.0, convert: ToSteps = as_number
    ) -> np.ndarray:
        given = as_objects(getattr(prior, name))
        if given.shape not in ((), (1,), default.shape):
            raise ValueError(
                f"Prior's {name} must be one value or have shape {default.shape}, to go with "
                f"{n_states} states and {len(families)} observed column(s); got shape "
                f"{given.shape}."
            )
        pairs = np.broadcast(given, default)
        values = [fill if one is None else convert(f"Prior's {name}", one) for one, fill in pairs]
        result = np.reshape(values, default.shape)
        if default is concentrations:
            np.fill_diagonal(result, 1.0)
        if not (np.isfinite(result) & (result > above)).all():
            raise ValueError(f"Prior's {name} must be finite and above {above:g}, got {values}.")
        return result

    def of_emissions(name: str, default: np.ndarray, above: float = 0.0) -> np.ndarray:
        """Read a setting with one value for each column, or for each state and column."""
        nonlocal prior
        given = as_objects(getattr(prior, name))
        if given.shape == (n_states,) and n_states not in (1, len(families)):
            given = given[:, None]
        if given.ndim == 2:
            default = np.tile(default, (n_states, 1))
            given = np.tile(given, len(families)) if given.shape[1] == 1 else given
            prior = Prior(**prior.get_params() | {name: given})
        return setting(name, default, above)

    concentrations = np.ones((n_states, n_states))
    memory = max(map(_memory, rows.y.T, families))
    dwell_mean = setting("dwell_mean", each_state * shortest + 1.5 * memory, 1.0, to_steps)
    if (dwell_mean <= shortest).any():
        raise ValueError(
            f"Prior's dwell_mean must be above min_dwell, {np.asarray(shortest).tolist()} steps; "
            f"got {dwell_mean.tolist()}."
        )
    widths = np.hypot(np.where(logged, 4, 2) * spreads, reach)
    # Clipping has hidden any rare state or rare effect, which must still lie within three sds.
    farthest = np.array(list(map(_farthest_level, rows.y.T, centres)))
    if unexplained is not None:
        effects = rows.y - unexplained
        farthest = np.maximum(farthest, np.nanmax(effects, axis=0) - np.nanmin(effects, axis=0))
    widths = np.where(logged, widths, np.maximum(widths, farthest / 3))
    if prior.mean_loc is None and prior.mean_scale is None:
        for c in np.flatnonzero(logged).tolist():
            scales = centres[c], widths[c], noises[c]
            centres[c], widths[c], noises[c] = _reaching_down(rows.y[:, c], families[c], *scales)
    mean_scale = of_emissions("mean_scale", widths)
    return Prior(
        dwell_mean=dwell_mean,
        dwell_sd=setting("dwell_sd", 1.5 * (dwell_mean - shortest), convert=to_steps),
        transitions=setting("transitions", concentrations),
        initial=setting("initial", each_state),
        mean_loc=of_emissions("mean_loc", centres, above=-np.inf),
        mean_scale=mean_scale,
        variance_shape=of_emissions("variance_shape", each_column),
        variance_scale=of_emissions("variance_scale", (noises / 4) ** 2),
        dispersion_shape=setting("dispersion_shape", 2 * each_state),
        dispersion_rate=setting("dispersion_rate", 2 * each_state),
        coef_scale=setting("coef_scale", np.where(logged, 1.0, np.atleast_2d(mean_scale).max(0))),
        switching_scale=float(setting("switching_scale", np.array(1.5))),
        ar_scale=float(setting("ar_scale", np.array(1.0))),
        subject_scale=float(setting("subject_scale", np.array(1.0))),
    )


def _farthest_level(column: np.ndarray, centre: float) -> float:
    """Measure how far from its centre a column stays for three rows in a row."""
    distances = np.abs(column[~np.isnan(column)] - centre)
    return np.minimum(np.minimum(distances[:-2], distances[1:-1]), distances[2:]).max(initial=0)


def _reaching_down(
    column: np.ndarray, family: Emission, centre: float, width: float, noise: float
) -> tuple[float, float, float]:
    """Stretch the default lognormal prior of a mean down to the lowest level that a column holds.

    On the log scale, a state near 0 may lie dozens of prior sds below the column's mean. Here the
    point two sds above the median stays, and the point two sds below it comes down to the lowest
    mean of three rows. The noise, which sets the prior of a state's sd, comes down in proportion.
    """
    values = column[column >= 0] + _NEXT_TO_NO_COUNT if family.discrete else column[column > 0]
    if len(values) < 3 or centre <= 0:
        return centre, width, noise
    factor = 1 + width / centre  # One prior sd multiplies the mean by this.
    lowest = np.convolve(values, np.ones(3) / 3, "valid").min()
    fall = min(lowest * factor**2 / centre, 1.0)
    if fall == 1:
        return centre, width, noise
    centre *= fall**0.5
    return centre, centre * (factor / fall**0.25 - 1), noise * fall


def as_objects(setting: Any) -> np.ndarray:
    """Make an array of a setting's entries, without turning durations into integers."""
    if getattr(getattr(setting, "dtype", None), "kind", "") == "m":
        setting = np.asarray(setting).astype("m8[us]")
    return np.array(setting, object)


def as_number(name: str, value: Any) -> float:
    """Convert a setting to a float, or raise an error that names it."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, got {value!r}.") from None


def clip_outliers(values: np.ndarray) -> np.ndarray:
    """Pull in the few values that lie far beyond the rest, so that they do not set the scale."""
    seen = values[~np.isnan(values)]
    low = np.quantile(seen, 0.02, method="higher")
    high = np.quantile(seen, 0.98, method="lower")
    return np.clip(values, 2 * low - high, 2 * high - low) if high > low else values


def column_scales(y: np.ndarray, unexplained: np.ndarray | None = None) -> np.ndarray:
    """Return three rows: each column's centre, its spread, and its noise from step to step.

    The noise sets how small a state's sd can be. So it comes down if some stretch is far quieter
    than the rest, or if far less noise is left in the values that terms leave `unexplained`.
    """
    scales = []
    for column in y.T:
        clipped = clip_outliers(column[~np.isnan(column)])
        changes = np.abs(np.diff(clipped))
        if not changes.any():  # The column is constant, so any scale will do.
            size = abs(clipped[0]) or 1.0
            scales.append((clipped[0] or size / len(clipped), size, size))
            continue
        # The median change between two Normal values is 0.954 standard deviations.
        changes = changes[changes > 0]
        noise = min(np.median(changes) / 0.954, clipped.std())
        quietest = uniform_filter1d(changes, _QUIET_STRETCH).min()
        scales.append((clipped.mean(), clipped.std(), np.clip(16 * quietest, noise / 1000, noise)))
    centres, spreads, noises = np.transpose(scales)
    if unexplained is not None:
        noises = np.clip(4 * column_scales(unexplained)[2], noises / 1e6, noises)
    return np.array([centres, spreads, noises])


def _memory(column: np.ndarray, family: Emission) -> float:
    """Estimate for how many steps a column keeps its level or its spread, whichever is longer."""
    if family.support == "circle":  # Centre the angles, so that the cut of the circle is opposite.
        column = np.angle(np.exp(1j * column) * np.nansum(np.exp(-1j * column)))
    clipped = clip_outliers(column)
    return max(_correlation_time(clipped), _correlation_time(np.abs(clipped - np.nanmean(clipped))))


def _correlation_time(series: np.ndarray) -> float:
    """Find the lag at which the autocorrelation has fallen to 1/e of its value at lag 1."""
    centred = np.nan_to_num(series - np.nanmean(series))
    products = centred[1:] * centred[:-1]
    first = products.sum()
    clear = first > 2 * np.linalg.norm(products)  # White noise would stay below this.
    lag = 2
    while clear and lag < len(series) / 4 and centred[lag:] @ centred[:-lag] > first / np.e:
        lag += 1 + lag // 8
    return float(lag)
