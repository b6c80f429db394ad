"""Models saved as .npz files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from detenv import checks
from detenv.arrays import Csr
from detenv.formats.archive import Archive, read_archive, write_archive
from detenv.formats.description import Description
from detenv.formats.errors import FilePath, blaming
from detenv.model import Model
from detenv.sensor import Sensor
from detenv.states import Indices
from detenv.worlds.frame import measure
from detenv.worlds.grid import Grid, checked_layout
from detenv.worlds.limits import within_limit
from detenv.worlds.sensors import flag

VERSION = 2

Arrays: TypeAlias = dict[str, NDArray[Any]]

_NAMES = ("state_names", "action_names", "observation_names")
_LISTS_OF_CELLS = ("targets", "radars", "cameras", "watched")
_FRAME_PARTS = ("cell_size", "origin", "units")
_CSR_PARTS = ("data", "indices", "indptr")


def save_model(model: Model, path: FilePath) -> None:
    """Write `model` to a .npz file, whole or not at all. `load(path)` reads it back exactly."""
    checks.instance("model", model, Model)
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"path must end in .npz, by which `load` knows it; got {str(path)!r}")
    write_archive(Path(path).expanduser(), "model", VERSION, _arrays_of(model))


def read_model(path: FilePath) -> Description:
    """The model in a .npz file."""
    archive = read_archive(path, "model", VERSION)
    with blaming(path):
        try:
            return Description({"model": _model_of(archive)})
        except (TypeError, IndexError) as error:
            raise ValueError(f"an array has the wrong shape or type ({error})") from None


def same_model(first: Model, second: Model) -> bool:
    """Whether two models would be saved alike."""
    ours, theirs = _arrays_of(first), _arrays_of(second)
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


def _arrays_of(model: Model) -> Arrays:
    arrays = {
        **_pack("transitions", model.transitions),
        **(_sensor_arrays(model.sensors) if model.factored else _pack("sensor", model.sensor)),
        **({} if model.grid is None else _grid_arrays(model.grid)),
        "rewards": model.rewards,
        "discount": np.array(model.discount),
        "start": model.start,
        "terminal": np.array(model.terminal, np.int64),
    }
    # Names that the sensors make are not saved, since that would list the joint observations.
    given = model.state_names, model.action_names, model.given_observation_names
    return arrays | {key: np.array(own) for key, own in zip(_NAMES, given, strict=True) if own}


def _model_of(archive: Archive) -> Model:
    factored = "sensors" in archive
    model = Model(
        _unpack("transitions", archive),
        None if factored else _unpack("sensor", archive),
        archive["rewards"],
        archive["discount"].item(),
        sensors=_sensors_of(archive) if factored else None,
        start=archive["start"],
        terminal=Indices(archive["terminal"].tolist()),
        grid=_grid_of(archive) if any(key.startswith("grid_") for key in archive) else None,
        **{key: archive[key].tolist() for key in _NAMES if key in archive},
    )
    if model.grid is not None and len(model.grid.cells) != model.n_states:
        raise ValueError(f"its map has {len(model.grid.cells)} cells for {model.n_states} states")
    return model


def _sensor_arrays(sensors: Sequence[Sensor]) -> Arrays:
    arrays: Arrays = {"sensors": np.array(len(sensors))}
    for k, sensor in enumerate(sensors):
        name = f"sensor{k}"
        arrays |= _pack(name, sensor.table)
        arrays |= {f"{name}_rows": sensor.rows, f"{name}_lowest": np.array(sensor.lowest)}
        arrays |= {f"{name}_names": np.array(sensor.names)} if sensor.names else {}
    return arrays


def _sensors_of(archive: Archive) -> list[Sensor]:
    count = checks.integer("sensors", archive["sensors"].item())
    if f"sensor{count}_rows" in archive:
        raise ValueError(f"it holds more sensors than the {count} that it states")
    return [_sensor_of(f"sensor{k}", archive) for k in range(count)]


def _sensor_of(name: str, archive: Archive) -> Sensor:
    return Sensor(
        _unpack(name, archive),
        archive[f"{name}_rows"],
        archive[f"{name}_names"].tolist() if f"{name}_names" in archive else None,
        archive[f"{name}_lowest"].item(),
    )


def _grid_arrays(grid: Grid) -> Arrays:
    parts: dict[str, Any] = {
        "free": grid.free,
        "start": grid.start,
        **{key: np.array(getattr(grid, key), np.int64).reshape(-1, 2) for key in _LISTS_OF_CELLS},
        "are_goals": bool(grid.goals),
        "coverage": grid.coverage,
        "costs": grid.costs,
        **{key: getattr(grid.frame, key, None) for key in _FRAME_PARTS},
    }
    return {f"grid_{key}": np.asarray(part) for key, part in parts.items() if part is not None}


def _grid_of(archive: Archive) -> Grid:
    free, frame = archive["grid_free"], None
    if any(f"grid_{key}" in archive for key in _FRAME_PARTS):
        cell_size, origin, units = (archive[f"grid_{key}"].tolist() for key in _FRAME_PARTS)
        frame, _ = measure(checked_layout(free).shape, cell_size, origin, None, units)
    is_first = archive.version == 1
    return Grid(
        free,
        *(archive[f"grid_{key}"].tolist() for key in ("start", "targets", "radars")),
        are_goals=not is_first and flag("grid_are_goals", archive["grid_are_goals"].item()),
        cameras=() if is_first else archive["grid_cameras"],
        watched=archive["grid_watched"],
        coverage=archive.get("grid_coverage"),
        costs=archive.get("grid_costs"),
        frame=frame,
    )


def _pack(name: str, given: Csr | tuple[Csr, ...]) -> Arrays:
    """A matrix, or a stack laid end to end, as its CSR arrays and its shape."""
    is_stack = isinstance(given, tuple)
    matrix: Csr = sparse.vstack(given, format="csr") if is_stack else given
    arrays = {f"{name}_{part}": getattr(matrix, part) for part in _CSR_PARTS}
    shape = (len(given), *given[0].shape) if is_stack else matrix.shape
    return arrays | {f"{name}_shape": np.array(shape)}


def _unpack(name: str, archive: Archive) -> Csr | list[Csr]:
    *stack, height, width = archive[f"{name}_shape"].tolist()
    data, indices, indptr = (archive[f"{name}_{part}"] for part in _CSR_PARTS)
    # Every other size is bounded by the arrays that the file really holds.
    within_limit(name, width, "table entries")
    # SciPy's compiled code trusts these indices, so they are checked first.
    indices = checks.indices(f"{name}_indices", indices, width)
    indptr = checks.indices(f"{name}_indptr", indptr, len(indices) + 1)
    if (np.diff(indptr) < 0).any():
        raise ValueError(f"{name}_indptr must not decrease")
    n_rows = height * (stack[0] if stack else 1)
    matrix = sparse.csr_array((checks.floats(name, data), indices, indptr), shape=(n_rows, width))
    return [matrix[top : top + height] for top in range(0, n_rows, height)] if stack else matrix
