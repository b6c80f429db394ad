"""The geometry of a grid world."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Bools, Floats, Ints
from detenv.frozen import Frozen
from detenv.worlds.cells import Cell, checked_cell, checked_cells, listed
from detenv.worlds.frame import Frame
from detenv.worlds.limits import within_limit

MOVES = {"stay": (0, 0), "up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


class Grid(Frozen):
    """Where a grid world's states lie. Cells are (row, column).

    Attributes:
        free: [rows, columns], False for a wall. States number the free cells row by row, and with
            goals do so once for each goal.
        cells: [X, 2], the cell of each state.
        start: where the ego begins.
        targets: the cells where an episode can end.
        goals: the targets again, if the ego is dealt one of them; otherwise empty.
        radars: where the radars stand.
        cameras: where the pointed cameras stand.
        watched: the free cells that some camera sees.
        coverage: [K, rows, columns], the free cells that each radar sees, and then each camera.
            None for a model that was saved without it.
        costs: [rows, columns], the cost of a step from each cell, and 1 on walls; or None.
        frame: where the map lies in metres, or None.
        distance: the steps on a shortest path from the start to the nearest target, or to the
            farthest goal.
    """

    free: Bools
    cells: Ints
    start: Cell
    targets: tuple[Cell, ...]
    goals: tuple[Cell, ...] = ()
    radars: tuple[Cell, ...]
    cameras: tuple[Cell, ...] = ()
    watched: tuple[Cell, ...]
    coverage: Bools | None = None
    costs: Floats | None = None
    frame: Frame | None = None
    distance: int

    def __init__(
        self,
        free: Any,
        start: Cell,
        targets: Cell | Sequence[Cell],
        radars: Sequence[Cell],
        *,
        are_goals: bool = False,
        cameras: Sequence[Cell] | Ints = (),
        watched: Sequence[Cell] | Ints = (),
        coverage: Bools | None = None,
        costs: Any = None,
        frame: Frame | None = None,
    ) -> None:
        free = checked_layout(free)
        ends = listed("goals" if are_goals else "target", targets)
        if are_goals and len(ends) < 2:
            cause = "goals must hold at least two cells: for one, give "
            raise ValueError(Advice(cause, Keyword("target")))
        if not ends:
            raise ValueError("target must hold at least one cell")
        copies = len(ends) if are_goals else 1
        within_limit("the map", copies * int(free.sum()), "states")
        self._set(
            free=free,
            cells=np.tile(np.argwhere(free), (copies, 1)),
            radars=checked_cells("radars", radars, free.shape),
            cameras=checked_cells("cameras", cameras, free.shape),
            watched=checked_cells("watched", watched, free.shape),
            coverage=None if coverage is None else _checked_coverage(coverage, free),
            costs=None if costs is None else checked_costs(costs, free),
            frame=frame,
        )
        self._set(start=self._free_cell("start", start))
        ends = {name: self._free_cell(name, cell) for name, cell in ends.items()}
        self._set(targets=tuple(dict.fromkeys(ends.values())))
        if are_goals and len(self.targets) < len(ends):
            twice = max(self.targets, key=list(ends.values()).count)
            raise ValueError(f"goals holds the cell {twice} twice")
        self._set(goals=self.targets if are_goals else ())
        self._set(distance=int(self._trip(ends, np.ones(free.shape))))

    def states_at(self, cells: Any) -> Ints:
        """The (first) state at each cell of `cells`, [..., 2]; -1 on a wall or just off the map."""
        states = np.full(np.add(self.free.shape, 2), -1, np.int32)
        states[1:-1, 1:-1][self.free] = np.arange(np.count_nonzero(self.free))
        padded = np.add(cells, 1)
        found: Ints = states[padded[..., 0], padded[..., 1]]
        return found

    def successors(self) -> Ints:
        """Internal: [5, X], the state that each of `MOVES` leads to. A blocked move stays."""
        ends = self.states_at([self.cells + move for move in MOVES.values()])
        states = np.arange(len(self.cells), dtype=ends.dtype)
        return np.where(ends < 0, states, ends + (states - self.states_at(self.cells)))

    def terminal_states(self) -> Ints:
        """Internal: the states at the targets; with goals, each at its own."""
        states = self.states_at(self.targets)
        if self.goals:
            return states + np.count_nonzero(self.free) * np.arange(len(self.goals))
        return states

    def effort(self) -> float:
        """Internal: `distance` by the cheapest way, in steps on the cheapest cell."""
        if self.costs is None:
            return self.distance
        return self._trip(listed("target", self.targets), self.costs / self.costs[self.free].min())

    def __repr__(self) -> str:
        rows, columns = self.free.shape
        kind = "goals" if self.goals else "targets"
        return f"Grid({rows} × {columns}, start={self.start}, {kind}={self.targets})"

    def _free_cell(self, name: str, given: Any) -> Cell:
        cell = checked_cell(name, given, self.free.shape)
        if not self.free[cell]:
            where = f"(row, column) = {cell}"
            if self.frame and self.frame.units == "m":
                x, y = self.frame.positions_of(cell).round(6)
                where += f", around (x, y) = ({x:g}, {y:g}),"
            raise ValueError(f"{name} at {where} is on a wall")
        return cell

    def _trip(self, targets: dict[str, Cell], costs: Floats) -> float:
        """The cost of the way to the nearest target or the farthest goal, if all can be reached."""
        from scipy.sparse.csgraph import dijkstra  # Slow to import.

        ends = self.successors()[:, : np.count_nonzero(self.free)].T.ravel()
        starts = np.arange(0, len(ends) + 1, len(MOVES), dtype=ends.dtype)
        graph = sparse.csr_array((np.repeat(costs[self.free], len(MOVES)), ends, starts))
        totals = dijkstra(graph, indices=self.states_at(self.start))
        trips = totals[self.states_at(list(targets.values()))]
        for (name, cell), trip in zip(targets.items(), trips, strict=True):
            if trip == 0:
                raise ValueError(f"{name} at {cell} is also the start")
            if trip == np.inf:
                raise ValueError(f"{name} at {cell} is unreachable from the start at {self.start}")
        return float(trips.max() if self.goals else trips.min())


def checked_layout(given: Any) -> Bools:
    """A new [rows, columns] array, True for a free cell."""
    free = np.array(given, order="C")
    # Numbers are refused because occupancy grids use 1 for a wall, and masks for a free cell.
    if free.ndim != 2 or free.dtype != np.bool_:
        numbers = free.ndim == 2 and free.dtype.kind in "iuf"
        cure = ": pass array == 0 if 1 is a wall, or array == 1 if 1 is free" if numbers else ""
        raise ValueError(
            "layout must be an ASCII map or a [rows, columns] array of bools, True where free; "
            f"got {free.dtype} of shape {free.shape}{cure}"
        )
    if not free.any():
        raise ValueError("the map has no free cell")
    return free


def checked_costs(given: Any, free: Bools) -> Floats:
    """A new array like `free`: a positive cost on each free cell, and 1 on the walls."""
    costs = checks.floats("terrain", given)
    if costs.shape != free.shape:
        raise ValueError(
            f"terrain must be a dict of costs by symbol, or an array of the map's shape "
            f"{free.shape}; got shape {costs.shape}"
        )
    costs = np.where(free, costs, 1.0)
    for row, column in np.argwhere(~(np.isfinite(costs) & (costs > 0))):
        checks.positive(f"terrain[{row}, {column}]", float(costs[row, column]))
    return costs


def _checked_coverage(given: Any, free: Bools) -> Bools:
    coverage = np.asarray(given)
    if coverage.dtype != np.bool_ or coverage.shape[1:] != free.shape:
        raise ValueError(
            f"coverage must be a map of bools of shape {free.shape} for each sensor; got "
            f"{coverage.dtype} of shape {coverage.shape}"
        )
    return coverage
