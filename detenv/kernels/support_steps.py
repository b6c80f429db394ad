"""Step the egos of a large world, or of one with many sensors, a belief at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry, kernel
from detenv.kernels.episode import Egos, allow_all, move, settle
from detenv.kernels.masking import Cover, fill_mask
from detenv.kernels.packing import Packed, unpack
from detenv.kernels.rules import is_safe
from detenv.kernels.tracking import (
    Tracker,
    Work,
    assume,
    find_support,
    forget,
    observe,
    pool,
    predict,
    read,
)
from detenv.kernels.types import Float1D, Index1D, Index2D, Int1D, Out, Scratch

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
    cover: Scratch[Cover]


@entry
def step(stepper: Packed, moving: bool, actions: Int1D, copies: Index1D) -> bool:
    """As `detenv.kernels.episode` describes. Its `y` is the first sensor's column."""
    egos, tracker, supports, work, _cover = unpack(stepper, Stepper)
    rules, _, draws, now, outcome = egos
    for i in copies:
        belief, support = now.belief[i], supports.states[i]
        signal = move(egos, moving, i, actions[i])
        read(tracker.factors, signal, draws[i, 1], now.readings[i])
        now.y[i] = now.readings[i, 0] + tracker.factors.offsets[0] if now.readings.size else 0
        held = support[: _size(supports, i, belief)]
        count = predict(tracker.onward, belief, held, work) if moving else assume(belief, work)
        for x in held:
            belief[x] = 0.0
        size, surprised = observe(tracker, now.readings[i], count, work, belief, support)
        supports.sizes[i] = size
        if moving:
            settle(rules.weights, i, surprised, outcome)
    return allow_all(rules, copies, now)


@entry
def mask(stepper: Packed, copies: Index1D) -> None:
    """As `detenv.kernels.episode` describes."""
    egos, tracker, supports, work, cover = unpack(stepper, Stepper)
    rules, now = egos.rules, egos.now
    for i in copies:
        x, belief = now.x[i], now.belief[i]
        if not is_safe(rules, x, belief[x]):
            count = predict(
                tracker.onward, belief, supports.states[i, : _size(supports, i, belief)], work
            )
            fill_mask(
                rules, tracker.factors, x, pool(tracker, count, work), work, cover, now.mask[i]
            )
            forget(tracker, count, work)


@kernel
def _size(supports: Out[Supports], i: int, belief: Float1D) -> int:
    if supports.sizes[i] == UNKNOWN:
        supports.sizes[i] = find_support(belief, supports.states[i])
    return int(supports.sizes[i])
