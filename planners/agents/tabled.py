"""Planners that solve ahead of time, and act by one exact backup onto their table."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.formats.archive import read_archive, write_archive
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.problem import Problem
from planners.agents.planner import Planner
from planners.kernels.graph import look_up
from planners.search.fingerprint import fingerprint
from planners.search.graph import detection_values
from planners.search.tree import Tree

_KIND, _VERSION = "planner", 2


class TabledPlanner(Planner):
    """Holds W(x, node), as `planners.search.graph` defines it."""

    _FILE_KIND: ClassVar[str]
    _table: Floats

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._tree = Tree(problem)

    @abstractmethod
    def _locate(self, beliefs: Floats, ys: Ints) -> tuple[Ints, Floats]:
        """This planner's `Locator`."""

    @abstractmethod
    def _arrays(self) -> dict[str, Any]:
        """What a file needs, beside the table."""

    @abstractmethod
    def _restore(self, arrays: Mapping[str, Any]) -> int:
        """Take back what `_arrays` gave, and return the number of nodes."""

    def save(self, path: FilePath) -> None:
        """Write the solved planner to a .npz file, atomically."""
        arrays: dict[str, Any] = {
            "planner": self._FILE_KIND,
            "problem": fingerprint(self.problem),
            "table": self._table,
        }
        write_archive(path, _KIND, _VERSION, arrays | self._arrays())

    @classmethod
    def load(cls, path: FilePath, problem: Problem) -> Self:
        """Read a planner that was solved for this very problem, weights and adversary included."""
        checks.instance("problem", problem, Problem)
        archive = read_archive(path, _KIND, _VERSION)
        with blaming(path):
            kinds = {kind._FILE_KIND: kind for kind in TabledPlanner.__subclasses__()}
            kind = kinds[checks.choice("planner", str(archive["planner"]), kinds)]
            if not issubclass(kind, cls):
                raise ValueError(f"it holds a {kind.__name__}, not a {cls.__name__}")
            if str(archive["problem"]) != fingerprint(problem, archive.version):
                raise ValueError(
                    "it was solved for a different problem: the model, the adversary or the "
                    "weights are not the same"
                )
            planner = kind.__new__(kind)
            TabledPlanner.__init__(planner, problem)
            planner._table = np.ascontiguousarray(checks.floats("table", archive["table"]))
            shape = (problem.model.n_states, planner._restore(archive))
            if planner._table.shape != shape or not np.isfinite(planner._table).all():
                raise ValueError(f"its table is not {shape} finite numbers")
        return planner

    def score(self, x: Ints, beliefs: Floats) -> Floats:
        return self._tree.action_values(x, beliefs, 1, leaf=self._leaf)

    def _leaf(self, states: Ints, beliefs: Floats, ys: Ints) -> Floats:
        values = detection_values(self.problem, states, beliefs)
        look_up(self._table, states, *self._locate(beliefs, ys), values)
        return values

    def _nominal_table(self, count: int) -> Floats:
        """A first guess at the table: the values of an ego that is never seen again."""
        values = self.problem.w_nominal * self.problem.model.nominal.values
        return np.repeat(values[:, None], count, axis=1)


def holds_planner(path: FilePath) -> bool:
    """Whether the file is a saved planner, of any problem."""
    try:
        read_archive(path, _KIND, _VERSION)
    except FileError:
        return False
    return True
