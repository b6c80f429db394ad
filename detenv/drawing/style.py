"""The look of the project's figures. It touches neither pyplot nor the global rcParams."""

from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure

from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#7b4fb5")
"""For series: Okabe and Ito's colour-blind-safe blue, vermilion, green and so on, then two more."""

_UNDATED: dict[str, dict[str, Any]] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}


class _StyledFigure(Figure):
    def add_subplot(self, *args: Any, **kwargs: Any) -> Any:
        axes = super().add_subplot(*args, **kwargs)
        axes.set_prop_cycle(color=COLORS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color("#666666")
        axes.tick_params(color="#666666", labelsize=9)
        axes.grid(color="#e6e6e6", linewidth=0.7)
        axes.set_axisbelow(True)
        return axes


def new_figure(width: float, height: float) -> Figure:
    """A figure of that many inches, whose subplots take the project's look."""
    return _StyledFigure(figsize=(width, height), dpi=200, facecolor="white", layout="constrained")


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write `figure` whole or not at all, in the format that the suffix names (PNG if none)."""
    suffix = Path(path).suffix.lower() or ".png"
    extra: dict[str, Any] = {"metadata": _UNDATED[suffix]} if suffix in _UNDATED else {}
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=suffix[1:], dpi="figure", **extra)


def plain(text: str) -> str:
    """`text` as a label that shows what it says: never mathtext, and never left out of a legend.

    Control characters, and those that the font lacks, are spelt out.
    """
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    shown = "".join(
        c if c.isprintable() and font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text
    ).replace("$", r"\$")
    # Legends skip a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown
