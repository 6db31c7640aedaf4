"""Whether 90% posterior intervals hold the truth 90% of the time.

If parameters come from the prior and data from the model, a correct posterior does so exactly.
Both are simulated here without skhsmm, from the exact HSMM, and fitted with its defaults for the
thresholds, the start and the search for modes. The true states are numbered by their means, so
every draw is too.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from protocol import expected_warnings, read_options, streams
from simulation import Truth

from skhsmm import ApproxHSMM, Prior

LEVEL = 0.9
PRIOR = Prior(
    dwell_mean=9,
    dwell_sd=4,
    transitions=2,
    mean_loc=0,
    mean_scale=5,
    variance_shape=3,
    variance_scale=1,
    dispersion_shape=4,
    dispersion_rate=8,
)


def draw_truth(rng: np.random.Generator) -> Truth:
    """Three negative binomial states from `PRIOR`, spelt out again from its documentation."""
    transitions = np.zeros((3, 3))
    transitions[~np.eye(3, dtype=bool)] = rng.dirichlet([2, 2], size=3).ravel()
    return Truth(
        means=np.sort(rng.normal(0, 5, size=3)),
        sds=rng.gamma(3, 1, size=3) ** -0.5,
        rates=rng.gamma(4, 2, size=3),  # mean 8, sd 4
        dispersions=1 / rng.gamma(4, 1 / 8, size=3),
        transitions=transitions,
    )


def separation(truth: Truth) -> float:
    """The distance between the two closest states, in their pooled standard deviations."""
    variances = np.square(truth.sds)
    return (np.diff(truth.means) / np.sqrt((variances[1:] + variances[:-1]) / 2)).min()


def draws_of(model: ApproxHSMM, label: str) -> np.ndarray:
    """Of a row of the summary, such as ``transitions[0, 1]``."""
    name, _, place = label.removesuffix("]").partition("[")
    return model.posterior_[name][:, :, *map(int, place.split(","))]


def one_repeat(rng: np.random.Generator, length: int, n_draws: int) -> pd.DataFrame:
    """A row a parameter: whether its interval holds the truth, and how wide that interval is."""
    truth = draw_truth(rng)
    X, values = truth.simulate(length, rng)[0], pd.Series(truth.by_name())
    with expected_warnings():
        model = ApproxHSMM(prior=PRIOR, order_by="emission_mean", random_state=rng)
        model.set_params(emission="gaussian", dwell="negative_binomial")
        model.set_params(n_chains=2, n_draws=n_draws).fit(X)
    summary = model.summary(LEVEL).loc[values.index]
    covered = values.between(summary["lower"], summary["upper"])
    width = summary["upper"] - summary["lower"]
    table = pd.DataFrame({"covered": covered, "width": width, "converged": model.converged_})
    ranks = [np.mean(draws_of(model, label) < value) for label, value in values.items()]
    return table.assign(rank=ranks, separation=separation(truth))


def calibrate(repeats: int, *, length: int = 300, n_draws: int = 300) -> pd.DataFrame:
    """Simulate and fit `repeats` series.

    Returns
    -------
    DataFrame
        Indexed by repeat and parameter: ``covered``, ``converged``, the truth's `separation` and
        its ``rank`` as the share of draws below it, and the interval's ``width`` as a share of the
        prior's. The prior is calibrated too, so only a share under 1 shows learning.
    """
    parts = {i: one_repeat(rng, length, n_draws) for i, rng in enumerate(streams(repeats))}
    results = pd.concat(parts, names=["repeat", "parameter"])
    rng = np.random.default_rng(1)
    prior = pd.DataFrame(draw_truth(rng).by_name() for _ in range(2000))
    widths = prior.quantile((1 + LEVEL) / 2) - prior.quantile((1 - LEVEL) / 2)
    return results.assign(width=results["width"].div(widths, level="parameter"))


def plot_ranks(ranks: pd.Series, kinds: pd.Index) -> Figure:
    """Flat histograms mean that every quantile of the posterior is calibrated."""
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    groups = ranks.groupby(kinds, sort=False)
    for ax, (kind, own) in zip(figure.subplots(1, len(groups), sharey=True), groups, strict=True):
        ax.hist(own, bins=10, range=(0, 1), density=True, alpha=0.6)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set_title(kind, size="medium")
        ax.set_xlabel("rank of the truth")
    return figure


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print the coverage of each kind of parameter, and return the result of `calibrate`."""
    args = read_options(__doc__, argv, repeats=(10, 500), length=(300, 300), draws=(300, 300))
    results = calibrate(args.repeats, length=args.length, n_draws=args.draws)
    kinds = results.index.get_level_values("parameter").str.split("[").str[0]
    table = results.groupby(kinds, sort=False).agg(
        coverage=("covered", "mean"), intervals=("covered", "size"), width=("width", "median")
    )
    table.loc["all"] = results["covered"].mean(), len(results), results["width"].median()
    table["binomial_error"] = np.sqrt(LEVEL * (1 - LEVEL) / table["intervals"])
    print(f"{args.repeats} series simulated from the prior\n{table.round(3).to_string()}")

    # The intervals of one fit tend to miss together, which the binomial error leaves out.
    fits = results.groupby("repeat").mean()
    print(f"Standard error of the overall coverage, between series: {fits['covered'].sem():.3f}")
    for converged, own in fits.groupby("converged"):
        word = "converged" if converged else "warned that they had not converged"
        print(f"{len(own)} fits {word}, with coverage {own['covered'].mean():.3f}")
    bands = pd.cut(fits["separation"], [0, 1, 4, np.inf])
    by_separation = fits["covered"].groupby(bands, observed=True)
    print(by_separation.agg(["size", "mean", "sem"]).round(3).to_string())
    plot_ranks(results["rank"], kinds).savefig("calibration.png")
    return results


if __name__ == "__main__":
    main()
