"""Many episodes of one problem, stepped together: the core of every env and of evaluation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.envs import contract
from detenv.envs.opening import opening as plain_opening
from detenv.kernels import lane_steps, support_steps
from detenv.kernels.episode import Batch, Opening, Outcome
from detenv.kernels.masking import Cover
from detenv.kernels.tracking import Work
from detenv.problem import Problem

_MOST_JOINT_OBSERVATIONS = 1024  # Lanes pass over all of them, which sensors taken apart do not.


class Copies:
    """`count` egos. It counts no steps and resets nothing by itself.

    `now` and `outcome` are overwritten in place, so copy what you hand on. `draw(copies, out)`
    fills those rows of `out` with uniform numbers. `copies` is always a sorted uint32 array of
    indices, and None means all.
    """

    def __init__(
        self,
        problem: Problem,
        count: int,
        draw: Callable[[Ints, Floats], None],
        *,
        on_prohibited: str = "replace",
    ) -> None:
        self.problem = problem
        self.draw = draw
        self.on_prohibited = checks.choice("on_prohibited", on_prohibited, contract.ON_PROHIBITED)
        self._replace = on_prohibited == "replace"
        self.now = Batch.empty(problem.tables, len(problem.model.sensors), count)
        self.outcome = Outcome.zeros(count)
        self._all = np.arange(count, dtype=np.uint32)
        self._draws = np.empty((count, 2))
        self._opening = plain_opening(problem)
        model, adversary = problem.model, problem.adversary
        self._in_lanes = model.n_states <= lane_steps.MOST_STATES and (
            len(model.sensors) <= 1
            or (model.n_observations or math.inf) <= _MOST_JOINT_OBSERVATIONS
        )
        self._tables: tuple[Any, ...]
        self._scratch: tuple[Any, ...]
        if self._in_lanes and model.n_observations is not None:
            readings = model.joint.readings(np.arange(model.n_observations))
            self._tables = problem.tables, lane_steps.Listing(adversary.tables, readings)
            self._scratch = (lane_steps.Block.empty(adversary.tables, model.n_states, count),)
        else:
            self._in_lanes, tracker = False, adversary.dynamics.tracker
            supports = support_steps.Supports.empty(model.n_states, count)
            self._tables = problem.tables, tracker
            self._scratch = Work.clean(tracker), Cover.empty(tracker.factors), supports

    def reset(self, copies: Ints | None = None, opening: Opening | None = None) -> None:
        """Begin an episode in each of `copies`."""
        copies = self._all if copies is None else copies
        self.draw(copies, self._draws)
        opening = opening or self._opening
        reset: Any = lane_steps.reset if self._in_lanes else support_steps.reset
        reset(*self._tables, opening, copies, self._draws, *self._scratch, self.now)
        if opening.observed and not self._in_lanes:
            self._number(copies)

    def step(self, actions: Ints, copies: Ints | None = None) -> Outcome:
        """Step each of `copies`; the other rows keep what they held.

        `actions` is [count], int64 and contiguous, and the caller has checked its range.
        """
        copies, now = self._all if copies is None else copies, self.now
        if self.on_prohibited == "raise":
            for i in copies[~now.mask[copies, actions[copies]]]:
                raise contract.prohibited_error(self.problem.model, now.x[i], actions[i])
        self.draw(copies, self._draws)
        step: Any = lane_steps.step if self._in_lanes else support_steps.step
        draws, outcome = self._draws, self.outcome
        step(*self._tables, actions, self._replace, copies, draws, *self._scratch, now, outcome)
        if not self._in_lanes:
            self._number(copies)
        return outcome

    def _number(self, copies: Ints) -> None:
        self.now.y[copies] = self.problem.model.joint.numbers(self.now.readings[copies])
