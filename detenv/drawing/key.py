"""The key beneath the map in a frame."""

from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw

from detenv.drawing import ink
from detenv.drawing.ground import ground_of
from detenv.problem import Problem
from detenv.worlds.grid import Grid

_LINE, _SCALE_HEIGHT, _SCALE_LEFT, _SCALE_WIDTH = 22, 34, 136, 280
_SCALE_TICKS = (0.0, 0.01, 0.1, 0.5, 1.0)

_Entry = tuple[str, tuple[int, ...] | None, str]
"""A mark, the colour behind it, and what they mean. Either of the first two may be missing."""


def draw_key(problem: Problem, grid: Grid, width: int) -> Image.Image:
    """Whatever this problem's map holds, and the scale of the belief."""
    ground = ground_of(grid)
    shades = ink.shades(len(ground.band_names)).tolist()
    possible: list[tuple[object, _Entry]] = [
        (True, ("ego", None, "ego")),
        (True, ("start", None, "start")),
        (True, ("target", None, "its goal" if grid.goals else "target")),
        (grid.goals, ("other goal", None, "other goal")),
        (grid.radars, ("radar", None, "radar")),
        (grid.cameras, ("camera", None, "camera")),
        (ground.watchers.any(), ("", tuple(shades[0][1]), "in view")),
        (ground.band_names, ("dot", tuple(shades[-1][0]), "dearer terrain")),
        (problem.secrets, ("secret", None, "secret")),
        (problem.radius, ("radius", None, f"radius {problem.radius or 0:.3g}")),
    ]
    return _key(tuple(entry for present, entry in possible if present), width)


@lru_cache(maxsize=8)
def _key(entries: tuple[_Entry, ...], width: int) -> Image.Image:
    key = Image.new("RGB", (width, _LINE * len(entries) + _SCALE_HEIGHT), ink.PAPER)
    left, middle = 0.0, _LINE // 2
    for mark, color, meaning in entries:
        if left + 23 + ink.text_width(meaning) > width:
            left, middle = 0.0, middle + _LINE
        if color:
            ImageDraw.Draw(key).rectangle((left + 2, middle - 7, left + 15, middle + 6), fill=color)
        if mark:
            ink.stamp(key, (left + 9, middle), mark, 5 if color else 7)
        left += 38 + ink.write(key, (left + 23, middle), meaning, color=ink.FAINT)

    middle += _LINE + 2
    ink.write(key, (0, middle), "adversary's belief", color=ink.FAINT)
    ramp = ink.heat_colors(np.tile(np.linspace(0, 1, _SCALE_WIDTH), (10, 1)))
    key.paste(Image.fromarray(ramp), (_SCALE_LEFT, middle - 5))
    for tick, level in zip(_SCALE_TICKS, ink.heat_level(np.array(_SCALE_TICKS)), strict=True):
        at = (_SCALE_LEFT + level * _SCALE_WIDTH, middle + 13)
        ink.write(key, at, f"{tick:g}", anchor="mm", size=10, color=ink.FAINT)
    return key.crop((0, 0, width, middle + 20))
