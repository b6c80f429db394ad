"""Checks of the cells that users name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from detenv import checks

Cell: TypeAlias = tuple[int, int]
"""(row, column), counted from 0 at the top left."""


class Mark(NamedTuple):
    """A cell of a map as it was drawn, whatever the `units` and the `cell_size`."""

    row: int
    column: int


def checked_cell(name: str, given: Any, shape: tuple[int, ...]) -> Cell:
    """A cell of a map of this shape."""
    if not is_list(given) or len(given) != 2:
        raise ValueError(f"{name} must be a cell (row, column), got {given!r}")
    row = checks.integer(f"the row of {name}", given[0], below=shape[0])
    column = checks.integer(f"the column of {name}", given[1], below=shape[1])
    return row, column


def checked_cells(name: str, given: Any, shape: tuple[int, ...]) -> tuple[Cell, ...]:
    """Cells of a map of this shape, from a list or a lone cell."""
    is_table = isinstance(given, np.ndarray) and given.dtype.kind == "i" and given.shape[1:] == (2,)
    if is_table and ((given >= 0) & (given < shape)).all():  # A camera may watch a whole city.
        return tuple(map(tuple, given.tolist()))
    return tuple(checked_cell(label, item, shape) for label, item in listed(name, given).items())


def listed(name: str, given: Any) -> dict[str, Any]:
    """The items of a list of cells or dicts, by their names in messages. One may stand alone."""
    if is_list(given) and (len(given) == 0 or any(map(_is_item, given))):
        return {f"{name}[{i}]": item for i, item in enumerate(given)}
    return {name: given}


def fields_of(name: str, item: Any, known: Sequence[str]) -> dict[str, Any]:
    """The entries of `item` if it is a dict, and none if it is not."""
    fields = dict(item) if isinstance(item, Mapping) else {}
    checks.keys("key", (f"{name}.{key}" for key in fields), [f"{name}.{key}" for key in known])
    return fields


def is_list(value: Any) -> bool:
    """Whether `value` is a list, a tuple or an array."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _is_item(value: Any) -> bool:
    return is_list(value) or isinstance(value, Mapping)
