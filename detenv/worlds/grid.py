"""Grid worlds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from detenv.arrays import Bools, Ints
from detenv.model import Model

Cell = tuple[int, int]

MOVES = {"stay": (0, 0), "up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a grid world's states lie. Cells are (row, column)."""

    free: Bools  # [rows, columns]; states number the free cells row by row
    start: Cell
    targets: tuple[Cell, ...]
    radars: tuple[Cell, ...]
    watched: tuple[Cell, ...] = ()  # the cells that some camera sees

    @property
    def cells(self) -> Ints:
        """[X, 2], the cell of each state."""
        return np.argwhere(self.free)


def radar_world(grid: Grid, *, slip: float, discount: float) -> Model:
    """Walk from the start to a target at a reward of -1 a step, under one range radar."""
    cells = grid.cells
    states = np.arange(len(cells))
    state_at = np.full(np.add(grid.free.shape, 2), -1)
    state_at[tuple((cells + 1).T)] = states
    ends = np.array([state_at[tuple((cells + 1 + move).T)] for move in MOVES.values()])
    ends = np.where(ends < 0, states, ends)
    odds = np.where(np.eye(5), 1 - slip, slip / 4)
    transitions = [
        sparse.coo_array((np.repeat(row, len(cells)), (np.tile(states, 5), ends.ravel())))
        for row in odds
    ]
    distance = np.abs(cells - grid.radars[0]).sum(axis=1)
    sensor = np.exp(-((np.arange(distance.max() + 1) - distance[:, None]) ** 2) / 2)
    return Model(
        transitions,
        sensor / sensor.sum(axis=1, keepdims=True),
        np.full((len(cells), 5), -1.0),
        discount,
        start=(cells == grid.start).all(axis=1),
        terminal=[state_at[row + 1, column + 1] for row, column in grid.targets],
        action_names=list(MOVES),
        grid=grid,
    )
