"""The colours, lettering and marks that frames are drawn with.

Frames use Pillow directly, which is many times quicker than redrawing a matplotlib figure.
"""

import math
from functools import cache
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from detenv.arrays import Floats
from detenv.drawing import fonts
from detenv.drawing.ground import MOST_BANDS, MOST_VIEWS, ground_of
from detenv.worlds.grid import Grid

Point = tuple[float, float]

PAPER, INK, FAINT, RULE = "#ffffff", "#22272e", "#6b7280", "#e4e7eb"
FLOOR, WALL, WATCHED = "#f7f7f5", "#4b5563", "#e4def6"
EGO, TARGET, RADAR, BELIEF = "#0072b2", "#009e73", "#5b3a9e", "#e8743b"
ROUGH, DOT, SECRET = "#b3c49a", "#6f8452", "#c2258a"

RULING = 18
"""The opacity, out of 255, of the black lines between cells."""

SMOOTHING = 2
"""Pillow draws without anti-aliasing, so marks are drawn this much larger and then reduced."""

_SHADES_OF_BANDS = [0], [0, 3], [0, 2, 4], [0, 1, 2, 4], [0, 1, 2, 3, 4]
_HEAT = np.array([(255, 255, 255), (255, 236, 170), (255, 178, 84), (238, 92, 48), (160, 16, 48)])


def heat_level(belief: Floats) -> Floats:
    """Where a probability lies on the colour scale. The cube root keeps a thin belief visible."""
    return np.cbrt(belief)


def heat_colors(levels: Floats) -> NDArray[np.uint8]:
    """[..., 3], from white at level 0 to dark red at level 1."""
    stops = np.linspace(0, 1, len(_HEAT))
    channels = [np.interp(levels, stops, channel) for channel in _HEAT.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)


def shades(bands: int) -> NDArray[np.uint8]:
    """[bands, MOST_VIEWS + 1, 3], the floor: greener as it costs more, violet where it is seen."""
    floor, rough, watched = (np.array(ImageColor.getrgb(c)) for c in (FLOOR, ROUGH, WATCHED))
    terrain = np.linspace(floor, rough, MOST_BANDS)[_SHADES_OF_BANDS[max(1, bands) - 1]]
    tints = (watched / floor) ** np.arange(MOST_VIEWS + 1)[:, None]
    return np.asarray((terrain[:, None] * tints).round(), np.uint8)


def dot_size(band: int, bands: int) -> float:
    """In cells. Dear terrain is dotted too, so that it shows through any shading."""
    return 0.08 + 0.17 * band / (bands - 1)


def ground_colors(grid: Grid) -> NDArray[np.uint8]:
    """[rows, columns, 3], a new image of the walls, the terrain and the sensors' views."""
    ground = ground_of(grid)
    table = np.vstack([*shades(len(ground.band_names)), ImageColor.getrgb(WALL)]).astype(np.uint8)
    kinds = np.where(grid.free, ground.band * (MOST_VIEWS + 1) + ground.watchers, -1)
    return table.take(kinds, axis=0)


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
    width, draw = text_width(text, size, bold=bold), ImageDraw.Draw(image)
    left = at[0] - width * "lmr".index(anchor[0]) / 2
    for run, face in _runs(text, size, bold):
        draw.text((round(left), at[1]), run, fill=color, font=face, anchor="l" + anchor[1])
        left += face.getlength(run)
    return width


def text_width(text: str, size: int = 13, *, bold: bool = False) -> float:
    return sum(face.getlength(run) for run, face in _runs(text, size, bold))


def _runs(text: str, size: int, bold: bool) -> list[tuple[str, ImageFont.FreeTypeFont]]:
    """`text` in pieces that one font can letter. Pillow does not fall back by itself."""
    runs, text = [], fonts.legible(text)
    for path, run in groupby(text, fonts.font_for):
        path = fonts.BOLD if bold and path == fonts.REGULAR else path
        runs.append(("".join(run), _font(path, size, shaped=not text.isascii())))
    return runs


@cache
def _font(path: str, size: int, *, shaped: bool) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, size, layout_engine=None if shaped else ImageFont.Layout.BASIC)


def stamp(image: Image.Image, at: Point, mark: str, radius: int) -> None:
    """Put a mark, such as that of the "ego" or a "radar", at a point."""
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
        polygon([1.0] * 4, RADAR)
    elif mark == "dot":
        draw.ellipse(box(size / 2), fill=DOT)
    elif mark == "radius":
        draw.ellipse(box(size), outline=EGO, width=3 * zoom // 2)
    elif mark == "secret":
        draw.rectangle(box(size), outline=SECRET, width=2 * zoom)
    elif mark == "other goal":
        polygon([1.35, 0.6] * 5, FAINT)
    elif mark == "target":
        polygon([1.35, 0.6] * 5, TARGET)
    else:
        polygon([1.2] * 3, RADAR)
    return sprite.reduce(zoom)
