"""The pieces of a backup, on one block of B beliefs. They allocate, and the kernels loop."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Filter, Forecast, Rules, Sparse, Weights, entry, posteriors_of
from planners.kernels import backup
from planners.kernels.backup import Step

_BLOCK_ENTRIES = 2**15  # A block of beliefs stays in the processor's cache.
_PLAN_ENTRIES = 2**18

fold, _fold_last = entry(backup.fold), entry(backup.fold_last)
_stage_rewards, _prohibit = entry(backup.stage_rewards), entry(backup.prohibit)
_back_up, _keep_best = entry(backup.back_up), entry(backup.keep_best)


class Children(NamedTuple):
    """A block of posteriors: a run of lanes for each of some observations."""

    first: int  # the place of the first of them among the step's observations
    beliefs: Floats  # [X, B]
    parents: Ints  # [B]
    ys: Ints  # [B]


def block_width(n_states: int, plans: int = 1) -> int:
    """How many beliefs make a block, if each has so many values in every state."""
    cached = max(16, min(4096, _BLOCK_ENTRIES // n_states))
    return max(1, min(cached, _PLAN_ENTRIES // plans))


def stage_rewards(rules: Rules, weights: Weights, states: Ints, beliefs: Floats) -> Floats:
    """[S, U, B]: the reward of a step, if nothing surprises. `states` is uint32."""
    stage = np.empty((len(states), rules.rewards.shape[1], beliefs.shape[1]))
    _stage_rewards(rules, weights, states, beliefs, np.empty(stage.shape[::2]), stage)
    return stage


def prohibit(
    rules: Rules, states: Ints, beliefs: Floats, alarms: Floats, stage: Floats, *, strict: bool
) -> None:
    """Rule out the prohibited actions in `stage`; in a dead end too, if `strict`."""
    _prohibit(rules, states, beliefs, alarms, strict, np.empty(stage.shape[1], np.bool_), stage)


def children(tables: Filter, step: Step, forecast: Forecast, width: int) -> Iterator[Children]:
    """Every posterior, in blocks of about `width`, as `fold` takes them."""
    lanes = forecast.scale.shape[1]
    run = max(1, width // lanes)
    for first in range(0, len(step.observations), run):
        ys = step.observations[first : first + run].repeat(lanes)
        parents = _parents(lanes, len(ys))
        yield Children(first, posteriors_of(tables, forecast, parents, ys), parents, ys)


def fold_last(
    rules: Rules, tables: Filter, weights: Weights, step: Step, forecast: Forecast, tails: Floats
) -> Floats:
    """[a, plans, B]: the weighted `tails`, [a, plans], less the expected detection on arrival."""
    arrived = np.empty((*tails.shape, forecast.scale.shape[1]))
    scratch = np.empty((len(step.signals), arrived.shape[2]))
    _fold_last(
        tables.squared_sensor, rules.terminal, weights, step, forecast, tails, scratch, arrived
    )
    return arrived


def back_up(rules: Rules, moves: Sparse, stage: Floats, arrived: Floats) -> Floats:
    """[S, U, (plans, B)], from the values of the arrivals, [a, plans, B]."""
    arrived = arrived.reshape(len(arrived), -1)
    values = np.empty((*stage.shape[:2], arrived.shape[1]))
    _back_up(moves, rules.discount, stage, arrived, values)
    return values


def best(values: Floats) -> Floats:
    """[S, B], the greatest of [S, U, B]."""
    out = np.empty(values.shape[::2])
    _keep_best(values, out)
    return out


@lru_cache(maxsize=256)
def _parents(lanes: int, count: int) -> Ints:
    return np.arange(count, dtype=np.uint32) % np.uint32(lanes)
