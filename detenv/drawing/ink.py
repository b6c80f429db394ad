"""The colours, lettering and marks that frames are drawn with.

Frames use Pillow directly, which is many times quicker than redrawing a matplotlib figure.
"""

import math
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from detenv.arrays import Floats

Point = tuple[float, float]

PAPER, INK, FAINT, RULE = "#ffffff", "#22272e", "#6b7280", "#e4e7eb"
FLOOR, WALL, WATCHED = "#f7f7f5", "#4b5563", "#ddd6f3"
EGO, TARGET, RADAR, BELIEF = "#0072b2", "#009e73", "#5b3a9e", "#e8743b"

SMOOTHING = 2
"""Pillow draws without anti-aliasing, so marks are drawn this much larger and then reduced."""

_HEAT = np.array([(255, 255, 255), (255, 236, 170), (255, 178, 84), (238, 92, 48), (160, 16, 48)])


def heat_level(belief: Floats) -> Floats:
    """Where a probability lies on the colour scale. The cube root keeps a thin belief visible."""
    return np.cbrt(belief)


def heat_colors(levels: Floats) -> NDArray[np.uint8]:
    """[..., 3], from white at level 0 to dark red at level 1."""
    stops = np.linspace(0, 1, len(_HEAT))
    channels = [np.interp(levels, stops, channel) for channel in _HEAT.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)


@cache
def font(size: int, *, bold: bool = False) -> ImageFont.FreeTypeFont:
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", name)
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def write(
    image: Image.Image,
    at: Point,
    text: str,
    *,
    anchor: str = "lm",
    size: int = 13,
    color: str = INK,
    bold: bool = False,
) -> float:
    """Letter `text`, and return its width. `anchor` is Pillow's: "lm" is left and middle."""
    face = font(size, bold=bold)
    ImageDraw.Draw(image).text(at, text, fill=color, font=face, anchor=anchor)
    return face.getlength(text)


def stamp(image: Image.Image, at: Point, mark: str, radius: int) -> None:
    """Put the mark of the "ego", the "start", a "target", a "radar" or a "camera" at a point."""
    sprite = _sprite(mark, radius)
    corner = (round(at[0] - sprite.width / 2), round(at[1] - sprite.height / 2))
    image.paste(sprite, corner, sprite)


@cache
def _sprite(mark: str, radius: int) -> Image.Image:
    zoom = 2 * SMOOTHING
    size, edge = radius * zoom, max(1, radius // 7) * zoom
    middle = 2 * size
    sprite = Image.new("RGBA", (2 * middle, 2 * middle), (255, 255, 255, 0))
    draw = ImageDraw.Draw(sprite)

    def box(half: float) -> tuple[float, float, float, float]:
        return middle - half, middle - half, middle + half - 1, middle + half - 1

    def polygon(radii: list[float], color: str) -> None:
        turns = [2 * math.pi * k / len(radii) for k in range(len(radii))]
        corners = [
            (middle + size * r * math.sin(turn), middle - size * r * math.cos(turn))
            for r, turn in zip(radii, turns, strict=True)
        ]
        draw.line([*corners, *corners[:2]], fill=PAPER, width=2 * edge, joint="curve")
        draw.polygon(corners, fill=color)

    if mark == "ego":
        draw.ellipse(box(size), fill=EGO, outline=PAPER, width=edge)
    elif mark == "start":
        draw.rectangle(box(0.7 * size), fill=PAPER, outline=EGO, width=max(edge, 3 * zoom // 2))
    elif mark == "camera":
        draw.rectangle(box(size), fill=WATCHED)
    elif mark == "target":
        polygon([1.35, 0.6] * 5, TARGET)
    else:
        polygon([1.2] * 3, RADAR)
    return sprite.reduce(zoom)
