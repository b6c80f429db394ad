"""Where the ego can be after each step, and what it can emit on the way."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Filter, Packed, Sparse, tabulate_filter
from detenv.problem import Problem
from planners.kernels.backup import Step
from planners.kernels.subtree import Listing
from planners.search import blocks


class Reach:
    """One step from a set of states under any action. `next` is the step after it."""

    def __init__(self, problem: Problem, states: Ints, before: Reach | None = None) -> None:
        rules, n_actions = problem.tables, problem.model.n_actions
        rows = (states.astype(np.int64)[:, None] * n_actions + np.arange(n_actions)).ravel()
        self.problem, self.rules, self.states = problem, rules, states.astype(np.uint32)
        self.moves, self.arrivals = _renumbered(rules.moves, rows)  # [(s, u), a]
        self.successors, self.successor = np.unique(rules.state[self.arrivals], return_inverse=True)
        self._before = before
        self._covered = bool((rules.covered[states] | rules.terminal[states]).all())
        self._endings: dict[int, Floats] = {}
        self.subtrees: dict[tuple[Any, ...], Any] = {}  # `Walk` keeps its own here.

    @cached_property
    def filter(self) -> Filter:
        """The adversary's; with only this step's observations, if there is no list of them all."""
        model, adversary = self.problem.model, self.problem.adversary
        if model.n_observations is not None:
            return adversary.tables
        sensor = model.joint.table(among=np.unique(self.rules.signal[self.arrivals]))
        earlier = None if self._before is None else self._before.filter
        return tabulate_filter(adversary.dynamics.tracker, sensor, earlier)

    @cached_property
    def step(self) -> Step:
        signals, signal = np.unique(self.rules.signal[self.arrivals], return_inverse=True)
        sensor, observations = _renumbered(self.filter.sensor, signals[signal])
        wanted = np.zeros(len(self.filter.restart_scale), np.bool_)
        wanted[observations] = True
        return Step(
            arrivals=self.arrivals,
            successor=self.successor.astype(np.uint32),
            signals=signals,
            signal=signal.astype(np.uint32),
            emitters=_transposed(sensor),
            observations=observations,
            wanted=wanted,
        )

    @cached_property
    def listing(self) -> Packed:
        return Packed(Listing(self.filter, self.step))

    @cached_property
    def next(self) -> Reach:
        if np.array_equal(self.successors, self.states):
            return self
        return Reach(self.problem, self.successors, self)

    @cached_property
    def nominal_values(self) -> Floats:
        """[a, 1], in the state of each arrival."""
        values: Floats = self.rules.nominal[self.successors].max(axis=1, keepdims=True)
        return values[self.successor]

    def covered(self, steps: int) -> bool:
        """Whether the adversary allows for every move that the ego can make in so many steps."""
        return self._covered and (steps == 1 or self.next.covered(steps - 1))

    def endings(self, steps: int) -> Floats:
        """[U, plans]: from one state, the discounted worth of the best last action of each plan."""
        if steps not in self._endings:
            n_actions = self.rules.rewards.shape[1]
            by_last_action = self._last_action_values(steps).reshape(n_actions, -1, n_actions)
            self._endings[steps] = by_last_action.max(axis=2)
        return self._endings[steps]

    def _last_action_values(self, steps: int) -> Floats:
        """[S, ...]: γ^(steps - 1) E[nominal action value of the last action], for each sequence."""
        if steps == 1:
            return self.rules.nominal[self.states]
        arrived = self.next._last_action_values(steps - 1)[self.successor]
        nothing = np.zeros((len(self.states), self.rules.rewards.shape[1], 1))
        return blocks.back_up(self.rules, self.moves, nothing, arrived)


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
