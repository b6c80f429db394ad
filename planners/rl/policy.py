"""Stable-Baselines3 models as policies. Importing this does not load torch."""

import inspect
from typing import Any

import numpy as np

from detenv.problem import Problem
from planners.agents.policy import Memory, Policy, Seen


def is_model(agent: Any) -> bool:
    """Whether `model_policy` is the adapter for `agent`."""
    return all(hasattr(agent, name) for name in ("predict", "observation_space", "action_space"))


def model_policy(agent: Any, problem: Problem, *, deterministic: bool) -> Policy:
    """`agent` as a `Policy`, if it fits `problem`."""
    model, observations = problem.model, agent.observation_space
    fields = getattr(observations, "spaces", None)
    if not (isinstance(fields, dict) and fields.keys() == {"x", "belief"}):
        raise ValueError(
            f"the agent was made for another environment: it expects {observations}, "
            "not an x and a belief"
        )
    sizes = getattr(fields["x"], "n", None), getattr(agent.action_space, "n", None)
    if sizes != (model.n_states, model.n_actions):
        raise ValueError(
            f"the agent was made for another problem: it has {sizes[0]} states and {sizes[1]} "
            f"actions, and this one has {model.n_states} and {model.n_actions}"
        )
    return _ModelPolicy(agent, deterministic)


class _ModelPolicy(Policy):
    def __init__(self, model: Any, deterministic: bool) -> None:
        self._model, self._deterministic = model, deterministic
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters

    def choose(self, memory: Memory, seen: Seen) -> Any:
        extra = {"action_masks": seen.mask} if self._takes_masks else {}
        obs = {"x": seen.x, "belief": seen.belief}
        return np.ravel(self._model.predict(obs, deterministic=self._deterministic, **extra)[0])
