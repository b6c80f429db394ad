"""What a frame shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.model import Model


class Scene(NamedTuple):
    """One moment of an episode."""

    model: Model
    step: int
    trail: Sequence[int]  # the ego's states, ending with the present one
    belief: Floats  # [X]

    @property
    def x(self) -> int:
        return self.trail[-1]

    @property
    def detection(self) -> float:
        return float(self.belief[self.x])

    def likeliest(self, count: int) -> Ints:
        """The ego's state and the likeliest others, `count` at most, in the order of states."""
        rank = -self.belief
        rank[self.x] = -np.inf
        return np.sort(np.argsort(rank, kind="stable")[:count])

    def name(self, x: int, *, longest: int = 24) -> str:
        """A state's label. A long name loses its middle, since names often differ at the end."""
        if self.model.state_names is None:
            return f"state {x}"
        name = printable(self.model.state_names[x])
        half = (longest - 3) // 2
        return name if len(name) <= longest else f"{name[:half]}...{name[-half:]}"


def printable(text: str) -> str:
    """`text`, with control characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
