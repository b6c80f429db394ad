"""The agents that a sweep can make afresh for any weights."""

import hashlib
import inspect
import marshal
from collections.abc import Iterable
from typing import Any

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
        if recipes.setdefault(name, recipe).maker != recipe.maker:
            raise ValueError(f"two different agents are called {name}: rename one of the classes")
        with blaming_agent(name):
            for key in _REFUSED_SETTINGS.keys() & recipe.settings:
                raise ValueError(f"leave out {key}, since {_REFUSED_SETTINGS[key]}")
            recipe.check(problem)
    if not recipes:
        raise ValueError("agents is empty: name at least one")
    return recipes


def ignores_weights(name: str) -> bool:
    return name.partition(":")[0] in ("nominal", "Nominal")


def source_digest(kind: object) -> str | None:
    """A hash of a user's class, so that its cells are not taken for those of an edited one."""
    bases = getattr(kind, "__mro__", ())
    own = [b for b in bases if b.__module__.partition(".")[0] not in ("planners", "detenv", "abc")]
    if not own[:-1]:  # The last is `object`.
        return None
    return hashlib.sha256(b"".join(map(_source, own[:-1]))).hexdigest()[:16]


def _source(kind: type) -> bytes:
    try:
        return inspect.getsource(kind).encode()
    except (OSError, TypeError):  # It was typed into a notebook, or a shell.
        parts = {name: getattr(part, "__code__", part) for name, part in vars(kind).items()}
        plain = {
            k: v for k, v in parts.items() if inspect.iscode(v) or type(v) in (int, float, str)
        }
        return marshal.dumps(plain, 2)
