"""Frames as plain ASCII text."""

import math
from collections.abc import Callable
from unicodedata import east_asian_width

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.drawing.ground import ground_of, secret_places
from detenv.drawing.scene import Scene, likeliest
from detenv.worlds.grid import Grid

_MOST_ROWS, _MOST_COLUMNS, _MOST_BARS, _BAR_WIDTH = 40, 50, 16, 40
_KEY = "@ ego  * trail  S start  T target  R radar  : in view  # wall  0-9 belief in tenths"
_FAINTEST = 0.01


def as_text(scene: Scene) -> str:
    """A status line, then the map or the belief's bars."""
    grid = scene.model.grid
    if grid is None:
        body = _bars(scene.belief, scene.x, scene.name, scene.secret)
    else:
        body = _map(scene, grid)
    if grid is not None and grid.goals:
        own, belief = scene.goals()
        body += _bars(belief, own, lambda goal: f"goal {goal} at {grid.goals[goal]}")
    return "\n".join([f"step {scene.step}  detection {scene.detection:.3f}", *body, ""])


def _map(scene: Scene, grid: Grid) -> list[str]:
    """On a large map, each character stands for a square of cells."""
    ground = ground_of(grid)
    rows, columns = ground.window
    side = math.ceil(max(len(rows) / _MOST_ROWS, len(columns) / _MOST_COLUMNS))
    shape = (math.ceil(len(rows) / side), math.ceil(len(columns) / side))

    def squares_of(cells: object) -> Ints:
        inside = np.array(cells, np.int64).reshape(-1, 2) - [rows.start, columns.start]
        return np.asarray(inside // side @ [shape[1], 1])

    squares = squares_of(grid.cells)  # [X]
    free = np.bincount(squares, minlength=math.prod(shape)) // (len(grid.goals) or 1)
    mass = np.bincount(squares, scene.belief, minlength=len(free))
    marks, key = np.where(2 * free >= side**2, ".", "#"), []

    def mark(cells: object, symbol: str, meaning: str = "") -> None:
        marks[at := squares_of(cells)] = symbol
        if meaning and at.size:
            key.append(f"{symbol} {meaning}")

    mark(np.argwhere(ground.band), "~", "dearer terrain")
    mark(np.argwhere((ground.watchers > 0) & grid.free), ":")
    mark(np.argwhere(secret_places(scene.problem, grid) >= 0), "+", "secret")
    if radius := scene.problem.radius:
        ranges = np.linalg.norm(grid.cells - grid.cells[scene.x], axis=1)
        mark(grid.cells[ranges <= radius], "o", f"within {radius:g} of the ego")
    mark(grid.cells[scene.trail], "*")
    mark(grid.start, "S")
    believed = mass >= _FAINTEST
    marks[believed] = np.minimum(10 * mass[believed], 9).astype(int).astype(str)
    mark(grid.radars, "R")
    mark(grid.cameras, "C", "camera")
    mark(grid.goals, "G", "other goal")
    mark(grid.goals[scene.goals()[0]] if grid.goals else grid.targets, "T")
    marks[squares[scene.x]] = "@"
    scale = f"each character is {side} x {side} cells" if side > 1 else ""
    notes = filter(None, [_KEY, "  ".join(key), scale])
    return [*map(" ".join, marks.reshape(shape).tolist()), *notes]


def _bars(
    belief: Floats,
    true: int,
    name: Callable[[int], str],
    secret: Callable[[int], int | None] = lambda _: None,
) -> list[str]:
    shown = likeliest(belief, true, _MOST_BARS)
    rows = [
        (name(i) + ("" if (n := secret(i)) is None else f" [secret {n}]"), belief[i], i == true)
        for i in shown
    ]
    if others := len(belief) - len(shown):
        rows.append((f"{others} more", np.delete(belief, shown).sum(), False))
    width = max(_width(label) for label, _, _ in rows)
    return [
        f"{'@' if is_true else ' '} {label}{' ' * (width - _width(label))} {mass:.3f} |"
        + "#" * round(mass * _BAR_WIDTH)
        for label, mass, is_true in rows
    ]


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(2 if east_asian_width(c) in "WF" else 1 for c in text)
