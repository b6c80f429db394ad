"""Maps as ROS map_server and Nav2 save them: a YAML file that names an image."""

import difflib
import warnings
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from detenv import checks
from detenv.arrays import Bools
from detenv.formats.description import Description
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.images import FREE_THRESHOLD, read_pixels
from detenv.formats.text import NUMBER, file_beside, quoted, read_text

_UNKNOWN = 205
"""The grey in which ROS saves space that the robot has not seen."""

_DEFAULTS = {"origin": [0, 0, 0], "negate": 0, "mode": "trinary", "free_thresh": FREE_THRESHOLD}
_KEYS = ("image", "resolution", "occupied_thresh", *_DEFAULTS)


def read_ros_map(path: FilePath) -> Description:
    """The layout, its "resolution" in metres a pixel, and its "origin" (x, y, yaw)."""
    written = _read_yaml(path)
    for key in ("image", "resolution"):
        if key not in written.settings:
            cause = f"{key} is missing: a .yaml file must be a ROS map, and a scenario is .toml"
            raise FileError(path, None, cause)
    fields = {**_DEFAULTS, **written.settings}
    with written.blaming(path):
        resolution = checks.positive("resolution", _number("resolution", fields["resolution"]))
        if not isinstance(fields["origin"], list) or len(fields["origin"]) != 3:
            raise ValueError("origin must be three numbers: [x, y, yaw]")
        origin = tuple(_number("origin", value) for value in fields["origin"])
        free = _free_pixels(fields, path)
    return Description({"layout": free, "resolution": resolution, "origin": origin})


def _free_pixels(fields: dict[str, Any], path: FilePath) -> Bools:
    """The pixels to which ROS gives an occupancy of 0. Unknown space is wall."""
    mode = checks.choice(
        "mode", _scalar("mode", fields["mode"]).lower(), ("trinary", "scale", "raw")
    )
    negate = _scalar("negate", fields["negate"]).lower()
    if negate not in ("0", "1", "false", "true"):
        raise ValueError(f"negate must be 0 or 1, got {quoted(negate)}")
    threshold = _number("free_thresh", fields["free_thresh"])
    occupied = _number("occupied_thresh", fields.get("occupied_thresh", 1))
    for key, value in ("free_thresh", threshold), ("occupied_thresh", occupied):
        if not 0 <= value <= 1:
            raise ValueError(f"{key} must be between 0 and 1, got {value:g}")

    shades, opaque = read_pixels(_image_file(_scalar("image", fields["image"]), path))
    occupancy = (shades if negate in ("1", "true") else 255 - shades) / 255
    is_clear = (occupancy < threshold) & (occupancy <= occupied)
    free: Bools = opaque & (shades < 0.5 if mode == "raw" else is_clear)
    if mode == "trinary" and (unknown := np.count_nonzero(free & (shades == _UNKNOWN))):
        warnings.warn(
            f"{path}: with free_thresh: {threshold:g}, {unknown:,} pixels in the grey of unknown "
            f"space are free. Write free_thresh: {FREE_THRESHOLD} to make them walls",
            stacklevel=2,
        )
    return free


def _image_file(name: str, path: FilePath) -> Path:
    """map_saver writes the path that the image had on the robot, so look beside the YAML too."""
    with suppress(ValueError):
        return file_beside(path, "image", name)
    with suppress(ValueError):
        return file_beside(path, "image", PureWindowsPath(name).name)
    raise ValueError(f"image names {name!r}, but there is no such file, nor one beside this")


def _read_yaml(path: FilePath) -> Description:
    """The top-level keys, with every scalar left as text, so that no tag builds anything."""
    import yaml

    text = read_text(path)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise FileError(path, line, f"not YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise FileError(path, None, f"not YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise FileError(path, None, "its brackets nest too deeply") from None

    fields: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for name, node in root.value if isinstance(root, yaml.MappingNode) else ():
        key, line = name.value, name.start_mark.line + 1
        if key not in _KEYS:
            with blaming(path, line):
                _refuse_misspelt(key)
            continue
        if key in fields:
            raise FileError(path, line, f"{key} was already given on line {lines[key]}")
        is_list = isinstance(node, yaml.SequenceNode)
        fields[key] = [item.value for item in node.value] if is_list else node.value
        lines[key] = line
    return Description(fields, {key: (path, line) for key, line in lines.items()})


def _refuse_misspelt(key: Any) -> None:
    """Other tools add keys of their own, but a slip in one of ours would change the map."""
    if isinstance(key, str) and (near := difflib.get_close_matches(key.lower(), _KEYS, 1, 0.8)):
        raise ValueError(f"unknown key {quoted(key)} (did you mean {near[0]!r}?)")


def _scalar(key: str, value: Any) -> str:
    if isinstance(value, list):
        raise ValueError(f"{key} must be a single value")
    return str(value)


def _number(key: str, value: Any) -> float:
    if not NUMBER.fullmatch(text := _scalar(key, value)):
        raise ValueError(f"{key} must be a number, got {quoted(text)}")
    return checks.number(key, float(text))
