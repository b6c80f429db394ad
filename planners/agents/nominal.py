"""The agent that ignores the adversary."""

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.rules import best_nominal
from detenv.problem import Problem
from planners.agents.planner import Planner
from planners.search.tree import Tree


class Nominal(Planner):
    """Follow the nominal optimal policy, whatever the weights.

    Where that action is prohibited, it takes the allowed one of highest nominal value, as the env
    would. Its `action_values` count this step's detection and none after it.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._tree = Tree(problem)

    def score(self, x: Ints, beliefs: Floats) -> Floats:
        return self._tree.action_values(x, beliefs, 1)

    def decide(self, x: Ints, beliefs: Floats, masks: Bools | None = None) -> Ints:
        if masks is None or not masks.any(axis=1).all():
            masks = np.isfinite(self.score(x, beliefs))
        actions = self.problem.model.nominal.policy[x]
        for i in np.flatnonzero(~masks[np.arange(len(x)), actions]):
            actions[i] = best_nominal(self.problem.tables, x[i], masks[i].copy())
        return actions
