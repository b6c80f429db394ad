"""The tree search beside dense NumPy."""

from collections.abc import Iterator

import numpy as np
from dense import DenseSearch
from harness import fresh_observations, ms, print_table, race

import detenv
import planners


def main() -> None:
    print_table(
        "RadarGrid, per decision",
        ("planner", "N", "detenv", "dense NumPy", "ratio", "NumPy with shortcuts", "ratio"),
        rows(),
    )


def rows() -> Iterator[list[object]]:
    problem = detenv.load("radar-grid")
    observations = fresh_observations(problem, 24)
    for kind in (planners.RecedingHorizon, planners.Lookahead):
        for horizon in (3, 4, 5):
            open_loop = kind is planners.RecedingHorizon
            searches = [kind(problem, horizon=horizon)] + [
                DenseSearch(problem, horizon, open_loop=open_loop, shortcuts=shortcuts)
                for shortcuts in (False, True)
            ]
            runners = [lambda s=s: [s.action_values(obs) for obs in observations] for s in searches]
            for peer in runners[1:]:
                np.testing.assert_allclose(runners[0](), peer(), rtol=0, atol=1e-9)
            ours, *peers = np.array(race(*runners, rounds=9 if horizon < 5 else 3)) / len(
                observations
            )
            ratios = [cell for peer in peers for cell in (ms(peer), f"{peer / ours:.1f}")]
            yield [kind.__name__, horizon, ms(ours), *ratios]
