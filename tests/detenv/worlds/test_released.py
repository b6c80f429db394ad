"""Worlds keep the observations, their numbering and the seeded episodes of the first release."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

CASES = json.loads((Path(__file__).parents[2] / "data" / "released_episodes.json").read_text())


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_seed_gives_the_released_episode(case):
    env = gym.make("detenv:detenv/Custom-v0", problem=case["world"], **case["keywords"])
    model = env.unwrapped.problem.model
    obs, info = env.reset(seed=5)
    xs, ys, total = [obs["x"]], [info["y"]], 0
    for t in range(len(case["x"]) - 1):
        action = model.nominal.policy[obs["x"]] if t % 3 else t % model.n_actions
        obs, reward, _, _, info = env.step(action)
        xs, ys, total = [*xs, obs["x"]], [*ys, info["y"]], total + reward
    assert (xs, ys, model.n_observations) == (case["x"], case["y"], case["n_observations"])
    assert (model.observation_names and model.observation_names[ys[-1]]) == case["last_name"]
    assert total == pytest.approx(case["reward"], rel=1e-12)
