"""Name the agents of a comparison, and get them ready with every cheap check made first."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean
from typing import Any, NamedTuple

from detenv import checks
from detenv.advice import Advice
from detenv.problem import Problem
from planners.agents.lookahead import Lookahead
from planners.agents.planner import Planner
from planners.catalog import (
    PLANNERS,
    check_planner,
    fitting_planner,
    is_saved,
    make_agent,
    parse_spec,
)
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
    """The nominal agent, the searches as deep as is quick, and any solver that is quick."""
    tree, n_states = Tree(problem), problem.model.n_states
    sizes = [tree.size(x, 3) for x in range(0, n_states, max(1, n_states // 8))]
    depth = "" if fmean(sizes) <= _QUICK_SEARCH * n_states else ":horizon=2"
    specs = ["nominal", f"receding-horizon{depth}", f"lookahead{depth}"]
    fitting = fitting_planner(problem)
    if fitting == "value-iteration":
        specs.append("value-iteration")
    if fitting in ("value-iteration", "belief-graph"):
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


class Lineup:
    """The agents of a comparison. Building it loads and checks; `prepare` does the long work."""

    def __init__(
        self,
        agents: Mapping[str, Any],
        problem: Problem,
        *,
        steps: int | None,
        seed: int,
        training_seeds: int,
        timesteps: int | None,
    ) -> None:
        self._problem, self._seeds = problem, range(seed, seed + training_seeds)
        self._ready: dict[str, list[Entrant]] = {name: [] for name in agents}
        self._planners: dict[str, str] = {}
        self._learners: dict[str, tuple[str, int, dict[str, Any]]] = {}
        for name, agent in agents.items():
            with blaming_agent(name):
                if isinstance(agent, str) and not is_saved(agent):
                    self._add_spec(name, agent, steps, timesteps)
                else:
                    agent = make_agent(agent, problem) if isinstance(agent, str) else agent
                    as_policy(agent, problem)
                    self._ready[name].append(Entrant(agent))

    def _add_spec(self, name: str, spec: str, steps: int | None, timesteps: int | None) -> None:
        kind, settings = parse_spec(spec)
        if checks.choice("agent", kind, [*PLANNERS, *ALGORITHMS]) in PLANNERS:
            check_planner(spec, self._problem)
            self._planners[name] = spec
            return
        if "seed" in settings:
            raise ValueError("a learner takes its seeds from the comparison's seed")
        length = training_length(self._problem, kind, settings.pop("timesteps", timesteps))
        settings = {"steps": steps} | settings
        new_model(self._problem, kind, seed=self._seeds[-1], **settings)  # Only to check them.
        self._learners[name] = kind, length, settings

    def prepare(self, *, progress: bool) -> dict[str, list[Entrant]]:
        """Each agent's entrants: one, or for a learner one per training seed."""
        problem, ready = self._problem, self._ready
        # Solve the nominal MDP and load the compiled code on nobody's clock.
        _warm_up(Lookahead(problem, horizon=1), problem)
        for name, spec in self._planners.items():
            with blaming_agent(name):
                started = time.perf_counter()
                planner = make_agent(spec, problem, seed=self._seeds[0], progress=progress)
                ready[name].append(Entrant(planner, time.perf_counter() - started))
        for entrants in ready.values():
            if entrants and isinstance(entrants[0].agent, Planner):
                _warm_up(entrants[0].agent, problem)

        for name, (algo, length, settings) in self._learners.items():
            for seed in self._seeds:
                started = time.perf_counter()
                model = new_model(problem, algo, seed=seed, **settings)
                learn(model, length, progress=progress)
                ready[name].append(Entrant(model, time.perf_counter() - started, seed))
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
        raise kind(Advice(f"{name}: ", Advice.of(error))) from error


def _warm_up(planner: Planner, problem: Problem) -> None:
    evaluate(planner, problem, episodes=1, steps=1)
