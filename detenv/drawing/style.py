"""The look of the project's figures. It touches neither pyplot nor the global rcParams."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from detenv.drawing import fonts
from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#7b4fb5")
"""For series: Okabe and Ito's colour-blind-safe blue, vermilion, green and so on, then two more."""

_SCREEN_DPI = 100
_MAKER = "detenv"
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": _MAKER},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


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

    def draw(self, renderer: RendererBase) -> None:
        supply_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """A notebook draws figures by itself only once pyplot has been used."""
        self.savefig(png := io.BytesIO(), format="png", dpi="figure")
        return png.getvalue(), {"width": round(self.get_figwidth() * _SCREEN_DPI)}


def new_figure(width: float, height: float) -> Figure:
    """A figure of that many inches, whose subplots take the project's look."""
    return _StyledFigure(figsize=(width, height), dpi=200, facecolor="white", layout="constrained")


def _format_of(path: FilePath) -> str:
    """The format that the suffix names, or PNG if there is none. Refuses any that is unknown."""
    name = Path(path).suffix.lower().removeprefix(".") or "png"
    if name not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot write a picture as .{name}: end {path} in .png, .svg or .pdf")
    return name


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write `figure` whole or not at all, in the format that the suffix names (PNG if none)."""
    name = _format_of(path)
    extra: dict[str, Any] = {"metadata": _METADATA[name]} if name in _METADATA else {}
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=name, dpi="figure", **extra)


def holds_other_image(path: FilePath) -> bool:
    """Whether there is an image at `path` that `save_figure` did not write as a PNG."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return bool(image.info.get("Software") != _MAKER)
    except Image.DecompressionBombError:
        return True
    except OSError:
        return False


def plain(text: str) -> str:
    """`text` as a label that shows what it says: never mathtext, and never left out of a legend.

    Control characters, and those that no font on the system has, are spelt out.
    """
    shown = fonts.legible(text).replace("$", r"\$")
    # Legends skip a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown


def supply_fonts(figure: Figure) -> None:
    """Give each label in `figure` the fonts that its script needs, behind its own."""
    for label in figure.findobj(Text):
        paths = (fonts.font_for(c) for c in label.get_text() if not c.isascii())
        if needed := [fonts.family_of(path) for path in paths if path]:
            label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *needed])))
