"""The paper's receding-horizon planner (its Theorem 2)."""

import numpy as np

from detenv import checks
from detenv.arrays import Bools, Floats, Ints
from detenv.problem import Problem
from planners.agents.planner import Planner, best_actions
from planners.search.limits import MAX_TREE_SIZE, checked_horizon
from planners.search.tree import Tree


class RecedingHorizon(Planner):
    """Find the best open-loop sequence of N actions, exactly, and take its first. It maximises

        w_nominal E[Σ_{t<N} γ^t R(x_t, u_t) + γ^N V(x_N)]
            - w_detection o_0(x_0) - (w_detection + w_tail) E[Σ_{0<t<N} γ^t o_t(x_t)]

    where V is the nominal value. A sequence is ruled out if any of its actions is prohibited
    anywhere it can lead. If all are, `act` does what `Lookahead` of the same horizon would.

    Args:
        horizon: N.
        w_tail: stands in for detection beyond the horizon (the paper's w_a').
        threads: share a deep search among this many threads. The values stay the same.
        max_size: refuse a horizon that needs more operations than this for one decision.
    """

    _FIXED = ("problem", "w_tail")

    def __init__(
        self,
        problem: Problem,
        *,
        horizon: int = 3,
        w_tail: float = 0.0,
        threads: int = 1,
        max_size: float = MAX_TREE_SIZE,
    ) -> None:
        super().__init__(problem)
        self.w_tail = checks.number("w_tail", w_tail)
        self.threads = checks.integer("threads", threads, least=1)
        self._tree = Tree(problem, open_loop=True, w_tail=self.w_tail)
        self._fallback = Tree(problem, w_tail=self.w_tail)
        self.horizon = checked_horizon(self._tree, horizon, max_size)

    def score(self, x: Ints, beliefs: Floats) -> Floats:
        return self._tree.action_values(x, beliefs, self.horizon, threads=self.threads)

    def decide(self, x: Ints, beliefs: Floats, masks: Bools | None = None) -> Ints:
        x, beliefs, masks = self._checked(x, beliefs, masks)
        values = self._scores(x, beliefs)
        stuck = values.max(axis=1) == -np.inf
        if stuck.any():
            values[stuck] = self._fallback.action_values(x[stuck], beliefs[stuck], self.horizon)
        return best_actions(values, masks)
