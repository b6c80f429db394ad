"""Tell what kind of agent one is, and adapt it to the `Policy` protocol."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from detenv.problem import Problem
from planners.agents.functions import Batched, BatchedPolicy, FunctionPolicy
from planners.agents.planner import Planner
from planners.agents.policy import Memory, Policy, Seen, objects
from planners.rl.policy import is_model, model_policy


def as_policy(agent: Any, problem: Problem, *, deterministic: bool = True) -> Policy:
    """`agent` as a `Policy`, if it fits `problem`."""
    n_actions = problem.model.n_actions
    if isinstance(agent, Policy):
        return agent
    if isinstance(getattr(agent, "problem", None), Problem):
        _check_sizes(agent.problem, problem)
    if not isinstance(agent, type):
        if hasattr(agent, "as_policy"):
            policy: Policy = agent.as_policy(problem, deterministic=deterministic)
            return policy
        if hasattr(agent, "remember") and hasattr(agent, "probabilities"):
            return _RandomisedPolicy(agent, problem)
        if isinstance(agent, Planner):
            return _PlannerPolicy(agent)
        if is_model(agent):
            return model_policy(agent, problem, deterministic=deterministic)
        if hasattr(agent, "predict"):
            return _PredictPolicy(agent.predict, deterministic)
        if isinstance(agent, Batched):
            return BatchedPolicy(agent, n_actions, deterministic)
        if _is_network(agent):
            raise ValueError(
                "a network does not say what it reads: wrap it in a function that makes its "
                "input from obs['x'] and obs['belief'], and pass planners.batched(function)"
            )
        if callable(agent):
            return FunctionPolicy(agent, n_actions, deterministic)
    raise ValueError(
        "agent must be a planner, a Stable-Baselines3 model or a function of the "
        f"observation, got {agent!r}"
    )


class _PlannerPolicy(Policy):
    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def choose(self, memory: Memory, seen: Seen) -> Any:
        return self._planner.decide(seen.x, seen.belief, seen.mask)


class _RandomisedPolicy(Policy):
    """An agent with `remember(memory, y)` and `probabilities(memory)`, [X, U]."""

    def __init__(self, agent: Any, problem: Problem) -> None:
        self._agent, self._model = agent, problem.model

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        before = [None] * len(seen.x) if memory is None else memory[0]
        ys = seen.readings.copy() if self._model.n_observations is None else seen.y.tolist()
        after = [self._agent.remember(own, y) for own, y in zip(before, ys, strict=True)]
        return objects(after), objects([self._table(own) for own in after])

    def _table(self, memory: Any) -> Any:
        table = np.asarray(self._agent.probabilities(memory), np.float64)
        if table.shape != (shape := (self._model.n_states, self._model.n_actions)):
            raise ValueError(f"the agent's probabilities must be {shape}, got {table.shape}")
        return table

    def choose(self, memory: Memory, seen: Seen) -> Any:
        return np.array([table[x] for table, x in zip(memory[1], seen.x.tolist(), strict=True)])


class _PredictPolicy(Policy):
    """Any object with Stable-Baselines3's `predict`.

    Nothing says which axis of its state is the batch's, so with a state it plays episodes singly.
    """

    def __init__(self, predict: Callable[..., Any], deterministic: bool) -> None:
        self._predict, self._deterministic = predict, deterministic
        self._takes = inspect.signature(predict).parameters
        self._stateful = False

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        return objects([None] * len(seen.x)) if memory is None else memory

    def choose(self, memory: Memory, seen: Seen) -> Any:
        if not self._stateful:
            actions, state = self._ask(seen, slice(None), None)
            if state is None:
                return actions
            self._stateful, self.private = True, "its state may hold its own past"
        actions = []
        for i, state in enumerate(memory):
            action, memory[i] = self._ask(seen, slice(i, i + 1), state)
            actions.append(action)
        return np.concatenate(actions)

    def _ask(self, seen: Seen, rows: slice, state: Any) -> tuple[Any, Any]:
        obs = {"x": seen.x[rows].copy(), "belief": seen.belief[rows].copy()}
        starting = np.full(len(obs["x"]), seen.t == 0)
        offered = {"state": state, "episode_start": starting, "action_masks": seen.mask[rows]}
        taken = {key: value for key, value in offered.items() if key in self._takes}
        actions, state, *_ = *self._predict(obs, deterministic=self._deterministic, **taken), None
        return np.ravel(actions), state


def _is_network(agent: Any) -> bool:
    """Whether it is a torch module that was not written to take an observation."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(agent, torch.nn.Module):
        return False
    return bool(type(agent).__module__.startswith("torch."))


def _check_sizes(own: Problem, problem: Problem) -> None:
    made, model = own.model, problem.model
    if (made.n_states, made.n_actions) != (model.n_states, model.n_actions):
        raise ValueError(
            f"the agent was made for another problem: it has {made.n_states} states and "
            f"{made.n_actions} actions, and this one has {model.n_states} and {model.n_actions}"
        )
