"""An exact HSMM with normal emissions, simulated without skhsmm so that it can test skhsmm."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_BURN_IN = 5000  # steps thrown away, which leave the process stationary


@dataclass(frozen=True)
class Truth:
    """The parameters, each with one entry a state. A dwell is 1 plus a count with mean `rates`."""

    means: ArrayLike
    sds: ArrayLike
    rates: ArrayLike
    transitions: ArrayLike
    dispersions: ArrayLike | None = None
    """Of negative binomial counts, where 1 gives geometric dwells. Without them, Poisson."""

    def simulate(self, length: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Values of shape (length, 1), and their states."""
        transitions, path, state = np.asarray(self.transitions), [], 0
        while len(path) < _BURN_IN + length:
            path += [state] * self._dwell(state, rng)
            state = rng.choice(len(transitions), p=transitions[state])
        states = np.array(path[_BURN_IN : _BURN_IN + length])
        return rng.normal(np.take(self.means, states), np.take(self.sds, states))[:, None], states

    def _dwell(self, state: int, rng: np.random.Generator) -> int:
        rate = np.take(self.rates, state)
        if self.dispersions is None:
            return 1 + rng.poisson(rate)
        dispersion = np.take(self.dispersions, state)
        return 1 + rng.negative_binomial(dispersion, dispersion / (dispersion + rate))

    def by_name(self) -> dict[str, float]:
        """The parameters under the names that ``summary()`` gives them."""
        blocks = {
            "emission_mean": self.means,
            "emission_sd": self.sds,
            "dwell_mean": np.add(self.rates, 1),
            "dwell_dispersion": [] if self.dispersions is None else self.dispersions,
        }
        named = {f"{k}[{j}]": v for k, values in blocks.items() for j, v in enumerate(values)}
        for j, row in enumerate(np.asarray(self.transitions)):
            # A row sums to 1, so its last entry says nothing new.
            others = [k for k in range(len(row)) if k != j][:-1]
            named |= {f"transitions[{j}, {k}]": row[k] for k in others}
        return named
