"""Agents by name, as the commands and sweeps spell them."""

import contextlib
import inspect
import json
from collections.abc import Callable
from typing import Any

from detenv import checks
from detenv.problem import Problem
from planners.agents.belief_graph import BeliefGraph, checked_nodes
from planners.agents.lookahead import Lookahead
from planners.agents.nominal import Nominal
from planners.agents.planner import Planner
from planners.agents.receding_horizon import RecedingHorizon
from planners.agents.tabled import TabledPlanner
from planners.agents.value_iteration import ValueIteration, checked_resolution
from planners.rl.algorithms import ALGORITHMS

PLANNERS: dict[str, type[Planner]] = {
    "nominal": Nominal,
    "value-iteration": ValueIteration,
    "receding-horizon": RecedingHorizon,
    "lookahead": Lookahead,
    "belief-graph": BeliefGraph,
}
# The planners that are slow to build, with the settings that their size depends on.
_SIZE_CHECKS: dict[str, tuple[Callable[..., int], tuple[str, ...]]] = {
    "value-iteration": (checked_resolution, ("resolution", "max_size")),
    "belief-graph": (checked_nodes, ("nodes", "max_size")),
}


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """Split "lookahead:horizon=4,w_tail=0.1" into a name and its settings."""
    name, _, listed = spec.partition(":")
    settings = {}
    for setting in filter(None, listed.split(",")):
        key, _, value = setting.partition("=")
        try:
            settings[key.strip().replace("-", "_")] = json.loads(value)
        except ValueError:
            raise ValueError(f"in {spec!r}, write each setting as name=number") from None
    return name, settings


def settings_of(name: str) -> list[str]:
    """The keywords that a planner takes."""
    return list(inspect.signature(PLANNERS[checks.choice("agent", name, PLANNERS)]).parameters)[1:]


def is_saved(spec: str) -> bool:
    """Whether `spec` is the path of a saved planner or model."""
    return spec.lower().endswith((".npz", ".zip"))


def make_agent(spec: str, problem: Problem, *, seed: int = 0, progress: bool = False) -> Any:
    """The planner that `spec` names, or the agent saved in the file that it names."""
    if spec.lower().endswith(".npz"):
        return TabledPlanner.load(spec, problem)
    if spec.lower().endswith(".zip"):
        from planners.rl.saved import load_model

        return load_model(spec)
    name, settings = _checked_spec(spec)
    known = settings_of(name)
    shared = {key: value for key, value in [("seed", seed), ("progress", progress)] if key in known}
    return PLANNERS[name](problem, **shared | settings)


def check_planner(spec: str, problem: Problem) -> None:
    """Refuse a planner that is misspelt or too large, without solving anything."""
    name, settings = _checked_spec(spec)
    if name in _SIZE_CHECKS:
        check, keys = _SIZE_CHECKS[name]
        check(problem, **{key: settings[key] for key in keys if key in settings})
    else:
        PLANNERS[name](problem, **settings)


def _checked_spec(spec: str) -> tuple[str, dict[str, Any]]:
    name, settings = parse_spec(spec)
    if name in ALGORITHMS:
        raise ValueError(
            f"{name} is a learner: train it with `detenv train`, and name the .zip that it saves"
        )
    known = settings_of(name)
    if settings and not known:
        raise ValueError(f"{name} has no settings, got {', '.join(settings)}")
    checks.keys(f"setting of {name}", settings, known)
    return name, settings


def fitting_planner(problem: Problem) -> str:
    """The planner to use when the user names none: the best that is ready in seconds."""
    model = problem.model
    if model.n_states <= 4 and problem.tables.unsurprisable and model.n_observations <= 100:
        return "value-iteration"
    with contextlib.suppress(checks.TooLargeError):
        if model.n_states <= 1000 and model.discount <= 0.999 and checked_nodes(problem):
            return "belief-graph"
    for horizon in (3, 2):
        with contextlib.suppress(checks.TooLargeError):
            Lookahead(problem, horizon=horizon, max_size=2e8)
            return "lookahead" if horizon == 3 else "lookahead:horizon=2"
    return "lookahead:horizon=1"
