"""The one protocol by which every agent is played: planners, learnt models and functions.

B episodes run side by side. At each step, the first included, a policy is called twice:

    memory = policy.remember(memory, seen)    # memory is None at the first step
    choice = policy.choose(memory, seen)      # actions [B], or their probabilities [B, U]

A memory is None, an array with a row for each episode, or a tuple or dict of memories. The caller
drops the rows of episodes that end, and draws from probabilities with each episode's own stream.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from detenv.arrays import Bools, Floats, Ints

Memory: TypeAlias = Any

_SUM_TOLERANCE = 1e-4


class Seen(NamedTuple):
    """What B egos know at step t."""

    t: int
    x: Ints  # [B]
    belief: Floats  # [B, X], the adversary's
    mask: Bools  # [B, U]
    y: Ints  # [B], the adversary's latest observation, as in the env's info
    readings: Ints  # [B, K], the same for each sensor
    random: np.random.Generator  # seeded, and apart from the episodes' luck


class Policy(ABC):
    """An agent, ready to be played.

    Attributes:
        private: why an observer who knows the policy could not work out its choice in every state,
            such as "it remembers its own states". None if one could: the memory then follows from
            the observations alone, and `choose` may be asked about states that the ego is not in.
        on_prohibited: what becomes of its prohibited actions, unless the user says.
    """

    private: str | None = None
    on_prohibited = "replace"

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        """The memory once it has taken in `seen`."""
        return memory

    @abstractmethod
    def choose(self, memory: Memory, seen: Seen) -> Any:
        """Integer actions [B], or probabilities [B, U] to draw them from."""

    def tables(self, memory: Memory) -> Floats | None:
        """[B, X, U], its probabilities in every state, if it has them at hand."""
        return None

    def review(self) -> None:  # noqa: B027
        """Called after the last episode, to warn of anything that spoils the results."""

    def require_public(self) -> None:
        if self.private:
            raise ValueError(f"the informed audit cannot follow this agent, since {self.private}")


def checked_probabilities(given: Floats) -> Floats:
    """Distributions along the last axis, with their rounding errors divided out."""
    sums = given.sum(axis=-1, keepdims=True)
    if not (given.min() >= 0 and np.abs(sums - 1).max() <= _SUM_TOLERANCE):
        raise ValueError("the agent's probabilities must be at least 0, and each row must sum to 1")
    normalised: Floats = given / sums
    return normalised


def rows_of(memory: Memory, rows: Any) -> Memory:
    """The memory of some of the episodes."""
    if isinstance(memory, dict):
        return {key: rows_of(part, rows) for key, part in memory.items()}
    if isinstance(memory, tuple):
        return tuple(rows_of(part, rows) for part in memory)
    return None if memory is None else memory[rows]


def objects(items: list[Any]) -> Memory:
    """A memory that holds any one object for each episode."""
    return np.fromiter(items, object, len(items))
