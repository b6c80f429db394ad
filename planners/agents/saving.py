"""Planners that are slow to solve, and so can be kept in a file."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from detenv import checks
from detenv.formats.archive import read_archive, write_archive
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.problem import Problem
from planners.agents.planner import Planner
from planners.search.fingerprint import fingerprint

_KIND, _VERSION = "planner", 2
_KINDS: dict[str, type["SavedPlanner"]] = {}


class SavedPlanner(Planner):
    """A subclass names its `_FILE_KIND`, and says which arrays it keeps."""

    _FILE_KIND: ClassVar[str]
    _FIXED: ClassVar[tuple[str, ...]] = ("problem",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_FILE_KIND" in vars(cls):
            _KINDS[cls._FILE_KIND] = cls

    @abstractmethod
    def _arrays(self) -> dict[str, Any]:
        """What a file must hold."""

    @abstractmethod
    def _restore(self, arrays: Mapping[str, Any]) -> None:
        """Check and take back what `_arrays` gave. Only `problem` is set so far."""

    def save(self, path: FilePath) -> None:
        """Write the solved planner to a .npz file, atomically."""
        header: dict[str, Any] = {"planner": self._FILE_KIND, "problem": fingerprint(self.problem)}
        write_archive(path, _KIND, _VERSION, header | self._arrays())

    @classmethod
    def load(cls, path: FilePath, problem: Problem) -> Self:
        """Read a planner that was solved for this very problem, weights and adversary included.

        A subclass gets an instance of itself, whose `__init__` has not run.
        """
        checks.instance("problem", problem, Problem)
        archive = read_archive(path, _KIND, _VERSION)
        with blaming(path):
            saved = _KINDS[checks.choice("planner", str(archive["planner"]), _KINDS)]
            kind: Any = saved if issubclass(saved, cls) else cls
            if not issubclass(kind, saved):
                raise ValueError(f"it holds a {saved.__name__}, not a {cls.__name__}")
            if str(archive["problem"]) != fingerprint(problem, archive.version):
                raise ValueError(
                    "it was solved for a different problem: the model, the adversary, the "
                    "exposure or the weights are not the same"
                )
            planner: Self = kind.__new__(kind)
            Planner.__init__(planner, problem)
            planner._restore(archive)
        return planner


def holds_planner(path: FilePath) -> bool:
    """Whether the file is a saved planner, of any problem."""
    try:
        read_archive(path, _KIND, _VERSION)
    except FileError:
        return False
    return True
