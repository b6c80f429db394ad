"""Work out what a Stable-Baselines3 model was trained to read, and make that for it.

Its observation space gives the encoding and the number of stacked frames. The last observation
that it saw, which even a zip keeps, shows whether some wrapper changed the numbers on their way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from detenv.arrays import Floats, Ints
from detenv.envs.encodings import Encoding
from detenv.envs.settings import ENCODINGS
from detenv.problem import Problem
from planners.agents.policy import Memory

_OWN_FUNCTION = "apply any wrapper of your own in a function, and pass planners.batched(function)"


class Inputs:
    """Makes a model's observations, as its wrappers would have.

    Attributes:
        frames: how many observations are stacked.
    """

    def __init__(self, model: Any, problem: Problem) -> None:
        self._space = model.observation_space
        self._encoding, self.frames = _encoding_of(model, problem)
        self._normaliser = _normaliser_of(model)
        normalised = self._normaliser.observation_space if self._normaliser else self._space
        self._normalises_frames = _shapes(normalised) != _shapes(self._space)
        if self._normalises_frames and _shapes(normalised) != _shapes(self._encoding.space):
            raise ValueError(f"this model's VecNormalize is for other observations: {normalised}")
        self._pads_with_zeros = self.frames > 1 and _pads_with_zeros(model)
        self._check_against_training(model)

    def observe(self, stack: Memory, x: Ints, beliefs: Floats) -> tuple[Any, Memory]:
        """The model's input, and the stack of frames to pass in at the next step."""
        observation = self._encoding.batch(x, beliefs)
        if self._normalises_frames:
            observation = self._normaliser.normalize_obs(observation)
        if self.frames > 1:
            if stack is None:
                stack = _map(self._padding, observation)
            stack = _map(_push, stack, observation)
            observation = stack
        observation = _map(_shaped, observation, _fields(self._space))
        if self._normaliser is not None and not self._normalises_frames:
            observation = self._normaliser.normalize_obs(observation)
        return observation, stack

    def _padding(self, first: Any) -> Any:
        return np.repeat(first[:, None] * (not self._pads_with_zeros), self.frames, axis=1)

    def _check_against_training(self, model: Any) -> None:
        last = getattr(model, "_last_obs", None)
        unchanged = self._unchanged(last, self.frames)
        if self._normaliser is not None:
            if unchanged:
                raise ValueError("this model was trained without the VecNormalize that it now has")
            original = vars(self._normaliser).get("old_obs")
            unchanged = self._unchanged(original, 1 if self._normalises_frames else self.frames)
        elif unchanged is None and _met_a_normaliser(model):
            raise ValueError(
                "this model was trained under VecNormalize, and its env now has none: wrap the env "
                "with VecNormalize.load, or open the zip with planners.rl.load_model"
            )
        elif unchanged is False and model._last_original_obs is not None:
            raise ValueError(
                "this model was trained on other numbers than the env gives. If VecNormalize "
                "changed them, save its statistics beside NAME.zip as NAME.pkl, and name the zip "
                f"or open it with planners.rl.load_model; otherwise {_OWN_FUNCTION}"
            )
        if unchanged is False:
            raise ValueError(
                "the agent was made for another problem, or for wrappers that change this one's "
                f"observations: {_OWN_FUNCTION}"
            )

    def _unchanged(self, batch: Any, frames: int) -> bool | None:
        """Whether the newest frames are as the env gives them; None without a batch."""

        def newest(stacked: Any, space: spaces.Space[Any]) -> Any:
            return stacked.reshape(len(stacked), frames, *space.shape or ())[:, -1]

        if batch is None or not len(batch):
            return None
        return self._encoding.could_give(_map(newest, batch, _fields(self._encoding.space)))


def _normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that changes the model's observations, or None."""
    normaliser = getattr(model, "_vec_normalize_env", None)
    return normaliser if normaliser is not None and normaliser.norm_obs else None


def _met_a_normaliser(model: Any) -> bool:
    """An on-policy learner keeps an original observation only under `VecNormalize`."""
    return (
        hasattr(model, "rollout_buffer")
        and model._last_original_obs is not None
        and model._vec_normalize_env is None
    )


def _encoding_of(model: Any, problem: Problem) -> tuple[Encoding, int]:
    """The encoding whose frames, and how many of them, make up the model's observations."""
    space = model.observation_space
    kind = _kind_of(space)
    if kind is None:
        raise ValueError(
            f"the agent was made for another environment: it expects {space}, which is none of "
            f"this one's observations, alone or stacked; {_OWN_FUNCTION}"
        )
    encoding = ENCODINGS[kind](problem)
    both: list[Any] = [space, encoding.space]
    given, frame = (own["belief"] if kind == "dict" else own for own in both)
    frames, left_over = divmod(math.prod(given.shape), frame.shape[0])
    shapes = [(frames, *frame.shape), frame.shape if kind == "dict" else (frames * frame.shape[0],)]
    n_actions = getattr(model.action_space, "n", None)
    if left_over or given.shape not in shapes or n_actions != problem.model.n_actions:
        width = given.shape[-1]
        size = {"dict": f"{width} states", "flat": f"{width // 2} states"}.get(kind)
        raise ValueError(
            f"the agent was made for another problem: it has {size or f'{width} inputs'} and "
            f"{n_actions} actions, and this one has "
            f"{problem.model.n_states if size else frame.shape[0]} and {problem.model.n_actions}"
        )
    return encoding, frames


def _kind_of(space: spaces.Space[Any]) -> str | None:
    if isinstance(space, spaces.Dict):
        return "dict" if space.keys() == {"x", "belief"} and space["belief"].shape else None
    if isinstance(space, spaces.Box) and space.shape and (space.high == 1).all():
        return "flat" if (space.low == 0).all() else "local" if (space.low == -1).all() else None
    return None


def _pads_with_zeros(model: Any) -> bool:
    """What stands for the frames before the first: as the model's env says, or else by default.

    Gymnasium stacks along a new axis and repeats the first frame. `VecFrameStack` joins the frames
    end to end, and pads with zeros.
    """
    env, space = getattr(model, "env", None), model.observation_space
    if env is None or not env.has_attr("padding_type"):
        return isinstance(space, spaces.Box) and len(space.shape) == 1
    padding = env.get_attr("padding_type", 0)[0]
    if padding not in ("zero", "reset"):
        raise ValueError(f"this model's frames have a padding of your own: {_OWN_FUNCTION}")
    return bool(padding == "zero")


def _push(stack: Any, frame: Any) -> Any:
    return np.concatenate([stack[:, 1:], frame[:, None]], axis=1)


def _shaped(batch: Any, space: spaces.Space[Any]) -> Any:
    return batch.reshape(len(batch), *space.shape or ())


def _shapes(space: spaces.Space[Any]) -> Any:
    return _map(lambda field: field.shape, _fields(space))


def _fields(space: spaces.Space[Any]) -> Any:
    return space.spaces if isinstance(space, spaces.Dict) else space


def _map(function: Callable[..., Any], *values: Any) -> Any:
    """Apply `function` to arrays, or to dicts of them key by key."""
    if isinstance(values[0], dict):
        return {key: function(*(value[key] for value in values)) for key in values[0]}
    return function(*values)
