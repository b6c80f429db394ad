"""Exact search of the tree of beliefs that the ego's observations can lead to.

There is one tree, whatever the ego does. It is walked depth first, a block of sibling and cousin
beliefs at a time, and values flow back up through the kernels in `planners.kernels.backup`.
"""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.kernels.filter import Forecast, forecast_of
from detenv.kernels.rules import Weights
from detenv.problem import Problem
from planners.search import blocks
from planners.search.reach import Reach

T = TypeVar("T")
R = TypeVar("R")
Leaf = Callable[[Ints, Floats, Ints], Floats]
"""(states [S], beliefs [X, B], the observations that led to them [B]) -> values [S, B]"""

_PLAN_ENTRIES = 2**18
_CACHED_ENTRIES = 2**24


class OutOfTimeError(Exception):
    """The deadline passed in mid-search."""


class _Descent(NamedTuple):
    safe: bool  # nothing in this tree can surprise the adversary
    deadline: float
    leaf: Leaf | None
    threads: int = 1


class Tree:
    """Searches of one problem.

    Args:
        open_loop: commit to a sequence of actions, and rule it out if any is ever prohibited.
            Otherwise choose each action, among those allowed, after seeing where the last led.
        w_tail: added to the detection weight after the first step.
    """

    def __init__(self, problem: Problem, *, open_loop: bool = False, w_tail: float = 0.0) -> None:
        self.problem, self.open_loop, self.w_tail = problem, open_loop, w_tail
        self._rules = rules = problem.tables
        self._deep_weights = rules.weights._replace(detection=problem.w_detection + w_tail)
        self._lanes = blocks.block_width(problem.model.n_states)
        self._reaches: dict[int, Reach] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Tree, open_loop=self.open_loop, w_tail=self.w_tail), (self.problem,)

    def action_values(
        self,
        x: Ints,
        beliefs: Floats,
        horizon: int,
        *,
        leaf: Leaf | None = None,
        deadline: float = math.inf,
        threads: int = 1,
    ) -> Floats:
        """[B, U], for states [B] and beliefs [B, X].

        After `horizon` steps the search ends on `leaf`, or else on the nominal value.
        """
        n_actions = self.problem.model.n_actions
        out = np.empty((len(x), n_actions))
        for state, members in _by_state(x, self._width(horizon)):
            roots = np.ascontiguousarray(beliefs[members].T)
            descent = _Descent(self._is_safe(state, roots, horizon), deadline, leaf, threads)
            plans = self._plan_values(
                self.reach(state), roots, horizon, self._rules.weights, descent
            )
            out[members] = plans.reshape(n_actions, -1, roots.shape[1]).max(axis=1).T
        return out

    def block_values(self, reach: Reach, beliefs: Floats, leaf: Leaf) -> Floats:
        """[S, U, B]: one backup onto `leaf`, for all the states of `reach` at beliefs [X, B]."""
        descent = _Descent(self._rules.unsurprisable, math.inf, leaf)
        return self._plan_values(reach, beliefs, 1, self._rules.weights, descent)

    def reach(self, x: int) -> Reach:
        """The first step from x."""
        reach = self._reaches.get(x)
        if reach is None:
            if (
                len(self._reaches) * (len(self._rules.filter.restart_scale) + 4096)
                > _CACHED_ENTRIES
            ):
                self._reaches.clear()
            reach = self._reaches[x] = Reach(self._rules, np.array([x]))
        return reach

    def size(self, x: int, horizon: int, *, limit: float = math.inf) -> float:
        """Roughly how many operations a search from x takes. Past `limit`, it is extrapolated."""
        model, reach = self.problem.model, self.reach(x)
        branching = float(model.n_actions) if self.open_loop else 1.0
        total, nodes = 0.0, 1.0
        with np.errstate(over="ignore"):
            for remaining in range(horizon, 0, -1):
                plans = np.power(branching, remaining - 1)
                step = reach.step
                total += nodes * (8 * model.n_states + plans * (len(step.moves.values) + 100))
                if remaining == 2 and self._rules.unsurprisable:
                    break
                nodes *= len(step.observations)
                if total <= limit:
                    reach = reach.next
        return float(total)

    def _plan_values(
        self, reach: Reach, beliefs: Floats, remaining: int, weights: Weights, descent: _Descent
    ) -> Floats:
        """[S, U, (plans, B)]: the value of each first action, and each plan after it."""
        if time.perf_counter() > descent.deadline:
            raise OutOfTimeError
        rules, step = self._rules, reach.step
        stage = blocks.stage_rewards(rules, weights, step.states, beliefs)
        ends_on_nominal = remaining == 1 and descent.leaf is None
        if not (ends_on_nominal and descent.safe):
            forecast = forecast_of(rules.filter, beliefs, step.wanted)
        if not descent.safe:
            blocks.prohibit(
                rules, step.states, beliefs, forecast.scale, stage, strict=self.open_loop
            )
        if ends_on_nominal:
            arrived = (weights.nominal * reach.nominal_values).repeat(beliefs.shape[1], axis=1)
        else:
            arrived = self._arrival_values(reach, forecast, remaining - 1, descent)
        return blocks.back_up(rules, step, stage, arrived)

    def _arrival_values(
        self, reach: Reach, forecast: Forecast, remaining: int, descent: _Descent
    ) -> Floats:
        """[a, plans, B]: the value of each arrival, averaged over its observations."""
        rules, step, weights, model = (
            self._rules,
            reach.step,
            self._deep_weights,
            self.problem.model,
        )
        is_last = remaining == 1 and descent.leaf is None
        if is_last and descent.safe and not model.sensor_depends_on_action:
            tails = reach.nominal_action_values if self.open_loop else reach.nominal_values
            return blocks.fold_last(rules, weights, step, forecast, tails)

        plans = model.n_actions**remaining if self.open_loop else 1
        arrived = np.zeros((len(step.arrivals), plans, forecast.scale.shape[1]))
        width, lanes = self._width(remaining), forecast.scale.shape[1]
        # Threads pay once there are several blocks, each with more than a last level below it.
        shares = descent.threads > 1 and remaining > 1 and lanes * len(step.observations) > width
        below = descent._replace(threads=1) if shares else descent

        def descend(child: tuple[int, Floats, Ints, Ints]) -> tuple[int, Floats]:
            first, beliefs, _, ys = child
            if descent.leaf is not None and remaining == 0:
                values = descent.leaf(reach.successors, beliefs, ys)
            else:
                values = self._plan_values(reach.next, beliefs, remaining, weights, below)
                values = values if self.open_loop else blocks.best(values)
            return first, values.reshape(len(values), plans, len(ys))

        children = blocks.children(rules, step, forecast, width)
        results = _in_threads(descend, children, descent.threads) if shares else map(descend, children)
        for first, values in results:
            blocks.fold(step, first, values, arrived)
        return arrived

    def _is_safe(self, x: int, beliefs: Floats, horizon: int) -> bool:
        """An ego that the adversary thinks possible stays so, as long as its states are covered."""
        if self._rules.unsurprisable:
            return True
        reach = self.reach(x)
        for _ in range(horizon - 1):
            if not reach.covered:
                return False
            reach = reach.next
        return reach.covered and bool(beliefs[x].all())

    def _width(self, remaining: int) -> int:
        """The most lanes in a block with this many steps below it."""
        plans = self.problem.model.n_actions**remaining if self.open_loop else 1
        return int(max(1, min(self._lanes, _PLAN_ENTRIES // plans)))


def _in_threads(function: Callable[[T], R], items: Iterator[T], threads: int) -> Iterator[R]:
    """`map`, a few items at a time. No thread outlives it, so forking stays safe."""
    pool = ThreadPoolExecutor(threads)
    try:
        while batch := list(islice(items, 16 * threads)):
            yield from pool.map(function, batch)
    finally:
        pool.shutdown(cancel_futures=True)


def _by_state(x: Ints, most: int) -> Iterator[tuple[int, Ints | slice]]:
    """Each state in a batch, with up to `most` of the places that hold it."""
    if len(x) == 1:
        yield int(x[0]), slice(None)
        return
    order = np.argsort(x, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(x[order])) + 1):
        for first in range(0, len(members), most):
            yield int(x[members[0]]), members[first : first + most]
