"""How tightly `bounds` brackets the optimal return from reset."""

from collections.abc import Iterator

from harness import print_table

import detenv
import planners

BUDGETS = (("three-state", 5), ("radar-grid", 5), ("radar-grid", 30), ("corridors", 30))


def main() -> None:
    print_table("Certified bounds", ("world", "seconds", "lower", "upper", "width"), rows())


def rows() -> Iterator[list[object]]:
    for world, seconds in BUDGETS:
        problem = detenv.load(world)
        lower, upper = planners.bounds(problem, seconds=seconds)
        yield [world, seconds, f"{lower:.4f}", f"{upper:.4f}", f"{upper - lower:.2g}"]
