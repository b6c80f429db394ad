"""A sweep's folder, in format version 2.

    sweep.json      the settings, written once
    cells/*.json    one for each finished cell: what it is, what it found, and a checksum

Only these are read back; the tables and plots beside them are made anew by every run. Library
versions are recorded and never compared, so that a sweep outlives an upgrade.

Version 1 has an older fingerprint, fewer settings and measures, and no warnings. Its files are
read and left as they are, and new cells are written beside them.
"""

import errno
import hashlib
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

from detenv.formats.errors import FileError, FilePath, blaming
from detenv.problem import Problem
from planners.evaluation.measures import estimate_class
from planners.evaluation.reports import versions, write_json
from planners.sweeps.cells import Cell, Finding, spell_weights
from planners.sweeps.settings import WATCHING, Settings, unweighted_fingerprint

_KIND, _VERSION = "detenv sweep", 2


class Folder:
    """The finished cells of the sweep that has these `settings`.

    `sources` has a hash of each agent that is a user's class. `old_problem` is the fingerprint by
    which to find cells of version 1, if they can be trusted.
    """

    def __init__(
        self, path: Path, settings: Settings, sources: Mapping[str, Any], old_problem: str | None
    ) -> None:
        self.path, self.settings, self._sources = path, settings, sources
        self._watching = {key: getattr(settings, key) for key in WATCHING}
        self._old_problem = old_problem if self._watching == WATCHING else None
        self._versions = versions()

    def load(self, cell: Cell) -> Finding | None:
        """None if the cell's file is missing, damaged or another's."""
        identities = [self._identity(cell)]
        if self._old_problem:
            old = {"problem": self._old_problem, "surprise_cost": self.settings.surprise_cost}
            identities.append(old | cell._asdict())
        for identity in identities:
            with suppress(OSError, ValueError, KeyError, TypeError):
                stored = json.loads(self._file(identity).read_bytes())
                found = [stored[key] for key in ("measures", "warnings") if key in stored]
                if stored["checksum"] == _digest([identity, *found]):
                    measures = {k: estimate_class(k)(**v) for k, v in stored["measures"].items()}
                    return Finding(measures, stored.get("warnings", []))
        return None

    def save(self, cell: Cell, finding: Finding) -> None:
        plain = {name: asdict(estimate) for name, estimate in finding.measures.items()}
        stored = {"cell": self._identity(cell), "measures": plain, "warnings": finding.warnings}
        signed = {"checksum": _digest(list(stored.values())), "versions": self._versions}
        write_json(self._file(self._identity(cell)), stored | signed)

    def _identity(self, cell: Cell) -> dict[str, Any]:
        problem = {"problem": self.settings.problem, "surprise_cost": self.settings.surprise_cost}
        return problem | cell._asdict() | self._watching | {"source": self._sources.get(cell.agent)}

    def _file(self, identity: dict[str, Any]) -> Path:
        name = re.sub(r"[^\w-]", "_", identity["agent"].partition(":")[0])[-40:]
        return self.path / "cells" / f"{name}-{_digest(identity)}.json"


@contextmanager
def open_folder(
    out: FilePath, problem: Problem, settings: Settings, sources: Mapping[str, Any]
) -> Iterator[Folder]:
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
        listed, version = problem.model.n_observations is not None, _VERSION
        old_problem = unweighted_fingerprint(problem, 1) if listed and cells.exists() else None
        if manifest.exists():
            version, stored = _read_settings(manifest)
            if version == 1 and listed and stored.problem == unweighted_fingerprint(problem, 1):
                stored = replace(stored, problem=settings.problem)
            settings = _resumed(path, stored, settings)
        else:
            header = {"kind": _KIND, "version": _VERSION}
            write_json(manifest, header | {"settings": asdict(settings), "versions": versions()})
        cells.mkdir(exist_ok=True)
        for leftover in cells.glob(".partial-*"):
            leftover.unlink()
        if _confused_by_version_1(problem):
            old_problem = None
            if version == 1:
                warnings.warn(
                    f"{path} is in format version 1, which cannot tell this problem's smallest "
                    "probabilities from 0: its cells of that version are not used",
                    RuntimeWarning,
                    stacklevel=1,
                )
        yield Folder(path, settings, sources, old_problem)


def _confused_by_version_1(problem: Problem) -> bool:
    """Whether its old fingerprint is also that of a problem with other masks."""
    tables = problem.model.start, problem.adversary.prior, problem.adversary.policy
    return any(((table > 0) & (table.astype("f4") == 0)).any() for table in tables)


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


def _read_settings(manifest: Path) -> tuple[int, Settings]:
    with blaming(manifest):
        text = manifest.read_bytes()
    try:
        stored = json.loads(text)
        version = stored["version"] if stored["kind"] == _KIND else 0
        if version in (1, _VERSION):
            settings = Settings(**(WATCHING if version == 1 else {}) | stored["settings"])
            return version, replace(
                settings,
                agents=list(map(str, settings.agents)),
                weights=[(float(first), float(second)) for first, second in settings.weights],
                episodes=int(settings.episodes),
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
    """`asked`, if it is what is stored. A default means what it did when the sweep began."""
    kept = {name: getattr(stored, name) for name in asked.defaulted if name in stored.defaulted}
    asked = replace(asked, **kept)
    differences = [
        _difference(name, getattr(stored, name), value)
        for name, value in vars(asked).items()
        if name != "defaulted" and getattr(stored, name) != value
    ]
    if differences:
        cause = (
            f"it holds another sweep ({'; '.join(differences)}): use another folder, or delete "
            "its sweep.json to go on here with the finished cells that still apply"
        )
        raise FileError(path, None, cause)
    return asked


def _difference(name: str, stored: Any, asked: Any) -> str:
    if name == "problem":
        return f"it has another model or adversary, or exposure: {stored!s:.8}, not {asked:.8}"

    def spell(value: Any) -> str:
        if isinstance(value, list):
            return " ".join(map(spell_weights, value) if name == "weights" else value)
        return "the default" if value is None else str(value)

    return f"{name} there: {spell(stored)}, here: {spell(asked)}"


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]
