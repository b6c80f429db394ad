"""The Bellman backup of a plain MDP."""

import math

from detenv.arrays import Floats
from detenv.kernels.compiler import kernel
from detenv.kernels.sparse import Sparse, dot


@kernel
def sweep(
    moves: Sparse, rewards: Floats, discount: float, values: Floats, backward: bool, out: Floats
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
