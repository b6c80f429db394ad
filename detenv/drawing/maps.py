"""The picture of a grid world: the map, the belief as heat, the ego and its trail."""

import math

import numpy as np
from PIL import Image, ImageDraw

from detenv.drawing import ink
from detenv.drawing.bars import draw_goal_bars
from detenv.drawing.ground import Window, borders, ground_of, on_cells, secret_places
from detenv.drawing.key import draw_key
from detenv.drawing.scene import Scene
from detenv.worlds.grid import Grid

_MAP_PIXELS, _LARGEST_CELL = 440, 56
_SMALLEST_READABLE_CELL = 12
_CLOSE_UP_CELLS, _CLOSE_UP_PIXELS = (21, 105), 420
_GAP = 16
_INVISIBLE = 1e-7


def draw_map(scene: Scene, grid: Grid) -> Image.Image:
    """The whole map above its key. Where cells are tiny, a close-up follows the ego beside it."""
    colors, (rows, columns) = _colors(scene, grid), ground_of(grid).window
    cell = min(_LARGEST_CELL, math.ceil(_MAP_PIXELS / max(len(rows), len(columns))))
    views = [_view(scene, grid, colors, (rows, columns), cell)]
    if cell < _SMALLEST_READABLE_CELL:
        row, column = grid.cells[scene.x]
        needed = 2 * (scene.problem.radius or 0) + 3
        wide = int(np.clip(needed, *_CLOSE_UP_CELLS))
        close = _CLOSE_UP_PIXELS // wide
        tall = int(min(wide, max(needed, wide // 2, views[0].height // close)))
        down, across = window = _around(row, rows, tall), _around(column, columns, wide)
        corners = np.array([[across.start, down.start], [across.stop, down.stop]])
        outline = (corners - [columns.start, rows.start]) * cell - [[0], [1]]
        ImageDraw.Draw(views[0]).rectangle(outline.ravel().tolist(), outline=ink.EGO)
        views.append(_view(scene, grid, colors, window, close))

    width = sum(view.width for view in views) + _GAP * (len(views) - 1)
    beneath = [draw_key(scene.problem, grid, max(width, _MAP_PIXELS))]
    if grid.goals:
        beneath.insert(0, draw_goal_bars(scene, _MAP_PIXELS))
    top = max(view.height for view in views) + _GAP // 2
    height = top + sum(part.height for part in beneath)
    picture = Image.new("RGB", (beneath[-1].width, height), ink.PAPER)
    left = (picture.width - width) // 2
    for view in views:
        picture.paste(view, (left, 0))
        left += view.width + _GAP
    for part in beneath:
        picture.paste(part, (0, top))
        top += part.height
    return picture


def _around(index: int, side: range, count: int) -> range:
    first = max(side.start, min(index - count // 2, side.stop - count))
    return range(first, min(side.stop, first + count))


def _colors(scene: Scene, grid: Grid) -> Image.Image:
    """A pixel for each cell: the ground, tinted by the belief."""
    colors, belief = ink.ground_colors(grid), on_cells(grid, scene.belief)
    at = np.nonzero(belief > _INVISIBLE)
    colors[at] = colors[at] * (ink.heat_colors(ink.heat_level(belief[at])) / 255)
    return Image.fromarray(colors)


def _view(scene: Scene, grid: Grid, colors: Image.Image, window: Window, cell: int) -> Image.Image:
    """Part of the map, at `cell` pixels a cell."""
    down, across = window
    view = colors.crop((across.start, down.start, across.stop, down.stop))
    view = view.resize((len(across) * cell, len(down) * cell), Image.Resampling.NEAREST)
    _rule(view, scene, grid, window, cell)

    def centres(cells: object) -> list[ink.Point]:
        inside = np.reshape(np.asarray(cells), (-1, 2)) - [down.start, across.start]
        return [(x, y) for y, x in ((inside + 0.5) * cell).tolist()]

    trail = centres(grid.cells[scene.trail])
    stroke = Image.new("L", (view.width * ink.SMOOTHING, view.height * ink.SMOOTHING))
    pen, points = ImageDraw.Draw(stroke), np.multiply(trail, ink.SMOOTHING)
    width = ink.SMOOTHING * max(2, cell // 12)
    pen.line(points.ravel().tolist(), fill=255, width=width, joint="curve")
    if (radius := scene.problem.radius) and radius < math.hypot(*grid.free.shape):
        box = points[-1] + np.array([[-1], [1]]) * radius * cell * ink.SMOOTHING
        pen.ellipse(box.ravel().tolist(), outline=255, width=3 * ink.SMOOTHING // 2)
    view.paste(ink.EGO, mask=stroke.reduce(ink.SMOOTHING))

    size = max(6, round(0.28 * cell))
    own = grid.goals[scene.goals()[0]] if grid.goals else grid.targets
    marks = {"start": grid.start, "radar": grid.radars, "camera": grid.cameras}
    for mark, cells in (marks | {"other goal": grid.goals, "target": own}).items():
        for centre in centres(cells):
            ink.stamp(view, centre, mark, size)
    for number, (x, y) in enumerate(centres(grid.goals)):
        if 0 < x < view.width and 0 < y < view.height:
            beside = x + (size + 10) * (1 if x < view.width / 2 else -1), max(y, 8)
            ink.write(view, beside, str(number), anchor="mm", size=12, bold=True)
    ink.stamp(view, trail[-1], "ego", size)
    return view


def _rule(view: Image.Image, scene: Scene, grid: Grid, window: Window, cell: int) -> None:
    """The lines between cells, the terrain's dots, and the secrets' borders."""
    draw, ground = ImageDraw.Draw(view, "RGBA"), ground_of(grid)
    if cell >= _SMALLEST_READABLE_CELL:
        for x in range(cell, view.width, cell):
            draw.line((x, 0, x, view.height), fill=(0, 0, 0, ink.RULING))
        for y in range(cell, view.height, cell):
            draw.line((0, y, view.width, y), fill=(0, 0, 0, ink.RULING))
        bands = ground.band[np.ix_(*window)]
        for row, column in np.argwhere(bands).tolist():
            size = ink.dot_size(bands[row, column], len(ground.band_names)) * min(cell, 32)
            ink.stamp(view, ((column + 0.5) * cell, (row + 0.5) * cell), "dot", round(size))
    draw.rectangle((0, 0, view.width - 1, view.height - 1), outline=(0, 0, 0, 70))
    if scene.problem.secrets:
        corner = np.subtract([window[1].start, window[0].start], 0.5)
        sides = (borders(secret_places(scene.problem, grid)) - corner) * cell
        # A border on the far edge would fall just outside the image.
        for side in np.where(sides == view.size, sides - 1, sides).reshape(-1, 4).tolist():
            draw.line(side, fill=ink.SECRET, width=2)
