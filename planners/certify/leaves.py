"""Bounds on what follows a leaf of the search tree, whatever the belief there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.nominal import solve_nominal
from detenv.problem import Problem
from planners.search.graph import detection_values


@dataclass(frozen=True)
class Leaves:
    """Bounds on W = V + w_detection detection, by state and by the latest few observations.

    Those observations are a *history*, numbered from 0, the empty one.
    """

    problem: Problem
    safe: bool  # nothing that the ego does from here on can surprise the adversary
    bracket: Floats  # [X, 2, histories]: below and above W, where o(x) > 0
    lost: Floats  # [X]: below W, even where o(x) = 0
    next_history: Ints  # [Y, histories]

    @cached_property
    def gaps(self) -> Floats:
        """[X], the bracket's width with no history."""
        return self.bracket[:, 1, 0] - self.bracket[:, 0, 0] + (self.bracket[:, 0, 0] - self.lost)

    def values(self, states: Ints, beliefs: Floats, histories: Ints) -> Floats:
        """[S, 2, B]: below and above V, in `states` at `beliefs`, [X, B]."""
        values = np.stack([self.bracket[x].take(histories, axis=1) for x in states])
        if not self.safe:
            values[:, 0] = np.where(beliefs[states] > 0, values[:, 0], self.lost[states, None])
        values += detection_values(self.problem, states, beliefs)[:, None]
        return values


def blind_leaves(problem: Problem, *, safe: bool) -> Leaves:
    """The bounds that know no observations: all future detection lies between 0 and 1."""
    model = problem.model
    running = ~problem.tables.terminal[:, None]
    least, most = (running * cost for cost in sorted((0.0, problem.w_detection)))
    rewards = problem.w_nominal * model.rewards

    def optimum(rewards: Floats) -> Floats:
        return solve_nominal(model.transitions, rewards, model.discount, model.terminal).values

    upper = optimum(rewards - least) + least[:, 0]
    if safe:
        lower = lost = optimum(rewards - most) + most[:, 0]
    else:
        # Where o(x) > 0, the actions that the adversary expects are allowed, and keep it so.
        barred = running * (problem.adversary.policy == 0)
        penalty = (np.ptp(rewards - most) + 1) / (1 - model.discount)
        lower = optimum(rewards - most - barred * penalty) + most[:, 0]
        # Elsewhere any action may be forced, but one surprise is enough to make o(x) > 0.
        lost = most[:, 0] - optimum(most - rewards) - running[:, 0] * problem.surprise_cost
    bracket = np.stack([lower, upper], axis=1)[:, :, None]
    n_observations = model.joint.listed_count()
    return Leaves(problem, safe, bracket, lost, np.zeros((n_observations, 1), np.uint32))
