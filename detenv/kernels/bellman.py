"""The Bellman backup of a plain MDP."""

import math

from detenv.kernels.compiler import entry
from detenv.kernels.sparse import Sparse, dot
from detenv.kernels.types import Float1D, Float2D, Out


@entry
def sweep(
    moves: Sparse,
    rewards: Float2D,
    discount: float,
    values: Float1D,
    backward: bool,
    out: Out[Float1D],
) -> tuple[float, float]:
    """out[x] = max_u rewards[x, u] + discount Σ_x' moves[(x, u), x'] values[x']

    `out` may be `values`. Returns the least and the greatest change.
    """
    n_states, n_actions = rewards.shape
    least, most = math.inf, -math.inf
    for i in range(n_states):
        x = n_states - 1 - i if backward else i
        best = -math.inf
        for u in range(n_actions):
            best = max(best, rewards[x, u] + discount * dot(moves, x * n_actions + u, values))
        least, most = min(least, best - values[x]), max(most, best - values[x])
        out[x] = best
    return least, most
