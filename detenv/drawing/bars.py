"""Beliefs as bars, with the truth marked: in the states of a model without a map, or in goals."""

import numpy as np
from PIL import Image, ImageDraw

from detenv.drawing import fonts, ink
from detenv.drawing.scene import LONGEST_NAME, Scene, likeliest, shortened

_WIDTH, _MOST_BARS, _MOST_GOALS, _GOAL_PITCH = 480, 12, 6, 20
_STRIP_HEIGHT, _STRIP_BINS, _OVERVIEW_HEIGHT, _KEY_HEIGHT = 56, 240, 112, 26
_NAME_WIDTH, _NUMBER_WIDTH = 170, 48


def draw_bars(scene: Scene) -> Image.Image:
    """A named bar for each state. With many states: the likeliest, under a strip of them all."""
    shown = likeliest(scene.belief, scene.x, _MOST_BARS)
    rows = min(scene.model.n_states, _MOST_BARS)
    top = _OVERVIEW_HEIGHT if rows < scene.model.n_states else 0
    pitch = 36 if rows <= 6 else 24
    picture = Image.new("RGB", (_WIDTH, top + pitch * rows + _KEY_HEIGHT), ink.PAPER)
    if top:
        _overview(picture, scene)

    draw = ImageDraw.Draw(picture)
    # The bars must not shift between frames, so their place ignores which names are showing.
    names = scene.model.state_names or [scene.name(scene.model.n_states)]
    is_latin = all(map(str.isascii, names))  # Other scripts may be far wider, or spelt out.
    left = 32 + (min(_NAME_WIDTH, 8 * max(map(len, names))) if is_latin else _NAME_WIDTH)
    secrets = scene.problem.secrets or ()
    for row, x in enumerate(shown):
        middle, name = top + pitch * row + pitch // 2, _fitting(scene.name(x), left - 28)
        _bar(picture, name, scene.belief[x], x == scene.x, left, middle, pitch // 3)
        if (secret := scene.secret(x)) is not None:
            half, right = pitch // 3 + 2, _WIDTH - _NUMBER_WIDTH
            tag = f"secret {secret}" if len(secrets) > 1 else "secret"
            box = right - ink.text_width(tag, 11) - 10, middle - 7, right - 2, middle + 7
            draw.rectangle(box, fill=ink.FLOOR)
            ink.write(picture, (right - 6, middle), tag, anchor="rm", size=11, color=ink.SECRET)
            draw.rectangle((left - 2, middle - half, right + 2, middle + half), outline=ink.SECRET)

    middle = picture.height - 9
    draw.rectangle((2, middle - 6, 14, middle + 6), fill=ink.BELIEF)
    ink.write(picture, (24, middle), "adversary's belief", color=ink.FAINT)
    ink.stamp(picture, (170, middle), "ego", 7)
    ink.write(picture, (184, middle), "true state", color=ink.FAINT)
    return picture


def draw_goal_bars(scene: Scene, width: int) -> Image.Image:
    """The belief in each goal. With many goals: the ego's and the likeliest."""
    own, belief = scene.goals()
    picture = Image.new("RGB", (width, _GOAL_PITCH * min(len(belief), _MOST_GOALS) + 6), ink.PAPER)
    for row, goal in enumerate(likeliest(belief, own, _MOST_GOALS)):
        middle = _GOAL_PITCH * row + _GOAL_PITCH // 2
        _bar(picture, f"goal {goal}", belief[goal], goal == own, 84, middle, _GOAL_PITCH // 3)
    return picture


def _bar(
    picture: Image.Image, name: str, belief: float, true: bool, left: int, middle: int, half: int
) -> None:
    draw, length = ImageDraw.Draw(picture), picture.width - _NUMBER_WIDTH - left
    color = ink.EGO if true else ink.INK
    ink.write(picture, (24, middle), name, color=color)
    ink.write(picture, (picture.width, middle), f"{belief:.3f}", anchor="rm", color=color)
    draw.rectangle((left, middle - half, left + length, middle + half), fill=ink.FLOOR)
    if filled := round(belief * length):
        fill = ink.EGO if true else ink.BELIEF
        draw.rectangle((left, middle - half, left + filled, middle + half), fill=fill)
    if true:
        ink.stamp(picture, (9, middle), "ego", 7)


def _fitting(name: str, width: int) -> str:
    name = fonts.legible(name)
    tries = (shortened(name, longest) for longest in range(LONGEST_NAME, 4, -2))
    return next((text for text in tries if ink.text_width(text) <= width), shortened(name, 5))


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
