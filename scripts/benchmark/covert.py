"""What `Covert` earns against the informed observer at its defaults, beside its own bound."""

from collections.abc import Iterator

from harness import ms, print_table

import detenv
import planners
from detenv.backend import clock

WORLDS = ("three-state", "radar-grid", "corridors")
EPISODES = 100_000


def main() -> None:
    header = ("world", "preparation", "nodes", "return, 95% interval", "upper bound", "gap")
    print_table(f"Covert, under the informed audit of {EPISODES:,} episodes", header, rows())


def rows() -> Iterator[list[object]]:
    for world in WORLDS:
        problem, began = detenv.load(world), clock()
        agent = planners.Covert(problem)
        seconds, bound = clock() - began, agent.upper_bound
        earned = planners.evaluate(agent, problem, episodes=EPISODES, audit="informed").audit_return
        yield [
            world,
            ms(seconds),
            f"{agent.n_nodes:,}",
            f"{earned.mean:.3f} ± {earned.margin:.3f}",
            f"{bound:.3f}",
            f"{(bound - earned.mean) / abs(bound):.1%}",
        ]
