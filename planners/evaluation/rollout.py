"""The one loop that plays episodes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.backend import Copies, Outcome, Streams, clock
from detenv.problem import Problem
from planners.agents.policy import Memory, Policy, Seen, checked_probabilities, rows_of

_BATCH_ENTRIES = 2**22
_MOST_COPIES = 4096


class Transition(NamedTuple):
    """Step t of the episodes that are still running. Every array has one row for each."""

    t: int
    episodes: Ints  # their numbers
    before: Seen
    memory: Memory  # on which the agent chose
    choice: Ints | Floats  # its actions, or the probabilities that they were drawn from
    actions: Ints  # before any was replaced
    outcome: Outcome
    next_x: Ints
    y: Ints
    readings: Ints
    seconds: float  # that the agent took to choose
    rows: Ints | slice  # `episodes`; as a slice, which indexes faster, until one has ended


def batch_size(problem: Problem) -> int:
    """How many observations an agent is shown at once: many, but their beliefs fit in 32 MB."""
    return max(1, min(_MOST_COPIES, _BATCH_ENTRIES // problem.model.n_states))


def play(
    policy: Policy,
    problem: Problem,
    *,
    episodes: int,
    steps: int,
    seed: int,
    on_prohibited: str = "replace",
) -> Iterator[Transition]:
    """Play batches of episodes, one batch after another.

    Episode i draws two numbers a step from a stream that depends on `seed` and i alone, so
    different agents meet the same luck. Actions are drawn from a second such stream.
    """
    luck, dice, random = (np.random.default_rng(key) for key in (seed, [seed, 1], [seed, 2]))
    size = batch_size(problem)
    for first in range(0, episodes, size):
        count = min(size, episodes - first)
        copies = Copies(
            problem, count, Streams.independent(luck, count), on_prohibited=on_prohibited
        )
        copies.reset()
        roll, rolls = Streams.independent(dice, count), np.empty((count, 2))
        running, actions = np.arange(count, dtype=np.uint32), np.zeros(count, np.int64)
        now, memory = copies.now, None
        for t in range(steps):
            fields: list[Any] = [now.x, now.belief, now.mask, now.y, now.readings]
            x, belief, mask, y, readings = (field.take(running, axis=0) for field in fields)
            seen = Seen(t, x, belief, mask, y, readings, random)
            started = clock()
            memory = policy.remember(memory, seen)
            chosen = choice = choice_of(policy, memory, seen)
            seconds = clock() - started
            if choice.ndim == 2:
                roll(running, rolls)
                chosen = _drawn(choice, rolls[running, 0])
            actions[running] = chosen
            outcome = Outcome._make([part.take(running) for part in copies.step(actions, running)])
            after = now.x.take(running), now.y.take(running), now.readings.take(running, axis=0)
            numbers = running.astype(np.int64) + first
            rows = slice(first, first + count) if len(running) == count else numbers
            yield Transition(
                t, numbers, seen, memory, choice, chosen, outcome, *after, seconds, rows
            )
            if outcome.terminated.all():
                break
            if outcome.terminated.any():
                going_on = np.flatnonzero(~outcome.terminated)
                running, memory = running[going_on], rows_of(memory, going_on)


def choice_of(policy: Policy, memory: Memory, seen: Seen) -> Any:
    """The policy's actions [B] or probabilities [B, U], checked."""
    choice, shape = np.asarray(policy.choose(memory, seen)), seen.mask.shape
    if choice.ndim != 2:
        actions = checks.indices("the agent's actions", choice, shape[1])
        if len(actions) != shape[0]:
            raise ValueError(f"the agent gave {len(actions)} actions for {shape[0]} observations")
        return actions
    choice = checks.floats("the agent's probabilities", choice)
    if choice.shape != shape:
        raise ValueError(f"the agent's probabilities must be {shape}, got {choice.shape}")
    return checked_probabilities(choice)


def _drawn(probabilities: Floats, rolls: Floats) -> Ints:
    cumulative = probabilities.cumsum(axis=1)
    drawn: Ints = (cumulative <= rolls[:, None] * cumulative[:, -1:]).sum(axis=1)
    return drawn
