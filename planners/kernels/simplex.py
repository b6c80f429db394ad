"""A regular grid on the simplex, and Freudenthal's interpolation on it.

At resolution M, a belief o has the coordinates c[i] = M Σ_{x>i} o(x), which fall from at most M
to at least 0. The grid points are those with whole coordinates, numbered in lexicographic order:
the number of a point is Σ_i ranks[i, c[i]].
"""

from detenv.backend import Float1D, Float2D, Index2D, Int1D, Int2D, Out, Scratch, entry


@entry
def fill_grid(resolution: int, coordinates: Scratch[Int1D], out: Out[Float2D]) -> None:
    """Write the grid points, in order, into the columns of `out`. `coordinates` starts at zero."""
    last = len(coordinates)
    for point in range(out.shape[1]):
        above = resolution
        for i in range(last):
            out[i, point], above = (above - coordinates[i]) / resolution, coordinates[i]
        out[last, point] = above / resolution
        i = last - 1
        while i > 0 and coordinates[i] == coordinates[i - 1]:
            coordinates[i] = 0
            i -= 1
        if i >= 0:
            coordinates[i] += 1


@entry
def interpolate(
    ranks: Int2D,
    beliefs: Float2D,
    fractions: Scratch[Float1D],
    strides: Scratch[Int1D],
    points: Out[Index2D],
    weights: Out[Float2D],
) -> None:
    """beliefs[:, j] = Σ_k weights[k, j] grid[:, points[k, j]]

    Round the coordinates down, then raise them one at a time, the largest fraction first.
    `fractions` and `strides` are [X - 1].
    """
    last, resolution = len(fractions), ranks.shape[1] - 1
    for j in range(beliefs.shape[1]):
        point, tail = 0, 0.0
        for i in range(last - 1, -1, -1):
            tail += beliefs[i + 1, j]
            coordinate = min(tail, 1.0) * resolution
            whole = min(int(coordinate), resolution - 1)
            point += ranks[i, whole]
            # An insertion sort. On a tie the lower i goes first, which keeps coordinates falling.
            k = i
            while k + 1 < last and fractions[k + 1] > coordinate - whole:
                fractions[k], strides[k] = fractions[k + 1], strides[k + 1]
                k += 1
            fractions[k], strides[k] = coordinate - whole, ranks[i, whole + 1] - ranks[i, whole]
        above = 1.0
        for k in range(last):
            points[k, j], weights[k, j] = point, above - fractions[k]
            point, above = point + strides[k], fractions[k]
        points[last, j], weights[last, j] = point, above
