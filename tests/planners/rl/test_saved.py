"""`load_model`."""

import json
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO

import detenv
import planners
from planners.rl import load_model

SAMPLE = Path(__file__).parents[2] / "data" / "three-state-ppo.zip"


def save_untrained(learner, path):
    policy = "MultiInputLstmPolicy" if learner is RecurrentPPO else "MultiInputPolicy"
    model = learner(policy, gym.make("detenv/ThreeState-v0"), device="cpu")
    model.save(path)
    return model


def rewritten(path, changes):
    """The sample with some members changed, or left out if None."""
    with zipfile.ZipFile(SAMPLE) as sample, zipfile.ZipFile(path, "w") as archive:
        for name, content in ({n: sample.read(n) for n in sample.namelist()} | changes).items():
            if content is not None:
                archive.writestr(name, content)
    return path


def test_the_stored_sample_still_plays_well():
    problem = detenv.load("three-state")
    result = planners.evaluate(load_model(SAMPLE), problem, episodes=300, steps=100)
    assert result.discounted_return.mean > 2.0


@pytest.mark.parametrize("learner", [PPO, MaskablePPO, RecurrentPPO, A2C, TRPO, DQN, QRDQN])
def test_a_users_own_zip_gives_its_algorithm(learner, tmp_path):
    saved = save_untrained(learner, tmp_path / "model.zip")
    loaded = load_model(tmp_path / "model.zip")
    assert type(loaded) is learner
    assert (loaded.policy.parameters_to_vector() == saved.policy.parameters_to_vector()).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": None}, "holds no Stable-Baselines3 model"),
        ({"data": "[1]"}, "holds no Stable-Baselines3 model"),
        ({"data": "{"}, "damaged"),
        ({"data": json.dumps({"policy_class": 0, "clip_range": 0})}, "cannot load this PPO"),
        ({"data": json.dumps({"policy_class": 0})}, "comes from another algorithm"),
        ({"policy.pth": "noise"}, "cannot load this PPO"),
        ({"policy.pth": None}, "cannot load this PPO"),
    ],
)
def test_damaged_members(changes, message, tmp_path):
    path = rewritten(tmp_path / "model.zip", changes)
    with pytest.raises(ValueError, match=message) as caught:
        load_model(path)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


def test_missing_and_cut_files(tmp_path):
    path = tmp_path / "model.zip"
    with pytest.raises(ValueError, match=r"model\.zip: no such file"):
        load_model(path)
    for size in 0, 1000:
        path.write_bytes(SAMPLE.read_bytes()[:size])
        with pytest.raises(ValueError, match="not a zip file, or a damaged one"):
            load_model(path)
