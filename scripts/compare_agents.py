"""Compare the PPO that train_ppo.py saved with the planners, on the same random numbers."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

import planners

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--env", default="detenv:detenv/ThreeState-v0")
parser.add_argument("--model", default="ppo.zip")
parser.add_argument("--episodes", type=int, default=1000)
parser.add_argument("--plot", default="comparison.png")
args = parser.parse_args()

problem = gym.make(args.env).unwrapped.problem
agents = {
    "nominal": planners.Nominal(problem),
    "receding horizon": planners.RecedingHorizon(problem, horizon=3),
    "lookahead": planners.Lookahead(problem, horizon=3),
    "PPO": PPO.load(args.model, device="cpu"),
}
comparison = planners.compare(agents, problem, episodes=args.episodes, progress=True)
print(comparison)
comparison.plot().savefig(args.plot)
