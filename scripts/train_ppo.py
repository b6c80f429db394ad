"""Train Stable-Baselines3's PPO on an env from `gym.make`, and save it for compare_agents.py."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--env", default="detenv:detenv/ThreeState-v0")
parser.add_argument("--timesteps", type=int, default=200_000)
parser.add_argument("--out", default="ppo.zip")
args = parser.parse_args()

envs = make_vec_env(lambda: gym.make(args.env), n_envs=16)
problem = envs.get_attr("problem")[0]
model = PPO(
    "MultiInputPolicy",  # The observation is a dict.
    envs,
    gamma=problem.model.discount,  # PPO would otherwise use 0.99, whatever the task's.
    n_steps=256,
    batch_size=512,
    n_epochs=6,
    learning_rate=1e-3,
    gae_lambda=0.9,
    ent_coef=0.01,
    seed=0,
    device="cpu",
    verbose=1,
)
model.learn(args.timesteps).save(args.out)
