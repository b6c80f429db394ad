"""What a step does to the ego. `lane_steps` and `support_steps` add the adversary.

Their `step` moves each of `copies` by its first draw, and observes it by its second. If they are
not `moving`, as at a reset, it only observes them, and conditions their beliefs where they stand.
It allows every action, and returns False if their `mask` has still to rule some out. That is an
entry of its own, which most worlds never compile.
"""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import kernel
from detenv.kernels.exposure import detection
from detenv.kernels.rules import Rules, Weights, best_nominal, is_safe, reward
from detenv.kernels.sparse import sample, unsigned
from detenv.kernels.types import Bool1D, Bool2D, Float1D, Float2D, Index1D, Int1D, Int2D, Out

NO_OBSERVATION = -1


class Batch(NamedTuple):
    """Where B egos stand."""

    x: Int1D  # [B]
    belief: Float2D  # [B, X]
    mask: Bool2D  # [B, U]
    y: Int1D  # [B]: the latest observation; NO_OBSERVATION if there is none, or no list of them
    readings: Int2D  # [B, K]: the same, sensor by sensor

    @classmethod
    def empty(cls, rules: Rules, n_sensors: int, count: int) -> Self:
        n_states, n_actions = rules.rewards.shape
        return cls(
            np.empty(count, np.int64),
            np.zeros((count, n_states)),
            np.empty((count, n_actions), np.bool_),
            np.empty(count, np.int64),
            np.empty((count, n_sensors), np.int64),
        )


class Outcome(NamedTuple):
    """What one step gave B egos. Every field is [B]."""

    reward: Float1D
    nominal_reward: Float1D
    detection: Float1D
    terminated: Bool1D
    replaced: Bool1D
    surprised: Bool1D

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls(*[np.zeros(count, kind) for kind in (float, float, float, bool, bool, bool)])


class Egos(NamedTuple):
    rules: Rules
    replace: bool  # prohibited actions, by the best allowed one
    draws: Float2D  # [B, 2], uniform in [0, 1)
    now: Out[Batch]
    outcome: Out[Outcome]


@kernel
def move(egos: Egos, moving: bool, i: int, action: int) -> int:
    """Move ego i, and return the signal that it arrives with. `settle` completes its outcome."""
    rules, replace, draws, now, out = egos
    x, u = unsigned(now.x[i]), unsigned(action)
    if not moving:
        return int(rules.signal[x])
    out.replaced[i] = replace and not now.mask[i, u]
    if out.replaced[i]:
        u = unsigned(best_nominal(rules.nominal[x], rules.tie, now.mask[i]))
    arrival = sample(rules.moves, unsigned(x * rules.rewards.shape[1] + u), draws[i, 0])
    out.nominal_reward[i] = rules.rewards[x, u]
    out.detection[i] = detection(rules.exposure, x, now.belief[i])
    out.surprised[i] = not rules.terminal[x]
    out.terminated[i] = rules.terminal[rules.state[arrival]]
    now.x[i] = rules.state[arrival]
    return int(rules.signal[arrival])


@kernel
def settle(weights: Weights, i: int, surprised: bool, out: Out[Outcome]) -> None:
    """Pay ego i, once it is known whether the adversary held its observation impossible."""
    out.surprised[i] &= surprised
    out.reward[i] = reward(weights, out.nominal_reward[i], out.detection[i], out.surprised[i])


@kernel
def allow_all(rules: Rules, copies: Index1D, now: Out[Batch]) -> bool:
    """Set their masks to True. Returns whether that is known to be right for them all."""
    safe = True
    for u in range(now.mask.shape[1]):
        for i in copies:
            now.mask[i, u] = True
    if not rules.unsurprisable:
        for i in copies:
            safe &= is_safe(rules, now.x[i], now.belief[i, now.x[i]])
    return safe
