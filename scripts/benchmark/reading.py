"""Loading a large .POMDP file, written as exporters do: an entry to a line."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from growth import peak_megabytes
from harness import ms, print_table

from detenv import load

STATES, ACTIONS, OBSERVATIONS = 990, 4, 10


def write_model(path: Path, *, dense: bool) -> np.ndarray:
    """Write every reward R[u, x, x'], and return their expectations, [X, U]."""
    rng = np.random.default_rng(0)
    expected = np.empty((STATES, ACTIONS))
    with path.open("w") as file:
        file.write(f"discount: 0.95\nstates: {STATES}\nactions: {ACTIONS}\n")
        file.write(f"observations: {OBSERVATIONS}\nO: * uniform\nT: * uniform\n")
        for x, u in np.ndindex(STATES, ACTIONS):
            ends = np.arange(STATES) if dense else rng.choice(STATES, 4, replace=False)
            if not dense:
                file.write(f"T: {u} : {x} : * 0\n")
                file.writelines(f"T: {u} : {x} : {end} 0.25\n" for end in ends)
            rewards = rng.integers(-99, 0, STATES) / 10
            file.writelines(
                f"R: {u} : {x} : {end} : * {reward:.2f}\n"
                for end, reward in enumerate(rewards.tolist())
            )
            expected[x, u] = rewards[ends].mean()
    return expected


def measure(*, dense: bool) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.POMDP")
        expected = write_model(path, dense=dense)
        size = path.stat().st_size
        # A new process, so that the peak is that of loading alone.
        printed = subprocess.check_output([sys.executable, __file__, path])
    seconds, peak, rewards = json.loads(printed)
    np.testing.assert_allclose(rewards, expected)
    return str(STATES if dense else 4), f"{size / 1e6:.0f} MB", ms(seconds), f"{peak} MB"


def main() -> None:
    print_table(
        f"A .POMDP file with {STATES} states and {ACTIONS} actions, each reward on its own line",
        ("successors of a state", "file", "CPU time to load", "peak memory"),
        (measure(dense=dense) for dense in (False, True)),
    )


if __name__ == "__main__":
    began = time.process_time()
    rewards = load(sys.argv[1]).model.rewards
    print(json.dumps([time.process_time() - began, peak_megabytes(), rewards.tolist()]))
