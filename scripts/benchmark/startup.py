"""How long a new process takes, with the kernels already compiled."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from harness import ms, print_table, race

FIRST_STEP = """
import gymnasium as gym
env = gym.make("detenv:detenv/RadarGrid-v0")
env.reset()
env.step(0)
"""
COMMANDS = {
    "import to first step": [sys.executable, "-c", FIRST_STEP],
    "of which, importing gymnasium, numba and scipy.sparse": [
        *(sys.executable, "-c"),
        "import gymnasium, numba, scipy.sparse",
    ],
    "`detenv --help`": [Path(sys.executable).with_name("detenv"), "--help"],
}


def main() -> None:
    times = race(*(partial(subprocess.check_output, command) for command in COMMANDS.values()))
    print_table("Start-up", ("work", "time"), zip(COMMANDS, map(ms, times), strict=True))
