"""The geometry of a grid world."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from detenv.arrays import Bools, Ints
from detenv.frozen import Frozen
from detenv.worlds.cells import Cell, checked_cell, checked_cells, listed
from detenv.worlds.limits import within_limit

MOVES = {"stay": (0, 0), "up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


class Grid(Frozen):
    """Where a grid world's states lie. Cells are (row, column).

    Attributes:
        free: [rows, columns], False for a wall. States number the free cells row by row.
        cells: [X, 2], the cell of each state.
        start: where the ego begins.
        targets: the cells that end an episode.
        radars: where the radars stand.
        watched: the free cells that some camera sees.
        distance: the steps on a shortest path from the start to the nearest target.
    """

    free: Bools
    cells: Ints
    start: Cell
    targets: tuple[Cell, ...]
    radars: tuple[Cell, ...]
    watched: tuple[Cell, ...]
    distance: int

    def __init__(
        self,
        free: Any,
        start: Cell,
        targets: Cell | Sequence[Cell],
        radars: Sequence[Cell],
        *,
        watched: Sequence[Cell] | Ints = (),
    ) -> None:
        free = checked_layout(free)
        self._set(
            free=free,
            cells=np.argwhere(free),
            radars=checked_cells("radars", radars, free.shape),
            watched=checked_cells("watched", watched, free.shape),
        )
        self._set(start=self._free_cell("start", start))
        ends = {
            name: self._free_cell(name, cell) for name, cell in listed("target", targets).items()
        }
        self._set(targets=tuple(dict.fromkeys(ends.values())), distance=self._nearest(ends))

    def states_at(self, cells: Any) -> Ints:
        """The state at each cell of `cells`, [..., 2]; -1 on a wall or just off the map."""
        states = np.full(np.add(self.free.shape, 2), -1, np.int32)
        states[1:-1, 1:-1][self.free] = np.arange(len(self.cells))
        padded = np.add(cells, 1)
        found: Ints = states[padded[..., 0], padded[..., 1]]
        return found

    def successors(self) -> Ints:
        """[5, X], the state that each of `MOVES` leads to. A blocked move stays."""
        ends = self.states_at([self.cells + move for move in MOVES.values()])
        return np.where(ends < 0, np.arange(len(self.cells), dtype=ends.dtype), ends)

    def __repr__(self) -> str:
        rows, columns = self.free.shape
        return f"Grid({rows} × {columns}, start={self.start}, targets={self.targets})"

    def _free_cell(self, name: str, given: Any) -> Cell:
        cell = checked_cell(name, given, self.free.shape)
        if not self.free[cell]:
            raise ValueError(f"{name} at (row, column) = {cell} is on a wall")
        return cell

    def _nearest(self, targets: dict[str, Cell]) -> int:
        """The steps to the nearest target, if all can be reached."""
        from scipy.sparse.csgraph import dijkstra  # Slow to import.

        if not targets:
            raise ValueError("target must hold at least one cell")
        ends = self.successors().T.ravel()
        starts = np.arange(0, len(ends) + 1, len(MOVES), dtype=ends.dtype)
        graph = sparse.csr_array((np.ones(len(ends)), ends, starts))
        steps = dijkstra(graph, indices=self.states_at(self.start), unweighted=True)
        distances = steps[self.states_at(list(targets.values()))]
        for (name, cell), distance in zip(targets.items(), distances, strict=True):
            if distance == 0:
                raise ValueError(f"{name} at {cell} is also the start")
            if distance == np.inf:
                raise ValueError(f"{name} at {cell} is unreachable from the start at {self.start}")
        return int(distances.min())


def checked_layout(given: Any) -> Bools:
    """A new [rows, columns] array, True for a free cell."""
    free = np.array(given)
    # Numbers are refused because occupancy grids use 1 for a wall, and masks for a free cell.
    if free.ndim != 2 or free.dtype != np.bool_:
        raise ValueError(
            "layout must be an ASCII map or a [rows, columns] array of bools, True where free; "
            f"got {free.dtype} of shape {free.shape}"
        )
    if within_limit("the map", int(free.sum()), "states") == 0:
        raise ValueError("the map has no free cell")
    return free
