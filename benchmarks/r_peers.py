"""A warm default EM fit against one start of R's mhsmm and of depmixS4, on a simulated series.

R is timed from within, so neither side pays for starting up. The peers start from quantile means.
"""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skhsmm import EMApproxHSMM

N_ROWS = 10_000
N_ROUNDS = 3  # of fits in each turn
N_TURNS = 5  # that the two sides take, so that both meet the same load on the machine
LONGEST = 200  # mhsmm cuts dwell laws off here, and its time is in proportion. No visit comes near.
TOLERANCE = 0.01  # in log-likelihood; the peers stop a little short of the top

MHSMM = """
spec <- function(transition, mu, variance, sojourn) hsmmspec(
  init = rep(1 / 3, 3), transition = matrix(transition, 3, byrow = TRUE), sojourn = sojourn,
  parms.emission = list(mu = mu, sigma = variance), dens.emission = dnorm.hsmm
)
gammas <- function(shape, scale) list(shape = shape, scale = scale, type = "gamma")
ascend <- function(start) hsmmfit(y, start, mstep = mstep.norm, M = longest)$loglik
"""
MHSMM_FIT = """
start <- spec((1 - diag(3)) / 2, means, rep(var(y) / 3, 3), gammas(rep(2, 3), rep(10, 3)))
fit <- function() tail(ascend(start), 1)
"""
MHSMM_FROM_OURS = """
ours <- function(sojourn) spec(transitions, mu, sds^2, sojourn)
at_ours <- ascend(ours(list(d = matrix(pmf, ncol = 3, byrow = TRUE), type = "nonparametric")))[1]
from_ours <- tail(ascend(ours(gammas(cvs^-2, dwells * cvs^2))), 1)
cat(sprintf("%.4f", c(at_ours, from_ours)))
"""
DEPMIX_FIT = """
start <- depmix(y ~ 1, data.frame(y), nstates = 3, respstart = c(rbind(means, sd(y) / sqrt(3))))
fit <- function() logLik(depmixS4::fit(start, emcontrol = em.control(random.start = FALSE)))
"""
TIMED = """
means <- as.numeric(quantile(y, c(1, 3, 5) / 6))
{fit}
seconds <- replicate(rounds, system.time(capture.output(value <<- fit()))[["elapsed"]])
cat(format(packageVersion("{package}")), median(seconds), sprintf("%.4f", value))
"""


def simulated() -> np.ndarray:
    truth = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 3, 6], "sd": [1, 1, 1]},
        dwell="gamma",
        dwell_params={"mean": [30, 20, 12], "cv": [0.5, 0.5, 0.5]},
    )
    return truth.sample(N_ROWS, random_state=0)[0]


def is_installed(package: str) -> bool:
    command = ["Rscript", "-e", f'library("{package}")']
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def in_r(package: str, code: str, **vectors: ArrayLike) -> list[str]:
    """The words that the code prints. It finds the `vectors` under their names, row after row."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package}))", "options(warn = -1)"]
        for name, values in vectors.items():
            np.savetxt(Path(folder, name), np.ravel(values))
            lines.append(f'{name} <- scan("{name}", quiet = TRUE)')
        Path(folder, "script.R").write_text("\n".join([*lines, code]))
        return subprocess.check_output(["Rscript", "script.R"], cwd=folder, text=True).split()


def check_equal(what: str, one: float, other: float) -> None:
    if not abs(one - other) < TOLERANCE:
        raise RuntimeError(f"{what} differ: {one:.3f} and {other:.3f}.")


def check_mhsmm(model: EMApproxHSMM, y: np.ndarray, their_maximum: float) -> None:
    """mhsmm fits the start law, and rounds dwells in another way, so its maximum has another value.

    Given our estimate it must have our likelihood, and from there ascend to its own maximum.
    """
    means, sds = model.params_["emission_mean"], model.params_["emission_sd"]
    dwells, cvs = model.params_["dwell_mean"], model.params_["dwell_cv"]
    even_start = EMApproxHSMM.from_params(
        emission_params={"mean": means, "sd": sds},
        dwell="gamma",
        dwell_params={"mean": dwells, "cv": cvs},
        transitions=model.transitions_,
        thresholds=model.thresholds_,
        initial=np.full(3, 1 / 3),
    )
    estimate = {"mu": means, "sds": sds, "dwells": dwells, "cvs": cvs}
    tables = {"transitions": model.transitions_, "pmf": model.dwell_pmf(LONGEST)}
    printed = in_r("mhsmm", MHSMM + MHSMM_FROM_OURS, y=y, longest=LONGEST, **estimate, **tables)
    at_ours, from_ours = map(float, printed)
    check_equal("The likelihoods of our estimate", even_start.log_likelihood(y), at_ours)
    check_equal("mhsmm's maxima from our estimate and from its own", from_ours, their_maximum)


def check_depmix(model: EMApproxHSMM, y: np.ndarray, their_maximum: float) -> None:
    """It has the very same model."""
    check_equal("Our maximum and that of depmixS4", model.log_likelihood_, their_maximum)


class Peer(NamedTuple):
    package: str
    fit: str  # R code that defines a function of that name
    options: dict[str, str]  # ours, for its model
    check: Callable[[EMApproxHSMM, np.ndarray, float], None]


PEERS = [
    Peer("mhsmm", MHSMM + MHSMM_FIT, {"dwell": "gamma"}, check_mhsmm),
    Peer("depmixS4", DEPMIX_FIT, {"dwell": "geometric", "initial": "fitted"}, check_depmix),
]


def warm_seconds(model: EMApproxHSMM, y: np.ndarray) -> float:
    model.fit(y)
    seconds = []
    for _ in range(N_ROUNDS):
        began = time.perf_counter()
        model.fit(y)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def compared(peer: Peer, y: np.ndarray) -> str:
    model = EMApproxHSMM(3, random_state=0, **peer.options)
    code = TIMED.format(fit=peer.fit, package=peer.package)
    ratios = []
    for _ in range(N_TURNS):
        version, seconds, theirs = in_r(peer.package, code, y=y, rounds=N_ROUNDS, longest=LONGEST)
        ratios.append(float(seconds) / warm_seconds(model, y))
    peer.check(model, y, float(theirs))
    return (
        f"EM on {N_ROWS:,} rows is {np.median(ratios):.1f} times as fast as one start of "
        f"{peer.package} {version} ({min(ratios):.1f} to {max(ratios):.1f}). "
        f"The log-likelihoods are {model.log_likelihood_:.2f} and {float(theirs):.2f}."
    )


def report(path: str | None = None) -> None:
    if shutil.which("Rscript") is None:
        print("The R peers are skipped: Rscript is not on the PATH.\n")
        return
    y = simulated()
    for peer in PEERS:
        if is_installed(peer.package):
            print(compared(peer, y))
        else:
            print(f"{peer.package} is skipped: R does not have it.")
    print()


if __name__ == "__main__":
    report()
