"""One calling convention for planners, Stable-Baselines3 models and plain functions."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from detenv import checks
from detenv.arrays import Bools, Floats, Ints
from detenv.envs.contract import observation_space
from detenv.problem import Problem
from planners.agents.planner import Planner

Policy = Callable[[Ints, Floats, Bools], Ints]
"""(x [B], beliefs [B, X], masks [B, U]) -> actions [B]"""


def as_policy(agent: Any, problem: Problem) -> Policy:
    """`agent` as a `Policy` whose actions are checked, if it fits `problem`."""
    model = problem.model
    if isinstance(agent, Planner):
        own = agent.problem.model
        _check_spaces(observation_space(own), gym.spaces.Discrete(own.n_actions), problem)
        choose: Callable[..., Any] = agent.decide
    elif hasattr(agent, "predict") and not isinstance(agent, type):
        if hasattr(agent, "observation_space") and hasattr(agent, "action_space"):
            _check_spaces(agent.observation_space, agent.action_space, problem)
        choose = _from_predict(agent.predict)
    elif callable(agent) and not isinstance(agent, type):
        choose = _from_function(agent, model.n_actions)
    else:
        raise ValueError(
            "agent must be a planner, a Stable-Baselines3 model or a function of the "
            f"observation, got {agent!r}"
        )

    def policy(x: Ints, beliefs: Floats, masks: Bools) -> Ints:
        actions = checks.indices("the agent's actions", choose(x, beliefs, masks), model.n_actions)
        if len(actions) != len(x):
            raise ValueError(f"the agent gave {len(actions)} actions for {len(x)} observations")
        return actions

    return policy


def _from_predict(predict: Callable[..., Any]) -> Callable[..., Any]:
    takes_masks = "action_masks" in inspect.signature(predict).parameters

    def choose(x: Ints, beliefs: Floats, masks: Bools) -> Any:
        extra = {"action_masks": masks} if takes_masks else {}
        return np.ravel(predict({"x": x, "belief": beliefs}, deterministic=True, **extra)[0])

    return choose


def _from_function(function: Callable[..., Any], n_actions: int) -> Callable[..., Any]:
    def choose(x: Ints, beliefs: Floats, masks: Bools) -> list[int]:
        observations = ({"x": int(x[i]), "belief": beliefs[i].copy()} for i in range(len(x)))
        return [
            checks.integer("the agent's action", function(obs), below=n_actions)
            for obs in observations
        ]

    return choose


def _check_spaces(observations: gym.Space[Any], actions: gym.Space[Any], problem: Problem) -> None:
    model = problem.model
    fields = getattr(observations, "spaces", None)
    if not (isinstance(fields, dict) and fields.keys() == {"x", "belief"}):
        raise ValueError(
            f"the agent was made for another environment: it expects {observations}, "
            "not an x and a belief"
        )
    sizes = getattr(fields["x"], "n", None), getattr(actions, "n", None)
    if sizes != (model.n_states, model.n_actions):
        raise ValueError(
            f"the agent was made for another problem: it has {sizes[0]} states and {sizes[1]} "
            f"actions, and this one has {model.n_states} and {model.n_actions}"
        )
