"""What a sweep's results depend on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from detenv import checks
from detenv.problem import Problem
from planners.catalog import fitting_planner
from planners.defaults import EPISODES_PER_POINT, default_episodes
from planners.evaluation.evaluate import checked_settings
from planners.search.fingerprint import fingerprint
from planners.sweeps.agents import check_agent, ignores_weights
from planners.sweeps.cells import Weights, unweighted
from planners.sweeps.weights import checked_weights, default_weights

_MOST_SEEDS = 10_000
_SEED_LIMIT = 2**31  # Learners take seeds up to 2**32, and a budget's fresh ones need room.

Candidate = tuple[str, Weights]
"""An agent with its weights: one point of the frontier, once measured."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `sweep`, checked and with the defaults filled in."""

    problem: str  # its fingerprint, whatever its own weights
    surprise_cost: float | None
    agents: list[str]
    weights: list[Weights]
    seed: int
    seeds: int
    episodes: int
    steps: int
    defaulted: list[str]  # the names of those above that the user left to the library

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        agents: Iterable[str] | None,
        weights: Iterable[Any] | None,
        seed: int,
        seeds: int,
        episodes: int | None,
        steps: int | None,
    ) -> Self:
        checks.instance("problem", problem, Problem)
        optional = {"agents": agents, "weights": weights, "episodes": episodes, "steps": steps}
        if episodes is None:
            episodes = default_episodes(problem, steps, most=EPISODES_PER_POINT)
        checks.integer("episodes", episodes, least=2)  # One would give no interval.
        episodes, steps, seed = checked_settings(problem, episodes, steps, seed)
        return cls(
            problem=fingerprint(unweighted(problem), 1),
            surprise_cost=problem.given_surprise_cost,
            seed=checks.integer("seed", seed, below=_SEED_LIMIT),
            seeds=checks.integer("seeds", seeds, least=1, below=_MOST_SEEDS),
            episodes=episodes,
            steps=steps,
            weights=default_weights(problem.model) if weights is None else checked_weights(weights),
            agents=_checked_agents(agents, problem),
            defaulted=[name for name, value in optional.items() if value is None],
        )

    def grid(self) -> list[Candidate]:
        """Each agent at each pair of weights, but only once if it ignores them."""
        return [
            (agent, weights)
            for agent in self.agents
            for weights in ([(1.0, 0.0)] if ignores_weights(agent) else self.weights)
        ]


def _checked_agents(agents: Iterable[str] | None, problem: Problem) -> list[str]:
    if agents is None:
        agents = ["nominal", fitting_planner(problem)]
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        raise ValueError(f"agents must be a list of names, got {agents!r}")
    specs = list(agents)
    if not specs:
        raise ValueError("agents is empty: name at least one")
    for spec in specs:
        check_agent(spec, problem)
    return list(dict.fromkeys(specs))
