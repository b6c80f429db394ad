"""Scenario files: the keywords of `load`, written down in TOML beside a world."""

import re
from collections.abc import Collection
from itertools import chain
from typing import Any

from detenv import checks
from detenv.formats.ascii_map import parse_ascii_map, read_ascii_map
from detenv.formats.description import (
    GRAPH_KEYS,
    GRID_KEYS,
    MATRIX_KEYS,
    PROBLEM_KEYS,
    Description,
)
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.maps import MAP_READERS
from detenv.formats.movingai import overlay_on_map
from detenv.formats.text import file_beside, read_text
from detenv.formats.toml import parse_toml
from detenv.worlds.cells import is_list
from detenv.worlds.sensors import CAMERA_KEYS, RADAR_KEYS

VERSION = 2
"""Version 2 only added keys, so a file that says 1 is read the same way, and may use them."""

_COMMON_KEYS = ("version", *PROBLEM_KEYS)
_KINDS = {"map": GRID_KEYS, "map_file": GRID_KEYS, "edges": GRAPH_KEYS, "transitions": MATRIX_KEYS}
"""The keys that give a world, and those that go with each."""


def read_scenario(path: FilePath) -> Description:
    """The problem in a .toml file."""
    text = read_text(path)
    settings, lines = parse_toml(text, path)
    _check_keys(settings, lines, path)
    written = Description(settings, {name: (path, line) for name, line in lines.items()})
    if "transitions" in settings or "edges" in settings:
        return written
    with written.blaming(path):
        if "scen" in settings:
            settings["scen"] = file_beside(path, "scen", settings["scen"])
        if "map_file" in settings:
            file = file_beside(path, "map_file", settings["map_file"])
            drawn = MAP_READERS.get(file.suffix.lower(), read_ascii_map)(file)
        else:
            drawn = _inline_map(settings["map"], text, path, lines.get("map", 1))
        return overlay_on_map(drawn, written)


def _check_keys(settings: dict[str, Any], lines: dict[str, int], path: FilePath) -> None:
    """Require the version, one kind of world, and only the keys that suit it."""
    version = settings.get("version")
    # A later version may have keys that this one lacks, so it is checked first.
    with blaming(path, lines.get("version")):
        if version is not None and not 1 <= checks.integer("version", version) <= VERSION:
            cause = f"format version {version} is unknown: this detenv reads up to {VERSION}"
            raise ValueError(cause)
    kinds = [key for key in settings if key in _KINDS]
    known = dict.fromkeys(chain(_COMMON_KEYS, _KINDS, *_KINDS.values()))
    for key in settings:
        with blaming(path, lines.get(key)):
            checks.choice("key", key, known)
    _check_placement(settings, lines, known, path)
    if version is None:
        raise FileError(path, 1, f"the format version is missing: begin with version = {VERSION}")
    if not kinds:
        raise FileError(path, None, f"it describes no world: give one of {', '.join(_KINDS)}")
    suitable = (*_COMMON_KEYS, kinds[0], *_KINDS[kinds[0]])
    for key in settings:
        if key not in suitable:
            raise FileError(path, lines.get(key), f"{key} does not go with {kinds[0]}")


def _check_placement(
    settings: dict[str, Any], lines: dict[str, int], known: Collection[str], path: FilePath
) -> None:
    """A key that is added at the end of a file lands inside its last table."""
    edges: Any = settings.get("edges")
    places = [end for edge in edges if is_list(edge) for end in edge] if is_list(edges) else []
    own_keys = {"radars": RADAR_KEYS, "cameras": CAMERA_KEYS, "emits": places}
    for name, line in lines.items():
        table, dot, key = name.partition(".")
        kind = table.partition("[")[0]
        if dot and key in known and key not in own_keys.get(kind, ()):
            cause = f"{key} follows the heading of {table}, and so belongs to it: move it higher up"
            raise FileError(path, line, cause)


def _inline_map(drawing: Any, text: str, path: FilePath, line: int) -> Description:
    if not isinstance(drawing, str):
        raise ValueError("map must be an ASCII map between triple quotes")
    # TOML drops a line break that directly follows the opening quotes.
    starts_below = re.search(r"""=\s*('''|"{3})$""", text.split("\n")[line - 1]) is not None
    return parse_ascii_map(drawing, path, first_line=line + starts_below)
