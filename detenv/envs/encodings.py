"""The forms in which an agent can be shown its state and the adversary's belief."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from detenv.arrays import Floats, Ints
from detenv.problem import Problem


class Encoding(ABC):
    """Makes observations, always in new arrays. It trusts its arguments."""

    space: spaces.Space[Any]

    @abstractmethod
    def __init__(self, problem: Problem) -> None: ...

    @abstractmethod
    def batch(self, x: Ints, beliefs: Floats) -> Any:
        """The observations of B states and beliefs, batched as in a vector env."""

    @abstractmethod
    def could_give(self, batch: Any) -> bool:
        """Whether a batch of the right shape looks like one of its own, unchanged by a wrapper."""

    def one(self, x: int, belief: Floats) -> Any:
        """A single observation."""
        return self.batch(np.array([x]), belief[None])[0]


class DictEncoding(Encoding):
    """{"x": int, "belief": float64[X]}"""

    def __init__(self, problem: Problem) -> None:
        n_states = problem.model.n_states
        belief = spaces.Box(0.0, 1.0, (n_states,), np.float64)
        self.space = spaces.Dict({"x": spaces.Discrete(n_states), "belief": belief})

    def batch(self, x: Ints, beliefs: Floats) -> Any:
        return {"x": x.copy(), "belief": beliefs.copy()}

    def one(self, x: int, belief: Floats) -> Any:
        return {"x": x, "belief": belief.copy()}

    def could_give(self, batch: Any) -> bool:
        return _are_distributions(batch["belief"])


class FlatEncoding(Encoding):
    """float32[2X]: the belief and then x, one-hot, as `FlattenObservation` orders them."""

    def __init__(self, problem: Problem) -> None:
        self._n_states = problem.model.n_states
        self.space = spaces.Box(0.0, 1.0, (2 * self._n_states,), np.float32)

    def batch(self, x: Ints, beliefs: Floats) -> Any:
        n_states = self._n_states
        flat = np.zeros((len(x), 2 * n_states), np.float32)
        flat[:, :n_states] = beliefs
        flat.ravel()[np.arange(n_states, flat.size, 2 * n_states) + x] = 1.0
        return flat

    def one(self, x: int, belief: Floats) -> Any:
        n_states = self._n_states
        flat = np.zeros(2 * n_states, np.float32)
        flat[:n_states], flat[n_states + x] = belief, 1.0
        return flat

    def could_give(self, batch: Any) -> bool:
        belief, x = np.split(batch, 2, axis=1)
        return (
            _are_distributions(belief) and _are_distributions(x) and bool(x.max(axis=1).min() == 1)
        )


def _are_distributions(rows: Any) -> bool:
    return bool(rows.min() >= 0 and np.allclose(rows.sum(axis=1), 1, rtol=1e-4))
