"""One of the sensors that watch a model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Csr, Ints
from detenv.frozen import Frozen
from detenv.kernels.sparse import interleave


class Sensor(Frozen):
    """The distribution of a reading, with the states that it cannot tell apart sharing one row.

    Attributes:
        table: [rows, readings].
        rows: [X], the row of each state; or [U, X], if it depends on the action.
        names: of the readings, or None.
        lowest: column j of the table is the reading `lowest + j`.
    """

    table: Csr
    rows: Ints
    names: tuple[str, ...] | None
    lowest: int

    def __init__(
        self, table: Any, rows: Any, names: Sequence[str] | None = None, lowest: int = 0
    ) -> None:
        name = "a sensor's table"
        table = probabilities.matrices(name, table)
        if isinstance(table, list) or np.ndim(rows) not in (1, 2):
            raise ValueError(f"{name} must have two axes, and its rows one or two")
        numbers = checks.indices("a sensor's rows", np.ravel(rows), table.shape[0])
        self._set(
            table=probabilities.stochastic(name, table),
            rows=numbers.astype(np.int32).reshape(np.shape(rows)),
            names=checks.names("a sensor's names", names, table.shape[1]),
            lowest=checks.integer("a sensor's lowest reading", lowest, least=-1, below=1),
        )

    @classmethod
    def of(cls, checked: Csr | tuple[Csr, ...]) -> Self:
        """The sensor of a matrix [X, Y], or of one for each action, that is known to be sound."""
        table = interleave(checked) if isinstance(checked, tuple) else checked
        rows = np.arange(table.shape[0], dtype=np.int32)
        if isinstance(checked, tuple):
            rows = rows.reshape(-1, len(checked)).T
        sensor = cls.__new__(cls)
        sensor._set(table=table, rows=rows, names=None, lowest=0)
        return sensor

    def __repr__(self) -> str:
        return f"Sensor({self.table.shape[1]} readings)"
