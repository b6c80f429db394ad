"""What lies on a map and never moves: walls, terrain, the sensors' views and secret places."""

from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.problem import Problem
from detenv.worlds.grid import Grid

MOST_BANDS, MOST_VIEWS = 5, 3
"""How many shades there are for terrain, the cheapest included, and for overlapping views."""
_MARGIN = 3

Window = tuple[range, range]
"""Rows and columns."""


class Ground:
    """A map, sorted into what gets a shade.

    Attributes:
        window: the part worth drawing. A robot's map is mostly unexplored wall around it.
        views: [K, rows, columns], what each sensor covers.
        limited: [K], False for a radar that sees everywhere, which shading would only obscure.
        watchers: [rows, columns], how many limited sensors see a cell, up to `MOST_VIEWS`.
        band: [rows, columns], the rank of a cell's cost, from 0 for the cheapest.
        band_names: the costs in each band; empty if all cells cost alike.
    """

    def __init__(self, grid: Grid) -> None:
        self.window = window_around(
            np.vstack([grid.cells, *grid.radars, *grid.cameras]), grid.free.shape
        )
        self.views = _views(grid)
        is_camera = np.arange(len(self.views)) >= len(grid.radars)
        self.limited: Bools = is_camera | (self.views != grid.free).any(axis=(1, 2))
        self.watchers: Ints = self.views[self.limited].sum(axis=0).clip(max=MOST_VIEWS)
        self.band, self.band_names = _bands(grid)


_GROUNDS: WeakKeyDictionary[Grid, Ground] = WeakKeyDictionary()


def ground_of(grid: Grid) -> Ground:
    """Made once, since every frame needs it."""
    if grid not in _GROUNDS:
        _GROUNDS[grid] = Ground(grid)
    return _GROUNDS[grid]


def on_cells(grid: Grid, by_state: Floats) -> Floats:
    """[rows, columns], the sum over each cell's states, of which it has one for each goal."""
    totals = np.zeros(grid.free.shape)
    totals[grid.free] = by_state.reshape(len(grid.goals) or 1, -1).sum(axis=0)
    return totals


def secret_places(problem: Problem, grid: Grid) -> Ints:
    """[rows, columns], the number of the secret that holds a cell, or -1."""
    places = np.full(grid.free.shape, -1)
    for number, states in enumerate(problem.secrets or ()):
        places[tuple(grid.cells[list(states)].T)] = number
    return places


def borders(regions: Ints | Bools, among: Bools | None = None) -> Floats:
    """[N, 2, 2], the ends (x, y) of each side between two regions. Cell (0, 0) has its centre at 0.

    With `among`, only the sides between two of those cells. Otherwise the map lies in region -1.
    """
    padded = np.pad(regions.astype(np.int32), 1, constant_values=-1)
    counted = np.ones(padded.shape, np.bool_) if among is None else np.pad(among, 1)
    beside = (padded[:, 1:] != padded[:, :-1]) & counted[:, 1:] & counted[:, :-1]
    above = (padded[1:] != padded[:-1]) & counted[1:] & counted[:-1]
    upright = np.argwhere(beside)[:, None, ::-1] + [(-0.5, -1.5), (-0.5, -0.5)]
    level = np.argwhere(above)[:, None, ::-1] + [(-1.5, -0.5), (-0.5, -0.5)]
    return np.concatenate([upright, level])


def window_around(cells: Ints, shape: tuple[int, ...]) -> Window:
    """The part of a map that holds `cells`, [N, 2], with a margin."""
    top, left = np.maximum(cells.min(axis=0) - _MARGIN, 0)
    bottom, right = np.minimum(cells.max(axis=0) + _MARGIN + 1, shape)
    return range(top, bottom), range(left, right)


def _views(grid: Grid) -> Bools:
    if grid.coverage is not None:
        return grid.coverage
    # An older file keeps only what the cameras watch between them.
    views = [grid.free] * len(grid.radars)
    if grid.watched:
        views.append(np.zeros_like(grid.free))
        views[-1][tuple(np.transpose(grid.watched))] = True
    return np.array(views, np.bool_).reshape(-1, *grid.free.shape)


def _bands(grid: Grid) -> tuple[Ints, list[str]]:
    band = np.zeros(grid.free.shape, np.int64)
    if grid.costs is None or len(costs := np.unique(grid.costs[grid.free])) == 1:
        return band, []
    if len(costs) <= MOST_BANDS:
        floors, names = costs, [f"{cost:.3g}" for cost in costs]
    else:
        edges = np.geomspace(costs[0], costs[-1], MOST_BANDS + 1)
        floors, names = edges[:-1], [f"{low:.3g} to {high:.3g}" for low, high in pairwise(edges)]
    band[grid.free] = floors.searchsorted(grid.costs[grid.free], side="right") - 1
    return band, names
