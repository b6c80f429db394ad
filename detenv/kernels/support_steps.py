"""Reset and step the egos of a large world, or one with many sensors, a belief at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry, kernel
from detenv.kernels.episode import Batch, Opening, Outcome, begin, move, settle
from detenv.kernels.masking import Cover, fill_mask
from detenv.kernels.rules import Rules, is_safe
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
from detenv.kernels.types import Float2D, Index1D, Index2D, Int1D, Out, Scratch


class Supports(NamedTuple):
    """Ego i's adversary holds belief in states[i, :sizes[i]] alone, in no order."""

    states: Index2D  # [B, X + 1]
    sizes: Int1D  # [B]

    @classmethod
    def empty(cls, n_states: int, count: int) -> Self:
        return cls(np.empty((count, n_states + 1), np.uint32), np.zeros(count, np.int64))


@entry
def reset(
    rules: Rules,
    tracker: Tracker,
    opening: Opening,
    copies: Index1D,
    draws: Float2D,
    work: Scratch[Work],
    cover: Scratch[Cover],
    supports: Out[Supports],
    now: Out[Batch],
) -> None:
    """Begin an episode in each of `copies`. `draws`, [B, 2], are uniform in [0, 1)."""
    for i in copies:
        x, belief, support = begin(opening, i, draws[i, 0], now), now.belief[i], supports.states[i]
        for z in range(len(belief)):
            belief[z] = 0.0 if opening.observed else opening.prior[z]
        if opening.observed:
            read(tracker.factors, rules.signal[x], draws[i, 1], now.readings[i])
            count = assume(opening.prior, work)
            supports.sizes[i] = observe(tracker, now.readings[i], count, work, belief, support)[0]
        else:
            supports.sizes[i] = find_support(belief, support)
        _mask(rules, tracker, i, support[: supports.sizes[i]], work, cover, now)


@entry
def step(
    rules: Rules,
    tracker: Tracker,
    actions: Int1D,
    replace: bool,
    copies: Index1D,
    draws: Float2D,
    work: Scratch[Work],
    cover: Scratch[Cover],
    supports: Out[Supports],
    now: Out[Batch],
    outcome: Out[Outcome],
) -> None:
    """Step each of `copies`. It leaves `y` to the caller."""
    for i in copies:
        belief, support = now.belief[i], supports.states[i]
        signal = move(rules, i, actions[i], replace, draws[i, 0], now, outcome)
        read(tracker.factors, signal, draws[i, 1], now.readings[i])
        count = predict(tracker.onward, belief, support[: supports.sizes[i]], work)
        for x in support[: supports.sizes[i]]:
            belief[x] = 0.0
        size, surprised = observe(tracker, now.readings[i], count, work, belief, support)
        supports.sizes[i] = size
        settle(rules, i, surprised, outcome)
        _mask(rules, tracker, i, support[:size], work, cover, now)


@kernel
def _mask(
    rules: Rules,
    tracker: Tracker,
    i: int,
    support: Index1D,
    work: Scratch[Work],
    cover: Scratch[Cover],
    now: Out[Batch],
) -> None:
    x, mask = now.x[i], now.mask[i]
    mask[:] = True
    if not is_safe(rules, x, now.belief[i, x]):
        count = predict(tracker.onward, now.belief[i], support, work)
        fill_mask(rules, tracker.factors, x, pool(tracker, count, work), work, cover, mask)
        forget(tracker, count, work)
