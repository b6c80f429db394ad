"""The agents that a sweep can make afresh for any weights: planners and learners, by name."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from detenv import checks
from detenv.problem import Problem
from planners.catalog import (
    PLANNERS,
    check_planner,
    is_saved,
    make_agent,
    parse_spec,
    settings_of,
)
from planners.evaluation.entrants import blaming_agent
from planners.rl.algorithms import ALGORITHMS
from planners.rl.extra import needing_rl_extra
from planners.rl.training import new_model, train, training_length

_REFUSED_SETTINGS = {
    "seconds": "a time budget gives other results on every run: set a horizon or a size instead",
    "seed": "a sweep seeds its agents from its own seed",
    "steps": "a sweep's learners train on episodes of its own steps",
    "progress": "a sweep shows its own progress",
}
# Stable-Baselines3 draws from global generators, which the threads of a Dask worker share.
_ONE_LEARNER = threading.Lock()


def check_agent(spec: str, problem: Problem) -> None:
    """Refuse `spec` for any fault that shows without solving or training."""
    if not isinstance(spec, str) or is_saved(spec):
        raise ValueError(
            "a sweep makes its agents anew for each pair of weights, so give each by name, such "
            f"as 'lookahead:horizon=4' or 'ppo', got {spec!r}"
        )
    name, settings = parse_spec(spec)
    checks.choice("agent", name, [*PLANNERS, *ALGORITHMS])
    with blaming_agent(spec):
        for key, reason in _REFUSED_SETTINGS.items():
            if key in settings:
                raise ValueError(f"leave out {key}, since {reason}")
        if name in ALGORITHMS:
            training_length(problem, name, settings.pop("timesteps", None))
            new_model(problem, name, **settings)
        else:
            check_planner(spec, problem)


def ignores_weights(spec: str) -> bool:
    return parse_spec(spec)[0] == "nominal"


def depends_on_seed(spec: str) -> bool:
    """Whether each seed makes another agent, and not just other episodes."""
    name = parse_spec(spec)[0]
    return name in ALGORITHMS or "seed" in settings_of(name)


@contextmanager
def fresh_agent(spec: str, problem: Problem, *, steps: int, seed: int) -> Iterator[Any]:
    """The agent, solved or trained. Inside the block it acts alike in every kind of worker."""
    name, settings = parse_spec(spec)
    if name not in ALGORITHMS:
        yield make_agent(spec, problem, seed=seed)
        return
    with needing_rl_extra():
        import torch
    with _ONE_LEARNER:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # Sums split over threads round differently.
        try:
            yield train(problem, algo=name, steps=steps, seed=seed, **settings)
        finally:
            torch.set_num_threads(threads)
