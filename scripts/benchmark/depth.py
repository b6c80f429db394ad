"""How deep an exact search gets, on one core and on two."""

from collections.abc import Iterator

from harness import decide_all, fresh_observations, ms, print_table, race

import detenv
import planners


def main() -> None:
    print_table("RadarGrid, per decision", ("planner", "N", "one thread", "two threads"), rows())


def rows() -> Iterator[list[object]]:
    problem = detenv.load("radar-grid")
    observations = fresh_observations(problem, 12)
    for kind in (planners.RecedingHorizon, planners.Lookahead):
        for horizon in (5, 6, 7):
            agents = [kind(problem, horizon=horizon, threads=n, max_size=1e12) for n in (1, 2)]
            runners = [decide_all(agent, observations) for agent in agents]
            times = race(*runners, rounds=5 if horizon < 7 else 1)
            yield [kind.__name__, horizon, *(ms(t / len(observations)) for t in times)]
