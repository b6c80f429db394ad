"""Shaped PPO on local observations beside the planners, and how much of `detenv train` is scoring.

PPO trains for SECONDS of CPU time with each seed. Two runs go at once, in processes of their own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from harness import print_table

import detenv
import planners
from detenv.backend import clock
from planners.statistics import pooled

MAP, SECONDS, EPISODES, AT_ONCE = "random-64-64-20", 300, 300, 2
TRIP = {"start": (60, 2), "target": (4, 60), "radars": [(20, 20)], "radius": 4}
FLAGS = ("--start", "60,2", "--target", "4,60", "--radar", "20,20", "--radius", "4")
LEARNER = "PPO, shaped, local"
SEEDS = {LEARNER: (0, 1, 2), "RiskMap": (0, 1, 2), "Nominal": (0,)}


def main(seconds: float = SECONDS) -> None:
    path = Path(os.environ.get("DETENV_CORPUS", ""), "maps", f"{MAP}.map")
    if not path.is_file():
        print(f"\nLearning: skipped, since it needs maps/{MAP}.map in the folder DETENV_CORPUS")
        return
    header = ("agent", "seconds", "steps a second", "return, 95%", "by seed", "arrivals")
    print_table(f"Learning on {MAP}", header, rows(path, seconds))
    header = ("--timesteps", "the command", "training", "scoring", "scoring's share", "return")
    print_table("detenv train on it", header, (command(path, n) for n in (8192, 500_000)))


def rows(path: Path, seconds: float) -> Iterator[list[str]]:
    with ProcessPoolExecutor(AT_ONCE, get_context("spawn")) as workers:
        started = {
            name: workers.map(partial(run, name, path, seconds), seeds)
            for name, seeds in SEEDS.items()
        }
        for name, runs in started.items():
            times, timesteps, results = zip(*runs, strict=True)
            returns = [result.discounted_return for result in results]
            overall = pooled(returns, same_episodes=True, same_agent=False)
            yield [
                name,
                f"{np.mean(times):.0f}",
                f"{sum(timesteps) / sum(times):,.0f}" if name == LEARNER else "",
                f"{overall.mean:.1f} ± {overall.margin:.1f}",
                ", ".join(f"{each.mean:.1f}" for each in returns),
                f"{np.mean([result.arrival_rate.mean for result in results]):.1%}",
            ]


def run(name: str, path: Path, seconds: float, seed: int) -> tuple[float, int, Any]:
    """The seconds that the agent took to prepare, the steps that it learnt from, and its score."""
    problem = detenv.load(path, **TRIP)
    if name == LEARNER:
        agent, seconds = train(problem, seconds, seed)
    else:
        began = clock()
        agent = (
            planners.RiskMap(problem, seed=seed) if name == "RiskMap" else planners.Nominal(problem)
        )
        seconds = clock() - began
    result = planners.evaluate(agent, problem, episodes=EPISODES)
    return seconds, getattr(agent, "num_timesteps", 0), result


def train(problem: detenv.Problem, seconds: float, seed: int) -> tuple[Any, float]:
    from stable_baselines3.common.callbacks import ConvertCallback

    learn = partial(planners.train, problem, observation="local", shaping=True, seed=seed)
    learn(timesteps=1)  # Compiles the kernels.
    began = time.process_time()
    in_time = ConvertCallback(lambda *_: time.process_time() < began + seconds)
    return learn(timesteps=10**9, callback=in_time), time.process_time() - began


def command(path: Path, timesteps: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        own = "--timesteps", str(timesteps), "--out", Path(folder, "ppo.zip"), "--json"
        detenv_command = sys.executable, "-c", "from planners.cli import main; main()"
        began = time.perf_counter()
        report = json.loads(subprocess.check_output([*detenv_command, "train", path, *FLAGS, *own]))
        whole = time.perf_counter() - began
    times = whole, report["seconds"], report["scoring_seconds"]
    share, score = times[2] / whole, report["discounted_return"]["ppo"]["mean"]
    return [f"{timesteps:,}", *(f"{each:.1f} s" for each in times), f"{share:.0%}", f"{score:.1f}"]
