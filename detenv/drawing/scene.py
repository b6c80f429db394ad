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
        """Every state if `count` will hold them; else the ego's and the likeliest, in order."""
        if len(self.belief) <= count:
            return np.arange(len(self.belief))
        rank = -self.belief
        rank[self.x] = -np.inf
        best = np.argsort(rank, kind="stable")[:count]
        return np.sort(best[rank[best] < 0])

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
