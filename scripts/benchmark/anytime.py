"""Return at equal time per decision, beside POUCT."""

import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from harness import ms, print_table
from pouct import Pouct

import detenv
import planners
from detenv.arrays import Floats

EPISODES = {0.001: 600, 0.01: 200, 0.1: 50}
POUCT_SETTINGS = {
    ("radar-grid", 0.001): (4, 0.7, 0.0),
    ("radar-grid", 0.01): (4, 0.2, 0.0),
    ("radar-grid", 0.1): (10, 0.7, 0.0),
    ("corridors", 0.001): (2, 0.7, -0.25),
    ("corridors", 0.01): (2, 0.2, 0.0),
    ("corridors", 0.1): (4, 0.2, -0.25),
}
"""The best (depth, exploration constant, w_tail) found for it, on other seeds."""
LOOKAHEAD_TAILS = {"radar-grid": 0.0, "corridors": -0.3}

Act = Callable[[dict[str, Any], int | None], int]


def main() -> None:
    header = ("world", "budget", "episodes", "POUCT", "Lookahead - POUCT", "BeliefGraph - POUCT")
    print_table("Discounted return at equal time per decision", header, rows())


def rows() -> Iterator[list[object]]:
    random.seed(0)
    for (world, seconds), settings in POUCT_SETTINGS.items():
        problem, seeds = detenv.load(world), range(EPISODES[seconds])
        peer = returns(Pouct(problem, seconds, *settings).act, problem, seeds)
        ours = [
            returns(lambda obs, _, agent=agent: agent.act(obs), problem, seeds)
            for agent in (
                planners.Lookahead(problem, seconds=seconds, w_tail=LOOKAHEAD_TAILS[world]),
                planners.BeliefGraph(problem),
            )
        ]
        gains = [f"{planners.Estimate.of(own - peer):.2f}" for own in ours]
        yield [world, ms(seconds), len(seeds), f"{planners.Estimate.of(peer):.2f}", *gains]


def returns(act: Act, problem: detenv.Problem, seeds: range) -> Floats:
    """Each episode's return, with the luck of the ego's own moves averaged out. It is unbiased."""
    env, nominal = gym.make("detenv/Custom-v0", problem=problem), problem.model.nominal
    totals = np.zeros(len(seeds))
    for i, seed in enumerate(seeds):
        (obs, _), y = env.reset(seed=seed), None
        totals[i] = problem.w_nominal * nominal.values[obs["x"]]
        for t in itertools.count():
            x, u = obs["x"], act(obs, y)
            obs, _, terminated, truncated, info = env.step(u)
            regret, y = nominal.action_values[x, u] - nominal.values[x], info["y"]
            shaped = problem.w_nominal * regret - problem.w_detection * info["detection"]
            totals[i] += problem.model.discount**t * shaped
            if terminated or truncated:
                break
    return totals
