"""Name the agents of a comparison, and get them ready with every cheap check made first."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from statistics import fmean
from typing import Any, NamedTuple

from detenv import checks
from detenv.problem import Problem
from planners.agents.belief_graph import default_nodes
from planners.agents.catalog import PLANNERS, fitting_planner, make_agent, parse_spec
from planners.agents.lookahead import Lookahead
from planners.agents.planner import Planner
from planners.evaluation.evaluate import evaluate
from planners.evaluation.policies import as_policy
from planners.rl.algorithms import ALGORITHMS
from planners.rl.training import learn, new_model, training_length
from planners.search.tree import Tree

_QUICK_SEARCH = 2000
"""Operations per decision and state: a search that costs a few hundred updates of the belief."""


class Entrant(NamedTuple):
    """An agent that is ready to play."""

    agent: Any
    seconds: float | None = None  # to solve or train; None if that happened elsewhere
    training_seed: int | None = None


def default_agents(problem: Problem) -> list[str]:
    """The nominal agent, the searches as deep as is quick, and the solvers that fit."""
    tree, n_states = Tree(problem), problem.model.n_states
    sizes = [tree.size(x, 3) for x in range(0, n_states, max(1, n_states // 8))]
    depth = "" if fmean(sizes) <= _QUICK_SEARCH * n_states else ":horizon=2"
    specs = ["nominal", f"receding-horizon{depth}", f"lookahead{depth}"]
    if fitting_planner(problem) == "value-iteration":
        specs.append("value-iteration")
    with suppress(checks.TooLargeError):
        default_nodes(problem)
        specs.append("belief-graph")
    return specs


def named(agents: Any) -> dict[str, Any]:
    """`agents` by name, with paths as strings. Objects of one name are numbered."""
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        raise ValueError(f"agents must be a list of agents or a dict of them, got {agents!r}")
    given = agents.values() if isinstance(agents, Mapping) else agents
    listed = [os.fspath(agent) if isinstance(agent, os.PathLike) else agent for agent in given]
    if not listed:
        raise ValueError("agents is empty: name at least one")
    names = list(agents) if isinstance(agents, Mapping) else _default_names(listed)
    checks.names("agents", names, len(listed))
    return dict(zip(names, listed, strict=True))


def _default_names(agents: list[Any]) -> list[str]:
    names = [describe(agent) for agent in agents]
    return [
        name
        if isinstance(agent, str) or names.count(name) == 1
        else f"{name} {names[: i + 1].count(name)}"
        for i, (name, agent) in enumerate(zip(names, agents, strict=True))
    ]


def describe(agent: Any) -> str:
    """A spec as it is, a function by its name, and any other object by its class."""
    return agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)


def prepare(
    agents: Mapping[str, Any],
    problem: Problem,
    *,
    steps: int,
    seed: int,
    training_seeds: int,
    timesteps: int | None,
    progress: bool,
) -> dict[str, list[Entrant]]:
    """Each agent's entrants: one, or for a learner one per training seed.

    Files and objects are checked first, then planners are solved, and only then does training
    begin, so that a mistake costs as little as it can.
    """
    ready: dict[str, list[Entrant]] = {name: [] for name in agents}
    planners, learners = {}, {}
    for name, agent in agents.items():
        with blaming_agent(name):
            if not isinstance(agent, str) or agent.lower().endswith((".zip", ".npz")):
                agent = make_agent(agent, problem) if isinstance(agent, str) else agent
                as_policy(agent, problem)
                ready[name].append(Entrant(agent))
            elif checks.choice("agent", parse_spec(agent)[0], [*PLANNERS, *ALGORITHMS]) in PLANNERS:
                planners[name] = agent
            else:
                algo, settings = parse_spec(agent)
                length = training_length(problem, algo, settings.pop("timesteps", timesteps))
                if "seed" in settings:
                    raise ValueError("a learner takes its seeds from the comparison's seed")
                settings = {"steps": steps} | settings
                new_model(problem, algo, seed=seed + training_seeds - 1, **settings)
                learners[name] = algo, length, settings

    # Solve the nominal MDP and load the compiled code on nobody's clock.
    _warm_up(Lookahead(problem, horizon=1), problem)
    for name, spec in planners.items():
        with blaming_agent(name):
            started = time.perf_counter()
            planner = make_agent(spec, problem, seed=seed, progress=progress)
            ready[name].append(Entrant(planner, time.perf_counter() - started))
    for entrants in ready.values():
        if entrants and isinstance(entrants[0].agent, Planner):
            _warm_up(entrants[0].agent, problem)

    for name, (algo, length, settings) in learners.items():
        for training_seed in range(seed, seed + training_seeds):
            started = time.perf_counter()
            model = new_model(problem, algo, seed=training_seed, **settings)
            learn(model, length, progress=progress)
            ready[name].append(Entrant(model, time.perf_counter() - started, training_seed))
    return ready


@contextmanager
def blaming_agent(name: str) -> Iterator[None]:
    """Say which agent a `ValueError` is about, unless it does so already."""
    try:
        yield
    except ValueError as error:
        if name in str(error):
            raise
        kind = checks.TooLargeError if isinstance(error, checks.TooLargeError) else ValueError
        raise kind(f"{name}: {error}") from error


def _warm_up(planner: Planner, problem: Problem) -> None:
    evaluate(planner, problem, episodes=1, steps=1)
