"""What is believed before the data, in the user's own terms."""

from dataclasses import dataclass, fields
from typing import Any, Self

__all__ = ["Prior"]


@dataclass(kw_only=True, repr=False, eq=False)
class Prior:
    """The prior of a Bayesian HSMM, comparable across dwell families.

    Whatever is left as ``None``, be it a whole setting or one entry of it, gets a weak default on
    the data's scale. The fitted ``prior_`` shows the result. States whose emission priors differ
    keep their numbers; with one observed column, a list of K values is one per state.

    Parameters
    ----------
    dwell_mean, dwell_sd : steps or durations such as "7.5h"; one for all states, or one a state
        Prior mean and standard deviation of the *mean dwell*. The default mean is 1 plus 1.5 times
        the longest correlation time in the level or the spread of a column, and the default sd is
        1.5 times (mean - 1).
    transitions : float or array of shape (K, K)
        Dirichlet concentrations of each state's destinations; the diagonal is ignored. Default 1.
    mean_loc, mean_scale : float; one for all, one per column, or of shape (K, columns)
        Emission means are Normal with these. Under a log link they are lognormal,
        with median ``mean_loc`` and log-sd ``log(1 + mean_scale / mean_loc)``. The defaults are the
        column's mean, and 2 (log link: 4) of its standard deviations, both with outliers clipped.
    variance_shape, variance_scale : float; one for all, one per column, or of shape (K, columns)
        Emission variances are inverse gamma with these. The defaults are 1, and the square of a
        quarter of the column's step-to-step noise.
    dispersion_shape, dispersion_rate : float; one for all states, or one a state
        1 / dispersion of a negative binomial dwell is gamma with these. Both default to 2.
    coef_scale : float; one for all columns, or one a column
        Standard deviation of the effect on an emission mean, on the scale of its link, of a
        covariate moving by half its range. Default ``mean_scale``, or 1 under a log link.
    switching_scale : float
        The same for effects on the logits of hazards and destinations. Default 1.5.
    initial : float or array of shape (K,)
        Dirichlet concentrations of the start under ``initial="fitted"``. Default 1.
    ar_scale : float
        Standard deviation of each autoregressive coefficient. Default 1.
    subject_scale : float
        Scale of the half-normal prior of each spread of ``random_effects``, and of the normal prior
        of a subject covariate's effect over half its range. Its unit is 1 on a log or logit link,
        and otherwise half the parameter's own prior sd. Default 1.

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
    initial: Any = None
    ar_scale: Any = None
    subject_scale: Any = None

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
