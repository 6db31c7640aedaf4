"""The report's second half: what the model learnt, and how far to trust it."""

import numpy as np
import pandas as pd

from .._hsmm import observations
from .._model import Decoded, RestActivityModel
from .._steps import HOUR
from . import _charts
from ._comparison import compare_rest_dwells
from ._findings import STATE_NAMES, spoken
from ._html import element, figure, group, legend, section, table

_FAMILIES = {
    "negative_binomial": ("Negative binomial", "Rest has a usual length, and varies around it"),
    "poisson": ("Poisson", "Rest always lasts nearly the same time"),
    "geometric": ("Geometric (plain HMM)", "Rest is as likely to end at any moment"),
}


def dwell_laws(model: RestActivityModel, periods: pd.DataFrame) -> str:
    pmf, step = model.hsmm_.dwell_pmf(20 * HOUR // model.step_), model.step_
    rest, *waking = (spoken(mean * step / HOUR) for mean in model.hsmm_.dwell_means_)
    seen = periods["duration"][~periods["censored"]]
    charts = [
        figure(
            _charts.rest_dwells(pmf["state_0"], step, seen),
            f"Rest lasts {rest} on average. Ticks mark the complete periods that were found.",
        ),
        figure(
            _charts.waking_dwells(pmf, step),
            "Quiet, moderate and active bouts last {}, {} and {} on average.".format(*waking),
        ),
    ]
    return section(
        "How long each state lasts",
        "These are the fitted dwell laws. That of rest starts from a belief in nights of about 8 "
        "hours, and a short recording moves it only a little.",
        legend(STATE_NAMES),
        group("pair", charts),
    )


def dwell_comparison(model: RestActivityModel, decoded: Decoded) -> str:
    results = compare_rest_dwells(model.hsmm_, decoded.levels, model.step_)
    rows = [[*_FAMILIES["negative_binomial"], "0", "used in this report"]]
    for family, log_factor, precise in results.iloc[1:].itertuples():
        number = f"{log_factor:+.1f}" if precise else f"roughly {round(log_factor):+}"
        rows.append([*_FAMILIES[family], number, _verdict(log_factor)])
    return section(
        "Dwell comparison",
        "The model was fitted again with two other laws for the length of rest. A log Bayes factor "
        "above 3 favours the other law, and one below -3 counts against it. A figure marked "
        "'roughly' did not pass its numerical check, and is only a guide. The geometric law can "
        "win by breaking rest into short pieces, which follows the movement but loses the nights.",
        table(["Law", "What it says", "Log Bayes factor", "Verdict"], rows),
    )


def _verdict(log_factor: float) -> str:
    if abs(log_factor) < 3:
        return "no clear difference"
    return "fits better" if log_factor > 0 else "fits worse"


def forecast(model: RestActivityModel, decoded: Decoded, profile: pd.DataFrame) -> str:
    ahead, last = (
        model.hsmm_.forecast(12 * HOUR // model.step_ + 1),
        decoded.levels.last_valid_index(),
    )
    ahead.index = pd.date_range(last + model.step_, periods=len(ahead), freq=model.step_)
    rest, level = _charts.forecast(ahead, profile, model.floor_, model.scale_)
    charts = [
        figure(rest, "Solid: the forecast. Dashed: this person's average day."),
        figure(level, "A typical level, and the range that holds 90% of outcomes."),
    ]
    return section(
        "Forecast",
        f"The 12 hours after the last usable data, on {ahead.index[0]:%d %b at %H:%M}. The model "
        "knows the current state and how long it has lasted, but not the time of day. Beyond a few "
        "hours, the average day is the better guide.",
        group("pair", charts),
    )


def diagnostics(model: RestActivityModel, decoded: Decoded) -> str:
    hsmm, found = model.hsmm_, model.hsmm_.diagnostics_
    residuals = pd.Series(hsmm.pseudo_residuals(observations(decoded.levels, model.step_))[:, 0])
    residuals = residuals.replace([-np.inf, np.inf], np.nan)
    checks = [
        ["Agreement of the chains (largest R-hat)", f"{found.max_rhat:.2f}", "at most 1.05"],
        ["Effective draws (smallest)", f"{found.min_ess:.0f}", "at least 100"],
        [
            "Divergent draws",
            f"{found.n_divergences / hsmm.n_chains / hsmm.n_draws:.1%}",
            "at most 1%",
        ],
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
            _charts.residual_memory(residuals, model.step_),
            "Bars beyond the band are patterns that the states leave unexplained. Large ones make "
            "the intervals above too narrow.",
        ),
    ]
    method = (
        "The model is a Bayesian hidden semi-Markov model with four states, fitted to the square "
        f"root of mean activity in steps of {spoken(model.step_ / HOUR)}."
    )
    return section(
        "Fit diagnostics",
        _convergence(model),
        table(["Check", "Found", "Wanted"], checks),
        group("pair", charts),
        element("p", method),
    )


def _convergence(model: RestActivityModel) -> str:
    if not model.converged_:
        return "The sampler did not settle on the rest state. Try another seed, and compare."
    if not model.hsmm_.converged_:
        return (
            "The sampler settled on the level and the length of rest, but missed a check below. "
            "Read the split between quiet, moderate and active with care."
        )
    return "The sampler settled: its two chains agree on every parameter."
