"""The agents that a sweep can make afresh for any weights."""

import hashlib
import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from detenv.problem import Problem
from planners.catalog import Recipe, fits, fitting_planner, is_saved, name_of, resolve
from planners.evaluation.engine import blaming_agent

_REFUSED_SETTINGS = {
    "seconds": "a time budget gives other results on every run: set a horizon or a size instead",
    "seed": "a sweep seeds its agents from its own seed",
    "steps": "a sweep's learners train on episodes of its own steps",
    "progress": "a sweep shows its own progress",
}


def recipes_of(agents: Iterable[Any] | None, problem: Problem, rank_by: str) -> dict[str, Recipe]:
    """The agents by name, refused for any fault that shows without solving or training."""
    if agents is None:
        covert = rank_by == "informed" and fits("covert", problem)
        agents = ["nominal", "covert" if covert else fitting_planner(problem)]
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        raise ValueError(f"agents must be a list of names or classes, got {agents!r}")
    recipes: dict[str, Recipe] = {}
    for agent in agents:
        name = name_of(agent)
        recipe = None if isinstance(agent, str) and is_saved(agent) else resolve(agent, problem)
        if not isinstance(recipe, Recipe):
            raise ValueError(
                "a sweep makes its agents anew for each pair of weights, so give each by name, "
                f"such as 'lookahead:horizon=4' or 'ppo', or as a class, got {agent!r}"
            )
        first = recipes.setdefault(name, recipe)
        if first.maker != recipe.maker or _contents(first.settings) != _contents(recipe.settings):
            raise ValueError(f"two different agents are called {name}: give each its own class")
        with blaming_agent(name):
            for key in _REFUSED_SETTINGS.keys() & recipe.settings:
                raise ValueError(f"leave out {key}, since {_REFUSED_SETTINGS[key]}")
            recipe.check(problem)
    if not recipes:
        raise ValueError("agents is empty: name at least one")
    return recipes


def ignores_weights(name: str) -> bool:
    return name.partition(":")[0] in ("nominal", "Nominal")


def source_digest(kind: object, settings: Mapping[str, Any]) -> str | None:
    """A hash of a user's class and its settings, so that its cells are not taken for another's."""
    bases = getattr(kind, "__mro__", ())[:-1]  # The last is `object`.
    own = [b for b in bases if b.__module__.partition(".")[0] not in ("planners", "detenv", "abc")]
    if not own:
        return None
    return hashlib.sha256(b"".join([*map(_contents, own), _contents(settings)])).hexdigest()[:16]


def _contents(value: Any) -> bytes:
    """Bytes that differ if the values do, and as far as can be are the same in every process."""
    import cloudpickle

    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return b"[%b]" % b",".join(map(_contents, value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, type):
        with suppress(OSError, TypeError):  # It was typed into a notebook, or a shell.
            return inspect.getsource(value).encode()
        parts = {
            name: [part.__code__, part.__defaults__] if inspect.isfunction(part) else part
            for name, part in vars(value).items()
            if inspect.isfunction(part) or isinstance(part, str | float | int | list | np.ndarray)
        }
        return _contents(parts)
    if inspect.iscode(value):
        return _contents([value.co_code, value.co_consts, value.co_names])
    return repr(value).encode() if np.isscalar(value) else bytes(cloudpickle.dumps(value))
