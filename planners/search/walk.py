"""One depth-first walk of the tree of beliefs, a block of siblings and cousins at a time."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import (
    Forecast,
    Rules,
    Weights,
    alarms_of,
    clock,
    forecast_of,
)
from planners.kernels.backup import fold
from planners.search import blocks
from planners.search.reach import Reach

T = TypeVar("T")
R = TypeVar("R")

Leaf = Callable[[Ints, Floats, Ints], Floats]
"""(states [S], beliefs [X, B], the observations that led to them [B]) -> values [S, B]"""


class OutOfTimeError(Exception):
    """The deadline passed in mid-search."""


@dataclass(slots=True)
class Walk:
    """What stays the same from the root to the leaves."""

    rules: Rules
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
        rules = self.rules
        stage = blocks.stage_rewards(rules, weights, reach.states, beliefs)
        ends_on_nominal = steps == 1 and self.leaf is None
        if not (ends_on_nominal and self.safe):
            forecast = forecast_of(reach.filter, beliefs, reach.step.wanted)
        if not self.safe:
            alarms = alarms_of(reach.filter, forecast.scale, forecast.live)
            blocks.prohibit(rules, reach.states, beliefs, alarms, stage, strict=self.open_loop)
        if ends_on_nominal:
            arrived = (weights.nominal * reach.nominal_values).repeat(beliefs.shape[1], axis=1)
        elif steps == 2 and self.shortcut:
            # An open-loop plan's last action bears on no belief, so `Tree` adds its value.
            last = self.weights._replace(nominal=0.0) if self.open_loop else self.weights
            arrived = blocks.fold_last(
                rules, reach.filter, last, reach.step, forecast, reach.nominal_values
            )
        else:
            arrived = self._arrival_values(reach, forecast, steps - 1)
        return blocks.back_up(rules, reach.moves, stage, arrived)

    def _arrival_values(self, reach: Reach, forecast: Forecast, steps: int) -> Floats:
        """[a, plans, B]: the value of each arrival, averaged over its observations."""
        step, (n_states, n_actions) = reach.step, self.rules.rewards.shape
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
            fold(step, first, values, arrived)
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
