"""Find a font for each character of a user's text, in whatever script."""

from functools import cache
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_FOLDER = Path(matplotlib.get_data_path(), "fonts", "ttf")
REGULAR, BOLD = str(_FOLDER / "DejaVuSans.ttf"), str(_FOLDER / "DejaVuSans-Bold.ttf")


@cache
def font_for(character: str) -> str | None:
    """The file of matplotlib's own font if it has `character`, or else of one on the system."""
    if font_manager.get_font(REGULAR).get_char_index(ord(character)):
        return REGULAR
    return next((path for path in _system_fonts() if ord(character) in _characters(path)), None)


def legible(text: str) -> str:
    """`text`, with control characters, and those that no font has, spelt out."""
    return "".join(c if c.isprintable() and font_for(c) else ascii(c)[1:-1] for c in text)


@cache
def family_of(path: str) -> str:
    """The name by which matplotlib knows this font. Its own list misses any installed of late."""
    font_manager.fontManager.addfont(path)
    return FT2Font(path).family_name


@cache
def _system_fonts() -> list[str]:
    """The plainest first."""
    ranks = {}
    for path in font_manager.findSystemFonts():
        try:
            entry = font_manager.ttfFontProperty(FT2Font(path))
        except (OSError, RuntimeError, ValueError):  # Broken, or bitmaps alone, as emoji are.
            continue
        name = entry.name.lower().replace(" ", "")
        if "lastresort" not in name:  # It claims every character, and draws a box.
            weight = int(font_manager.weight_dict.get(str(entry.weight), entry.weight))
            ranks[path] = entry.style != "normal", abs(weight - 400), "sans" not in name, path
    return sorted(ranks, key=ranks.__getitem__)


@cache
def _characters(path: str) -> frozenset[int]:
    return frozenset(FT2Font(path).get_charmap())
