"""The symbols of a text map, whose meaning a legend of terrain may add to after it is read."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Bools, Floats
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.text import UNDECODABLE, quoted
from detenv.worlds.limits import within_limit

Rows: TypeAlias = list[tuple[int, str]]
"""The rows of a map, a character to a cell, each after the number of its line."""


@dataclass(frozen=True, eq=False)
class Symbols:
    """A map as it is written.

    Attributes:
        array: [rows, columns] of characters.
        path: the file, and `lines` the line of each row.
        floors: the symbols that are free unless a legend says otherwise; `walls` likewise.
        marks: the free symbols that place something, and so cannot stand for terrain.
    """

    array: NDArray[np.str_]
    path: FilePath
    lines: Sequence[int]
    floors: str
    walls: str
    marks: str = ""

    def among(self, symbols: str) -> Bools:
        """[rows, columns], True where the cell holds one of `symbols`."""
        return np.isin(self.array, list(symbols))

    def resolve(self, legend: Mapping[str, float] | None = None) -> tuple[Bools, Floats | None]:
        """Which cells are free and, given a legend, their costs. An infinite cost is a wall."""
        prices = {} if legend is None else self._checked(legend)
        unknown = ~self.among(self.floors + self.walls + self.marks + "".join(prices))
        if unknown.any():
            raise self._unknown(*divmod(int(unknown.argmax()), unknown.shape[1]))
        if legend is None:
            return ~self.among(self.walls), None
        costs = np.where(self.among(self.walls), math.inf, 1.0)
        for symbol, cost in prices.items():
            costs[self.array == symbol] = cost
        free = np.isfinite(costs)
        return free, np.where(free, costs, 1.0)

    def _checked(self, legend: Mapping[Any, Any]) -> dict[str, float]:
        prices = {}
        for key, cost in legend.items():
            symbol, name = str(key), f"terrain[{key!r}]"
            if len(symbol) != 1:
                raise ValueError(f"each key of terrain must be one symbol, got {key!r}")
            if symbol in self.marks:
                raise ValueError(f"{name} is a mark on this map: draw it with another symbol")
            is_wall = isinstance(cost, float) and cost == math.inf
            prices[symbol] = cost if is_wall else checks.positive(name, cost)
        # One legend may serve many maps, so only one that does nothing at all is a mistake.
        if prices and not self.among("".join(prices)).any():
            raise ValueError(f"terrain names {', '.join(map(repr, prices))}, which the map lacks")
        return prices

    def _unknown(self, row: int, column: int) -> FileError:
        symbol = str(self.array[row, column])
        known = " ".join((self.walls + self.floors + self.marks).replace(" ", ""))
        cause = f"unknown symbol {quoted(symbol)} in column {column}; this map may hold {known}"
        if symbol != UNDECODABLE:
            legend = Keyword("terrain", f"{{{symbol!r}: 3}}")
            cause = Advice(cause, ". Give it a cost with ", legend, ", where inf makes a wall")
        return FileError(self.path, self.lines[row], cause)


def symbol_array(rows: Rows, path: FilePath, width: int | None = None) -> NDArray[np.str_]:
    """[rows, width] of characters. The width is that of most rows, unless it is given."""
    if width is None:
        [(width, _)] = Counter(len(row) for _, row in rows).most_common(1)
    for line, row in rows:
        if len(row) != width:
            cause = f"the map is ragged: {quoted(row)} has {len(row)} cells, not {width}"
            if len(row) < width and any(" " in other for _, other in rows):
                cause += "; if it ends in floor, write that as ., since editors trim spaces"
            raise FileError(path, line, cause)
    with blaming(path):
        within_limit("the map", len(rows) * width, "cells")
    return np.array([row for _, row in rows]).view("U1").reshape(len(rows), width)
