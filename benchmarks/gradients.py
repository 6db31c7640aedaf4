"""One value and gradient, against the peers."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_filter
from jobs import case_study
from peers import Problem, hmmlearn_e_step, seconds

from skhsmm import ApproxHSMM
from skhsmm.likelihood import log_likelihood

SIZES = [(1150, (250, 50, 50)), (5000, (10, 10, 30, 10, 10)), (100_000, (1, 1, 1))]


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
    print("| value and gradient, times faster than hmmlearn | native | pure JAX | dynamax |")
    print("|---|---|---|---|")
    for n_rows, thresholds in SIZES:
        problem = Problem.simulate(n_rows, thresholds)
        calls = {name: ours(problem, name) for name in ("native", "jax")}
        calls |= {"dynamax": dynamax(problem), "hmmlearn": hmmlearn_e_step(problem)}
        np.testing.assert_allclose(
            [call() for call in calls.values()], calls["hmmlearn"](), rtol=1e-9
        )
        times = seconds(calls)
        native, pure, peer, _ = (f"{times['hmmlearn'] / time:.4g}" for time in times.values())
        print(f"| T={n_rows:,}, a={thresholds} | {native} | {pure} | {peer} |", flush=True)

    y, prior = case_study(path)
    model = ApproxHSMM(
        dwell="negative_binomial",
        thresholds=SIZES[0][1],
        prior=prior,
        inference="importance",
        random_state=0,
    ).fit(y)
    target = model._target("a benchmark")
    density = target.density
    theta, problem = target.space.unconstrain(model.params_), Problem.simulate(*SIZES[0])
    kernel = jax.value_and_grad(
        partial(log_likelihood, thresholds=problem.thresholds), (0, 1, 2, 3)
    )
    in_a_loop, copies = jax.jit(partial(jax.lax.map, lambda arrays: kernel(*arrays))), 32
    stacked = jax.device_put([np.stack([array] * copies) for array in problem[:4]])
    calls = {
        "posterior": lambda: density(theta),
        "kernel": ours(problem, "native"),
        "posterior, looped": lambda: density.values(np.tile(theta, (copies, 1))),
        "kernel, looped": lambda: jax.block_until_ready(in_a_loop(stacked)),
    }
    alone, base, looped, looped_base = seconds(calls, rounds=101, least=0.01).values()
    print(
        f"\nThe whole log posterior costs {looped / looped_base:.2f} times the first row in a "
        f"compiled loop, as in the sampler, and {alone / base:.2f} times when both are called "
        "from Python.\n"
    )
