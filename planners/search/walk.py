"""One depth-first walk of the tree of beliefs, a block of siblings and cousins at a time."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.backend import Forecast, Weights, alarms_of, clock, forecast_of
from planners.search import blocks
from planners.search.reach import Reach
from planners.search.subtree import Subtree

T = TypeVar("T")
R = TypeVar("R")

Leaf = Callable[[Ints, Floats, Ints], Floats]
"""(states [S], beliefs [X, B], the observations that led to them [B]) -> values [S, B]"""


class OutOfTimeError(Exception):
    """The deadline passed in mid-search."""


@dataclass(slots=True)
class Walk:
    """What stays the same from the root to the leaves."""

    weights: Weights  # after the first step
    safe: bool  # nothing in this tree can surprise the adversary
    leaf: Leaf | None = None  # what the last step ends on, if not the nominal value
    open_loop: bool = False
    shortcut: bool = False  # end a step early, by `fold_last`
    deadline: float = math.inf
    threads: int = 1

    def action_values(self, reach: Reach, beliefs: Floats, steps: int, weights: Weights) -> Floats:
        """[S, U, (plans, B)]: the value of each action, and of each plan after it."""
        if clock() > self.deadline:
            raise OutOfTimeError
        if self.leaf is None:
            subtree = self._subtree(reach, steps, weights)
            if beliefs.shape[1] <= subtree.most_lanes:
                return subtree.action_values(beliefs)
        rules = reach.rules
        stage = blocks.stage_rewards(rules, weights, reach.states, beliefs)
        forecast = forecast_of(reach.filter, beliefs, reach.step.wanted)
        if not self.safe:
            alarms = alarms_of(reach.filter, forecast.scale, forecast.live)
            blocks.prohibit(rules, reach.states, beliefs, alarms, stage, strict=self.open_loop)
        arrived = self._arrival_values(reach, forecast, steps - 1)
        return blocks.back_up(rules, reach.moves, stage, arrived)

    def _subtree(self, reach: Reach, steps: int, weights: Weights) -> Subtree:
        key = steps, weights, self.safe, self.shortcut
        subtree: Subtree | None = reach.subtrees.get(key)
        if subtree is None:
            is_last = checks.integer("horizon", steps, least=1) == 1 + self.shortcut
            below = None if is_last else self._subtree(reach.next, steps - 1, self.weights)
            subtree = reach.subtrees[key] = Subtree(
                reach,
                weights,
                self.weights,
                below,
                safe=self.safe,
                open_loop=self.open_loop,
                shortcut=is_last and self.shortcut,
            )
        return subtree

    def _arrival_values(self, reach: Reach, forecast: Forecast, steps: int) -> Floats:
        """[a, plans, B]: the value of each arrival, averaged over its observations."""
        step, (n_states, n_actions) = reach.step, reach.rules.rewards.shape
        plans = n_actions ** (steps - self.shortcut) if self.open_loop else 1
        width, lanes = blocks.block_width(n_states, plans), forecast.scale.shape[1]
        # Threads pay once there are several blocks, each with more levels below it.
        shares = self.threads > 1 and steps > 2 and lanes * len(step.observations) > width
        below = replace(self, threads=1) if shares else self

        def descend(child: blocks.Children) -> tuple[int, Floats]:
            if self.leaf is not None and steps == 0:
                values = self.leaf(reach.successors, child.beliefs, child.ys)
            else:
                values = below.action_values(reach.next, child.beliefs, steps, self.weights)
                values = values if self.open_loop else blocks.best(values)
            return child.first, values.reshape(len(values), plans, -1)

        arrived = np.zeros((len(step.arrivals), plans, lanes))
        children = blocks.children(reach.filter, step, forecast, width)
        for first, values in _map(descend, children, self.threads if shares else 1):
            blocks.fold(step, first, values, arrived)
        return arrived


def _map(function: Callable[[T], R], items: Iterator[T], threads: int) -> Iterator[R]:
    """`map`, in order. No thread outlives it, so forking stays safe."""
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        while batch := list(islice(items, 16 * threads)):
            yield from pool.map(function, batch)
    finally:
        pool.shutdown(cancel_futures=True)
