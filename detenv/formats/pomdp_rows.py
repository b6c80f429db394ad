"""The rows of T and O in a .POMDP file, checked and renormalised."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from detenv.advice import Advice, Keyword
from detenv.arrays import Csr
from detenv.formats.errors import FileError, FilePath
from detenv.formats.pomdp_parser import Parser
from detenv.formats.rounding import sums_to_one
from detenv.kernels.filter import ROUNDING
from detenv.probabilities import label

_MOST_ADVISED = 20


class Rows:
    """The table `letter`. A wrong sum is refused at once, and an empty row by `check_empty`.

    Its matrices have a row for each (action, state).
    """

    def __init__(self, parsed: Parser, letter: str, path: FilePath, last_line: int) -> None:
        self._letter, self._sets, self._path = letter, parsed.sets, path
        table = parsed.tables[letter]
        n_actions, n_states, width = table.shape
        entries = table.support()
        starts = np.searchsorted(entries, np.arange(n_actions * n_states + 1) * width)
        matrix = self._matrix = sparse.csr_array(
            (table.values_at(entries), (entries % width).astype(np.int32), starts.astype(np.int32)),
            shape=(n_actions * n_states, width),
        )
        matrix.eliminate_zeros()
        sums = matrix.sum(axis=1)
        for row in np.flatnonzero((np.abs(sums - 1) > ROUNDING) & (sums > 0)).tolist():
            if not sums_to_one(matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]], width):
                line = int(table.lines_at(row * width + np.arange(width)).max())
                raise FileError(path, line, f"{self._name(row)} sums to {sums[row]:.6g}, not 1")
        matrix.data /= np.repeat(sums, np.diff(matrix.indptr))

        self._empty = np.flatnonzero(sums == 0)
        self._zeroed_on, self._last_line = table.lines_at(self._empty * width), last_line

    def complete(self) -> Csr:
        """The matrix, if no row is empty."""
        self.check_empty()
        return self._matrix

    def with_loops(self) -> Csr:
        """The matrix of T, in which an empty row stays in its state."""
        if not len(self._empty):
            return self._matrix
        loops = np.ones(len(self._empty)), (self._empty, self._empty % self._matrix.shape[1])
        return self._matrix + sparse.csr_array(loops, shape=self._matrix.shape)

    def check_empty(self, terminal: Collection[int] = ()) -> None:
        """Refuse an empty row, unless its state is `terminal`."""
        states = self._empty % self._sets["states"].count
        for first in np.flatnonzero(~np.isin(states, list(terminal)))[:1]:
            line = int(self._zeroed_on[first])
            fault = "sums to 0, not 1" if line else "is missing: is the file truncated?"
            cause = f"{self._name(int(self._empty[first]))} {fault}"
            ends = np.flatnonzero(np.bincount(states) == self._sets["actions"].count)
            if self._letter == "T" and states[first] in ends and self._matrix.nnz:
                listed = sorted({*ends.tolist(), *terminal})
                keyword = Keyword("terminal", str(listed) if len(listed) <= _MOST_ADVISED else "")
                cause = Advice(cause, "." * bool(line), " If episodes end there, pass ", keyword)
            raise FileError(self._path, line or self._last_line, cause)

    def _name(self, row: int) -> str:
        actions, states = self._sets["actions"], self._sets["states"]
        u, x = divmod(row, states.count)
        return (
            f"the row of {self._letter} for action {label(u, actions.names)} "
            f"and state {label(x, states.names)}"
        )
