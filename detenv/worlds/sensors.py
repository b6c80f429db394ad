"""Radars and cameras on a grid: where they see, and what they read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Bools, Csr, Floats, Ints
from detenv.kernels.filter import FLOOR
from detenv.sensor import Sensor
from detenv.worlds.cells import Cell, fields_of, listed
from detenv.worlds.frame import REGION_KEYS, Ruler
from detenv.worlds.grid import Grid
from detenv.worlds.limits import within_limit
from detenv.worlds.sight import in_sight

SIGHT_KEYS = ("reach", "occluded")
RADAR_KEYS = ("cell", "sigma", "metric", "cutoff", *SIGHT_KEYS)
_POINTING_KEYS = ("facing", "angle", *SIGHT_KEYS)
CAMERA_KEYS = (*REGION_KEYS, "cell", *_POINTING_KEYS, "detection", "false_alarm")

_NORMS = {"l1": 1, "l2": 2}
_HEADINGS = {"right": 0.0, "up": 90.0, "left": 180.0, "down": 270.0}
_SMALL_SENSOR = 20_000
"""Up to this many states × observations, radars are not cut off unless asked."""
_CUTOFF = 4.0
_HAIR = 1e-9
"""In degrees. It keeps a cell on the very edge of a camera's view inside it."""


@dataclass(frozen=True)
class Radar:
    """Reads y with probability ∝ exp(-(y - d)² / 2σ²) at range d, if |y - d| ≤ cutoff σ.

    It reads -1 where it cannot see.
    """

    cell: Cell
    sees: Bools  # [rows, columns]
    sigma: float
    metric: str
    cutoff: float | None

    def longest_reading(self, cells: Ints) -> int:
        return int(np.ceil(_ranges(cells, self.cell, self.metric).max()))

    def sensor(self, cells: Ints, default_cutoff: float) -> Sensor:
        seen, longest = self.sees[tuple(cells.T)], self.longest_reading(cells)
        ranges, rows = np.unique(
            np.where(seen, _ranges(cells, self.cell, self.metric), -1), return_inverse=True
        )
        table = self._readings(ranges[ranges >= 0], longest, self.cutoff or default_cutoff)
        names = tuple(f"range {y}" for y in range(longest + 1))
        if seen.all():
            return Sensor(table, rows, names)
        table = sparse.block_diag([sparse.csr_array([[1.0]]), table], format="csr")
        return Sensor(table, rows, ("unseen", *names), lowest=-1)

    def _readings(self, ranges: Floats, longest: int, cutoff: float) -> Csr:
        """[ranges, longest + 1]."""
        spread = self.sigma * cutoff
        half_width = math.ceil(min(spread, longest))
        entries = len(ranges) * (2 * half_width + 1)
        narrower = Advice("lower ", Keyword("cutoff"), " and ", Keyword("sigma"))
        within_limit(f"the radar at {self.cell}", entries, "table entries", advice=narrower)
        offsets = np.arange(-half_width, half_width + 1)
        readings = np.rint(ranges).astype(np.int64)[:, None] + offsets
        errors = np.abs(readings - ranges[:, None])
        possible = (readings >= 0) & (readings <= longest) & ((errors <= spread) | (offsets == 0))
        # Measured from the likeliest reading, so that no sigma underflows a whole row.
        excess = errors**2 - errors[:, [half_width]] ** 2
        with np.errstate(over="ignore"):
            odds = np.maximum(np.exp(-excess / self.sigma / self.sigma / 2), FLOOR) * possible
        odds /= odds.sum(axis=1, keepdims=True)
        places = possible.nonzero()[0], readings[possible]
        return sparse.csr_array((odds[possible], places), shape=(len(ranges), longest + 1))


@dataclass(frozen=True)
class Camera:
    """Raises an alarm at one rate while the ego is where it sees, and at another elsewhere."""

    cell: Cell | None
    sees: Bools  # [rows, columns]
    detection: float
    false_alarm: float

    def sensor(self, cells: Ints) -> Sensor:
        table = sparse.csr_array([[1 - rate, rate] for rate in (self.false_alarm, self.detection)])
        return Sensor(table, self.sees[tuple(cells.T)].astype(np.int64), ("quiet", "alarm"))


def sensors_on(
    grid: Grid, radars: Sequence[Radar], cameras: Sequence[Camera], *, sees_cell: bool
) -> list[Sensor]:
    """The model's sensors: the radars, the cameras, and then the one that reads the cell."""
    cells = grid.cells
    uncut = len(cells) * 2 ** len(cameras)
    uncut *= math.prod(radar.longest_reading(cells) + 1 for radar in radars)
    cutoff = math.inf if uncut <= _SMALL_SENSOR else _CUTOFF
    sensors = [radar.sensor(cells, cutoff) for radar in radars]
    sensors += [camera.sensor(cells) for camera in cameras]
    if sees_cell:
        names = tuple(f"cell ({row}, {column})" for row, column in np.argwhere(grid.free).tolist())
        sensors += [
            Sensor(sparse.eye_array(len(names), format="csr"), grid.states_at(cells), names)
        ]
    return sensors


def checked_radars(given: Any, free: Bools, ruler: Ruler, shared: dict[str, Any]) -> list[Radar]:
    """Radars from cells or dicts. `shared` has the options of those that give none."""
    shared = _checked_options("", shared, ruler)
    radars = []
    for name, item in listed("radars", given).items():
        fields = fields_of(name, item, RADAR_KEYS)
        cell = ruler.cell(name, fields.pop("cell", item))
        options: dict[str, Any] = {"sigma": 1.0, "occluded": False} | shared
        options |= _checked_options(f"{name}.", fields, ruler)
        sees = _view(name, free, cell, options["metric"], options)
        radars.append(Radar(cell, sees, options["sigma"], options["metric"], options["cutoff"]))
    return radars


def checked_cameras(given: Any, free: Bools, ruler: Ruler, shared: dict[str, Any]) -> list[Camera]:
    """Cameras from dicts. `shared` has the options of pointed ones that give none."""
    shared = _checked_options("", shared, ruler)
    cameras = []
    for name, item in listed("cameras", given).items():
        fields = fields_of(name, item, CAMERA_KEYS)
        detection = probability(f"{name}.detection", fields.get("detection", 0.9))
        false_alarm = probability(f"{name}.false_alarm", fields.get("false_alarm", 0.05))
        region = ruler.region(name, fields)
        if "cell" in fields:
            cell = ruler.cell(f"{name}.cell", fields["cell"])
            options = {"occluded": True} | shared | _checked_options(f"{name}.", fields, ruler)
            within = _cone(name, fields, cell, ruler)
            within &= region if fields.keys() & REGION_KEYS else True
            sees = _view(name, free, cell, "l2", options, within)
        else:
            for key in filter(fields.__contains__, _POINTING_KEYS):
                raise ValueError(f"{name}.{key} needs the 'cell' where the camera stands")
            if not region.any():
                raise ValueError(
                    f"{name} watches nothing: it must be a dict with 'corners' or 'cells', or with "
                    "the 'cell' where it stands"
                )
            cell, sees = None, region & free
        cameras.append(Camera(cell, sees, detection, false_alarm))
    return cameras


def probability(name: str, value: Any) -> float:
    """A float from 0 to 1."""
    if not 0 <= checks.number(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _checked_options(prefix: str, given: dict[str, Any], ruler: Ruler) -> dict[str, Any]:
    """Those of a radar's options that are given, with lengths in cells."""
    options: dict[str, Any] = {}
    if "metric" in given:
        options["metric"] = checks.choice(f"{prefix}metric", given["metric"], _NORMS)
    if "cutoff" in given:
        cutoff = given["cutoff"]
        options["cutoff"] = None if cutoff is None else _extent(f"{prefix}cutoff", cutoff)
    if given.get("sigma") is not None:
        options["sigma"] = ruler.length(checks.positive(f"{prefix}sigma", given["sigma"]))
    if given.get("reach") is not None:
        options["reach"] = ruler.length(_extent(f"{prefix}reach", given["reach"]))
    if given.get("occluded") is not None:
        options["occluded"] = flag(f"{prefix}occluded", given["occluded"])
    return options


def _extent(name: str, value: Any) -> float:
    """A positive number, or infinity."""
    return value if isinstance(value, float) and value == math.inf else checks.positive(name, value)


def _ranges(cells: Ints, eye: Cell, metric: str) -> Floats:
    ranges: Floats = np.linalg.norm(cells - eye, _NORMS[metric], axis=1)
    return ranges


def _view(
    name: str, free: Bools, eye: Cell, metric: str, options: dict[str, Any], within: Any = True
) -> Bools:
    """The free cells `within` that a sensor at `eye` sees."""
    sees: Bools = (in_sight(free, eye) if options["occluded"] else free) & within
    if "reach" in options:
        sees[sees] = _ranges(np.argwhere(sees), eye, metric) <= options["reach"]
    if not sees.any():
        raise ValueError(f"{name} at (row, column) = {eye} sees no free cell")
    return sees


def _cone(name: str, fields: dict[str, Any], eye: Cell, ruler: Ruler) -> Bools:
    """The cells whose centres lie within half of a camera's angle of the way that it faces."""
    facing = fields.get("facing")
    angle = checks.positive(f"{name}.angle", fields.get("angle", 360 if facing is None else 90))
    if angle > 360:
        raise ValueError(f"{name}.angle must be at most 360 degrees, got {angle:g}")
    if facing is None:
        if angle < 360:
            raise ValueError(f"{name}.angle needs the 'facing' of the camera")
        return np.ones(ruler.shape, np.bool_)
    if isinstance(facing, str):
        heading = _HEADINGS[checks.choice(f"{name}.facing", facing, _HEADINGS)]
    else:
        heading = ruler.heading(checks.number(f"{name}.facing", facing))
    rows, columns = np.indices(ruler.shape, sparse=True)
    bearings = np.degrees(np.arctan2(eye[0] - rows, columns - eye[1]))
    cone: Bools = np.abs((bearings - heading + 180) % 360 - 180) <= angle / 2 + _HAIR
    cone[eye] = True
    return cone
