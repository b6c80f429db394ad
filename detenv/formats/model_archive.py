"""Models saved as .npz files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from detenv import checks
from detenv.arrays import Csr
from detenv.formats.archive import Archive, read_archive, write_archive
from detenv.formats.description import Description
from detenv.formats.errors import FilePath, blaming
from detenv.model import Model
from detenv.worlds.grid import Grid
from detenv.worlds.limits import within_limit

VERSION = 1

_NAMES = ("state_names", "action_names", "observation_names")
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


def _arrays_of(model: Model) -> dict[str, NDArray[Any]]:
    arrays = {
        **_pack("transitions", model.transitions),
        **_pack("sensor", model.sensor),
        "rewards": model.rewards,
        "discount": np.array(model.discount),
        "start": model.start,
        "terminal": np.array(model.terminal, np.int64),
    }
    arrays |= {key: np.array(names) for key in _NAMES if (names := getattr(model, key))}
    if (grid := model.grid) is not None:
        arrays |= {"grid_free": grid.free, "grid_start": np.array(grid.start)}
        for key in ("targets", "radars", "watched"):
            arrays[f"grid_{key}"] = np.array(getattr(grid, key), np.int64).reshape(-1, 2)
    return arrays


def _model_of(archive: Archive) -> Model:
    model = Model(
        _unpack("transitions", archive),
        _unpack("sensor", archive),
        archive["rewards"],
        archive["discount"].item(),
        start=archive["start"],
        terminal=archive["terminal"].tolist(),
        grid=_grid_of(archive) if "grid_free" in archive else None,
        **{key: archive[key].tolist() for key in _NAMES if key in archive},
    )
    if model.grid is not None and len(model.grid.cells) != model.n_states:
        raise ValueError(f"its map has {len(model.grid.cells)} cells for {model.n_states} states")
    return model


def _grid_of(archive: Archive) -> Grid:
    start, targets, radars, watched = (
        archive[f"grid_{key}"].tolist() for key in ("start", "targets", "radars", "watched")
    )
    return Grid(archive["grid_free"], start, targets, radars, watched=watched)


def _pack(name: str, given: Csr | tuple[Csr, ...]) -> dict[str, NDArray[Any]]:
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
