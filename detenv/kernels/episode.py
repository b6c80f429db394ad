"""Reset and step a batch of egos. The single env is a batch of one.

Each ego moves on its own; the filter then updates a block of their beliefs at once, one per lane.
"""

from typing import NamedTuple, Self

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.compiler import kernel
from detenv.kernels.filter import Filter, Forecast, anticipate, condition
from detenv.kernels.rules import Rules, allow, best_nominal, find_alarms, is_safe, reward
from detenv.kernels.sparse import sample, unsigned

NO_OBSERVATION = -1

_BLOCK_ENTRIES = 2**14  # A block of beliefs stays in the processor's cache.
_MOST_LANES = 256


class Opening(NamedTuple):
    """How an episode begins."""

    cumulative_start: Floats  # [X]: the running sum of the first state's distribution
    prior: Floats  # [X]
    observed: bool  # whether the prior is conditioned on a first observation
    forecast: Forecast  # if so, the prior as a forecast of that observation


class Batch(NamedTuple):
    """Where B egos stand."""

    x: Ints  # [B]
    belief: Floats  # [B, X]
    mask: Bools  # [B, U]
    y: Ints  # [B]: the latest observation, or NO_OBSERVATION

    @classmethod
    def empty(cls, rules: Rules, count: int) -> Self:
        n_states, n_actions = rules.rewards.shape
        return cls(
            np.empty(count, np.int64),
            np.empty((count, n_states)),
            np.empty((count, n_actions), np.bool_),
            np.empty(count, np.int64),
        )


class Outcome(NamedTuple):
    """What one step gave B egos. Every field is [B]."""

    reward: Floats
    nominal_reward: Floats
    detection: Floats
    terminated: Bools
    replaced: Bools
    surprised: Bools

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls(*[np.zeros(count, kind) for kind in (float, float, float, bool, bool, bool)])


class Block(NamedTuple):
    """Scratch space for the filter."""

    beliefs: Floats  # [X, lanes]
    forecast: Forecast
    wanted: Bools  # [Y]
    parents: Ints  # [lanes]
    ys: Ints  # [lanes]
    scratch: Floats  # [c + 1, lanes]

    @classmethod
    def empty(cls, rules: Rules, count: int) -> Self:
        n_states = len(rules.rewards)
        lanes = min(count, _MOST_LANES, max(1, _BLOCK_ENTRIES // n_states // 32 * 32))
        forecast = Forecast.empty(rules.filter, lanes)
        return cls(
            np.zeros((n_states, lanes)),
            forecast,
            np.empty(len(forecast.scale), np.bool_),
            np.empty(lanes, np.uint32),
            np.empty(lanes, np.uint32),
            np.empty((len(forecast.live) + 1, lanes)),
        )


@kernel
def reset(
    rules: Rules, opening: Opening, copies: Ints, draws: Floats, block: Block, out: Batch
) -> None:
    """Begin an episode in each of `copies`. `draws`, [B, 2], are uniform in [0, 1)."""
    tables = rules.filter
    for first in range(0, len(copies), len(block.ys)):
        group = copies[first : first + len(block.ys)]
        for j, i in enumerate(group):
            x = np.searchsorted(opening.cumulative_start, draws[i, 0], side="right")
            out.x[i], out.y[i], block.parents[j] = x, NO_OBSERVATION, 0
            if opening.observed:
                out.y[i] = block.ys[j] = sample(tables.sensor, tables.signal[x], draws[i, 1])
            else:
                _copy(opening.prior, block.beliefs[:, j])
        if opening.observed:
            _observe(tables, opening.forecast, len(group), block)
        _publish(rules, group, block, out)


@kernel
def step(
    rules: Rules,
    now: Batch,
    actions: Ints,
    replace: bool,
    copies: Ints,
    draws: Floats,
    block: Block,
    outcome: Outcome,
) -> None:
    """Step each of `copies`, in place."""
    tables, n_actions = rules.filter, rules.rewards.shape[1]
    for first in range(0, len(copies), len(block.ys)):
        group = copies[first : first + len(block.ys)]
        block.wanted[:] = False
        for j, i in enumerate(group):
            x, u = unsigned(now.x[i]), unsigned(actions[i])
            outcome.replaced[i] = replace and not now.mask[i, u]
            if outcome.replaced[i]:
                u = unsigned(best_nominal(rules, x, now.mask[i]))
            arrival = sample(tables.moves, x * n_actions + u, draws[i, 0])
            y = sample(tables.sensor, tables.signal[arrival], draws[i, 1])
            outcome.nominal_reward[i] = rules.rewards[x, u]
            outcome.detection[i] = 0.0 if rules.terminal[x] else now.belief[i, x]
            outcome.surprised[i] = not rules.terminal[x]
            outcome.terminated[i] = rules.terminal[tables.state[arrival]]
            now.x[i], now.y[i] = tables.state[arrival], y
            block.parents[j], block.ys[j], block.wanted[y] = j, y, True
        for x in range(len(block.beliefs)):
            for j, i in enumerate(group):
                block.beliefs[x, j] = now.belief[i, x]
        anticipate(tables, block.beliefs, block.wanted, block.forecast)
        for j, i in enumerate(group):
            outcome.surprised[i] &= block.forecast.scale[block.ys[j], j] == 0
            outcome.reward[i] = reward(
                rules.weights, outcome.nominal_reward[i], outcome.detection[i], outcome.surprised[i]
            )
        _observe(tables, block.forecast, len(group), block)
        _publish(rules, group, block, now)


@kernel
def _observe(tables: Filter, forecast: Forecast, lanes: int, block: Block) -> None:
    block.beliefs[:] = 0.0
    condition(tables, forecast, block.parents, block.ys[:lanes], block.scratch, block.beliefs)


@kernel
def _publish(rules: Rules, group: Ints, block: Block, out: Batch) -> None:
    """Hand the block's beliefs to their copies, with the masks that go with them."""
    for x in range(len(block.beliefs)):
        for j, i in enumerate(group):
            out.belief[i, x] = block.beliefs[x, j]
    for u in range(out.mask.shape[1]):
        for i in group:
            out.mask[i, u] = True
    if rules.unsurprisable:
        return
    anticipated = False
    for j, i in enumerate(group):
        if not is_safe(rules, out.x[i], out.belief[i, out.x[i]]):
            if not anticipated:
                block.wanted[:], anticipated = True, True
                anticipate(rules.filter, block.beliefs, block.wanted, block.forecast)
                find_alarms(rules.filter, block.forecast.scale, block.forecast.live, block.scratch)
            allow(rules, out.x[i], block.scratch, j, out.mask[i])


@kernel
def _copy(source: Floats, out: Floats) -> None:
    for i in range(len(source)):
        out[i] = source[i]
