"""Nearest neighbours among beliefs, by the Euclidean distance between their cube roots.

Square roots would give Hellinger's distance. The cube root tells small masses apart better, and
those are where the ego hides.
"""

import math

import numpy as np

from detenv.backend import Float1D, Float2D, Index1D, Int1D, Out, Scratch, Single1D, Single2D, entry

NEGLIGIBLE = 1e-8
"""Less mass than this counts as none. Most of a large belief does."""


@entry
def nearest(
    roots: Single2D,
    offsets: Single1D,
    groups: Int1D,
    beliefs: Float2D,
    ys: Index1D,
    scratch: Scratch[Single1D],
    nodes: Out[Index1D],
    distances: Out[Float1D],
) -> None:
    """For each belief of [X, B], the nearest of the nodes groups[y] to groups[y + 1].

        |p - q|² = |p|² - 2 (p · q - |q|² / 2)

    `roots`, [X, N], holds each node's q, and `offsets` its -|q|² / 2. `scratch` is [N].
    """
    for j in range(len(ys)):
        first, end = groups[ys[j]], groups[ys[j] + 1]
        closeness, offset, square = scratch[: end - first], offsets[first:end], 0.0
        for m in range(len(closeness)):
            closeness[m] = offset[m]
        for x in range(len(beliefs)):
            if beliefs[x, j] > NEGLIGIBLE:
                root, others = np.float32(beliefs[x, j]) ** np.float32(1 / 3), roots[x, first:end]
                square += float(root) ** 2
                for m in range(len(closeness)):
                    closeness[m] += root * others[m]
        best, most = 0, closeness[0]
        for m in range(len(closeness)):
            if closeness[m] > most:
                best, most = m, closeness[m]
        nodes[j], distances[j] = first + best, math.sqrt(max(square - 2 * most, 0.0))
