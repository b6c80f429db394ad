"""Maps in text: # or 1 a wall; ., 0 or a space free; S start, T target, G goal, R radar."""

from typing import Any

import numpy as np

from detenv.formats.description import Description, Place
from detenv.formats.errors import FileError, FilePath
from detenv.formats.map_rows import map_rows
from detenv.formats.symbols import Symbols, symbol_array
from detenv.formats.text import read_text
from detenv.worlds.cells import Mark

_MARKS = {"start": "S", "target": "T", "goals": "G", "radars": "R"}


def read_ascii_map(path: FilePath) -> Description:
    """The grid world drawn in a file."""
    return parse_ascii_map(read_text(path), path)


def parse_ascii_map(text: str, path: FilePath, *, first_line: int = 1) -> Description:
    """The grid world drawn in `text`, which begins on `first_line` of `path`.

    Its "layout" takes unknown symbols as free, until its "symbols" are resolved.
    """
    rows = map_rows(text, path, first_line)
    floors, walls = _alphabet(set().union(*(row for _, row in rows)))
    lines = [line for line, _ in rows]
    symbols = Symbols(
        symbol_array(rows, path), path, lines, floors, walls, "".join(_MARKS.values())
    )
    return Description({"layout": ~symbols.among(walls), "symbols": symbols}) | _marked(symbols)


def _alphabet(used: set[str]) -> tuple[str, str]:
    """The floors and the walls. Beside a #, digits and dashes could be terrain, or anything."""
    if used & set("01") and not used & set("#."):
        return "0 ", "1"
    if used >= set("+-|") and "#" not in used:
        return ". ", "+-|"
    return ". ", "#\N{FULL BLOCK}" if "\N{FULL BLOCK}" in used else "#"


def _marked(symbols: Symbols) -> Description:
    found = {key: np.argwhere(symbols.array == mark).tolist() for key, mark in _MARKS.items()}
    if len(found["start"]) > 1:
        line = symbols.lines[found["start"][1][0]]
        raise FileError(symbols.path, line, "a second S: a map has one start")
    if found["goals"] and found["target"]:
        cause = (
            "G stands beside T, so the destination is unclear: write T on each cell that ends the "
            "episode, or G on each goal that the ego may be dealt"
        )
        raise FileError(symbols.path, symbols.lines[found["goals"][0][0]], cause)
    if len(found["goals"]) == 1:
        found["target"] = found.pop("goals")

    settings: dict[str, Any] = {}
    places: dict[str, Place] = {}
    for key, cells in found.items():
        for i, (row, column) in enumerate(cells):
            settings.setdefault(key, []).append(Mark(row, column))
            places[f"{key}[{i}]"] = (symbols.path, symbols.lines[row])
    if "start" in settings:
        [settings["start"]] = settings["start"]
    return Description(settings, places)
