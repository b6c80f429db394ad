"""Train the baselines with their defaults, and print each run's return and CPU time.

python scripts/baselines.py
python scripts/baselines.py --worlds corridors --algos ppo --shaping
"""

import argparse
import itertools
import time

import detenv
import planners
from planners.rl.algorithms import ALGORITHMS

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--worlds", nargs="+", default=["three-state", "radar-grid"])
parser.add_argument("--algos", nargs="+", default=list(ALGORITHMS), choices=list(ALGORITHMS))
parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
parser.add_argument("--timesteps", type=int, help="by default, each algorithm's own")
parser.add_argument("--shaping", action="store_true")
parser.add_argument("--episodes", type=int, default=20_000, help="for evaluation")
args = parser.parse_args()

ROW = "{:<12} {:<13} {:>4} {:>10} {:>12} {:>18}"
print(ROW.format("world", "algorithm", "seed", "timesteps", "CPU seconds", "discounted return"))
for world, algo, seed in itertools.product(args.worlds, args.algos, args.seeds):
    problem = detenv.load(world)
    planners.train(problem, algo=algo, timesteps=1)  # Imports torch and compiles the kernels.
    started = time.process_time()
    model = planners.train(
        problem, algo=algo, timesteps=args.timesteps, seed=seed, shaping=args.shaping, progress=True
    )
    seconds = time.process_time() - started
    score = planners.evaluate(model, problem, episodes=args.episodes, progress=True)
    cells = model.num_timesteps, f"{seconds:.0f}", f"{score.discounted_return:.3f}"
    print(ROW.format(world, algo, seed, *cells), flush=True)
