"""Many episodes of one problem, stepped together: the core of every env and of evaluation."""

from collections.abc import Callable

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.envs import contract
from detenv.kernels import episode
from detenv.kernels.compiler import pinned
from detenv.kernels.episode import Batch, Block, Opening, Outcome
from detenv.problem import Problem

_reset, _step = pinned(episode.reset), pinned(episode.step)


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
        self.now = Batch.empty(problem.tables, count)
        self.outcome = Outcome.zeros(count)
        self._all = np.arange(count, dtype=np.uint32)
        self._draws = np.empty((count, 2))
        self._block = Block.empty(problem.tables, count)
        self._opening = contract.opening(problem)

    def reset(self, copies: Ints | None = None, opening: Opening | None = None) -> None:
        """Begin an episode in each of `copies`."""
        copies = self._all if copies is None else copies
        self.draw(copies, self._draws)
        opening = opening or self._opening
        _reset(self.problem.tables, opening, copies, self._draws, self._block, self.now)

    def step(self, actions: Ints, copies: Ints | None = None) -> Outcome:
        """Step each of `copies`; the other rows keep what they held.

        `actions` is [count], int64 and contiguous, and the caller has checked its range.
        """
        copies, now = self._all if copies is None else copies, self.now
        if self.on_prohibited == "raise":
            for i in copies[~now.mask[copies, actions[copies]]]:
                raise contract.prohibited_error(self.problem.model, now.x[i], actions[i])
        self.draw(copies, self._draws)
        rules, block = self.problem.tables, self._block
        _step(rules, now, actions, self._replace, copies, self._draws, block, self.outcome)
        return self.outcome
