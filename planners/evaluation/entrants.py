"""Name the agents of a comparison, and plan their jobs with every cheap check made first."""

import glob
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from detenv import checks
from detenv.problem import Problem
from planners.agents.nominal import Nominal
from planners.catalog import Recipe, fits, fitting_planner, is_saved, name_of, resolve
from planners.evaluation.engine import Job
from planners.evaluation.episodes import record_episodes
from planners.evaluation.trial import Trial
from planners.search.tree import Tree

_QUICK_SEARCH = 2000
"""Operations per decision and state: a search that costs a few hundred updates of the belief."""
_SAMPLED_STATES = 16


def default_agents(problem: Problem, rank_by: str = "adversary") -> list[str]:
    """The nominal agent, the searches as deep as is quick, and any solver that is quick."""
    specs = ["nominal"]
    if fits("lookahead:horizon=2", problem):
        depth = "" if _is_quick(problem, horizon=3) else ":horizon=2"
        specs += [f"receding-horizon{depth}", f"lookahead{depth}"]
    fitting = fitting_planner(problem)
    if not fitting.startswith("lookahead"):
        specs += [fitting, *["belief-graph"] * (fitting == "value-iteration")]
    specs += ["covert"] * (rank_by == "informed")
    return [spec for spec in dict.fromkeys(specs) if fits(spec, problem)]


def _is_quick(problem: Problem, horizon: int) -> bool:
    """Judged along a nominal episode, since sensors may crowd a small part of a map."""
    [episode] = record_episodes(Nominal(problem), problem, episodes=1, steps=None, seed=0)
    tree, most = Tree(problem), _QUICK_SEARCH * problem.model.n_states
    states = episode.states[: -1 : max(1, len(episode.states) // _SAMPLED_STATES)]
    return fmean(tree.size(x, horizon, limit=most * len(states)) for x in states) <= most


def named(agents: Any) -> dict[str, list[Any]]:
    """Each column's agents by name, with paths as strings. Objects of one name are numbered."""
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        raise ValueError(f"agents must be a list of agents or a dict of them, got {agents!r}")
    given = agents.values() if isinstance(agents, Mapping) else agents
    columns = [
        [os.fspath(each) if isinstance(each, os.PathLike) else each for each in column]
        for column in (each if isinstance(each, list | tuple) else [each] for each in given)
    ]
    if not (columns and all(columns)):
        raise ValueError("agents is empty, or a list in it is: name at least one")
    names = list(agents) if isinstance(agents, Mapping) else _default_names(columns)
    checks.names("agents", names, len(columns))
    return dict(zip(names, columns, strict=True))


def _default_names(columns: list[list[Any]]) -> list[str]:
    names = [name_of(column[0]) for column in columns]
    return [
        name
        if isinstance(column[0], str) or names.count(name) == 1
        else f"{name} {names[: i + 1].count(name)}"
        for i, (name, column) in enumerate(zip(names, columns, strict=True))
    ]


def jobs_of(
    column: list[Any], problem: Problem, trial: Trial, *, seeds: int, timesteps: int | None
) -> list[Job]:
    """A job for each agent that came ready, or for each seed from which to make one."""
    agents = [resolve(agent, problem) for given in column for agent in _matches(given)]
    if not any(isinstance(agent, Recipe) for agent in agents):
        for agent in agents:
            trial.policy_of(agent, problem)
        return [Job(agent, trial.seed, trial) for agent in agents]
    recipe, *others = agents
    if others:
        raise ValueError("a list holds the seeds of one agent, each trained or solved already")
    if recipe.learns:
        if "seed" in recipe.settings:
            raise ValueError("a learner takes its seeds from the comparison's seed")
        recipe = replace(recipe, settings={"timesteps": timesteps} | recipe.settings)
    own_seeds = range(trial.seed, trial.seed + (seeds if recipe.seeded else 1))
    recipe.check(problem, seed=own_seeds[-1], steps=trial.steps)
    return [Job(recipe, seed, trial) for seed in own_seeds]


def _matches(agent: Any) -> list[Any]:
    """The files that a pattern such as "runs/*.zip" stands for."""
    if not (isinstance(agent, str) and is_saved(agent) and "*" in agent):
        return [agent]
    return sorted(glob.glob(agent)) or [agent]  # noqa: PTH207 (Path's takes no absolute pattern)
