"""The regular grid of beliefs that value iteration works on."""

import math

import numpy as np

from detenv.arrays import Floats, Ints
from planners.kernels.simplex import fill_grid, interpolate


def count_points(n_states: int, resolution: int) -> float:
    """The number of grid points, roughly, and without building a huge integer."""
    logarithm = (
        math.lgamma(resolution + n_states) - math.lgamma(n_states) - math.lgamma(resolution + 1)
    )
    return math.exp(min(logarithm, 700))


class Simplex:
    """The beliefs whose entries are multiples of 1 / resolution."""

    def __init__(self, n_states: int, resolution: int) -> None:
        self.n_states, self.resolution = n_states, resolution
        self.count = math.comb(resolution + n_states - 1, resolution)
        ranks = [
            [math.comb(c + free - 1, free) for c in range(resolution + 1)]
            for free in range(n_states - 1, 0, -1)
        ]
        self._ranks = np.array(ranks, np.int64).reshape(-1, resolution + 1)

    def points(self) -> Floats:
        """[X, count]"""
        points = np.empty((self.n_states, self.count))
        fill_grid(self.resolution, np.zeros(self.n_states - 1, np.int64), points)
        return points

    def locate(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The corners of the cell around each belief of [X, B], and their weights, both [X, B]."""
        points, weights = np.empty(beliefs.shape, np.uint32), np.empty(beliefs.shape)
        fractions, strides = np.empty(self.n_states - 1), np.empty(self.n_states - 1, np.int64)
        interpolate(self._ranks, beliefs, fractions, strides, points, weights)
        return points, weights
