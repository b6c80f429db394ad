"""Named arrays in a .npz file that says what it holds, in which version. No pickle is used."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FileError, FilePath, blaming

_KIND, _VERSION = "detenv_kind", "detenv_version"


class Archive(dict[str, NDArray[Any]]):
    """The arrays of a file, by name. Asking for one that it lacks raises a `FileError`."""

    def __init__(self, path: FilePath, version: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        super().__init__(arrays)
        self.path, self.version = path, version

    def __missing__(self, name: str) -> NoReturn:
        raise FileError(self.path, None, f"the array {name!r} is missing")


def write_archive(path: FilePath, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Save arrays of numbers or strings, atomically, under exactly the name `path`."""
    contents: dict[str, Any] = {_KIND: kind, _VERSION: version, **arrays}
    for name, array in contents.items():
        if np.asarray(array).dtype.hasobject:
            raise ValueError(f"{name} must hold numbers or strings to be saved")
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **contents)


def read_archive(path: FilePath, kind: str, version: int) -> Archive:
    """Read a file of this `kind`, in any version up to `version`, or raise a `FileError`."""
    arrays = _read_arrays(path)
    found_kind, found_version = (arrays.pop(key, np.array(None)) for key in (_KIND, _VERSION))
    if found_kind.dtype.kind != "U" or found_version.dtype.kind != "i" or found_version.ndim:
        raise FileError(path, None, f"it is not a {kind} saved by detenv")
    if str(found_kind) != kind:
        raise FileError(path, None, f"it holds a {found_kind}, not a {kind}")
    if not 1 <= found_version <= version:
        cause = f"format version {found_version} is unknown: this detenv reads up to {version}"
        raise FileError(path, None, cause)
    return Archive(path, int(found_version), arrays)


def _read_arrays(path: FilePath) -> dict[str, NDArray[Any]]:
    with blaming(path), Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as contents:
                return {name: np.asarray(contents[name]) for name in contents.files}
        except Exception as error:  # zipfile, zlib and NumPy each have several of their own.
            raise ValueError(
                f"it is damaged, or not a .npz file of plain arrays ({error})"
            ) from None
