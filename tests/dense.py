"""Independent references: the expanded chain as a dense matrix, and plain recursions on it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp


def owners(thresholds):
    return np.repeat(np.arange(len(thresholds)), thresholds)


def dense_matrix(hazards, transitions, thresholds, xp=np):
    owner, ends = owners(thresholds), np.cumsum(thresholds)
    identity = np.eye(len(owner))
    onward = identity[np.minimum(np.arange(len(owner)) + 1, ends[owner] - 1)]
    entries = xp.asarray(transitions)[owner] @ identity[ends - np.array(thresholds)]
    return (1 - hazards)[:, None] * onward + hazards[:, None] * entries


def dense_matrices(n_rows, hazards, transitions, thresholds, shifts=None, xp=np):
    """The matrix of the move after each row."""
    transitions = xp.broadcast_to(transitions, (n_rows, len(thresholds), len(thresholds)))
    odds = xp.ones((n_rows, 1)) if shifts is None else xp.exp(shifts)[:, owners(thresholds)]
    hazards = hazards * odds / (1 - hazards + hazards * odds)
    return [dense_matrix(h, p, thresholds, xp) for h, p in zip(hazards, transitions, strict=True)]


def stationary(matrix):
    return np.linalg.solve((np.eye(len(matrix)) - matrix + 1).T, np.ones(len(matrix)))


def differentiable(log_emissions, hazards, transitions, initial, shifts=None, *, thresholds):
    matrices = dense_matrices(len(log_emissions), hazards, transitions, thresholds, shifts, jnp)

    def step(mass, row):
        joint = mass * jnp.exp(row[0])
        return joint / joint.sum() @ row[1], jnp.log(joint.sum())

    rows = (log_emissions[:, owners(thresholds)], jnp.stack(matrices))
    return jax.lax.scan(step, initial, rows)[1].sum()


def log_space(log_emissions, matrices, initial, thresholds):
    """Log forward (before each row's emission) and backward variables, and the log-likelihood."""
    emissions = log_emissions[:, owners(thresholds)]
    with np.errstate(divide="ignore"):
        logs, forward = [np.log(matrix) for matrix in matrices], [np.log(initial)]
    backward = [np.zeros(len(initial))]
    for t in range(len(emissions) - 1):
        forward.append(logsumexp((forward[-1] + emissions[t])[:, None] + logs[t], axis=0))
    for t in range(len(emissions) - 1, 0, -1):
        backward.append(logsumexp(logs[t - 1] + emissions[t] + backward[-1], axis=1))
    return np.array(forward), np.array(backward[::-1]), logsumexp(forward[-1] + emissions[-1])


def by_state(log_weights, thresholds):
    """Normalise each row of sub-state log weights and add them up within states."""
    weights = np.exp(log_weights - logsumexp(log_weights, axis=-1, keepdims=True))
    return weights @ np.eye(len(thresholds))[owners(thresholds)]


def all_paths(log_emissions, matrix, initial, thresholds):
    """Every path of the expanded chain, as states, with its joint probability."""
    T, owner = len(log_emissions), owners(thresholds)
    paths = np.array(list(itertools.product(range(len(owner)), repeat=T)))
    weights = initial[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return owner[paths], weights * np.exp(log_emissions[np.arange(T), owner[paths]].sum(axis=1))


def random_model(rng, n_rows, thresholds, *, varying=False):
    K, A = len(thresholds), sum(thresholds)
    transitions = rng.random((n_rows, K, K) if varying else (K, K)) * (1 - np.eye(K) * (K > 1))
    model = (
        rng.normal(size=(n_rows, K)) * 2,
        rng.uniform(0.02, 0.9, A),
        transitions / transitions.sum(axis=-1, keepdims=True),
        rng.dirichlet(np.ones(A)),
    )
    return (*model, rng.normal(size=(n_rows, K))) if varying else model
