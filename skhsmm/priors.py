"""What is believed before the data, in the user's own terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ._rows import Rows
from .families import Emission

__all__ = ["Prior"]


@dataclass(kw_only=True, repr=False, eq=False)
class Prior:
    """The prior of a Bayesian HSMM, comparable across dwell families.

    Whatever is left as ``None``, be it a whole setting or one entry of it, gets a weak default on
    the data's scale. The fitted ``prior_`` shows the result.

    Parameters
    ----------
    dwell_mean, dwell_sd : steps or durations such as "7.5h"; one for all states, or one a state
        Prior mean and standard deviation of the *mean dwell*. The default mean is 1 plus 1.5 times
        the longest correlation time in the level or the spread of a column, and the default sd is
        1.5 times (mean - 1).
    transitions : float or array of shape (K, K)
        Dirichlet concentrations of each state's destinations; the diagonal is ignored. Default 1.
    mean_loc, mean_scale : float; one for all columns, or one a column
        Emission means are Normal with these, and ordered. Under a log link they are lognormal,
        with median ``mean_loc`` and log-sd ``log(1 + mean_scale / mean_loc)``. The defaults are the
        column's mean, and 2 (log link: 4) of its standard deviations, both with outliers clipped.
    variance_shape, variance_scale : float; one for all columns, or one a column
        Emission variances are inverse gamma with these. The defaults are 1, and the square of a
        quarter of the column's step-to-step noise.
    dispersion_shape, dispersion_rate : float; one for all states, or one a state
        1 / dispersion of a negative binomial dwell is gamma with these. Both default to 2.
    coef_scale : float; one for all columns, or one a column
        Standard deviation of the effect on an emission mean, on the scale of its link, of a
        covariate moving by half its range. Default ``mean_scale``, or 1 under a log link.
    switching_scale : float
        The same for effects on the logits of hazards and destinations. Default 1.5.

    Examples
    --------
    >>> Prior(dwell_mean=["7.5h", "2h", "2h"], dwell_sd=["30min", None, None])
    Prior(dwell_mean=['7.5h', '2h', '2h'], dwell_sd=['30min', None, None])
    """

    dwell_mean: Any = None
    dwell_sd: Any = None
    transitions: Any = None
    mean_loc: Any = None
    mean_scale: Any = None
    variance_shape: Any = None
    variance_scale: Any = None
    dispersion_shape: Any = None
    dispersion_rate: Any = None
    coef_scale: Any = None
    switching_scale: Any = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name, as scikit-learn's ``clone`` and searches need them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change settings by name."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(f"Prior has no setting {unknown[0]!r}: see {list(self.get_params())}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        given = (item for item in self.get_params().items() if item[1] is not None)
        return f"Prior({', '.join(f'{name}={value!r}' for name, value in given)})"


def complete(
    prior: Prior,
    rows: Rows,
    n_states: int,
    emissions: Sequence[Emission],
    to_steps: Callable[[str, Any], float],
) -> Prior:
    """The prior with every blank filled and every setting as an array."""
    columns = [column[~np.isnan(column)] for column in rows.y.T]
    centres, spreads, noises = np.transpose([column_scales(column) for column in columns])
    logged = np.array([family.link == "log" for family in emissions])
    each_state = np.ones(n_states)

    def setting(name: str, default: np.ndarray, above: float = 0.0) -> np.ndarray:
        given = as_objects(getattr(prior, name))
        if given.shape not in ((), (1,), default.shape):
            raise ValueError(
                f"Prior's {name} must be one value or have shape {default.shape}, to go with "
                f"{n_states} states and {len(columns)} observed column(s); got shape {given.shape}."
            )
        convert = to_steps if name.startswith("dwell") else _number
        pairs = np.broadcast(given, default)
        values = [fill if value is None else convert(name, value) for value, fill in pairs]
        result = np.reshape(values, default.shape)
        if name == "transitions":
            np.fill_diagonal(result, 1.0)
        if not (np.isfinite(result) & (result > above)).all():
            raise ValueError(f"Prior's {name} must be finite and above {above:g}, got {values}.")
        return result

    dwell_mean = setting("dwell_mean", each_state + 1.5 * max(map(_memory, rows.y.T)), above=1)
    mean_scale = setting("mean_scale", np.where(logged, 4, 2) * spreads)
    return Prior(
        dwell_mean=dwell_mean,
        dwell_sd=setting("dwell_sd", 1.5 * (dwell_mean - 1)),
        transitions=setting("transitions", np.ones((n_states, n_states))),
        mean_loc=setting("mean_loc", centres, above=-np.inf),
        mean_scale=mean_scale,
        variance_shape=setting("variance_shape", np.ones(len(columns))),
        variance_scale=setting("variance_scale", (noises / 4) ** 2),
        dispersion_shape=setting("dispersion_shape", 2 * each_state),
        dispersion_rate=setting("dispersion_rate", 2 * each_state),
        coef_scale=setting("coef_scale", np.where(logged, 1.0, mean_scale)),
        switching_scale=float(setting("switching_scale", np.array(1.5))),
    )


def as_objects(setting: Any) -> np.ndarray:
    """An array of a setting's entries. NumPy alone would turn nanosecond durations into ints."""
    if getattr(getattr(setting, "dtype", None), "kind", "") == "m":
        setting = np.asarray(setting).astype("m8[us]")
    return np.array(setting, object)


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"Prior's {name} must hold numbers, got {value!r}.") from None


def clip_outliers(values: np.ndarray) -> np.ndarray:
    """Pull in the few values that lie far beyond the rest, so that they do not set the scale."""
    low = np.nanquantile(values, 0.02, method="higher")
    high = np.nanquantile(values, 0.98, method="lower")
    return np.clip(values, 2 * low - high, 2 * high - low) if high > low else values


def column_scales(values: np.ndarray) -> tuple[float, float, float]:
    """The centre, the spread, and the noise from one step to the next of a column without NaN."""
    clipped = clip_outliers(values)
    changes = np.abs(np.diff(clipped))
    spread = clipped.std()
    # The median change between two Normal values is 0.954 standard deviations.
    return clipped.mean(), spread, min(np.median(changes[changes > 0]) / 0.954, spread)


def _memory(column: np.ndarray) -> float:
    """How long a column keeps its level or, since states may differ in that alone, its spread."""
    clipped = clip_outliers(column)
    return max(_correlation_time(clipped), _correlation_time(np.abs(clipped - np.nanmean(clipped))))


def _correlation_time(series: np.ndarray) -> float:
    """The lag at which the autocorrelation has fallen to 1/e of its value at lag 1."""
    centred = np.nan_to_num(series - np.nanmean(series))
    products, lag = centred[1:] * centred[:-1], 2
    first = products.sum()
    clear = first > 2 * np.linalg.norm(products)  # twice its standard error in white noise
    while clear and lag < len(series) / 4 and centred[lag:] @ centred[:-lag] > first / np.e:
        lag += 1 + lag // 8
    return float(lag)
