"""Step the egos of a large world, or of one with many sensors, a belief at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry
from detenv.kernels.episode import Egos, allow_all, move, settle
from detenv.kernels.packing import Packed, unpack
from detenv.kernels.tracking import Tracker, Work, assume, find_support, observe, predict, read
from detenv.kernels.types import Index1D, Index2D, Int1D, Out, Scratch

UNKNOWN = -1


class Supports(NamedTuple):
    """Ego i's adversary holds belief in states[i, :sizes[i]] alone, in no order."""

    states: Index2D  # [B, X + 1]
    sizes: Int1D  # [B]: or UNKNOWN, after the belief was set from outside

    @classmethod
    def unknown(cls, n_states: int, count: int) -> Self:
        return cls(np.empty((count, n_states + 1), np.uint32), np.full(count, UNKNOWN))


class Stepper(NamedTuple):
    egos: Egos
    tracker: Tracker
    supports: Out[Supports]
    work: Scratch[Work]


@entry
def step(stepper: Packed, moving: bool, actions: Int1D, copies: Index1D) -> bool:
    """As `detenv.kernels.episode` describes. It leaves `y` to the caller."""
    egos, tracker, supports, work = unpack(stepper, Stepper)
    rules, _, draws, now, outcome = egos
    for i in copies:
        belief, support, size = now.belief[i], supports.states[i], supports.sizes[i]
        if size == UNKNOWN:
            size = find_support(belief, support)
        signal = move(egos, moving, i, actions[i])
        read(tracker.factors, signal, draws[i, 1], now.readings[i])
        held = support[:size]
        count = predict(tracker.onward, belief, held, work) if moving else assume(belief, work)
        for x in held:
            belief[x] = 0.0
        size, surprised = observe(tracker, now.readings[i], count, work, belief, support)
        supports.sizes[i] = size
        if moving:
            settle(rules.weights, i, surprised, outcome)
    return allow_all(rules, copies, now)
