"""A warm default EM fit against one start of R's mhsmm and of depmixS4, on a simulated series.

R is timed from within, so neither side pays for starting up. The peers start from quantile means.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from skhsmm import EMApproxHSMM

N_ROWS = 10_000
N_ROUNDS = 3  # of fits in each turn
N_TURNS = 5  # that the two sides take, so that both meet the same load on the machine

# mhsmm cuts dwell laws off at M steps, and its time is in proportion. No visit here comes near 200.
MHSMM = """
start <- hsmmspec(
  init = rep(1 / 3, 3), transition = (1 - diag(3)) / 2, dens.emission = dnorm.hsmm,
  parms.emission = list(mu = means, sigma = rep(var(y) / 3, 3)),
  sojourn = list(shape = rep(2, 3), scale = rep(10, 3), type = "gamma")
)
fit <- function() tail(hsmmfit(y, start, mstep = mstep.norm, M = 200)$loglik, 1)
"""
DEPMIX = """
start <- depmix(y ~ 1, data.frame(y), nstates = 3, respstart = c(rbind(means, sd(y) / sqrt(3))))
fit <- function() logLik(depmixS4::fit(start, emcontrol = em.control(random.start = FALSE)))
"""
SCRIPT = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 3)
suppressMessages(library({package}))
options(warn = -1)
y <- scan("{path}", quiet = TRUE)
means <- as.numeric(quantile(y, c(1, 3, 5) / 6))
{model}
seconds <- replicate({rounds}, system.time(capture.output(value <<- fit()))[["elapsed"]])
cat(format(packageVersion("{package}")), median(seconds), sprintf("%.4f", value))
"""

# Each with our options for its model, and how far the two maxima may differ. mhsmm fits the start
# law, and makes a gamma law discrete in another way; depmixS4 has the very same model.
PEERS = {
    "mhsmm": (MHSMM, {"dwell": "gamma"}, 3.0),
    "depmixS4": (DEPMIX, {"dwell": "geometric", "initial": "fitted"}, 0.01),
}


def simulated() -> np.ndarray:
    truth = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 3, 6], "sd": [1, 1, 1]},
        dwell="gamma",
        dwell_params={"mean": [30, 20, 12], "cv": [0.5, 0.5, 0.5]},
    )
    return truth.sample(N_ROWS, random_state=0)[0]


def in_r(package: str, model: str, y: np.ndarray) -> tuple[str, float, float] | None:
    """The package's version, the seconds and the log-likelihood; None if it is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "y.txt"), Path(folder, "fit.R")
        np.savetxt(path, y)
        fields = {"package": package, "path": path.as_posix(), "model": model, "rounds": N_ROUNDS}
        script.write_text(SCRIPT.format(**fields))
        done = subprocess.run(["Rscript", script], stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode == 3:
        return None
    done.check_returncode()
    version, seconds, value = done.stdout.split()
    return version, float(seconds), float(value)


def in_skhsmm(options: dict[str, str], y: np.ndarray) -> tuple[float, float]:
    model = EMApproxHSMM(3, random_state=0, **options).fit(y)
    seconds = []
    for _ in range(N_ROUNDS):
        began = time.perf_counter()
        model.fit(y)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), model.log_likelihood_


def compared(
    package: str, model: str, options: dict[str, str], tolerance: float, y: np.ndarray
) -> str:
    ratios = []
    for _ in range(N_TURNS):
        if (found := in_r(package, model, y)) is None:
            return f"{package} is skipped: R does not have it."
        version, their_seconds, theirs = found
        our_seconds, ours = in_skhsmm(options, y)
        if abs(ours - theirs) > tolerance:
            raise RuntimeError(f"The maxima differ: {ours:.3f}, and {theirs:.3f} in {package}.")
        ratios.append(their_seconds / our_seconds)
    return (
        f"EM on {N_ROWS:,} rows is {np.median(ratios):.1f} times as fast as one start of {package} "
        f"{version} ({min(ratios):.1f} to {max(ratios):.1f}). "
        f"The log-likelihoods are {ours:.2f} and {theirs:.2f}."
    )


def report(path: str | None = None) -> None:
    if shutil.which("Rscript") is None:
        print("The R peers are skipped: Rscript is not on the PATH.\n")
        return
    y = simulated()
    for package, (model, options, tolerance) in PEERS.items():
        print(compared(package, model, options, tolerance, y))
    print()


if __name__ == "__main__":
    report()
