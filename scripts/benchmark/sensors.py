"""Many sensors, a wide radius and a large map. A load gets a process, for its peak memory."""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from growth import peak_megabytes
from harness import ms, print_table, race

import detenv

STEPS = 300
BERLIN = {"start": (11, 200), "target": (235, 246)}
ROOMS = {"start": (370, 92), "target": (250, 170), "radars": [(300, 140)]}
SIGHTS = {
    "radars see through walls": {},
    "walls block radars": {"occluded": True},
    "the same, from a uniform prior": {"occluded": True, "prior": "uniform"},
}


def main() -> None:
    print_table(
        "An open field of 400 × 400 cells, with three radars and six cameras",
        ("load and solve", "step", "peak memory"),
        [apart(field)],
    )
    if not os.environ.get("DETENV_CORPUS"):
        print("\nSet DETENV_CORPUS to measure Berlin_0_256 and 8room_000.")
        return
    print_table(
        "Berlin_0_256, with sensors on random cells",
        ("sight", "radars", "cameras", "load and solve", "step", "peak memory"),
        (
            [sight, radars, 2 * radars, *apart(berlin, radars, sight)]
            for sight in SIGHTS
            for radars in (3, 30)
        ),
    )
    print_table(
        "8room_000 under one radar",
        ("prior", "step", "at radius 20", "ratio", "memory added"),
        radius_rows(),
    )


def apart(case: Callable[..., list[str]], *arguments: object) -> Any:
    """What `case` returns in a new process."""
    call = json.dumps([case.__name__, *arguments])
    return json.loads(subprocess.check_output([sys.executable, __file__, call]))


def field() -> list[str]:
    free = np.ones((400, 400), bool)
    trip = {"start": (0, 0), "target": (399, 399)}
    return costs(lambda: detenv.load(free, **trip, **scattered(free, 3)))


def berlin(radars: int, sight: str) -> list[str]:
    path = public_map("Berlin_0_256")
    sensors = scattered(detenv.load(path, **BERLIN, radars=[]).model.grid.free, radars)
    return costs(lambda: detenv.load(path, **BERLIN, **sensors, **SIGHTS[sight]))


def radius_rows() -> Iterator[list[str]]:
    for prior in (None, "uniform"):
        plain = detenv.load(public_map("8room_000"), **ROOMS, prior=prior)
        without, within = race(walk(plain), walk(detenv.load(plain, radius=20)))
        times = ms(without / STEPS), ms(within / STEPS)
        added = max(allocated(plain, radius=20) - allocated(plain, radius=None))
        yield [prior or "the start", *times, f"{within / without:.2f}", f"{added / 2**20:.1f} MB"]


def allocated(problem: detenv.Problem, radius: float | None) -> np.ndarray:
    """The bytes held after a walk at this radius, and the most held before that."""
    tracemalloc.start()  # The process's own peak comes from loading the map, and would hide these.
    runner = walk(detenv.load(problem, radius=radius))
    runner()
    sizes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return np.array(sizes)


def public_map(name: str) -> Path:
    return Path(os.environ["DETENV_CORPUS"], "maps", f"{name}.map")


def scattered(free: np.ndarray, radars: int) -> dict[str, Any]:
    """So many radars, and twice as many pointed cameras."""
    rng = np.random.default_rng(0)
    cells = rng.choice(np.argwhere(free), 3 * radars, replace=False)
    cameras = [{"cell": cell, "facing": rng.uniform(0, 360)} for cell in cells[radars:]]
    return {"radars": cells[:radars], "cameras": cameras}


def costs(build: Callable[[], detenv.Problem]) -> list[str]:
    """The time until an env is ready, the mean time of a step, and the peak memory."""
    walk(detenv.load("floor"))()  # Load the kernels.
    began = time.perf_counter()
    runner = walk(build())
    loading = time.perf_counter() - began
    [walking] = race(runner, rounds=3)
    return [ms(loading), ms(walking / STEPS), f"{peak_megabytes()} MB"]


def walk(problem: detenv.Problem) -> Callable[[], None]:
    """A runner of the nominal agent's first steps, resets included."""
    env, policy = detenv.DetectionEnv(problem), problem.model.nominal.policy
    env.reset(seed=0)

    def run() -> None:
        obs, _ = env.reset(seed=0)
        for _ in range(STEPS):
            obs, _, arrived, _, _ = env.step(policy[obs["x"]])
            if arrived:
                obs, _ = env.reset()

    return run


if __name__ == "__main__":
    name, *given = json.loads(sys.argv[1])
    print(json.dumps(globals()[name](*given)))
