"""The fixed things on a plotted map. Sizes are in points, and each drawer returns its key."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.patheffects import withStroke

from detenv.arrays import Bools
from detenv.drawing import ink
from detenv.drawing.ground import MOST_VIEWS, borders, ground_of, secret_places
from detenv.problem import Problem
from detenv.worlds.cells import Cell
from detenv.worlds.grid import Grid

Key = list[tuple[Artist | tuple[Artist, ...], str]]

_SMALLEST_RULED_CELL, _SMALLEST_DOTTED_CELL, _MOST_NUMBERED = 9, 4, 60
_MARKS: dict[str, tuple[str, float, str, str]] = {  # marker, relative size, fill, edge
    "start": ("s", 0.8, ink.PAPER, ink.EGO),
    "target": ("*", 1.7, ink.TARGET, ink.PAPER),
    "goal": ("*", 1.7, ink.TARGET, ink.PAPER),
    "radar": ("^", 1.1, ink.RADAR, ink.PAPER),
    "camera": ("D", 0.8, ink.RADAR, ink.PAPER),
}


def swatch(**look: Any) -> Line2D:
    """A line or a marker for the key."""
    return Line2D([], [], **look)


def draw_walls(axes: Axes, free: Bools, cell: float, colors: Any = None) -> None:
    """Walls and floor, or these `colors` in their place; and lines between cells large enough."""
    if colors is None:
        colors = np.where(free[..., None], to_rgb(ink.FLOOR), to_rgb(ink.WALL))
    axes.imshow(colors)
    if cell >= _SMALLEST_RULED_CELL:
        rows, columns = free.shape
        rule: dict[str, Any] = {"color": "black", "alpha": 0.07, "linewidth": 0.5, "zorder": 1}
        axes.hlines(np.arange(1, rows) - 0.5, -0.5, columns - 0.5, **rule)
        axes.vlines(np.arange(1, columns) - 0.5, -0.5, rows - 0.5, **rule)


def draw_ground(axes: Axes, grid: Grid, cell: float, *, shaded: bool) -> Key:
    """Walls, terrain, and the edge of each sensor's view. Unless `shaded`, the floor is plain."""
    ground = ground_of(grid)
    draw_walls(axes, grid.free, cell, ink.ground_colors(grid) if shaded else None)
    edge = {"color": ink.RADAR, "alpha": 0.55, "linewidth": float(np.clip(cell / 12, 0.25, 0.7))}
    for view in ground.views[ground.limited]:
        _add_lines(axes, borders(view, grid.free), **edge)

    shades, key = ink.shades(len(ground.band_names)) / 255, Key()
    if not shaded and ground.limited.any():
        key.append((swatch(**edge), "edge of a sensor's view"))
    for count in range(1, ground.watchers.max() + 1 if shaded else 0):
        name = "in view" if count == 1 else f"in view of {count}" + "+" * (count == MOST_VIEWS)
        key.append((_patch(shades[0, count]), name))
    for band, name in enumerate(ground.band_names):
        signs: list[Artist] = [_patch(shades[band, 0])] * shaded
        if band and cell >= _SMALLEST_DOTTED_CELL:
            dot: dict[str, Any] = {"marker": "o", "mew": 0, "color": ink.DOT, "linestyle": ""}
            size = ink.dot_size(band, len(ground.band_names))
            down, across = np.nonzero(ground.band == band)
            axes.plot(across, down, ms=size * min(cell, 20), zorder=1.5, **dot)
            signs.append(swatch(ms=size * 16, **dot))
        if signs:
            key.append((tuple(signs), f"cost {name}"))
    return key


def draw_marks(axes: Axes, problem: Problem, grid: Grid, cell: float) -> Key:
    """The start, the targets, the sensors, and what counts as being seen."""
    size, key = float(np.clip(0.55 * cell, 7, 13)), Key()
    ends = "goal" if grid.goals else "target"
    places = {"start": [grid.start], ends: grid.targets}
    for name, cells in (places | {"radar": grid.radars, "camera": grid.cameras}).items():
        if not cells:
            continue
        marker, scale, fill, edge = _MARKS[name]
        look: dict[str, Any] = {"marker": marker, "mfc": fill, "mec": edge, "linestyle": ""}
        look["mew"] = 1.5 if name == "start" else 0.6
        down, across = np.transpose(cells)
        axes.plot(across, down, ms=scale * size, zorder=5, clip_on=False, label=name, **look)
        if name == "radar" and not ground_of(grid).limited[: len(cells)].any():
            name = "radar (sees everywhere)"
        key.append((swatch(ms=scale * 7.5, **look), name))
    _number(axes, grid.goals, ink.TARGET, size)
    _number_sensors(axes, grid, size)

    if problem.radius:
        ring: dict[str, Any] = {"color": ink.EGO, "linewidth": 0.9, "linestyle": ":"}
        axes.add_artist(Circle(grid.start[::-1], problem.radius, fill=False, zorder=4, **ring))
        metres = f" ({problem.radius * grid.frame.cell_size:.3g} m)" if grid.frame else ""
        key.append((swatch(**ring), f"radius {problem.radius:.3g}{metres}"))
    if problem.secrets:
        secrets, wash = secret_places(problem, grid), to_rgba(ink.SECRET, 0.15)
        axes.imshow(np.where((secrets >= 0)[..., None], wash, (*wash[:3], 0)))
        _add_lines(axes, borders(secrets), color=ink.SECRET, linewidth=1.2)
        middles = [_middle(grid.cells[list(states)]) for states in problem.secrets]
        _number(axes, middles, ink.SECRET, 0)
        key.append((Patch(facecolor=wash, edgecolor=ink.SECRET), "secret"))
    return key


def _number_sensors(axes: Axes, grid: Grid, size: float) -> None:
    """By its mark. A camera over a region has none, so then each camera is named in its view."""
    views = ground_of(grid).views[len(grid.radars) :]
    if len(views) == len(grid.cameras):
        _number(axes, [*grid.radars, *grid.cameras], ink.RADAR, size)
    elif grid.coverage is not None and len(grid.coverage) <= _MOST_NUMBERED:
        _number(axes, grid.radars, ink.RADAR, size)
        for number, view in enumerate(views, start=len(grid.radars)):
            if view.any():
                _label(axes, f"camera {number}", _middle(np.argwhere(view)), ink.RADAR, 0)


def _middle(cells: Any) -> Cell:
    """The one of `cells` that is nearest to their mean."""
    row, column = cells[np.square(cells - cells.mean(axis=0)).sum(axis=1).argmin()]
    return int(row), int(column)


def _number(axes: Axes, cells: Sequence[Cell], color: str, clearance: float) -> None:
    if 1 < len(cells) <= _MOST_NUMBERED:
        for number, cell in enumerate(cells):
            _label(axes, str(number), cell, color, clearance)


def _label(axes: Axes, text: str, cell: Cell, color: str, clearance: float) -> None:
    axes.annotate(
        text,
        cell[::-1],
        (0.55 * clearance, 0.5 * clearance),
        textcoords="offset points",
        ha="left" if clearance else "center",
        va="center",
        color=color,
        fontsize=7,
        fontweight="bold",
        path_effects=[withStroke(linewidth=2, foreground=ink.PAPER)],
        zorder=6,
    )


def _add_lines(axes: Axes, segments: Any, **look: Any) -> None:
    """As one broken line, which is far quicker than a line for each."""
    broken = np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
    lines = LineCollection([broken], capstyle="projecting", zorder=2, **look)
    axes.add_collection(lines, autolim=False)


def _patch(color: Any) -> Patch:
    return Patch(facecolor=color, edgecolor=ink.FAINT, linewidth=0.4)
