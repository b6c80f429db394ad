"""The axes of a plotted map: rows and columns, and metres where it has a frame."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from detenv.drawing import ink
from detenv.drawing.ground import Window
from detenv.worlds.frame import Frame


def draw_rulers(axes: Axes, window: Window, frame: Frame | None, cell: float) -> None:
    """Show that part of the map, with ticks to suit cells of `cell` inches."""
    rows, columns = window
    axes.set(xlim=(columns[0] - 0.5, columns[-1] + 0.5), ylim=(rows[-1] + 0.5, rows[0] - 0.5))
    axes.grid(visible=False)
    axes.spines[:].set(visible=True, color=ink.FAINT, linewidth=0.6)
    axes.tick_params(labelsize=8, length=2.5, color=ink.FAINT)
    for axis, name, side in (axes.xaxis, "column", columns), (axes.yaxis, "row", rows):
        axis.set_label_text(name, fontsize=9)
        most = len(side) if cell > 0.25 else max(1, int(len(side) * cell / 0.4))
        axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if frame is not None:
        (_rule_turned_metres if frame.origin[2] else _rule_metres)(axes, frame)


def _rule_metres(axes: Axes, frame: Frame) -> None:
    (x, y), size = frame.positions_of((0, 0)), frame.cell_size

    def scale(first: float, step: float) -> Any:
        return lambda cells: first + step * cells, lambda metres: (metres - first) / step

    top = axes.secondary_xaxis("top", scale(x, size))
    right = axes.secondary_yaxis("right", scale(y, -size))
    top.set_xlabel("x (m)", fontsize=9)
    right.set_ylabel("y (m)", fontsize=9)
    for ruler in top, right:
        ruler.spines[:].set_visible(False)
        ruler.tick_params(labelsize=8, length=2.5, color=ink.FAINT)


def _rule_turned_metres(axes: Axes, frame: Frame) -> None:
    """No edge of a turned map runs along x or y, so their lines are drawn across it."""
    down, across = np.meshgrid(np.linspace(*axes.get_ylim()), np.linspace(*axes.get_xlim()))
    positions = frame.positions_of(np.stack([down, across], axis=-1))
    for name, metres in zip("xy", np.moveaxis(positions, -1, 0), strict=True):
        lines = axes.contour(
            across, down, metres, 5, colors=ink.EGO, linewidths=0.4, linestyles="-"
        )
        for label in axes.clabel(lines, fmt=f"{name} = %g m", fontsize=7):
            label.set_bbox({"facecolor": ink.PAPER, "linewidth": 0, "pad": 1})
