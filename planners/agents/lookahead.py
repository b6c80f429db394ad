"""Finite-horizon search with feedback."""

import contextlib
from typing import Any

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.backend import clock
from detenv.problem import Problem
from planners.agents.planner import Planner
from planners.search.limits import MAX_HORIZON, MAX_TREE_SIZE, checked_horizon
from planners.search.tree import Tree
from planners.search.walk import OutOfTimeError


class Lookahead(Planner):
    """`RecedingHorizon`'s objective, but each action is chosen after seeing where the last led.

    That is expectimax over the allowed actions, with surprise costs counted. It is exact.

    Args:
        horizon: the number of steps to search; 3 unless `seconds` is given.
        seconds: in place of a horizon, deepen for as long as each decision fits in this time.
            The actions then depend on the machine's speed.
        w_tail: stands in for detection beyond the horizon.
        threads: share a deep search among this many threads. The values stay the same.
        max_size: refuse a horizon that needs more operations than this for one decision.

    Attributes:
        depth: the horizon that the latest decision reached.
    """

    _FIXED = ("problem", "w_tail")

    def __init__(
        self,
        problem: Problem,
        *,
        horizon: int | None = None,
        seconds: float | None = None,
        w_tail: float = 0.0,
        threads: int = 1,
        max_size: float = MAX_TREE_SIZE,
    ) -> None:
        super().__init__(problem)
        if horizon is not None and seconds is not None:
            raise ValueError("give horizon or seconds, not both")
        self.w_tail = checks.number("w_tail", w_tail)
        self.threads = checks.integer("threads", threads, least=1)
        self._tree = Tree(problem, w_tail=self.w_tail)
        self.horizon = None
        self.seconds = None if seconds is None else checks.positive("seconds", seconds)
        if seconds is None:
            self.horizon = checked_horizon(self._tree, 3 if horizon is None else horizon, max_size)
        self.depth = self.horizon or 0

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "seconds" and value is not None and vars(self).get("horizon") is not None:
            raise ValueError("seconds counts only with no horizon: set horizon to None first")
        super().__setattr__(name, value)

    def score(self, x: Ints, beliefs: Floats) -> Floats:
        if self.horizon is not None:
            return self._tree.action_values(x, beliefs, self.horizon, threads=self.threads)
        x, beliefs, _ = self._checked(x, beliefs)
        values = np.empty((len(x), self.problem.model.n_actions))
        for i in range(len(x)):
            values[i] = self._deepen(x[i : i + 1], beliefs[i : i + 1])
        return values

    def _deepen(self, x: Ints, belief: Floats) -> Floats:
        assert self.seconds is not None
        deadline = clock() + self.seconds
        depth, values = 1, self._tree.action_values(x, belief, 1)
        with contextlib.suppress(OutOfTimeError, checks.TooLargeError):
            while depth < MAX_HORIZON:
                values = self._tree.action_values(
                    x, belief, depth + 1, deadline=deadline, threads=self.threads
                )
                depth += 1
        self.depth = depth
        return values
