"""Models from Gymnasium envs that publish their dynamics as a table `P`."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from detenv import checks, probabilities
from detenv.arrays import Floats
from detenv.model import Model

_OUTCOME = np.dtype(
    [("x", int), ("u", int), ("chance", float), ("next_x", int), ("reward", float), ("ends", bool)]
)


def from_gymnasium(
    env: gym.Env[Any, Any], sensor: Any, *, discount: float = 0.99, start: Any = None
) -> Model:
    """The MDP of an env such as FrozenLake, CliffWalking or Taxi, watched through `sensor`.

    States and actions keep their numbers. A reward that depends on the outcome becomes its mean,
    and the states in which an episode ends become terminal. Wrappers are ignored.

    Args:
        env: `env.unwrapped.P[x][u]` lists (probability, next state, reward, terminated).
        sensor: [X, Y] or [U, X, Y], as for `Model`.
        discount: strictly between 0 and 1.
        start: [X], by default the env's `initial_state_distrib`.
    """
    core = getattr(env, "unwrapped", None)
    if core is None or not hasattr(core, "P"):
        raise ValueError(f"env must be a Gymnasium env with a transition table P, got {env!r}")
    if getattr(core, "fickle_passenger", False):
        raise ValueError("env has fickle_passenger=True, which acts outside its table P")
    start = getattr(core, "initial_state_distrib", None) if start is None else start
    if start is None:
        raise ValueError("env has no initial_state_distrib: give start=")

    outcomes, n_states, n_actions = _outcomes(core.P)
    start = probabilities.distribution("start", start, n_states)
    rewards = np.zeros((n_states, n_actions))
    np.add.at(rewards, (outcomes["x"], outcomes["u"]), outcomes["chance"] * outcomes["reward"])
    transitions = [
        sparse.csr_array((part["chance"], (part["x"], part["next_x"])), shape=(n_states, n_states))
        for part in (outcomes[outcomes["u"] == u] for u in range(n_actions))
    ]
    terminal = _terminal_states(outcomes, start)
    return Model(transitions, sensor, rewards, discount, start=start, terminal=terminal)


def _outcomes(table: Any) -> tuple[Any, int, int]:
    """The outcomes that can happen, as `_OUTCOME` records; then X and U."""
    try:
        n_states, n_actions = len(table), max(len(table[x]) for x in range(len(table)))
        rows = [(x, u, *row) for x, u in np.ndindex(n_states, n_actions) for row in table[x][u]]
        outcomes = np.array(rows, _OUTCOME)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            "env's P[x][u] must list (probability, next state, reward, terminated) for every "
            f"state and action, counted from 0: {error!r}"
        ) from None
    checks.indices("the next states in env's P", outcomes["next_x"], n_states)
    return outcomes[outcomes["chance"] != 0], n_states, n_actions


def _terminal_states(outcomes: Any, start: Floats) -> list[int]:
    """Move the `terminated` flag from transitions to states, if that changes no episode."""
    from scipy.sparse.csgraph import dijkstra  # Slow to import.

    ending, going = outcomes[outcomes["ends"]], outcomes[~outcomes["ends"]]
    edges = np.array([going["x"], going["next_x"]], np.int32)
    graph = sparse.csr_array((np.ones(len(going)), tuple(edges)), shape=(len(start), len(start)))
    # Taxi breaks the rule in states that no episode visits, so only the others are held to it.
    visited = np.isfinite(dijkstra(graph, indices=np.flatnonzero(start), min_only=True))
    for outcome in ending[visited[ending["x"]] & visited[ending["next_x"]]]:
        raise ValueError(
            f"env's state {outcome['next_x']} ends the episode after action {outcome['u']} in "
            f"state {outcome['x']}, but not always: give the ending a state of its own"
        )
    return [int(x) for x in np.unique(ending["next_x"]) if not visited[x]]
