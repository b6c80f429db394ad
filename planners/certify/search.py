"""A tree of beliefs, grown where the gap between the bounds weighs most.

Any subtree gives sound bounds: back up the leaves' brackets through the true Bellman equation.
Each pass walks a larger one, depth first, so only the best actions need be remembered.
"""

from typing import NamedTuple

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Forecast, alarms_of, clock, forecast_of, posteriors_of
from planners.certify.leaves import Leaves
from planners.kernels import frontier
from planners.search import blocks
from planners.search.limits import MAX_HORIZON
from planners.search.reach import Reach

_SLOTS = 2**22
_BLOCKS_AT_ONCE = 4
_UPPER_SHARE = 0.1  # Most of the gap lies below: the ego is seldom detected for certain.
_LIVE = 0.15  # A state with less of the gap than this, in thresholds per node, stays a leaf.
_KEY_FACTOR = np.uint64(0xD1342543DE82EF95)


class _Nodes(NamedTuple):
    """A block of B nodes at one depth, and the states at them that are worth a backup."""

    states: Ints  # [S]
    beliefs: Floats  # [X, B]
    mass: Floats  # [S, side, B]: the discounted probability of being there
    histories: Ints  # [B]
    keys: Ints  # [B]: a hash of the whole path


class Search:
    """Bounds on Σ mass[x, j] V(x, beliefs[:, j]), for some first beliefs [X, B] and masses."""

    def __init__(self, leaves: Leaves, beliefs: Floats, mass: Floats) -> None:
        self._leaves, self._rules, self._model = leaves, leaves.problem.tables, leaves.problem.model
        states = np.flatnonzero(mass.any(axis=1)).astype(np.uint32)
        self._mass = mass[states]
        self._roots = _Nodes(
            states,
            beliefs,
            np.stack([self._mass, _UPPER_SHARE * self._mass], axis=1),
            np.zeros(beliefs.shape[1], np.uint32),
            np.arange(1, beliefs.shape[1] + 1, dtype=np.uint64) * _KEY_FACTOR,
        )
        self._memory = frontier.Memory(
            np.zeros(_SLOTS, np.uint32),
            np.zeros(_SLOTS, np.float32),
            np.zeros((_SLOTS, 3), np.uint32),
            self._model.nominal.policy.astype(np.uint32),
        )
        self._width = _BLOCKS_AT_ONCE * blocks.block_width(self._model.n_states)
        self._threshold = self._deadline = np.inf

    def run(self, threshold: float, deadline: float) -> tuple[float, float]:
        """Expand each node with more than `threshold` of the gap behind it, until the deadline."""
        self._threshold, self._deadline = threshold, deadline
        lower, upper = np.einsum("sj,spj->p", self._mass, self._values(self._roots, 0))
        return float(lower), float(upper)

    def _values(self, nodes: _Nodes, depth: int) -> Floats:
        """[S, side, B]: below and above V."""
        rules, lanes = self._rules, len(nodes.keys)
        reach = Reach(self._leaves.problem, nodes.states)
        forecast = forecast_of(reach.filter, nodes.beliefs, reach.step.wanted)
        stage = blocks.stage_rewards(rules, rules.weights, reach.states, nodes.beliefs)
        if not self._leaves.safe:
            alarms = alarms_of(reach.filter, forecast.scale, forecast.live)
            blocks.prohibit(rules, reach.states, nodes.beliefs, alarms, stage, strict=False)
        arrived = self._leaf_arrivals(reach, forecast, nodes.histories)
        if depth < MAX_HORIZON:
            self._deepen(nodes, reach, forecast, arrived, depth)
        values = blocks.back_up(rules, reach.moves, stage, arrived)
        by_side = values.reshape(*values.shape[:2], 2, lanes)
        frontier.remember(
            reach.states, nodes.keys, nodes.mass, self._threshold, by_side, self._memory
        )
        return blocks.best(values).reshape(-1, 2, lanes)

    def _leaf_arrivals(self, reach: Reach, forecast: Forecast, histories: Ints) -> Floats:
        """[a, side, B]: the value of each arrival, if every child is a leaf."""
        rules, step, leaves = self._rules, reach.step, self._leaves
        if (
            leaves.safe
            and leaves.bracket.shape[2] == 1
            and leaves.problem.exposes_own_state
            and not self._model.sensor_depends_on_action
        ):
            tails = np.ascontiguousarray(leaves.bracket[step.arrivals, :, 0])
            return blocks.fold_last(
                rules, reach.filter, rules.weights._replace(nominal=1.0), step, forecast, tails
            )
        arrived = np.zeros((len(step.arrivals), 2, len(histories)))
        for first, beliefs, parents, ys in blocks.children(
            reach.filter, step, forecast, self._width
        ):
            values = leaves.values(
                reach.successors, beliefs, leaves.next_history[ys, histories[parents]]
            )
            blocks.fold(step, first, values, arrived)
        return arrived

    def _deepen(
        self, nodes: _Nodes, reach: Reach, forecast: Forecast, arrived: Floats, depth: int
    ) -> None:
        """Expand the children that matter, and add their gain over leaves to `arrived`."""
        rules, step, leaves, threshold = self._rules, reach.step, self._leaves, self._threshold
        mass = np.zeros_like(arrived)
        frontier.push(
            reach.states, reach.moves, self._memory, nodes.keys, nodes.mass, threshold, mass
        )
        mass *= rules.discount
        stakes = np.empty((len(step.observations), len(nodes.keys)))
        frontier.stakes(step, mass, arrived, np.empty(arrived.shape[::2]), stakes)
        chosen = np.array(np.nonzero(stakes > threshold), np.uint32, order="C")
        parts = -(-chosen.shape[1] // self._width)
        for local_ys, parents in np.array_split(chosen, parts, axis=1) if parts else ():
            if clock() > self._deadline:
                return
            ys = step.observations[local_ys]
            child_mass = np.zeros((len(reach.successors), 2, len(ys)))
            frontier.split(step, mass, parents, local_ys, child_mass)
            weight = child_mass.sum(axis=(1, 2)) * leaves.gaps[reach.successors]
            live = weight >= min(weight.max(), _LIVE * threshold * len(ys))
            children = _Nodes(
                reach.successors[live],
                posteriors_of(reach.filter, forecast, parents, ys),
                child_mass[live],
                leaves.next_history[ys, nodes.histories[parents]],
                (nodes.keys[parents] ^ (ys + np.uint64(1))) * _KEY_FACTOR,
            )
            gains = self._values(children, depth + 1)
            gains -= leaves.values(children.states, children.beliefs, children.histories)
            rows = np.where(live, np.cumsum(live) - 1, -1)
            frontier.merge(step, gains, rows, parents, local_ys, arrived)
