"""The worlds that `load` knows by name."""

import numpy as np

from detenv.model import Model
from detenv.problem import Problem
from detenv.worlds.grid import Grid, radar_world


def three_state() -> Problem:
    """Example 1 of Li, Kolmanovsky and Girard (arXiv 1908.07691)."""
    stay = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]
    cycle = [[0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.8, 0.1, 0.1]]
    sensor = [[0.7, 0.15, 0.15], [0.1, 0.45, 0.45], [0.05, 0.05, 0.9]]
    rewards = [[1.0, 1.0], [0.8, 0.8], [0.0, 0.0]]
    return Problem(Model([stay, cycle], sensor, rewards, 0.95, action_names=["stay", "cycle"]))


def radar_grid() -> Problem:
    """A reconstruction of the paper's Example 2, which gives only its size and kind of sensor."""
    grid = Grid(np.ones((11, 11), bool), (8, 1), ((6, 9),), ((2, 5),))
    return Problem(radar_world(grid, slip=0.1, discount=0.95))


def corridors() -> Problem:
    """A short corridor past the radar, and a long one far from it."""
    rows = [
        "#######R#######",
        "...............",
        "S#############T",
        ".#############.",
        ".#############.",
        "...............",
    ]
    grid = Grid(np.array([[c != "#" for c in row] for row in rows]), (2, 0), ((2, 14),), ((0, 7),))
    return Problem(radar_world(grid, slip=0.1, discount=0.98), w_nominal=0.3, w_detection=0.7)


WORLDS = {"three-state": three_state, "radar-grid": radar_grid, "corridors": corridors}
