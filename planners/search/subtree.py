"""Lay out the last levels of a search for `planners.kernels.subtree`."""

import math

import numpy as np

from detenv.arrays import Floats
from detenv.backend import Packed, Weights
from planners.kernels.subtree import LINE, Level, Space, search
from planners.search import blocks
from planners.search.reach import Reach


class Subtree:
    """A step from a `Reach` and those `below` it, ending on the nominal value.

    Attributes:
        most_lanes: it takes so many beliefs before a level outgrows a block.
    """

    def __init__(
        self,
        reach: Reach,
        weights: Weights,
        later: Weights,
        below: "Subtree | None",
        *,
        safe: bool,
        open_loop: bool,
        shortcut: bool,
    ) -> None:
        n_states, n_actions = reach.rules.rewards.shape
        self.plans: int = below.plans * n_actions if below and open_loop else 1
        listed = below is not None or shortcut or not safe
        ending = later if shortcut else weights
        if shortcut and open_loop:
            # An open-loop plan's last action bears on no belief, so `Tree` adds its value.
            ending = ending._replace(nominal=0.0)
        self._level: Packed = Packed(
            Level(
                reach.problem.packed_tables,
                weights,
                ending,
                reach.states,
                reach.moves,
                reach.nominal_values,
                self.plans,
                safe,
                open_loop,
                shortcut,
                reach.listing if listed else 0,
                below._level if below else 0,
            )
        )
        self._shape = len(reach.states), n_actions
        # The space that it needs for each belief, with its own values.
        self._floats: int = 12 * LINE + n_states + self.plans * len(reach.arrivals)
        self._floats += len(reach.states) * (n_actions + 1) * (self.plans + 1)
        self._indices, self._flags, self.most_lanes = 0, n_actions, math.inf
        if listed:
            n_signals, births = len(reach.filter.sensor.starts), len(reach.step.observations)
            forecast = len(reach.filter.state) + len(reach.step.wanted) + n_signals
            self._floats += forecast + n_signals * (births if below else 1)
            self._flags += n_signals
        if below:
            self._floats += births * below._floats
            self._indices = births * max(2, below._indices)
            self._flags = max(self._flags, below._flags)
            width = blocks.block_width(n_states, self.plans)
            self.most_lanes = min(width, below.most_lanes) // births

    def action_values(self, beliefs: Floats) -> Floats:
        """[S, U, (plans, B)], for beliefs [X, B]."""
        lanes = beliefs.shape[1]
        values = np.empty((*self._shape, self.plans * lanes))
        floats, indices = np.empty(self._floats * lanes), np.empty(self._indices * lanes, np.uint32)
        search(
            self._level, beliefs, Space(floats, indices, np.empty(self._flags, np.bool_)), values
        )
        return values
