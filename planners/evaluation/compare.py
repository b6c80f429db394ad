"""Measure several agents on the same random numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from detenv import checks
from detenv.adversary import Adversary
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.certify.bounds import bounds
from planners.defaults import default_episodes
from planners.evaluation.audit import Audit, checked_audit
from planners.evaluation.comparison import Comparison, Run, standings
from planners.evaluation.entrants import Lineup, blaming_agent, describe, named
from planners.evaluation.evaluate import checked_settings, evaluate
from planners.search.fingerprint import fingerprint

__all__ = ["Comparison", "compare"]


def compare(
    agents: Iterable[Any] | Mapping[str, Any],
    problem: Problem,
    *,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    training_seeds: int = 3,
    timesteps: int | None = None,
    audit: Audit | None = None,
    bounds_seconds: float | None = None,
    progress: bool = False,
) -> Comparison:
    """`evaluate` each agent with the same `episodes`, `steps`, `seed` and `audit`.

    Args:
        agents: a list, or a dict by name. Each is anything that `evaluate` takes; a planner's
            name ("lookahead:horizon=4"); the path of a saved planner (.npz) or model (.zip); or
            a learner to train ("ppo", "dqn:learning_rate=0.001").
        episodes: by default 1000, or fewer on a large world.
        training_seeds: how many times to train each learner, with seeds `seed`, `seed` + 1, ...
        timesteps: how long to train each; by default, the algorithm's own.
        bounds_seconds: spend this long on `bounds`, to tell how far from optimal each can be.
        progress: show progress bars on a terminal.
    """
    checks.instance("problem", problem, Problem)
    agents = named(agents)
    audit = checked_audit(audit, problem)
    if episodes is None:
        episodes = default_episodes(problem, steps, informed=audit == "informed")
    episodes, most_steps, seed = checked_settings(problem, episodes, steps, seed)
    training_seeds = checks.integer("training_seeds", training_seeds, least=1)
    timesteps = None if timesteps is None else checks.integer("timesteps", timesteps, least=1)
    if bounds_seconds is not None:
        bounds_seconds = checks.positive("bounds_seconds", bounds_seconds)

    shared: dict[str, Any] = {"steps": steps, "seed": seed}
    lineup = Lineup(agents, problem, training_seeds=training_seeds, timesteps=timesteps, **shared)
    optimum = None
    if bounds_seconds is not None:  # Before training, which its refusal would waste.
        optimum = bounds(problem, None, seconds=bounds_seconds, progress=progress)
    ready = lineup.prepare(progress=progress)

    runs: dict[str, list[Run]] = {name: [] for name in ready}
    with progress_bar("comparing", sum(map(len, ready.values())), shown=progress) as report:
        for name, entrants in ready.items():
            for agent, seconds, training_seed in entrants:
                with blaming_agent(name):
                    result = evaluate(
                        agent, problem, episodes=episodes, audit=audit, progress=progress, **shared
                    )
                runs[name].append(Run(agent, result, seconds, training_seed))
                report(sum(map(len, runs.values())))

    settings = {
        "agents": {name: describe(agent) for name, agent in agents.items()},
        "problem": fingerprint(problem),
        "w_nominal": problem.w_nominal,
        "w_detection": problem.w_detection,
        "discount": problem.model.discount,
        "episodes": episodes,
        "steps": most_steps,
        "seed": seed,
        "training_seeds": training_seeds,
        "timesteps": timesteps,
        "audit": _arguments_of(audit) if isinstance(audit, Adversary) else audit,
        "bounds_seconds": bounds_seconds,
    }
    return Comparison(problem, settings, standings(runs, problem, optimum), optimum)


def _arguments_of(adversary: Adversary) -> dict[str, Any]:
    """The keywords in which `adversary` differs from the paper's."""
    paper = Adversary(adversary.model)
    keywords = {key: getattr(adversary, key) for key in ("prior", "ties", "temperature")}
    changed = {k: v for k, v in keywords.items() if not np.array_equal(v, getattr(paper, k))}
    return changed if adversary.given_policy is None else changed | {"policy": adversary.policy}
