"""Step the egos of a large world, or of one with many sensors, a belief at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry
from detenv.kernels.episode import Batch, Outcome, allow_all, move, settle
from detenv.kernels.rules import Rules
from detenv.kernels.tracking import Tracker, Work, assume, find_support, observe, predict, read
from detenv.kernels.types import Float2D, Index1D, Index2D, Int1D, Out, Scratch

UNKNOWN = -1


class Supports(NamedTuple):
    """Ego i's adversary holds belief in states[i, :sizes[i]] alone, in no order."""

    states: Index2D  # [B, X + 1]
    sizes: Int1D  # [B]: or UNKNOWN, after the belief was set from outside

    @classmethod
    def unknown(cls, n_states: int, count: int) -> Self:
        return cls(np.empty((count, n_states + 1), np.uint32), np.full(count, UNKNOWN))


@entry
def step(
    rules: Rules,
    tracker: Tracker,
    supports: Out[Supports],
    work: Scratch[Work],
    moving: bool,
    actions: Int1D,
    replace: bool,
    copies: Index1D,
    draws: Float2D,
    now: Out[Batch],
    outcome: Out[Outcome],
) -> bool:
    """As `detenv.kernels.episode` describes. It leaves `y` to the caller."""
    for i in copies:
        belief, support, size = now.belief[i], supports.states[i], supports.sizes[i]
        if size == UNKNOWN:
            size = find_support(belief, support)
        signal = move(rules, moving, i, actions[i], replace, draws[i, 0], now, outcome)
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
