"""Time and memory as maps grow. Each map gets a process of its own, for its peak memory."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import decide_all, fresh_observations, ms, print_table, race

import detenv
import planners

SIDES = (35, 112, 158, 354, 500)
PUBLIC_MAPS = ("Berlin_0_256", "8room_000")


def main() -> None:
    header = ("map", "cells", "load and solve", "decision, N = 3", "memory added", "peak memory")
    print_table("Growth", header, rows())


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [random_map(Path(folder), side) for side in SIDES]
        if corpus := os.environ.get("DETENV_CORPUS"):
            paths += [Path(corpus, "maps", f"{name}.map") for name in PUBLIC_MAPS]
        for path in paths:
            yield (
                subprocess.check_output([sys.executable, __file__, path], text=True)
                .strip()
                .split("|")
            )


def random_map(folder: Path, side: int) -> Path:
    """A fifth of the cells are walls, but none on the border."""
    cells = np.full((side, side), ".")
    cells[1:-1, 1:-1][np.random.default_rng(0).random((side - 2, side - 2)) < 0.2] = "#"
    cells[0, 0], cells[-1, -1], cells[side // 2, side // 3] = "S", "T", "R"
    path = folder / f"random-{side}.txt"
    path.write_text("\n".join(map("".join, cells)))
    return path


def measure(path: Path) -> list[object]:
    options = {}
    if path.suffix == ".map":  # The scenario file's last trip, under a radar in the middle.
        scen = Path(f"{path}.scen")
        options = {"scen": scen, "scen_row": len(scen.read_text().strip().splitlines()) - 2}
        cells = detenv.load(path, radars=[], **options).model.grid.cells
        options["radars"] = [cells[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]]
    fresh_observations(detenv.load("radar-grid"), 2)  # Load the kernels.
    before, began = peak_megabytes(), time.perf_counter()
    problem = detenv.load(path, **options)
    agent = planners.RecedingHorizon(problem, horizon=3)
    loading = time.perf_counter() - began
    observations = fresh_observations(problem, 10)
    [deciding] = race(decide_all(agent, observations))
    peak = peak_megabytes()
    times = ms(loading), ms(deciding / len(observations))
    return [path.stem, f"{problem.model.n_states:,}", *times, f"{peak - before} MB", f"{peak} MB"]


def peak_megabytes() -> int:
    if sys.platform == "linux":  # There, ru_maxrss starts at the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20


if __name__ == "__main__":
    print(*measure(Path(sys.argv[1])), sep="|")
