"""A set of beliefs that finds the nearest of them to any other."""

from typing import Self

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import forecast_of, posteriors_of
from detenv.problem import Problem
from planners.kernels.nearest import NEGLIGIBLE, nearest


class Nodes:
    """Beliefs, [X, N], sorted by the observation that led to each, [N].

    A posterior is compared only with the nodes that followed the same observation. That is Y
    times quicker, and they have the right support.
    """

    def __init__(self, beliefs: Floats, ys: Ints) -> None:
        order = np.argsort(ys, kind="stable")
        self.beliefs, self.ys = beliefs.take(order, axis=1), ys[order].astype(np.uint32)
        self._groups = np.searchsorted(self.ys, np.arange(self.ys[-1] + 2))
        counted = np.where(self.beliefs > NEGLIGIBLE, self.beliefs, 0)
        self._roots = np.cbrt(counted, dtype="f4", order="C")
        self._offsets = -np.square(self._roots).sum(axis=0) / 2

    @classmethod
    def uninformed(cls, problem: Problem) -> Self:
        """One node for each observation that can occur: the uniform belief conditioned on it."""
        tables = problem.adversary.tables
        possible = tables.restart_scale > 0
        ys = np.flatnonzero(possible).astype(np.uint32)
        # From no belief at all, every observation surprises, and the filter restarts.
        forecast = forecast_of(tables, np.zeros((problem.model.n_states, 1)), possible)
        return cls(posteriors_of(tables, forecast, np.zeros_like(ys), ys), ys)

    def __len__(self) -> int:
        return len(self.ys)

    def nearest(self, beliefs: Floats, ys: Ints) -> tuple[Ints, Floats]:
        """The nearest node to each of `beliefs`, [X, B], and its distance."""
        nodes, distances = np.empty(len(ys), np.uint32), np.empty(len(ys))
        scratch = np.empty(len(self), np.float32)
        beliefs = np.ascontiguousarray(beliefs)
        nearest(self._roots, self._offsets, self._groups, beliefs, ys, scratch, nodes, distances)
        return nodes, distances

    def extended(self, beliefs: Floats, ys: Ints) -> Self:
        """These nodes and some more."""
        return type(self)(np.hstack([self.beliefs, beliefs]), np.concatenate([self.ys, ys]))
