"""Step the egos of a small world, whose beliefs are filtered a block at a time."""

from typing import NamedTuple, Self

import numpy as np

from detenv.kernels.compiler import entry
from detenv.kernels.episode import Egos, allow_all, move, settle
from detenv.kernels.filter import Filter, Forecast, anticipate, condition, normalise, predict
from detenv.kernels.packing import Packed, unpack
from detenv.kernels.rules import allow, find_alarms, is_safe
from detenv.kernels.sparse import sample
from detenv.kernels.types import Bool1D, Float2D, Index1D, Int1D, Int2D, Scratch

_BLOCK_ENTRIES = 2**14  # A block of beliefs stays in the processor's cache.
_LEAST_LANES, _MOST_LANES = 32, 256
MOST_STATES = _BLOCK_ENTRIES // _LEAST_LANES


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


class Stepper(NamedTuple):
    egos: Egos
    tables: Filter
    readings: Int2D  # [Y, K]: those of each observation
    block: Scratch[Block]


@entry
def step(stepper: Packed, moving: bool, actions: Int1D, copies: Index1D) -> bool:
    """As `detenv.kernels.episode` describes."""
    egos, tables, readings, block = unpack(stepper, Stepper)
    rules, _, draws, now, outcome = egos
    beliefs, forecast, wanted, lanes, ys, gains = block
    safe = True
    for first in range(0, len(copies), len(ys)):
        group = copies[first : first + len(ys)]
        for y in range(len(wanted)):
            wanted[y] = False
        for j in range(len(group)):
            i = group[j]
            signal = move(egos, moving, i, actions[i])
            y = sample(tables.sensor, signal, draws[i, 1])
            now.y[i], ys[j], wanted[y] = y, y, True
        for k in range(readings.shape[1]):
            for j in range(len(group)):
                now.readings[group[j], k] = readings[ys[j], k]
        loaded = beliefs if moving else forecast.predicted
        for x in range(len(beliefs)):
            for j in range(len(group)):
                loaded[x, j] = now.belief[group[j], x]
        predict(tables, beliefs, wanted, moving, forecast)
        normalise(tables, wanted, forecast)
        for x in range(len(beliefs)):
            for j in range(len(ys)):
                beliefs[x, j] = 0.0
        condition(tables, forecast, lanes, ys[: len(group)], gains, beliefs)
        for x in range(len(beliefs)):
            for j in range(len(group)):
                now.belief[group[j], x] = beliefs[x, j]
        for j in range(len(group) * moving):
            settle(rules.weights, group[j], forecast.scale[ys[j], j] == 0, outcome)
        safe &= allow_all(rules, group, now)
    return safe


@entry
def mask(stepper: Packed, copies: Index1D) -> None:
    """As `detenv.kernels.episode` describes."""
    egos, tables, _readings, block = unpack(stepper, Stepper)
    rules, now, (beliefs, forecast, wanted, _lanes, ys, alarms) = egos.rules, egos.now, block
    for y in range(len(wanted)):
        wanted[y] = True
    for first in range(0, len(copies), len(ys)):
        group = copies[first : first + len(ys)]
        for x in range(len(beliefs)):
            for j in range(len(group)):
                beliefs[x, j] = now.belief[group[j], x]
        anticipate(tables, beliefs, wanted, forecast)
        find_alarms(tables, forecast.scale, forecast.live, alarms)
        for j in range(len(group)):
            x = now.x[group[j]]
            if not is_safe(rules, x, beliefs[x, j]):
                allow(rules, x, alarms, j, now.mask[group[j]])
