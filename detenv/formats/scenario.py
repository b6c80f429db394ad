"""Scenario files: the keywords of `load`, written down in TOML beside a map or matrices."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from detenv import checks
from detenv.formats.ascii_map import parse_ascii_map, read_ascii_map
from detenv.formats.description import (
    ADVERSARY_KEYS,
    GRID_KEYS,
    MATRIX_KEYS,
    WEIGHT_KEYS,
    Description,
)
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.movingai import overlay_on_map, read_movingai_map
from detenv.formats.text import read_text
from detenv.formats.toml import parse_toml
from detenv.worlds.sensors import RADAR_KEYS

VERSION = 1

_MAP_KEYS = ("map", "map_file")
_COMMON_KEYS = ("version", *WEIGHT_KEYS, *ADVERSARY_KEYS)


def read_scenario(path: FilePath) -> Description:
    """The problem in a .toml file."""
    text = read_text(path)
    settings, lines = parse_toml(text, path)
    _check_keys(settings, lines, path)
    written = Description(settings, {name: (path, line) for name, line in lines.items()})
    if "transitions" in settings:
        return written
    with written.blaming(path):
        if "scen" in settings:
            settings["scen"] = _file_beside(path, "scen", settings["scen"])
        if "map_file" in settings:
            file = _file_beside(path, "map_file", settings["map_file"])
            read = read_movingai_map if file.suffix.lower() == ".map" else read_ascii_map
            drawn = read(file)
        else:
            drawn = _inline_map(settings["map"], text, path, lines.get("map", 1))
        return overlay_on_map(drawn, written)


def _check_keys(settings: dict[str, Any], lines: dict[str, int], path: FilePath) -> None:
    """Require the version, one kind of world, and only the keys that suit it."""
    version = settings.get("version")
    # A later version may have keys that this one lacks, so it is checked first.
    with blaming(path, lines.get("version")):
        if version is not None and checks.integer("version", version) != VERSION:
            raise ValueError(f"format version {version} is unknown: this detenv reads {VERSION}")
    kinds = [key for key in settings if key in (*_MAP_KEYS, "transitions")]
    grid_keys = (*_MAP_KEYS, *GRID_KEYS)
    known = dict.fromkeys((*_COMMON_KEYS, *grid_keys, *MATRIX_KEYS))
    for key in settings:
        with blaming(path, lines.get(key)):
            checks.choice("key", key, known)
    _check_placement(lines, known, path)
    if version is None:
        raise FileError(path, 1, f"the format version is missing: begin with version = {VERSION}")
    if not kinds:
        raise FileError(path, None, "it describes no world: give map, map_file or transitions")
    suitable = (*_COMMON_KEYS, kinds[0], *(GRID_KEYS if kinds[0] in _MAP_KEYS else MATRIX_KEYS))
    for key in settings:
        if key not in suitable:
            raise FileError(path, lines.get(key), f"{key} does not go with {kinds[0]}")


def _check_placement(lines: dict[str, int], known: Collection[str], path: FilePath) -> None:
    """A key that is added at the end of a file lands inside its last table."""
    for name, line in lines.items():
        table, dot, key = name.partition(".")
        kind = table.partition("[")[0]
        if dot and key in known and not (kind == "radars" and key in RADAR_KEYS):
            cause = f"{key} follows the heading of {table}, and so belongs to it: move it higher up"
            raise FileError(path, line, cause)


def _file_beside(scenario: FilePath, key: str, name: Any) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"{key} must be a path in quotes, got {name!r}")
    # Either slash is taken, so that a scenario written on Windows loads anywhere.
    file = Path(scenario).parent / name.replace("\\", "/")
    with blaming(scenario):
        found = file.is_file()
    if not found:
        raise ValueError(f"{key} names {str(file)!r}, but there is no such file")
    return file


def _inline_map(drawing: Any, text: str, path: FilePath, line: int) -> Description:
    if not isinstance(drawing, str):
        raise ValueError("map must be an ASCII map between triple quotes")
    # TOML drops a line break that directly follows the opening quotes.
    starts_below = re.search(r"""=\s*('''|"{3})$""", text.split("\n")[line - 1]) is not None
    return parse_ascii_map(drawing, path, first_line=line + starts_below)
