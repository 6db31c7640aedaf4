"""The case study of Hadj-Amar, Jewson and Fiecas: six models of four days of activity.

docs/case-study.md says where to get the recording, and sets the results beside the paper's.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from skhsmm import ApproxHSMM, HarmonicApproxHSMM, Prior, estimate_frequency, plotting
from skhsmm.actigraphy import read_recording

STATES = ["inactive", "moderate", "active"]
THRESHOLDS = {"geometric": 1, "negative_binomial": (250, 50, 50), "poisson": (160, 40, 25)}
FREQUENCY = 0.003453  # the paper's estimate, which its harmonic models take as given

# The emission means are centred on the mean of the data, which is the default.
INFORMATIVE = Prior(
    dwell_mean=["7.5h", "2h", "2h"],
    dwell_sd=["30min", "1.5h", "1.5h"],
    transitions=[[0, 112.25, 112.25], [0.7407, 0, 2.9630], [0.7407, 2.9630, 0]],
    mean_scale=2,
    variance_shape=2,
    variance_scale=0.5,
)
# These moments make the mean dwell, less 1, Gamma(0.01, 0.01).
WEAK = Prior(
    dwell_mean=2, dwell_sd=10, mean_loc=0, mean_scale=10, variance_shape=2, variance_scale=0.5
)

PRINTED = {
    "gaussian": {"geometric": -1635.33, "negative_binomial": -1632.42, "poisson": -1732.16},
    "harmonic": {"geometric": -1629.40, "negative_binomial": -1625.61, "poisson": -1727.24},
    "weak": {"geometric": -1653.67, "negative_binomial": -1649.00, "poisson": -1751.02},
}

Fits = dict[tuple[str, str, str], ApproxHSMM]
"""By variant, dwell law and start distribution."""


def prepare(recording: pd.DataFrame) -> pd.DataFrame:
    """The paper's data: a missing count is the mean of its neighbours; then the square root."""
    return (recording["activity"].interpolate() ** 0.5).to_frame("sqrt(activity)")


def fit_all(X: pd.DataFrame, args: argparse.Namespace) -> Iterator[tuple[tuple, ApproxHSMM]]:
    """Fit each model that the options ask for."""
    for variant, dwell, start in product(args.variants, args.dwells, args.starts):
        settings: dict[str, Any] = {
            "dwell": dwell,
            "thresholds": THRESHOLDS[dwell],
            "prior": WEAK if variant == "weak" else INFORMATIVE,
            "initial": start,
            "inference": args.inference,
            "n_draws": args.draws,
            "n_init": args.n_init,
            "random_state": 0,
        }
        harmonic = HarmonicApproxHSMM(period=1 / FREQUENCY, **settings)
        model = harmonic if variant == "harmonic" else ApproxHSMM(**settings)
        yield (variant, dwell, start), model.fit(X)


def paper_convention(model: ApproxHSMM, log_evidence: float) -> float:
    """What the authors' program reports for a model that has our uniform start.

    It starts from a vector of A ones, not of 1 / A, and leaves the K! out of the ordered prior.
    """
    if model.initial != "uniform":
        return math.nan
    return log_evidence + math.log(model.thresholds_.sum() / math.factorial(model.n_states))


def evidence_table(fits: Fits) -> pd.DataFrame:
    """A row a model: the evidence by two methods, and in the paper's convention."""
    rows = {}
    for (variant, dwell, start), model in fits.items():
        evidence = model.log_evidence()
        rows[variant, dwell, start] = {
            "log_evidence": evidence.value,
            "error": evidence.standard_error,
            "importance": model.log_evidence("importance").value,
            "paper_convention": paper_convention(model, evidence.value),
            "printed": PRINTED[variant][dwell] if start == "uniform" else math.nan,
            "converged": evidence.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["variant", "dwell", "start"])


def parameter_table(model: ApproxHSMM) -> pd.DataFrame:
    """Posterior means with 90% intervals."""
    summary = model.summary()[["mean", "lower", "upper"]]
    return summary.filter(regex="^(dwell|emission|transitions)", axis=0)


def save_plots(fits: Fits, X: pd.DataFrame, frequency: Any, folder: Path) -> None:
    """The paper's figures, for the negative binomial model if that was fitted."""
    variant, _, start = next(iter(fits))
    laws = {key[1]: model for key, model in fits.items() if key[::2] == (variant, start)}
    model, dwells = laws.get("negative_binomial", next(iter(laws.values()))), None
    for name, candidate in laws.items():
        dwells = plotting.plot_dwells(candidate, state_names=STATES, label=name, ax=dwells)
    pictures = {
        "states": plotting.plot_states(model, X, state_names=STATES),
        "predictive": plotting.plot_predictive(model, X),
        "residuals": plotting.plot_residuals(model, X)[0],
        "transitions": plotting.plot_transitions(model, state_names=STATES),
        "frequency": plotting.plot_frequency(frequency),
        "dwells": dwells[0],
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, ax in pictures.items():
        ax.figure.savefig(folder / f"case_study_{name}.png", dpi=120)
        plt.close(ax.figure)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Run the case study, and return its table of evidence."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the recording, S16.csv")
    choices = {"variants": [*PRINTED], "dwells": [*THRESHOLDS], "starts": ["uniform", "stationary"]}
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=values, default=values)
    parser.add_argument("--inference", choices=["nuts", "importance", "auto"], default="nuts")
    parser.add_argument("--draws", type=int, default=500, help="draws in each of four chains")
    parser.add_argument("--n-init", type=int, default=10, help="starts of the search for the mode")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the plots")
    args = parser.parse_args(argv)

    X = prepare(read_recording(args.path))
    frequency = estimate_frequency(X, random_state=0)
    print(
        f"Frequency {frequency.frequency:.6f} (sd {frequency.draws.std():.6f}), a period of "
        f"{frequency.period:.1f} steps; {frequency.acceptance_rate:.0%} of proposals accepted"
    )
    fits = {}
    for key, model in fit_all(X, args):
        fits[key] = model
        print(f"\n{', '.join(key)}\n{parameter_table(model).round(2).to_string()}", flush=True)
    table = evidence_table(fits)
    print(f"\n{table.round(2).to_string(na_rep='')}")
    save_plots(fits, X, frequency, args.out)
    return table


if __name__ == "__main__":
    main()
