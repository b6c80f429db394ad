"""Frames as an animated GIF."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from PIL import Image, ImageColor

from detenv.arrays import Floats
from detenv.drawing import ink
from detenv.drawing.ground import MOST_BANDS
from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

_FINAL_PAUSE_MS, _MOST_COLORS = 1500, 256


def save_gif(frames: Iterable[Image.Image], path: FilePath, *, fps: float) -> None:
    """Write a looping GIF, whole or not at all. It pauses on its last frame."""
    frames = iter(frames)
    palette = _palette(opening := next(frames))
    first, *rest = (_indexed(frame, palette) for frame in chain([opening], frames))
    durations = [round(1000 / fps)] * len(rest) + [_FINAL_PAUSE_MS]
    with atomic_write(path) as temporary:
        first.save(temporary, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _palette(frame: Image.Image) -> Floats:
    """[at most 256, 3]. One palette stops flicker, and lets a frame store only what changed.

    After the inks, the colours go to the heat on each ground in `frame`: more to the wider ones.
    """
    rgb = ImageColor.getrgb
    inks = ink.INK, ink.FAINT, ink.WALL, ink.EGO, ink.TARGET, ink.RADAR, ink.BELIEF, ink.SECRET
    colors = np.vstack([np.linspace(rgb(color), rgb(ink.PAPER), 10) for color in inks])
    colors = np.unique([*colors, rgb(ink.RULE), rgb(ink.DOT)], axis=0)

    areas = {color: area for area, color in frame.getcolors(frame.width * frame.height) or []}
    shades = ink.shades(MOST_BANDS).reshape(-1, 3)
    ruled = (shades * (1 - ink.RULING / 255)).round().astype(int)
    grounds = [rgb(ink.FLOOR), *(c for c in map(tuple, [*shades[1:], *ruled]) if c in areas)]
    weights = np.sqrt([areas.get(ground, 1) for ground in grounds])
    weights[0] = weights.max()
    spare = _MOST_COLORS - len(colors) - len(grounds)
    heats = [
        ink.heat_colors(np.linspace(0, 1, 1 + int(count))) * np.divide(ground, 255)
        for ground, count in zip(grounds, spare * weights / weights.sum(), strict=True)
    ]
    return np.unique(np.vstack([colors, *heats]).round(), axis=0)


def _indexed(frame: Image.Image, palette: Floats) -> Image.Image:
    """Each pixel as its nearest colour. Pillow's own matching is too coarse for a faint belief."""
    packed = np.asarray(frame.convert("RGBX")).view("<u4")[..., 0] & 0xFFFFFF
    colors = np.array([color for _, color in frame.getcolors(packed.size) or []])
    nearest = np.zeros(2**24, np.uint8)
    distances = np.square(palette).sum(axis=1) - 2 * colors @ palette.T
    nearest[colors @ [1, 2**8, 2**16]] = distances.argmin(axis=1)
    indexed = Image.fromarray(nearest.take(packed))
    indexed.putpalette(palette.astype(np.uint8).tobytes())
    return indexed
