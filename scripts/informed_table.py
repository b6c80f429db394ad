"""Print the tables of docs/audit.md: five agents, each under both observers."""

import argparse
from collections.abc import Iterator
from typing import Any

import detenv
import planners
from planners.defaults import default_episodes
from planners.rl import train

WORLDS = ("three-state", "radar-grid", "corridors", "three-goals", "patrol")
ROOMS = {"start": (2, 15), "target": (29, 30), "radars": [(17, 17)]}
TEMPERATURES = (0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1, 3)
EPISODES = 4000
COLUMNS = {
    "return, assumed": "discounted_return",
    "return, informed": "audit_return",
    "detection, assumed": "detection_per_step",
    "detection, informed": "audit_detection_per_step",
    "informed guess right": "audit_guess_accuracy",
}


class Softmax:
    """Draws from a softmax of the nominal action values, and remembers nothing."""

    on_prohibited = "allow"

    def __init__(self, problem: detenv.Problem, temperature: float) -> None:
        self.table = detenv.Adversary(problem.model, temperature=temperature).policy

    def remember(self, memory: Any, y: int) -> int:
        return 0

    def probabilities(self, memory: Any) -> Any:
        return self.table


def best_temperature(problem: detenv.Problem) -> float:
    """Against the informed observer, on other episodes than those of the table."""

    def earned(temperature: float) -> float:
        agent = Softmax(problem, temperature)
        result = planners.evaluate(agent, problem, episodes=300, seed=1, audit="informed")
        return result.audit_return.mean

    return max(TEMPERATURES, key=earned)


def entrants(problem: detenv.Problem) -> Iterator[tuple[str, Any, int]]:
    """Names, agents and episodes. Those that must be asked about every state play fewer."""
    fewer = default_episodes(problem, None, informed=True)
    yield "nominal", planners.Nominal(problem), EPISODES
    yield "`BeliefGraph`", planners.BeliefGraph(problem), fewer
    temperature = best_temperature(problem)
    yield f"softmax at {temperature:g}", Softmax(problem, temperature), EPISODES
    yield "PPO, sampled", train(problem), fewer
    yield "`Covert`", (covert := planners.Covert(problem)), EPISODES
    print(f"| upper bound | | | {covert.upper_bound:.3f} | | | |")


def print_table(world: str, problem: detenv.Problem) -> None:
    print(f"\n{world}\n\n| agent | episodes | {' | '.join(COLUMNS)} |\n{'| --- ' * 7}|")
    for name, agent, episodes in entrants(problem):
        result = planners.evaluate(
            agent, problem, episodes=episodes, audit="informed", deterministic=False
        )
        measured = [getattr(result, measure) for measure in COLUMNS.values()]
        cells = [f"{each.mean:.2f} ± {each.margin:.2f}" for each in measured[:2]]
        cells += [f"{each.mean:.2f}" for each in measured[2:]]
        print(f"| {name} | {episodes} | {' | '.join(cells)} |", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("worlds", nargs="*", metavar="WORLD", help=f"by default {', '.join(WORLDS)}")
parser.add_argument("--rooms", metavar="FILE", help="the Moving AI map room-32-32-4.map")
args = parser.parse_args()
for world in args.worlds or (() if args.rooms else WORLDS):
    print_table(world, detenv.load(world))
if args.rooms:
    print_table("room-32-32-4", detenv.load(args.rooms, **ROOMS))
