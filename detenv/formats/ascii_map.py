"""ASCII maps: # wall, . free, S start, T target, R a free cell with a radar."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detenv.formats.description import Description, Place
from detenv.formats.errors import FileError, FilePath
from detenv.formats.text import filled_lines, quoted, read_text

_MARKS = {"start": "S", "target": "T", "radars": "R"}


def read_ascii_map(path: FilePath) -> Description:
    """The grid world drawn in a file."""
    return parse_ascii_map(read_text(path), path)


def parse_ascii_map(text: str, path: FilePath, *, first_line: int = 1) -> Description:
    """The grid world drawn in `text`, which begins on `first_line` of `path`."""
    rows = filled_lines(text, first=first_line)
    if not rows:
        raise FileError(path, first_line, "the map is empty")
    [(usual_width, _)] = Counter(len(row) for _, row in rows).most_common(1)
    symbols = symbol_array(rows, usual_width, "#.STR", path)

    settings: dict[str, Any] = {"layout": symbols != "#"}
    places: dict[str, Place] = {}
    for key, mark in _MARKS.items():
        for i, (row, column) in enumerate(np.argwhere(symbols == mark).tolist()):
            settings.setdefault(key, []).append((row, column))
            places[f"{key}[{i}]"] = (path, rows[row][0])
    if "start[1]" in places:
        raise FileError(*places["start[1]"], "a second S: a map has one start")
    if "start" in settings:
        [settings["start"]] = settings["start"]
    return Description(settings, places)


def symbol_array(
    rows: Sequence[tuple[int, str]], width: int, alphabet: str, path: FilePath
) -> NDArray[np.str_]:
    """The numbered lines of a map as a [rows, width] array of characters from `alphabet`."""
    for line, row in rows:
        if rest := row.lstrip(alphabet):
            cause = f"unknown symbol {quoted(rest[0])} in column {len(row) - len(rest)}"
            raise FileError(path, line, f"{cause}; this map may hold {' '.join(alphabet)}")
        if len(row) != width:
            cause = f"the map is ragged: this row has {len(row)} cells, not {width}"
            raise FileError(path, line, cause)
    return np.array([row for _, row in rows]).view("U1").reshape(len(rows), width)
