"""How long a new process takes, before and after the kernels are compiled."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import ms, print_table, race

FIRST_STEP = """
import gymnasium as gym
env = gym.make("detenv:detenv/RadarGrid-v0")
env.reset(seed=0)
print(env.step(0)[0]["belief"].max())
"""
DETENV = Path(sys.executable).with_name("detenv")
COMMANDS = {
    "import to first step": [sys.executable, "-c", FIRST_STEP],
    "of which, importing gymnasium, numba and scipy.sparse": [
        *(sys.executable, "-c"),
        "import gymnasium, numba, scipy.sparse",
    ],
    "`detenv paper`": [DETENV, "paper"],
    "`detenv --help`": [DETENV, "--help"],
}
COMPILING = ("import to first step", "`detenv paper`")


def main() -> None:
    print_table("Start-up", ("work", "first time", "afterwards"), rows())


def rows() -> Iterator[list[str]]:
    for name, command in COMMANDS.items():
        cold = [partial(launch, command, cold=True)] * (name in COMPILING)
        *first, warm = race(*cold, partial(launch, command), rounds=3)
        yield [name, "".join(map(ms, first)), ms(warm)]
    step, began = COMMANDS["import to first step"], time.perf_counter()
    outputs = launch(step, cold=True, copies=8)
    took = time.perf_counter() - began
    assert outputs == launch(step) * 8
    yield ["eight first steps at once, on one empty cache", ms(took), ""]


def launch(command: list[object], *, cold: bool = False, copies: int = 1) -> list[bytes]:
    """What each copy of the command prints."""
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        start = partial(
            subprocess.Popen, command, stdout=subprocess.PIPE, cwd=folder, env=variables
        )
        processes = [start() for _ in range(copies)]
        outputs = [process.communicate()[0] for process in processes]
    assert not any(process.returncode for process in processes)
    return outputs
