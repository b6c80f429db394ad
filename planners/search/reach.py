"""Where the ego can be after each step, and what it can emit on the way."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.kernels.rules import Rules
from detenv.kernels.sparse import Sparse
from planners.kernels.backup import Step


class Reach:
    """One step from a set of states under any action. `next` is the step after it."""

    def __init__(self, rules: Rules, states: Ints) -> None:
        tables, n_actions = rules.filter, rules.rewards.shape[1]
        rows = (states[:, None] * n_actions + np.arange(n_actions)).ravel()
        moves, arrivals = _renumbered(tables.moves, rows)
        sensor, observations = _renumbered(tables.sensor, tables.signal[arrivals])
        self.successors, successor = np.unique(tables.state[arrivals], return_inverse=True)
        wanted = np.zeros(len(tables.restart_scale), np.bool_)
        wanted[observations] = True
        self.rules = rules
        self.step = Step(
            states=states.astype(np.uint32),
            moves=moves,
            arrivals=arrivals,
            successor=successor.astype(np.uint32),
            emitters=_transposed(sensor),
            observations=observations,
            wanted=wanted,
        )
        self.covered = bool((rules.covered[states] | rules.terminal[states]).all())

    @cached_property
    def next(self) -> Reach:
        if np.array_equal(self.successors, self.step.states):
            return self
        return Reach(self.rules, self.successors)

    @cached_property
    def nominal_action_values(self) -> Floats:
        """[a, U], in the state of each arrival."""
        return self.rules.nominal[self.successors[self.step.successor]]

    @cached_property
    def nominal_values(self) -> Floats:
        """[a, 1], in the state of each arrival."""
        values: Floats = self.nominal_action_values.max(axis=1, keepdims=True)
        return values


# SciPy can do both of these, but its checks cost more than a whole decision.


def _renumbered(matrix: Sparse, rows: Ints) -> tuple[Sparse, Ints]:
    """Some rows of a matrix without its empty columns, and which columns are left."""
    firsts = matrix.starts[rows].astype(np.int64)
    counts = matrix.starts[rows + 1] - firsts
    starts = _starts(counts)
    picked = np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])
    kept, columns = np.unique(matrix.columns[picked], return_inverse=True)
    return Sparse(starts, columns.astype(np.uint32), matrix.values[picked]), kept


def _transposed(matrix: Sparse) -> Sparse:
    rows = np.repeat(np.arange(len(matrix.starts) - 1, dtype=np.uint32), np.diff(matrix.starts))
    order = np.argsort(matrix.columns, kind="stable")
    return Sparse(_starts(np.bincount(matrix.columns)), rows[order], matrix.values[order])


def _starts(counts: Ints) -> Ints:
    return np.concatenate(([0], np.cumsum(counts))).astype(np.uint32)
