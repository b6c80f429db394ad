"""The files that hold a map, by suffix."""

from collections.abc import Callable

from detenv.formats.ascii_map import read_ascii_map
from detenv.formats.description import Description
from detenv.formats.errors import FilePath
from detenv.formats.images import IMAGE_SUFFIXES, read_image
from detenv.formats.movingai import read_movingai_map
from detenv.formats.ros import read_ros_map

MAP_READERS: dict[str, Callable[[FilePath], Description]] = {
    **dict.fromkeys((".txt", ".csv", ".tsv"), read_ascii_map),
    ".map": read_movingai_map,
    **dict.fromkeys((".yaml", ".yml"), read_ros_map),
    **dict.fromkeys(IMAGE_SUFFIXES, read_image),
}
"""Each gives a "layout", True where free. Text also gives "symbols", which must be resolved."""
