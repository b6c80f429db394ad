"""Users' functions as policies."""

import inspect
import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from detenv import checks
from planners.agents.policy import Memory, Policy, Seen, objects

_EXTRAS = ("mask", "info", "memory", "random")
_KEPT_STEPS = 20


@dataclass(frozen=True)
class Batched:
    """A function that takes a batch of observations."""

    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def batched(function: Callable[..., Any]) -> Batched:
    """Mark a function as an agent that decides for B episodes at once.

    It gets `{"x": [B], "belief": [B, X]}`, and returns actions [B] or their probabilities [B, U],
    as an array or a tensor. Like any function it may also name `mask`, `info`, `memory` and
    `random`. Whatever it keeps in the dict `memory` must be an array with a row for each episode.
    """
    if not callable(function):
        raise ValueError(f"batched takes a function, got {function!r}")
    return Batched(function)


class FunctionPolicy(Policy):
    """Calls a function for each episode, with those of `_EXTRAS` that it names."""

    def __init__(self, function: Callable[..., Any], n_actions: int, deterministic: bool) -> None:
        self._function, self._n_actions, self._deterministic = function, n_actions, deterministic
        self.extras = _extras_of(function)
        if "random" in self.extras:
            self.private = "it draws its own actions: have it return their probabilities"
        if "memory" in self.extras:
            self.private = "its memory may hold its own states"
        self._counters = _counters_of(function)
        self._answers: list[tuple[Memory, Seen, Any]] = []

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        if seen.t > 0:
            return memory
        own = {}
        if "memory" in self.extras:
            own["memory"] = objects([{} for _ in seen.x])
        if "random" in self.extras:
            own["random"] = objects(seen.random.spawn(len(seen.x)))
        return own

    def choose(self, memory: Memory, seen: Seen) -> Any:
        choice = self._ask(memory, seen)
        if len(seen.x) > 1 and len(self._answers) < _KEPT_STEPS and not self.private:
            fields = (np.copy(field[:3]) for field in seen[1:-1])
            self._answers.append((memory, Seen(seen.t, *fields, seen.random), choice[:3]))  # type: ignore[call-arg, arg-type]
        return choice

    def review(self) -> None:
        """Warn of a counter that the episodes shared, if asking again shows that it matters."""
        now = _counters_of(self._function)
        changed = [name for name, value in self._counters.items() if now.get(name) != value]
        again = (np.array_equal(self._ask(*asked), first) for *asked, first in self._answers[::-1])
        if changed and not all(again):
            warnings.warn(
                f"the agent keeps {changed[0]!r} between calls, but episodes are played side by "
                "side and so shared it: write it as agent(obs, memory), and keep it in that dict",
                RuntimeWarning,
                stacklevel=5,
            )

    def _ask(self, memory: Memory, seen: Seen) -> Any:
        extras = dict(memory)
        if "mask" in self.extras:
            extras["mask"] = seen.mask.copy()
        if "info" in self.extras:
            pairs = zip(seen.y.tolist(), seen.readings.copy(), strict=True)
            extras["info"] = [{"t": seen.t, "y": y, "readings": each} for y, each in pairs]
        choices = [
            self._function({"x": x, "belief": belief}, **{k: v[i] for k, v in extras.items()})
            for i, (x, belief) in enumerate(zip(seen.x.tolist(), seen.belief.copy(), strict=True))
        ]
        if all(type(choice) is int for choice in choices):
            for action in (min(choices), max(choices)):
                checks.integer("the agent's action", action, below=self._n_actions)
            return np.array(choices)
        return self._settled(np.array([self._row(choice) for choice in choices]))

    def _row(self, choice: Any) -> Any:
        if np.shape(choice) == (self._n_actions,):
            return _as_array(choice).astype(np.float64)
        action = checks.integer("the agent's action", choice, below=self._n_actions)
        return (np.arange(self._n_actions) == action).astype(np.float64)

    def _settled(self, choice: Any) -> Any:
        if self._deterministic and choice.shape[1:] == (self._n_actions,):
            if np.isnan(choice).any():
                raise ValueError("the agent's probabilities hold NaN")
            return choice.argmax(axis=1)
        return choice


class BatchedPolicy(FunctionPolicy):
    """Calls a function once for all the episodes."""

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        return {} if seen.t == 0 else memory

    def choose(self, memory: Memory, seen: Seen) -> Any:
        info = {"t": seen.t, "y": seen.y.copy(), "readings": seen.readings.copy()}
        extras = {"mask": seen.mask.copy(), "info": info, "memory": memory, "random": seen.random}
        obs = {"x": seen.x.copy(), "belief": seen.belief.copy()}
        choice = self._function(obs, **{name: extras[name] for name in self.extras})
        for key, kept in memory.items():
            if tuple(getattr(kept, "shape", ()))[:1] != seen.x.shape:
                raise ValueError(f"memory[{key!r}] must be an array with a row for each episode")
        return self._settled(_as_array(choice))


def _extras_of(function: Callable[..., Any]) -> list[str]:
    """What it asks for after the observation. A parameter with a value of its own keeps it."""
    function = function.function if isinstance(function, Batched) else function
    try:
        parameters = list(
            inspect.signature(getattr(function, "forward", function)).parameters.values()
        )
    except (TypeError, ValueError):
        return []
    named = [p for p in parameters[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    checks.keys("parameter of the agent", [p.name for p in named if p.default is p.empty], _EXTRAS)
    unset = (p.name for p in named if p.default is p.empty or p.default is None)
    return [name for name in unset if name in _EXTRAS]


def _counters_of(function: Callable[..., Any]) -> dict[str, str]:
    """The numbers that it can keep between calls, alone or in a short list or dict."""
    kept = dict(getattr(getattr(function, "__self__", function), "__dict__", {}))
    with suppress(TypeError, ValueError):
        outer = inspect.getclosurevars(function)
        defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
        kept |= {**outer.globals, **outer.nonlocals, **defaults}

    def counts(value: Any) -> bool:
        parts = value.values() if isinstance(value, dict) else value
        parts = parts if isinstance(value, dict | list) and 0 < len(value) < 10 else [value]
        return all(isinstance(part, int | float | np.number | itertools.count) for part in parts)

    return {name: repr(value) for name, value in kept.items() if counts(value)}


def _as_array(choice: Any) -> Any:
    return np.asarray(choice.detach().cpu() if hasattr(choice, "detach") else choice)
