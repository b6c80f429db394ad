"""Frames as plain ASCII text."""

import math

import numpy as np

from detenv.drawing.scene import Scene
from detenv.worlds.grid import Grid

_MOST_ROWS, _MOST_COLUMNS, _MOST_BARS, _BAR_WIDTH = 40, 50, 16, 40
_KEY = "@ ego  * trail  S start  T target  R radar  : camera  # wall  0-9 belief in tenths"
_FAINTEST = 0.01


def as_text(scene: Scene) -> str:
    """A status line, then the map or the belief's bars."""
    grid = scene.model.grid
    body = _bars(scene) if grid is None else _map(scene, grid)
    return "\n".join([f"step {scene.step}  detection {scene.detection:.3f}", *body, ""])


def _map(scene: Scene, grid: Grid) -> list[str]:
    """On a large map, each character stands for a square of cells."""
    rows, columns = grid.free.shape
    side = math.ceil(max(rows / _MOST_ROWS, columns / _MOST_COLUMNS))
    shape = (math.ceil(rows / side), math.ceil(columns / side))
    squares = np.ravel_multi_index(tuple(grid.cells.T // side), shape)  # [X]
    free = np.bincount(squares, minlength=math.prod(shape))
    mass = np.bincount(squares, scene.belief, minlength=len(free))
    marks = np.where(2 * free >= side**2, ".", "#")

    def mark(cells: object, symbol: str) -> None:
        at = np.array(cells, np.int64).reshape(-1, 2) // side
        marks.reshape(shape)[tuple(at.T)] = symbol

    mark(grid.watched, ":")
    marks[squares[scene.trail]] = "*"
    mark(grid.start, "S")
    believed = mass >= _FAINTEST
    marks[believed] = np.minimum(10 * mass[believed], 9).astype(int).astype(str)
    mark(grid.radars, "R")
    mark(grid.targets, "T")
    marks[squares[scene.x]] = "@"
    scale = [f"each character is {side} x {side} cells"] if side > 1 else []
    return [*map(" ".join, marks.reshape(shape).tolist()), _KEY, *scale]


def _bars(scene: Scene) -> list[str]:
    shown = scene.likeliest(_MOST_BARS)
    rows = [(scene.name(x), scene.belief[x], x == scene.x) for x in shown]
    if others := scene.model.n_states - len(shown):
        rows.append((f"{others} more", np.delete(scene.belief, shown).sum(), False))
    width = max(len(name) for name, _, _ in rows)
    return [
        f"{'@' if true else ' '} {name:{width}} {mass:.3f} |" + "#" * round(mass * _BAR_WIDTH)
        for name, mass, true in rows
    ]
