"""Timing and printing."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import gymnasium as gym

import detenv
import planners


def race(*runners: Callable[[], object], rounds: int = 9) -> list[float]:
    """Each runner's median seconds. They take turns, so a slow spell hits them all."""
    times: list[list[float]] = [[] for _ in runners]
    for _ in range(rounds + 1):
        for runner, own in zip(runners, times, strict=True):
            began = time.perf_counter()
            runner()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in times]  # The first round compiles.


def fresh_observations(problem: detenv.Problem, count: int) -> list[dict[str, Any]]:
    """What a receding-horizon agent sees, episode after episode."""
    env, agent = gym.make("detenv/Custom-v0", problem=problem), planners.RecedingHorizon(problem)
    observations = [env.reset(seed=0)[0]]
    while len(observations) < count:
        obs, _, terminated, truncated, _ = env.step(agent.act(observations[-1]))
        observations.append(env.reset()[0] if terminated or truncated else obs)
    return observations


def decide_all(agent: planners.Planner, observations: list[dict[str, Any]]) -> Callable[[], object]:
    """A runner that makes one decision at a time."""
    return lambda: [agent.act(obs) for obs in observations]


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, each row as soon as it is measured."""
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
