"""`RiskMap` beside the other planners, from a corridor to a city.

`python scripts/benchmark/routes.py [CASE ...]` runs only some cases. The MovingAI maps are read
from the folder `maps` in DETENV_CORPUS, and their cases are left out without it.
"""

import argparse
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from growth import peak_megabytes
from harness import ms, print_table

import detenv
import planners
from detenv.backend import clock
from detenv.drawing.chart import nominal_route
from planners.catalog import resolve
from planners.statistics import Estimate, across_seeds

MAPS = Path(os.environ.get("DETENV_CORPUS", ""), "maps")
SEEDS = (0, 1, 2)
EVALUATION_SEED = 99


def trip(name: str, start: object, target: object, radar: object, radius: float) -> detenv.Problem:
    path = MAPS / f"{name}.map"
    return detenv.load(path, start=start, target=target, radars=[radar], radius=radius)


rooms = partial(trip, "room-32-32-4", (2, 15), (29, 30), (17, 17))
berlin = partial(trip, "Berlin_0_256", (11, 200), (235, 246), (109, 153), 8)


def watched_berlin() -> detenv.Problem:
    """Three radars and six cameras, evenly along the nominal route. The cameras look back."""
    plain = berlin()
    route = plain.model.grid.cells[nominal_route(plain)[0]]
    cameras = []
    for k in np.arange(1, 7) * len(route) // 7:
        down, right = route[k - 10] - route[k]
        facing = np.degrees(np.arctan2(-down, right))
        cameras.append({"cell": route[k], "facing": facing, "angle": 90, "reach": 25})
    radars = route[np.arange(1, 4) * len(route) // 4]
    ends = {"start": route[0], "target": route[-1]}
    path = MAPS / "Berlin_0_256.map"
    return detenv.load(path, **ends, radars=radars, cameras=cameras, occluded=True, radius=8)


SHALLOW = "lookahead:horizon=2"
# Each with its episodes and its rivals. They grow, so the peak memory so far is the latest one's.
CASES: dict[str, tuple[Callable[[], detenv.Problem], int, str]] = {
    "corridors": (partial(detenv.load, "corridors"), 2000, "lookahead belief-graph"),
    "rooms": (partial(rooms, 0), 300, "lookahead belief-graph"),
    "rooms-radius-3": (partial(rooms, 3), 300, "lookahead belief-graph"),
    "floor": (partial(detenv.load, "floor"), 200, SHALLOW),
    "random": (partial(trip, "random-64-64-20", (60, 2), (4, 60), (20, 20), 4), 100, "lookahead"),
    "berlin": (berlin, 20, SHALLOW),
    "berlin-watched": (watched_berlin, 20, ""),
    "8room": (partial(trip, "8room_000", (7, 463), (484, 37), (250, 250), 8), 4, ""),
}
BUILT_IN = ("corridors", "floor", "horizons")


def shown(estimate: Estimate) -> str:
    return f"{estimate.mean:.2f} ± {estimate.margin:.2f}"


def measured(spec: str, problem: detenv.Problem, episodes: int) -> list[str]:
    """The return, that of the worst seed, the share that arrive, and the longest preparation."""
    recipe, results, seconds = resolve(spec, problem), [], []
    for seed in SEEDS if recipe.seeded else SEEDS[:1]:
        began = clock()
        agent = recipe.make(problem, seed=seed)
        seconds.append(clock() - began)
        results.append(planners.evaluate(agent, problem, episodes=episodes, seed=EVALUATION_SEED))
    returns = np.array([result.returns for result in results])
    estimate = across_seeds(Estimate.of(returns.mean(axis=0)), returns.mean(axis=1))
    arrived = np.mean([result.arrival_rate.mean for result in results])
    worst = f"{returns.mean(axis=1).min():.2f}" if recipe.seeded else ""
    return [
        shown(estimate),
        worst,
        f"{arrived:.1%}",
        ms(max(seconds)),
    ]


def rows(cases: Sequence[str]) -> Iterator[list[object]]:
    for case in cases:
        build, episodes, rivals = CASES[case]
        problem = build()
        for name in ("nominal", *rivals.split(), "risk-map"):
            figures = measured(name, problem, episodes)
            yield [case, f"{problem.model.n_states:,}", name, *figures, f"{peak_megabytes()} MB"]


def horizon_rows() -> Iterator[list[object]]:
    problem = detenv.load("corridors")
    forced = planners.RiskMap(problem, horizon=1)
    for horizon in (2, 3, 4, 5):
        forced._plan.horizon = horizon
        search = planners.evaluate(forced, problem, episodes=100, seed=EVALUATION_SEED)
        specs = (f"{name}:horizon={horizon}" for name in ("lookahead", "risk-map"))
        yield [
            horizon,
            *(measured(spec, problem, 100)[0] for spec in specs),
            shown(search.discounted_return),
        ]


def main(chosen: Sequence[str] = ()) -> None:
    chosen = chosen or [name for name in (*CASES, "horizons") if name in BUILT_IN or MAPS.is_dir()]
    if cases := [name for name in CASES if name in chosen]:
        header = (
            "case",
            "states",
            "agent",
            "return",
            "worst seed",
            "arrive",
            "prepares",
            "peak so far",
        )
        print_table("Routes, with 95% intervals over episodes and seeds", header, rows(cases))
    if "horizons" in chosen:
        header = ("horizon", "lookahead", "risk-map", "its search, without a trial (seed 0)")
        print_table("Corridors, by horizon", header, horizon_rows())


if __name__ == "__main__":
    parser, names = argparse.ArgumentParser(description=__doc__), [*CASES, "horizons"]
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(names))
    if unknown := set(chosen := parser.parse_args().cases) - set(names):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(names)}")
    main(chosen)
