"""Return at equal time per decision, beside POUCT. Run this file itself to tune POUCT."""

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
    ("radar-grid", 0.001): (3, 0.3),
}
"""The (depth, exploration constant) that did best in `tune`, on other seeds."""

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
                planners.Lookahead(problem, seconds=seconds),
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


def tune(world: str, seconds: float, episodes: int) -> Iterator[list[object]]:
    problem, seeds = detenv.load(world), range(10_000, 10_000 + episodes)
    for settings in itertools.product((2, 4, 8, 30), (0.2, 0.7, 2.5)):
        found = returns(Pouct(problem, seconds, *settings).act, problem, seeds)
        yield [*settings, f"{planners.Estimate.of(found):.2f}"]


if __name__ == "__main__":
    for world, seconds in POUCT_SETTINGS:
        header = ("depth", "exploration", "return")
        print_table(
            f"{world} at {ms(seconds)}", header, tune(world, seconds, EPISODES[seconds] // 5)
        )
