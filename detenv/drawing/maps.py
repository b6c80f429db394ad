"""The picture of a grid world: the map, the belief as heat, the ego and its trail."""

import math
from functools import cache

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from detenv.drawing import ink
from detenv.drawing.scene import Scene
from detenv.worlds.grid import Grid

_MAP_PIXELS, _LARGEST_CELL = 440, 56
_SMALLEST_READABLE_CELL = 12
_CLOSE_UP_CELLS, _CLOSE_UP_CELL = 21, 20
_GAP = 16
_INVISIBLE = 1e-7
_SCALE_TICKS = (0.0, 0.01, 0.1, 0.5, 1.0)
_KEY_WIDTH, _KEY_HEIGHT, _SCALE_WIDTH = 440, 62, 280

Window = tuple[range, range]
"""Rows and columns."""


def draw_map(scene: Scene, grid: Grid) -> Image.Image:
    """The whole map above its key. Where cells are tiny, a close-up follows the ego beside it."""
    rows, columns = grid.free.shape
    cell = min(_LARGEST_CELL, math.ceil(_MAP_PIXELS / max(rows, columns)))
    views = [_view(scene, grid, (range(rows), range(columns)), cell)]
    if cell < _SMALLEST_READABLE_CELL:
        row, column = grid.cells[scene.x]
        down, across = window = _around(row, rows), _around(column, columns)
        outline = np.multiply([across.start, down.start, across.stop, down.stop], cell)
        ImageDraw.Draw(views[0]).rectangle((outline - [0, 0, 1, 1]).tolist(), outline=ink.EGO)
        views.append(_view(scene, grid, window, _CLOSE_UP_CELL))

    width = sum(view.width for view in views) + _GAP * (len(views) - 1)
    height = max(view.height for view in views)
    picture = Image.new("RGB", (max(width, _KEY_WIDTH), height + _KEY_HEIGHT), ink.PAPER)
    left = (picture.width - width) // 2
    for view in views:
        picture.paste(view, (left, 0))
        left += view.width + _GAP
    picture.paste(_key(bool(grid.radars), bool(grid.watched)), (0, height))
    return picture


def _around(index: int, count: int) -> range:
    first = max(0, min(index - _CLOSE_UP_CELLS // 2, count - _CLOSE_UP_CELLS))
    return range(first, min(count, first + _CLOSE_UP_CELLS))


def _view(scene: Scene, grid: Grid, window: Window, cell: int) -> Image.Image:
    """Part of the map, at `cell` pixels a cell."""
    view = _ground(scene, grid, window, cell)

    def centres(cells: object) -> list[ink.Point]:
        inside = np.reshape(np.asarray(cells), (-1, 2)) - [window[0].start, window[1].start]
        return [(x, y) for y, x in ((inside + 0.5) * cell).tolist()]

    trail = centres(grid.cells[scene.trail])
    stroke = Image.new("L", (view.width * ink.SMOOTHING, view.height * ink.SMOOTHING))
    ImageDraw.Draw(stroke).line(
        np.multiply(trail, ink.SMOOTHING).ravel().tolist(),
        fill=255,
        width=ink.SMOOTHING * max(2, cell // 12),
        joint="curve",
    )
    view.paste(ink.EGO, mask=stroke.reduce(ink.SMOOTHING))

    radius = max(6, round(0.28 * cell))
    for mark, cells in [("start", grid.start), ("radar", grid.radars), ("target", grid.targets)]:
        for centre in centres(cells):
            ink.stamp(view, centre, mark, radius)
    ink.stamp(view, trail[-1], "ego", radius)
    return view


def _ground(scene: Scene, grid: Grid, window: Window, cell: int) -> Image.Image:
    """Walls, floor and watched cells, tinted by the belief."""
    down, across = window
    kinds = grid.free.astype(np.uint8)
    if grid.watched:
        kinds[tuple(np.transpose(grid.watched))] = 2
    palette = [ImageColor.getrgb(color) for color in (ink.WALL, ink.FLOOR, ink.WATCHED)]
    colors = np.array(palette, np.uint8).take(kinds, axis=0)
    believed = np.flatnonzero(scene.belief > _INVISIBLE)
    at = tuple(grid.cells[believed].T)
    colors[at] = colors[at] * (ink.heat_colors(ink.heat_level(scene.belief[believed])) / 255)

    seen = Image.fromarray(colors[down.start : down.stop, across.start : across.stop])
    ground = seen.resize((len(across) * cell, len(down) * cell), Image.Resampling.NEAREST)
    draw = ImageDraw.Draw(ground, "RGBA")
    if cell >= _SMALLEST_READABLE_CELL:
        for x in range(cell, ground.width, cell):
            draw.line((x, 0, x, ground.height), fill=(0, 0, 0, 18))
        for y in range(cell, ground.height, cell):
            draw.line((0, y, ground.width, y), fill=(0, 0, 0, 18))
    draw.rectangle((0, 0, ground.width - 1, ground.height - 1), outline=(0, 0, 0, 70))
    return ground


@cache
def _key(radars: bool, cameras: bool) -> Image.Image:
    key = Image.new("RGB", (_KEY_WIDTH, _KEY_HEIGHT), ink.PAPER)
    left = 0.0
    for mark in ["ego", "start", "target"] + ["radar"] * radars + ["camera"] * cameras:
        ink.stamp(key, (left + 9, 18), mark, 7)
        left += 40 + ink.write(key, (left + 23, 18), mark, color=ink.FAINT)

    ink.write(key, (0, 42), "adversary's belief", color=ink.FAINT)
    left = _KEY_WIDTH - _SCALE_WIDTH - 24
    ramp = ink.heat_colors(np.tile(np.linspace(0, 1, _SCALE_WIDTH), (10, 1)))
    key.paste(Image.fromarray(ramp), (left, 37))
    for tick, level in zip(_SCALE_TICKS, ink.heat_level(np.array(_SCALE_TICKS)), strict=True):
        at = (left + level * _SCALE_WIDTH, 55)
        ink.write(key, at, f"{tick:g}", anchor="mm", size=10, color=ink.FAINT)
    return key
