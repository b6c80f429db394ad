"""Shaped PPO on local observations, trained for five minutes on one core, beside the planners."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import print_table
from stable_baselines3.common.callbacks import ConvertCallback

import detenv
import planners

MAP, SECONDS, EPISODES = "random-64-64-20", 300, 300
TRIP = {"start": (60, 2), "target": (4, 60), "radars": [(20, 20)], "radius": 4}


def main() -> None:
    if corpus := os.environ.get("DETENV_CORPUS"):
        problem = detenv.load(Path(corpus, "maps", f"{MAP}.map"), **TRIP)
        header = ("agent", "CPU seconds", "steps a second", "discounted return", "arrivals")
        print_table(f"Learning on {MAP}", header, rows(problem))
    else:
        print(f"\nLearning: skipped, since it needs maps/{MAP}.map in the folder DETENV_CORPUS")


def rows(problem: detenv.Problem) -> Iterator[list[str]]:
    builders: dict[str, Callable[[detenv.Problem], Any]] = {
        "Nominal": planners.Nominal,
        "Lookahead": planners.Lookahead,
        "RiskMap": planners.RiskMap,
        "PPO, shaped, local": train,
    }
    for name, build in builders.items():
        began = time.process_time()
        agent = build(problem)
        seconds = time.process_time() - began
        speed = f"{agent.num_timesteps / seconds:,.0f}" if build is train else ""
        result = planners.evaluate(agent, problem, episodes=EPISODES)
        scores = f"{result.discounted_return:.1f}", f"{result.arrival_rate.mean:.0%}"
        yield [name, f"{seconds:.0f}", speed, *scores]


def train(problem: detenv.Problem) -> Any:
    deadline = time.process_time() + SECONDS
    in_time = ConvertCallback(lambda *_: time.process_time() < deadline)
    return planners.train(
        problem, observation="local", shaping=True, timesteps=10**9, callback=in_time
    )
