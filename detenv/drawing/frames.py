"""Frames as images, and episodes as animated GIFs."""

import math
from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageDraw

from detenv.drawing import ink
from detenv.drawing.bars import draw_bars
from detenv.drawing.maps import draw_map
from detenv.drawing.scene import Scene
from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

_MARGIN, _HEADER, _METER = 12, 40, 80
_VIDEO_BLOCK = 16  # Video encoders want both sides to be multiples of this.
_FINAL_PAUSE_MS = 1500


def as_frame(scene: Scene) -> Image.Image:
    """A status line above the map or the bars. Every frame of one model has the same size."""
    grid = scene.model.grid
    body = draw_bars(scene) if grid is None else draw_map(scene, grid)
    width, height = (
        math.ceil(side / _VIDEO_BLOCK) * _VIDEO_BLOCK
        for side in (body.width + 2 * _MARGIN, body.height + _HEADER + _MARGIN // 2)
    )
    frame = Image.new("RGB", (width, height), ink.PAPER)
    left, middle = (width - body.width) // 2, _HEADER // 2
    right = left + body.width - 1
    frame.paste(body, (left, _HEADER))

    ink.write(frame, (left, middle), f"step {scene.step}", size=14, color=ink.FAINT)
    meter, draw = right - _METER, ImageDraw.Draw(frame)
    ink.write(frame, (meter - 8, middle), f"detection {scene.detection:.2f}", anchor="rm", size=14)
    draw.rectangle((meter, middle - 5, right, middle + 5), fill=ink.RULE)
    if filled := round(scene.detection * _METER):
        draw.rectangle((meter, middle - 5, meter + filled, middle + 5), fill=ink.BELIEF)
    return frame


def save_gif(frames: Iterable[Image.Image], path: FilePath, *, fps: float) -> None:
    """Write a looping GIF, whole or not at all. It pauses on its last frame."""
    indexed: list[Image.Image] = []
    for frame in frames:
        # One palette keeps colours from flickering, and lets a frame store only what changed.
        # The first frame will do for it, since its key shows every colour.
        palette = indexed[0] if indexed else _palette(frame)
        indexed.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    durations = [round(1000 / fps)] * (len(indexed) - 1) + [_FINAL_PAUSE_MS]
    with atomic_write(path) as temporary:
        indexed[0].save(
            temporary, "GIF", save_all=True, append_images=indexed[1:], duration=durations, loop=0
        )


def _palette(frame: Image.Image) -> Image.Image:
    """The commonest colours exactly, and the rest spread over the other colours that occur."""
    counted = sorted(frame.getcolors(frame.width * frame.height) or [], reverse=True)
    colors = np.array([color for _, color in counted], np.uint8)
    common = colors[:8].astype(int)
    spread = np.reshape(Image.fromarray(colors[None]).quantize(240).getpalette() or [], (-1, 3))
    # Pillow matches colours coarsely, so a near twin would take a common colour's place.
    apart = np.linalg.norm(spread[:, None] - common, axis=2).min(axis=1) > 11
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.vstack([common, spread[apart][:240]]).ravel().tolist())
    return palette
