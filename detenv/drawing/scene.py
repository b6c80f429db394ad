"""What a frame shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.model import Model
from detenv.problem import Problem

LONGEST_NAME = 24


class Scene(NamedTuple):
    """One moment of an episode."""

    problem: Problem
    step: int
    trail: Sequence[int]  # the ego's states, ending with the present one
    belief: Floats  # [X]

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def x(self) -> int:
        return self.trail[-1]

    @property
    def detection(self) -> float:
        return float(self.problem.detection(self.x, self.belief))

    def goals(self) -> tuple[int, Floats]:
        """The ego's goal, and the belief in each. Only on a map with goals."""
        assert self.model.grid is not None
        by_goal = self.belief.reshape(len(self.model.grid.goals), -1)
        return self.x // by_goal.shape[1], by_goal.sum(axis=1)

    def secret(self, x: int) -> int | None:
        """The number of the secret that holds a state."""
        secrets = enumerate(self.problem.secrets or ())
        return next((number for number, states in secrets if x in states), None)

    def name(self, x: int) -> str:
        """A state's label."""
        names = self.model.state_names
        return f"state {x}" if names is None else shortened(printable(names[x]), LONGEST_NAME)


def shortened(name: str, longest: int) -> str:
    """A long name loses its middle, since names often differ at the end."""
    half = (longest - 3) // 2
    return name if len(name) <= longest else f"{name[:half]}...{name[-half:]}"


def likeliest(belief: Floats, true: int, count: int) -> Ints:
    """Every index if `count` will hold them; else the true one and the likeliest, in order."""
    if len(belief) <= count:
        return np.arange(len(belief))
    rank = -belief
    rank[true] = -np.inf
    best = np.argsort(rank, kind="stable")[:count]
    return np.sort(best[rank[best] < 0])


def printable(text: str) -> str:
    """`text`, with control characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
