"""Frames as an animated GIF."""

from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageColor

from detenv.arrays import Floats
from detenv.drawing import ink
from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

_FINAL_PAUSE_MS = 1500


def save_gif(frames: Iterable[Image.Image], path: FilePath, *, fps: float) -> None:
    """Write a looping GIF, whole or not at all. It pauses on its last frame."""
    palette = _palette()
    first, *rest = (_indexed(frame, palette) for frame in frames)
    durations = [round(1000 / fps)] * len(rest) + [_FINAL_PAUSE_MS]
    with atomic_write(path) as temporary:
        first.save(temporary, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _palette() -> Floats:
    """[at most 256, 3]. One palette stops flicker, and lets a frame store only what changed."""
    rgb = ImageColor.getrgb
    inks = ink.INK, ink.FAINT, ink.RULE, ink.WALL, ink.EGO, ink.TARGET, ink.RADAR, ink.BELIEF
    edges = [np.linspace(rgb(color), rgb(ink.PAPER), 10) for color in inks]
    heats = [
        ink.heat_colors(np.linspace(0, 1, count)) * np.divide(rgb(ground), 255)
        for ground, count in [(ink.FLOOR, 96), (ink.WATCHED, 40), (ink.RULE, 32)]
    ]
    return np.unique(np.vstack([*edges, *heats]).round(), axis=0)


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
