"""The picture of a model without a map: the belief as bars, with the true state marked."""

import numpy as np
from PIL import Image, ImageDraw

from detenv.drawing import ink
from detenv.drawing.scene import Scene

_WIDTH, _MOST_BARS = 480, 12
_STRIP_HEIGHT, _STRIP_BINS, _OVERVIEW_HEIGHT, _KEY_HEIGHT = 56, 240, 112, 26
_NAME_WIDTH, _LONGEST_NAME, _NUMBER_WIDTH = 170, 24, 48


def draw_bars(scene: Scene) -> Image.Image:
    """A named bar for each state. With many states: the likeliest, under a strip of them all."""
    shown = scene.likeliest(_MOST_BARS)
    rows = min(scene.model.n_states, _MOST_BARS)
    top = _OVERVIEW_HEIGHT if rows < scene.model.n_states else 0
    pitch = 36 if rows <= 6 else 24
    picture = Image.new("RGB", (_WIDTH, top + pitch * rows + _KEY_HEIGHT), ink.PAPER)
    if top:
        _overview(picture, scene)

    draw = ImageDraw.Draw(picture)
    # The bars must not shift between frames, so their place ignores which names are showing.
    names = scene.model.state_names or [scene.name(scene.model.n_states)]
    left = 32 + min(_NAME_WIDTH, 8 * max(map(len, names)))
    length = _WIDTH - _NUMBER_WIDTH - left
    for row, x in enumerate(shown):
        middle, half, belief = top + pitch * row + pitch // 2, pitch // 3, scene.belief[x]
        color = ink.EGO if x == scene.x else ink.INK
        ink.write(picture, (24, middle), _fitting_name(scene, x, left - 28), color=color)
        ink.write(picture, (_WIDTH, middle), f"{belief:.3f}", anchor="rm", color=color)
        draw.rectangle((left, middle - half, left + length, middle + half), fill=ink.FLOOR)
        if filled := round(belief * length):
            fill = ink.EGO if x == scene.x else ink.BELIEF
            draw.rectangle((left, middle - half, left + filled, middle + half), fill=fill)
        if x == scene.x:
            ink.stamp(picture, (9, middle), "ego", 7)

    middle = picture.height - 9
    draw.rectangle((2, middle - 6, 14, middle + 6), fill=ink.BELIEF)
    ink.write(picture, (24, middle), "adversary's belief", color=ink.FAINT)
    ink.stamp(picture, (170, middle), "ego", 7)
    ink.write(picture, (184, middle), "true state", color=ink.FAINT)
    return picture


def _fitting_name(scene: Scene, x: int, width: int) -> str:
    longest = _LONGEST_NAME
    while longest > 5 and ink.font(13).getlength(scene.name(x, longest=longest)) > width:
        longest -= 2
    return scene.name(x, longest=longest)


def _overview(picture: Image.Image, scene: Scene) -> None:
    """Every state in order, neighbours pooled if they must be, scaled to the tallest."""
    n_states, draw = scene.model.n_states, ImageDraw.Draw(picture)
    count = min(n_states, _STRIP_BINS)
    bins = np.arange(n_states) * count // n_states
    mass, width = np.bincount(bins, scene.belief), _WIDTH / count
    base = 20 + _STRIP_HEIGHT
    ink.write(picture, (0, 8), f"all {n_states:,} states", size=11, color=ink.FAINT)
    draw.rectangle((0, base - _STRIP_HEIGHT, _WIDTH, base), fill=ink.FLOOR)
    for k, height in enumerate(np.round(mass / mass.max() * _STRIP_HEIGHT)):
        if height:
            box = (k * width, base - height, (k + 1) * width - (2 if width > 5 else 1), base)
            draw.rectangle(box, fill=ink.EGO if k == bins[scene.x] else ink.BELIEF)
    ink.stamp(picture, (np.clip((bins[scene.x] + 0.5) * width, 5, _WIDTH - 5), base + 8), "ego", 5)
    caption = "the true state and the likeliest others"
    ink.write(picture, (0, _OVERVIEW_HEIGHT - 10), caption, size=11, color=ink.FAINT)
