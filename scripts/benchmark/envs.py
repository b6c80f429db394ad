"""Env steps beside Gymnasium's own, under random actions, resets included."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from harness import print_table, race

IDS = ("detenv:detenv/ThreeState-v0", "detenv:detenv/RadarGrid-v0")
OBSERVATIONS = ("dict", "flat")
SINGLE_STEPS, COPIES, VECTOR_STEPS = 10_000, 1024, 400


def main() -> None:
    print_table("Env steps", ("env", "observation", "copies", "steps a second", "ratio"), rows())


def rows() -> Iterator[list[object]]:
    for peer, stepper, copies, steps in (
        ("FrozenLake-v1", single, 1, SINGLE_STEPS),
        ("CartPole-v1", vector, COPIES, COPIES * VECTOR_STEPS),
    ):
        ours = list(product(IDS, OBSERVATIONS))
        runners = [stepper(env_id, observation=observation) for env_id, observation in ours]
        times = race(stepper(peer), *runners, rounds=21)
        for (env_id, observation), seconds in zip([(peer, ""), *ours], times, strict=True):
            speed, ratio = f"{steps / seconds:,.0f}", f"{times[0] / seconds:.2f}"
            yield [env_id.split("/")[-1], observation, copies, speed, ratio]


def single(env_id: str, **settings: Any) -> Callable[[], None]:
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=SINGLE_STEPS).tolist()

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def vector(env_id: str, **settings: Any) -> Callable[[], None]:
    envs = gym.make_vec(env_id, COPIES, vectorization_mode="vector_entry_point", **settings)
    envs.reset(seed=0)
    batches = np.random.default_rng(0).integers(
        envs.single_action_space.n, size=(VECTOR_STEPS, COPIES)
    )

    def run() -> None:
        for actions in batches:
            envs.step(actions)

    return run
