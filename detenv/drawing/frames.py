"""Frames as images."""

import math

from PIL import Image, ImageDraw

from detenv.drawing import ink
from detenv.drawing.bars import draw_bars
from detenv.drawing.maps import draw_map
from detenv.drawing.scene import Scene

_MARGIN, _HEADER, _METER = 12, 40, 80
_VIDEO_BLOCK = 16  # Video encoders want both sides to be multiples of this.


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
    if scene.x in scene.model.terminal:  # Nothing is detected there, whatever the belief.
        ink.write(frame, (right, middle), "episode over", anchor="rm", size=14)
        return frame
    detection, meter, draw = scene.detection, right - _METER, ImageDraw.Draw(frame)
    ink.write(frame, (meter - 8, middle), f"detection {detection:.2f}", anchor="rm", size=14)
    draw.rectangle((meter, middle - 5, right, middle + 5), fill=ink.RULE)
    if filled := round(detection * _METER):
        draw.rectangle((meter, middle - 5, meter + filled, middle + 5), fill=ink.BELIEF)
    return frame
