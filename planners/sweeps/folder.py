"""A sweep's folder, in format version 1.

    sweep.json      the settings, written once
    cells/*.json    one for each finished cell: what it is, its measures, and their checksum

Only these are read back; the tables and plots beside them are made anew by every run. Library
versions are recorded and never compared, so that a sweep outlives an upgrade.
"""

import errno
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

from detenv.formats.errors import FileError, FilePath, blaming
from planners.catalog import parse_spec
from planners.evaluation.records import versions, write_json
from planners.statistics import Estimate
from planners.sweeps.cells import Cell, Measures, spell_weights
from planners.sweeps.settings import Settings

_KIND, _VERSION = "detenv sweep", 1
_COMPARED = ("problem", "surprise_cost", "agents", "weights", "seed", "seeds", "episodes", "steps")


class Folder:
    """The finished cells of the sweep that has these `settings`."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path, self.settings = path, settings
        self._versions = versions()

    def load(self, cell: Cell) -> Measures | None:
        """None if the cell's file is missing, damaged or another's."""
        try:
            stored = json.loads(self._file(cell).read_bytes())
            if stored["checksum"] != _digest([self._identity(cell), stored["measures"]]):
                return None
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return {name: Estimate(**fields) for name, fields in stored["measures"].items()}

    def save(self, cell: Cell, measures: Measures) -> None:
        identity = self._identity(cell)
        plain = {name: asdict(estimate) for name, estimate in measures.items()}
        stored = {"cell": identity, "measures": plain, "checksum": _digest([identity, plain])}
        write_json(self._file(cell), stored | {"versions": self._versions})

    def _identity(self, cell: Cell) -> dict[str, Any]:
        problem = {"problem": self.settings.problem, "surprise_cost": self.settings.surprise_cost}
        return problem | cell._asdict()

    def _file(self, cell: Cell) -> Path:
        name = f"{parse_spec(cell.agent)[0]}-{_digest(self._identity(cell))}.json"
        return self.path / "cells" / name


@contextmanager
def open_folder(out: FilePath, settings: Settings) -> Iterator[Folder]:
    """Begin a sweep in `out`, or resume the one there, and keep others out meanwhile."""
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise ValueError(f"out must be the path of a folder, got {out!r}")
    path = Path(out)
    manifest, cells = path / "sweep.json", path / "cells"
    with blaming(path):
        if path.exists() and not path.is_dir():
            raise ValueError("it is a file, and a sweep needs a folder")
        if (path / "frontier.csv").exists() and not (manifest.exists() or cells.exists()):
            raise ValueError("it holds a frontier.csv, but no sweep to resume: use another folder")
        path.mkdir(parents=True, exist_ok=True)
        lock = (path / ".lock").open("ab")
    with lock:
        if not _acquire(lock):
            raise FileError(path, None, "another sweep is running there: let it finish, or stop it")
        if manifest.exists():
            settings = _resumed(path, _read_settings(manifest), settings)
        else:
            header = {"kind": _KIND, "version": _VERSION}
            write_json(manifest, header | {"settings": asdict(settings), "versions": versions()})
        cells.mkdir(exist_ok=True)
        for leftover in cells.glob(".partial-*"):
            leftover.unlink()
        yield Folder(path, settings)


def _acquire(file: IO[bytes]) -> bool:
    """Lock `file` until it is closed, or its process dies. False if another holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some file systems have no locks. Cells carry their settings, so none gets mixed in.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _read_settings(manifest: Path) -> Settings:
    with blaming(manifest):
        text = manifest.read_bytes()
    try:
        stored = json.loads(text)
        version = stored["version"] if stored["kind"] == _KIND else 0
        if version == _VERSION:
            settings = Settings(**stored["settings"])
            return replace(
                settings,
                agents=list(map(str, settings.agents)),
                weights=[(float(first), float(second)) for first, second in settings.weights],
                steps=int(settings.steps),
                defaulted=list(settings.defaulted),
            )
        if version > _VERSION:
            cause = f"format version {version} is unknown: this detenv reads up to {_VERSION}"
        else:
            cause = "it is not a sweep saved by detenv: use another folder"
    except (ValueError, KeyError, TypeError):
        cause = "it is damaged, or not a sweep's. If damaged, delete it: finished cells still count"
    raise FileError(manifest, None, cause)


def _resumed(path: Path, stored: Settings, asked: Settings) -> Settings:
    """`stored`, if it is what was asked for. A default means what it did when the sweep began."""
    differences = [
        _difference(name, getattr(stored, name), getattr(asked, name))
        for name in _COMPARED
        if getattr(stored, name) != getattr(asked, name)
        and not (name in stored.defaulted and name in asked.defaulted)
    ]
    if differences:
        cause = f"it holds another sweep ({'; '.join(differences)}): use another folder"
        raise FileError(path, None, cause)
    return stored


def _difference(name: str, stored: Any, asked: Any) -> str:
    if name == "problem":
        return f"its problem has another model or adversary: {stored!s:.8}, not {asked:.8}"

    def spell(value: Any) -> str:
        if isinstance(value, list):
            return " ".join(map(spell_weights, value) if name == "weights" else value)
        return "the default" if value is None else str(value)

    return f"{name} there: {spell(stored)}, here: {spell(asked)}"


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]
