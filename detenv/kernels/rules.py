"""The rules that the envs and the planners share: the reward, the mask and the replacement."""

import math
from typing import NamedTuple

import numpy as np

from detenv.arrays import Bools, Floats
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.exposure import Exposure
from detenv.kernels.filter import Filter
from detenv.kernels.sparse import Sparse, entries
from detenv.kernels.types import Bool1D, Bool2D, Float1D, Float2D, Index1D, Int1D, Out


class Weights(NamedTuple):
    nominal: float
    detection: float
    surprise: float


class Rules(NamedTuple):
    """A problem, as the kernels read it."""

    moves: Sparse  # [(x, u), a]: the true transitions
    state: Index1D  # [a]
    signal: Index1D  # [a]
    exposure: Exposure
    rewards: Float2D  # [X, U]
    nominal: Float2D  # [X, U]: the nominal action values
    tie: float  # nominal action values this close are tied
    terminal: Bool1D  # [X]
    covered: Bool1D  # [X]: the adversary expects every arrival that any action can lead to
    unsurprisable: bool  # every state can emit every observation that any can
    discount: float
    weights: Weights


@kernel
def reward(weights: Weights, nominal: float, detection: float, surprised: float) -> float:
    """The reward of a step from a state that is not terminal. It is linear, so means go in too."""
    return weights.nominal * nominal - weights.detection * detection - weights.surprise * surprised


@kernel
def find_alarms(tables: Filter, scale: Float2D, live: Bool1D, out: Out[Float2D]) -> None:
    """out[c] = Σ_y sensor[c, y] over the observations held impossible, for the `live` signals."""
    for c in range(len(live)):
        if live[c]:
            alarm = out[c]
            for j in range(len(alarm)):
                alarm[j] = 0.0
            for k in entries(tables.sensor, c):
                likelihood, possible = tables.sensor.values[k], scale[tables.sensor.columns[k]]
                for j in range(len(alarm)):
                    alarm[j] += likelihood if possible[j] == 0 else 0.0


def alarms_of(tables: Filter, scale: Floats, live: Bools | None = None) -> Floats:
    """`find_alarms`, into a new [c, B] array; for every signal by default."""
    live = np.ones(len(tables.sensor.starts) - 1, np.bool_) if live is None else live
    alarms = np.empty((len(live), scale.shape[1]))
    _find_alarms(tables, scale, live, alarms)
    return alarms


_find_alarms = entry(find_alarms)


@kernel
def surprise_risk(rules: Rules, x: int, u: int, alarms: Float2D, lane: int) -> float:
    """The probability that u yields an observation held impossible. Above 0, u is prohibited."""
    moves, risk = rules.moves, 0.0
    for k in entries(moves, x * rules.rewards.shape[1] + u):
        risk += moves.values[k] * alarms[rules.signal[moves.columns[k]], lane]
    return risk


@kernel
def allow(rules: Rules, x: int, alarms: Float2D, lane: int, mask: Out[Bool1D]) -> bool:
    """Fill `mask`, [U], from one lane of `alarms`. Returns whether this is a dead end."""
    dead_end = True
    for u in range(len(mask)):
        mask[u] = rules.terminal[x] or surprise_risk(rules, x, u, alarms, lane) == 0
        dead_end &= not mask[u]
    for u in range(len(mask)):
        mask[u] |= dead_end
    return dead_end


@kernel
def is_safe(rules: Rules, x: int, belief: float) -> bool:
    """A quick, sufficient test that no action in x is prohibited, given the belief in x."""
    return rules.unsurprisable or (rules.covered[x] and belief > 0)


@kernel
def best_nominal(values: Float1D, tie: float, mask: Bool1D) -> int:
    """The allowed action of highest nominal value, the lowest on a tie."""
    best = -math.inf
    for u in range(len(mask)):
        if mask[u] and values[u] > best:
            best = values[u]
    u = 0
    while not (mask[u] and values[u] >= best - tie):
        u += 1
    return u


@entry
def replace_all(rules: Rules, x: Int1D, masks: Bool2D, out: Out[Int1D]) -> None:
    """`best_nominal`, for a batch."""
    for i in range(len(x)):
        out[i] = best_nominal(rules.nominal[x[i]], rules.tie, masks[i])
