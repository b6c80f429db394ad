"""The one loop that plays episodes."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from detenv.arrays import Ints
from detenv.envs.copies import Copies
from detenv.kernels.episode import Batch, Outcome
from detenv.kernels.streams import Streams
from detenv.problem import Problem
from planners.evaluation.policies import Policy

_BATCH_ENTRIES = 2**22
_MOST_COPIES = 4096


class Transition(NamedTuple):
    """Step t of the episodes that are still running. Every array has one row for each."""

    t: int
    episodes: Ints  # their numbers
    before: Batch
    actions: Ints  # as the agent chose them
    outcome: Outcome
    next_x: Ints
    y: Ints
    seconds: float  # that the agent took to choose


def batch_size(problem: Problem) -> int:
    """How many observations an agent is shown at once: many, but their beliefs fit in 32 MB."""
    return max(1, min(_MOST_COPIES, _BATCH_ENTRIES // problem.model.n_states))


def play(
    policy: Policy, problem: Problem, *, episodes: int, steps: int, seed: int
) -> Iterator[Transition]:
    """Play batches of episodes, one batch after another.

    Episode i draws two numbers a step from a stream that depends on `seed` and i alone, so
    different agents meet the same luck.
    """
    generator = np.random.default_rng(seed)
    size = batch_size(problem)
    for first in range(0, episodes, size):
        count = min(size, episodes - first)
        copies = Copies(problem, count, Streams.independent(generator, count))
        copies.reset()
        running, actions = np.arange(count, dtype=np.uint32), np.zeros(count, np.int64)
        for t in range(steps):
            before = Batch._make([field.take(running, axis=0) for field in copies.now])
            started = time.perf_counter()
            actions[running] = chosen = policy(before.x, before.belief, before.mask)
            seconds = time.perf_counter() - started
            outcome = Outcome._make(
                [field.take(running) for field in copies.step(actions, running)]
            )
            next_x, y = copies.now.x.take(running), copies.now.y.take(running)
            numbers = running.astype(np.int64) + first
            yield Transition(t, numbers, before, chosen, outcome, next_x, y, seconds)
            running = running[~outcome.terminated]
            if not len(running):
                break
