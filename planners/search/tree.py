"""Exact search of the tree of beliefs that the ego's observations can lead to.

There is one tree, whatever the ego does, so Bayes' rule runs once a node. Values flow back up
through the kernels in `planners.kernels.backup`.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from detenv import probabilities
from detenv.arrays import Floats, Ints
from detenv.checks import TooLargeError
from detenv.problem import Problem
from planners.search import blocks
from planners.search.reach import Reach
from planners.search.walk import Leaf, Walk

_CACHED_STATES = 512
_CACHED_LISTINGS = 4  # Each can take hundreds of megabytes.
_LISTING_COST = 300  # Operations for each entry of a table of observations.


class Tree:
    """Searches of one problem.

    Args:
        open_loop: commit to a sequence of actions, and rule it out if any is ever prohibited.
            Otherwise choose each action, among those allowed, after seeing where the last led.
        w_tail: added to the detection weight after the first step.
    """

    def __init__(self, problem: Problem, *, open_loop: bool = False, w_tail: float = 0.0) -> None:
        self.problem, self.open_loop, self.w_tail = problem, open_loop, w_tail
        self._rules = problem.tables
        self._weights = self._rules.weights._replace(detection=problem.w_detection + w_tail)
        self._plain = problem.exposes_own_state and not problem.model.sensor_depends_on_action
        self._always_safe = self._rules.unsurprisable or bool(self._rules.covered.all())
        self._lists_locally = problem.model.n_observations is None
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
        """[B, U], for states [B] and beliefs [B, X], which it checks.

        After `horizon` steps the search ends on `leaf`, or else on the nominal value.
        """
        n_states, n_actions = self._rules.rewards.shape
        x, beliefs = probabilities.batch(x, beliefs, n_states)
        if len(x) == 1:
            return self._from_state(x.item(), beliefs.T, horizon, leaf, deadline, threads)
        width = blocks.block_width(n_states, n_actions**horizon if self.open_loop else 1)
        out = np.empty((len(x), n_actions))
        for state, members in _by_state(x, width):
            roots = beliefs.take(members, axis=0).T.copy()
            out[members] = self._from_state(state, roots, horizon, leaf, deadline, threads)
        return out

    def _from_state(
        self, x: int, roots: Floats, horizon: int, leaf: Leaf | None, deadline: float, threads: int
    ) -> Floats:
        """[B, U], for beliefs [X, B]."""
        rules, reach = self._rules, self._reach(x)
        # An ego that the adversary thinks possible stays so, while its states are covered.
        safe = rules.unsurprisable or (reach.covered(horizon) and bool(roots[x].all()))
        shortcut = safe and self._plain and leaf is None and horizon > 1
        walk = Walk(self._weights, safe, leaf, self.open_loop, shortcut, deadline, threads)
        values: Floats = walk.action_values(reach, roots, horizon, rules.weights)[0]
        if self.open_loop:
            plans = values.reshape(len(values), -1, roots.shape[1])
            if shortcut:
                plans += rules.weights.nominal * reach.endings(horizon)[:, :, None]
            values = np.maximum.reduce(plans, axis=1)
        return values.T

    def size(self, x: int, horizon: int, *, limit: float = math.inf) -> float:
        """Roughly how many operations a search from x takes. Past `limit`, it is extrapolated."""
        model, reach = self.problem.model, self._reach(x)
        shortcut = self._plain and self._always_safe
        branching = float(model.n_actions) if self.open_loop else 1.0
        total, nodes = 0.0, 1.0
        with np.errstate(over="ignore"):
            for steps in range(horizon, int(shortcut and horizon > 1), -1):
                plans = np.power(branching, steps - 1)
                total += nodes * (8 * model.n_states + plans * (len(reach.moves.values) + 100))
                if steps == 1 and self._always_safe:
                    break  # The last step then lists no observations.
                # Listing is slow, so first see whether one arrival alone gives too many.
                births = model.joint.outcomes[self._rules.signal[reach.arrivals]].max()
                is_last = steps == 1 + (shortcut and horizon > 1)
                per_birth = _LISTING_COST if is_last else 8 * model.n_states * nodes
                if not model.factored or total + births * per_birth <= limit:
                    try:
                        births = len(reach.step.observations)
                    except TooLargeError:
                        return math.inf
                    total += _LISTING_COST * len(reach.filter.sensor.values) * self._lists_locally
                elif is_last:
                    total += births * per_birth
                nodes *= births
                if total + nodes * model.n_states <= limit:
                    reach = reach.next
        return float(total)

    def _reach(self, x: int) -> Reach:
        reach = self._reaches.get(x)
        if reach is None:
            if len(self._reaches) >= (_CACHED_LISTINGS if self._lists_locally else _CACHED_STATES):
                self._reaches.clear()
            reach = self._reaches[x] = Reach(self.problem, np.array([x]))
        return reach


def _by_state(x: Ints, most: int) -> Iterator[tuple[int, Ints]]:
    """Each state in a batch, with up to `most` of the places that hold it."""
    order = x.argsort(kind="stable")
    states, first = x.take(order), 0
    while first < len(x):
        state = states.item(first)
        end = min(first + most, int(states.searchsorted(state, "right")))
        yield state, order[first:end]
        first = end
