"""The second half of the report, which says what the model learnt and how far to trust it."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from .._decoding import Decoded
from .._hsmm import NAP, NIGHT, OFF, WAKING
from .._model import RestActivityModel
from .._periods import complete_nights
from .._steps import HOUR
from . import _charts
from ._findings import STATE_NAMES, format_hours
from ._html import element, figure, group, legend, section, table

_FAMILIES = {
    "negative_binomial": ("Negative binomial", "Nights have a usual length, and their own spread"),
    "poisson": ("Poisson", "Nights have a usual length, which also fixes their spread"),
    "geometric": ("Geometric (plain HMM)", "A night is as likely to end at any moment"),
}
_FEWEST_NIGHTS = 3  # Fewer nights say nothing about the spread of their lengths.
_HORIZON = 12 * HOUR
# In the comparison of dwell laws, each prior is a grid of equally likely values.
_MEAN_HOURS = stats.lognorm(s=0.25, scale=8).ppf((np.arange(400) + 0.5) / 400)
_DISPERSIONS = np.geomspace(1, 1000, 40)  # from the geometric law to nearly the Poisson


def dwell_laws(model: RestActivityModel, periods: pd.DataFrame) -> str:
    pmf, step = model.hsmm_.dwell_pmf(20 * HOUR // model.step_), model.step_
    means = np.array([format_hours(mean * step / HOUR) for mean in model.hsmm_.dwell_means_])
    charts = [
        figure(
            _charts.rest_dwells(pmf.iloc[:, NIGHT], step, complete_nights(periods)["duration"]),
            f"The model expects nights of {means[NIGHT]} and naps of {means[NAP]}. Ticks mark the "
            "complete nights that were found.",
        ),
        figure(
            _charts.waking_dwells(pmf.iloc[:, WAKING], step),
            "Quiet, moderate and active bouts last {}, {} and {} on average.".format(
                *means[WAKING]
            ),
        ),
    ]
    return section(
        "How long each state lasts",
        "These are the fitted dwell laws. That of the night starts from a belief in 7 to 8 hours, "
        "and is wide so as to admit short and long nights. The person's own clock then makes "
        "waking likelier in their morning.",
        legend(STATE_NAMES),
        group("pair", charts),
    )


def dwell_comparison(periods: pd.DataFrame, step: pd.Timedelta) -> str:
    lengths = complete_nights(periods)["duration"]
    if len(lengths) < _FEWEST_NIGHTS:
        return section("Dwell comparison", "There are too few complete nights to compare laws.")
    (law_in_use, _), *others = compare_night_laws(lengths, step).items()
    rows = [[*_FAMILIES[law_in_use], "0", "used in this report"]]
    rows += [[*_FAMILIES[name], f"{factor:+z.1f}", _verdict(factor)] for name, factor in others]
    return section(
        "Dwell comparison",
        f"How well three laws explain the lengths of the {len(lengths)} complete nights. A log "
        "Bayes factor above 3 favours the other law, and one below -3 counts against it. The "
        "nights were found with the first law, which gives it an edge where they are unclear.",
        table(["Law", "What it says", "Log Bayes factor", "Verdict"], rows),
    )


def _verdict(log_factor: float) -> str:
    if abs(log_factor) < 3:
        return "no clear difference"
    return "fits better" if log_factor > 0 else "fits worse"


def forecast(model: RestActivityModel, decoded: Decoded, profile: pd.DataFrame) -> str:
    step, signals = model.step_, model._signals
    last_worn = decoded.levels.last_valid_index()
    history = _worn(model, decoded).loc[: last_worn - decoded.levels.index[0]]
    times = pd.date_range(last_worn + step, periods=_HORIZON // step + 1, freq=step)
    clock = signals.clock(times + step / 2).to_numpy()
    ahead = model.hsmm_.forecast(len(times), history, covariates=clock).set_axis(times)
    ahead.columns = ahead.columns.str.removesuffix(
        "_root_activity"
    )  # This matters with temperature.
    resting = ahead[f"state_{NIGHT}"] + ahead[f"state_{NAP}"]
    ahead["state_0"] = resting / (1 - ahead[f"state_{OFF}"])
    rest, level = _charts.forecast(ahead, profile, model.floor_, model.scale_)
    charts = [
        figure(rest, "Solid: the forecast. Dashed: this person's average day."),
        figure(level, "A typical level, and the range that holds 90% of outcomes."),
    ]
    return section(
        "Forecast",
        f"The 12 hours after the last usable data, on {ahead.index[0]:%d %b at %H:%M}. The model "
        "knows the current state, how long it has lasted, and the time of day on this person's own "
        f"clock, whose night is centred on {_charts.clock(model.night_hour_)}.",
        group("pair", charts),
    )


def _worn(model: RestActivityModel, decoded: Decoded) -> pd.DataFrame:
    """Make the table that the HSMM observes, with the steps of non-wear missing."""
    steps = decoded.stepped.steps.where(decoded.levels.notna(), axis=0)
    return model._signals.observations(steps, model.step_)


def diagnostics(model: RestActivityModel, decoded: Decoded) -> str:
    hsmm, found = model.hsmm_, model.hsmm_.diagnostics_
    residuals = pd.Series(hsmm.pseudo_residuals(_worn(model, decoded))[:, 0])
    residuals = residuals.replace([-np.inf, np.inf], np.nan)
    checks = [
        ["Tail of the importance weights (Pareto k)", f"{found.pareto_k:.2f}", "at most 0.7"],
        ["Effective draws", f"{found.min_ess:.0f}", "at least 100"],
        [
            "Error of the dwell approximation",
            f"{hsmm.approximation_error_.max():.3f}",
            "at most 0.05",
        ],
    ]
    charts = [
        figure(
            _charts.residual_histogram(residuals),
            "A residual says how surprising a step's activity was. If the model is right, "
            "residuals follow the dashed bell curve.",
        ),
        figure(
            _charts.residual_autocorrelation(residuals, model.step_),
            "Bars beyond the band are patterns that the states leave unexplained. Large ones make "
            "the intervals above too narrow.",
        ),
    ]
    method = (
        "The model is a Bayesian hidden semi-Markov model of nights, naps, three levels of waking "
        "and a device off the wrist. It was fitted to the square root of mean activity"
        f"{'' if np.isnan(model.cold_below_) else ', and to temperature,'} in steps of "
        f"{format_hours(model.step_ / HOUR)}."
    )
    return section(
        "Fit diagnostics",
        _convergence(model),
        table(["Check", "Found", "Wanted"], checks),
        group("pair", charts),
        element("p", method),
    )


def _convergence(model: RestActivityModel) -> str:
    if not model.hsmm_.converged_:
        return (
            "The sampler has enough effective draws, but missed a check below. "
            "Read the split between quiet, moderate and active with care."
        )
    return "The sampler settled on every parameter."


def compare_night_laws(lengths: pd.Series, step: pd.Timedelta) -> dict[str, float]:
    """Compute each dwell law's log Bayes factor against the negative binomial, on these nights.

    All laws are judged on the same lengths. If each were fitted to the recording afresh, one could
    win by calling something else rest.
    """
    counts = np.round(lengths.to_numpy() / step)[:, None, None] - 1
    means = _MEAN_HOURS[:, None] * (HOUR / step) - 1
    laws = {
        "negative_binomial": stats.nbinom(_DISPERSIONS, _DISPERSIONS / (_DISPERSIONS + means)),
        "poisson": stats.poisson(means),
        "geometric": stats.nbinom(1, 1 / (1 + means)),
    }
    grids = {name: law.logpmf(counts).sum(axis=0) for name, law in laws.items()}
    evidence = {name: logsumexp(grid) - np.log(grid.size) for name, grid in grids.items()}
    return {name: float(value - evidence["negative_binomial"]) for name, value in evidence.items()}
