"""Reset and step the egos of a small world, whose beliefs are filtered a block at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry, kernel
from detenv.kernels.episode import Batch, Opening, Outcome, begin, move, settle
from detenv.kernels.filter import Filter, Forecast, anticipate, condition, normalise
from detenv.kernels.rules import Rules, allow, find_alarms, is_safe
from detenv.kernels.sparse import sample
from detenv.kernels.types import Bool1D, Float2D, Index1D, Int1D, Int2D, Out, Scratch

_BLOCK_ENTRIES = 2**14  # A block of beliefs stays in the processor's cache.
_LEAST_LANES, _MOST_LANES = 32, 256
MOST_STATES = _BLOCK_ENTRIES // _LEAST_LANES


class Listing(NamedTuple):
    filter: Filter
    readings: Int2D  # [Y, K]: those of each observation


class Block(NamedTuple):
    """Scratch space for the filter."""

    beliefs: Float2D  # [X, lanes]
    forecast: Forecast
    wanted: Bool1D  # [Y]
    lanes: Index1D  # [lanes]: 0, 1, 2, ...
    ys: Index1D  # [lanes]
    gains: Float2D  # [c + 1, lanes]

    @classmethod
    def empty(cls, tables: Filter, n_states: int, count: int) -> Self:
        lanes = min(count, _MOST_LANES, _BLOCK_ENTRIES // n_states // _LEAST_LANES * _LEAST_LANES)
        forecast = Forecast.empty(tables, lanes)
        return cls(
            np.zeros((n_states, lanes)),
            forecast,
            np.empty(len(forecast.scale), np.bool_),
            np.arange(lanes, dtype=np.uint32),
            np.empty(lanes, np.uint32),
            np.empty((len(forecast.live) + 1, lanes)),
        )


@entry
def reset(
    rules: Rules,
    listing: Listing,
    opening: Opening,
    copies: Index1D,
    draws: Float2D,
    block: Scratch[Block],
    now: Out[Batch],
) -> None:
    """Begin an episode in each of `copies`. `draws`, [B, 2], are uniform in [0, 1)."""
    tables, forecast = listing.filter, block.forecast
    for first in range(0, len(copies), len(block.ys)):
        group = copies[first : first + len(block.ys)]
        block.wanted[:] = False
        for j in range(len(group)):
            x = begin(opening, group[j], draws[group[j], 0], now)
            if opening.observed:
                _emit(listing, rules.signal[x], group[j], j, draws, block, now)
        prior = forecast.predicted if opening.observed else block.beliefs
        for x in range(len(opening.prior)):
            prior[x][:] = opening.prior[x]
        if opening.observed:
            forecast.live[:] = True
            normalise(tables, block.wanted, forecast)
            _observe(tables, len(group), block)
        _publish(rules, tables, group, block, now)


@entry
def step(
    rules: Rules,
    listing: Listing,
    actions: Int1D,
    replace: bool,
    copies: Index1D,
    draws: Float2D,
    block: Scratch[Block],
    now: Out[Batch],
    outcome: Out[Outcome],
) -> None:
    """Step each of `copies`."""
    tables = listing.filter
    for first in range(0, len(copies), len(block.ys)):
        group = copies[first : first + len(block.ys)]
        block.wanted[:] = False
        for j in range(len(group)):
            i = group[j]
            signal = move(rules, i, actions[i], replace, draws[i, 0], now, outcome)
            _emit(listing, signal, i, j, draws, block, now)
        for x in range(len(block.beliefs)):
            for j in range(len(group)):
                block.beliefs[x, j] = now.belief[group[j], x]
        anticipate(tables, block.beliefs, block.wanted, block.forecast)
        for j in range(len(group)):
            settle(rules, group[j], block.forecast.scale[block.ys[j], j] == 0, outcome)
        _observe(tables, len(group), block)
        _publish(rules, tables, group, block, now)


@kernel
def _emit(
    listing: Listing,
    signal: int,
    i: int,
    j: int,
    draws: Float2D,
    block: Out[Block],
    now: Out[Batch],
) -> None:
    """Draw the observation of ego i, whose belief is in lane j."""
    y = sample(listing.filter.sensor, signal, draws[i, 1])
    now.y[i], block.ys[j], block.wanted[y] = y, y, True
    for k in range(now.readings.shape[1]):
        now.readings[i, k] = listing.readings[y, k]


@kernel
def _observe(tables: Filter, lanes: int, block: Out[Block]) -> None:
    for x in range(len(block.beliefs)):
        block.beliefs[x][:] = 0.0
    condition(tables, block.forecast, block.lanes, block.ys[:lanes], block.gains, block.beliefs)


@kernel
def _publish(
    rules: Rules, tables: Filter, group: Index1D, block: Scratch[Block], now: Out[Batch]
) -> None:
    """Hand the block's beliefs to their copies, with the masks that go with them."""
    for x in range(len(block.beliefs)):
        for j in range(len(group)):
            now.belief[group[j], x] = block.beliefs[x, j]
    for u in range(now.mask.shape[1]):
        for i in group:
            now.mask[i, u] = True
    if rules.unsurprisable:
        return
    anticipated = False
    for j in range(len(group)):
        i = group[j]
        if not is_safe(rules, now.x[i], now.belief[i, now.x[i]]):
            if not anticipated:
                block.wanted[:], anticipated = True, True
                anticipate(tables, block.beliefs, block.wanted, block.forecast)
                find_alarms(tables, block.forecast.scale, block.forecast.live, block.gains)
            allow(rules, now.x[i], block.gains, j, now.mask[i])
