"""One value and gradient, against the peers."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_filter
from fits import case_study
from peers import Problem, hmmlearn_e_step, seconds

from skhsmm import ApproxHSMM
from skhsmm.likelihood import log_likelihood

SIZES = [(1150, (250, 50, 50), 1000), (5000, (10, 10, 30, 10, 10), 120), (100_000, (1, 1, 1), 1.5)]


def differentiated(function: Callable, *arrays: np.ndarray) -> Callable[[], float]:
    program = jax.jit(jax.value_and_grad(function, tuple(range(len(arrays)))))
    arguments = jax.device_put(arrays)
    return lambda: jax.block_until_ready(program(*arguments))[0]


def ours(problem: Problem, backend: str) -> Callable[[], float]:
    function = partial(log_likelihood, thresholds=problem.thresholds, backend=backend)
    return differentiated(function, *problem[:4])


def dynamax(problem: Problem) -> Callable[[], float]:
    return differentiated(
        lambda *a: hmm_filter(*a).marginal_loglik, problem.initial, *problem.expanded()
    )


@jax.enable_x64(True)
def report(path: str | None) -> None:
    print(
        "| value and gradient, times faster than hmmlearn | native | target | pure JAX | dynamax |"
    )
    print("|---|---|---|---|---|")
    for n_rows, thresholds, target in SIZES:
        problem = Problem.simulate(n_rows, thresholds)
        calls = {name: ours(problem, name) for name in ("native", "jax")}
        calls |= {"dynamax": dynamax(problem), "hmmlearn": hmmlearn_e_step(problem)}
        np.testing.assert_allclose(
            [call() for call in calls.values()], calls["hmmlearn"](), rtol=1e-9
        )
        times = seconds(calls)
        native, pure, peer, _ = (f"{times['hmmlearn'] / time:.4g}" for time in times.values())
        print(
            f"| T={n_rows:,}, a={thresholds} | {native} | {target} | {pure} | {peer} |", flush=True
        )

    y, prior = case_study(path)
    model = ApproxHSMM(
        thresholds=SIZES[0][1], prior=prior, inference="laplace", random_state=0
    ).fit(y)
    density = model._target("a benchmark")
    posterior = partial(density, density.space.unconstrain(model._fit.point))
    times = seconds(
        {"posterior": posterior, "kernel": ours(Problem.simulate(*SIZES[0][:2]), "native")}, 21
    )
    ratio = times["posterior"] / times["kernel"]
    print(f"\nThe whole log posterior costs {ratio:.2f} times the first row (target 1.3).\n")
