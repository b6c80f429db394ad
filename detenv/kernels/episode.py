"""What a reset and a step do to the ego. `lane_steps` and `support_steps` add the adversary."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import kernel
from detenv.kernels.exposure import detection
from detenv.kernels.rules import Rules, best_nominal, reward
from detenv.kernels.sparse import sample, unsigned
from detenv.kernels.types import Bool1D, Bool2D, Float1D, Float2D, Int1D, Int2D, Out

NO_OBSERVATION = -1


class Opening(NamedTuple):
    """How an episode begins."""

    cumulative_start: Float1D  # [X]: the running sum of the first state's distribution
    prior: Float1D  # [X]
    observed: bool  # whether the prior is conditioned on a first observation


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


@kernel
def begin(opening: Opening, i: int, draw: float, now: Out[Batch]) -> int:
    """Put ego i in the state at quantile `draw`, as yet unobserved, and return that state."""
    low, high = 0, len(opening.cumulative_start) - 1
    while low < high:
        middle = (low + high) >> 1
        if opening.cumulative_start[middle] <= draw:
            low = middle + 1
        else:
            high = middle
    now.x[i], now.y[i] = low, NO_OBSERVATION
    for k in range(now.readings.shape[1]):
        now.readings[i, k] = NO_OBSERVATION
    return low


@kernel
def move(
    rules: Rules,
    i: int,
    action: int,
    replace: bool,
    draw: float,
    now: Out[Batch],
    out: Out[Outcome],
) -> int:
    """Move ego i, and return the signal that it arrives with. `settle` completes its outcome."""
    x, u = unsigned(now.x[i]), unsigned(action)
    out.replaced[i] = replace and not now.mask[i, u]
    if out.replaced[i]:
        u = unsigned(best_nominal(rules, x, now.mask[i]))
    arrival = sample(rules.moves, x * rules.rewards.shape[1] + u, draw)
    out.nominal_reward[i] = rules.rewards[x, u]
    out.detection[i] = detection(rules.exposure, x, now.belief[i])
    out.surprised[i] = not rules.terminal[x]
    out.terminated[i] = rules.terminal[rules.state[arrival]]
    now.x[i] = rules.state[arrival]
    return rules.signal[arrival]  # type: ignore[no-any-return]


@kernel
def settle(rules: Rules, i: int, surprised: bool, out: Out[Outcome]) -> None:
    """Pay ego i, once it is known whether the adversary held its observation impossible."""
    out.surprised[i] &= surprised
    out.reward[i] = reward(rules.weights, out.nominal_reward[i], out.detection[i], out.surprised[i])
