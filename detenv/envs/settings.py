"""What the single and the vector env are set to, and which of it may be assigned."""

import os
from abc import ABC, abstractmethod
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from detenv import checks
from detenv.drawing.renderer import RENDER_MODES
from detenv.envs.encodings import DictEncoding, Encoding, FlatEncoding
from detenv.envs.local import LocalEncoding
from detenv.problem import Problem

ENCODINGS: dict[str, type[Encoding]] = {
    "dict": DictEncoding,
    "flat": FlatEncoding,
    "local": LocalEncoding,
}


class Task:
    """A problem as an env presents it."""

    def __init__(self, problem: Problem, observation: str, vector_reward: bool) -> None:
        if not isinstance(vector_reward, bool | np.bool_):
            raise ValueError(f"vector_reward must be True or False, got {vector_reward!r}")
        self.problem = checks.instance("problem", problem, Problem)
        self.observation = checks.choice("observation", observation, ENCODINGS)
        self.encoding = ENCODINGS[observation](problem)
        self.action_space = spaces.Discrete(problem.model.n_actions)
        self.reward_space = _reward_space(problem) if vector_reward else None

    def with_problem(self, problem: Problem) -> "Task":
        """The same for another problem, if no agent or wrapper could tell by the spaces."""
        task = Task(problem, self.observation, self.reward_space is not None)
        for (name, old), new in zip(self._shapes().items(), task._shapes().values(), strict=True):
            if new != old:
                raise ValueError(
                    f"this problem would change the env's {name} from {old} to {new}: "
                    "make a new env for it"
                )
        return task

    def _shapes(self) -> dict[str, Any]:
        model = self.problem.model
        return {
            "observation space": self.encoding.space,
            "action space": self.action_space,
            "reward space": self.reward_space,
            "number of readings": len(model.sensors) if model.factored else 0,
        }


class _Fixed:
    """A keyword of `gym.make` that is no attribute, since the env would never read it again."""

    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: object, owner: type) -> Any:
        if env is None:
            return self
        if self._name not in vars(env):
            raise AttributeError(f"{owner.__name__} has no attribute {self._name!r}")
        return vars(env)[self._name]

    def __set__(self, env: object, value: Any) -> None:
        if type(env).__module__.startswith(("detenv.", "planners.")):
            raise AttributeError(f"cannot set {self._name}: {self._advice.format(self._name)}")
        vars(env)[self._name] = value  # A user's subclass may give the name a meaning.


class FixedKeywords:
    """Refuses the assignments that a curriculum might try, and says what works."""

    w_nominal, w_detection, surprise_cost, discount, adversary = (
        _Fixed("assign problem = detenv.load(problem, {}=...) instead") for _ in range(5)
    )
    on_prohibited, observation, vector_reward = (
        _Fixed("make a new env with {}=...") for _ in range(3)
    )


class Settings(FixedKeywords, ABC):
    """The attributes of both envs. Assigning one takes effect or raises."""

    _task: Task  # for the episodes that begin from now on
    _render_mode: str | None
    _spec: EnvSpec | None = None

    @property
    def problem(self) -> Problem:
        """Assign one with the same spaces, and the episodes that begin afterwards play it."""
        return self._task.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._task = self._task.with_problem(problem)

    @property
    def render_mode(self) -> str | None:
        """How `render` draws. Assigning it takes effect at once."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._render_mode = checked_render_mode(mode)
        self._restart_rendering()

    @property
    def spec(self) -> EnvSpec | None:
        """How the env was made, with its paths as strings so that `to_json` can write them."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs={k: _plain(v) for k, v in spec.kwargs.items()})

    @abstractmethod
    def _restart_rendering(self) -> None:
        """Draw in `render_mode` from the present step on."""

    def _declare_rewards(self) -> None:
        """MO-Gymnasium and TorchRL take an env that has these attributes to give vectors."""
        if self._task.reward_space is not None:
            self.reward_space, self.reward_dim = self._task.reward_space, 2


def checked_render_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.choice("render_mode", mode, RENDER_MODES)


def _reward_space(problem: Problem) -> spaces.Box:
    """It holds zero, which an autoreset pays."""
    rewards = problem.model.rewards
    low, high = [min(rewards.min(), 0), -1], [max(rewards.max(), 0), 0]
    return spaces.Box(np.array(low, np.float32), np.array(high, np.float32))


def _plain(argument: Any) -> Any:
    """An argument that means the same, and that `spec.to_json` can write."""
    if isinstance(argument, os.PathLike):
        return os.fspath(argument)
    if isinstance(argument, np.generic):
        return argument.item()
    return argument.value if isinstance(argument, Enum) else argument
