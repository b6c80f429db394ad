"""Where a map lies in metres, and how users' positions and lengths become cells."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Bools, Floats
from detenv.worlds.cells import Cell, Mark, checked_cell, is_list, listed

REGION_KEYS = ("corners", "cells")
_DIGITS = 9
"""Counts of cells are rounded to this many decimals, so that 0.3 m is 3 cells of 0.1 m."""


@dataclass(frozen=True)
class Frame:
    """A map's place in the plane. Without yaw, x runs right along a row and y up a column.

    Attributes:
        cell_size: the side of a cell, in metres.
        origin: (x, y, yaw) of the map's lower-left corner, in metres and anticlockwise radians.
        rows: the map's height in cells.
        units: whether `load` takes this map's positions and lengths in "cells" or in "m".
    """

    cell_size: float
    origin: tuple[float, float, float]
    rows: int
    units: str = "cells"

    def positions_of(self, cells: Any) -> Floats:
        """[..., 2], the (x, y) of each (row, column). Whole numbers are the centres of cells."""
        offsets = (np.asarray(cells) - (self.rows - 0.5, -0.5))[..., ::-1] * (1, -1)
        positions: Floats = self.cell_size * offsets @ self._axes() + self.origin[:2]
        return positions

    def offsets_of(self, position: Any) -> Floats:
        """How many cells (x, y) lies to the right of the lower-left corner, and above it."""
        offsets: Floats = self._axes() @ np.subtract(position, self.origin[:2]) / self.cell_size
        return offsets.round(_DIGITS)

    def _axes(self) -> Floats:
        cos, sin = math.cos(self.origin[2]), math.sin(self.origin[2])
        return np.array([[cos, sin], [-sin, cos]])


@dataclass(frozen=True)
class Ruler:
    """Checks positions and lengths, and turns them into cells of a map of this `shape`.

    Attributes:
        metres: the frame that they are given in, or None if they are in cells.
        has_frame: whether they could be given in metres.
        drawn_rows, scale: the height of the map as it was drawn, and how many of its cells make
            the side of one now. They place its marks.
    """

    shape: tuple[int, ...]
    metres: Frame | None = None
    has_frame: bool = False
    drawn_rows: int = 0
    scale: float = 1.0

    def cell(self, name: str, given: Any) -> Cell:
        if isinstance(given, Mark) and self.scale > 1:
            right, up = given.column + 0.5, self.drawn_rows - given.row - 0.5
            return self.shape[0] - 1 - int(up / self.scale), int(right / self.scale)
        if self.metres is None or isinstance(given, Mark):
            return self._plain_cell(name, given)
        if not is_list(given) or len(given) != 2:
            raise ValueError(f"{name} must be a position (x, y) in metres, got {given!r}")
        x, y = (checks.number(f"the {axis} of {name}", given[i]) for i, axis in enumerate("xy"))
        (right, up), (rows, columns) = self.metres.offsets_of((x, y)), self.shape
        if not (0 <= right <= columns and 0 <= up <= rows):
            ends = self.metres.positions_of([(rows - 0.5, -0.5), (-0.5, columns - 0.5)])
            raise ValueError(
                f"{name} at (x, y) = ({x:g}, {y:g}) is off the map, which runs from "
                + " to ".join("({:g}, {:g})".format(*end) for end in ends.round(_DIGITS))
            )
        return max(0, rows - 1 - int(up)), min(int(right), columns - 1)

    def cells(self, name: str, given: Any) -> tuple[Cell, ...]:
        """From a list, or from one that stands alone."""
        return tuple(self.cell(label, item) for label, item in listed(name, given).items())

    def region(self, name: str, fields: dict[str, Any]) -> Bools:
        """[rows, columns], True between the two "corners" in `fields`, and on its "cells"."""
        region = np.zeros(self.shape, np.bool_)
        if "corners" in fields:
            corners = self.cells(f"{name}.corners", fields["corners"])
            if len(corners) != 2:
                raise ValueError(f"{name}.corners must be two opposite cells, got {len(corners)}")
            (top, bottom), (left, right) = np.sort(corners, axis=0).T
            region[top : bottom + 1, left : right + 1] = True
        for cell in self.cells(f"{name}.cells", fields.get("cells", ())):
            region[cell] = True
        return region

    def length(self, length: float) -> float:
        if self.metres is None:
            return length
        return float(f"{length / self.metres.cell_size:.12g}")

    def heading(self, degrees: float) -> float:
        """In degrees anticlockwise from the map's right."""
        return degrees if self.metres is None else degrees - math.degrees(self.metres.origin[2])

    def _plain_cell(self, name: str, given: Any) -> Cell:
        try:
            return checked_cell(name, given, self.shape)
        except ValueError as error:
            if not (self.has_frame and is_list(given) and len(given) == 2):
                raise
            hint = f"{error}; for (x, y) in metres, pass "
            raise ValueError(Advice(hint, Keyword("units", "'m'"))) from None


def measure(
    shape: tuple[int, ...], resolution: Any, origin: Any, cell_size: Any, units: Any
) -> tuple[Frame | None, Ruler]:
    """The frame and the ruler of a map that was drawn in this `shape`, once it is coarsened."""
    if resolution is None:
        for name, given in {"cell_size": cell_size, "origin": origin}.items():
            if given is not None:
                raise _no_resolution(name)
        return None, ruler_of(shape, None, units)
    resolution = checks.positive("resolution", resolution)
    cell_size = resolution if cell_size is None else checks.positive("cell_size", cell_size)
    scale = round(cell_size / resolution, _DIGITS)
    if not 1 <= scale <= max(shape):
        raise ValueError(
            f"cell_size must lie between the map's own {resolution:g} m and its whole side of "
            f"{resolution * max(shape):g} m, got {cell_size:g}"
        )
    coarse = tuple(math.ceil(round(side / scale, _DIGITS)) for side in shape)
    frame = Frame(cell_size, _checked_origin(origin), coarse[0], units or "cells")
    return frame, replace(ruler_of(coarse, frame, units), drawn_rows=shape[0], scale=scale)


def ruler_of(shape: tuple[int, ...], frame: Frame | None, units: Any) -> Ruler:
    """The ruler of a map in these `units`, or in its frame's if they are None."""
    if units is None:
        units = frame.units if frame else "cells"
    if checks.choice("units", units, ("cells", "m")) == "cells":
        return Ruler(shape, has_frame=frame is not None)
    if frame is None:
        raise _no_resolution("units='m'")
    return Ruler(shape, frame, has_frame=True)


def _checked_origin(given: Any) -> tuple[float, float, float]:
    """(x, y, yaw), from that, (x, y) or None."""
    given = (0, 0) if given is None else given
    if not is_list(given) or len(given) not in (2, 3):
        raise ValueError(f"origin must be (x, y) or (x, y, yaw), got {given!r}")
    x, y, yaw = (checks.number("origin", number) for number in (*given, 0)[:3])
    return x, y, yaw


def pooled(combine: np.ufunc, values: Any, ruler: Ruler) -> Any:
    """For each coarse cell, `combine` over all the drawn cells that it overlaps, however little."""
    if ruler.scale == 1:
        return values
    values = values[::-1]  # Coarse cells are laid from the lower left, which keeps the origin.
    for count in ruler.shape:
        edges = np.round(np.arange(count + 1) * ruler.scale, _DIGITS)
        spans = zip(np.floor(edges[:-1]).astype(int), np.ceil(edges[1:]).astype(int), strict=True)
        values = np.array([combine.reduce(values[first:end]) for first, end in spans]).T
    return np.ascontiguousarray(values[::-1])


def _no_resolution(name: str) -> ValueError:
    return ValueError(
        Advice(
            f"{name} needs the map's scale, which it does not state: load the map with ",
            Keyword("resolution"),
            ", the metres to a cell as drawn",
        )
    )
