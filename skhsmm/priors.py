"""What is believed before the data, in the user's own terms."""

from dataclasses import dataclass, fields
from typing import Any, Self

__all__ = ["Prior"]


@dataclass(kw_only=True, repr=False, eq=False)
class Prior:
    """What you believe about a Bayesian HSMM before seeing the data.

    Beliefs about visits are stated through the *mean* dwell, so one prior serves every dwell
    family, and their evidence can be compared.

    Whatever is left as ``None``, be it a whole setting or one entry of it, gets a weak default on
    the data's scale. The fitted ``prior_`` shows the result. States whose emission priors differ
    keep their numbers; with one observed column, a list of n_states values is one per state.

    Parameters
    ----------
    dwell_mean, dwell_sd : float or duration, or one per state, optional
        Prior mean and standard deviation of the mean dwell, in steps or as in ``"7.5h"``. The
        default mean is 1 plus 1.5 times the longest correlation time in the level or the spread of
        a column, and the default sd is 1.5 times (mean - 1).
    transitions : float or array of shape (n_states, n_states), optional
        Dirichlet concentrations of each state's destinations; the diagonal is ignored. Default 1.
    mean_loc, mean_scale : float, one per column, or array of shape (n_states, columns), optional
        Location and scale of the normal prior of the emission means. Under a log link it is
        lognormal, with median ``mean_loc`` and log-sd ``log(1 + mean_scale / mean_loc)``. The
        defaults are the column's mean, and 2 (log link: 4) of its standard deviations, both with
        outliers clipped. The default scale is wider under lags, and wherever a rare level or an
        effect of the terms would lie more than three scales out. Under a log link, the defaults
        reach down to the column's lowest level, and a zero-inflated family's are for its values
        without the extra zeros.
    variance_shape, variance_scale : of the same forms as mean_loc, optional
        Shape and scale of the inverse gamma prior of the emission variances. The defaults are 1,
        and the square of a quarter of the column's step-to-step noise. That noise is taken to be
        lower if some stretch of rows is far quieter, or if terms explain most of it.
    dispersion_shape, dispersion_rate : float, or one per state, optional
        Shape and rate of the gamma prior of 1 / dispersion in a negative binomial dwell. Both
        default to 2.
    coef_scale : float, or one per column, optional
        Standard deviation of the effect on an emission mean, on the scale of its link, of a
        covariate moving by half its range. Default ``mean_scale``, or 1 under a log link.
    switching_scale : float, optional
        The same for effects on log mean dwells and the logits of hazards and moves. Default 1.5.
    initial : float or array of shape (n_states,), optional
        Dirichlet concentrations of the start under ``initial="fitted"``. Default 1.
    ar_scale : float, optional
        Standard deviation of each autoregressive coefficient. Default 1.
    subject_scale : float, optional
        Scale of the half-normal prior of each spread of ``random_effects``, and of the normal prior
        of a subject covariate's effect over half its range. Its unit is 1 on a log or logit link,
        and otherwise half the parameter's own prior sd. Default 1.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022), arXiv:2006.09061.

    Examples
    --------
    Nights last about 7.5 hours and days 16.5. The fit turns those into steps of 30 minutes, and
    fills in what was left out:

    >>> from skhsmm import ApproxHSMM, Prior
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> prior = Prior(dwell_mean=["7.5h", "16.5h"], dwell_sd=["1h", None])
    >>> model = ApproxHSMM(2, dwell="geometric", prior=prior, inference="importance")
    >>> filled = model.set_params(random_state=0).fit(X).prior_
    >>> filled.dwell_mean.tolist(), filled.dwell_sd.tolist()
    ([15.0, 33.0], [2.0, 48.0])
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
        """A dict of the settings, for scikit-learn's ``clone`` and searches. `deep` is ignored."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change the settings that are named in `params`, in place, and return the prior."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(f"Prior has no setting {unknown[0]!r}: see {list(self.get_params())}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        given = (item for item in self.get_params().items() if item[1] is not None)
        return f"Prior({', '.join(f'{name}={value!r}' for name, value in given)})"
