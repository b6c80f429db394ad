"""A table of action values, and the search that may end on it."""

import math

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Batch, exposed, masks_at
from detenv.problem import Problem
from planners.search.tree import Tree

LEVELS = np.array([0.03, 0.3, 0.7])
"""The ego's *level* is how many of these its detection exceeds. Saved tables depend on them."""


class Plan:
    """One way to act.

    Args:
        table: [X, M, U], the action values in each state and level, without that step's detection.
            M is 1 if the level plays no part.
        horizon: as `Lookahead`'s, but the last step is the table's. 1 is no search.
    """

    def __init__(self, problem: Problem, table: Floats, horizon: int = 1) -> None:
        self.problem, self.table, self.horizon = problem, table, horizon
        self._tree = Tree(problem)

    @classmethod
    def nominal(cls, problem: Problem) -> "Plan":
        """It acts as `Nominal` does, even at `w_nominal=0`."""
        nominal = problem.model.nominal
        losses = np.where(nominal.tied, 0.0, nominal.values[:, None] - nominal.action_values)
        table = problem.w_nominal * nominal.values[:, None] - (problem.w_nominal or 1) * losses
        return cls(problem, table[:, None])

    def action_values(self, x: Ints, beliefs: Floats, deadline: float = math.inf) -> Floats:
        """[B, U], with minus infinity for a prohibited action."""
        if self.horizon > 1:
            steps = self.horizon - 1
            return self._tree.action_values(x, beliefs, steps, leaf=self._leaf, deadline=deadline)
        allowed = masks_at(self.problem, beliefs, np.arange(len(x)), x)
        detections = self.problem.detection(x, beliefs)
        values = self.table[x, self._levels(detections)]
        return np.where(allowed, values - self.problem.w_detection * detections[:, None], -np.inf)

    def choose(self, now: Batch, running: Ints, deadline: float) -> Ints:
        """The best allowed action of each running ego."""
        x = now.x[running]
        if self.horizon == 1 and self.table.shape[1] == 1:  # This spares a pass over the beliefs.
            values = np.where(now.mask[running], self.table[x, 0], -np.inf)
        else:
            values = self.action_values(x, now.belief[running], deadline)
        actions: Ints = values.argmax(axis=1)
        return actions

    def _levels(self, detections: Floats) -> Ints:
        return LEVELS[: self.table.shape[1] - 1].searchsorted(detections)

    def _leaf(self, states: Ints, beliefs: Floats, ys: Ints) -> Floats:
        detections = exposed(self.problem.tables.exposure, states.astype(np.uint32), beliefs)
        best = np.take_along_axis(self.table[states].max(axis=2), self._levels(detections), axis=1)
        values: Floats = best - self.problem.w_detection * detections
        return values
