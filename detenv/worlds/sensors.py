"""Radars and cameras on a grid, and the one observation that their readings make together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from detenv import checks
from detenv.arrays import Bools, Csr, Floats, Ints
from detenv.kernels.filter import FLOOR
from detenv.worlds.cells import Cell, checked_cell, checked_cells, listed
from detenv.worlds.limits import within_limit

_NORMS = {"l1": 1, "l2": 2}
_SMALL_SENSOR = 20_000
"""Up to this many states × observations, radars are not cut off unless asked."""
_CUTOFF = 4.0
_TO_SHRINK = "use fewer sensors, or lower sigma or cutoff"


class Readout(NamedTuple):
    """A sensor, with the states that it cannot tell apart sharing one row."""

    table: Csr  # [rows, readings]
    row_of_state: Ints  # [X]
    names: Sequence[str]  # [readings]


@dataclass(frozen=True)
class Radar:
    """Reads y with probability ∝ exp(-(y - d)² / 2σ²) at range d, if |y - d| ≤ cutoff σ."""

    cell: Cell
    sigma: float
    metric: str
    cutoff: float | None

    def ranges(self, cells: Ints) -> Floats:
        ranges: Floats = np.linalg.norm(cells - self.cell, _NORMS[self.metric], axis=1)
        return ranges

    def longest_reading(self, cells: Ints) -> int:
        return int(np.ceil(self.ranges(cells).max()))

    def readout(self, cells: Ints, default_cutoff: float) -> Readout:
        ranges, row_of_state = np.unique(self.ranges(cells), return_inverse=True)
        longest = self.longest_reading(cells)
        reach = self.sigma * (self.cutoff or default_cutoff)
        half_width = math.ceil(min(reach, longest))
        within_limit(
            "a radar", len(ranges) * (2 * half_width + 1), "table entries", advice=_TO_SHRINK
        )
        offsets = np.arange(-half_width, half_width + 1)
        readings = np.rint(ranges).astype(np.int64)[:, None] + offsets
        errors = np.abs(readings - ranges[:, None])
        possible = (readings >= 0) & (readings <= longest) & ((errors <= reach) | (offsets == 0))
        # Measured from the likeliest reading, so that no sigma underflows a whole row.
        excess = errors**2 - errors[:, [half_width]] ** 2
        with np.errstate(over="ignore"):
            odds = np.maximum(np.exp(-excess / self.sigma / self.sigma / 2), FLOOR) * possible
        odds /= odds.sum(axis=1, keepdims=True)
        table = sparse.csr_array((odds[possible], (possible.nonzero()[0], readings[possible])))
        return Readout(table, row_of_state, [f"range {y}" for y in range(longest + 1)])


RADAR_KEYS = tuple(Radar.__annotations__)


@dataclass(frozen=True)
class Camera:
    """Raises an alarm at one rate while the ego is in its region, and at another elsewhere."""

    region: Bools  # [rows, columns]
    detection: float
    false_alarm: float

    def readout(self, cells: Ints) -> Readout:
        table = sparse.csr_array([[1 - rate, rate] for rate in (self.false_alarm, self.detection)])
        return Readout(table, self.region[tuple(cells.T)].astype(np.int64), ["quiet", "alarm"])


def combine(
    radars: Sequence[Radar], cameras: Sequence[Camera], cells: Ints
) -> tuple[Csr, Sequence[str]]:
    """The [X, Y] sensor and its observations' names: each set of readings that can occur."""
    uncut = len(cells) * 2 ** len(cameras)
    uncut *= math.prod(radar.longest_reading(cells) + 1 for radar in radars)
    cutoff = math.inf if uncut <= _SMALL_SENSOR else _CUTOFF
    joint = Readout(sparse.csr_array([[1.0]]), np.zeros(len(cells), np.int64), [""])
    for radar in radars:
        joint = _pair(joint, radar.readout(cells, cutoff))
    for camera in cameras:
        joint = _pair(joint, camera.readout(cells))
    # Copying shared rows keeps them equal to the bit, which lets the filter group them.
    names = [name.removeprefix(", ") or "nothing" for name in joint.names]
    return joint.table[joint.row_of_state], names


def _pair(first: Readout, second: Readout) -> Readout:
    """Two sensors, independent given the state, as one."""
    first_widths, second_widths = (
        np.diff(part.table.indptr).astype(np.int64)[part.row_of_state] for part in (first, second)
    )
    size = int(first_widths @ second_widths)
    within_limit("the observation table", size, "table entries", advice=_TO_SHRINK)

    n_rows, n_readings = second.table.shape
    rows, row_of_state = np.unique(
        first.row_of_state * n_rows + second.row_of_state, return_inverse=True
    )
    left = first.table[rows // n_rows].tocoo()
    right = second.table[(rows % n_rows)[left.row]].tocoo()  # A row for each entry of `left`.
    readings, columns = np.unique(
        left.col[right.row].astype(np.int64) * n_readings + right.col, return_inverse=True
    )
    within_limit("the observation table", len(readings), "observations", advice=_TO_SHRINK)
    joint = np.maximum(left.data[right.row] * right.data, FLOOR)
    return Readout(
        sparse.csr_array((joint, (left.row[right.row], columns.astype(np.int32)))),
        row_of_state,
        [f"{first.names[y // n_readings]}, {second.names[y % n_readings]}" for y in readings],
    )


def checked_radars(given: Any, shape: tuple[int, ...], **shared: Any) -> list[Radar]:
    """Radars from cells or dicts. `shared` has the sigma, metric and cutoff of those with none."""
    shared = _radar_options("", **shared)
    radars = []
    for name, item in listed("radars", given).items():
        options = shared | _fields(name, item, RADAR_KEYS)
        cell = checked_cell(name, options.pop("cell", item), shape)
        radars.append(Radar(cell, **_radar_options(f"{name}.", **options)))
    return radars


def checked_cameras(given: Any, shape: tuple[int, ...]) -> list[Camera]:
    """Cameras from dicts."""
    cameras = []
    for name, item in listed("cameras", given).items():
        fields = _fields(name, item, ("corners", "cells", "detection", "false_alarm"))
        detection = probability(f"{name}.detection", fields.get("detection", 0.9))
        false_alarm = probability(f"{name}.false_alarm", fields.get("false_alarm", 0.05))
        cameras.append(Camera(_region(name, fields, shape), detection, false_alarm))
    return cameras


def probability(name: str, value: Any) -> float:
    """A float from 0 to 1."""
    if not 0 <= checks.number(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)


def _fields(name: str, item: Any, known: Sequence[str]) -> dict[str, Any]:
    """The entries of `item` if it is a dict, and none if it is not."""
    fields = dict(item) if isinstance(item, Mapping) else {}
    checks.keys("key", (f"{name}.{key}" for key in fields), [f"{name}.{key}" for key in known])
    return fields


def _radar_options(prefix: str, sigma: Any, metric: Any, cutoff: Any) -> dict[str, Any]:
    if cutoff is not None and not (isinstance(cutoff, float) and cutoff == math.inf):
        cutoff = checks.positive(f"{prefix}cutoff", cutoff)
    return {
        "sigma": checks.positive(f"{prefix}sigma", sigma),
        "metric": checks.choice(f"{prefix}metric", metric, _NORMS),
        "cutoff": cutoff,
    }


def _region(name: str, fields: dict[str, Any], shape: tuple[int, ...]) -> Bools:
    region = np.zeros(shape, np.bool_)
    if "corners" in fields:
        corners = checked_cells(f"{name}.corners", fields["corners"], shape)
        if len(corners) != 2:
            raise ValueError(f"{name}.corners must be two opposite cells, got {len(corners)}")
        (top, bottom), (left, right) = np.sort(corners, axis=0).T
        region[top : bottom + 1, left : right + 1] = True
    for cell in checked_cells(f"{name}.cells", fields.get("cells", ()), shape):
        region[cell] = True
    if not region.any():
        raise ValueError(f"{name} watches nothing: it must be a dict with 'corners' or 'cells'")
    return region
