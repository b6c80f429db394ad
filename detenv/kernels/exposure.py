"""What counts as being seen: detection(x, o) = Σ_z exposure[x, z] o(z).

A row of the exposure is a few *spans* of consecutive states. States share rows: those of a secret
place have the same one, and under a radius all have one disc, which each moves to its own cell.
"""

from typing import NamedTuple

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.sparse import Sparse, entries
from detenv.kernels.types import Float1D, Float2D, Index1D, Int1D, Out


class Exposure(NamedTuple):
    """Spans lie on a line of positions, each of which is a state, or a cell of a padded map."""

    spans: Sparse  # [row, position]: where each span begins, and its entries' value
    lengths: Index1D  # [span]: in positions
    row: Index1D  # [X]: an empty one for a terminal state
    shift: Index1D  # [X]: how far the state moves its row along the line
    before: Index1D  # [positions + 1]: how many states lie before each position
    counted: Float1D  # [X]: 0 for a terminal state, and otherwise 1
    own: bool = False  # it is the identity, for which an env step skips the spans


@kernel
def span(exposure: Exposure, x: int, k: int) -> range:
    """The states of span k, which is one of `entries(exposure.spans, exposure.row[x])`."""
    position = exposure.shift[x] + exposure.spans.columns[k]
    return range(exposure.before[position], exposure.before[position + exposure.lengths[k]])


@kernel
def detection(exposure: Exposure, x: int, belief: Float1D) -> float:
    """In state x, under one belief."""
    if exposure.own:
        return float(exposure.counted[x] * belief[x])
    total = 0.0
    for k in entries(exposure.spans, exposure.row[x]):
        for z in span(exposure, x, k):
            total += exposure.spans.values[k] * exposure.counted[z] * belief[z]
    return 1.0 if total > 1 else total


@kernel
def expose(exposure: Exposure, states: Index1D, beliefs: Float2D, out: Out[Float2D]) -> None:
    """out[s, j] = the detection in states[s], under the belief in lane j."""
    for s in range(len(states)):
        x, total, previous = states[s], out[s], states[s - 1]
        same_row = exposure.row[x] == exposure.row[previous]
        if s > 0 and same_row and exposure.shift[x] == exposure.shift[previous]:
            for j in range(len(total)):
                total[j] = out[s - 1, j]
            continue
        for j in range(len(total)):
            total[j] = 0.0
        for k in entries(exposure.spans, exposure.row[x]):
            for z in span(exposure, x, k):
                weight, belief = exposure.spans.values[k] * exposure.counted[z], beliefs[z]
                for j in range(len(total)):
                    total[j] += weight * belief[j]


def exposed(exposure: Exposure, states: Ints, beliefs: Floats) -> Floats:
    """`expose`, into a new [S, B] array. `states` is uint32, and `beliefs` [X, B], in C order."""
    out = np.empty((len(states), beliefs.shape[1]))
    _expose(exposure, states, beliefs, out)
    return out


_expose = entry(expose)


@entry
def detect_all(exposure: Exposure, x: Int1D, beliefs: Float2D, out: Out[Float1D]) -> None:
    """`detection`, for states [B] and beliefs [B, X]."""
    for i in range(len(x)):
        out[i] = detection(exposure, x[i], beliefs[i])
